"""Kernels of the linear update, and of filtering."""

from numpy import ndarray

from nbadmm_torch._fused.jit import Kernel, helper, share
from nbadmm_torch._fused.lanes import WIDTH, doubled, filled, swapped, total
from nbadmm_torch._fused.memory import load, load_backwards
from nbadmm_torch._fused.spectra import (
    column_spans,
    conjugate,
    load_opposite,
    load_unpacked,
    locate_span,
    product,
    store_packed,
)
from nbadmm_torch._fused.stencil import differences, dot


@Kernel
def solve(
    thread: int,
    threads: int,
    data: ndarray,
    prior: ndarray,
    otf: ndarray,
    laplacian: ndarray,
    parameters: ndarray,
    pairs: ndarray,
    twiddles: ndarray,
) -> None:
    """Turn the packed spectra of the targets into those of each blur of f and of f, for `spectra.invert`.

    `data` is (batch, blurs, rows, width) and `prior` is (batch, rows, width). The half spectra `otf` and
    `laplacian` are (batch or 1, blurs, rows, width + 2) and (rows, width / 2 + 1).
    """
    batch, _, width = prior.shape
    for task in share(batch * len(pairs), thread, threads):
        b, pair = divmod(task, len(pairs))
        row, opposite = pairs[pair]
        transfer = otf[b if len(otf) > 1 else 0]
        for start, stop in column_spans(row, opposite, width):
            _solve_columns(
                data[b], prior[b], transfer, laplacian, parameters[b], twiddles, row, opposite, start, stop
            )


@helper
def _solve_columns(
    data: ndarray,
    prior: ndarray,
    otf: ndarray,
    laplacian: ndarray,
    weights: ndarray,
    twiddles: ndarray,
    row: int,
    opposite: int,
    start: int,
    stop: int,
) -> None:
    """Solve for the packed columns from `start` to `stop` of a row, and for those that lie opposite.

    Each stands for two frequencies of the image: a low one, k, and a high one, k + M.
    """
    blurs, rows, width = data.shape
    edge_weight, nonnegativity_weight = weights
    here, there, high_end = locate_span(start, stop, width)
    scale = 1 / (2 * rows * width)  # Unpacking and packing each double the spectrum.
    for k in range(0, 2 * (stop - start), WIDTH):
        twiddle = load(twiddles[here], k)
        low, high = load_unpacked(prior[row][here], prior[opposite][there], k, twiddle)
        low = blurs * low
        high = blurs * high
        low_power = high_power = filled(data, 0)
        for blur in range(blurs):
            low_h = load(otf[blur, row][here], k)
            high_h = load_opposite(otf[blur, opposite][: 2 * high_end], k)
            low_v, high_v = load_unpacked(data[blur, row][here], data[blur, opposite][there], k, twiddle)
            low += product(conjugate(low_h), low_v)
            high += product(conjugate(high_h), high_v)
            low_power += low_h * low_h
            high_power += high_h * high_h

        low_laplacian = doubled(load(laplacian[row][start:], k // 2))
        high_laplacian = doubled(load_backwards(laplacian[opposite][:high_end], k // 2))
        low_damping = blurs * (edge_weight * low_laplacian + nonnegativity_weight)
        high_damping = blurs * (edge_weight * high_laplacian + nonnegativity_weight)
        low = scale * low / (low_power + swapped(low_power) + low_damping)
        high = scale * high / (high_power + swapped(high_power) + high_damping)

        store_packed(prior[row][here], prior[opposite][there], k, twiddle, low, high)
        for blur in range(blurs):
            low_v = product(load(otf[blur, row][here], k), low)
            high_v = product(load_opposite(otf[blur, opposite][: 2 * high_end], k), high)
            store_packed(data[blur, row][here], data[blur, opposite][there], k, twiddle, low_v, high_v)


@Kernel
def multiply(
    thread: int, threads: int, packed: ndarray, gain: ndarray, pairs: ndarray, twiddles: ndarray, out: ndarray
) -> None:
    """Write the packed spectra of the filtered images to `out`, for `spectra.invert`. `out` may be `packed`.

    Both are (batch, rows, width). The half spectrum `gain` is (batch or 1, rows, width + 2).
    """
    batch, rows, width = packed.shape
    scale = 1 / (2 * rows * width)
    for task in share(batch * len(pairs), thread, threads):
        b, pair = divmod(task, len(pairs))
        row, opposite = pairs[pair]
        factors = gain[b if len(gain) > 1 else 0]
        for start, stop in column_spans(row, opposite, width):
            here, there, high_end = locate_span(start, stop, width)
            for k in range(0, 2 * (stop - start), WIDTH):
                twiddle = load(twiddles[here], k)
                low, high = load_unpacked(packed[b, row][here], packed[b, opposite][there], k, twiddle)
                low = scale * product(load(factors[row][here], k), low)
                high = scale * product(load_opposite(factors[opposite][: 2 * high_end], k), high)
                store_packed(out[b, row][here], out[b, opposite][there], k, twiddle, low, high)


@Kernel
def backward(
    thread: int, threads: int, image: ndarray, d_target: ndarray, weights: ndarray, d_parameters: ndarray
) -> None:
    """The parameters' gradients −⟨Df, Dλ⟩ and −⟨f, λ⟩, where λ is that of the prior target."""
    batch, depth, height, width = image.shape
    for task in share(batch * depth, thread, threads):
        b, i = divmod(task, depth)
        edges = signs = filled(image, 0)
        for j in range(height):
            for k in range(0, width, WIDTH):
                f, slope = differences(image, (b, i, j), k, weights)
                d_f, d_slope = differences(d_target, (b, i, j), k, weights)
                edges += dot(slope, d_slope)
                signs += f * d_f
        d_parameters[thread, b, 0] -= total(edges)
        d_parameters[thread, b, 1] -= total(signs)
