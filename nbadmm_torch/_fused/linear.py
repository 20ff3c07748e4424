"""Kernels of the linear update. Spectra are (batch, rows, 2·width) arrays of real and imaginary parts."""

from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray

from nbadmm_torch._fused.jit import Kernel, drain, helper, real, row_of, share
from nbadmm_torch._fused.stencil import differences

SCRATCH_ROWS = 8
Numbers = tuple[Any, Any, Any]  # The edge and sign weights, and a factor on the result.


@helper
def _pack_row(first: ndarray, second: ndarray, packed: ndarray) -> None:
    for k in range(first.size):
        packed[np.uint64(2 * k)], packed[np.uint64(2 * k + 1)] = first[k], second[k]


@helper
def _unpack_row(first: ndarray, second: ndarray, packed: ndarray) -> None:
    for k in range(first.size):
        first[k], second[k] = packed[np.uint64(2 * k)], packed[np.uint64(2 * k + 1)]


@Kernel
def pack(scratch: ndarray, first: ndarray, second: ndarray, packed: ndarray) -> None:
    """packed ← first + i·second."""
    batch, rows, _ = first.shape
    for thread in prange(len(scratch)):
        for task in share(batch * rows, np.int64(thread), len(scratch)):
            at = divmod(task, rows)
            _pack_row(first[at], second[at], packed[at])


@Kernel
def unpack(scratch: ndarray, first: ndarray, second: ndarray, packed: ndarray) -> None:
    """The inverse of `pack`."""
    batch, rows, _ = first.shape
    for thread in prange(len(scratch)):
        for task in share(batch * rows, np.int64(thread), len(scratch)):
            at = divmod(task, rows)
            _unpack_row(first[at], second[at], packed[at])


@helper
def _solved(
    v: tuple[Any, Any], q: tuple[Any, Any], otf: ndarray, laplacian: ndarray, k: int, numbers: Numbers
) -> tuple[Any, Any, Any, Any]:
    """The parts of Af and of f at frequency k, from those of the data target v and the prior target q."""
    edge_weight, sign_weight, norm = numbers
    h_re, h_im = otf[np.uint64(2 * k)], otf[np.uint64(2 * k + 1)]
    gain = norm / (h_re * h_re + h_im * h_im + edge_weight * laplacian[np.uint64(k)] + sign_weight)
    f_re, f_im = (h_re * v[0] + h_im * v[1] + q[0]) * gain, (h_re * v[1] - h_im * v[0] + q[1]) * gain
    return h_re * f_re - h_im * f_im, h_re * f_im + h_im * f_re, f_re, f_im


@helper
def _divide_pair(
    here: ndarray, k: int, opposite: ndarray, m: int, otf: ndarray, laplacian: ndarray, numbers: Numbers
) -> None:
    """Solve at frequency k of the row `here`, and at its negative, frequency m of the row `opposite`."""
    re, im, m_re, m_im = np.uint64(2 * k), np.uint64(2 * k + 1), np.uint64(2 * m), np.uint64(2 * m + 1)
    a, b, c, d = here[re], here[im], opposite[m_re], opposite[m_im]
    g_re, g_im, f_re, f_im = _solved((a + c, b - d), (b + d, c - a), otf, laplacian, k, numbers)
    here[re], here[im], opposite[m_re], opposite[m_im] = g_re - f_im, g_im + f_re, g_re + f_im, f_re - g_im


