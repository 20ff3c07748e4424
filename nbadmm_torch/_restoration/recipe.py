"""Everything that was decided for an image, and applying it to the whole or to a tile."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement, measurement
from nbadmm_torch._iteration.start import Scale, smoothed, state_from
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._ops.blur import gaussian_to_fit
from nbadmm_torch._restoration.frame import Frame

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
        return f"{self.weight:g} {self.kind}" + f" (assumed blur {self.assumed_blur:g})" * bool(
            self.assumed_blur
        )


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
class Recipe:
    setup: Setup
    # Counts added to both the data and the background, so that pixels below the offset keep their value.
    pedestal: float
    # Counts that the scene cannot fall below. Read noise lowers the offset, and where that passes
    # zero, an image with no negative pixel should still get none.
    darkest: float
    saturation: float
    scale: tuple[float, float, float] = (1.0, 1.0, 1.0)  # The whole image's level, noise and grain.
    typical_tau: float = 1.0  # The mean of the τ map, if one was given.
    floor: float = 0.0  # Taken off the scene, to conserve flux.
    alpha: float = 0.0
    members: tuple[Member, ...] = ()

    def measurement(self, frame: Frame) -> Measurement:
        """`frame` in counts. Pixels that are not finite, or lie below the pedestal, are unobserved."""
        dtype = self.setup.array_dtype
        counts = ((np.asarray(frame.image, np.float64) - frame.offset) / frame.gain + self.pedestal).astype(
            dtype
        )
        mask = frame.observed() & (counts > -0.01)
        background = (0.0 if frame.background is None else frame.background / frame.gain) + self.pedestal
        background = background + self.darkest
        tensor = torch.from_numpy(counts.clip(0)).to(self.setup.device)
        return measurement(
            tensor,
            None,
            frame.r,
            ndim=self.setup.ndim,
            mask=None if mask.all() else mask,
            background=background,
        )

    def scale_for(self, seen: Measurement, member: Member) -> Scale:
        psf = self.setup.psf_for(member)
        sharpness = 1.0 if psf is None else psf.norm().item()
        return Scale(
            *(seen.counts.new_full((len(seen.counts),), value) for value in (*self.scale, sharpness))
        )

    @torch.no_grad()
    def fit(self, seen: Measurement, member: Member, tau_map: Tensor | None = None) -> Fit:
        psf, scale = self.setup.psf_for(member), self.scale_for(seen, member)
        seen = replace(seen, psf=None if psf is None else psf.to(seen.counts)[None])
        tau = seen.field(member.tau, "tau") if tau_map is None else member.tau * tau_map
        layer = self.setup.layer(member.kind, self.alpha)
        if member.kind != "learned":
            layer.log_beta += _penalty_offsets(scale, member.tau * self.typical_tau)
        if member.kind == "local":
            tau = tau * _inverse_noise(seen, scale, self.setup.boundary)
        problem, state = layer._unroll(seen, scale, tau, None)
        final, crop = state_from((state.scene() - self.floor).relu_(), problem), problem.grid.crop
        blurred = crop(final.blurred).relu()
        # An assumed PSF is a way to smooth, not a claim about the optics, so it is blurred back in.
        scene = blurred if member.assumed_blur else crop(final.image)
        return Fit(scene, blurred + seen.background)

    def blend(self, seen: Measurement, tau_map: Tensor | None) -> Fit:
        total = None
        for member in self.members:
            parts = [member.weight * part for part in self.fit(seen, member, tau_map)]
            total = parts if total is None else [a.add_(b) for a, b in zip(total, parts, strict=True)]
        assert total is not None
        return Fit(*total)

    def render(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The scene and the expected measurement of `frame`, in its units."""
        frame = replace(frame, **{name: np.asarray(array) for name, array in frame.maps().items()})
        seen = self.measurement(frame)
        tau_map = seen.field(frame.tau, "tau") if np.ndim(frame.tau) else None
        saturated = torch.from_numpy(frame.image >= self.saturation).to(self.setup.device)
        if saturated.any():
            # Such a pixel is only a lower bound: it counts as data where the others predict less.
            predicted = self.blend(hiding(seen, saturated), tau_map).mean
            seen = hiding(seen, saturated & (predicted > seen.counts))
        fit = self.blend(seen, tau_map)
        scene, mean = (
            (fit.scene[0] + self.darkest).cpu().numpy(),
            (fit.mean[0] - self.pedestal).relu().cpu().numpy(),
        )
        scene, mean = ((x * frame.gain + frame.offset).astype(x.dtype, copy=False) for x in (scene, mean))
        return (scene.clip(0), mean.clip(0)) if self.darkest else (scene, mean)  # Only round-off is cut.

    def iterations(self) -> int:
        return sum(self.setup.layer(member.kind, 0).iterations for member in self.members)

    def overlap(self) -> tuple[int, ...]:
        """How far along each axis a pixel is noticeably affected by another."""
        psf = self.setup.psf
        reach = 24 + math.ceil(16 * self.scale[2])
        return tuple(
            (reach + size) // 2 * 2 for size in ((0,) * self.setup.ndim if psf is None else psf.shape)
        )


def hiding(seen: Measurement, hidden: Tensor) -> Measurement:
    mask = (~hidden if seen.mask is None else seen.mask & ~hidden).expand(seen.counts.shape)
    return replace(seen, counts=seen.counts * mask, mask=mask)


def _penalty_offsets(scale: Scale, tau: float) -> Tensor:
    """The edge and sign penalties damp each image update. A weak τ on clean data wants them weak too."""
    data, edge, sign = scale.log_penalties(scale.beta())[0].tolist()
    weaker = min(math.log(tau / scale.tau()[0].item()), 0.0)
    return torch.tensor([0, weaker, min(edge + weaker - 1, data) - sign])


def _inverse_noise(seen: Measurement, scale: Scale, boundary: str) -> Tensor:
    """The image's noise level over the local one, which equalises smoothing between dark and bright."""
    mean = (
        smoothed(seen, 1.5 + scale.start_width(), boundary).relu() + seen.background + 0.05 * scale.level[0]
    )
    return scale.noise[0] * (mean * (1 + seen.phi * mean)).rsqrt()
