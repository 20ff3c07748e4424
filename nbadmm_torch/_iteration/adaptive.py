"""Running until the residuals are small, with penalties that adapt on the way.

After each round, a constraint's penalty moves towards the curvature that its term showed: how far its
multiplier moved, over how far the constrained quantity did. The same two movements are ADMM's primal and
dual residuals, so they also say when to stop.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.loop import Progress, Round
from nbadmm_torch._iteration.measurement import per_image
from nbadmm_torch._iteration.problem import Problem
from nbadmm_torch._iteration.regularisers import RELAXATION, Regulariser, curvature_penalties

ROUND = 10  # Iterations. Over fewer, the movements are mostly ADMM's own oscillation.
_EARLY = 4  # Iterations after which maps from the smoothed start are first replaced.
_LARGEST_CHANGE = 2.3  # In the logarithm of a penalty: one round's curvature is a rough estimate.
_DAMPING_ROUNDS = 20  # After these a penalty changes half as fast. ADMM converges once penalties are fixed.
_LEAST_DATA = -0.9  # The log of the data penalty over its first value. Lower, the fit wanders from the data.
_LEAST_NONNEGATIVITY = -7.0  # The same over the edge penalty. An idle constraint shows no curvature.
_LIGHT_POWER = 0.75  # The power of the brightness by which multipliers count while the scene is changing.
_LIGHT_SHARE = 0.6  # The share of the limit for which they may. Dark areas converge afterwards.
_LONG_RUN = 750  # Iterations. A longer limit counts as this one.
_AVERAGING_FROM = (
    25  # Rounds after which a map follows the scene ever more slowly, so that they cannot cycle.
)
# With α > 0 the prior is not convex. As in the paper, it settles only under a penalty that keeps growing.
_FREE_ROUNDS, _GROWTH = 10, 0.3
_NOISE_SHARE = 10.0  # The fit may be this many tolerances from settled, in units of the noise.
_NEGLIGIBLE = 0.1  # Of the noise. A scene fainter than this need not settle in proportion to itself.


class Adaptive:
    """Controls a run on the objective of the last iteration of `plan`, for at most `limit` iterations.

    It ends when every image's relative residuals are within `tolerance`. It works without gradients.
    """

    def __init__(self, plan: Round, regulariser: Regulariser, tolerance: float, limit: int) -> None:
        self.plan, self.regulariser, self.tolerance, self.limit = plan, regulariser, tolerance, limit
        self.converged = False
        self._taken = self._measured_from = 0
        self._before: State | None = None
        self._last: Problem | None = None
        self._least_data = torch.empty(0)

    def next_round(self, progress: Progress) -> Round | None:
        state, logs, rounds = progress.state, progress.log_penalties, self._taken // ROUND
        moved = None
        if self._before is not None and (self._taken % ROUND == 0 or self._taken == self.limit):
            moved = State(*(old.sub_(new) for old, new in zip(self._before, state, strict=True)))
            residuals = _residuals(moved, state, self.plan.problem, self._taken - self._measured_from)
            changing = bool(next(residuals).max() > self.tolerance)
            self.converged = not changing and all(x.max() <= self.tolerance for x in residuals)
            if self._taken == self.limit or (self.converged and progress.iterations > ROUND):
                return None  # The first round does not count, since its maps came from the start.

        problem, _ = self.regulariser.reweight(state, self.plan.problem, progress.iterations, convex=True)
        if self._before is None:
            first = curvature_penalties(state, problem)
            self._least_data, logs = first[:, 0] + _LEAST_DATA, first if logs is None else logs
            self._least_data = self._least_data.minimum(logs[:, 0])
            self._before = State(*(part.clone() for part in state))
        assert logs is not None
        if moved is not None:
            if (
                changing
                and problem.knee is not None
                and self._taken < _LIGHT_SHARE * min(self.limit, _LONG_RUN)
            ):
                _weight_by_light(moved, state, problem)
            old, logs = logs, self._adapted(logs, moved, problem, rounds)
            # The next step rescales the duals to the new penalties, which is no movement.
            for kept, part in zip(self._before, state, strict=True):
                kept.copy_(part)
            for dual, rescale in zip(self._before[2:], (old - logs).exp().unbind(1), strict=True):
                dual.mul_(per_image(rescale, dual if dual is self._before.data_dual else state.image))
            self._measured_from = self._taken
        if rounds >= _AVERAGING_FROM and self._last is not None:
            problem = _averaged(self._last, problem, (_AVERAGING_FROM / (rounds + 1)) ** 2)
        self._last = problem if rounds + 1 >= _AVERAGING_FROM else None

        count = _EARLY if progress.iterations == 0 else ROUND - self._taken % ROUND
        count = min(count, self.limit - self._taken)
        self._taken += count
        return self.round_on(problem, logs, count)

    def round_on(self, problem: Problem, log_penalties: Tensor, count: int) -> Round:
        tau, alpha = (x[-1:].expand(count, -1) for x in (self.plan.tau, self.plan.alpha))
        return Round(problem, tau, alpha, log_penalties.expand(count, -1, -1), RELAXATION)

    def _adapted(self, logs: Tensor, moved: State, problem: Problem, rounds: int) -> Tensor:
        new = logs + _log_mismatch(moved, problem) / (2 + 2 * rounds / _DAMPING_ROUNDS)
        if problem.knee is None and rounds > _FREE_ROUNDS:
            new[:, 1] = torch.where(self.plan.alpha[-1] > 0, logs[:, 1] + _GROWTH, new[:, 1])
        new[:, 0] = new[:, 0].maximum(self._least_data)
        new[:, 2] = new[:, 2].maximum(new[:, 1] + _LEAST_NONNEGATIVITY)
        return new


def _averaged(last: Problem, new: Problem, share: float) -> Problem:
    """Only a `share` of the way to the new knee or, if there is none, to the new τ."""
    if last.knee is None or new.knee is None:
        return new.changed(tau=last.tau.lerp(new.tau, share))
    return new.changed(knee=last.knee.lerp(new.knee, share))


def _weight_by_light(moved: State, state: State, problem: Problem) -> None:
    """Weight the duals' movements by the light, for as long as the scene is changing.

    Multipliers are largest in the dark. Its curvature would set penalties that stall the bright sources.
    This is for Huber's penalty only: under AITV, the dark areas would then never converge.
    """
    mean = problem.detected(state.blurred).relu().add_(_exposed(problem.background, problem) + 1e-6)
    light = mean.mul_(per_image(_norm(mean, 1) / _norm(mean).square(), mean)).pow_(_LIGHT_POWER)
    moved.data_dual.mul_(light)
    for dual in (moved.edge_dual, moved.nonnegativity_dual):
        dual.mul_(problem.at_scene(light))


def _log_mismatch(moved: State, problem: Problem) -> Tensor:
    """The log of each term's curvature over its penalty, or 0 where nothing moved."""
    slopes = [w * _norm(moved.image.diff(dim=axis)) for axis, w in enumerate(problem.stencil.weights, 1)]
    primal = _norm(problem.detected(moved.blurred)), _norm(torch.stack(slopes, 1)), _norm(moved.image)
    dual = _norm(moved.data_dual), _norm(moved.edge_dual.movedim(0, 1)), _norm(moved.nonnegativity_dual)
    ratio = torch.stack(dual, 1) / torch.stack(primal, 1)
    return ratio.nan_to_num(1).log().clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)


