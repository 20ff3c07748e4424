"""Kernels of the prior update: differences, AITV prox, positivity and divergence in one pass.

Arrays are laid out as in `stencil`, but for the fields `tau` and `knee`.
As in `admm.step`, z is the dual of the edges and y that of non-negativity.
"""

import math

from numpy import ndarray

from nbadmm_torch._fused.constraint import (
    load_field,
    load_or,
    rescale_backward,
    target_and_dual,
    target_and_dual_backward,
)
from nbadmm_torch._fused.jit import Kernel, helper, share
from nbadmm_torch._fused.lanes import WIDTH, Lanes, filled, limits, total, where
from nbadmm_torch._fused.memory import load, store
from nbadmm_torch._fused.stencil import Vector, adjoint, cut, differences, dot, load_vector, store_vector


@helper
def _sum(x: Vector, y: Vector) -> Vector:
    return x[0] + y[0], x[1] + y[1], x[2] + y[2]


@helper
def _times(factor: Lanes, x: Vector) -> Vector:
    return factor * x[0], factor * x[1], factor * x[2]


@helper
def _active_set(u: Vector, alpha: float, lam: Lanes) -> tuple[Vector, Vector, Lanes]:
    """The signs of the components that survive (0 for the rest), their direction, and its curvature."""
    a, b, c = abs(u[0]), abs(u[1]), abs(u[2])
    peak = max(max(a, b), c)
    alone = (peak <= lam) & (peak > (1 - alpha) * lam)
    a, b, c = (
        where(alone & (a >= peak), 1, max(a - lam, 0)),
        where(alone & (a < peak) & (b >= peak), 1, max(b - lam, 0)),
        where(alone & (a < peak) & (b < peak), 1, max(c - lam, 0)),
    )
    signs = (
        where(a > 0, math.copysign(1, u[0]), 0),
        where(b > 0, math.copysign(1, u[1]), 0),
        where(c > 0, math.copysign(1, u[2]), 0),
    )
    inverse = 1 / math.sqrt(max(a * a + b * b + c * c, 1e-36))
    return signs, _times(inverse, (signs[0] * a, signs[1] * b, signs[2] * c)), alpha * lam * inverse


@helper
def _if_active(signs: Vector, x: Vector, otherwise: Vector) -> Vector:
    return (
        where(abs(signs[0]) > 0, x[0], otherwise[0]),
        where(abs(signs[1]) > 0, x[1], otherwise[1]),
        where(abs(signs[2]) > 0, x[2], otherwise[2]),
    )


@helper
def _aitv_residual(w: Vector, alpha: float, lam: Lanes) -> Vector:
    signs, direction, _ = _active_set(w, alpha, lam)
    return _if_active(signs, _times(lam, _sum(signs, _times(-alpha, direction))), w)


@helper
def _aitv_backward(w: Vector, alpha: float, lam: Lanes, d_residual: Vector) -> tuple[Vector, Lanes, Lanes]:
    """The gradients of w, lam and α. An active component's residual moves only as the direction turns."""
    signs, direction, curvature = _active_set(w, alpha, lam)
    along = dot(direction, d_residual)
    turn = _sum(_times(curvature * along, direction), _times(-curvature, d_residual))
    d_w = _if_active(signs, turn, d_residual)
    return d_w, dot(signs, d_residual) - dot(signs, d_w) - alpha * along, -lam * along


@helper
def _length(w: Vector) -> Lanes:
    return math.sqrt(dot(w, w) + limits(w[0])[1] ** 0.5)


@helper
def _huber_residual(w: Vector, knee: Lanes, lam: Lanes) -> Vector:
    return _times(lam / max(_length(w), lam + knee), w)


@helper
def _huber_backward(w: Vector, knee: Lanes, lam: Lanes, d_residual: Vector) -> tuple[Vector, Lanes, Lanes]:
    """The gradients of w, lam and the knee."""
    length = _length(w)
    steep, inverse = length > lam + knee, 1 / max(length, lam + knee)
    along = dot(w, d_residual) * inverse
    d_denominator = -lam * inverse * along
    d_w = _sum(_times(lam * inverse, d_residual), _times(where(steep, d_denominator * inverse, 0), w))
    d_knee = where(steep, 0, d_denominator)
    return d_w, along + d_knee, d_knee


@Kernel
def forward(
    thread: int,
    threads: int,
    image: ndarray,
    edge_dual: ndarray,
    nonnegativity_dual: ndarray,
    tau: ndarray,
    knee: ndarray,
    anchor: ndarray,
    parameters: ndarray,
    weights: ndarray,
    is_open: bool,
    relaxation: float,
    spill: ndarray,
    target: ndarray,
    new_edge_dual: ndarray,
    new_nonnegativity_dual: ndarray,
) -> None:
    """`updates.prior`, with empty arrays for fields that are None. The new duals may be the old ones."""
    (batch, depth, height, width), bands = image.shape, spill.shape[1]
    for task in share(batch * bands, thread, threads):
        b, band = divmod(task, bands)
        rate, alpha, z_rescale, y_rescale, z_weight, y_weight = parameters[b]
        for i in share(depth, band, bands):
            for j in range(height):
                at, start, before = (b, i, j), (i * height + j) * width, filled(image, 0)
                for k in range(0, width, WIDTH):
                    f, slope = differences(image, at, k, weights)
                    z, lam = load_vector(edge_dual, at, k), rate * load_field(tau, b, start + k)
                    u = _sum(slope, z)
                    w = _sum(u, _times(-1, load_vector(anchor, at, k))) if anchor.size else u
                    w = cut(w, image.shape, at, k) if is_open else w
                    if knee.size:
                        residual = _huber_residual(w, load_field(knee, b, start + k), lam)
                    else:
                        residual = _aitv_residual(w, alpha, lam)
                    t0, z0 = target_and_dual(u[0], residual[0], z[0], z_rescale, relaxation)
                    t1, z1 = target_and_dual(u[1], residual[1], z[1], z_rescale, relaxation)
                    t2, z2 = target_and_dual(u[2], residual[2], z[2], z_rescale, relaxation)
                    store_vector(new_edge_dual, at, k, (z0, z1, z2))

                    y = load(nonnegativity_dual[at], k)
                    aim, y = target_and_dual(f + y, min(f + y, 0), y, y_rescale, relaxation)
                    store(new_nonnegativity_dual[at], k, y)
                    edges = _times(z_weight, (t0, t1, t2))
                    before = adjoint(
                        y_weight * aim, edges, before, j, k, weights, spill[b, band], target[b, i]
                    )


