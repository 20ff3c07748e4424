"""Real FFTs of arrays over their last axes. In a spectrum, real and imaginary parts alternate."""

import functools
import math
import threading

import numpy as np
import torch
from numpy import ndarray

from nbadmm_torch._fused import fft
from nbadmm_torch._fused.lanes import WIDTH

# Beyond these, torch's FFT is quicker: a pass costs in proportion to its radix, and lines must fit the cache.
_LARGEST_RADIX, _LONGEST = 200, 10_000


def is_quick(shape: tuple[int, ...]) -> bool:
    return max(shape) <= _LONGEST and all(radix <= _LARGEST_RADIX for n in shape for radix in _radices(n))


def forward(image: ndarray, ndim: int, *, columns: int | None = None, skipped: int = 0) -> ndarray:
    """The half spectrum, or its first `columns`. The first `skipped` of the axes stay as they are."""
    *leading, width = image.shape
    spectrum = np.empty((*leading, 2 * (columns or width // 2 + 1)), image.dtype)
    fft.rows(_rows(image, ndim), _rows(spectrum, ndim), *plan(width, image.dtype))
    _transform_columns(spectrum, ndim - skipped, False)
    return spectrum


def inverse(spectrum: ndarray, image: ndarray, ndim: int, *, skipped: int = 0) -> None:
    """The way back, into `image`. It overwrites `spectrum`, whose missing columns count as zero."""
    _transform_columns(spectrum, ndim - skipped, True)
    scale = 1 / math.prod(image.shape[-ndim:])
    fft.inverse_rows(_rows(image, ndim), _rows(spectrum, ndim), scale, *plan(image.shape[-1], image.dtype))


def plan(n: int, dtype: np.dtype, lines: int = 1) -> tuple[ndarray, ndarray, ndarray]:
    """The radices, the roots, and scratch for that many `lines` in each thread."""
    return _plan(n, dtype, torch.get_num_threads() * lines, threading.get_ident())


@functools.lru_cache(16)
def _plan(n: int, dtype: np.dtype, lines: int, _caller: int) -> tuple[ndarray, ndarray, ndarray]:
    """Callers on different threads must not share their scratch."""
    roots = np.exp(-2j * np.pi * np.arange(n) / n).view(float).reshape(n, 2).astype(dtype)
    # Rows that lie a multiple of 4 kB apart, or off a cache line, would slow each other down.
    shape = lines, 2, ((n + 1) // WIDTH + 1) * WIDTH**2 + 5 * WIDTH
    memory = np.empty(math.prod(shape) + WIDTH, dtype)
    scratch = memory[-memory.ctypes.data % 64 // dtype.itemsize :][: math.prod(shape)]
    return np.array(_radices(n), np.intp), roots, scratch.reshape(shape)


def _transform_columns(spectrum: ndarray, ndim: int, inverse: bool) -> None:
    for axis in range(-ndim, -1):
        n, later = spectrum.shape[axis], math.prod(spectrum.shape[axis + 1 :])
        fft.columns(spectrum.reshape(-1, n, later), inverse, *plan(n, spectrum.dtype))


def _rows(array: ndarray, ndim: int) -> ndarray:
    """Rows travel in pairs. No pair may span two images, or one would take on the other's rounding."""
    rows = math.prod(array.shape[-ndim:-1])
    return array.reshape(-1, rows, array.shape[-1]) if rows % 2 else array.reshape(1, -1, array.shape[-1])


@functools.lru_cache
def _radices(n: int) -> tuple[int, ...]:
    radix = next((k for k in (4, *range(2, n + 1)) if n % k == 0), None)
    return (radix, *_radices(n // radix)) if radix else ()
