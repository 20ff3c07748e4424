"""Which images a TIFF file holds, and which of its pages make up each."""

import itertools
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile, TiffPageSeries

from nbadmm_torch._files.problems import FileError, captured_log, check_claim, warn
from nbadmm_torch._files.source import Source

# tifffile carries on past damage, with fewer pages or with zeros, and only logs it. Its errors mean lost
# pixels unless it has a sound way round them, and so do these of its warnings.
_LOSS = re.compile(
    r"are zeroed|missing files|failed to reshape|incompletely|expected \d+ segments|first page|out of range"
)
_HARMLESS = re.compile(r"TiffTag [3-6]\d{4} |invalid shaped series metadata")


class Image(NamedTuple):
    file: TiffFile
    parts: list[TiffPageSeries]  # One series, or pages that were appended one at a time.
    ome: Element | None = None  # Its Image element.


def find_images(source: Source) -> list[Image]:
    with intact(source.path):
        file = source.opened.enter_context(TiffFile(source.path))
    images = []
    if file.ome_metadata:
        try:
            images = _ome_images(source, ElementTree.fromstring(file.ome_metadata), file)
        except FileError as error:
            if not file.is_shaped:
                raise
            warn(source.path, f"its OME metadata is not used, and may be another file's: {error.args[1]}")
    with intact(source.path):
        images = images or _plain_images(file)
    if not images:
        raise FileError(source.path, "corrupt or truncated TIFF file: it holds no image")
    _check_all_described(source.path, images)
    return images


@contextmanager
def intact(path: Path) -> Iterator[None]:
    """Raise the damage that tifffile logs."""
    with captured_log("tifffile") as log:
        yield
    for record in log:
        message = record.getMessage()
        if _LOSS.search(message) or (record.levelno >= logging.ERROR and not _HARMLESS.search(message)):
            raise FileError(path, f"corrupt or truncated TIFF file ({re.sub('^<.*?> ', '', message)})")


def files_of(series: TiffPageSeries) -> tuple[Path, ...]:
    if not series.is_multifile:
        return ()
    return tuple(dict.fromkeys(Path(page.parent.filehandle.path) for page in series if page is not None))


def _plain_images(file: TiffFile) -> list[Image]:
    # Where no metadata says so, tifffile takes any image of half the size for a level of a pyramid.
    found = [part for s in file.series for part in (s.levels if s.kind == "generic" else [s])]
    found = [series for series in found if not series.keyframe.is_reduced] or found

    def likeness(series: TiffPageSeries) -> Any:
        page = series.keyframe
        alone = series.kind != "shaped" or series.name or series.size != page.size
        return id(series) if alone else (series.shape, series.axes, series.dtype, page.resolution)

    return [Image(file, list(parts)) for _, parts in itertools.groupby(found, likeness)]


def _ome_images(source: Source, root: Element, file: TiffFile) -> list[Image]:
    """The images with a plane in this file. The XML may also describe those of a whole set of files."""
    path, uuid = source.path, root.get("UUID")
    if (stub := root.find("{*}BinaryOnly")) is not None:
        if not (master := path.parent / stub.attrib["MetadataFile"]).is_file():
            warn(path, f"its axes and calibration are unknown without {master.name}")
            return []
        root = _metadata_in(master)
    own = _resolve_files(path, root, uuid, embedded=stub is None)
    for image in root.findall("{*}Image"):
        planes = image.iterfind("{*}Pixels/{*}TiffData")
        if own not in {plane.findtext("{*}UUID", own if stub is None else None) for plane in planes}:
            root.remove(image)
    if not (described := root.findall("{*}Image")):
        return []
    for pixels in root.iterfind("{*}Image/{*}Pixels"):  # Ahead of tifffile, which lists every plane claimed.
        claimed = [int(pixels.get(f"Size{axis}", 1)) for axis in "TZCYX"]
        check_claim(path, claimed, file.pages.first.dtype or np.uint8, source.max_bytes)

    with intact(path):
        xml = ElementTree.tostring(root, "unicode")
        file = source.opened.enter_context(TiffFile(path, omexml=xml, is_mmstack=False, is_shaped=False))
        found = file.series
    if len(found) != len(described):
        raise FileError(path, f"its OME metadata describes {len(described)} images, but it has {len(found)}")
    return [Image(file, [series], image) for series, image in zip(found, described, strict=True)]


def _metadata_in(master: Path) -> Element:
    if not master.suffix.lower().startswith((".tif", ".btf", ".tf")):
        return ElementTree.parse(master).getroot()
    with TiffFile(master) as file:
        return ElementTree.fromstring(file.ome_metadata or "")


def _resolve_files(path: Path, root: Element, uuid: str | None, embedded: bool) -> str:
    """Make each file's name its UUID, since writers omit and repeat those. Returns this file's.

    A file that was renamed is known by its UUID, or by being the only one that its own XML mentions.
    """
    references = root.findall("{*}Image/{*}Pixels/{*}TiffData/{*}UUID")
    names = [reference.get("FileName") or reference.text or "" for reference in references]
    matches = [name for name in names if name.lower() == path.name.lower()]
    matches += [name for name, entry in zip(names, references, strict=True) if uuid and uuid == entry.text]
    if embedded and len(references) < max(1, len(root.findall("{*}Image/{*}Pixels/{*}TiffData"))):
        matches.append(path.name)  # A plane without a reference is in the file that holds the XML.
    elif embedded and len(set(names)) == 1:
        matches.append(names[0])
    if not matches:
        known = ", ".join(list(dict.fromkeys(names))[:3])
        raise FileError(path, f"is none of the files that its OME metadata lists ({known}); restore its name")
    for name, reference in zip(names, references, strict=True):
        reference.text = name
    root.set("UUID", matches[0])
    return matches[0]


def _check_all_described(path: Path, images: list[Image]) -> None:
    """Pages can be forced onto a file after its ImageJ or OME metadata was written."""
    file, found = images[0].file, [series for image in images for series in image.parts]
    if found[0].kind not in ("imagej", "ome") or any(series.is_multifile for series in found):
        return
    with captured_log("tifffile"):
        extra = len(file.pages) - sum(series.size // series.keyframe.size for series in found)
    if extra > 0:
        warn(path, f"its metadata leaves out {extra} of its pages, which are not read")
