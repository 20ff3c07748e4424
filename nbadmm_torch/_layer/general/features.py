"""What the general model's perceptron is shown at each pixel: local statistics, in units of the local noise.

They are isotropic, so the perceptron prefers no orientation. Each depends only on the pixel's surroundings.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.problem import Problem

FEATURES, CONDITIONS = 22, 7
_WIDTHS = 1.0, 2.5, 7.0  # Of the fine, middle and wide Gaussians, in pixels.
_NEGLIGIBLE = 18.0  # A gain of e⁻¹⁸.
_DARK_SHARE, _DARK = 0.02, 3e-4  # Of the nearby light, and in counts. With them the noise never vanishes.


class Filters(NamedTuple):
    """What stays the same in every round. Numbers are per image, and shaped to broadcast against images."""

    fine: Tensor  # The spectra of the three Gaussians.
    middle: Tensor
    wide: Tensor
    adjoint: Tensor  # That of Aᵀ.
    sharpness: Tensor  # ‖psf‖₂
    smoothed_sharpness: Tensor  # The same under the middle Gaussian.
    sensitivity: Tensor  # The share of each pixel's light that is observed.
    conditions: Tensor  # A description of the blur and the grid: (batch, CONDITIONS).
    apply: Callable[..., list[Tensor]]  # The backend's `filtered`.

    @staticmethod
    def of(problem: Problem, filtered: Callable[..., list[Tensor]]) -> Filters:
        laplacian, observed = problem.laplacian, (problem.counts >= 0).to(problem.laplacian.dtype)
        otf = torch.ones_like(laplacian) if problem.otf is None else problem.otf.detach()
        fine, middle, wide = (_gaussian(width, problem) for width in _WIDTHS)
        power, ndim = otf.abs().square(), len(problem.grid.shape)

        def norm(power: Tensor) -> Tensor:
            return _norm(power, problem)

        sharpness, smoothed = norm(power), norm(power * middle.square())
        passing = [
            norm(power[..., : gain.shape[-1]] * gain.square()) / norm(gain.square())
            for gain in (fine, middle, wide)
        ]
        logs = [x.flatten().log() for x in (sharpness, *passing, norm(power * laplacian) / sharpness + 1e-3)]
        constants = [torch.full_like(logs[0], x) for x in (ndim - 2.0, 1 - min(problem.stencil.weights))]
        conditions = torch.stack(
            [logs[0] / 2 + 1, logs[1] / 1.5 + 0.5, 1.5 * logs[2], 2 * logs[3], logs[4] + 0.5, *constants], 1
        )
        sensitivity = filtered(observed, problem.grid, otf.conj())[0].relu()
        conditions = conditions.expand(observed.shape[0], -1)
        return Filters(fine, middle, wide, otf.conj(), sharpness, smoothed, sensitivity, conditions, filtered)

    def inverse(self, problem: Problem, damping: float) -> Tensor:
        """Wiener's filter, damped by this share of the PSF's mean power. It keeps white noise's variance."""
        power = self.adjoint.abs().square()
        gain = (power + damping * self.sharpness.square()).reciprocal()
        return self.adjoint * (gain / _norm(power * gain.square(), problem))


class LocalStatistics(NamedTuple):
    """Images on the grid, without gradients: through them, training gains nothing and can diverge.

    `_fused.perceptron` reads them in this order.
    """

    noise: Tensor  # The standard deviation of a count, or a little more in the dark.
    scene: Tensor
    blurred: Tensor  # The iterate under the PSF. Its positive part is the light.
    fine: Tensor  # The scene under each Gaussian.
    middle: Tensor
    wide: Tensor
    slope: Tensor  # The length of the scene's gradient, and of its gradient under two Gaussians.
    fine_slope: Tensor
    middle_slope: Tensor
    roughness: Tensor  # The slope, averaged nearby and widely.
    wide_roughness: Tensor
    texture: Tensor  # The size of the finest detail, averaged nearby.
    mean: Tensor  # The light and the background, and a little more in the dark.
    background: Tensor
    sky: Tensor  # The wide geometric mean of `mean`, which bright sources hardly raise.
    matched: Tensor  # The significance of a point, and of a patch, in the residual.
    matched_wide: Tensor
    misfit: Tensor  # How far the residual's size exceeds the noise, averaged widely.
    sensitivity: Tensor

    def features(self) -> Tensor:
        """For flattened images, the network's input: (batch, FEATURES, pixels)."""
        light, above_sky = self.blurred.relu(), self.background - self.sky
        amounts = [
            self.scene, light, self.fine, self.middle, self.wide,
            self.slope, self.fine_slope, self.middle_slope, self.roughness, self.wide_roughness, self.texture,
            self.scene - self.fine, self.fine - self.middle, self.scene + above_sky, light + above_sky,
            self.mean,
        ]  # fmt: skip
        x = torch.stack([*amounts, self.matched, self.matched_wide, self.misfit], 1)
        x[:, : len(amounts)] *= (20 / self.noise)[:, None]
        x = x.abs().add_(1).log_().copysign_(x)
        shares = self.background / self.mean, self.mean / self.noise.square(), self.sensitivity
        return torch.cat([x, torch.stack(shares, 1)], 1)


