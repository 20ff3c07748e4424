"""Which images a TIFF file holds, and which of its pages make up each."""

import itertools
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile, TiffPageSeries

from nbadmm_torch._files.errors import FileError, captured_log, check_claim, warn
from nbadmm_torch._files.source import Source
from nbadmm_torch._files.tiff.ome import find_metadata_file, own_images

# tifffile carries on past damage, with fewer pages or with zeros, and only logs it. Its errors mean lost
# pixels unless it has a sound way round them, and so do these of its warnings.
_LOSS = re.compile(
    r"are zeroed|missing files|failed to reshape|incompletely|expected \d+ segments|first page|out of range"
)
_HARMLESS = re.compile(r"TiffTag [3-6]\d{4} |invalid shaped series metadata")
_NEVER_TAKEN = re.compile(r"OME series (is missing \d+ frames|contains index out of range)")
_PREVIEW = re.compile(r"(thumbnail|preview|(label|macro) image|macro)\d*", re.IGNORECASE)
_PREVIEW_AREA = 1 / 16  # Of the image that it shows, at most.


class Image(NamedTuple):
    file: TiffFile
    parts: list[TiffPageSeries]  # One series, or pages that were appended one at a time.
    ome: Element | None = None  # Its Image element.
    metadata_file: Path | None = None  # Where that element is, if not in `file`.
    objectives: tuple[Element, ...] = ()  # Every Objective element of the metadata.


def find_images(source: Source) -> list[Image]:
    with intact(source.path):
        file = source.opened.enter_context(TiffFile(source.path))
    images = []
    if file.ome_metadata:
        try:
            images = _ome_images(source, file)
        except FileError as error:
            if not file.is_shaped:
                raise
            warn(source.path, f"its OME metadata is not used, and may be another file's: {error.args[1]}")
    with intact(source.path):
        images = images or _plain_images(file)
    if not images:
        raise FileError(source.path, "corrupt or truncated TIFF file: it holds no image")
    _check_all_described(source.path, images)
    return _without_previews(source.path, images)


@contextmanager
def intact(path: Path, *, may_stop_early: bool = False) -> Iterator[None]:
    """Raise the damage that tifffile logs. A sound file that stops early has fewer planes than planned."""
    with captured_log("tifffile") as log:
        yield
    for record in log:
        if _NEVER_TAKEN.search(message := record.getMessage()) and may_stop_early:
            continue
        if _LOSS.search(message) or (record.levelno >= logging.ERROR and not _HARMLESS.search(message)):
            raise FileError(path, f"corrupt or truncated TIFF file ({re.sub('^<.*?> ', '', message)})")


def files_of(series: TiffPageSeries) -> tuple[Path, ...]:
    if not series.is_multifile:
        return ()
    return tuple(dict.fromkeys(Path(page.parent.filehandle.path) for page in series if page is not None))


def _plain_images(file: TiffFile) -> list[Image]:
    described = file.is_shaped or file.is_imagej or file.is_ome or file.is_scanimage or file.is_nih
    if not described and file.is_uniform:  # tifffile looks at four pages, and reads the rest as their like.
        file.is_uniform = len({(page.hash, page.aspage().resolution) for page in file.pages}) == 1
    found = [part for series in file.series for part in _parts(series)]
    found = [series for series in found if not series.keyframe.is_reduced] or found

    def stacking_key(series: TiffPageSeries) -> object:
        page = series.keyframe
        alone = series.kind != "shaped" or series.name or series.size != page.size
        return id(series) if alone else (series.shape, series.axes, series.dtype, page.resolution)

    return [Image(file, list(parts)) for _, parts in itertools.groupby(found, stacking_key)]


def _parts(series: TiffPageSeries) -> Iterator[TiffPageSeries]:
    """Without metadata, tifffile joins pages whatever their pixel size, and takes halves for a pyramid."""
    if series.kind != "generic":
        yield series
        return
    for level in series.levels:
        for _, run in itertools.groupby(level, lambda page: page and page.aspage().resolution):
            pages, first = list(run), level.keyframe
            yield TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, f"I{first.axes}")


def _without_previews(path: Path, images: list[Image]) -> list[Image]:
    """A preview that is not marked as one is far smaller than the largest image, and has fewer bits."""
    pages = [image.parts[0].keyframe for image in images]
    main = max(pages, key=lambda page: page.imagelength * page.imagewidth)
    area, kept = main.imagelength * main.imagewidth, []
    for image, page in zip(images, pages, strict=True):
        shown = page.bitspersample == 8 < main.bitspersample or _PREVIEW.fullmatch(image.parts[0].name)
        if shown and page.imagelength * page.imagewidth <= _PREVIEW_AREA * area:
            warn(path, f"its image of {page.imagelength}×{page.imagewidth} is passed over as a preview")
        else:
            kept.append(image)
    return kept


def _ome_images(source: Source, file: TiffFile) -> list[Image]:
    path = source.path
    if (root := own_images(path, file.ome_metadata or "")) is None:
        return []
    metadata_file = find_metadata_file(path, ElementTree.fromstring(file.ome_metadata or ""))
    for pixels in root.iterfind("{*}Image/{*}Pixels"):  # Ahead of tifffile, which lists every plane claimed.
        claimed = [int(pixels.get(f"Size{axis}", 1)) for axis in "TZCYX"]
        check_claim(path, claimed, file.pages.first.dtype or np.uint8, source.max_bytes)

    with intact(path, may_stop_early=not file.is_shaped):
        xml = ElementTree.tostring(root, "unicode")
        file = source.opened.enter_context(TiffFile(path, omexml=xml, is_mmstack=False, is_shaped=False))
        found, described = file.series, root.findall("{*}Image")
    if len(found) != len(described):
        raise FileError(path, f"its OME metadata describes {len(described)} images, but it has {len(found)}")
    objectives = tuple(root.iterfind("{*}Instrument/{*}Objective"))
    return [
        Image(file, [series], image, metadata_file, objectives)
        for series, image in zip(found, described, strict=True)
    ]


def _check_all_described(path: Path, images: list[Image]) -> None:
    """Pages can be forced onto a file after its ImageJ or OME metadata was written."""
    file, found = images[0].file, [series for image in images for series in image.parts]
    if found[0].kind not in ("imagej", "ome") or any(series.is_multifile for series in found):
        return
    with captured_log("tifffile"):
        extra = len(file.pages) - sum(series.size // series.keyframe.size for series in found)
    if extra > 0:
        warn(path, f"its metadata leaves out {extra} of its pages, which are not read")
