"""The data update for a detector whose pixels differ in exposure, or each cover a block of the grid.

Both reduce exactly to the plain update, so every backend serves them, and the image update stays as it is.
"""

from collections.abc import Callable

from torch import Tensor

from nbadmm_torch._iteration.problem import Problem

Update = Callable[..., tuple[Tensor, Tensor]]  # The `data` of a backend.


def detected(
    update: Update, blurred: Tensor, dual: Tensor, problem: Problem, rates: Tensor, relaxation: float
) -> tuple[Tensor, Tensor]:
    """The target and the dual of the constraint v = Af.

    The likelihood sees only the mean of a block. So its prox moves that mean, and leaves the detail within.
    """
    if problem.upsample == 1:
        return _exposed(update, blurred, dual, problem, rates, relaxation)
    binned = problem.binned(blurred)
    detail = blurred - binned
    target, dual = _exposed(update, binned, dual, problem, rates, relaxation)
    return target + detail, dual


def _exposed(
    update: Update, blurred: Tensor, dual: Tensor, problem: Problem, rates: Tensor, relaxation: float
) -> tuple[Tensor, Tensor]:
    """The likelihood L counts e times. Since L(ev; g, φ) = e L(v; g/e, eφ) up to a constant,

    prox of e L(·; g, φ) at u  =  e × prox of L(·; g/e, eφ) at u/e.
    """
    counts, background, phi, e = problem.counts, problem.background, problem.phi, problem.exposure
    if e is None or problem.weight is not None:
        return update(
            blurred, dual, counts, background, phi, rates, weight=problem.weight, relaxation=relaxation
        )
    target, dual = update(
        blurred / e, dual / e, counts / e, background / e, phi * e, rates, weight=None, relaxation=relaxation
    )
    return target * e, dual * e
