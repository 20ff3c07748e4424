"""What the general model's perceptron is shown at each pixel: local statistics, in units of the local noise.

They are isotropic, so the perceptron prefers no orientation. Each depends only on the pixel's surroundings.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._admm.backend import Updates
from nbadmm_torch._admm.iteration import Variables
from nbadmm_torch._admm.problem import Likelihood, Problem
from nbadmm_torch._ops.updates import Stencil

FEATURES = 22
CONDITIONS = 7
_WIDTHS = 1.0, 2.5, 7.0  # Of the fine, middle and wide Gaussians, in pixels.
_NEGLIGIBLE = 18.0  # A gain of e⁻¹⁸.
_DARK_SHARE = 0.02  # Of the nearby light, which is added to the mean so that the noise never vanishes,
_DARK = 3e-4  # as are these counts.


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

    def inverse(self, problem: Problem, damping: float) -> Tensor:
        """Return Wiener's filter, damped by this share of the PSF's mean power, at a noise gain of 1."""
        power = _power(self.adjoint)
        gain = (power + damping * self.sharpness.square()).reciprocal()
        return self.adjoint * (gain / problem.model.grid.filter_norm(power * gain.square()))


def build_filters(problem: Problem, filtered: Callable[..., list[Tensor]]) -> Filters:
    """Return the filters of a plain blur. `filtered` is the backend's function of that name."""
    model = problem.model
    norm = model.grid.filter_norm
    otf = torch.ones_like(model.laplacian) if model.otf is None else model.otf
    power = _power(otf)
    fine, middle, wide = (_gaussian(width, problem) for width in _WIDTHS)
    sharpness = norm(power)
    smoothed_sharpness = norm(power[..., : middle.shape[-1]] * middle.square())

    def log_passed(gain: Tensor) -> Tensor:
        """Return the log of the share of a Gaussian's norm that the blur lets through."""
        return (norm(power[..., : gain.shape[-1]] * gain.square()) / norm(gain.square())).flatten().log()

    log_sharpness = sharpness.flatten().log()
    log_steepness = (norm(power * model.laplacian) / sharpness + 1e-3).flatten().log()
    conditions = [
        log_sharpness / 2 + 1,
        log_passed(fine) / 1.5 + 0.5,
        1.5 * log_passed(middle),
        2 * log_passed(wide),
        log_steepness + 0.5,
        torch.full_like(log_sharpness, len(model.grid.shape) - 2.0),
        torch.full_like(log_sharpness, 1 - min(model.stencil.weights)),
    ]
    observed = (problem.likelihood.counts >= 0).to(model.laplacian.dtype)
    return Filters(
        fine,
        middle,
        wide,
        adjoint=otf.conj(),
        sharpness=sharpness,
        smoothed_sharpness=smoothed_sharpness,
        sensitivity=filtered(observed, model.grid, otf.conj())[0].relu(),
        conditions=torch.stack(conditions, 1).expand(observed.shape[0], -1),
        apply=filtered,
    )


class LocalStatistics(NamedTuple):
    """Images on the grid. `_fused.perceptron` reads them in this order."""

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
        """Return the network's input, for flattened images: (batch, FEATURES, pixels)."""
        light = self.blurred.relu()
        above_sky = self.background - self.sky
        amounts = [
            self.scene, light, self.fine, self.middle, self.wide,
            self.slope, self.fine_slope, self.middle_slope, self.roughness, self.wide_roughness, self.texture,
            self.scene - self.fine, self.fine - self.middle, self.scene + above_sky, light + above_sky,
            self.mean,
        ]  # fmt: skip
        x = torch.stack([*amounts, self.matched, self.matched_wide, self.misfit], 1)
        x[:, : len(amounts)] *= (20 / self.noise)[:, None]
        x = x.abs().log1p().copysign(x)
        shares = self.background / self.mean, self.mean / self.noise.square(), self.sensitivity
        return torch.cat([x, torch.stack(shares, 1)], 1)


