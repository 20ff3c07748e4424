"""Kernels of the data update, on (batch, rows, width) arrays.

The root is found as in `_ops.nb_prox`, which explains it. Each loop over a row is short and simple
enough to vectorise.
"""

import math
from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray

from nbadmm_torch._fused.jit import Kernel, copy, drain, helper, real, row_of, share
from nbadmm_torch._fused.relax import relax

SCRATCH_ROWS = 12
_MOST_STEPS = 8


@helper
def _cube_root_bound(x: Any) -> Any:
    """At most 7% above the cube root of x ≥ 0, from a third of its exponent. `cbrt` would not vectorise."""
    bits = np.float32(x).view(np.int32)
    rough = np.int32(np.int32(np.float32(bits) * np.float32(1 / 3)) + np.int32(710235478)).view(np.float32)
    return real(x, rough) if x < real(x, 1e38) else x


@helper
def _value_and_slope(c3: Any, c2: Any, c1: Any, c0: Any, v: Any) -> tuple[Any, Any]:
    linear = c3 * v + c2
    quadratic = linear * v + c1
    return quadratic * v + c0, (c3 * v + linear) * v + quadratic


@helper
def _floored(slope: Any, c1: Any, eps: Any) -> Any:
    return max(slope, real(eps, eps ** (2 / 3)) * abs(c1) + eps * eps)


@helper
def _scale(u: Any, g: Any, phi: Any, s: Any) -> Any:
    return real(s, 1) / (real(s, 1) + s + phi * max(abs(u), g))


@helper
def _roots(scratch: ndarray, counts: ndarray, phi: ndarray, s: Any) -> None:
    """Put the prox of scratch row 0 into row 1, and the cubic's coefficients into rows 2 to 5."""
    u, v, c3, c2, c1, c0 = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]
    contest = scratch[6]
    zero, one, limits = real(s, 0), real(s, 1), np.finfo(scratch.dtype)
    for k in range(u.size):
        g = max(counts[k], zero)
        scale = _scale(u[k], g, phi[k], s)
        c3[k], c2[k] = phi[k] * scale, (one - phi[k] * u[k]) * scale
        c1[k], c0[k] = (s - u[k]) * scale, -(s * scale) * g

    contests = np.int32(0)
    for k in range(u.size):
        inverse = one / max(c3[k], limits.tiny)
        pivot = max(-c2[k], zero) * inverse * real(s, 1 / 3)
        value, slope = _value_and_slope(c3[k], c2[k], c1[k], c0[k], pivot)
        gap, bend, rising = abs(value), max(c2[k], zero), slope > zero
        half = (abs(slope) + math.sqrt(slope * slope + real(s, 4) * bend * gap)) * real(s, 0.5) + limits.tiny
        quadratic_bound = (gap if rising else half) / (half if rising else bend)
        dip = math.sqrt(max(-slope, zero) * inverse)
        reach = min(quadratic_bound, _cube_root_bound(gap * inverse) + dip)
        v[k] = max(pivot - reach, zero) if value > zero else pivot + reach
        # A rival on the left: the cubic's local maximum, 0.385·|slope|·dip above `value`, is positive.
        contested = (c2[k] < zero) & (c1[k] > zero) & (value <= zero) & (gap < real(s, -0.3849) * slope * dip)
        contest[k] = one if contested else zero
        contests = np.int32(contests + np.int32(contested))

    # Convergence is quadratic, so a row is done once a step is below the square root of round-off.
    for _ in range(_MOST_STEPS):
        moving = np.int32(0)
        for k in range(u.size):
            value, slope = _value_and_slope(c3[k], c2[k], c1[k], c0[k], v[k])
            change = value / _floored(slope, c1[k], limits.eps)
            v[k] = max(v[k] - change, zero)
            moving = np.int32(moving | np.int32(abs(change) > real(s, limits.eps**0.5) * v[k] + limits.tiny))
        if not moving:
            break

    k = 0
    while contests:  # These are few. A loop with no fixed length is not vectorised, and skips the rest.
        while contest[k] == zero:
            k += 1
        v[k] = _lower_minimum(v[k], u[k], max(counts[k], zero), one / phi[k], s)
        k, contests = k + 1, np.int32(contests - 1)


@helper
def _lower_minimum(high: Any, u: Any, g: Any, r: Any, s: Any) -> Any:
    """Of the right root `high` and the left one, that with the lower objective."""
    zero, half, ratio = real(s, 0), real(s, 0.5), r / high
    product = ratio * s * g
    total = (s - u) * ratio - product / high
    low = product / (half * (total + math.sqrt(max(total * total - real(s, 4) * product, zero))))
    rise = (r + g) * math.log((r + high) / (r + low)) + (high - low) / s * (half * (high + low) - u)
    if g > zero:
        rise -= g * math.log(high / low)
    return low if rise >= zero else high


@helper
def _poisson_roots(scratch: ndarray, counts: ndarray, weight: ndarray, s: Any) -> None:
    """Put the prox of scratch row 0 into row 1, by whichever form of the root does not cancel."""
    u, v, zero, tiny = scratch[0], scratch[1], real(s, 0), np.finfo(scratch.dtype).tiny
    for k in range(u.size):
        half, product = (u[k] - s * weight[k]) * real(s, 0.5), s * weight[k] * max(counts[k], zero)
        far = abs(half) + math.sqrt(half * half + product)
        v[k] = far if half > zero else product / (far + tiny)


