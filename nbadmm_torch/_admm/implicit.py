"""Gradients at convergence, by the implicit function theorem.

A converged state z is a fixed point of one round T, reweighting included: z = T(z, θ). A loss with the
gradient g at z then has the gradient uᵀ ∂T/∂θ, where u = g + (∂T/∂z)ᵀ u. So the backward pass needs the
record of one round, however many the run took. It sums that series, which converges if z is stable.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._admm.backend import Updates
from nbadmm_torch._admm.convergence import ROUND, UntilConverged
from nbadmm_torch._admm.iteration import State, Variables, run_steps

_LOOSEST = 1e-3  # The series ends at a term this small beside its sum, or at the run's tolerance if less.
_TIGHTEST = 1e-5
_LEAST_TERMS = 50  # It may take this many rounds, even if the run's own limit is lower.
_UNSETTLED = 0.01  # A last term above this share of the sum gets a warning.


def attach_implicit_gradient(state: State, controller: UntilConverged, updates: Updates) -> State:
    """Return the same values, attached to the graph of everything that the objective depends on."""
    assert state.log_betas is not None
    start = Variables(*(part.detach().requires_grad_() for part in state.variables))
    problem = controller.reweight(state._replace(variables=start))
    steps = controller.round_on(problem, state.log_betas, ROUND).step_parameters(state.log_betas)
    end = run_steps(start, problem, steps, updates)
    tolerance = min(max(controller.tolerance, _TIGHTEST), _LOOSEST)
    terms = max(math.ceil(controller.limit / ROUND), _LEAST_TERMS)
    return state._replace(variables=Variables(*_FixedPoint.apply(start, tolerance, terms, *end)))


class _FixedPoint(torch.autograd.Function):
    """Has the value of `start`, and passes u back to `end`, which is one round further."""

    @staticmethod
    def forward(ctx: Any, start: Variables, tolerance: float, terms: int, *end: Tensor) -> tuple[Tensor, ...]:
        ctx.start = start
        ctx.tolerance = tolerance
        ctx.terms = terms
        ctx.save_for_backward(*end)
        return tuple(part.detach().clone() for part in start)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        end = ctx.saved_tensors
        term = gradient
        total = [part.clone() for part in gradient]
        for _ in range(ctx.terms):
            term = torch.autograd.grad(end, ctx.start, term, retain_graph=True, materialize_grads=True)
            share = _size(term) / max(_size(total), 1e-300)
            if not share < 1e3:  # The series diverges. What was summed so far is the best there is.
                break
            for part, more in zip(total, term, strict=True):
                part += more
            if share <= ctx.tolerance:
                break
        if not share <= _UNSETTLED:
            warnings.warn(
                "the gradient at the fixed point did not converge, so it is approximate; use alpha=0, a "
                "lower tol or more iterations, or unroll the run with tol=None",
                stacklevel=2,
            )
        return None, None, None, *total


def _size(parts: Sequence[Tensor]) -> float:
    return math.hypot(*(float(torch.linalg.vector_norm(part)) for part in parts))
