"""The regularisers that a restoration blends, and running one of them."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._iteration.start import Scale, smoothed, state_from
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._ops.blur import gaussian_to_fit
from nbadmm_torch._restoration.flux import Flux

KINDS = ("learned", "local", "uniform")
_ITERATIONS = 30  # Of the kinds that minimise the objective itself.


class Member(NamedTuple):
    """One regulariser of a blend."""

    kind: str
    assumed_blur: float  # The width of a Gaussian that stands in for an unknown PSF, or 0.
    tau: float
    weight: float = 1.0
    settled: bool = True  # False if the search for τ ran into the end of its range.

    def __str__(self) -> str:
        blur = f" (assumed blur {self.assumed_blur:g})" if self.assumed_blur else ""
        return f"{self.weight:g} {self.kind}{blur}"


class Fit(NamedTuple):
    scene: Tensor
    mean: Tensor  # The expected counts.


@dataclass(frozen=True)
class Setup:
    """What the caller fixed about the solver."""

    psf: Tensor | None
    ndim: int
    boundary: str
    spacing: tuple[float, ...] | None
    model: NBADMM | None
    dtype: torch.dtype
    device: torch.device

    @property
    def array_dtype(self) -> type:
        return np.float64 if self.dtype == torch.float64 else np.float32

    def psf_for(self, member: Member) -> Tensor | None:
        if not member.assumed_blur:
            return self.psf
        return gaussian_to_fit([member.assumed_blur / size for size in self.spacing or (1.0,) * self.ndim])

    def layer(self, kind: str, alpha: float) -> NBADMM:
        """A new layer. The measurement brings the PSF and r."""
        options: dict[str, Any] = {"boundary": self.boundary, "spacing": self.spacing, "learn": ()}
        if kind != "learned":
            return NBADMM(None, 1.0, iterations=_ITERATIONS, alpha=alpha, **options)
        source = self.model or _shipped()
        layer = source._retargeted(None, 1.0, beta=source.base_beta, **options)
        layer.raw_alpha += alpha
        return layer


@functools.cache
def _shipped() -> NBADMM:
    return NBADMM.pretrained(None, 1.0)


@dataclass(frozen=True)
class Solver:
    """Runs a member on any part of an image with the scale of the whole, so that the parts agree."""

    setup: Setup
    scale: Scale  # Without a PSF.
    alpha: float = 0.0
    typical_tau: float = 1.0  # The mean of the τ map, if one was given.
    flux: Flux = field(default_factory=Flux)

    def scale_for(self, seen: Measurement, member: Member) -> Scale:
        psf = self.setup.psf_for(member)
        scale = self.scale if psf is None else self.scale._replace(sharpness=psf.norm())
        return Scale(*(value.to(seen.counts).expand(seen.batch) for value in scale))

    @torch.no_grad()
    def fit(self, seen: Measurement, member: Member, tau_map: Tensor | None = None) -> Fit:
        psf, scale = self.setup.psf_for(member), self.scale_for(seen, member)
        seen = replace(seen, psf=None if psf is None else psf.to(seen.counts)[None])
        tau = seen.field(member.tau, "tau") if tau_map is None else member.tau * tau_map
        layer = self.setup.layer(member.kind, self.alpha)
        if member.kind != "learned":
            layer.log_beta += _penalty_offsets(scale, member.tau * self.typical_tau)
        if member.kind == "local":  # This equalises the smoothing between dark and bright.
            tau = tau / self.local_noise(seen)
        problem, state = layer._unroll(seen, scale, tau, None)
        final, crop = state_from(self.flux.applied(state.scene()), problem), problem.grid.crop
        blurred = crop(final.blurred).relu()
        # An assumed PSF is a way to smooth, not a claim about the optics, so it is blurred back in.
        scene = blurred if member.assumed_blur else crop(final.image)
        return Fit(scene, blurred + seen.background)

    def local_noise(self, seen: Measurement) -> Tensor:
        """The noise level at each pixel, over that of the image."""
        scale = self.scale_for(seen, Member("local", 0.0, 1.0))
        scene = smoothed(seen, scale, 1.5 + scale.start_width(), self.setup.boundary).relu()
        mean = scene + seen.background + 0.05 * scale.level[0]
        return (mean * (1 + seen.phi * mean)).sqrt() / scale.noise[0]


def _penalty_offsets(scale: Scale, tau: float) -> Tensor:
    """The edge and sign penalties damp each image update. A weak τ on clean data wants them weak too."""
    data, edge, sign = scale.log_penalties(scale.beta())[0].tolist()
    weaker = min(math.log(tau / scale.tau()[0].item()), 0.0)
    return torch.tensor([0, weaker, min(edge + weaker - 1, data) - sign])
