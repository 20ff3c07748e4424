"""Over-relaxation of one row of any constraint, as `_ops.updates` defines it."""

from typing import Any

from numpy import ndarray

from nbadmm_torch._fused.jit import helper, real


@helper
def relax(u: ndarray, residual: ndarray, dual: ndarray, carry: Any, relaxation: float) -> None:
    """Change `u` and `residual` so that the plain formulas give the relaxed target and dual."""
    excess = real(carry, relaxation - 1)
    for k in range(u.size if excess else 0):
        u[k] -= excess * carry * dual[k]
        residual[k] += excess * (residual[k] - dual[k])
