"""Regularisers without a network, which set their maps from the estimate every five iterations.

"smooth" and "points" put Huber's penalty on the gradient's length, with its knee at a multiple of the local
brightness f. Below the knee that is |∇f|²/f, Good's roughness. It judges contrast, not slope, so a faint
halo and a bright core are smoothed alike, peaks stay round, and nothing turns into stairs or rectangles.
At the knee it becomes isotropic total variation, which holds the dark at zero.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._admm.iteration import Variables
from nbadmm_torch._admm.problem import AITV, Huber, Penalty, Problem
from nbadmm_torch._defaults import power_laws
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._regularisers.base import Estimate, Regulariser

_KNEE = 3.0  # Times the brightness. Only a lone pixel is steeper. At 1, bright spots get flat tops.
_HAZE = 0.2  # Of the background's noise. Much more would take the faintest stars too.
_OFFSET = 10.0  # Times the counts. Any height has the same fixed points, but a low one oscillates.
_NOISY = 0.4  # The relative noise from which the data term is plain least squares.
_SKY_BLOCK = 32  # Pixels: far wider than a star.
_SKY_NOT_GIVEN = 1.05  # Below this `total_over_signal` the sky is part of the scene,
_SKY_GIVEN = 1.15  # and above this it is the background.
# A factor on the variance of a sky that was not given as background. f ≥ 0 does not stop its noise.
_FREE_SKY = 36.0
_COMPACT = 1.3  # A scene this far above its own blur is a point. A galaxy's cusp stays below.
_HALVING_EXCESS = 0.04  # The excess that halves a point's τ, over the noise in its flux.


class _FollowsNoise(Regulariser):
    """A regulariser whose maps depend on the local noise."""

    uses_least_squares = True  # See `_towards_least_squares`.

    def local_penalty(
        self, estimate: Estimate, variables: Variables, problem: Problem, noise: Tensor
    ) -> Penalty:
        """Return the penalty for a run seen as a plain blur. `noise` is relative to the whole image's."""
        raise NotImplementedError

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        return power_laws.photograph_laws() if table is None else table

    def reweight(self, estimate: Estimate, convex: bool) -> Problem:
        model, likelihood, _ = estimate.problem
        variables, plain = estimate.as_plain_blur()
        light = variables.blurred.relu()
        between_pixels = cell_means(light) if model.is_local else light
        noise = plain.model.to_scene(_relative_variance(estimate, between_pixels, plain)).sqrt()
        fit = model.detect(estimate.state.variables.blurred)
        penalty = self.local_penalty(estimate, variables, plain, noise)
        problem = Problem(model, likelihood.reweighted(fit, convex), penalty)
        # Blurred volumes lose little flux anyway, and least squares would cost them 2 dB.
        is_blurred_volume = light.ndim == 4 and model.otf is not None
        if not self.uses_least_squares or not model.is_local or is_blurred_volume:
            return problem
        variance = _relative_variance(estimate, light, plain)
        return _towards_least_squares(estimate, problem, fit.relu(), variance, noise)


class Local(_FollowsNoise):
    """AITV with τ over the local noise, which equalises the smoothing between dark and bright."""

    stored_name = predicted_run = "local"

    def local_penalty(
        self, estimate: Estimate, variables: Variables, problem: Problem, noise: Tensor
    ) -> Penalty:
        return AITV(estimate.tau / noise)


class Smooth(_FollowsNoise):
    """For resolved objects. τ/√noise is a compromise: spots are best under τ/noise, nuclei under plain τ."""

    stored_name = predicted_run = "smooth"
    penalty_type = Huber

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        return _with_tau_per_noise(super().default_laws(table), 3.0)

    def local_penalty(
        self, estimate: Estimate, variables: Variables, problem: Problem, noise: Tensor
    ) -> Penalty:
        knee = _knee(variables.scene(), problem.likelihood.background, problem)
        return Huber(estimate.tau * noise.rsqrt(), knee)


