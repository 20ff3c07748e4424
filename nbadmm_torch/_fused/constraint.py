"""What the data and prior kernels share: reading a field, and the way from a residual to a dual."""

from numpy import ndarray

from nbadmm_torch._fused.jit import helper
from nbadmm_torch._fused.lanes import Lanes, filled, load


@helper
def load_field(field: ndarray, b: int, k: int) -> Lanes:
    """Lanes of a (batch, pixels) array, either of whose axes may be 1, to broadcast."""
    row = field[b if len(field) > 1 else 0]
    return load(row, k) if row.size > 1 else filled(row, row[0])


@helper
def target_and_dual(u: Lanes, residual: Lanes, dual: Lanes, carry: float, relaxation: float) -> Lanes:
    excess = relaxation - 1
    residual = residual + excess * (residual - dual)
    return u - excess * carry * dual - (1 + carry) * residual, carry * residual


@helper
def target_and_dual_backward(residual: Lanes, carry: float, d_target: Lanes, d_dual: Lanes) -> Lanes:
    """The gradients of the residual and of `carry`, without relaxation. That of u is `d_target`."""
    change = d_dual - d_target
    return carry * change - d_target, change * residual
