"""The regularisers. Each sets its maps from the estimate between rounds, which is iterative reweighting.

"smooth" and "points" put Huber's penalty on the gradient's length, with its knee at a multiple of the local
brightness f. Below the knee that is |∇f|²/f, Good's roughness: it judges contrast, not slope, so a faint
halo and a bright core are smoothed alike, peaks stay round, and nothing turns into stairs or rectangles.
At the knee it becomes isotropic total variation, which holds the dark at zero.
"""

import sys

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.backend import Updates
from nbadmm_torch._iteration.equivalent import as_plain_blur
from nbadmm_torch._iteration.likelihood import reweighted_likelihood
from nbadmm_torch._iteration.measurement import per_image
from nbadmm_torch._iteration.problem import Geometry, Problem
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._ops.grid import Grid

_ROUND = 5  # Iterations between reweightings, under a schedule.
RELAXATION = 1.6  # It saves about a third of the iterations; 1.85 oscillates.
_KNEE = 3.0  # Only a lone pixel is steeper. At 1, bright spots get flat tops and lose 8 dB.
_DARK_SHARE = 0.05  # Of the mean count. It is added to the fit, whose noise would otherwise reach zero.
_HAZE = 0.2  # Of the background's noise. Much more would take the faintest stars too.
_OFFSET = 10.0  # Times the counts. Any height has the same fixed points, but a low one oscillates.
_NOISY = 0.4  # The relative noise from which the data term is plain least squares.
_SKY_BLOCK = 32  # Pixels: far wider than a star.
_SKY_GIVEN = 1.05, 1.15  # Over this range of `total_over_signal`, the background counts as given.
# f ≥ 0 does not stop noise around a sky that was not given. So in the knee its variance counts more.
_FREE_SKY = 36.0
_COMPACT = 1.3  # A scene this far above its own blur is a point. A galaxy's cusp stays below.
_HALVING_EXCESS = 0.04  # The excess that halves a point's τ, over the noise in its flux.
# First penalties, as shares of each term's curvature. Weak edges let points form before the rest settles.
_FIRST_DATA, _FIRST_EDGE = 0.1, 0.05
_FIRST_DATA_AITV = 0.5  # Without a knee, a weaker hold on the data only slows the run.


