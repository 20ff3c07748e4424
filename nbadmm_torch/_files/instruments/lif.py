"""Leica's LIF. Each series is an image, and so is each tile or position of one."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nbadmm_torch._extras import require
from nbadmm_torch._files.errors import check_claim, warn
from nbadmm_torch._files.instruments.lif_optics import read_optics
from nbadmm_torch._files.lazy import EXTRA, mapped_pixels
from nbadmm_torch._files.picture import MICROMETRES, Picture, measure, name_axes
from nbadmm_torch._files.source import Entry, Source

if TYPE_CHECKING:
    from liffile import LifImage


def images(source: Source) -> list[Entry]:
    entries = []
    for image in source.opened.enter_context(require("liffile", EXTRA).LifFile(source.path)).images:
        if image.is_flim or not {"Y", "X"} <= image.sizes.keys():
            warn(source.path, f"{image.path} is passed over: it is a line scan, a section or photon arrivals")
            continue
        tiles = image.sizes.get("M", 1)
        for tile in range(tiles):
            name = image.path if tiles == 1 else f"{image.path} {tile}"
            entries.append(Entry(partial(_read, source, image, tile), name))
    return entries


def _read(source: Source, image: "LifImage", tile: int) -> Picture:
    in_tile = tuple(tile if axis == "M" else slice(None) for axis in image.sizes)
    stored, taken = _planes(source, image)
    dimensions = [axis for axis in image.sizes if axis != "M"]
    sweep = None if "C" in dimensions else next((axis for axis in dimensions if axis in "λΛ"), None)
    axes = name_axes("".join("C" if axis == sweep else axis[0] for axis in dimensions))
    steps = {axis: abs(at[1] - at[0]) for axis, at in image.coords.items() if np.size(at) > 1}  # In SI units.
    names = [f"{1e9 * metres:.4g} nm" for metres in image.coords.get(sweep or "", ())] or _channel_names(
        image
    )
    mask = None if taken is None else taken[in_tile]
    picture = Picture(mapped_pixels(source, axes, stored[in_tile]), axes, flavour="ome", mask=mask)
    picture = picture.with_optics(read_optics(image.xml_element, sweep, image.coords.get(sweep or "", ())))
    units = {d.get("DimID"): d.get("Unit") for d in image.xml_element.iterfind("Data//DimensionDescription")}
    sizes = {a: measure(steps.get(a), units.get(str(n)), MICROMETRES) for n, a in enumerate("XYZ", 1)}
    return picture.calibrated(sizes, steps.get("T"), names)


def _planes(source: Source, image: "LifImage") -> tuple[np.ndarray, np.ndarray | None]:
    """The pixels, and if the scan was stopped before its last plane, which planes were taken."""
    count, rest = divmod(image.memory_block.size, math.prod(image.shape[-2:]) * image.dtype.itemsize)
    if rest or count >= math.prod(image.shape[:-2]) or image.dims[-1] != "X":
        return image.asarray(out="memmap", mode="c"), None  # Copy on write: the reader reorders colours.
    check_claim(source.path, image.shape, image.dtype, source.max_bytes)
    stored = np.zeros(image.shape, image.dtype)
    image.memory_block.readinto(stored.reshape(-1, *image.shape[-2:])[:count])
    return stored, np.arange(math.prod(image.shape[:-2])).reshape(*image.shape[:-2], 1, 1) < count


def _channel_names(image: "LifImage") -> list[str]:
    """A channel is known by its colour table, unless it names the quantity that it measures."""
    channels = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.get("BytesInc", 0)))
    return [channel.get("NameOfMeasuredQuantity") or channel.get("LUTName", "") for channel in channels]