class Points(_FollowsNoise):
    """For stars. τ falls away where a source stands above its own blur, so that it keeps its flux.

    All else, noise and nebulae alike, keeps the full τ. If no background was given, the sky is part of the
    scene, and the knee counts brightness from the sky's level.
    """

    stored_name = "points"
    predicted_run = None
    penalty_type = Huber
    uses_least_squares = False

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        return _with_tau_per_noise(super().default_laws(table), 5.0)

    def prepare(self, estimate: Estimate) -> None:
        if not estimate.problem.model.is_local:
            raise ValueError('regulariser="points" compares the scene with its blur, so it takes no operator')

    def local_penalty(
        self, estimate: Estimate, variables: Variables, problem: Problem, noise: Tensor
    ) -> Penalty:
        statistics = estimate.plan.statistics
        scene = variables.scene()
        blurred = variables.blurred.relu()
        in_scene = ((_SKY_GIVEN - statistics.total_over_signal) / (_SKY_GIVEN - _SKY_NOT_GIVEN)).clamp(0, 1)
        sky = _level_between_sources(blurred) * per_image(in_scene, scene)
        flux_noise = noise * per_image(statistics.noise / statistics.sharpness, scene)
        excess = cell_means(scene.sub(blurred, alpha=_COMPACT).relu()) / (_HALVING_EXCESS * flux_noise)
        knee = _knee((scene - sky).relu(), problem.likelihood.background + _FREE_SKY * sky, problem)
        return Huber(estimate.tau / ((1 + excess) * noise), knee)


def cell_means(image: Tensor) -> Tensor:
    """Return the mean of each square or cube of neighbours, which is where its forward differences lie."""
    for axis in range(1, image.ndim):
        image = image.roll(-1, axis).add_(image)
    return image * 0.5 ** (image.ndim - 1)


def _with_tau_per_noise(table: Tensor, strength: float) -> Tensor:
    """Return the laws with τ at `strength` times the noise in the likelihood's gradient."""
    table = table.clone()
    table[:, power_laws.TAU, : power_laws.CORRELATION_TERM] = 0
    table[:, power_laws.TAU, power_laws.CONSTANT_TERM] = math.log(strength)
    table[:, power_laws.TAU, power_laws.SHARPNESS_TERM] = 1
    return table


def _relative_variance(estimate: Estimate, light: Tensor, problem: Problem) -> Tensor:
    """Return the local noise variance under this light, divided by the image's overall noise variance."""
    return estimate.local_variance(light, problem) / per_image(estimate.plan.statistics.noise.square(), light)


def _towards_least_squares(
    estimate: Estimate, problem: Problem, fit: Tensor, variance: Tensor, noise: Tensor
) -> Problem:
    """Return the problem with its data weight and τ both multiplied by a power of the local `variance`.

    Under the likelihood's weights, smoothing loses about a photon for each detail. Under least squares it
    only moves light between neighbours, but resolves less. So the noisier the image, the more of the variance
    moves. With a high offset on the counts and their mean, a weighted Poisson likelihood is least squares.
    """
    model, likelihood, penalty = problem
    statistics = estimate.plan.statistics
    mean = fit + likelihood.background
    share = per_image((statistics.relative_noise / _NOISY).clamp(max=1.0), variance)
    offset = _OFFSET * (mean.maximum(likelihood.counts) + per_image(statistics.level, mean))
    weight = model.to_counts(variance**share) / _relative_variance(estimate, fit, problem)
    least_squares = likelihood.changed(
        counts=torch.where(likelihood.counts < 0, -1, likelihood.counts + offset),
        background=likelihood.background + offset,
        weight=weight * (mean + offset) / per_image(statistics.noise.square(), mean),
        weighted_phi=mean.new_zeros((1,) * mean.ndim),
    )
    return Problem(model, least_squares, penalty.with_tau(penalty.tau * noise ** (2 * share)))


def _knee(scene: Tensor, background: Tensor, problem: Problem) -> Tensor:
    """Return Huber's knee, which falls away where the scene is as faint as the background's noise.

    Over a background, f ≥ 0 keeps upward noise and rejects downward noise, which would leave a haze.
    Without a knee there, total variation flattens that noise.
    """
    haze = _HAZE * (problem.model.to_scene(problem.likelihood.variance(background)) + 1e-12).sqrt()
    scene = cell_means(scene)
    return _KNEE * scene.square() / (scene + haze)


def _level_between_sources(image: Tensor) -> Tensor:
    """Return the medians of blocks in each plane, joined smoothly."""
    planes = image.flatten(0, -3)[:, None]
    size = image.shape[-2:]
    rows, columns = (max(length // _SKY_BLOCK, 1) for length in size)
    samples = functional.interpolate(planes, (rows * 8, columns * 8), mode="nearest-exact")
    # Unlike `median`, `sort` has a deterministic algorithm on every device.
    medians = functional.pixel_unshuffle(samples, 8).sort(1).values[:, 31:32]
    return functional.interpolate(medians, size, mode="bilinear").view_as(image)
