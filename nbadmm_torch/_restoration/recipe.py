"""Everything that was decided for an image, and applying it to the whole or to a tile."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._restoration.counting import Counting
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.members import Fit, Member, Setup, Solver
from nbadmm_torch._restoration.spikes import spikes_in
from nbadmm_torch._restoration.wiener import wiener_filtered


@dataclass(frozen=True)
class Recipe:
    counting: Counting
    saturation: float
    solver: Solver
    members: tuple[Member, ...]
    wiener_share: float = 0.0

    @property
    def setup(self) -> Setup:
        return self.solver.setup

    def __str__(self) -> str:
        blend = " + ".join(map(str, self.members))
        return f"{blend}, then {self.wiener_share:g} Wiener" if self.wiener_share else blend

    def blend(self, seen: Measurement, tau_map: Tensor | None) -> Fit:
        scene, mean = torch.zeros_like(seen.counts), torch.zeros_like(seen.counts)
        for member in self.members:
            for total, part in zip((scene, mean), self.solver.fit(seen, member, tau_map), strict=True):
                total.add_(part, alpha=member.weight)
        if self.wiener_share:  # There is no PSF then.
            scene = (mean.lerp(wiener_filtered(seen, mean), self.wiener_share) - seen.background).relu_()
            mean = scene + seen.background
        return Fit(scene, mean)

    def render(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The scene and the expected measurement of `frame`, in its units."""
        frame = replace(frame, **{name: np.asarray(array) for name, array in frame.maps().items()})
        whole = self.counting.measurement(frame, self.setup)
        spikes = spikes_in(whole, self.setup.psf)
        seen = whole.hiding(spikes)
        tau_map = seen.field(frame.tau, "tau") if np.ndim(frame.tau) else None
        saturated = torch.from_numpy(frame.image >= self.saturation).to(self.setup.device)
        if saturated.any():
            # Such a pixel is only a lower bound: it counts as data where the others predict less.
            predicted = self.blend(seen.hiding(saturated), tau_map).mean
            seen = seen.hiding(saturated & (predicted > seen.counts))
        scene, mean = self.blend(seen, tau_map)
        if self.setup.psf is None and spikes.any():  # Nothing says that they are not real.
            scene, mean = (
                scene.where(~spikes, whole.counts - seen.background),
                mean.where(~spikes, whole.counts),
            )
        return self.counting.in_units(scene[0], mean[0], frame)

    def iterations(self) -> int:
        return sum(self.setup.layer(member.kind, 0).iterations for member in self.members)

    def overlap(self) -> tuple[int, ...]:
        """How far along each axis a pixel is noticeably affected by another."""
        psf = self.setup.psf
        reach = 24 + math.ceil(16 * self.solver.scale.grain.item())
        return tuple(
            (reach + size) // 2 * 2 for size in ((0,) * self.setup.ndim if psf is None else psf.shape)
        )
