"""Running until the residuals are small, with ADMM penalties that adapt on the way.

After each round, a constraint's penalty moves towards the curvature that its term showed: how far its
multiplier moved, over how far the constrained quantity did. The same two movements are ADMM's primal and
dual residuals, so they also say when to stop.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from nbadmm_torch._admm.iteration import Round, Schedule, State, Variables
from nbadmm_torch._admm.problem import Huber, Penalty, Problem
from nbadmm_torch._measurement.measurement import per_image, sum_per_image

ROUND = 10  # Iterations. Over fewer, the movements are mostly ADMM's own oscillation.
_FIRST_ROUND = 4  # Iterations after which maps from the smoothed start are first replaced.
_LARGEST_CHANGE = 2.3  # In the logarithm of a penalty: one round's curvature is a rough estimate.
_DAMPING_ROUNDS = 20  # After these a penalty changes half as fast. ADMM converges once penalties are fixed.
_LEAST_DATA = -0.9  # The log of the data penalty over its first value. Lower, the fit wanders from the data.
_LEAST_NONNEGATIVITY = -7.0  # The log of that penalty over the edge's. An idle constraint shows no curvature.
# Early in a run, the duals' movements are weighted by the brightness. Dark areas converge afterwards.
_LIGHT_POWER = 0.75  # The power of the brightness.
_LIGHT_SHARE = 0.6  # "Early" is this share of the limit,
_LONG_RUN = 750  # or of this many iterations if that is less.
_AVERAGING_FROM = 25  # Rounds after which a map follows the scene ever more slowly, so that it cannot cycle.
# With α > 0, AITV is not convex. As in the paper, it settles only under an edge penalty that keeps growing:
_FREE_ROUNDS = 10  # after this many rounds,
_GROWTH = 0.3  # its logarithm grows by this much a round.
_NOISE_SHARE = 10.0  # The fit may be this many tolerances from settled, in units of the noise.
_NEGLIGIBLE = 0.1  # Of the noise. A scene fainter than this need not settle in proportion to itself.
# Penalties as shares of each term's curvature. Weak edges let points form before the rest settles.
_DATA_SHARE = 0.1
_EDGE_SHARE = 0.05
_DATA_SHARE_UNDER_AITV = 0.5  # Without a knee, a weaker hold on the data only slows the run.


class UntilConverged:
    """Controls a run without gradients, until every image's relative residuals are within `tolerance`.

    Args:
        problem: The problem before any reweighting, by which the residuals are judged.
        reweight: Returns the convex problem for the round that starts at a state.
        schedule: Its last τ and α are those of the objective.
        tolerance: For the residuals.
        limit: The most iterations to take.
    """

    def __init__(
        self,
        problem: Problem,
        reweight: Callable[[State], Problem],
        schedule: Schedule,
        tolerance: float,
        limit: int,
    ) -> None:
        self._problem = problem
        self.reweight = reweight
        self.tolerance = tolerance
        self.limit = limit
        self.converged = False
        self._schedule = schedule
        self._taken = 0
        self._measured_from = 0
        self._before: Variables | None = None  # As they were when the present measurement began.
        self._last_penalty: Penalty | None = None
        self._least_data = torch.empty(0)

    def next_round(self, state: State) -> Round | None:
        variables = state.variables
        rounds = self._taken // ROUND
        moved = None
        if self._before is not None and (self._taken % ROUND == 0 or self._taken == self.limit):
            moved = Variables(*(old.sub_(new) for old, new in zip(self._before, variables, strict=True)))
            residuals = _residuals(moved, variables, self._problem, self._taken - self._measured_from)
            changing = bool(next(residuals).max() > self.tolerance)
            self.converged = not changing and all(residual.max() <= self.tolerance for residual in residuals)
            # The first round does not count, since its maps came from the start.
            if self._taken == self.limit or (self.converged and state.iterations > ROUND):
                return None

        problem = self.reweight(state)
        log_betas = state.log_betas
        if self._before is None:
            first = curvature_log_betas(variables, problem)
            log_betas = first if log_betas is None else log_betas
            self._least_data = torch.minimum(first[:, 0] + _LEAST_DATA, log_betas[:, 0])
            self._before = Variables(*(part.clone() for part in variables))
        assert log_betas is not None
        if moved is not None:
            early = self._taken < _LIGHT_SHARE * min(self.limit, _LONG_RUN)
            if changing and early and problem.penalty.follows_curvature:
                _weight_by_light(moved, variables, problem)
            adapted = self._adapt(log_betas, moved, problem, rounds)
            self._begin_measuring(variables, (log_betas - adapted).exp())
            log_betas = adapted

        if rounds >= _AVERAGING_FROM and self._last_penalty is not None:
            penalty = self._last_penalty.towards(problem.penalty, (_AVERAGING_FROM / (rounds + 1)) ** 2)
            problem = Problem(problem.model, problem.likelihood, penalty)
        self._last_penalty = problem.penalty if rounds + 1 >= _AVERAGING_FROM else None

        count = _FIRST_ROUND if state.iterations == 0 else ROUND - self._taken % ROUND
        count = min(count, self.limit - self._taken)
        self._taken += count
        return self.round_on(problem, log_betas, count)

    def round_on(self, problem: Problem, log_betas: Tensor, count: int) -> Round:
        """Return `count` relaxed iterations on the objective, under fixed penalties."""
        schedule = Schedule(
            self._schedule.tau[-1:].expand(count, -1),
            self._schedule.alpha[-1:].expand(count, -1),
            log_betas.expand(count, -1, -1),
        )
        return Round(problem, schedule, Huber.relaxation)

    def _adapt(self, log_betas: Tensor, moved: Variables, problem: Problem, rounds: int) -> Tensor:
        adapted = log_betas + _log_mismatch(moved, problem) / (2 + 2 * rounds / _DAMPING_ROUNDS)
        if not problem.penalty.follows_curvature and rounds > _FREE_ROUNDS:
            nonconvex = self._schedule.alpha[-1] > 0
            adapted[:, 1] = torch.where(nonconvex, log_betas[:, 1] + _GROWTH, adapted[:, 1])
        adapted[:, 0] = adapted[:, 0].maximum(self._least_data)
        adapted[:, 2] = adapted[:, 2].maximum(adapted[:, 1] + _LEAST_NONNEGATIVITY)
        return adapted

    def _begin_measuring(self, variables: Variables, rescales: Tensor) -> None:
        """Remember the variables. The next step rescales the duals to new penalties, which is no movement."""
        before = self._before
        assert before is not None
        for remembered, part in zip(before, variables, strict=True):
            remembered.copy_(part)
        before.data_dual.mul_(per_image(rescales[:, 0], before.data_dual))
        before.edge_dual.mul_(per_image(rescales[:, 1], before.image))
        before.nonnegativity_dual.mul_(per_image(rescales[:, 2], before.image))
        self._measured_from = self._taken


def curvature_log_betas(variables: Variables, problem: Problem) -> Tensor:
    """Return log-penalties of shape (batch, 3) as shares of each term's curvature in the light."""
    model, likelihood, penalty = problem
    assert likelihood.weight is not None
    tiny = torch.finfo(variables.image.dtype).eps
    light = model.detect(variables.blurred).relu() + tiny
    importance = likelihood.times_exposure(likelihood.times_exposure(light))
    variance = (light + likelihood.background) / likelihood.weight
    data_share = _DATA_SHARE if penalty.follows_curvature else _DATA_SHARE_UNDER_AITV
    data = data_share * sum_per_image(importance) / sum_per_image(importance * variance)
    if model.is_local:
        importance = model.to_scene(importance)
        light = model.to_scene(light)
    else:
        importance = light = variables.image.relu() + tiny
    edge = _EDGE_SHARE * sum_per_image(importance * penalty.tau) / sum_per_image(importance * light)
    edge = edge.clamp(1e-6 * data, 1e3 * data)  # A blank image has no light to judge by.
    return torch.stack([data, edge, edge.minimum(data)], 1).log()


