"""Kernels of the prior update: differences, AITV prox, positivity and divergence in one pass.

Arrays are laid out as in `stencil`; edge duals have a leading axis of two or three components.
"""

import math
from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray

from nbadmm_torch._fused.jit import Kernel, copy, drain, helper, real, row_of, share
from nbadmm_torch._fused.relax import relax
from nbadmm_torch._fused.stencil import adjoint, band_of, differences, settle

# Scratch rows: where each vector of three starts, then single rows, then the six rates' gradients.
_U, _PENALISED, _RESIDUAL, _D_TARGET, _FIELD = 0, 3, 6, 9, 12
_BASE, _DEFICIT, _D_LAM, _D_RATES = 16, 17, 18, 19
SCRATCH_ROWS = 25


@helper
def _slot(component: int, ndim: int) -> int:
    """Where a component lies among the three rows. 2-D has no middle one."""
    return component if ndim == 3 else 2 * component


@helper
def _active_set(a: Any, b: Any, c: Any, alpha: Any, lam: Any) -> tuple[Any, ...]:
    """The signs of the components that survive (0 for the rest), their direction, and its curvature."""
    zero, one = real(a, 0), real(a, 1)
    size_a, size_b, size_c = abs(a), abs(b), abs(c)
    peak = max(size_a, size_b, size_c)
    alone = (peak <= lam) & (peak > (one - alpha) * lam)
    only_a = alone & (size_a == peak)
    only_b = alone & (size_b == peak) & (size_a < peak)
    only_c = alone & (size_a < peak) & (size_b < peak)
    ea = one if only_a else max(size_a - lam, zero)
    eb = one if only_b else max(size_b - lam, zero)
    ec = one if only_c else max(size_c - lam, zero)
    inverse = one / math.sqrt(max(ea * ea + eb * eb + ec * ec, real(a, 1e-36)))
    sa = math.copysign(one, a) if ea > zero else zero
    sb = math.copysign(one, b) if eb > zero else zero
    sc = math.copysign(one, c) if ec > zero else zero
    return sa, sb, sc, sa * ea * inverse, sb * eb * inverse, sc * ec * inverse, alpha * lam * inverse


@helper
def _load(
    scratch: ndarray, image: ndarray, dual: ndarray, at: tuple[int, int, int], weights: ndarray, is_open: bool
) -> None:
    """Fill the rows of u = Df + dual, and of its penalised part."""
    b, i, j = at
    differences(image[b], i, j, weights, scratch[_U:])
    for component in range(len(dual)):
        slot = _slot(component, len(dual))
        u, penalised, row = scratch[_U + slot], scratch[_PENALISED + slot], dual[component, b, i, j]
        for k in range(u.size):
            u[k] += row[k]
            penalised[k] = u[k]
    if is_open:
        _cut(scratch[_PENALISED:], i == image.shape[1] - 1, j == image.shape[2] - 1)


@helper
def _cut(vector: ndarray, last_slice: bool, last_row: bool) -> None:
    """Zero the differences that wrap around the grid."""
    width = vector.shape[1]
    for k in range(width if last_slice else 0):
        vector[0, k] = 0
    for k in range(width if last_row else 0):
        vector[1, k] = 0
    vector[2, width - 1] = 0


@helper
def _residuals(scratch: ndarray, tau: ndarray, rates: ndarray) -> None:
    a, b, c = scratch[_PENALISED], scratch[_PENALISED + 1], scratch[_PENALISED + 2]
    ra, rb, rc = scratch[_RESIDUAL], scratch[_RESIDUAL + 1], scratch[_RESIDUAL + 2]
    rate, alpha = rates[0], rates[1]
    for k in range(a.size):
        x, y, z, lam = a[k], b[k], c[k], rate * tau[k]
        sa, sb, sc, da, db, dc, _ = _active_set(x, y, z, alpha, lam)
        ra[k] = lam * (sa - alpha * da) if sa != 0 else x
        rb[k] = lam * (sb - alpha * db) if sb != 0 else y
        rc[k] = lam * (sc - alpha * dc) if sc != 0 else z


