"""Kernels of the prior update: differences, AITV prox, positivity and divergence in one pass.

Arrays are laid out as in `stencil`, but for the fields `tau` and `knee`.
"""

import math

from numpy import ndarray

from nbadmm_torch._fused.constraint import load_field, target_and_dual, target_and_dual_backward
from nbadmm_torch._fused.jit import Kernel, helper, share
from nbadmm_torch._fused.lanes import WIDTH, Lanes, filled, limits, load, store, total, where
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


@Kernel
def forward(
    thread: int,
    threads: int,
    image: ndarray,
    edge_dual: ndarray,
    sign_dual: ndarray,
    tau: ndarray,
    rates: ndarray,
    weights: ndarray,
    is_open: bool,
    spill: ndarray,
    knee: ndarray,
    relaxation: float,
    target: ndarray,
    new_edge_dual: ndarray,
    new_sign_dual: ndarray,
) -> None:
    """`updates.prior`, with an empty `knee` for none. The new duals may be the old ones."""
    (batch, depth, height, width), bands = image.shape, spill.shape[1]
    for task in share(batch * bands, thread, threads):
        b, band = divmod(task, bands)
        rate, alpha, edge_carry, sign_carry, edge_weight, sign_weight = rates[b]
        for i in share(depth, band, bands):
            for j in range(height):
                at, start, before = (b, i, j), (i * height + j) * width, filled(image, 0)
                for k in range(0, width, WIDTH):
                    f, slope = differences(image, at, k, weights)
                    z, lam = load_vector(edge_dual, at, k), rate * load_field(tau, b, start + k)
                    u = _sum(slope, z)
                    w = cut(u, image.shape, at, k) if is_open else u
                    if knee.size:
                        length = math.sqrt(dot(w, w) + limits(f)[1])
                        residual = _times(lam / max(length, lam + load_field(knee, b, start + k)), w)
                    else:
                        signs, direction, _ = _active_set(w, alpha, lam)
                        residual = _if_active(signs, _times(lam, _sum(signs, _times(-alpha, direction))), w)
                    t0, z0 = target_and_dual(u[0], residual[0], z[0], edge_carry, relaxation)
                    t1, z1 = target_and_dual(u[1], residual[1], z[1], edge_carry, relaxation)
                    t2, z2 = target_and_dual(u[2], residual[2], z[2], edge_carry, relaxation)
                    store_vector(new_edge_dual, at, k, (z0, z1, z2))

                    y = load(sign_dual[at], k)
                    aim, y = target_and_dual(f + y, min(f + y, 0), y, sign_carry, relaxation)
                    store(new_sign_dual[at], k, y)
                    edges = _times(edge_weight, (t0, t1, t2))
                    before = adjoint(
                        sign_weight * aim, edges, before, j, k, weights, spill[b, band], target[b, i]
                    )


@Kernel
def backward(
    thread: int,
    threads: int,
    image: ndarray,
    edge_dual: ndarray,
    sign_dual: ndarray,
    tau: ndarray,
    rates: ndarray,
    weights: ndarray,
    is_open: bool,
    spill: ndarray,
    d_target: ndarray,
    d_new_edge_dual: ndarray,
    d_new_sign_dual: ndarray,
    d_image: ndarray,
    d_edge_dual: ndarray,
    d_sign_dual: ndarray,
    d_tau: ndarray,
    d_rates: ndarray,
) -> None:
    """The gradients of `forward`, skipping an empty `d_tau`. `d_rates` has a slice per thread."""
    (batch, depth, height, width), bands = image.shape, spill.shape[1]
    for task in share(batch * bands, thread, threads):
        b, band = divmod(task, bands)
        rate, alpha, edge_carry, sign_carry, edge_weight, sign_weight = rates[b]
        d_rate = d_alpha = d_edge_carry = d_sign_carry = d_edge_weight = d_sign_weight = filled(image, 0)
        for i in share(depth, band, bands):
            for j in range(height):
                at, start, before = (b, i, j), (i * height + j) * width, filled(image, 0)
                for k in range(0, width, WIDTH):
                    f, slope = differences(image, at, k, weights)
                    strength, u = load_field(tau, b, start + k), _sum(slope, load_vector(edge_dual, at, k))
                    w, lam = cut(u, image.shape, at, k) if is_open else u, rate * strength
                    signs, direction, curvature = _active_set(w, alpha, lam)
                    residual = _if_active(signs, _times(lam, _sum(signs, _times(-alpha, direction))), w)

                    d_sum, d_edges = differences(d_target, at, k, weights)
                    d_edge_weight += dot(d_edges, u) - (1 + edge_carry) * dot(d_edges, residual)
                    d_t, d_z = _times(edge_weight, d_edges), load_vector(d_new_edge_dual, at, k)
                    r0, c0 = target_and_dual_backward(residual[0], edge_carry, d_t[0], d_z[0])
                    r1, c1 = target_and_dual_backward(residual[1], edge_carry, d_t[1], d_z[1])
                    r2, c2 = target_and_dual_backward(residual[2], edge_carry, d_t[2], d_z[2])
                    d_residual = r0, r1, r2
                    d_edge_carry += c0 + c1 + c2

                    # An active component's residual moves only as the direction turns.
                    along = dot(direction, d_residual)
                    turn = _sum(_times(curvature * along, direction), _times(-curvature, d_residual))
                    d_w = _if_active(signs, turn, d_residual)
                    d_lam = dot(signs, d_residual) - dot(signs, d_w) - alpha * along
                    d_rate += d_lam * strength
                    d_alpha += -lam * along
                    if d_tau.size:
                        store(d_tau[at], k, rate * d_lam)
                    d_u = _sum(d_t, cut(d_w, image.shape, at, k) if is_open else d_w)
                    store_vector(d_edge_dual, at, k, d_u)

                    p, d_aim = f + load(sign_dual[at], k), sign_weight * d_sum
                    deficit, d_y = min(p, 0), load(d_new_sign_dual[at], k)
                    d_deficit, d_carry = target_and_dual_backward(deficit, sign_carry, d_aim, d_y)
                    d_sign_carry += d_carry
                    d_sign_weight += d_sum * (p - (1 + sign_carry) * deficit)
                    d_p = d_aim + where(p < 0, d_deficit, 0)
                    store(d_sign_dual[at], k, d_p)
                    before = adjoint(d_p, d_u, before, j, k, weights, spill[b, band], d_image[b, i])
        for column, d in enumerate(
            (d_rate, d_alpha, d_edge_carry, d_sign_carry, d_edge_weight, d_sign_weight)
        ):
            d_rates[thread, b, column] += total(d)
