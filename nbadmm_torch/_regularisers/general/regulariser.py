"""The general model's convex regulariser, which a small network reweights between rounds of ADMM.

    R(f) = Σ τ huber(|Df − a|; knee)

At each pixel the network sets τ, the knee, and the anchor a as a share of the last estimate's smoothed
gradient. A slope like that of its surroundings then costs nothing, so the penalty can be of second
order where the scene is smooth. Any such penalty takes some light from a source. So the network also
scales the counts, by at most a few times the noise in a point's flux.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Collection
from typing import cast

import torch
from torch import Tensor, nn

from nbadmm_torch._admm.forward_models import psf_reach
from nbadmm_torch._admm.problem import Huber, Problem
from nbadmm_torch._defaults.power_laws import photograph_laws
from nbadmm_torch._measurement.measurement import Measurement
from nbadmm_torch._measurement.statistics import inlier_weights
from nbadmm_torch._ops.bins import repeated
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._regularisers.base import Estimate, Plan, Regulariser
from nbadmm_torch._regularisers.classical import cell_means
from nbadmm_torch._regularisers.general.denoiser import Denoiser, gather_evidence
from nbadmm_torch._regularisers.general.features import (
    Filters,
    LocalStatistics,
    build_filters,
    local_statistics,
)
from nbadmm_torch._regularisers.general.network import Perceptrons

ITERATIONS = 60  # Later rounds repeat the last of these.
PLANE_PERIOD = 10  # The iterations in a round. The networks take longer than the iterations between them,
VOLUME_PERIOD = 6  # and a plane needs fewer rounds than a volume.
_PLANE_MARGIN = 28  # Four widths of the wide Gaussian.
_VOLUME_MARGIN = 8
_STRENGTHS = 1 / 64, 64.0  # The range of τ over its default.


class General(Regulariser):
    """The general model. A τ of k times the default tells its networks of k times the noise."""

    stored_name = "general"
    period = VOLUME_PERIOD
    penalty_type = Huber
    predicted_run = None
    scheduled_iterations = ITERATIONS
    subtracts_sky = True
    has_kernel = True
    bins_wide_psfs = True

    def __init__(self, network: Perceptrons | None = None, denoiser: nn.Module | None = None) -> None:
        super().__init__()
        self.network = Perceptrons() if network is None else network
        self.denoiser = Denoiser() if denoiser is None else denoiser
        self.plane_period = PLANE_PERIOD

    def get_extra_state(self) -> Tensor:
        """Return the length of the rounds that the networks were trained with, on planes."""
        return cast("nn.Linear", self.network.layers[0]).bias.new_tensor([self.plane_period])

    def set_extra_state(self, state: Tensor) -> None:
        if not state.is_meta:
            self.plane_period = round(state.item())

    def set_learning(self, learn: Collection[str]) -> None:
        self.network.requires_grad_("network" in learn)

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        return photograph_laws() if table is None else table

    def adjust_plan(self, plan: Plan) -> Plan:
        if plan.measurement.operator is not None:
            raise ValueError('the general model reads a PSF, so an operator needs model="guided" or a prior')
        return plan

    def margins(self, measurement: Measurement) -> tuple[int, ...]:
        """A plane's margins keep its opposite edges out of each other's wide statistics.

        A volume's opposite faces share what lies beyond half the PSF's reach, which saves most of the grid.
        What lies there gives only a smooth haze, and no light of the frame itself wraps around.
        """
        reaches = psf_reach(measurement)
        if measurement.ndim == 2:
            return tuple(max(reach, _PLANE_MARGIN) for reach in reaches)
        return tuple(min(reach, max((reach + 1) // 2, _VOLUME_MARGIN)) for reach in reaches)

    def extend(self, image: Tensor, grid: Grid) -> Tensor:
        return grid.replicate(image)

    def prepare(self, estimate: Estimate) -> None:
        """Find the filters, and how much each pixel counts in ADMM's penalties: outliers must not."""
        _, problem = estimate.as_plain_blur()
        measurement = estimate.plan.measurement
        filters = build_filters(problem, estimate.updates.filtered)
        inliers = problem.model.grid.replicate(repeated(inlier_weights(measurement), measurement.upsample))
        # Dilate the outliers' mask, since the wide filter spreads an outlier beyond it.
        inliers = filters.apply(inliers, problem.model.grid, filters.wide)[0].clamp(0, 1) ** 32
        estimate.workspace["filters"] = filters
        estimate.workspace["pixel weights"] = filters.sensitivity * inliers + 1e-6

    def statistics(self, estimate: Estimate) -> LocalStatistics:
        """Return what the perceptrons read."""
        filters = estimate.workspace["filters"]
        return local_statistics(
            *estimate.as_plain_blur(), filters, _excess_variance(estimate), estimate.updates
        )

    def round_length(self, estimate: Estimate) -> int:
        period = self._period(estimate)
        return period - estimate.iteration % period

    def _period(self, estimate: Estimate) -> int:
        return self.plane_period if estimate.plan.measurement.ndim == 2 else VOLUME_PERIOD

    def begin_round(self, estimate: Estimate) -> tuple[Problem, Tensor]:
        model, likelihood, _ = estimate.problem
        *maps, count_factor, weight_factor, log_betas = estimate.recompute(self._round_maps, estimate)
        likelihood = likelihood.reweighted(model.detect(estimate.state.variables.blurred), convex=True)
        assert likelihood.weight is not None
        likelihood = likelihood.changed(
            counts=likelihood.counts * model.to_counts(count_factor),
            weight=likelihood.weight * model.to_counts(weight_factor / _excess_variance(estimate)),
        )
        return Problem(model, likelihood, Huber(*maps)), log_betas

    def _round_maps(self, estimate: Estimate) -> tuple[Tensor, ...]:
        """Return τ, the knee, the anchor, the factors on counts and likelihood, and ADMM's log-penalties."""
        filters: Filters = estimate.workspace["filters"]
        local = self.statistics(estimate)
        conditions = _round_conditions(filters, estimate.iteration, self._period(estimate))
        updates = estimate.updates
        log_betas = self.network.log_betas(local, estimate.workspace["pixel weights"], conditions, updates)
        *on_pixels, count_factor, weight_factor = self.network(local, conditions, filters.sharpness, updates)
        fine = local.fine
        middle = local.middle
        del local  # Its images are freed early, which matters for a large volume.
        tau, knee, share, smoothness = updates.fused(_maps_between_pixels)(*on_pixels)
        del on_pixels
        weights = estimate.problem.model.stencil.weights
        anchor = updates.fused(_anchor)(fine, middle, share, smoothness, weights)
        return tau, knee, anchor, count_factor, weight_factor, log_betas

    def frozen_problem(self, estimate: Estimate, last: Problem | None) -> Problem:
        """With the network's maps frozen, the problem is convex."""
        return self.begin_round(estimate)[0] if last is None else last

    def finish(self, estimate: Estimate) -> Tensor:
        return estimate.recompute(self._denoised_scene, estimate)

    def _denoised_scene(self, estimate: Estimate) -> Tensor:
        filters: Filters = estimate.workspace["filters"]
        variables, problem = estimate.as_plain_blur()
        grid = problem.model.grid
        evidence = gather_evidence(variables, problem, filters, _excess_variance(estimate))

        def nearby(image: Tensor) -> Tensor:
            return grid.crop(filters.apply(grid.pad(image, 0), grid, filters.middle)[0])

        denoised = self.denoiser(
            evidence, filters.conditions, filters.sharpness, problem.model.stencil.open, nearby
        )
        return grid.inserted(denoised, estimate.scene)