@helper
def _huber_residuals(scratch: ndarray, tau: ndarray, knee: ndarray, rate: Any) -> None:
    a, b, c = scratch[_PENALISED], scratch[_PENALISED + 1], scratch[_PENALISED + 2]
    ra, rb, rc = scratch[_RESIDUAL], scratch[_RESIDUAL + 1], scratch[_RESIDUAL + 2]
    tiny = np.finfo(scratch.dtype).tiny
    for k in range(a.size):
        x, y, z, lam = a[k], b[k], c[k], rate * tau[k]
        part = lam / max(math.sqrt(x * x + y * y + z * z + tiny), lam + knee[k])
        ra[k], rb[k], rc[k] = part * x, part * y, part * z


@helper
def _relax_edges(
    scratch: ndarray, carry: Any, dual: ndarray, at: tuple[int, int, int], factor: float
) -> None:
    b, i, j = at
    for component in range(len(dual)):
        slot = _slot(component, len(dual))
        relax(scratch[_U + slot], scratch[_RESIDUAL + slot], dual[component, b, i, j], carry, factor)


@helper
def _edge_targets(scratch: ndarray, rates: ndarray, dual: ndarray, at: tuple[int, int, int]) -> None:
    b, i, j = at
    carry, weight = rates[2], rates[4]
    for component in range(len(dual)):
        slot = _slot(component, len(dual))
        u, residual, field = scratch[_U + slot], scratch[_RESIDUAL + slot], scratch[_FIELD + slot]
        row = dual[component, b, i, j]
        for k in range(u.size):
            row[k] = carry * residual[k]
            field[k] = weight * (u[k] - (real(carry, 1) + carry) * residual[k])


@helper
def _sign_target(
    scratch: ndarray, image: ndarray, dual: ndarray, rates: ndarray, relaxation: float, new_dual: ndarray
) -> None:
    base, deficit, carry, weight = scratch[_BASE], scratch[_DEFICIT], rates[3], rates[5]
    for k in range(base.size):
        base[k] = image[k] + dual[k]
        deficit[k] = min(base[k], real(carry, 0))
    relax(base, deficit, dual, carry, relaxation)
    for k in range(base.size):
        base[k], new_dual[k] = weight * (base[k] - (real(carry, 1) + carry) * deficit[k]), carry * deficit[k]


