"""Two ways to keep the flux. Left alone, a penalty on contrast takes about a photon for each detail."""

from collections.abc import Callable

import torch

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.problem import Problem, per_image
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._ops.aitv import differences, inside_frame
from nbadmm_torch._restoration.roughness import cells, local_noise

Keeping = Callable[[State, Problem, Problem, Scale], Problem]

_PEDESTAL = 10.0  # Times the counts. Any height has the same fixed points, but a low one oscillates.
_MOST_REFUNDED = 0.5  # Of a pixel's light.
_FAINTEST = 1e-3  # Of the mean count.


def least_squares(state: State, problem: Problem, even: Problem, scale: Scale) -> Problem:
    """The same balance at each pixel, with the variance moved from the likelihood into τ.

    Smoothing then moves light between neighbours, where under the likelihood's weights it would lose some.
    The data term is least squares, which a weighted Poisson likelihood becomes on a high pedestal.
    Only the variance of the `even` problem moves: a pixel exposed less than its neighbours still counts less.
    """
    blurred, level = state.blurred.relu(), per_image(scale.level, state.image)
    mean = blurred + problem.background
    pedestal = _PEDESTAL * (mean.maximum(problem.counts) + level)
    weight = (mean + pedestal) / per_image(scale.noise.square(), mean)
    if problem.exposure is not None:
        weight *= (local_noise(blurred, even, scale) / local_noise(blurred, problem, scale)).square_()
    return problem._replace(
        counts=torch.where(problem.counts < 0, -1, problem.counts + pedestal),
        background=problem.background + pedestal,
        weight=weight,
        tau=problem.tau * local_noise(cells(blurred), even, scale).square_(),
    )


def refunded(state: State, problem: Problem, even: Problem, scale: Scale) -> Problem:
    """The likelihood, less a linear term that returns the light where the penalty takes it.

    Sum the optimality condition against f. The penalty's part is τ|∇f| times the slope of Huber's function,
    and the fit falls short of the counts by just that. Sparse scenes need this form: under least squares,
    f ≥ 0 would add light.
    """
    assert problem.knee is not None
    scene = state.scene()
    slopes = differences(scene, problem.stencil.weights)
    length = (slopes * inside_frame(scene, scene.ndim - 1) if problem.stencil.open else slopes).norm(dim=0)
    taken = problem.tau * length.square() / length.maximum(problem.knee).clamp(min=1e-20)
    fit = problem.binned(problem.blur(scene)).relu_() + _FAINTEST * per_image(scale.level, scene)
    mean = fit + problem.background
    weight = mean / problem.variance(mean)
    left = 1 - (problem.binned(problem.blur(taken)) / (weight * fit)).clamp(0, _MOST_REFUNDED)
    counts = torch.where(problem.counts < 0, -1, problem.counts / left)
    return problem._replace(counts=counts, weight=weight * left)
