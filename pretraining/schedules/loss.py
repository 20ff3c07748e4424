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


class Judge:
    """Scores restorations of one batch.

    Errors are mostly taken at a third of the PSF's width, since finer detail is not in the counts.
    Where bright points only lie beside a specimen, their surroundings are left out, so that the specimen
    sets the schedule.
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

        arguments = batch.arguments
        light = (batch.counts - arguments["background"]) / arguments.get("exposure", 1)
        observed = arguments["mask"].float()
        error = (light - truth.clean) * observed / per_image(_mean(observed).sqrt(), observed)
        self._log_error_of_counts = self._log_error(error * self._weights)

    def errors(self, image: Tensor) -> Tensor:
        """Return the log error of each image, with its penalty for being worse than the counts."""
        log_error = self._log_error((image - self._truth.clean) * self._weights)
        return log_error + _HARM_WEIGHT * functional.softplus(log_error - self._log_error_of_counts, beta=6)

    def photometry(self, image: Tensor) -> Tensor:
        """Return the rest of the loss, as one number for the batch."""
        clean = self._truth.clean
        return _PHOTOMETRY_WEIGHT * loss_of(clean + (image - clean) * self._weights, self._truth)

    def _log_error(self, error: Tensor) -> Tensor:
        (smoothed,) = filtered(error, self._grid, self._smoothing)
        squared_error = 0.88 * _mean(smoothed.square()) + self._unsmoothed_share * _mean(error.square())
        return (squared_error / self._typical_variance + _LEAST_ERROR).log()


def _psf_width(psf: Tensor | None, count: int) -> Tensor:
    """Return the σ of a Gaussian as steep as each PSF within a plane, or 0 without one."""
    if psf is None:
        return torch.zeros(count)
    slope = sum(psf.diff(dim=axis).square().flatten(1).sum(1) for axis in (-2, -1))
    return (psf.square().flatten(1).sum(1) / slope).sqrt()


def _mean(images: Tensor) -> Tensor:
    return images.flatten(1).mean(1)
