"""Reading the pixels of a TIFF image."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from nbadmm_torch._arrays import ends_in_colour
from nbadmm_torch._files.errors import LOSSY, FileError, check_claim, warn
from nbadmm_torch._files.picture import Picture, name_axes
from nbadmm_torch._files.raster import from_palette
from nbadmm_torch._files.source import Entry, Source
from nbadmm_torch._files.tiff.metadata import described, description_of
from nbadmm_torch._files.tiff.series import Image, files_of, find_images, intact

ENDINGS = (".tif", ".tiff", ".btf", ".tf8")
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def images(source: Source) -> list[Entry]:
    return [
        Entry(
            partial(_read, source, image),
            image.parts[0].name,
            sum(series.size for series in image.parts),
            files_of(image.parts[0]),
            image.parts[0].keyframe.software,
            image.metadata_file,
        )
        for image in find_images(source)
    ]


def _read(source: Source, image: Image) -> Picture:
    path, page = source.path, image.parts[0].keyframe
    with intact(path):
        picture = _stored(source, image)
    if page.photometric == PHOTOMETRIC.PALETTE and not _shows_counts(image.file, page):
        check_claim(path, (*picture.data.shape, 3), np.uint8, source.max_bytes)
        palette = np.asarray(page.colormap).T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        picture = from_palette(path, Picture(palette.take(picture.data, axis=0), picture.axes + "S"))
    elif "S" in picture.axes:
        picture = _samples_told_apart(picture, page)
    if page.compression in _JPEG:
        warn(path, LOSSY)
    if page.photometric == PHOTOMETRIC.CFA:
        picture = replace(picture, mosaic=math.lcm(*page.tags.valueof("CFARepeatPatternDim", (2, 2))))
    return described(path, replace(picture, mask=_taken(image.parts[0], picture.data.ndim)), image)


def _taken(series: tifffile.TiffPageSeries, ndim: int) -> np.ndarray | None:
    """False for the planes that the metadata plans for, but that were never written."""
    if series.dataoffset is not None:  # The pixels are one unbroken block.
        return None
    taken = np.array([page is not None and any(page.databytecounts) for page in series])
    stack = series.shape[: -series.keyframe.ndim]
    return None if taken.all() else taken.reshape(stack + (1,) * (ndim - len(stack)))


def _stored(source: Source, image: Image) -> Picture:
    first = image.parts[0]
    shape, axes = first.shape, first.axes
    if len(image.parts) > 1:
        own = int(len(shape) > 2 and shape[0] == 1)  # Each may have brought the axis that it is stacked on.
        shape, axes = (len(image.parts), *shape[own:]), axes if own else f"Q{axes}"
    for series in image.parts:
        if series.keyframe.dtype is None or series.keyframe.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise FileError(
                source.path, "unsupported TIFF compression or sample format; save it uncompressed"
            )
    check_claim(source.path, shape, first.dtype, source.max_bytes)
    if len(image.parts) == 1:
        return Picture(_pixels(source.path, image.file, first, source.mapped), name_axes(axes))
    stack = np.empty(shape, first.dtype)
    for plane, series in zip(stack, image.parts, strict=True):
        plane[...] = _pixels(source.path, image.file, series, mapped=False)
    return Picture(stack, name_axes(axes))


def _samples_told_apart(picture: Picture, page: tifffile.TiffPage) -> Picture:
    """Colour and alpha, or planes. Unless told the axes, tifffile writes any 3 or 4 planes as RGB or RGBA."""
    alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHA
    unasked = page.is_shaped or page.software.startswith("tifffile")
    if unasked and page.photometric == PHOTOMETRIC.RGB and "axes" not in description_of(page):
        if not picture.axes.endswith("S"):
            return replace(picture, axes=picture.axes.replace("S", "Q"))
        if not ends_in_colour(picture.data.shape):
            return replace(picture, axes=name_axes(picture.axes[:-3] + "QYX"))
        last = picture.data[..., -1]
        alpha = alpha and (last.dtype == np.uint8 or last.min() == last.max())
    return picture.split_alpha() if alpha else picture


def _pixels(path: Path, file: tifffile.TiffFile, series: tifffile.TiffPageSeries, mapped: bool) -> np.ndarray:
    offset = series.dataoffset if not series.is_multifile and series.keyframe.parent is file else None
    if any(map(_is_cut, series)) if offset is None else offset + series.nbytes > file.filehandle.size:
        raise FileError(path, "truncated TIFF file: pixels are missing from it or its companion files")
    if not mapped or offset is None or series.transform is not None:
        return series.asarray()
    return np.memmap(path, series.dtype.newbyteorder(file.byteorder), "r", offset, series.shape)


def _is_cut(page: tifffile.TiffPage | tifffile.TiffFrame | None) -> bool:
    if page is None:
        return False
    ends = np.add(page.dataoffsets, page.databytecounts[: len(page.dataoffsets)])
    return bool(ends.max(initial=0) > page.parent.filehandle.size)


def _shows_counts(file: tifffile.TiffFile, page: tifffile.TiffPage) -> bool:
    """Whether a palette only tints measured values, as a microscope's smooth look-up table does."""
    if file.is_imagej or file.is_ome or page.colormap is None or page.samplesperpixel > 1:
        return True
    return bool(np.abs(np.diff(page.colormap.astype(int))).max() <= page.colormap.max() / 8)
