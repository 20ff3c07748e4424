"""What training minimises: errors of pixels, and of flux over a few pixels in units of their noise.

The squared error alone would delete faint sources, which cost almost no PSNR beside bright ones. The terms
are logarithms, so that every scene counts alike, with floors for the blank ones.
"""

import math

import torch
from torch import Tensor

from nbadmm_torch._measurement.measurement import per_image
from pretraining.scenes import softened
from pretraining.stream import Truth

# The width of each Gaussian aperture in pixels, and its weight.
_APERTURES = {2: ((2.0, 0.25), (5.0, 0.2)), 3: ((2.5, 0.08), (6.0, 0.08))}
_STARRY_WEIGHT = 0.35  # Of the squared error beside a point source, which says little of the rest.
_STARRY_FLUX = 2.0  # How many times more the apertures count there.
_SOURCE_WEIGHT = 12.0  # How many times more an error counts on a source, so that its flux is not shrunk.
_SKY_SOURCE_WEIGHT = 26.0  # The same on a sky, where faint sources are what is measured.
_LINEAR_RANGE = 15.0  # Of the asinh stretch, in units of the sky's noise.


def loss_of(image: Tensor, truth: Truth) -> Tensor:
    error, variance = image - truth.clean, truth.variance + 1e-3
    typical = _mean(variance.sqrt()).square()
    loss = torch.where(truth.starry, _STARRY_WEIGHT, 1.0) * (_mean(error.square()) / typical + 0.004).log()
    # These see rings and speckle beside bright stars, and a sky that is mottled far from them.
    loss = loss + 0.15 * (_robust(error, variance) + 0.004).log()
    loss = loss + truth.starry * 0.5 * (_stretched_error(image, truth) + 0.004).log()
    loss = loss + truth.starry * 0.08 * (_robust(10 * error, variance) + 0.02).log()
    if image.ndim == 4:  # Ripples in the dark are small beside the haze, but steep.
        slopes = (_robust(3 * (error - error.roll(1, axis)), variance) for axis in (-2, -1))
        loss = loss + 0.25 * sum(slopes, torch.tensor(0.02)).log()
    for width, weight in _APERTURES[image.ndim - 1]:
        loss = loss + weight * (1 + _STARRY_FLUX * truth.starry) * _flux_loss(error, variance, truth, width)
    excess = _mean(error) / (_mean(truth.clean) + 5 * (typical / error[0].numel()).sqrt())
    return (loss + 0.15 * (excess / 0.03).square().log1p()).mean()


def _robust(error: Tensor, variance: Tensor) -> Tensor:
    """Cauchy's loss, in units of the local noise."""
    return _mean((error.square() / variance).log1p())


def _stretched_error(image: Tensor, truth: Truth) -> Tensor:
    """The squared error under an asinh stretch, where a ring counts as much as a bright core."""
    noise = (truth.variance.flatten(1).median(1, keepdim=True).values + 0.05).sqrt()
    ours, true = (
        ((x - truth.extended).flatten(1) / (_LINEAR_RANGE * noise)).asinh() for x in (image, truth.clean)
    )
    return _LINEAR_RANGE**2 * _mean((ours - true).square())


def _flux_loss(error: Tensor, variance: Tensor, truth: Truth, width: float) -> Tensor:
    """The errors in apertures of that width, and for stars also their mean relative error."""
    ndim = error.ndim - 1
    area = (2 * math.sqrt(math.pi) * width) ** ndim / (ndim - 1)  # Apertures are half as wide in depth.
    near, far = (softened(truth.mean, w, ndim) for w in (width, 3 * width))
    noise = (softened(variance, width, ndim) / area + area**-2 + (0.003 * near).square()).sqrt()
    significance, misfit = (near - far).relu() / noise, softened(error, width, ndim) / noise
    source = (significance / 2.5).clamp(max=1).square()
    source_weight = per_image(torch.where(truth.is_sky, _SKY_SOURCE_WEIGHT, _SOURCE_WEIGHT), source)
    scatter = _mean((1 + source_weight * source) * 4 * (misfit / 2).square().log1p())
    # A weighted regression of the errors on the fluxes, for sources from about 10σ to 50σ. Fainter ones
    # would teach the model to brighten the noise.
    weights = significance**3 / (100 + significance.square()) / (1 + (significance / 50).square())
    precision = (weights * significance).flatten(1).sum(1) / area + 1
    bias = (weights * misfit).flatten(1).sum(1) / area / precision
    return (scatter + 0.1).log() + 0.3 * truth.starry * (bias.square() / (1 / precision + 0.01**2)).log1p()


def _mean(images: Tensor) -> Tensor:
    return torch.mean(images.flatten(1), 1)
