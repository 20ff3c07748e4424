"""Several views of one scene, which lie along a picture's V axis."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nbadmm_torch._files import Picture
from nbadmm_torch._files.lazy import in_memory

_POINTING = re.compile(r"(CRVAL|CRPIX|CROTA)[12]|(CD|PC)[12]_[12]")


def stacked_views(pictures: Sequence[Picture], files: Sequence[Path]) -> Picture:
    """One picture with a V axis first, and the first view's metadata. `files` are where each came from."""
    first = pictures[0]
    if len(pictures) < 2:
        raise ValueError("--views needs several images; for views along an axis, name it V with --axes")
    for number, view in enumerate(pictures):
        if "V" in view.axes:
            raise ValueError("give --views, or a V in --axes, but not both")
        own, wanted = ([p.pixel_size.get(axis, 0) for axis in "ZYX"] for p in (view, first))
        same_shape = (view.axes, view.data.shape) == (first.axes, first.data.shape)
        if not same_shape or not np.allclose(own, wanted, rtol=0.02, atol=0):
            raise ValueError(
                f"views must lie on one grid, but view {number} is {_grid(view)} and view 0 is "
                f"{_grid(first)}; they are from {files[number]} and {files[0]}"
            )
        if _pointing(view) != _pointing(first):
            warnings.warn(
                f"view {number}, from {files[number]}, has other coordinates than view 0; views are combined "
                "pixel by pixel, so register them first",
                stacklevel=2,
            )
    masks = [np.broadcast_to(True if view.mask is None else view.mask, view.data.shape) for view in pictures]
    data = np.stack([in_memory(view.data) for view in pictures])
    mask = np.stack(masks) if any(view.mask is not None for view in pictures) else None
    return replace(first, data=data, axes="V" + first.axes, mask=mask, alpha=None)


def one_view(picture: Picture) -> Picture:
    """The layout of the scene, with the first view's values."""
    if (axis := picture.axes.find("V")) < 0:
        return picture
    if picture.header is not None and axis > 0:  # The header numbers the axes that come before this one.
        data, axes = picture.data[(slice(None),) * axis + (slice(1),)], picture.axes.replace("V", "Q")
        return replace(picture, data=data, axes=axes, mask=None, alpha=None)
    data, header = picture.data[(slice(None),) * axis + (0,)], picture.header
    if header is not None:
        header, n = header.copy(), picture.data.ndim
        gone = re.compile(rf"WCSAXES|(C(TYPE|UNIT|RPIX|RVAL|DELT){n}|(CD|PC)({n}_\d|\d_{n}))[A-Z]?")
        for key in filter(gone.fullmatch, set(header)):
            header.remove(key, remove_all=True)
    display = {key: value for key, value in picture.display.items() if key != "Labels"}
    axes = picture.axes.replace("V", "")
    return replace(picture, data=data, axes=axes, mask=None, alpha=None, header=header, display=display)


def _grid(view: Picture) -> str:
    pixels = " × ".join(f"{view.pixel_size[axis]:.4g}" for axis in "ZYX" if axis in view.pixel_size)
    return f"{view.axes} {view.data.shape}" + f" with pixels of {pixels} {view.unit}" * bool(pixels)


def _pointing(view: Picture) -> dict[str, object]:
    return {key: view.header[key] for key in view.header or () if _POINTING.fullmatch(key)}