@helper
def _divide_rows(
    here: ndarray, opposite: ndarray, otf: ndarray, laplacian: ndarray, numbers: Numbers, ends: bool
) -> None:
    width = here.size // 2
    for k in range(1, (width + 1) // 2):
        _divide_pair(here, k, opposite, width - k, otf, laplacian, numbers)
    if ends:  # These columns are their own negatives, so only one row of each pair may take them.
        _divide_pair(here, 0, opposite, 0, otf, laplacian, numbers)
        if width % 2 == 0:
            _divide_pair(here, width // 2, opposite, width // 2, otf, laplacian, numbers)


@Kernel
def divide(
    scratch: ndarray, spectrum: ndarray, height: int, otf: ndarray, laplacian: ndarray, rates: ndarray
) -> None:
    """Turn the spectrum of data_target + i·prior_target into that of Af + i·f, over the number of pixels."""
    batch, rows, parts = spectrum.shape
    depth = rows // height
    for thread in prange(len(scratch)):
        for task in share(batch * rows, np.int64(thread), len(scratch)):
            b, i = divmod(task, rows)
            opposite = -(i // height) % depth * height + -i % height
            numbers = rates[b, 0], rates[b, 1], real(rates[b, 0], 1 / (rows * parts))
            _divide_rows(
                spectrum[b, i],
                spectrum[b, opposite],
                row_of(otf, b, i),
                laplacian[0, i],
                numbers,
                i <= opposite,
            )


@helper
def _divide_halves_row(v: ndarray, q: ndarray, otf: ndarray, laplacian: ndarray, numbers: Numbers) -> None:
    for k in range(laplacian.size):
        re, im = np.uint64(2 * k), np.uint64(2 * k + 1)
        v[re], v[im], q[re], q[im] = _solved((v[re], v[im]), (q[re], q[im]), otf, laplacian, k, numbers)


@Kernel
def divide_halves(
    scratch: ndarray, v: ndarray, q: ndarray, otf: ndarray, laplacian: ndarray, rates: ndarray, norm: float
) -> None:
    """Turn the half spectra of the two targets into `norm` times those of Af and f."""
    batch, rows, _ = v.shape
    for thread in prange(len(scratch)):
        for task in share(batch * rows, np.int64(thread), len(scratch)):
            b, i = divmod(task, rows)
            numbers = rates[b, 0], rates[b, 1], real(rates[b, 0], norm)
            _divide_halves_row(v[b, i], q[b, i], row_of(otf, b, i), laplacian[0, i], numbers)


@helper
def _divide_unblurred_row(row: ndarray, laplacian: ndarray, rates: ndarray, norm: float) -> None:
    edge_weight, constant, scale = rates[0], rates[1] + real(rates[1], 1), real(rates[0], norm)
    for k in range(laplacian.size):
        gain = scale / (edge_weight * laplacian[k] + constant)
        row[2 * k] *= gain
        row[2 * k + 1] *= gain


@Kernel
def divide_unblurred(
    scratch: ndarray, spectrum: ndarray, laplacian: ndarray, rates: ndarray, norm: float
) -> None:
    """Turn the half spectrum of the two targets' sum into `norm` times that of f."""
    batch, rows, _ = spectrum.shape
    for thread in prange(len(scratch)):
        for task in share(batch * rows, np.int64(thread), len(scratch)):
            b, i = divmod(task, rows)
            _divide_unblurred_row(spectrum[b, i], laplacian[0, i], rates[b], norm)


@helper
def _accumulate(scratch: ndarray, image: ndarray, d_target: ndarray) -> None:
    d_edge, d_sign = scratch[6], scratch[7]
    for k in range(image.size):
        d_edge[k] -= (
            scratch[0, k] * scratch[3, k] + scratch[1, k] * scratch[4, k] + scratch[2, k] * scratch[5, k]
        )
    for k in range(image.size):
        d_sign[k] -= image[k] * d_target[k]


@Kernel
def backward(scratch: ndarray, image: ndarray, d_target: ndarray, weights: ndarray, d_rates: ndarray) -> None:
    """The rates' gradients −⟨Df, Dλ⟩ and −⟨f, λ⟩, where λ is that of the prior target."""
    batch, depth, height, _ = image.shape
    for thread in prange(len(scratch)):
        mine, tasks = scratch[thread], share(batch * depth, np.int64(thread), len(scratch))
        for task in tasks:
            b, i = divmod(task, depth)
            for j in range(height):
                differences(image[b], i, j, weights, mine)
                differences(d_target[b], i, j, weights, mine[3:])
                _accumulate(mine, image[b, i, j], d_target[b, i, j])
            if i == depth - 1 or task == tasks.stop - 1:
                d_rates[thread, b, 0], d_rates[thread, b, 1] = drain(mine[6]), drain(mine[7])
