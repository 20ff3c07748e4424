"""Everything that was decided for a series, and applying it to a frame or to a tile."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._layer.deep import STRIDE
from nbadmm_torch._ops.bins import repeated
from nbadmm_torch._restoration.check import Evidence
from nbadmm_torch._restoration.counting import Counting
from nbadmm_torch._restoration.frame import Frame, Window, finer
from nbadmm_torch._restoration.members import Member, Solver
from nbadmm_torch._restoration.setup import Setup
from nbadmm_torch._restoration.unresolved import unresolved_in


class Rendering(NamedTuple):
    """The scene and the expected measurement, in the image's units."""

    scene: np.ndarray
    fitted: np.ndarray
    evidence: Evidence


class _Blend(NamedTuple):
    scene: Tensor
    mean: Tensor
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Recipe:
    counting: Counting
    saturation: float
    solver: Solver
    members: tuple[Member, ...]

    @property
    def setup(self) -> Setup:
        return self.solver.setup

    def __str__(self) -> str:
        return " + ".join(map(str, self.members))

    def applied(self, frame: Frame) -> Frame:
        """`frame` with the chosen τ, and α = 0, in place of what was not given."""
        tau = self.members[0].tau * frame.unit if frame.tau is None else frame.tau
        return replace(frame, tau=tau, alpha=0.0 if frame.alpha is None else frame.alpha)

    def following(self, sample: Frame) -> "Recipe":
        """The same for the frame of a series that `sample` stands for, however far it has bleached."""
        return replace(self, solver=replace(self.solver, scale=scale_of(sample, self.counting, self.setup)))

    def render(self, frame: Frame, kept: Window = ()) -> Rendering:
        """Restore `frame`, in which every number is filled in, and keep a part."""
        frame, n = frame.in_memory(), self.setup.upsample
        whole = self.counting.measurement(frame, self.setup)
        points = unresolved_in(whole, self.setup.psf)
        seen = whole.hiding(points)
        saturated = torch.from_numpy(frame.image >= self.saturation).to(self.setup.device)
        scene, mean, iterations, converged = self._blend(seen, saturated, frame)
        evidence = Evidence.of(seen.hiding(saturated), mean, self.counting.pedestal, kept)
        evidence = evidence._replace(iterations=iterations, converged=converged)
        if points.any():  # Nothing says that they are not real.
            light = (whole.counts - seen.background) / (1 if seen.exposure is None else seen.exposure)
            scene = scene.where(repeated(~points, n), repeated(light / self.setup.shares, n))
            mean = mean.where(~points, whole.counts)
        image, fitted = self.counting.in_units(scene[0], mean[0], frame)
        return Rendering(image[finer(kept, n)], fitted[kept], evidence)

    def _blend(self, seen: Measurement, saturated: Tensor, frame: Frame) -> _Blend:
        solver = replace(self.solver, alpha=frame.alpha or 0.0)
        factor = seen.field(frame.tau / (self.members[0].tau * frame.unit), "tau")
        factor = repeated(factor, seen.upsample) if np.ndim(frame.tau) else factor
        scene, mean = seen.counts.new_zeros(seen.batch, *seen.frame), torch.zeros_like(seen.counts)
        iterations, converged = 0, True
        for member in self.members:
            fit = solver.fit(seen, member, factor, saturated=saturated)
            scene.add_(fit.scene, alpha=member.weight)
            mean.add_(fit.mean, alpha=member.weight)
            iterations, converged = iterations + fit.progress.iterations, converged and fit.progress.converged
            del fit  # Its state is several images large.
        return _Blend(scene, mean, iterations, converged)

    def overlap(self) -> tuple[int, ...]:
        """How far along each axis a pixel is noticeably affected by another."""
        n, margins = self.setup.upsample, self.setup.geometry.margins
        reach = math.ceil((24 + 16 * self.solver.scale.grain.item()) / n)
        sizes = self.setup.psf_shape if margins is None else [math.ceil(2 * m / n) for m in margins]
        return tuple((reach + size + STRIDE - 1) // STRIDE * STRIDE for size in sizes)


def scale_of(sample: Frame, counting: Counting, setup: Setup) -> Scale:
    """The scale of a sample's windows together, without unresolved points."""
    seen = counting.measurement(sample.joined(), setup)
    return Scale.of(seen.hiding(unresolved_in(seen, setup.psf)))
