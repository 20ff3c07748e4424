"""Running the iteration until it settles, with penalties that adapt on the way.

Iterations come in rounds. After each, a constraint's penalty moves towards the curvature that its
term showed: how far its multiplier moved, over how far the constrained quantity did. The same two
movements are ADMM's primal and dual residuals, so they also say when to stop.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State, rates_of, run, updates_for
from nbadmm_torch._iteration.problem import Problem, per_image

Redraw = Callable[[State, Problem], Problem]  # Fits the regulariser's maps to the present scene.

_ROUND = 10  # Iterations. Over fewer, the movements are mostly ADMM's own oscillation.
_EARLY = 4  # Iterations before the maps are first redrawn.
_RELAXATION = 1.6  # It saves about a third of the iterations; 1.85 oscillates.
_FIRST_DATA, _FIRST_EDGE = 0.1, 0.05  # Of the curvature. Weak edges let points form before the rest settles.
_FIRST_AITV = 0.5  # In place of the first. Without a knee, a weaker hold on the data only slows the run.
_LARGEST_LEAP = 2.3  # In the logarithm of a penalty: one round's curvature is a rough estimate.
_CALMING = 20  # Rounds after which a penalty moves half as readily. ADMM converges once they rest.
_LEAST_DATA = -0.9  # The log of the data penalty over its first value. Lower, the fit wanders from the data.
_LEAST_SIGN = -7.0  # The same of the sign penalty over the edge penalty. When idle, it shows no curvature.
_LIGHT = 0.75  # The power of the brightness by which multipliers count while the scene is changing.
_LIGHT_FIRST = 0.6  # The share of a run that this may take. The dark needs the rest.
_LONG = 750  # Iterations. A longer limit gives it no more.
_STEADYING = 25  # Rounds after which a map follows the scene ever more slowly, so that they cannot cycle.
# With α > 0 the prior is not convex. As in the paper, it settles only under a penalty that keeps growing.
_FREE_ROUNDS, _GROWTH = 10, 0.3
_NOISE_SHARE = 10.0  # The fit may be this many tolerances from settled, in units of the noise.
_NEGLIGIBLE = 0.1  # Of the noise. A scene fainter than this need not settle in proportion to itself.


class Limits(NamedTuple):
    tolerance: float  # Of the largest relative residual.
    iterations: int


class Progress(NamedTuple):
    """Where a run has come to. Another run may go on from here, with other maps."""

    state: State
    log_penalties: Tensor | None = None  # Data, edge and sign, of shape (batch, 3).
    iterations: int = 0
    converged: bool = False

    def afresh(self) -> "Progress":
        """The same image, with nothing kept of the multipliers and penalties."""
        return Progress(State.at(self.state.image, self.state.blurred))


@torch.no_grad()
def converge(
    start: Progress, problem: Problem, redraw: Redraw, alpha: float, limits: Limits, backend: str = "auto"
) -> Progress:
    """Iterate until every image's residuals are within the tolerance. `start` is left as it is."""

    def drawn(state: State) -> Problem:
        return _convex(state, redraw(state, problem))

    state = State(*(part.clone() for part in start.state))
    before, current = State(*map(torch.empty_like, state)), drawn(state)
    first = _first_penalties(state, current)
    logs = first if start.log_penalties is None else start.log_penalties
    updates, ones = updates_for(backend, problem), torch.ones_like(logs[None, :, 0])
    for done in itertools.count(1):
        taken = min(done * _ROUND, limits.iterations)
        (rates,) = rates_of(ones, alpha * ones, logs[None], logs[None])
        steps = [rates._replace(relaxation=_RELAXATION)] * (taken - (done - 1) * _ROUND)
        for kept, part in zip(before, state, strict=True):
            kept.copy_(part)
        if done == 1 and start.log_penalties is None:  # Maps drawn from a smoothed start are soon outdated.
            state, steps = run(state, current, steps[:_EARLY], updates, False), steps[_EARLY:]
            current = drawn(state)
        state = run(state, current, steps, updates, False)
        moved = State(*(old.sub_(new) for old, new in zip(before, state, strict=True)))
        residuals = _residuals(moved, state, problem)
        changing = bool(next(residuals).max() > limits.tolerance)
        converged = not changing and all(residual.max() <= limits.tolerance for residual in residuals)
        if taken == limits.iterations or (converged and done > 1):  # New maps take a round to be felt.
            break

        if changing and current.knee is not None and taken < _LIGHT_FIRST * min(limits.iterations, _LONG):
            _favour_the_light(moved, state, problem)
        new = logs + _log_mismatch(moved, problem) / (2 + 2 * done / _CALMING)
        if alpha and current.knee is None and done > _FREE_ROUNDS:
            new[:, 1] = logs[:, 1] + _GROWTH
        new[:, 0] = new[:, 0].maximum(first[:, 0] + _LEAST_DATA)
        new[:, 2] = new[:, 2].maximum(new[:, 1] + _LEAST_SIGN)
        for dual, carry in zip(state[2:], (logs - new).exp().unbind(1), strict=True):
            dual.mul_(per_image(carry, state.image))
        logs, last, current = new, current, drawn(state)
        if done >= _STEADYING:
            current = _steadied(last, current, (_STEADYING / (done + 1)) ** 2)
    return Progress(state, logs, taken, converged)


