"""The general model's convex regulariser, which a small network reweights between rounds of ADMM.

    R(f) = Σ τ huber(|Df − a|; knee)

At each pixel the network sets τ, the knee, and the anchor a as a share of the last estimate's smoothed
gradient. A slope like that of its surroundings then costs nothing, so the penalty can be of second
order where the scene is smooth. Any such penalty takes some light from a source. So the network also
scales the counts, by at most a few times the noise in a point's flux.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as checkpointed

from nbadmm_torch._iteration.admm import State, can_checkpoint
from nbadmm_torch._iteration.backend import Updates
from nbadmm_torch._iteration.defaults import BOUNDED_GENERAL
from nbadmm_torch._iteration.equivalent import as_plain_blur
from nbadmm_torch._iteration.likelihood import reweighted_likelihood
from nbadmm_torch._iteration.measurement import Measurement
from nbadmm_torch._iteration.outliers import inlier_weights
from nbadmm_torch._iteration.problem import Geometry, Problem
from nbadmm_torch._iteration.regularisers import Frozen, Regulariser, cell_means, with_data_penalty
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.general.denoiser import Evidence
from nbadmm_torch._layer.general.features import Filters, local_statistics
from nbadmm_torch._layer.general.floor import floor_of
from nbadmm_torch._layer.general.network import General, Kernel
from nbadmm_torch._ops.bins import repeated
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.updates import filtered

ROUND, ROUNDS = 6, 10  # Iterations in a round, and the rounds that differ. Later ones repeat the last.
ITERATIONS = ROUND * ROUNDS
_PLANE_MARGIN, _VOLUME_MARGIN = 28, 8  # The first is four widths of the wide Gaussian.
_EARLIER_PLANE_MARGIN = 20  # Models from before `BOUNDED_GENERAL` keep it, and so their outputs.
_STRENGTHS = 1 / 64, 64.0  # The range of τ over its default.


class Learned(Regulariser):
    """The general model's regulariser. A τ of k times `usual` tells the network of k times the noise."""

    reweights = huber = True
    trained_iterations = ITERATIONS

    def __init__(
        self,
        statistics: ImageStatistics,
        beta: Tensor | None,
        network: General,
        usual: Tensor,
        measurement: Measurement,
        defaults: int,
    ) -> None:
        super().__init__(statistics, beta)
        self._network, self._usual, self._measurement = network, usual, measurement
        self._bounded = defaults >= BOUNDED_GENERAL
        self._constants: tuple[Filters, Tensor] | None = None
        self._kernel: Kernel | None = None
        self._filtered, self._checkpoint = filtered, False

    def with_margins(self, geometry: Geometry) -> Geometry:
        """A plane's margins keep its opposite edges out of each other's wide statistics.

        A volume's opposite faces share what lies beyond half the PSF's reach, which saves most of the grid.
        What lies there gives only a smooth haze, and no light of the frame itself wraps around.
        """
        if geometry.margins is not None:
            return geometry
        measurement, ndim = self._measurement, self._measurement.ndim
        reaches = (
            [0] * ndim if measurement.psf is None else [int(n) // 2 for n in measurement.psf.shape[-ndim:]]
        )
        if ndim == 2:
            least = _PLANE_MARGIN if self._bounded else _EARLIER_PLANE_MARGIN
            margins = tuple(max(reach, least) for reach in reaches)
        else:
            margins = tuple(min(reach, max((reach + 1) // 2, _VOLUME_MARGIN)) for reach in reaches)
        return Geometry(geometry.boundary, geometry.spacing, margins)

    def floor(self, boundary: str) -> Tensor | None:
        return floor_of(self._measurement, self.statistics, boundary) if self._bounded else None

    def extended(self, image: Tensor, grid: Grid) -> Tensor:
        return grid.replicate(image)

    def compute_with(self, updates: Updates, checkpoint: bool) -> None:
        self._kernel, self._filtered = getattr(updates, "perceptron", None), updates.filtered
        self._checkpoint = checkpoint

    def round_length(self, done: int, problem: Problem) -> int:
        return ROUND - done % ROUND

    def reweight(
        self, state: State, problem: Problem, done: int, convex: bool
    ) -> tuple[Problem, Tensor | None]:
        excess_variance = self._excess_variance(problem)
        with torch.no_grad():
            plain_state, plain = as_plain_blur(state, problem)
            filters, area = self._constants = self._constants or self._prepared(plain)
            local = local_statistics(plain_state, plain, filters, excess_variance)
        time = min(done // ROUND, ROUNDS - 1) / (ROUNDS - 1)
        stage = filters.conditions.new_tensor([2 * time - 1, time == 0, time == 1])
        conditions = torch.cat([filters.conditions, stage.expand(filters.conditions.shape[0], -1)], 1)
        logs = with_data_penalty(self._network.log_penalties(local, area, conditions), self.beta)
        inputs = local, conditions, filters.sharpness, self._kernel
        if self._checkpoint and can_checkpoint():
            *between, gain, scale = checkpointed(self._network, *inputs, use_reentrant=False)
        else:
            *between, gain, scale = self._network(*inputs)
        fine, middle = local.fine, local.middle
        del local, inputs, plain, plain_state  # For a large volume, each image counts.

        # Differences lie between pixels, and so must the maps that weigh them.
        tau, knee = cell_means(between[0]).exp(), cell_means(between[1]).exp()
        share, smoothness = cell_means(between[2]).sigmoid(), cell_means(between[3]).sigmoid()
        del between
        slopes = [
            torch.lerp(fine.roll(-1, axis).sub_(fine), middle.roll(-1, axis).sub_(middle), smoothness)
            * (weight * share)
            for axis, weight in enumerate(problem.stencil.weights, 1)
        ]
        weighted = reweighted_likelihood(state.blurred.detach(), problem, convex=True)
        assert weighted.weight is not None
        weight, counts = (
            weighted.weight * problem.at_data(scale / excess_variance),
            problem.counts * problem.at_data(gain),
        )
        return weighted.changed(
            tau=tau, knee=knee, anchor=torch.stack(slopes), weight=weight, counts=counts
        ), logs

    def convergent(self, state: State, problem: Problem, done: int, last: Problem | None) -> Regulariser:
        """With the network's maps frozen, the problem is convex."""
        return Frozen(self.statistics, self.reweight(state, problem, done, True)[0] if last is None else last)

    def scene(self, state: State, problem: Problem) -> Tensor:
        if (denoiser := self._network.denoiser) is None:
            return state.scene()
        if self._checkpoint and can_checkpoint():
            return checkpointed(self._denoised, state, problem, denoiser, use_reentrant=False)
        return self._denoised(state, problem, denoiser)

    def _denoised(self, state: State, problem: Problem, denoiser: nn.Module) -> Tensor:
        plain_state, plain = as_plain_blur(state, problem)
        with torch.no_grad():
            filters, _ = self._constants or self._prepared(plain)
        evidence = Evidence.of(plain_state, plain, filters, self._excess_variance(problem))

        def nearby(image: Tensor) -> Tensor:
            return plain.grid.crop(filters.apply(plain.grid.pad(image, 0), plain.grid, filters.middle)[0])

        denoised = denoiser(
            evidence, filters.conditions, filters.sharpness, problem.stencil.open, nearby, self._bounded
        )
        return problem.grid.inserted(denoised, state.scene())

    def _excess_variance(self, problem: Problem) -> Tensor:
        return (problem.tau / self._usual).clamp(*_STRENGTHS).square()

    def _prepared(self, problem: Problem) -> tuple[Filters, Tensor]:
        """The filters, and how much each pixel counts in the penalties: an outlier must not set them."""
        filters, measurement = Filters.of(problem, self._filtered), self._measurement.as_one_view()
        ordinary = problem.grid.replicate(repeated(inlier_weights(measurement), measurement.upsample))
        if self._bounded:  # The wide statistics carry its light further than its own blocks.
            ordinary = filters.apply(ordinary, problem.grid, filters.wide)[0].clamp(0, 1) ** 32
        return filters, filters.sensitivity * ordinary + 1e-6
