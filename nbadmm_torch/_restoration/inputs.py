"""Checking what `restore` is given, without reading a large image into memory."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._iteration.problem import as_mask
from nbadmm_torch._ops.blur import normalised


def is_lazy(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def as_array(value: Any, name: str) -> Any:
    """A NumPy or Dask array of real numbers, sharing memory with `value`. Masked entries become NaN."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = value.float() if value.dtype == torch.bfloat16 else value
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = value if is_lazy(value) else np.asarray(value)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, got {type(value).__name__} of {array.dtype}")
    return array


_CHECKS: dict[str, Callable[[Tensor, str], object]] = {
    "mask": lambda values, _: as_mask(values),
    "background": checks.check_nonnegative,
    "gain": checks.check_positive,
    "offset": checks.check_finite,
    "r": lambda values, _: checks.check_r(values),
    "tau": checks.check_positive,
    "alpha": lambda values, _: checks.check_alpha(values),
}


def broadcast(value: Any, name: str, shape: tuple[int, ...], channel_axis: int | None) -> Any:
    """A checked argument with the image's rank. One without the channel axis serves every channel."""
    array = as_array(value, name)
    if channel_axis is not None and array.shape == shape[:channel_axis] + shape[channel_axis + 1 :]:
        array = np.expand_dims(array, channel_axis)
    checks.check_fits(name, array.shape, shape)
    values = np.array([array.min(), array.max()]) if is_lazy(array) or array.dtype == bool else array
    _CHECKS[name](checks.as_float(values, name), name)
    return array.reshape((1,) * (len(shape) - array.ndim) + array.shape)


def cleaned_psf(psf: Tensor, ndim: int, notes: list[str]) -> Tensor:
    """One PSF, normalised, with a note on anything that a user should look at."""
    psf = normalised(psf, ndim)
    if psf.min() < 0:
        if (share := -psf.clamp(max=0).sum().item()) > 1e-6:
            notes.append(f"the PSF has small negative values ({share:.2%} of its sum); they are set to zero")
        psf = normalised(psf.relu(), ndim)
    core = psf.where(psf > 0.02 * psf.max(), 0)
    axes = torch.meshgrid([torch.arange(n) - n // 2 for n in psf.shape], indexing="ij")
    shift = [((axis * core).sum() / core.sum()).item() for axis in axes]
    if max(map(abs, shift)) > 1.0 + 1e-3:
        notes.append(
            f"the PSF is off centre by ({', '.join(f'{s:.1f}' for s in shift)}) pixels; "
            "the result shifts the other way, since the origin is at index size // 2"
        )
    return psf


def count_unobserved(image: Any, mask: Any) -> int:
    """Non-finite pixels that the mask does not already exclude. A Dask array is not read for this."""
    if image.dtype.kind != "f" or is_lazy(image) or is_lazy(mask):
        return 0
    bad = ~np.isfinite(image)
    return int((bad if mask is None else bad & np.asarray(mask, bool)).sum())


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