class Regulariser:
    """What a run asks of a regulariser. As it stands, it keeps the problem's own τ."""

    reweights = keeps_flux = False
    # Huber's penalty comes with weak, relaxed ADMM penalties, and so with the convex form of the likelihood.
    huber = False
    usual_tau: float | None = None  # Over the noise in the likelihood's gradient; or by `Defaults`.
    trained_iterations = 0  # Under a tolerance, the schedule is still followed for this long.

    def __init__(self, statistics: ImageStatistics, beta: Tensor | None = None) -> None:
        """`beta` is the data penalty, if the caller chose it."""
        self.statistics, self.beta = statistics, beta

    def with_margins(self, geometry: Geometry) -> Geometry:
        return geometry

    def floor(self, boundary: str) -> Tensor | None:
        """A level for each image, if the scene is to stay above that in place of zero."""
        return None

    def extended(self, image: Tensor, grid: Grid) -> Tensor:
        """The first image, on the grid."""
        return grid.mirror(image)

    def compute_with(self, updates: Updates, checkpoint: bool) -> None:
        """Take the run's kernels and its checkpointing, for a network that can use them."""

    def convergent(self, state: State, problem: Problem, done: int, last: Problem | None) -> "Regulariser":
        """What goes on to a tolerance, after a schedule whose last round had the problem `last`."""
        return self

    def scene(self, state: State, problem: Problem) -> Tensor:
        """The result, on the grid, of a run that ends in this state."""
        return state.scene()

    def reweight(
        self, state: State, problem: Problem, done: int, convex: bool
    ) -> tuple[Problem, Tensor | None]:
        """The problem for the round after `done` iterations, and its log-penalties if it sets them."""
        weighted = reweighted_likelihood(state.blurred, problem, convex or self.huber)
        if self.reweights:
            plain_state, plain = as_plain_blur(state, problem)
            light = plain_state.blurred.relu()
            between = cell_means(light) if problem.operator is None else light
            noise = plain.at_scene(self._relative_variance(between, plain)).sqrt()
            tau, knee = self.maps(plain_state, plain, noise)
            weighted = weighted.changed(tau=tau, knee=knee)
            # Blurred volumes lose little flux anyway, and least squares would cost them 2 dB.
            if self.keeps_flux and problem.operator is None and (light.ndim == 3 or problem.otf is None):
                fit, variance = problem.detected(state.blurred).relu(), self._relative_variance(light, plain)
                weighted = self._keeping_flux(fit, weighted, variance, noise)
        return weighted, with_data_penalty(
            curvature_penalties(state, weighted), self.beta
        ) if self.huber else None

    def round_length(self, done: int, problem: Problem) -> int:
        """The iterations from `done` to the next reweighting, under a schedule."""
        return _ROUND - done % _ROUND if self.reweights or problem.pedestal is not None else sys.maxsize

    def maps(self, state: State, problem: Problem, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        """τ and Huber's knee, given the noise where each difference lies, over that of the whole image."""
        return problem.tau, None

    def _relative_variance(self, light: Tensor, problem: Problem) -> Tensor:
        """That of the counts under this light, over that of the whole image."""
        mean = light + (problem.background + _DARK_SHARE * per_image(self.statistics.level, light))
        return problem.variance(mean) / per_image(self.statistics.noise.square(), light)

    def _keeping_flux(self, fit: Tensor, problem: Problem, variance: Tensor, noise: Tensor) -> Problem:
        """The same balance at each pixel, with the local `variance` moved from the likelihood into τ.

        Under the likelihood's weights, smoothing loses about a photon for each detail. Under least squares
        it only moves light between neighbours, but resolves less. So the noisier the image, the more of the
        variance moves. With a high offset on counts and mean,
        a weighted Poisson likelihood is least squares.
        """
        statistics, mean = self.statistics, fit + problem.background
        share = per_image((statistics.relative_noise / _NOISY).clamp(max=1.0), variance)
        offset = _OFFSET * (mean.maximum(problem.counts) + per_image(statistics.level, mean))
        weight = problem.at_data(variance**share) / self._relative_variance(fit, problem)
        return problem.changed(
            counts=torch.where(problem.counts < 0, -1, problem.counts + offset),
            background=problem.background + offset,
            weight=weight * (mean + offset) / per_image(statistics.noise.square(), mean),
            weighted_phi=mean.new_zeros((1,) * mean.ndim),
            tau=problem.tau * noise ** (2 * share),
        )


class AITV(Regulariser):
    """τ (‖Df‖₁ − α‖Df‖₂,₁) with one τ: the objective as the paper states it."""


class Local(Regulariser):
    """AITV with τ over the local noise, which equalises the smoothing between dark and bright."""

    reweights = keeps_flux = True

    def maps(self, state: State, problem: Problem, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        return problem.tau / noise, None


class Smooth(Regulariser):
    """For resolved objects. τ/√noise is a compromise: spots are best under τ/noise, nuclei under plain τ."""

    reweights, keeps_flux, huber, usual_tau = True, True, True, 3.0

    def maps(self, state: State, problem: Problem, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        return problem.tau * noise.rsqrt(), _knee(state.scene(), problem.background, problem)


class Points(Regulariser):
    """For stars. τ falls away where a source stands above its own blur, so that it keeps its flux.

    What does not, noise and nebulae alike, keeps the full τ. If no background was given, the sky is
    part of the scene, and the knee counts brightness from its level.
    """

    reweights, huber, usual_tau = True, True, 5.0

    def maps(self, state: State, problem: Problem, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        if problem.operator is not None:
            raise ValueError('regulariser="points" compares the scene with its blur, so it takes no operator')
        scene, blurred, statistics = state.scene(), state.blurred.relu(), self.statistics
        low, high = _SKY_GIVEN
        sky = _sky(blurred) * per_image(
            ((high - statistics.total_over_signal) / (high - low)).clamp(0, 1), scene
        )
        flux_noise = noise * per_image(statistics.noise / statistics.sharpness, scene)
        excess = cell_means(scene.sub(blurred, alpha=_COMPACT).relu()) / (_HALVING_EXCESS * flux_noise)
        knee = _knee((scene - sky).relu(), problem.background + _FREE_SKY * sky, problem)
        return problem.tau / ((1 + excess) * noise), knee


class Frozen(Regulariser):
    """Keeps the maps that another regulariser set in `problem`."""

    huber = True

    def __init__(self, statistics: ImageStatistics, problem: Problem) -> None:
        super().__init__(statistics)
        self._problem = problem

    def reweight(
        self, state: State, problem: Problem, done: int, convex: bool
    ) -> tuple[Problem, Tensor | None]:
        return self._problem, None


REGULARISERS: dict[str, type[Regulariser]] = {
    "aitv": AITV,
    "local": Local,
    "smooth": Smooth,
    "points": Points,
}


def curvature_penalties(state: State, problem: Problem) -> Tensor:
    """Log-penalties of shape (batch, 3): shares of each term's curvature where the light is."""
    assert problem.weight is not None

    def total(field: Tensor) -> Tensor:
        return field.flatten(1).sum(1)

    light = problem.detected(state.blurred).relu() + torch.finfo(state.image.dtype).eps
    share = light if problem.exposure is None else light * problem.exposure.square()
    first = _FIRST_DATA_AITV if problem.knee is None else _FIRST_DATA
    data = first * total(share) / total(share * (light + problem.background) / problem.weight)
    if problem.operator is not None:
        share = light = state.image.relu() + torch.finfo(state.image.dtype).eps
    else:
        share, light = problem.at_scene(share), problem.at_scene(light)
    edge = _FIRST_EDGE * total(share * problem.tau) / total(share * light)
    edge = edge.clamp(1e-6 * data, 1e3 * data)  # A blank image has no light to judge by.
    return torch.stack([data, edge, edge.minimum(data)], 1).log()


def with_data_penalty(log_penalties: Tensor, beta: Tensor | None) -> Tensor:
    """The same ratios, to a data penalty of `beta` if there is one."""
    return log_penalties if beta is None else log_penalties - log_penalties[:, :1] + beta.log()[:, None]


def cell_means(image: Tensor) -> Tensor:
    """The mean of each square or cube of neighbours, which is where its forward differences lie."""
    for axis in range(1, image.ndim):
        image = image.roll(-1, axis).add_(image)
    return image * 0.5 ** (image.ndim - 1)


def _knee(scene: Tensor, background: Tensor, problem: Problem) -> Tensor:
    """Over a background, f ≥ 0 keeps upward noise and rejects downward noise, which would leave a haze.

    So the knee falls away where the scene is that faint, and total variation flattens the noise.
    """
    haze = _HAZE * (problem.at_scene(problem.variance(background)) + 1e-12).sqrt()
    scene = cell_means(scene)
    return _KNEE * scene.square() / (scene + haze)


def _sky(image: Tensor) -> Tensor:
    """The level between the sources: the medians of blocks in each plane, joined smoothly."""
    planes, size = image.flatten(0, -3)[:, None], image.shape[-2:]
    rows, columns = (max(n // _SKY_BLOCK, 1) for n in size)
    samples = functional.interpolate(planes, (rows * 8, columns * 8), mode="nearest-exact")
    medians = functional.pixel_unshuffle(samples, 8).median(1, keepdim=True).values
    return functional.interpolate(medians, size, mode="bilinear").view_as(image)