def _maps_between_pixels(
    log_tau: Tensor, log_knee: Tensor, share_logit: Tensor, smoothness_logit: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return τ, the knee, and the anchor's share and smoothness, where the differences lie."""
    return (
        cell_means(log_tau).exp(),
        cell_means(log_knee).exp(),
        cell_means(share_logit).sigmoid(),
        cell_means(smoothness_logit).sigmoid(),
    )


def _anchor(
    fine: Tensor, middle: Tensor, share: Tensor, smoothness: Tensor, weights: tuple[float, ...]
) -> Tensor:
    """Return a share of the gradient of the scene, smoothed between the two widths: (axes, batch, *grid)."""
    slopes = []
    for axis, weight in enumerate(weights, 1):
        slope = torch.lerp(fine.roll(-1, axis).sub_(fine), middle.roll(-1, axis).sub_(middle), smoothness)
        slopes.append(slope * (weight * share))
    return torch.stack(slopes)


def _excess_variance(estimate: Estimate) -> Tensor:
    """Return the factor on the noise's variance: the square of τ over its default for white noise."""
    plan = estimate.plan
    for_white_noise = plan.default_tau / plan.statistics.correlation_area.view_as(plan.default_tau).sqrt()
    return (estimate.tau / for_white_noise).clamp(*_STRENGTHS).square()


def _round_conditions(filters: Filters, iteration: int, period: int) -> Tensor:
    """Return the description of the blur, with three numbers that say how far the run has come."""
    last_round = ITERATIONS // period - 1
    progress = min(iteration // period, last_round) / last_round
    stage = 2 * progress - 1, float(progress == 0), float(progress == 1)
    columns = [torch.full_like(filters.conditions[:, :1], value) for value in stage]
    return torch.cat([filters.conditions, *columns], 1)