def local_statistics(
    variables: Variables, problem: Problem, filters: Filters, excess_variance: Tensor, updates: Updates
) -> LocalStatistics:
    """Return the statistics of a plain blur. The transforms that need the most memory come first."""
    grid = problem.model.grid
    scene = variables.scene()
    fine, middle, wide = filters.apply(scene, grid, filters.fine, filters.middle, filters.wide)
    mean, noise, residual, excess_size = updates.fused(_residual_statistics)(
        variables.blurred, problem.likelihood, wide, excess_variance
    )
    smoothed_adjoint = filters.adjoint[..., : filters.middle.shape[-1]] * filters.middle
    matched, matched_wide = filters.apply(residual, grid, filters.adjoint, smoothed_adjoint)
    matched = matched / filters.sharpness
    matched_wide = matched_wide / filters.smoothed_sharpness
    del residual
    (misfit,) = filters.apply(excess_size, grid, filters.wide)
    del excess_size
    (texture,) = filters.apply((scene - fine).abs(), grid, filters.middle)
    (log_sky,) = filters.apply(mean.log(), grid, filters.wide)
    find_slope = updates.fused(_slope)
    stencil = problem.model.stencil
    slope = find_slope(scene, stencil)
    roughness, wide_roughness = filters.apply(slope, grid, filters.middle, filters.wide)
    return LocalStatistics(
        noise=noise,
        scene=scene,
        blurred=variables.blurred,
        fine=fine,
        middle=middle,
        wide=wide,
        slope=slope,
        fine_slope=find_slope(fine, stencil),
        middle_slope=find_slope(middle, stencil),
        roughness=roughness,
        wide_roughness=wide_roughness,
        texture=texture,
        mean=mean,
        background=problem.likelihood.background.expand_as(scene),
        sky=log_sky.exp_(),
        matched=matched,
        matched_wide=matched_wide,
        misfit=misfit,
        sensitivity=filters.sensitivity,
    )


def _residual_statistics(
    blurred: Tensor, likelihood: Likelihood, nearby: Tensor, excess_variance: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the first three results of `noisy_residual`, and how far the residual's size exceeds noise."""
    mean, noise, residual, informative = noisy_residual(blurred, likelihood, nearby, excess_variance)
    # The mean size of unit Gaussian noise is 0.8.
    return mean, noise, residual, residual.abs().clamp(max=4.0).sub_(0.8).mul_(10) * informative


def noisy_residual(
    blurred: Tensor, likelihood: Likelihood, nearby: Tensor, excess_variance: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the mean counts, their noise, the residual over that noise, and the mask of informative counts.

    `nearby` is the smoothed scene, and `excess_variance` a factor on the likelihood's variance.
    """
    mean = torch.add(blurred.relu(), nearby.relu(), alpha=_DARK_SHARE) + (likelihood.background + _DARK)
    noise = (likelihood.variance(mean) * excess_variance).sqrt()
    residual, informative = likelihood.residual(blurred)
    return mean, noise, residual / noise, informative


def _power(spectrum: Tensor) -> Tensor:
    return (spectrum * spectrum.conj()).real


def _gaussian(width: float, problem: Problem) -> Tensor:
    """Return its spectrum, without the columns that are below the rounding of single precision."""
    sine = (_NEGLIGIBLE / 2) ** 0.5 / (width * problem.model.stencil.weights[-1])
    columns = int(math.asin(min(sine, 1.0)) / math.pi * problem.model.grid.shape[-1]) + 1
    return (-0.5 * width**2 * problem.model.laplacian[..., :columns]).clamp(min=-40.0).exp()


def _slope(image: Tensor, stencil: Stencil) -> Tensor:
    """Return the gradient's length at each pixel, from the differences on both of its sides."""
    total = torch.full_like(image, torch.finfo(image.dtype).tiny ** 0.5)  # The root has no derivative at 0.
    for axis, weight in enumerate(stencil.weights, 1):
        squares = image.diff(dim=axis).square_()
        inner = image.shape[axis] - 1
        for start in (0, 1):
            total.narrow(axis, start, inner).add_(squares, alpha=weight**2)
        del squares
        if not stencil.open:
            across = (image.select(axis, 0) - image.select(axis, -1)).square_()
            for end in (0, -1):
                total.select(axis, end).add_(across, alpha=weight**2)
    return total.sqrt_()
