"""What training minimises: the squared error, and errors of flux over a few pixels in units of their noise.

The first alone would delete faint sources, which cost almost no PSNR beside bright ones.
"""

import math

import torch
from torch import Tensor

from pretraining.general.stream import Truth
from pretraining.scenes import softened

# The width of each Gaussian aperture in pixels, and its weight.
_APERTURES = {2: ((2.0, 0.25), (5.0, 0.2)), 3: ((2.5, 0.08), (6.0, 0.08))}
_STARRY_WEIGHT = 0.25  # Of the squared error beside a point source, which says little of the rest.
_STRETCHED_WEIGHT, _LINEAR_RANGE = 0.7, 10.0  # That range is in units of the sky's noise.
_STARRY_FLUX = 4.0  # How many times more the apertures count there.
_SOURCE_WEIGHT = 12.0  # How many times more an error counts on a source, so that its flux is not shrunk.


def loss_of(image: Tensor, truth: Truth) -> Tensor:
    """A sum of logarithms, so that every scene counts alike, with floors for the blank ones."""
    ndim, error, variance = image.ndim - 1, image - truth.clean, truth.variance + 1e-3
    typical = _mean(variance.sqrt()).square()
    loss = torch.where(truth.starry, _STARRY_WEIGHT, 1.0) * (_mean(error.square()) / typical + 0.004).log()
    # The same in units of the local noise, and robust: it sees rings and speckle beside bright stars.
    loss = loss + 0.15 * (_mean((error.square() / variance).log1p()) + 0.004).log()
    if ndim == 3:  # The same for slopes: it sees ripples in the dark, which are small beside the haze.
        slopes = sum(
            _mean(
                (9 * error.diff(dim=axis).square() / variance.narrow(axis, 1, error.shape[axis] - 1)).log1p()
            )
            for axis in (-2, -1)
        )
        loss = loss + 0.25 * (slopes + 0.02).log()
    # The same at a tenth of the noise: far from a star, the sky must be as even as it is without one.
    loss = loss + 0.08 * truth.starry * (_mean((100 * error.square() / variance).log1p()) + 0.02).log()
    loss = loss + _STRETCHED_WEIGHT * truth.starry * (_stretched_error(image, truth) + 0.004).log()
    for width, weight in _APERTURES[ndim]:
        area = (2 * math.sqrt(math.pi) * width) ** ndim / (ndim - 1)  # Apertures are half as wide in depth.
        near, far = (softened(truth.mean, w, ndim) for w in (width, 3 * width))
        noise = (softened(variance, width, ndim) / area + area**-2 + (0.003 * near).square()).sqrt()
        source = ((near - far) / noise / 2.5).clamp(0, 1).square()
        misfit = 4 * (softened(error, width, ndim) / noise / 2).square().log1p()
        loss = (
            loss
            + weight
            * (1 + _STARRY_FLUX * truth.starry)
            * (_mean((1 + _SOURCE_WEIGHT * source) * misfit) + 0.1).log()
        )
    excess = _mean(error) / (_mean(truth.clean) + 10 * (typical / error[0].numel()).sqrt())
    return (loss + 0.1 * (excess / 0.03).square().log1p()).mean()


def _stretched_error(image: Tensor, truth: Truth) -> Tensor:
    """The squared error under an asinh stretch, where a ring counts as much as a bright core."""
    noise = (truth.variance.flatten(1).median(1, keepdim=True).values + 0.05).sqrt()
    ours, true = (
        ((x - truth.extended).flatten(1) / (_LINEAR_RANGE * noise)).asinh() for x in (image, truth.clean)
    )
    return _LINEAR_RANGE**2 * _mean((ours - true).square())


def _mean(images: Tensor) -> Tensor:
    return torch.mean(images.flatten(1), 1)
