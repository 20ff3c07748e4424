"""What the deep model's networks are shown of a state: local quantities, in units of the local noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.problem import Problem
from nbadmm_torch._ops.updates import filtered

_DARK = 0.05  # Counts added to a local mean, so that the noise never vanishes.


class DeepFeatures(NamedTuple):
    """Images on the grid. All but the first are dimensionless."""

    noise: Tensor  # The standard deviation of a count.
    fine: Tensor  # The image's detail below a pixel or two,
    coarse: Tensor  # and from there to several pixels.
    axial: Tensor  # Its curvature across slices.
    sharp: Tensor  # The residual, deblurred,
    smooth: Tensor  # and deblurred under a penalty on slopes.
    observed: Tensor
    signal: Tensor  # The image itself.
    shot: Tensor  # The share of the variance that is Poisson's.

    @staticmethod
    def of(state: State, problem: Problem, strength: Tensor) -> "DeepFeatures":
        """`strength` is a factor on the variance: told of more noise, the networks smooth more."""
        image, otf, laplacian = state.image, problem.otf, problem.laplacian
        observed, expected = problem.counts >= 0, state.blurred + problem.background
        residual = torch.where(observed, problem.counts - expected, 0)
        mean = _softened(expected.relu() + residual / 2).relu() + _DARK
        shot = (1 + problem.phi * mean).reciprocal()
        noise = (strength * problem.over_exposure(mean)).sqrt() * shot.rsqrt()

        near, far = filtered(image, problem.grid, (-0.5 * laplacian).exp(), (-4.5 * laplacian).exp())
        residual = residual / noise
        if otf is None:
            sharp, (smooth,) = residual, filtered(residual, problem.grid, 1 / (1 + laplacian / 2))
        else:
            power = otf.real.square() + otf.imag.square()
            gains = 1.01 / (power + 0.01), 1 / (power + laplacian / 2)
            sharp, smooth = filtered(residual, problem.grid, *(otf.conj() * gain for gain in gains))
        axial = torch.zeros_like(image) if image.ndim == 3 else (_neighbours(image, 1) - image) / noise
        return DeepFeatures(
            noise, (image - near) / noise, (near - far) / noise, axial, sharp, smooth,
            observed.to(image.dtype), near / noise, shot,
        )  # fmt: skip


def _softened(image: Tensor) -> Tensor:
    """Under a 3×3 binomial filter."""
    for axis in (-2, -1):
        image = (image + _neighbours(image, axis)) / 2
    return image


def _neighbours(image: Tensor, axis: int) -> Tensor:
    return (image.roll(1, axis) + image.roll(-1, axis)) / 2