@helper
def _load(scratch: ndarray, blurred: ndarray, dual: ndarray, background: ndarray) -> None:
    """Put u into scratch row 7, and u plus the background into row 0."""
    mean, u = scratch[0], scratch[7]
    for k in range(u.size):
        u[k] = blurred[k] + dual[k]
        mean[k] = u[k] + background[k]


@helper
def _residuals(scratch: ndarray, counts: ndarray) -> None:
    """Put the residual into scratch row 8."""
    mean, v, residual = scratch[0], scratch[1], scratch[8]
    for k in range(v.size):
        difference = mean[k] - v[k]
        residual[k] = difference if counts[k] >= 0 else real(difference, 0)


@helper
def _forward_row(scratch: ndarray, carry: Any, target: ndarray, new_dual: ndarray) -> None:
    u, residual = scratch[7], scratch[8]
    for k in range(u.size):
        target[k], new_dual[k] = u[k] - (real(carry, 1) + carry) * residual[k], carry * residual[k]


@Kernel
def forward(
    scratch: ndarray,
    blurred: ndarray,
    dual: ndarray,
    counts: ndarray,
    background: ndarray,
    phi: ndarray,
    rates: ndarray,
    weight: ndarray,
    relaxation: float,
    target: ndarray,
    new_dual: ndarray,
) -> None:
    """`updates.data`, with an empty `weight` for none. `new_dual` may be `dual`."""
    batch, rows, _ = blurred.shape
    for thread in prange(len(scratch)):
        mine = scratch[thread]
        for task in share(batch * rows, np.int64(thread), len(scratch)):
            b, i = divmod(task, rows)
            _load(mine, blurred[b, i], dual[b, i], row_of(background, b, i))
            if weight.size:
                _poisson_roots(mine, counts[b, i], weight[b, i], rates[b, 0])
            else:
                _roots(mine, counts[b, i], row_of(phi, b, i), rates[b, 0])
            _residuals(mine, counts[b, i])
            relax(mine[7], mine[8], dual[b, i], rates[b, 1], relaxation)
            _forward_row(mine, rates[b, 1], target[b, i], new_dual[b, i])


@helper
def _backward_row(
    scratch: ndarray, counts: ndarray, phi: ndarray, rates: ndarray, d_target: ndarray, d_dual: ndarray
) -> None:
    """Put the gradients of u, counts, background and φ into rows 7, 6, 8 and 9; add the rates' to 10, 11."""
    mean, v, c3, c2, c1, c0 = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]
    pull, d_u, d_mean, d_phi, d_s, d_carry = (
        scratch[6], scratch[7], scratch[8], scratch[9], scratch[10], scratch[11]
    )  # fmt: skip
    s, carry = rates[0], rates[1]
    zero, one, eps = real(s, 0), real(s, 1), np.finfo(scratch.dtype).eps
    for k in range(v.size):
        change = d_dual[k] - d_target[k]
        d_residual, d_rate = carry * change - d_target[k], change * (mean[k] - v[k])
        d_mean[k] = d_residual if counts[k] >= zero else zero
        d_carry[k] += d_rate if counts[k] >= zero else zero
    # The residual is mean − v, and ∂v/∂θ = −(∂h/∂θ)/h′.
    for k in range(v.size):
        slope = _floored(_value_and_slope(c3[k], c2[k], c1[k], c0[k], v[k])[1], c1[k], eps)
        pull[k] = d_mean[k] * _scale(mean[k], max(counts[k], zero), phi[k], s) / slope
    for k in range(v.size):
        d_mean[k] -= pull[k] * v[k] * (one + phi[k] * v[k])
        d_u[k] = d_target[k] + d_mean[k]
    for k in range(v.size):
        d_phi[k] = pull[k] * v[k] * v[k] * (v[k] - mean[k])
        d_s[k] += pull[k] * (v[k] - counts[k])
        pull[k] *= -s


@Kernel
def backward(
    scratch: ndarray,
    blurred: ndarray,
    dual: ndarray,
    counts: ndarray,
    background: ndarray,
    phi: ndarray,
    rates: ndarray,
    d_target: ndarray,
    d_new_dual: ndarray,
    d_u: ndarray,
    d_counts: ndarray,
    d_background: ndarray,
    d_phi: ndarray,
    d_rates: ndarray,
) -> None:
    """The gradients of `forward`, per pixel, skipping empty outputs. `d_rates` has a slice per thread."""
    batch, rows, _ = blurred.shape
    for thread in prange(len(scratch)):
        mine, tasks = scratch[thread], share(batch * rows, np.int64(thread), len(scratch))
        for task in tasks:
            b, i = divmod(task, rows)
            _load(mine, blurred[b, i], dual[b, i], row_of(background, b, i))
            _roots(mine, counts[b, i], row_of(phi, b, i), rates[b, 0])
            _backward_row(mine, counts[b, i], row_of(phi, b, i), rates[b], d_target[b, i], d_new_dual[b, i])
            copy(mine[7], d_u[b, i])
            if d_counts.size:
                copy(mine[6], d_counts[b, i])
            if d_background.size:
                copy(mine[8], d_background[b, i])
            if d_phi.size:
                copy(mine[9], d_phi[b, i])
            if i == rows - 1 or task == tasks.stop - 1:
                d_rates[thread, b, 0], d_rates[thread, b, 1] = drain(mine[10]), drain(mine[11])
