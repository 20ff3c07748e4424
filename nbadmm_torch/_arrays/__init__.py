"""Getting the numbers out of whatever container holds an image."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor


def is_lazy(value: object) -> bool:
    """Return whether `value` is a Dask array, without importing Dask."""
    return hasattr(value, "__dask_graph__")


def ends_in_colour(shape: Sequence[int]) -> bool:
    """Return whether the last axis of an array without named axes looks like RGB or RGBA.

    No stack of images is 3 or 4 pixels wide, unless it is a tiny PSF.
    """
    return len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4


def as_array(value: object, name: str) -> np.ndarray:
    """Return `value` as an array of real numbers, sharing its memory if possible. Masked entries become NaN.

    A Dask array stays a Dask array. It is typed as NumPy's, whose interface it has.
    """
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        value = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    elif isinstance(value, list | tuple) and any(_split_off_mask(item)[1] is not None for item in value):
        value = np.stack([as_array(item, name) for item in value])
    data, is_masked = _split_off_mask(value)
    array = cast(np.ndarray, data) if is_lazy(data) else np.asarray(data)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, got {type(value).__name__} of {array.dtype}")
    if is_masked is None:
        return array
    floats = array.astype(np.result_type(array.dtype, np.float32))
    return np.where(cast(np.ndarray, is_masked), np.nan, floats)


def _split_off_mask(value: object) -> tuple[object, object]:
    """Return the numbers in a container, and its mask of bad entries or `None`."""
    if isinstance(value, np.ma.MaskedArray):
        return value.data, value.mask
    has_masked_chunks = isinstance(getattr(value, "_meta", None), np.ma.MaskedArray)
    if has_masked_chunks and hasattr(value, "map_blocks"):  # A masked Dask array.
        return value.map_blocks(np.ma.getdata), value.map_blocks(np.ma.getmaskarray)
    if hasattr(value, "unmasked") and hasattr(value, "mask"):  # Astropy's Masked.
        return value.unmasked, value.mask
    is_nddata = hasattr(type(value), "uncertainty")  # Astropy's NDData and CCDData.
    if is_nddata and hasattr(value, "data") and hasattr(value, "mask"):
        return value.data, value.mask
    return value, None
