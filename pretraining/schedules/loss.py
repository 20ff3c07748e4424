"""What the schedules are trained to minimise: the log of the squared error, and any harm to the counts."""

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.updates import filtered
from pretraining.general.loss import loss_of
from pretraining.stream import Batch

_LEAST_ERROR = 0.003  # Of the noise's variance. Without it, blank scenes would count without bound.
_HARM_WEIGHT = 1.5  # Of the log error beyond that of the counts themselves.
_PHOTOMETRY_WEIGHT = 0.3  # Of the general model's loss, which sees flux, rings and a mottled sky.
_STAR_FLUX_WEIGHT = 0.8  # Of the mean error in the flux of stars,
_STAR_FLUX_ERROR = 0.035  # in units of this share.


class Judge:
    """Scores restorations of one batch.

    Errors are mostly taken at a third of the PSF's width, since finer detail is not in the counts.
    Where bright points only lie beside a specimen, their surroundings are left out, so that the specimen
    sets the schedule. They count only towards the harm, unless they are hot pixels.
    """

    def __init__(self, batch: Batch) -> None:
        truth = self._truth = batch.truth
        ndim = truth.clean.ndim - 1
        self._grid = Grid.around(truth.clean.shape[1:], (1,) * ndim, "periodic")
        squared_frequency = sum(frequency.square() for frequency in self._grid.frequencies(truth.clean))
        width = _psf_width(batch.arguments["psf"], len(truth.clean))
        self._smoothing = (-0.5 * per_image(width / 3, truth.clean).square() * squared_frequency).exp()
        self._unsmoothed_share = torch.where(width < 3.6, 0.12, 0.024)
        variance = truth.variance + 1e-3
        self._typical_variance = _mean(variance.sqrt()).square()

        self._weights: Tensor | float = 1.0
        if (beside_specimen := truth.starry & ~truth.is_sky).any():
            reach = (-4.5 * per_image(width.square() + 1, truth.clean) * squared_frequency).exp()
            (glare,) = filtered(truth.clean - truth.extended, self._grid, reach)
            noise = per_image(variance.flatten(1).median(1).values.sqrt(), glare)
            self._weights = torch.where(
                per_image(beside_specimen, glare), 1 / (1 + (glare / noise).square()), 1.0
            )

        self._apertures = _star_apertures(truth.clean - truth.extended, variance, width)
        # As in aperture photometry, the level between the stars is subtracted. A haze then gains nothing.
        between = (self._apertures < 0.1 * per_image(self._apertures.flatten(1).amax(1), variance)).float()
        self._between = between / per_image(_mean(between) + 0.05, between)
        aperture_noise = (self._apertures.square() * variance).flatten(1).sum(1).sqrt()
        star_flux = (self._apertures * (truth.clean - truth.extended)).flatten(1).sum(1)
        self._star_flux = (star_flux + 3 * aperture_noise + 1e-9) / variance[0].numel()

        arguments = batch.arguments
        light = (batch.counts - arguments["background"]) / arguments.get("exposure", 1)
        observed = arguments["mask"].float()
        error = (light - truth.clean) * observed / per_image(_mean(observed).sqrt(), observed)
        self._harm_weights = torch.where(per_image(truth.has_hot_pixel, error), self._weights, 1.0)
        self._log_error_of_counts = self._log_error(error * self._harm_weights)

    def errors(self, image: Tensor) -> Tensor:
        """Return the log error of each image, with its penalty for being worse than the counts."""
        error = image - self._truth.clean
        harm = self._log_error(error * self._harm_weights) - self._log_error_of_counts
        return self._log_error(error * self._weights) + _HARM_WEIGHT * functional.softplus(harm, beta=6)

    def photometry(self, image: Tensor) -> Tensor:
        """Return the rest of the loss, as one number for the batch."""
        clean = self._truth.clean
        haze = per_image(_mean(self._between * (image - clean)), image)
        star_error = _mean(self._apertures * (image - clean - haze)) / self._star_flux
        star_loss = (self._truth.is_sky * (star_error / _STAR_FLUX_ERROR).square().log1p()).mean()
        general_loss = loss_of(clean + (image - clean) * self._weights, self._truth)
        return _STAR_FLUX_WEIGHT * star_loss + _PHOTOMETRY_WEIGHT * general_loss

    def _log_error(self, error: Tensor) -> Tensor:
        (smoothed,) = filtered(error, self._grid, self._smoothing)
        squared_error = 0.88 * _mean(smoothed.square()) + self._unsmoothed_share * _mean(error.square())
        return (squared_error / self._typical_variance + _LEAST_ERROR).log()


def _star_apertures(points: Tensor, variance: Tensor, width: Tensor) -> Tensor:
    """Return weights that are even on a square around each star, by which stars from 10σ count alike."""
    radius = max(round(2.6 * float(width.mean())), 2)
    pool = functional.max_pool2d if points.ndim == 3 else functional.max_pool3d
    for axis in range(points.ndim - 1):
        window = [2 * radius + 1 if other == axis else 1 for other in range(points.ndim - 1)]
        points = pool(points[:, None], window, 1, [size // 2 for size in window])[:, 0]
    peaks = points.relu() / per_image(variance.flatten(1).median(1).values.sqrt(), points)
    return peaks.square() / (25 + peaks.square()) / (10 + peaks)


def _psf_width(psf: Tensor | None, count: int) -> Tensor:
    """Return the σ of a Gaussian as steep as each PSF within a plane, or 0 without one."""
    if psf is None:
        return torch.zeros(count)
    slope = sum(psf.diff(dim=axis).square().flatten(1).sum(1) for axis in (-2, -1))
    return (psf.square().flatten(1).sum(1) / slope).sqrt()


def _mean(images: Tensor) -> Tensor:
    return images.flatten(1).mean(1)