@Kernel
def forward(
    scratch: ndarray,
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
    batch, depth, height, _ = image.shape
    bands = spill.shape[1]
    for thread in prange(len(scratch)):
        mine = scratch[thread]
        for task in share(batch * bands, np.int64(thread), len(scratch)):
            b, band, slices = band_of(task, bands, depth)
            for i in slices:
                for j in range(height):
                    at, row = (b, i, j), i * height + j
                    _load(mine, image, edge_dual, at, weights, is_open)
                    if knee.size:
                        _huber_residuals(mine, row_of(tau, b, row), row_of(knee, b, row), rates[b, 0])
                    else:
                        _residuals(mine, row_of(tau, b, row), rates[b])
                    _relax_edges(mine, rates[b, 2], edge_dual, at, relaxation)
                    _edge_targets(mine, rates[b], new_edge_dual, at)
                    _sign_target(mine, image[at], sign_dual[at], rates[b], relaxation, new_sign_dual[at])
                    adjoint(mine[_FIELD:], mine[_BASE], j, weights, spill[b, band], target[b, i])
    settle(spill, target)


@helper
def _edge_targets_backward(
    scratch: ndarray, rates: ndarray, d_dual: ndarray, at: tuple[int, int, int]
) -> None:
    """Replace the residuals by their gradients, and start that of u in the field rows."""
    b, i, j = at
    carry, weight = rates[2], rates[4]
    d_carry, d_weight = scratch[_D_RATES + 2], scratch[_D_RATES + 4]
    for component in range(len(d_dual)):
        slot = _slot(component, len(d_dual))
        u, residual, d_u = scratch[_U + slot], scratch[_RESIDUAL + slot], scratch[_FIELD + slot]
        d_target, row = scratch[_D_TARGET + slot], d_dual[component, b, i, j]
        for k in range(u.size):
            d_weight[k] += d_target[k] * (u[k] - (real(carry, 1) + carry) * residual[k])
            d_u[k] = weight * d_target[k]
        for k in range(u.size):
            change = row[k] - d_u[k]
            d_carry[k] += change * residual[k]
            residual[k] = carry * change - d_u[k]


@helper
def _residuals_backward(scratch: ndarray, tau: ndarray, rates: ndarray) -> None:
    """Turn the residuals' gradients into those of the penalised part, and fill the row of τ's."""
    a, b, c = scratch[_PENALISED], scratch[_PENALISED + 1], scratch[_PENALISED + 2]
    ra, rb, rc = scratch[_RESIDUAL], scratch[_RESIDUAL + 1], scratch[_RESIDUAL + 2]
    d_lam, d_rate, d_alpha = scratch[_D_LAM], scratch[_D_RATES], scratch[_D_RATES + 1]
    rate, alpha = rates[0], rates[1]
    for k in range(a.size):
        x, y, z, lam = ra[k], rb[k], rc[k], rate * tau[k]
        sa, sb, sc, da, db, dc, curvature = _active_set(a[k], b[k], c[k], alpha, lam)
        along = da * x + db * y + dc * z
        ta = curvature * (da * along - x) if sa != 0 else x
        tb = curvature * (db * along - y) if sb != 0 else y
        tc = curvature * (dc * along - z) if sc != 0 else z
        ra[k], rb[k], rc[k] = ta, tb, tc
        d_lam[k] = sa * (x - ta) + sb * (y - tb) + sc * (z - tc) - alpha * along
        d_alpha[k] -= lam * along
    for k in range(a.size):
        d_rate[k] += d_lam[k] * tau[k]
        d_lam[k] *= rate


@helper
def _store_edge_gradient(scratch: ndarray, d_dual: ndarray, at: tuple[int, int, int]) -> None:
    b, i, j = at
    for component in range(len(d_dual)):
        slot = _slot(component, len(d_dual))
        d_u, d_penalised, row = scratch[_FIELD + slot], scratch[_RESIDUAL + slot], d_dual[component, b, i, j]
        for k in range(row.size):
            d_u[k] += d_penalised[k]
            row[k] = d_u[k]


@helper
def _sign_target_backward(
    scratch: ndarray, image: ndarray, dual: ndarray, rates: ndarray, d_target: ndarray, d_new_dual: ndarray
) -> None:
    d_p, d_carry, d_weight = scratch[_BASE], scratch[_D_RATES + 3], scratch[_D_RATES + 5]
    carry, weight = rates[3], rates[5]
    for k in range(d_p.size):
        p, pull = image[k] + dual[k], weight * d_target[k]
        deficit, change = min(p, real(p, 0)), d_new_dual[k] - pull
        d_weight[k] += d_target[k] * (p - (real(p, 1) + carry) * deficit)
        d_carry[k] += change * deficit
        d_p[k] = carry * change if p < 0 else pull


@Kernel
def backward(
    scratch: ndarray,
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
    batch, depth, height, _ = image.shape
    bands = spill.shape[1]
    for thread in prange(len(scratch)):
        mine, tasks = scratch[thread], share(batch * bands, np.int64(thread), len(scratch))
        for task in tasks:
            b, band, slices = band_of(task, bands, depth)
            for i in slices:
                for j in range(height):
                    at, tau_row = (b, i, j), row_of(tau, b, i * height + j)
                    _load(mine, image, edge_dual, at, weights, is_open)
                    _residuals(mine, tau_row, rates[b])
                    differences(d_target[b], i, j, weights, mine[_D_TARGET:])
                    _edge_targets_backward(mine, rates[b], d_new_edge_dual, at)
                    _residuals_backward(mine, tau_row, rates[b])
                    if is_open:
                        _cut(mine[_RESIDUAL:], i == depth - 1, j == height - 1)
                    _store_edge_gradient(mine, d_edge_dual, at)
                    _sign_target_backward(
                        mine,
                        image[b, i, j],
                        sign_dual[b, i, j],
                        rates[b],
                        d_target[b, i, j],
                        d_new_sign_dual[b, i, j],
                    )
                    copy(mine[_BASE], d_sign_dual[b, i, j])
                    adjoint(mine[_FIELD:], mine[_BASE], j, weights, spill[b, band], d_image[b, i])
                    if d_tau.size:
                        copy(mine[_D_LAM], d_tau[b, i * height + j])
            if band == bands - 1 or task == tasks.stop - 1:
                for column in range(6):
                    d_rates[thread, b, column] = drain(mine[_D_RATES + column])
    settle(spill, d_image)
