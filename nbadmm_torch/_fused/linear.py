"""Kernels of the linear update. In a spectrum, real and imaginary parts alternate along the last axis."""

from numpy import ndarray

from nbadmm_torch._fused.fft import transform, transform_columns, write_columns
from nbadmm_torch._fused.jit import Kernel, helper, share
from nbadmm_torch._fused.lanes import WIDTH, Lanes, doubled, filled, is_even_lane, swapped, total, where
from nbadmm_torch._fused.memory import get, load, put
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
    radices: ndarray,
    roots: ndarray,
    scratch: ndarray,
) -> None:
    """Turn the half spectra of the targets into those of each blur of f, and of f.

    They come and go without their transform along the first axis, which is done here, within the cache.
    `data` and `otf` have a second axis for the blurs. Each thread has scratch for each blur, and for f.
    """
    batch, blurs, n, parts = data.shape
    own, chunks = scratch[thread * (blurs + 1) :], -(-parts // WIDTH)
    for task in share(batch * chunks, thread, threads):
        b, k, row = task // chunks, task % chunks * WIDTH, 0
        transfer, edge_weight, nonnegativity_weight = (
            otf[b if len(otf) > 1 else 0],
            parameters[b, 0],
            parameters[b, 1],
        )
        for line in range(blurs + 1):
            row = transform_columns(data[b, line] if line < blurs else prior[b], k, own[line], radices, roots)
        for j in range(n):
            pull, power = blurs * get(own[blurs, row], j), filled(data, 0)
            for blur in range(blurs):
                h = load(transfer[blur, j], k)
                pull += _complex_product(h, get(own[blur, row], j), -1)
                power += h * h
            damping = edge_weight * doubled(load(laplacian[j], k // 2)) + nonnegativity_weight
            f = pull / (power + swapped(power) + blurs * damping)
            put(own[blurs, row], j, f)
            for blur in range(blurs):
                put(own[blur, row], j, _complex_product(load(transfer[blur, j], k), f, 1))
        for line in range(blurs + 1):
            result = own[line, transform(own[line], row, radices, roots)]
            write_columns(data[b, line] if line < blurs else prior[b], k, result, True)


@helper
def _complex_product(h: Lanes, x: Lanes, sign: int) -> Lanes:
    """h·x, or with a `sign` of −1 that of h's conjugate, for lanes of alternate real and imaginary parts."""
    real = is_even_lane()
    imaginary = sign * where(real, -swapped(h), h)
    return where(real, h, swapped(h)) * x + imaginary * swapped(x)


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
