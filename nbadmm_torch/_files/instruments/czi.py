"""Zeiss's CZI. Each scene is an image, with the tiles of a mosaic laid where the file puts them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from nbadmm_torch._extras import require
from nbadmm_torch._files.errors import LOSSY, FileError, warn
from nbadmm_torch._files.lazy import EXTRA, Window, pixels
from nbadmm_torch._files.optics import RecordedOptics, convert_airy_units, find_index, parse_positive
from nbadmm_torch._files.picture import MICROMETRES, SECONDS, Picture, measure, name_axes
from nbadmm_torch._files.source import Entry, Source

if TYPE_CHECKING:
    from czifile.czifile import DirectoryEntryDV as Block  # type: ignore[import-untyped]

_JPEG, _ZSTD0, _ZSTD1 = 1, 5, 6
_DIMENSIONS = "Metadata/Information/Image/Dimensions"


def images(source: Source) -> list[Entry]:
    file = source.opened.enter_context(require("czifile", EXTRA).CziFile(source.path))
    if any(block.file_part for block in file.subblock_directory) or file.header.file_part:
        raise FileError(source.path, "is one part of a CZI that spans files; save it from ZEN as one file")
    xml, scenes = ElementTree.fromstring(file.metadata() or "<none/>"), dict[int, list["Block"]]()
    for block in sorted(file.subblock_directory, key=lambda block: block.mosaic_index or 0):
        if block.stored_shape == block.shape:  # The others are the levels of a pyramid.
            scenes.setdefault(dict(zip(block.axes, block.start, strict=True)).get("S", 0), []).append(block)
    names = {s.get("Index"): s.get("Name", "") for s in xml.iterfind(f"{_DIMENSIONS}/S/Scenes/Scene")}
    attached = file.attachment_directory if file.header.attachment_directory_position else ()
    times = next((list(part.data_segment().data()) for part in attached if part.name == "TimeStamps"), [])
    read = partial(_read, source, xml, times)
    return [Entry(partial(read, scenes[s]), names.get(str(s), "")) for s in sorted(scenes)]


def _read(source: Source, xml: Element, times: list[float], blocks: "list[Block]") -> Picture:
    letters, origin = blocks[0].axes, np.min([block.start for block in blocks], axis=0)
    starts = np.array([block.start for block in blocks]) - origin
    stops = starts + [block.shape for block in blocks]
    kept = [i for i, letter in enumerate(letters) if letter in "YX" or stops[:, i].max() > 1]
    starts, stops = starts[:, kept], stops[:, kept]
    axes, shape = name_axes("".join(letters[i] for i in kept).replace("0", "S")), stops.max(axis=0).tolist()

    def paint(values: Callable[["Block"], np.ndarray], dtype: np.dtype, window: Window) -> np.ndarray:
        low, high = np.array([(span.start, span.stop) for span in window]).T
        canvas, first, last = np.zeros(high - low, dtype), np.maximum(starts, low), np.minimum(stops, high)
        for i in np.flatnonzero((first < last).all(axis=1)):
            tile = values(blocks[i]).reshape(stops[i] - starts[i])
            within = tile[*map(slice, first[i] - starts[i], last[i] - starts[i])]
            canvas[*map(slice, first[i] - low, last[i] - low)] = within
        return canvas

    dtype = np.result_type(*{np.dtype(block.dtype).base for block in blocks})
    data, mask = pixels(source, axes, shape, dtype, partial(paint, _decoded, dtype)), None
    if (stops - starts).prod(axis=1).sum() != data.size or starts[:, axes.index("Y") :].any():  # Gaps.
        covered = partial(paint, lambda block: np.ones(block.shape, bool), np.dtype(bool))
        mask = pixels(source, axes, shape, bool, covered)
    if any(block.compression == _JPEG for block in blocks):
        warn(source.path, LOSSY)

    distances = {a: xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX"}
    interval = xml.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment")
    picture = Picture(data, axes, flavour="ome", mask=mask).with_optics(_read_optics(xml))
    return picture.calibrated(
        {axis: measure(metres, "m", MICROMETRES) for axis, metres in distances.items()},
        measure(interval, "s", SECONDS),
        [channel.get("Name", "") for channel in xml.iterfind(f"{_DIMENSIONS}/Channels/Channel")],
        times=times if "T" in axes and len(times) == shape[axes.index("T")] else (),
    )


def _read_optics(xml: Element) -> list[RecordedOptics]:
    """Return the settings of each channel."""
    settings = "Metadata/Information/Image/ObjectiveSettings"
    objectives = xml.findall("Metadata/Information/Instrument/Objectives/Objective")
    if (reference := xml.find(f"{settings}/ObjectiveRef")) is not None:
        objectives = [objective for objective in objectives if objective.get("Id") == reference.get("Id")]
    objective = objectives[0] if len(objectives) == 1 else Element("Objective")
    na = parse_positive(objective.findtext("LensNA"))
    index = find_index(
        xml.findtext(f"{settings}/RefractiveIndex") or objective.findtext("ImmersionRefractiveIndex"),
        xml.findtext(f"{settings}/Medium") or objective.findtext("Immersion"),
    )
    processing = [step.tag for step in xml.iterfind("Metadata/Information/Processing/*")]
    channels = []
    for channel in xml.iterfind(f"{_DIMENSIONS}/Channels/Channel"):
        emission = parse_positive(channel.findtext("EmissionWavelength"))
        channels.append(
            RecordedOptics(
                na=na,
                refractive_index=index,
                wavelength=emission,
                excitation=parse_positive(channel.findtext("ExcitationWavelength")),
                pinhole=convert_airy_units(parse_positive(channel.findtext("PinholeSizeAiry")), emission, na),
                modes=(channel.findtext("AcquisitionMode", ""), *processing),
            )
        )
    return channels


def _decoded(block: "Block") -> np.ndarray:
    """ZEN now writes Zstandard, which no czifile for Python 3.11 decodes."""
    if block.compression not in (_ZSTD0, _ZSTD1):
        return block.data_segment().data()
    packed = block.data_segment().data(raw=True)
    header = packed[: packed[0]] if block.compression == _ZSTD1 else b""
    content = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :]), np.uint8)
    if header == b"\3\1\1":  # All the low bytes come before the high ones.
        content = content.reshape(2, -1).T.ravel()
    tile = content.view(np.dtype(block.dtype).base).reshape(block.shape)
    return tile[..., [2, 1, 0, 3][: block.shape[-1]]] if block.shape[-1] > 2 else tile  # Colour is BGR.