@Kernel
def backward(
    thread: int,
    threads: int,
    image: ndarray,
    edge_dual: ndarray,
    nonnegativity_dual: ndarray,
    tau: ndarray,
    knee: ndarray,
    anchor: ndarray,
    parameters: ndarray,
    weights: ndarray,
    is_open: bool,
    relaxation: float,
    spill: ndarray,
    d_target: ndarray,
    d_new_edge_dual: ndarray,
    d_new_nonnegativity_dual: ndarray,
    d_image: ndarray,
    d_edge_dual: ndarray,
    d_nonnegativity_dual: ndarray,
    d_tau: ndarray,
    d_knee: ndarray,
    d_anchor: ndarray,
    d_parameters: ndarray,
) -> None:
    """The gradients of `forward`, skipping empty outputs. `d_parameters` has a slice per thread."""
    (batch, depth, height, width), bands = image.shape, spill.shape[1]
    for task in share(batch * bands, thread, threads):
        b, band = divmod(task, bands)
        rate, alpha, z_rescale, y_rescale, z_weight, y_weight = parameters[b]
        d_rate = d_alpha = d_z_rescale = d_y_rescale = d_z_weight = d_y_weight = filled(image, 0)
        for i in share(depth, band, bands):
            for j in range(height):
                at, start, before = (b, i, j), (i * height + j) * width, filled(image, 0)
                for k in range(0, width, WIDTH):
                    f, slope = differences(image, at, k, weights)
                    strength, z = load_field(tau, b, start + k), load_vector(edge_dual, at, k)
                    u, lam, bend = _sum(slope, z), rate * strength, load_or(knee, b, start + k, 0)
                    w = _sum(u, _times(-1, load_vector(anchor, at, k))) if anchor.size else u
                    w = cut(w, image.shape, at, k) if is_open else w
                    d_sum, d_edges = differences(d_target, at, k, weights)
                    d_t, d_z = _times(z_weight, d_edges), load_vector(d_new_edge_dual, at, k)
                    r0, z0 = target_and_dual_backward(z_rescale, relaxation, d_t[0], d_z[0])
                    r1, z1 = target_and_dual_backward(z_rescale, relaxation, d_t[1], d_z[1])
                    r2, z2 = target_and_dual_backward(z_rescale, relaxation, d_t[2], d_z[2])

                    if knee.size:
                        r = _huber_residual(w, bend, lam)
                        d_w, d_lam, d_shape = _huber_backward(w, bend, lam, (r0, r1, r2))
                        if d_knee.size:
                            store(d_knee[at], k, d_shape)
                    else:  # Side by side, the two calls share their active set.
                        r = _aitv_residual(w, alpha, lam)
                        d_w, d_lam, d_shape = _aitv_backward(w, alpha, lam, (r0, r1, r2))
                        d_alpha += d_shape
                    for axis in range(3):
                        d_z_weight += (
                            d_edges[axis]
                            * target_and_dual(u[axis], r[axis], z[axis], z_rescale, relaxation)[0]
                        )
                        d_z_rescale += rescale_backward(r[axis], z[axis], relaxation, d_t[axis], d_z[axis])
                    d_rate += d_lam * strength
                    if d_tau.size:
                        store(d_tau[at], k, rate * d_lam)
                    d_w = cut(d_w, image.shape, at, k) if is_open else d_w
                    if d_anchor.size:
                        store_vector(d_anchor, at, k, _times(-1, d_w))
                    d_u = _sum(d_t, d_w)
                    store_vector(d_edge_dual, at, k, _sum(d_u, (z0, z1, z2)))

                    y, d_aim = load(nonnegativity_dual[at], k), y_weight * d_sum
                    p, d_new_y = f + y, load(d_new_nonnegativity_dual[at], k)
                    d_deficit, d_y = target_and_dual_backward(y_rescale, relaxation, d_aim, d_new_y)
                    d_y_rescale += rescale_backward(min(p, 0), y, relaxation, d_aim, d_new_y)
                    d_y_weight += d_sum * target_and_dual(p, min(p, 0), y, y_rescale, relaxation)[0]
                    d_p = d_aim + where(p < 0, d_deficit, 0)
                    store(d_nonnegativity_dual[at], k, d_p + d_y)
                    before = adjoint(d_p, d_u, before, j, k, weights, spill[b, band], d_image[b, i])
        for column, d in enumerate((d_rate, d_alpha, d_z_rescale, d_y_rescale, d_z_weight, d_y_weight)):
            d_parameters[thread, b, column] += total(d)
