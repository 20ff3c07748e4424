"""OME-Zarr. Each multiscale image of a store is read at its finest level; version 0.5 is written."""

import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._atomic import is_store
from nbadmm_torch._extras import require
from nbadmm_torch._files.errors import FileError, need
from nbadmm_torch._files.instruments.ome_zarr_axes import read_axes
from nbadmm_torch._files.lazy import EXTRA, SYNCHRONOUS, Window, pixels
from nbadmm_torch._files.picture import MICROMETRES, SECONDS, Picture, measure
from nbadmm_torch._files.source import Entry, Source

if TYPE_CHECKING:
    from zarr import Array, Group

_VERSION = "0.5"
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_TRANSFORMATIONS = "coordinateTransformations"
_CHUNK = 512  # Along Y and X.


def images(source: Source) -> list[Entry]:
    root = require("zarr", EXTRA).open(source.path, mode="r")
    if not (groups := list(_multiscale_groups(root, source.path))):
        raise FileError(source.path, "this Zarr store has no OME multiscales, so its axes are unknown")
    return [Entry(partial(_read, source, g), _name(g), history=str(g.attrs.get("history"))) for g in groups]


def check(path: Path, picture: Picture, dtype: str) -> None:
    need(path, "zarr", EXTRA)
    if sum(axis in "CSQ" for axis in picture.axes) > 1:
        raise FileError(
            path, f"OME-Zarr holds one axis besides T, Z, Y and X, not {picture.axes}; write a .tif"
        )


def write(draft: Path, picture: Picture, path: Path) -> None:
    _add(_new_store(draft), picture)


def write_several(draft: Path, pictures: Iterable[Picture], path: Path) -> None:
    """In numbered groups, as bioformats2raw lays them out."""
    root = _new_store(draft)
    root.attrs["ome"] = {"version": _VERSION, "bioformats2raw.layout": 3}
    for number, picture in enumerate(pictures):
        _add(root.create_group(str(number)), picture)


def _metadata(group: "Group") -> dict[str, Any]:
    attributes: dict[str, Any] = group.attrs.asdict()
    return attributes.get("ome", attributes)


def _multiscale_groups(group: "Group", folder: Path) -> "Iterator[Group]":
    """The image, or those of a collection or a plate. Labels lie under an image, and are not reached."""
    if "multiscales" in _metadata(group):
        yield group
    elif hasattr(group, "group_keys"):  # That method would warn of other files, such as METADATA.ome.xml.
        # A scene keeps its displacement fields in a folder of their own, laid out as images are.
        children = [path for path in folder.iterdir() if is_store(path) and path.name != _TRANSFORMATIONS]
        for child in sorted(children, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(9), path.name)):
            yield from _multiscale_groups(cast("Group", group[child.name]), child)


def _name(group: "Group") -> str:
    """The fields of a plate are told apart by their well."""
    return group.path if "/" in group.path else str(_metadata(group)["multiscales"][0].get("name") or "")


def _read(source: Source, group: "Group") -> Picture:
    metadata = _metadata(group)
    multiscale = metadata["multiscales"][0]
    stored = cast("Array", group[multiscale["datasets"][0]["path"]])
    axes = read_axes(source.path, multiscale, stored.ndim)
    letters = "".join(axis.letter for axis in axes)
    steps = {axis.letter: (axis.step, axis.unit) for axis in axes}
    channels = (metadata.get("omero") or {}).get("channels", [])
    chunks = dict(enumerate(stored.chunks))
    data = pixels(source, letters, stored.shape, stored.dtype, lambda at: np.asarray(stored[at]), chunks)
    return Picture(data, letters, flavour="ome", mask=_find_written(source, letters, stored)).calibrated(
        {axis: measure(*steps[axis], MICROMETRES) for axis in "ZYX" if axis in steps},
        measure(*steps["T"], SECONDS) if "T" in steps else None,
        [channel.get("label") or "" for channel in channels],
        [rgb[0] for channel in channels if (rgb := re.search("[0-9A-Fa-f]{6}", channel.get("color") or ""))],
    )


