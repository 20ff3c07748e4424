"""Finding the τ at which one kind of regularisation best predicts what was held out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nbadmm_torch._iteration.converge import Limits, Progress
from nbadmm_torch._ops.blur import blur
from nbadmm_torch._restoration.holdout import Holdout
from nbadmm_torch._restoration.members import Member, Solver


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
_WARY = 1.15  # The deep model loses more by being told too little noise than too much.
_RETOLD = 0.6, 1.3  # The range of the factor on the variance that it is told.
_SOURCE = 5.5  # The signal-to-noise ratio of a source in the misfit. Noise alone stays below 5.
_HINT = 3.5  # The least that such a source shows under the best τ, before any caution.
_EMPTY = 0.6  # The scene's standard deviation over the noise, below which a frame is mostly sky.
_FULL = 1.0  # And above which it is not.
_BALANCED = 0.1  # The share of the light that the choice of τ may add or lose.
_MOST_SQUARE = 50.0  # Of one pixel's χ², so that it cannot speak for the whole fit.
_LEAST_VARIANCE = 0.1  # Counts², so that stray photons in the dark do not make χ².


class Trial(NamedTuple):
    member: Member
    residual: Tensor
    progress: Progress
    mean: Tensor  # The expected counts.
    excess: float  # Of the fit's flux over the counts that it was shown, as a share of their light.
    chi2: float  # Of the fit to those counts.


def first_guess(solver: Solver, kind: str) -> Member:
    return Member(kind, solver.natural_tau(kind) * _WALKS.get(kind, _AITV_WALK).first)


@dataclass(frozen=True)
class Tuner:
    solver: Solver
    holdout: Holdout

    def trial(self, member: Member, start: Progress | None = None, limits: Limits | None = None) -> Trial:
        shown, limits = self.holdout.shown, limits or _TRIAL[self.solver.setup.ndim]
        fit = self.solver.fit(shown, member, limits=limits, start=start, saturated=self.holdout.saturated)
        misfit = fit.mean - shown.counts
        squares = misfit.square() / shown.variance(fit.mean).clamp(min=_LEAST_VARIANCE)
        squares.clamp_(max=_MOST_SQUARE)
        excess, light, chi2 = (
            shown.mean(x).mean().item() for x in (misfit, shown.counts - shown.background, squares)
        )
        residual = self.holdout.residual(fit.mean)
        return Trial(member, residual, fit.progress, fit.mean, excess / max(abs(light), 1e-30), chi2)

    def tuned(self, kind: str, lowest: int | None = None) -> Trial:
        """The best of a kind, going no further down than the step `lowest`."""
        first = self.trial(first_guess(self.solver, kind))
        return self._retold(first) if kind == "deep" else self.walked(first, lowest)

    def walked(self, first: Trial, lowest: int | None = None) -> Trial:
        """Walk downhill in log τ, each trial going on from the best, then interpolate the lowest point."""
        member, at, best = first.member, 0, first
        walk, tried = _WALKS.get(member.kind, _AITV_WALK), {0: first.residual}
        excess = {0: first.excess}
        steps = walk.steps if lowest is None else range(lowest, walk.steps.stop)
        for stride in (1, -1):
            while (step := at + stride) in steps and step not in tried:
                trial = self.trial(member._replace(tau=member.tau * walk.ratio**step), best.progress)
                tried[step], excess[step] = trial.residual, trial.excess
                if self.holdout.lead(trial.residual, best.residual) <= walk.proof:
                    break
                at, best = step, trial
        x, residual = 0.0, best.residual
        if {at - 1, at + 1} <= tried.keys():
            x, residual = self._vertex(tried[at - 1], residual, tried[at + 1])
        x += at + (0 if self.solver.keeping(member.kind) else math.log(walk.caution, walk.ratio))
        factor = walk.ratio ** self._balanced(x, excess) * self.holdout.kept()
        return best._replace(member=member._replace(tau=member.tau * factor), residual=residual)

    def heedful(self, member: Member, best: Trial) -> Member:
        """`member` with less τ, if that keeps a source which it would smooth away.

        An empty sky asks for any amount, and too few hidden pixels fall on a lone star to object.
        In a full frame, such a misfit is only the price of smoothing an edge.
        """
        scale = self.solver.typical
        contrast = (scale.sparsity.square() - 1).sqrt() * scale.level / scale.noise
        proof = _HINT if contrast <= _EMPTY else _SOURCE
        if contrast > _FULL or self.holdout.shown.correlated() or self._missed(best) < proof:
            return member
        weighable = self.holdout.total_snr() > _SOURCE
        for step in range(4):
            trial = self.trial(member._replace(tau=member.tau / 3**step), best.progress)
            if step and weighable and trial.excess > _BALANCED:  # Noise has begun to pass for light.
                return best.member
            if self._missed(trial) < _SOURCE:
                return trial.member
            best = trial
        return member

    def speckled(self) -> bool:
        """Whether most of the noise grows with the square of the light."""
        return self.holdout.shown.phi.mean().item() * self.solver.typical.level.item() > 1

    def _missed(self, trial: Trial) -> float:
        """The signal-to-noise ratio of the clearest point source that a trial leaves in its misfit."""
        shown, psf = self.holdout.shown, self.solver.setup.detected_psf()
        assert psf is not None
        psf = psf.to(shown.counts).flip(tuple(range(psf.ndim)))
        weight = 1 / shown.variance(trial.mean).clamp(min=1)  # One photon in the dark is no source.
        weight = weight if shown.mask is None else weight * shown.mask
        noise = (blur(weight, psf.square()) * psf.square().sum()).sqrt()
        signal = blur((shown.counts - trial.mean) * weight, psf)
        return (signal / noise.clamp(min=0.01 * noise.max())).max().item()

    def _balanced(self, step: float, excess: dict[int, float]) -> float:
        """The nearest step that keeps the flux, if some trials gained light and others lost it.

        With a few hundred photons over a background, τ decides the flux, and those hidden say little of τ.
        """
        steps = sorted(excess)
        lost = np.maximum.accumulate([-excess[x] for x in steps])
        if not lost[0] < 0 < lost[-1] or self.holdout.total_snr() < _SOURCE:
            return step
        low, high = np.interp([-_BALANCED, _BALANCED], lost, steps, left=-math.inf, right=math.inf)
        return float(np.clip(step, low, high))

    def _vertex(self, below: Tensor, here: Tensor, above: Tensor) -> tuple[float, Tensor]:
        """Of the parabola through the scores of three neighbouring trials, and the residuals there."""
        a, b, c = self.holdout.comparable([below, here, above]).square().mean(1).tolist()
        x = float(np.clip((a - c) / max(2 * (a - 2 * b + c), 1e-30), -0.5, 0.5))
        return x, x * (x - 1) / 2 * below + (1 - x * x) * here + x * (x + 1) / 2 * above

    def _retold(self, first: Trial) -> Trial:
        """The deep model is best told the true noise. If that is correlated, it was measured only roughly.

        Under speckle, the noise that the model finds to remove says more: on rough ground, it is far less.
        """
        if not self.holdout.shown.correlated():
            return first
        factor = float(np.clip(_WARY * first.chi2, *_RETOLD)) if self.speckled() else _RETOLD[1]
        return self.trial(first.member._replace(tau=factor * first.member.tau))
