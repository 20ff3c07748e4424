"""TIFF, with its ImageJ and OME dialects."""

import logging
import re
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from nbadmm_torch._files.picture import Picture, name_axes
from nbadmm_torch._files.problems import LOSSY, FileError, captured_log, check_claim, warn
from nbadmm_torch._files.raster import from_palette
from nbadmm_torch._files.tiff_calibration import calibrate, ome_pixels, write_options

ENDINGS = (".tif", ".tiff", ".btf", ".tf8")
_OME_ENDINGS = tuple(f".ome{ending}" for ending in ENDINGS)
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
# tifffile carries on past damage, with fewer pages or with zeros, and only logs it. Its errors mean lost
# pixels unless they are about a vendor's private tag, and so do these of its warnings.
_LOSS = re.compile(
    r"are zeroed|missing files|failed to reshape|incompletely|expected \d+ segments|first page"
)
_PRIVATE_TAG = re.compile(r"TiffTag [3-6]\d{4} ")


def read(path: Path, max_bytes: int, mapped: bool) -> Picture:
    with captured_log("tifffile") as log, tifffile.TiffFile(path) as file:
        _check_log(path, log)
        for pixels in ome_pixels(file):  # Ahead of tifffile, which makes a list of every plane claimed.
            claimed = [int(pixels.get(f"Size{axis}", 1)) for axis in "TZCYX"]
            check_claim(path, claimed, file.pages.first.dtype or np.uint8, max_bytes)
        if not file.series:
            raise FileError(path, "corrupt or truncated TIFF file: it holds no image")
        series = max(file.series, key=lambda series: series.size)
        page = series.keyframe
        if page.dtype is None or page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise FileError(path, "unsupported TIFF compression or sample format; save it uncompressed")
        check_claim(path, series.shape, series.dtype, max_bytes)
        _check_extent(path, series)
        _check_log(path, log)
        picture = Picture(_pixels(path, file, series, mapped), name_axes(series.axes))
        _check_log(path, log)

        if page.photometric == PHOTOMETRIC.PALETTE and not _shows_counts(file, page):
            check_claim(path, (*series.shape, 3), np.uint8, max_bytes)
            palette = np.asarray(page.colormap).T
            palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
            picture = from_palette(path, Picture(palette.take(picture.data, axis=0), picture.axes + "S"))
        elif page.extrasamples and page.extrasamples[-1] in _ALPHA and "S" in picture.axes:
            picture = picture.split_alpha()
        if page.compression in _JPEG:
            warn(path, LOSSY)
        if len(file.series) > 1:
            number = file.series.index(series) + 1
            warn(path, f"holds {len(file.series)} image series, and only number {number} was read")
        return calibrate(picture, file, series)


def check(path: Path, picture: Picture, dtype: str) -> None:
    if path.name.lower().endswith(_OME_ENDINGS) and not _fits_ome(picture.axes):
        raise FileError(path, f"OME-TIFF cannot hold the axes {picture.axes}; take .ome out of the name")


def write(draft: Path, picture: Picture, name: str) -> None:
    data, axes = picture.join_alpha()
    planar = {"YXS": "contig", "SYX": "separate"}.get(axes[-3:]) if data.shape[axes.find("S")] > 1 else None
    rgb = planar is not None and picture.samples == 3
    extras = [EXTRASAMPLE.UNSPECIFIED] * (picture.samples - (3 if rgb else 1))
    extras += [EXTRASAMPLE.UNASSALPHA] * (picture.alpha is not None)

    flavour = None
    if name.endswith(_OME_ENDINGS) or (picture.flavour == "ome" and _fits_ome(axes)):
        flavour = "ome"
    elif picture.flavour == "imagej" and data.dtype != np.float64:
        colour = "S" if rgb and not extras and data.dtype == np.uint8 else ""
        flavour = "imagej" if re.fullmatch(f"T?Z?C?YX{colour}", axes) else None
    options = write_options(picture, flavour)
    options["metadata"]["axes"] = axes
    tifffile.imwrite(
        draft,
        data,
        imagej=flavour == "imagej",
        ome=flavour == "ome",
        photometric="rgb" if rgb else "minisblack",
        planarconfig=planar,
        extrasamples=extras if planar and extras else None,
        **options,
    )


def _fits_ome(axes: str) -> bool:
    return re.fullmatch("[TZC]*(YX|YXS|SYX)", axes) is not None


def _pixels(path: Path, file: tifffile.TiffFile, series: tifffile.TiffPageSeries, mapped: bool) -> np.ndarray:
    offset = series.dataoffset
    if (
        offset is None
        or series.transform is not None
        or series.is_multifile
        or series.keyframe.parent is not file
    ):
        return series.asarray()
    if offset + series.nbytes > file.filehandle.size:
        raise FileError(path, "truncated TIFF file: it ends before its pixels do")
    if not mapped:
        return series.asarray()
    return np.memmap(path, series.dtype.newbyteorder(file.byteorder), "r", offset, series.shape)


def _shows_counts(file: tifffile.TiffFile, page: tifffile.TiffPage) -> bool:
    """Whether a palette only tints measured values, as a microscope's smooth look-up table does."""
    if file.is_imagej or file.is_ome or page.colormap is None or page.samplesperpixel > 1:
        return True
    return bool(np.abs(np.diff(page.colormap.astype(int))).max() <= page.colormap.max() / 8)


def _check_extent(path: Path, series: tifffile.TiffPageSeries) -> None:
    if series.dataoffset is not None:
        return
    for page in series:
        if page is None:
            raise FileError(path, "truncated TIFF file: planes are missing from it or its companion files")
        ends = np.add(page.dataoffsets, page.databytecounts[: len(page.dataoffsets)])
        if ends.max(initial=0) > page.parent.filehandle.size:
            raise FileError(path, "truncated TIFF file: it ends before its pixels do")


def _check_log(path: Path, log: list[logging.LogRecord]) -> None:
    for record in log:
        message = record.getMessage()
        if _LOSS.search(message) or (record.levelno >= logging.ERROR and not _PRIVATE_TAG.search(message)):
            raise FileError(path, f"corrupt or truncated TIFF file ({re.sub('^<.*?> ', '', message)})")
