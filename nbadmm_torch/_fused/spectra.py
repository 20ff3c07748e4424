"""Packed spectra: the complex FFT of a real image whose even and odd columns are read as one complex number.

Packing is only a view, and on a CPU torch's complex FFT of it takes two thirds of the time of its real FFT,
which transposes the data. The image's true spectrum X follows from the packed one Z, two entries at a time.
With M packed columns, r for the other axes, and Z̄ for the conjugate of Z[−r, −k]:

    2 X[r, k] = (Z + Z̄) + t (Z − Z̄)      2 X[r, k + M] = (Z + Z̄) − t (Z − Z̄)      t = −i exp(−iπk/M)

Kernels see a spectrum as real numbers, with real and imaginary parts in turn along the last axis.
"""

import functools

import numpy as np
import torch
from numpy import ndarray

from nbadmm_torch._fused.jit import helper
from nbadmm_torch._fused.lanes import Lanes, is_even_lane, swapped, where
from nbadmm_torch._fused.memory import load, load_backwards, store, store_backwards


def transform(images: ndarray, ndim: int) -> ndarray:
    """Return the packed spectra of contiguous `images`, in the same shape. Their width must be even."""
    spectra = torch.fft.fftn(_as_complex(images), dim=tuple(range(-ndim, 0)))
    return spectra.contiguous().numpy().view(images.dtype)


def invert(spectra: ndarray, ndim: int) -> torch.Tensor:
    """Return the images that have these packed spectra, times half their number of pixels."""
    images = torch.fft.ifftn(_as_complex(spectra), dim=tuple(range(-ndim, 0)), norm="forward")
    return images.contiguous().view(images.dtype.to_real())


def _as_complex(array: ndarray) -> torch.Tensor:
    return torch.from_numpy(array.view(np.result_type(array.dtype, np.complex64)))


@functools.lru_cache(maxsize=16)
def twiddles(width: int, dtype: np.dtype) -> ndarray:
    """Return t for each packed column of an image of this width, as `width` real numbers."""
    factors = -1j * np.exp(-2j * np.pi * np.arange(width // 2) / width)
    return factors.view(np.float64).astype(dtype)


@functools.lru_cache(maxsize=16)
def opposite_rows(shape: tuple[int, ...]) -> ndarray:
    """Return each pair of rows r and −r once, as flat indices (pairs, 2). `shape` lacks the last axis."""
    rows = np.arange(np.prod(shape))
    negated = np.negative(np.unravel_index(rows, shape))
    opposites = np.ravel_multi_index(tuple(negated), shape, mode="wrap")
    return np.stack([rows, opposites], axis=1)[rows <= opposites]


@helper
def column_spans(row: int, opposite: int, width: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the start and the stop of two spans of packed columns. With their opposites they fill both rows.

    Column 0 lies opposite itself, and the others lie opposite each other in reverse. In a row that is its
    own opposite, the first half of them therefore brings the second half with it.
    """
    return (0, 1), (1, width // 4 + 1 if row == opposite else width // 2)


@helper
def locate_span(start: int, stop: int, width: int) -> tuple[slice, slice, int]:
    """Return where a span lies in a packed row, and in the opposite row, and where its high frequencies end.

    A half spectrum has those as the conjugates of the opposite row's columns, from that end backwards.
    """
    high_end = width // 2 + 1 - start
    here = slice(2 * start, 2 * stop)
    there = slice(2 * (high_end - stop + start), 2 * high_end) if start else here
    return here, there, high_end


@helper
def product(h: Lanes, x: Lanes) -> Lanes:
    """Return the complex product h·x."""
    real = is_even_lane()
    return where(real, h, swapped(h)) * x + where(real, -swapped(h), h) * swapped(x)


@helper
def conjugate(x: Lanes) -> Lanes:
    return where(is_even_lane(), x, -x)


@helper
def load_opposite(row: ndarray, k: int) -> Lanes:
    """Return the conjugates of a row's complex numbers, from its end backwards."""
    return conjugate(swapped(load_backwards(row, k)))


@helper
def load_unpacked(row: ndarray, opposite: ndarray, k: int, twiddle: Lanes) -> tuple[Lanes, Lanes]:
    """Return 2 X[r, k] and 2 X[r, k + M], from a part of a packed row and the part that lies opposite."""
    here = load(row, k)
    there = load_opposite(opposite, k)
    odd = product(twiddle, here - there)
    return here + there + odd, here + there - odd


@helper
def store_packed(row: ndarray, opposite: ndarray, k: int, twiddle: Lanes, low: Lanes, high: Lanes) -> None:
    """Store 2 Z in both parts, given X[r, k] as `low` and X[r, k + M] as `high`."""
    odd = product(conjugate(twiddle), low - high)
    store(row, k, low + high + odd)
    store_backwards(opposite, k, swapped(conjugate(low + high - odd)))