def _weight_by_light(moved: Variables, variables: Variables, problem: Problem) -> None:
    """Weight the duals' movements by the light, in place.

    Multipliers are largest in the dark, whose curvature would set penalties that stall the bright sources.
    This is for Huber's penalty only: under AITV, the dark areas would then never converge.
    """
    model, likelihood, _ = problem
    mean = (
        model.detect(variables.blurred).relu().add_(likelihood.times_exposure(likelihood.background) + 1e-6)
    )
    light = mean.mul_(per_image(sum_per_image(mean.abs()) / _norm(mean).square(), mean)).pow_(_LIGHT_POWER)
    moved.data_dual.mul_(light)
    moved.edge_dual.mul_(model.to_scene(light))
    moved.nonnegativity_dual.mul_(model.to_scene(light))


def _log_mismatch(moved: Variables, problem: Problem) -> Tensor:
    """Return the log of each term's curvature over its penalty, or 0 where nothing moved."""
    axis_weights = enumerate(problem.model.stencil.weights, 1)
    slopes = torch.stack([weight * _norm(moved.image.diff(dim=axis)) for axis, weight in axis_weights], 1)
    primal = _norm(problem.model.detect(moved.blurred)), _norm(slopes), _norm(moved.image)
    dual = _norm(moved.data_dual), _norm(moved.edge_dual.movedim(0, 1)), _norm(moved.nonnegativity_dual)
    ratio = torch.stack(dual, 1) / torch.stack(primal, 1)
    return ratio.nan_to_num(1).log().clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)


def _residuals(moved: Variables, variables: Variables, problem: Problem, steps: int) -> Iterator[Tensor]:
    """Yield, for each image, how far the scene moved and how far each constraint is from holding.

    Each iteration adds a constraint's violation to its dual. That of f ≥ 0 is measured as flux. The fit is
    measured against the noise, which in a bright image is far finer than any share of the scene.
    The cheap residuals come first, so that a caller can stop early.
    """
    model, likelihood, _ = problem
    crop = model.grid.crop
    mean = model.detect(variables.blurred).relu().add_(likelihood.background)
    observed = (likelihood.counts >= 0).to(
        mean.dtype
    )  # Unobserved pixels converge slowly, and are not tested.
    counted = sum_per_image(observed).clamp(min=1)
    level = sum_per_image(likelihood.times_exposure(mean) * observed) / counted
    image = crop(variables.image)
    pixels = math.prod(model.grid.frame)
    negligible = _NEGLIGIBLE * level.sqrt() + torch.finfo(image.dtype).eps
    size = _norm(image) + negligible * pixels**0.5
    flux = sum_per_image(image.abs()) + negligible * pixels
    yield _norm(moved.image * model.to_scene(observed)) / size * (ROUND / steps)
    yield sum_per_image(crop(moved.nonnegativity_dual).abs()) / (steps * flux)
    yield _norm(crop(moved.edge_dual).movedim(0, 1)) / (steps * size)
    drift = (moved.data_dual + model.detect(model.blur(moved.nonnegativity_dual))).div_(steps).square_()
    drift = drift.add_(model.detect(moved.blurred).square()).div_(likelihood.variance(mean).add_(1))
    yield (sum_per_image(drift.mul_(observed)) / counted).sqrt() / _NOISE_SHARE


def _norm(images: Tensor) -> Tensor:
    return sum_per_image(images.square()).sqrt()
