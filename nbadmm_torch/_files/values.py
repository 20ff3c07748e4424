"""Converting values to the output type without clipping them."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._files.problems import FileError

DTYPES = ("float32", "float64", "uint8", "uint16")


def convert(path: Path, data: Any, dtype: str) -> Any:
    """`data` as `dtype`, rounded if that is an integer type, and copied only if the type changes."""
    if data.dtype == dtype:
        return data
    if is_lazy(data):
        return data.map_blocks(partial(convert, path, dtype=dtype), meta=np.empty((0,) * data.ndim, dtype))
    if np.dtype(dtype).kind == "f":
        try:
            with np.errstate(over="raise"):
                return data.astype(dtype)
        except FloatingPointError:
            raise FileError(path, f"the values are too large for {dtype}; write float64") from None
    low, high = np.rint([float(data.min()), float(data.max())]) + 0.0
    if np.isnan(low):
        raise FileError(path, f"{dtype} cannot hold the image's NaN pixels; write float32")
    if low < 0 or high > np.iinfo(dtype).max:
        raise FileError(path, f"values from {low:g} to {high:g} do not fit {dtype}; write float32")
    if data.dtype.kind != "f":
        return data.astype(dtype)
    return np.rint(data, out=np.empty(data.shape, dtype), casting="unsafe")
