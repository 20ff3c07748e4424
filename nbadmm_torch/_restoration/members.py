"""The regularisers that a restoration blends, and running one of them."""

import functools
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.converge import Limits, Progress, converge
from nbadmm_torch._iteration.defaults import Defaults
from nbadmm_torch._iteration.problem import Measurement, Problem, on_grid, per_image
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._iteration.start import smoothed, state_from
from nbadmm_torch._iteration.unroll import unroll
from nbadmm_torch._iteration.view import evened
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._layer.plan import defaults_of, plan_of
from nbadmm_torch._ops.bins import repeated
from nbadmm_torch._restoration import flux, roughness
from nbadmm_torch._restoration.setup import Setup

_REDRAWS = {f.__name__: f for f in (roughness.smooth, roughness.points, roughness.local, roughness.uniform)}
_SHIPPED: dict[str, Literal["deep", "guided"]] = {"deep": "deep", "learned": "guided"}
KINDS = (*_SHIPPED, *_REDRAWS)
_WITH_ALPHA = ("learned", "local", "uniform")
_LIMITS = Limits(0.006, 1000)  # A tighter tolerance moves PSNR by about a tenth of a decibel.
_POINT_LIMITS = Limits(0.002, 2000)  # The faintest stars settle last, and weigh little in any residual.
# The grain from which smoothing takes several percent of the light, in sparse scenes and in others.
_SCANT: dict[flux.Keeping, float] = {flux.refunded: 0.2, flux.least_squares: 0.5}
_SPARSE = 2.5  # The peakedness from which a scene is spots or filaments.
_PHOTOGRAPHIC = 1  # The defaults fitted to photographs, whose τ and start also suit long runs.


class Member(NamedTuple):
    """One regulariser of a blend."""

    kind: str
    tau: float
    weight: float = 1.0

    def __str__(self) -> str:
        return f"{self.weight:g} {self.kind}"


class Fit(NamedTuple):
    scene: Tensor
    mean: Tensor  # The expected counts.
    progress: Progress


@dataclass(frozen=True)
class Solver:
    """Runs a member on any part of a series with the scale of a whole frame, so that the parts agree."""

    setup: Setup
    typical: Scale  # Of the series, to which a member's τ refers. Scales here know of no PSF.
    scale: Scale  # Of the frames at hand, which may have bleached: one for all, or one each.
    alpha: float = 0.0
    unit: float = 1.0  # The series' mean exposure.

    def natural_tau(self, kind: str) -> float:
        """The τ that theory or training suggests for the series."""
        layer = self.setup.model
        if layer is not None and layer.base_tau is not None:
            return layer.base_tau.float().mean().item() / self.unit
        return self._unit(kind, self.typical).item()

    def keeping(self, kind: str) -> flux.Keeping | None:
        """How a converging kind keeps the flux. Over a background, f ≥ 0 adds about what smoothing takes."""
        if self.setup.psf is None:
            return None if kind == "uniform" else flux.least_squares
        way = flux.refunded if self.typical.peakedness > _SPARSE else flux.least_squares
        needed = kind == "smooth" and self.typical.grain > _SCANT[way]
        return way if needed and self.typical.dilution < roughness.DILUTE else None

    @torch.no_grad()
    def fit(
        self,
        seen: Measurement,
        member: Member,
        factor: Tensor | float = 1.0,
        limits: Limits | None = None,
        start: Progress | None = None,
        *,
        saturated: Tensor,
    ) -> Fit:
        """Run `member` with `factor` times its τ. A converging kind can go on from an earlier `start`.

        A `saturated` pixel is only a lower bound: it counts as data where the fit falls short of it.
        """
        psf = self.setup.psf
        seen = replace(seen, psf=None if psf is None else psf.to(seen.counts)[None])
        scale = Scale(*(x.to(seen.counts).expand(seen.batch) for x in self._with_psf(self.scale)))
        following = self._unit(member.kind, self.scale) / self._unit(member.kind, self.typical)
        tau = member.tau * factor * per_image(following.to(seen.counts), seen.counts)
        if member.kind in _SHIPPED:
            problem, progress = self._unrolled(member.kind, seen, scale, tau, saturated)
        else:
            problem = on_grid(seen, tau, self.setup.geometry)
            bounds = None
            if saturated.any():
                bounds = problem.grid.pad(repeated(saturated.expand_as(seen.counts), seen.upsample), False)
            redraw = functools.partial(_redrawn, member.kind, self.keeping(member.kind), scale, bounds)
            usual = _POINT_LIMITS if member.kind == "points" else _LIMITS
            # In a blend, a member's error counts by its weight.
            limits = limits or usual._replace(tolerance=usual.tolerance / member.weight)
            start = start or self._start(seen, scale, problem)
            progress = converge(start, problem, redraw, self.alpha, limits)
        scene, crop = progress.state.scene(), problem.grid.crop
        return Fit(crop(scene), seen.expected(crop(problem.blur(scene)).relu()), progress)

    def _unrolled(
        self, kind: str, seen: Measurement, scale: Scale, tau: Tensor, saturated: Tensor
    ) -> tuple[Problem, Progress]:
        plan = plan_of(self._layer(kind), seen, scale, tau, self.alpha)
        problem, state = unroll(seen.hiding(saturated), plan, self.setup.geometry)
        if saturated.any():
            exceeded = seen.expected(problem.grid.crop(state.blurred)) > seen.counts
            problem, state = unroll(seen.hiding(saturated & exceeded), plan, self.setup.geometry)
        return problem, Progress(state, None, len(plan.factor), True)

    def _start(self, seen: Measurement, scale: Scale, problem: Problem) -> Progress:
        image = smoothed(seen, start_width(scale, seen.ndim), self.setup.geometry.boundary).relu()
        return Progress(state_from(problem.grid.mirror(image), problem))

    def _unit(self, kind: str, scale: Scale) -> Tensor:
        scale = self._with_psf(scale)
        if kind in _SHIPPED:
            return defaults_of(self._layer(kind), scale, self.setup.ndim).tau
        if kind in _WITH_ALPHA:
            return Defaults.of(scale, self.setup.ndim, _PHOTOGRAPHIC).tau
        return scale.sharpness / scale.noise  # The noise in the likelihood's gradient.

    def _with_psf(self, scale: Scale) -> Scale:
        norm = self.setup.whole_blur().norm().item()
        return scale._replace(sharpness=torch.full_like(scale.level, norm))

    def _layer(self, kind: str) -> NBADMM:
        return self.setup.model or _shipped(kind)


def start_width(scale: Scale, ndim: int) -> Tensor:
    """Of the Gaussian under which the counts are a fair first guess at the scene."""
    return Defaults.of(scale, ndim, _PHOTOGRAPHIC).start_width


def _redrawn(
    kind: str,
    keeping: flux.Keeping | None,
    scale: Scale,
    bounds: Tensor | None,
    state: State,
    problem: Problem,
) -> Problem:
    if bounds is not None:
        exceeded = bounds & (problem.binned(state.blurred) + problem.background > problem.counts)
        problem = problem._replace(counts=problem.counts.masked_fill(exceeded, -1))
    state, even = evened(state, problem)
    maps = _REDRAWS[kind](state, even, scale)
    problem = problem._replace(tau=maps.tau, knee=maps.knee)
    return problem if keeping is None else keeping(state, problem, even, scale)


@functools.cache
def _shipped(kind: str) -> NBADMM:
    return NBADMM.pretrained(None, 1.0, _SHIPPED[kind])
