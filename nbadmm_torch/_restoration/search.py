"""Choosing τ, α and the kind of regularisation by how well they predict what was held out.

What was held out scores the blurred fit, which says little about sharpness. So the score is not followed
blindly: the rules here were set by comparing its choices with true scenes (`benchmarks.scenes.family`).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nbadmm_torch._iteration.converge import Limits, Progress
from nbadmm_torch._ops.blur import blur, gaussian_psf
from nbadmm_torch._restoration.holdout import Holdout
from nbadmm_torch._restoration.members import WITH_ALPHA, Member, Solver


class Walk(NamedTuple):
    """How the τ of one kind is searched, in multiples of its natural value."""

    first: float
    ratio: float  # Between neighbouring trials.
    steps: range
    caution: float = 1.0  # The τ that is best for a deblurred scene, over that which is best for its blur.
    proof: float = 0.0  # The lead, in standard errors, that a step must show.


_WALKS = {
    # No resolved scene wants less than a third, at any exposure.
    "smooth": Walk(1.5, 3.0, range(-2, 8), caution=2.5),
    # Below 5 it takes noise for stars, and above it loses the faintest. Hidden pixels hardly mind either.
    "points": Walk(5.0, 3.0, range(6), proof=4.0),
}
_AITV_WALK = Walk(1.0, 1.7, range(-10, 11))
# By the number of axes. The blurred fit settles long before the scene, except around very bright stars.
_TRIAL = {2: Limits(0.02, 400), 3: Limits(0.02, 120)}
_FINALIST = Limits(0.005, 400)
_FEWEST_SCORED = 30
_SIGNIFICANT = 2.0  # Standard errors.
_TRAILING = -1.5  # Standard errors. A layer further behind has not deblurred, and would spoil a blend.
_LEADING = 0.5  # Over a background it must lead instead, as its few iterations leave a haze of false flux.
_HAZY = 1.1  # The dilution from which a background counts.
_CHASING = 0.2  # Of its natural τ. AITV that wants less is chasing sources at the cost of the rest.
_STARRY = 1.5  # Standard errors by which "points" must lead. On faint spots its lead stays below 1.
_RESOLVED = 0.7  # Pixels. Sources that this Gaussian width suits better than none are not points.
_DENOISERS = ("learned", 0.0), ("learned", 0.8), ("learned", 1.5), ("smooth", 1.0)  # With assumed blurs.


class Trial(NamedTuple):
    member: Member
    residual: Tensor
    progress: Progress


@dataclass(frozen=True)
class Search:
    solver: Solver
    holdout: Holdout

    def first(self, kind: str, assumed_blur: float = 0.0) -> Member:
        member = Member(kind, assumed_blur, 1.0)
        return member._replace(tau=self.solver.natural_tau(member) * _WALKS.get(kind, _AITV_WALK).first)

    def blend(self, advance: Callable[[float], None]) -> tuple[Member, ...]:
        """The members to use, the heaviest first."""
        setup = self.solver.setup
        if len(self.holdout) < _FEWEST_SCORED:
            return (self.first(setup.kind or "learned"),)
        if setup.kind is not None:
            return (self._tuned(self.first(setup.kind)).member,)
        candidates = _DENOISERS if setup.psf is None else (("learned", 0.0), ("smooth", 0.0))
        trials = []
        for done, candidate in enumerate(candidates, 1):
            trials.append(self._tuned(self.first(*candidate)))
            advance(done / (len(candidates) + 1))
        if setup.psf is not None and (alone := self._converged_winner(*trials)) is not None:
            return (alone,)
        weights = _simplex_weights(self.holdout.comparable([trial.residual for trial in trials]))
        blend = [trial.member._replace(weight=w) for trial, w in zip(trials, weights, strict=True) if w > 0]
        return tuple(sorted(blend, key=lambda member: -member.weight))

    def alpha(self, leader: Member) -> float:
        """0.5 if it predicts significantly better than 0, as it does on piecewise-constant scenes."""
        if len(self.holdout) < _FEWEST_SCORED or leader.kind not in WITH_ALPHA:
            return 0.0
        sharper, plain = (self._with(alpha=alpha)._trial(leader).residual for alpha in (0.5, 0.0))
        return 0.5 if self.holdout.lead(sharper, plain) > _SIGNIFICANT else 0.0

    def _converged_winner(self, learned: Trial, smooth: Trial) -> Member | None:
        """The member to use alone, if the scene needs more than the layer's few iterations."""
        points, lead = self._points(learned, smooth), self.holdout.lead
        hazy = self.solver.typical.dilution.item() > _HAZY
        if points is None and lead(learned.residual, smooth.residual) > (_LEADING if hazy else _TRAILING):
            return None
        best = points or smooth
        if self.solver.setup.ndim == 3:  # In volumes AITV draws boxes, which hidden pixels do not see.
            return best.member
        edges = self._tuned(first := self.first("local"))
        sound = edges.member.tau > _CHASING * first.tau
        return (edges if sound and lead(edges.residual, best.residual) > _SIGNIFICANT else best).member

    def _points(self, learned: Trial, smooth: Trial) -> Trial | None:
        """The trial for stars, if the data show some. Spots shrunk to points would be confidently wrong."""
        member, start, setup = self.first("points"), smooth.progress.afresh(), self.solver.setup
        member = member._replace(tau=max(member.tau, smooth.member.tau))
        early, lead = self._trial(member, start), self.holdout.lead
        if lead(early.residual, smooth.residual) < 0:
            return None
        sharp = self._trial(member, early.progress, _FINALIST)
        if lead(sharp.residual, learned.residual) < 0 or lead(sharp.residual, smooth.residual) < _STARRY:
            return None
        assert setup.psf is not None
        wider = blur(setup.psf, gaussian_psf((1,) * (setup.ndim - 2) + (5, 5), _RESOLVED))
        resolved = self._with(setup=replace(setup, psf=wider))._trial(member, sharp.progress)
        return None if lead(sharp.residual, resolved.residual) < 0 else self._tuned(member, sharp)

    def _with(self, **changes: object) -> "Search":
        return replace(self, solver=replace(self.solver, **changes))  # type: ignore[arg-type]

    def _trial(self, member: Member, start: Progress | None = None, limits: Limits | None = None) -> Trial:
        limits = limits or _TRIAL[self.solver.setup.ndim]
        fit = self.solver.fit(
            self.holdout.shown, member, limits=limits, start=start, saturated=self.holdout.saturated
        )
        return Trial(member, self.holdout.residual(fit.mean), fit.progress)

    def _tuned(self, member: Member, first: Trial | None = None) -> Trial:
        """Walk downhill in log τ, each trial going on from the best, then interpolate the lowest point."""
        walk, at, best = _WALKS.get(member.kind, _AITV_WALK), 0, first or self._trial(member)
        tried = {0: best.residual}

        for stride in (1, -1):
            while (step := at + stride) in walk.steps and step not in tried:
                trial = self._trial(member._replace(tau=member.tau * walk.ratio**step), best.progress)
                tried[step] = trial.residual
                if self.holdout.lead(trial.residual, best.residual) <= walk.proof:
                    break
                at, best = step, trial
        x, residual = 0.0, best.residual
        if {at - 1, at + 1} <= tried.keys():
            below, here, above = (
                self.holdout.comparable([tried[at + k] for k in (-1, 0, 1)]).square().mean(1).tolist()
            )
            x = float(np.clip((below - above) / max(2 * (below - 2 * here + above), 1e-30), -0.5, 0.5))
            residual = (
                x * (x - 1) / 2 * tried[at - 1] + (1 - x * x) * residual + x * (x + 1) / 2 * tried[at + 1]
            )
        factor = walk.ratio ** (at + x) * (1.0 if self.solver.setup.psf is None else walk.caution)
        return Trial(member._replace(tau=member.tau * factor), residual, best.progress)


def _simplex_weights(residuals: Tensor) -> list[float]:
    """The best blend in quarters. So coarse a grid cannot overfit, and keeps the blend short."""
    gram, count = (residuals @ residuals.T).numpy(), len(residuals)
    choices = itertools.combinations_with_replacement(range(count), 4)
    weights = (np.bincount(choice, minlength=count) / 4 for choice in choices)
    return min(weights, key=lambda w: w @ gram @ w).tolist()