def local_statistics(
    state: State, problem: Problem, filters: Filters, excess_variance: Tensor
) -> LocalStatistics:
    """The transforms that need the most memory come first, while few of the images exist."""
    scene = state.scene()
    fine, middle, wide = filters.apply(scene, problem.grid, filters.fine, filters.middle, filters.wide)
    mean, noise, residual, counted = noisy_residual(state, problem, wide, excess_variance)
    matched, matched_wide = filters.apply(
        residual, problem.grid, filters.adjoint, filters.adjoint * filters.middle
    )
    matched, matched_wide = matched.div_(filters.sharpness), matched_wide.div_(filters.smoothed_sharpness)
    (misfit,) = filters.apply(
        residual.abs_().clamp_(max=4.0).sub_(0.8).mul_(counted).mul_(10), problem.grid, filters.wide
    )
    del residual
    (texture,) = filters.apply((scene - fine).abs_(), problem.grid, filters.middle)
    (log_sky,) = filters.apply(mean.log(), problem.grid, filters.wide)
    slope = _slope(scene, problem)
    roughness, wide_roughness = filters.apply(slope, problem.grid, filters.middle, filters.wide)
    fine_slope, middle_slope = _slope(fine, problem), _slope(middle, problem)
    blurred, background = state.blurred.detach(), problem.background.expand_as(scene)
    return LocalStatistics(
        noise, scene, blurred, fine, middle, wide,
        slope, fine_slope, middle_slope, roughness, wide_roughness, texture,
        mean, background, log_sky.exp_(), matched, matched_wide, misfit, filters.sensitivity,
    )  # fmt: skip


def noisy_residual(
    state: State, problem: Problem, nearby: Tensor, excess_variance: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mean counts, their noise, the residual over it, and where it counts.

    `nearby` is the scene, smoothed.
    """
    mean = torch.add(state.blurred.relu(), nearby.relu(), alpha=_DARK_SHARE) + (problem.background + _DARK)
    noise = (problem.variance(mean) * excess_variance).sqrt()
    residual = (problem.counts - state.blurred).sub_(problem.background) / noise
    counted = problem.counts >= 0
    if problem.saturated is not None:
        counted = counted & ~(problem.saturated & (residual < 0))
    return mean, noise, residual * counted, counted


def _gaussian(width: float, problem: Problem) -> Tensor:
    """Its spectrum, without the columns that are below the rounding of single precision."""
    sine = (_NEGLIGIBLE / 2) ** 0.5 / (width * problem.stencil.weights[-1])
    columns = int(math.asin(min(sine, 1.0)) / math.pi * problem.grid.shape[-1]) + 1
    return (-0.5 * width**2 * problem.laplacian[..., :columns]).clamp(min=-40.0).exp()


def _norm(power: Tensor, problem: Problem) -> Tensor:
    """The 2-norm of the filter with this power spectrum. In a half spectrum, most columns stand for two."""
    column = torch.arange(power.shape[-1], device=power.device)
    copies = torch.where((column > 0) & (2 * column < problem.grid.shape[-1]), 2, 1)
    return ((power * copies).sum(problem.grid.axes, keepdim=True) / math.prod(problem.grid.shape)).sqrt()


def _slope(image: Tensor, problem: Problem) -> Tensor:
    """The gradient's length at each pixel, from the differences on both of its sides."""
    total = torch.zeros_like(image)
    for axis, weight in enumerate(problem.stencil.weights, 1):
        squares, inner = image.diff(dim=axis).square_(), image.shape[axis] - 1
        for start in (0, 1):
            total.narrow(axis, start, inner).add_(squares, alpha=weight**2)
        del squares
        if not problem.stencil.open:
            across = (image.select(axis, 0) - image.select(axis, -1)).square_()
            for end in (0, -1):
                total.select(axis, end).add_(across, alpha=weight**2)
    return total.sqrt_()
