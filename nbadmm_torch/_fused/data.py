"""Kernels of the data update, on (batch, pixels) arrays."""

from numpy import ndarray

from nbadmm_torch._fused.constraint import (
    load_field,
    load_or,
    rescale_backward,
    target_and_dual,
    target_and_dual_backward,
)
from nbadmm_torch._fused.jit import Kernel, helper, share
from nbadmm_torch._fused.lanes import WIDTH, filled, total, where
from nbadmm_torch._fused.memory import load, store
from nbadmm_torch._fused.root import cubic, root, value_and_floored_slope

_BLOCK = 64 * WIDTH  # Pixels in one task.


@helper
def _blocks(pixels: int) -> int:
    return -(-pixels // _BLOCK)


@helper
def _block_of(task: int, pixels: int) -> tuple[int, range]:
    """The image of one task, and where its lanes start."""
    b, block = divmod(task, _blocks(pixels))
    return b, range(block * _BLOCK, min((block + 1) * _BLOCK, pixels), WIDTH)


@Kernel
def forward(
    thread: int,
    threads: int,
    blurred: ndarray,
    dual: ndarray,
    counts: ndarray,
    background: ndarray,
    phi: ndarray,
    weight: ndarray,
    parameters: ndarray,
    relaxation: float,
    target: ndarray,
    new_dual: ndarray,
) -> None:
    """`updates.data`, with an empty `weight` for none. `new_dual` may be `dual`."""
    batch, pixels = blurred.shape
    for task in share(batch * _blocks(pixels), thread, threads):
        b, starts = _block_of(task, pixels)
        s, rescale = parameters[b, 0], parameters[b, 1]
        for k in starts:
            x, g = load(dual[b], k), load(counts[b], k)
            u = load(blurred[b], k) + x
            mean = u + load_field(background, b, k)
            v = root(mean, max(g, 0), load_field(phi, b, k), s * load_or(weight, b, k, 1))
            aim, x = target_and_dual(u, where(g >= 0, mean - v, 0), x, rescale, relaxation)
            store(target[b], k, aim)
            store(new_dual[b], k, x)


@Kernel
def backward(
    thread: int,
    threads: int,
    blurred: ndarray,
    dual: ndarray,
    counts: ndarray,
    background: ndarray,
    phi: ndarray,
    weight: ndarray,
    parameters: ndarray,
    relaxation: float,
    new_dual: ndarray,
    d_target: ndarray,
    d_new_dual: ndarray,
    d_blurred: ndarray,
    d_dual: ndarray,
    d_counts: ndarray,
    d_background: ndarray,
    d_phi: ndarray,
    d_weight: ndarray,
    d_parameters: ndarray,
) -> None:
    """The gradients of `forward`, skipping empty outputs. `d_parameters` has a slice per thread."""
    batch, pixels = blurred.shape
    for task in share(batch * _blocks(pixels), thread, threads):
        b, starts = _block_of(task, pixels)
        s, rescale = parameters[b, 0], parameters[b, 1]
        d_s = d_rescale = filled(parameters, 0)
        for k in starts:
            x, w = load(dual[b], k), load_or(weight, b, k, 1)
            mean = load(blurred[b], k) + x + load_field(background, b, k)
            g, dispersion, d_aim = load(counts[b], k), load_field(phi, b, k), load(d_target[b], k)
            observed, g = g >= 0, max(g, 0)
            # The new dual gives the root away, which is cheaper than finding it again.
            residual = load(new_dual[b], k) * (1 / (rescale * relaxation)) + (1 - 1 / relaxation) * x
            v, d_new_x = max(mean - residual, 0), load(d_new_dual[b], k)
            d_residual, d_x = target_and_dual_backward(rescale, relaxation, d_aim, d_new_x)
            # The residual is mean − v, and ∂v/∂θ = −(∂h/∂θ)/h′.
            h, scale = cubic(mean, g, dispersion, s * w)
            d_residual = where(observed, d_residual, 0)
            pull = d_residual * scale / value_and_floored_slope(h, v)[1]
            d_mean = d_residual - pull * v * (1 + dispersion * v)
            d_s += pull * (v - g) * w
            d_rescale += rescale_backward(residual, x, relaxation, d_aim, d_new_x)
            store(d_blurred[b], k, d_aim + d_mean)
            store(d_dual[b], k, d_aim + d_mean + d_x)
            if d_counts.size:
                store(d_counts[b], k, -s * w * pull)
            if d_background.size:
                store(d_background[b], k, d_mean)
            if d_phi.size:
                store(d_phi[b], k, pull * v * v * (v - mean))
            if d_weight.size:
                store(d_weight[b], k, s * pull * (v - g))
        d_parameters[thread, b, 0] += total(d_s)
        d_parameters[thread, b, 1] += total(d_rescale)