def _find_written(source: Source, letters: str, stored: "Array") -> np.ndarray | None:
    """Return False at the pixels of chunks that were never written, or `None` if all pixels are observed.

    Zarr leaves out chunks that hold only the fill value. If that is 0, they may well be measured darkness.
    """
    if not stored.fill_value:
        return None
    # A chunk is absent if its values follow the fill value. This also finds those that a shard lacks.
    zarr = require("zarr", EXTRA)
    metadata = stored.metadata.to_dict() | {"fill_value": stored.dtype.type(0).item()}
    zero_filled = zarr.Array(zarr.AsyncArray(metadata, stored.store_path))
    written = (
        zero_filled[tuple(slice(None, None, side) for side in stored.chunks)] != 0
    )  # One for each chunk.
    doubtful = np.nonzero(~written)
    if len(doubtful[0]):
        corners = tuple(numbers * side for numbers, side in zip(doubtful, stored.chunks, strict=True))
        written[doubtful] = np.asarray(stored.vindex[corners]) == 0
    if written.all():
        return None

    def read(window: Window) -> np.ndarray:
        spans = zip(window, stored.chunks, strict=True)
        return written[np.ix_(*(np.arange(span.start, span.stop) // side for span, side in spans))]

    return pixels(source, letters, stored.shape, bool, read)


def _new_store(draft: Path) -> "Group":
    return require("zarr", EXTRA).open_group(draft, mode="w-", zarr_format=3)


@dataclass
class _Uninterrupted:
    """Zarr writes from another thread, which after Ctrl-C would fill a draft that was removed. This waits."""

    array: "Array"

    def __setitem__(self, index: tuple[int | slice, ...], values: np.ndarray) -> None:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self.array.__setitem__, index, values).result()


def _add(group: "Group", picture: Picture) -> None:
    order = sorted(range(picture.data.ndim), key=lambda i: "TCSQZYX".index(picture.axes[i]))
    data, letters = picture.data.transpose(order), [picture.axes[i] for i in order]
    steps = {a: (size, "micrometer") for a, size in picture.pixel_size.items() if picture.unit == "um"}
    steps |= {"T": (picture.frame_interval, "second")} if picture.frame_interval else {}
    axes = [
        {"name": "c" if a == "S" else a.lower(), "type": _TYPES.get(a, "other")}
        | ({"unit": steps[a][1]} if a in steps else {})
        for a in letters
    ]
    stored = group.create_array(
        "0",
        shape=data.shape,
        dtype=data.dtype,
        chunks=tuple(min(n, _CHUNK) if a in "YX" else 1 for a, n in zip(letters, data.shape, strict=True)),
        dimension_names=[axis["name"] for axis in axes],
    )
    if is_lazy(data):
        require("dask.array", EXTRA).store(data, _Uninterrupted(stored), lock=False, **SYNCHRONOUS)
    else:
        for index in np.ndindex(data.shape[:-2]):
            _Uninterrupted(stored)[index] = data[index]

    scale = {"type": "scale", "scale": [steps[a][0] if a in steps else 1.0 for a in letters]}
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    metadata: dict[str, Any] = {
        "version": _VERSION,
        "multiscales": [{"name": picture.name, "axes": axes, "datasets": datasets}],
    }
    if picture.channel_names or picture.channel_colours:
        metadata["omero"] = {"channels": list(_channels(picture, stored, letters))}
    group.attrs.put({"ome": metadata} | ({"history": picture.history} if picture.history else {}))


def _channels(picture: Picture, stored: "Array", letters: list[str]) -> Iterator[dict[str, Any]]:
    """Viewers need a colour and a range with each name. The range is that of the middle of the image."""
    spans = [slice(max(n // 2 - _CHUNK, 0), n // 2 + _CHUNK) for n in stored.shape[-2:]]
    for channel in range(picture.length("C")):
        plane = [channel if a == "C" else n // 2 for a, n in zip(letters[:-2], stored.shape, strict=False)]
        values = np.nan_to_num(stored[cast("tuple[int | slice, ...]", (*plane, *spans))])
        low, high = float(values.min()), float(values.max())
        yield {
            "label": picture.channel_names[channel] if picture.channel_names else "",
            "color": picture.channel_colours[channel] if picture.channel_colours else "FFFFFF",
            "window": {"min": low, "max": high, "start": low, "end": high},
            "active": True,
        }
