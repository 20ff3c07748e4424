"""The numbers in whatever container holds an image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_lazy(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def ends_in_colour(shape: Sequence[int]) -> bool:
    """For an array without named axes. No stack is 3 or 4 pixels wide, unless it is a tiny PSF."""
    return len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4


def as_array(value: Any, name: str) -> Any:
    """A NumPy or Dask array of real numbers, sharing memory with `value`. Masked entries become NaN."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = value.float() if value.dtype == torch.bfloat16 else value
    elif isinstance(value, list | tuple) and any(_unwrapped(item)[1] is not None for item in value):
        value = np.stack([as_array(item, name) for item in value])
    data, hidden = _unwrapped(value)
    array = data if is_lazy(data) else np.asarray(data)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, got {type(value).__name__} of {array.dtype}")
    if hidden is None:
        return array
    return np.where(hidden, np.nan, array.astype(np.result_type(array.dtype, np.float32)))


def _unwrapped(value: Any) -> tuple[Any, Any]:
    """The numbers in a container, and its mask of bad ones if it has one."""
    if isinstance(value, np.ma.MaskedArray):
        return value.data, value.mask
    if isinstance(getattr(value, "_meta", None), np.ma.MaskedArray):  # Dask's.
        return value.map_blocks(np.ma.getdata), value.map_blocks(np.ma.getmaskarray)
    if hasattr(type(value), "unmasked"):  # Astropy's Masked.
        return value.unmasked, value.mask
    if hasattr(type(value), "uncertainty") and hasattr(value, "mask"):  # Astropy's NDData and CCDData.
        return value.data, value.mask
    return value, None