def _residuals(moved: State, state: State, problem: Problem, steps: int) -> Iterator[Tensor]:
    """Per image and within the frame: how far the scene moved, and how far each constraint is from holding.

    Each iteration adds a constraint's violation to its dual. That of f ≥ 0 is measured as flux. The fit is
    measured against the noise, which in a bright image is far finer than any share of the scene.
    They are ordered by cost, so that the cheap tests can stop early.
    """
    crop, mean = problem.grid.crop, problem.detected(state.blurred).relu().add_(problem.background)
    observed = problem.counts >= 0  # Unobserved pixels converge slowly, and are not tested.
    counted = _norm(observed.to(mean.dtype), 1).clamp(min=1)
    level = _norm(_exposed(mean, problem) * observed, 1) / counted
    image, pixels = crop(state.image), math.prod(problem.grid.frame)
    floor = _NEGLIGIBLE * level.sqrt() + torch.finfo(image.dtype).eps
    size, flux = _norm(image) + floor * pixels**0.5, _norm(image, 1) + floor * pixels
    yield _norm(moved.image * problem.at_scene(observed.to(mean.dtype))) / size * (ROUND / steps)
    yield _norm(crop(moved.nonnegativity_dual), 1) / (steps * flux)
    yield _norm(crop(moved.edge_dual).movedim(0, 1)) / (steps * size)
    drift = (moved.data_dual + problem.detected(problem.blur(moved.nonnegativity_dual))).div_(steps).square_()
    drift = drift.add_(problem.detected(moved.blurred).square()).div_(problem.variance(mean).add_(1))
    yield (_norm(drift.mul_(observed), 1) / counted).sqrt() / _NOISE_SHARE


def _exposed(field: Tensor, problem: Problem) -> Tensor:
    return field if problem.exposure is None else field * problem.exposure


def _norm(images: Tensor, order: int = 2) -> Tensor:
    sizes = images.abs() if order == 1 else images.square()
    return sizes.sum(tuple(range(1, images.ndim))) ** (1 / order)
