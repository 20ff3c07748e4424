"""What the deep model's networks are shown of a state: local quantities, in units of the local noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._admm.iteration import Variables
from nbadmm_torch._admm.problem import Problem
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


def compute_features(variables: Variables, problem: Problem, strength: Tensor) -> DeepFeatures:
    """Return the features of a plain blur. `strength` is a factor on the variance: more smooths more."""
    model, likelihood, _ = problem
    image = variables.image
    laplacian = model.laplacian
    observed = likelihood.counts >= 0
    expected = variables.blurred + likelihood.background
    residual = torch.where(observed, likelihood.counts - expected, 0)
    mean = _softened(expected.relu() + residual / 2).relu() + _DARK
    poisson_share = (1 + likelihood.phi * mean).reciprocal()
    noise = (strength * likelihood.per_exposure(mean)).sqrt() * poisson_share.rsqrt()

    near, far = filtered(image, model.grid, (-0.5 * laplacian).exp(), (-4.5 * laplacian).exp())
    residual = residual / noise
    if model.otf is None:
        sharp = residual
        (smooth,) = filtered(residual, model.grid, 1 / (1 + laplacian / 2))
    else:
        power = model.otf.real.square() + model.otf.imag.square()
        gains = 1.01 / (power + 0.01), 1 / (power + laplacian / 2)
        sharp, smooth = filtered(residual, model.grid, *(model.otf.conj() * gain for gain in gains))
    return DeepFeatures(
        noise,
        fine=(image - near) / noise,
        coarse=(near - far) / noise,
        axial=torch.zeros_like(image) if image.ndim == 3 else (_neighbours(image, 1) - image) / noise,
        sharp=sharp,
        smooth=smooth,
        observed=observed.to(image.dtype),
        signal=near / noise,
        shot=poisson_share,
    )


def _softened(image: Tensor) -> Tensor:
    """Return the image under a 3×3 binomial filter."""
    for axis in (-2, -1):
        image = (image + _neighbours(image, axis)) / 2
    return image


def _neighbours(image: Tensor, axis: int) -> Tensor:
    return (image.roll(1, axis) + image.roll(-1, axis)) / 2
