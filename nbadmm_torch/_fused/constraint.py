"""What the data and prior kernels share: reading a field, and the way from a residual to a dual."""

from numpy import ndarray

from nbadmm_torch._fused.jit import helper
from nbadmm_torch._fused.lanes import Lanes, filled
from nbadmm_torch._fused.memory import load


@helper
def load_field(field: ndarray, b: int, k: int) -> Lanes:
    """Lanes of a (batch, pixels) array, either of whose axes may be 1, to broadcast."""
    row = field[b if len(field) > 1 else 0]
    return load(row, k) if row.size > 1 else filled(row, row[0])


@helper
def load_or(field: ndarray, b: int, k: int, missing: float) -> Lanes:
    """The same for an optional field, which is empty if there is none."""
    return load_field(field, b, k) if field.size else filled(field, missing)


@helper
def target_and_dual(u: Lanes, residual: Lanes, dual: Lanes, rescale: float, relaxation: float) -> Lanes:
    """As in `_ops.updates`, with the numbers multiplied out."""
    excess = relaxation - 1
    target = u + excess * dual - (1 + rescale) * relaxation * residual
    return target, rescale * relaxation * residual - rescale * excess * dual


@helper
def target_and_dual_backward(rescale: float, relaxation: float, d_target: Lanes, d_new_dual: Lanes) -> Lanes:
    """The gradients of the residual and of the dual. That of u is `d_target`."""
    surplus = d_target - rescale * d_new_dual
    return -relaxation * (surplus + rescale * d_target), (relaxation - 1) * surplus


@helper
def rescale_backward(
    residual: Lanes, dual: Lanes, relaxation: float, d_target: Lanes, d_new_dual: Lanes
) -> Lanes:
    """That of `rescale`."""
    return relaxation * residual * (d_new_dual - d_target) - (relaxation - 1) * dual * d_new_dual
