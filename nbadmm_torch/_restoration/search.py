"""Choosing the kinds of regularisation by how well they predict what was held out.

What was held out scores the blurred fit, which says little about sharpness. So the score is not followed
blindly: the rules here were set by comparing its choices with true scenes (`benchmarks.scenes.family`).
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.converge import Limits
from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._iteration.start import smoothed
from nbadmm_torch._ops.blur import blur, gaussian_psf
from nbadmm_torch._restoration import roughness
from nbadmm_torch._restoration.holdout import Holdout
from nbadmm_torch._restoration.members import KINDS, Member, Solver
from nbadmm_torch._restoration.tuning import Trial, Tuner, first_guess

_LOWEST = {"learned": -3}  # Steps of a rival. A scene that wants less τ is beyond a layer's few iterations.
_FINALIST = {2: Limits(0.005, 400), 3: Limits(0.005, 80)}  # By the number of axes.
_FEWEST_SCORED = 30
_SIGNIFICANT = 2.0  # Standard errors.
_TRAILING = -1.5  # Standard errors. A layer further behind has not deblurred, and would spoil a blend.
_FALSE_FLUX = 0.03  # The share of the light that it may add or lose, which hidden pixels barely notice.
_GRAINY = 0.06  # The grain from which the deep model denoises best. Cleaner images it can make worse.
_ROUGHER = 0.85  # A fit's χ², over that of the deep model.
_LIGHTLY = 0.35  # Times the τ that predicts best.
_FEW_POINTS = 0.01  # With less of the scene in compact sources, "points" would only repeat "smooth".
_SPARSE = 2.3  # The 98th percentile of the light over the 75th, from which a scene is spots or filaments.
_FLAT = 1.4  # Times its natural τ. AITV that wants less is fitting texture, or chasing sources.
_FLAT_CAUTION = 1.2  # As that of a walk, on such scenes.
_CLEAR = 1.5  # Standard errors by which a special kind must lead. On faint spots, "points" stays below 1.
_SHARP_EDGES = 6.0  # Standard errors of AITV's lead over "smooth". Textured nuclei stay below 5.
_TIE = 0.2  # Of that lead. On flat shapes, trailing by this can hide a gain of decibels.
_RESOLVED = 0.7  # Pixels. Sources that this Gaussian width suits better than none are not points.


class Search:
    def __init__(self, solver: Solver, holdout: Holdout) -> None:
        self.solver, self.holdout, self.tuner = solver, holdout, Tuner(solver, holdout)

    def blend(self, advance: Callable[[float], None]) -> tuple[Member, ...]:
        """The members to use, the heaviest first."""
        wish = self.solver.setup.regulariser
        if len(self.holdout) < _FEWEST_SCORED:
            return (first_guess(self.solver, wish if wish in KINDS else "local"),)
        if wish in KINDS:
            return (self.tuner.tuned(wish).member,)
        smooth = self.tuner.tuned("smooth")
        advance(0.5)
        rivals = self._rivals(smooth)
        advance(0.7)
        if self.solver.setup.psf is None:
            return self._hedged(smooth, rivals) or self._mixed(smooth, rivals)[0]
        members, residual = self._mixed(smooth, rivals)
        if points := self._points(smooth, residual):
            members, residual = (points.member,), points.residual
        # A blend with a layer is total variation already, so a tie will do, unless few patches gave it.
        steady = bool(rivals) and not points and not self.holdout.shown.correlated()
        edges = self._edges(smooth, residual, rivals, steady)
        if edges is not None:
            return (edges,)
        return tuple(
            self.tuner.heedful(m, smooth) if m.kind == "smooth" and m.weight >= 0.5 else m for m in members
        )

    def _hedged(self, smooth: Trial, rivals: list[Trial]) -> tuple[Member, ...]:
        """A fixed blend for correlated noise: a camera's, or speckle if no network may be used.

        How far the correlation reaches cannot be measured, so hidden photons choose badly, and the leader
        may take texture for noise. A light smoothing gives some of it back.
        """
        if not self.holdout.shown.correlated() or not rivals:
            return ()
        leader, (kind, weight) = rivals[0], ("local", 0.5) if self.tuner.speckled() else ("deep", 0.75)
        if leader.member.kind != kind or abs(leader.excess) > _FALSE_FLUX:
            return ()
        light = Member("smooth", _LIGHTLY * smooth.member.tau, 1 - weight)
        return leader.member._replace(weight=weight), light

    def _rivals(self, smooth: Trial) -> list[Trial]:
        """What may be blended with `smooth`."""
        blurred, classical = self.solver.setup.psf is not None, self.solver.setup.regulariser == "classical"
        if classical:
            kinds = ["local"]
        elif blurred:
            kinds = ["deep", "learned"]
        else:
            kinds = ["deep", "local"] if self._denoising() else ["deep"]
        rivals = [self.tuner.tuned(kind, _LOWEST.get(kind)) for kind in kinds]
        if self._denoising() or (classical and not blurred):
            return rivals
        return [t for t in rivals if self.holdout.lead(t.residual, smooth.residual) > _TRAILING]

    def _denoising(self) -> bool:
        """Whether the image has no blur, and much noise."""
        return self.solver.setup.psf is None and self.solver.typical.grain.item() > _GRAINY

    def _mixed(self, smooth: Trial, rivals: list[Trial]) -> tuple[tuple[Member, ...], Tensor]:
        """The best blend that keeps the flux, and its residuals. Quarters are too coarse to overfit."""
        trials = [*rivals, smooth]
        residuals, excess = [trial.residual for trial in trials], np.array([trial.excess for trial in trials])
        rows = self.holdout.comparable(residuals).numpy()
        choices = itertools.combinations_with_replacement(range(len(trials)), 4)
        blends = [np.bincount(choice, minlength=len(trials)) / 4 for choice in choices]
        # A blend may lose as much as `smooth` does. But its haze excuses little: most goes as it converges.
        low, high = min(smooth.excess, 0) - _FALSE_FLUX, np.clip(smooth.excess, 0, _FALSE_FLUX) + _FALSE_FLUX
        faithful = [w for w in blends if w[-1] == 1 or low <= w @ excess <= high]
        if self._denoising() and rivals[0].member.kind == "deep":
            # Hidden photons take any noise that the model misses for detail, and would have it put back.
            # So a rougher fit gets only what the flux needs. No other gets over a quarter.
            rough = np.array([trial.chi2 < _ROUGHER * rivals[0].chi2 for trial in trials])
            most = max(w[0] for w in faithful)
            faithful = [w for w in faithful if w[0] == most or (w[0] >= 0.75 and not w @ rough)]
        best = min(faithful, key=lambda w: np.square(w @ rows).sum())
        members = [t.member._replace(weight=w) for t, w in zip(trials, best.tolist(), strict=True) if w]
        residual = torch.from_numpy(best) @ torch.stack(residuals)
        return tuple(sorted(members, key=lambda m: -m.weight)), residual

    def _edges(self, smooth: Trial, best: Tensor, tried: list[Trial], may_tie: bool) -> Member | None:
        """AITV, if the scene is flat shapes and it leads the `best` residuals.

        It flattens spots and, in volumes, draws boxes. Hidden pixels see neither, so there it is not tried.
        """
        if self.solver.setup.ndim == 3 or not _mostly_lit(self.holdout.shown):
            return None
        first, starless = first_guess(self.solver, "local"), self.holdout.starless()
        edges = next((trial for trial in tried if trial.member.kind == "local"), None)
        edges = edges or Tuner(self.solver, starless).tuned("local", lowest=0)
        over_smooth, over_best = (starless.lead(edges.residual, x) for x in (smooth.residual, best))
        if edges.member.tau < _FLAT * first.tau or over_smooth < _SIGNIFICANT:
            return None
        if over_best < (-_TIE * over_smooth if may_tie and over_smooth > _SHARP_EDGES else _CLEAR):
            return None
        return edges.member._replace(tau=_FLAT_CAUTION * edges.member.tau)

    def _points(self, smooth: Trial, best: Tensor) -> Trial | None:
        """The trial for stars, if the data show some. Spots shrunk to points would be confidently wrong."""
        if roughness.compact_share(smooth.progress.state) < _FEW_POINTS:
            return None
        member, start, setup = first_guess(self.solver, "points"), smooth.progress.afresh(), self.solver.setup
        member = member._replace(tau=max(member.tau, smooth.member.tau))
        early, lead = self.tuner.trial(member, start), self.holdout.lead
        if lead(early.residual, smooth.residual) < 0:
            return None
        sharp = self.tuner.trial(member, early.progress, _FINALIST[setup.ndim])
        if lead(sharp.residual, best) < 0 or lead(sharp.residual, smooth.residual) < _CLEAR:
            return None
        assert setup.psf is not None
        wider = blur(setup.psf, gaussian_psf((1,) * (setup.ndim - 2) + (5, 5), _RESOLVED))
        solver = replace(self.solver, setup=replace(setup, psf=wider))
        resolved = Tuner(solver, self.holdout).trial(member, sharp.progress)
        return None if lead(sharp.residual, resolved.residual) < 0 else self.tuner.walked(sharp)


def _mostly_lit(seen: Measurement) -> bool:
    """Whether the light is spread over the frame, and not in spots. A few bright stars make no difference."""
    light = smoothed(seen, seen.counts.new_tensor([2.0]), "open").flatten(1)
    floor, typical, bright = (
        light.kthvalue(math.ceil(x * light.shape[1])).values for x in (0.02, 0.75, 0.98)
    )
    return bool((bright - floor < _SPARSE * (typical - floor)).float().mean() >= 0.5)
