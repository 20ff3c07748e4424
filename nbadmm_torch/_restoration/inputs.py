"""Checking what `restore` is given, without reading a large image into memory."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import as_array, is_lazy
from nbadmm_torch._iteration.problem import as_mask

_CHECKS: dict[str, Callable[[Tensor, str], object]] = {
    "mask": lambda values, _: as_mask(values),
    "exposure": checks.check_nonnegative,
    "background": checks.check_nonnegative,
    "gain": checks.check_positive,
    "offset": checks.check_finite,
    "r": lambda values, _: checks.check_r(values),
    "tau": checks.check_positive,
    "alpha": lambda values, _: checks.check_alpha(values),
}


def checked_arguments(given: dict[str, Any], image: Any, channel_axis: int | None) -> dict[str, Any]:
    """Those that are not `None`, with the image's rank. The mask and the exposure must come first."""
    arguments: dict[str, Any] = {}
    for name, value in given.items():
        if value is None:
            continue
        array = _with_rank(as_array(value, name), name, image.shape, channel_axis)
        try:
            _check(array, name)
        except ValueError:
            if name in ("mask", "exposure", "alpha") or is_lazy(array) or is_lazy(image):
                raise
            array = _mended(array, name, np.isfinite(image) & _wanted(arguments))
            _check(array, name)
        arguments[name] = array
    return arguments


def _wanted(arguments: dict[str, Any]) -> np.ndarray:
    """Where neither the mask nor the exposure is zero."""
    mask, exposure = (np.asarray(arguments.get(name, True), bool) for name in ("mask", "exposure"))
    return mask & exposure


def _with_rank(array: Any, name: str, shape: tuple[int, ...], channel_axis: int | None) -> Any:
    """An array without the channel axis serves every channel."""
    if channel_axis is not None and array.shape == shape[:channel_axis] + shape[channel_axis + 1 :]:
        array = np.expand_dims(array, channel_axis)
    checks.check_fits(name, array.shape, shape)
    return array.reshape((1,) * (len(shape) - array.ndim) + array.shape)


def _check(array: Any, name: str) -> None:
    values = np.array([array.min(), array.max()]) if is_lazy(array) or array.dtype == bool else array
    _CHECKS[name](checks.as_float(values, name), name)


def _mended(array: np.ndarray, name: str, observed: np.ndarray) -> np.ndarray:
    """A map need not be valid where no pixel was observed, as at dead pixels. Put its median there."""
    needed = observed.any(tuple(axis for axis, size in enumerate(array.shape) if size == 1), keepdims=True)
    if not needed.any():
        return array
    usable = np.isfinite(array) & {"offset": True, "background": array >= 0}.get(name, array > 0)
    return np.where(needed | usable, array, np.median(array[needed]))


def count_unobserved(image: Any, arguments: dict[str, Any]) -> int:
    """Non-finite pixels that the arguments do not already exclude. A Dask array is not read for this."""
    if image.dtype.kind != "f" or any(
        map(is_lazy, (image, arguments.get("mask"), arguments.get("exposure")))
    ):
        return 0
    return int((~np.isfinite(image) & _wanted(arguments)).sum())


def tile_shape(tile: int | tuple[int, ...], ndim: int) -> tuple[int, ...]:
    sides = tuple(tile) if isinstance(tile, tuple | list) else (tile,) * ndim
    if len(sides) != ndim:
        raise ValueError(f"tile must be one size, or one for each of the {ndim} spatial axes; got {tile}")
    return tuple(checks.whole_number(side, "tile") for side in sides)


def repeats(frames: Any, ndim: int) -> np.ndarray:
    array = as_array(frames, "frames")
    if array.ndim != ndim + 1 or len(array) < 2:
        raise ValueError(
            f"frames must stack two or more {ndim}-D exposures of one scene, got shape {array.shape}"
        )
    return np.asarray(array[: max(2, 2**23 // math.prod(array.shape[1:]))])