def _steadied(last: Problem, new: Problem, share: float) -> Problem:
    """Only a `share` of the way to the new knee or, if there is none, to the new τ. Redrawn data do alike."""
    if new.counts is not last.counts and last.weight is not None and new.weight is not None:
        observed = (last.counts >= 0) & (new.counts >= 0)
        counts = last.counts.lerp(new.counts, share).where(observed, new.counts)
        new = new._replace(counts=counts, weight=last.weight.lerp(new.weight, share))
        new = new._replace(background=last.background.lerp(new.background, share))
    if last.knee is None or new.knee is None:
        return new._replace(tau=last.tau.lerp(new.tau, share))
    return new._replace(knee=last.knee.lerp(new.knee, share))


def _convex(state: State, problem: Problem) -> Problem:
    """The weighted Poisson likelihood that has the negative binomial's gradient at the present fit.

    The fixed points are the same. The negative binomial's own root would jump between its two minima
    for ever, under a penalty as weak as sparse scenes need.
    """
    if problem.weight is not None:
        return problem
    mean = problem.binned(state.blurred).relu().add_(problem.background)
    return problem._replace(weight=_exposed(mean.mul_(problem.phi).add_(1).reciprocal_(), problem))


def _exposed(field: Tensor, problem: Problem) -> Tensor:
    return field if problem.exposure is None else field * problem.exposure


def _first_penalties(state: State, problem: Problem) -> Tensor:
    """Shares of each term's curvature where the light is."""
    assert problem.weight is not None
    space, light = problem.grid.axes, state.blurred.relu() + torch.finfo(state.image.dtype).eps
    mean, share = light + problem.background, _exposed(_exposed(light, problem), problem)
    share = share / share.sum(space, keepdim=True)
    data = (_FIRST_AITV if problem.knee is None else _FIRST_DATA) / (share * mean / problem.weight).sum(space)
    edge = _FIRST_EDGE * (share * problem.tau).sum(space) / (share * light).sum(space)
    edge = edge.clamp(1e-6 * data, 1e3 * data)  # A blank image has no light to judge by.
    return torch.stack([data, edge, edge.minimum(data)], 1).log()


def _favour_the_light(moved: State, state: State, problem: Problem) -> None:
    """Weight the duals' movements by the light, for as long as the scene is changing.

    Multipliers are largest in the dark. Its curvature would set penalties that stall the bright sources.
    Under AITV, which has no give in the dark, this would keep the run from settling.
    """
    mean, space = state.blurred.relu().add_(_exposed(problem.background, problem) + 1e-6), problem.grid.axes
    light = mean.mul_(mean.sum(space, keepdim=True) / mean.square().sum(space, keepdim=True)).pow_(_LIGHT)
    for dual in moved[2:]:
        dual.mul_(light)


def _log_mismatch(moved: State, problem: Problem) -> Tensor:
    """The log of each term's curvature over its penalty, or 0 where nothing moved."""
    slopes = [w * _norm(moved.image.diff(dim=axis)) for axis, w in enumerate(problem.stencil.weights, 1)]
    primal = _norm(moved.blurred), _norm(torch.stack(slopes, 1)), _norm(moved.image)
    dual = _norm(moved.data_dual), _norm(moved.edge_dual.movedim(0, 1)), _norm(moved.sign_dual)
    ratio = torch.stack(dual, 1) / torch.stack(primal, 1)
    return ratio.nan_to_num(1).log().clamp(-_LARGEST_LEAP, _LARGEST_LEAP)


def _residuals(moved: State, state: State, problem: Problem) -> Iterator[Tensor]:
    """Per image and within the frame: how far the scene moved, and how far each constraint is from holding.

    Each iteration adds a constraint's violation to its dual. That of f ≥ 0 is measured as flux. The fit is
    measured against the noise, which in a bright image is far finer than any share of the scene.
    The dearest comes last.
    """
    crop, mean = problem.grid.crop, state.blurred.relu().add_(problem.background)
    observed = problem.counts >= 0  # What fills a hole may drift for long, to no one's loss.
    level = _norm(crop(_exposed(mean, problem)), 1)
    image, pixels = crop(state.image), math.prod(problem.grid.frame)
    floor = _NEGLIGIBLE * (level / pixels).sqrt() + torch.finfo(image.dtype).eps
    size, flux = _norm(image) + floor * pixels**0.5, _norm(image, 1) + floor * pixels
    yield _norm(moved.image * observed) / size
    yield _norm(crop(moved.sign_dual), 1) / (_ROUND * flux)
    yield _norm(crop(moved.edge_dual).movedim(0, 1)) / (_ROUND * size)
    drift = (moved.data_dual + problem.blur(moved.sign_dual)).div_(_ROUND).square_()
    drift = drift.addcmul_(moved.blurred, moved.blurred).div_(problem.variance(mean).add_(1))
    yield (_norm(drift.mul_(observed), 1) / pixels).sqrt() / _NOISE_SHARE


def _norm(images: Tensor, order: int = 2) -> Tensor:
    sizes = images.abs() if order == 1 else images.square()
    return sizes.sum(tuple(range(1, images.ndim))) ** (1 / order)
