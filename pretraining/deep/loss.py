"""What training minimises: the squared error, and flux that differs from that of the counts."""

import torch
from torch import Tensor

from nbadmm_torch._admm.forward_models import smooth_counts
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._layer.run import Summary, plan_run, run_layer
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._ops.blur import blur
from pretraining.deep.stream import Batch
from pretraining.scenes import softened

_APERTURE = 3.0  # The width of a Gaussian, in pixels,
_AREA = 113  # and over how many pixels it averages the noise.


def loss_on(layer: NBADMM, batch: Batch) -> Tensor:
    """Pixels are weighted by the counts: weights from the clean image would favour too dark a result."""
    measurement = batch.measurement
    assert measurement.mask is not None
    summary = Summary(1, batch.statistics, descriptors=None, sky=None)
    plan = plan_run(layer, measurement, summary, tau=None, alpha=None, first_iteration=0)
    run = run_layer(layer, measurement, plan, summary, init=None, keep_flux=False, every_iteration=False)
    raw = run.model.grid.crop(run.state.variables.image + run.state.variables.nonnegativity_dual)
    error = raw - raw.detach().clamp(max=0) - batch.clean  # A pixel that is clipped at zero can still rise.
    # But it cannot fall. Pushed to, it would sink without end, and take the networks with it.
    excess = raw.relu() - batch.clean
    misfit = (
        blur(excess, measurement.psf, ndim=measurement.ndim) + batch.mean - measurement.counts
    ) * measurement.mask

    local = (
        smooth_counts(measurement, torch.full((measurement.batch,), _APERTURE)).relu()
        + measurement.background
        + 0.3
    )
    variance = local * (1 + measurement.phi * local)
    lost = _prominence(batch, variance) * _locally(misfit, _APERTURE).square()
    lost = lost * local / variance  # Under speckle, following the counts would only bring back noise.
    cost = error.square() + 12 * lost + _usual_error(batch) * variance
    relative = (cost * variance.rsqrt()).flatten(1).mean(1) / variance.sqrt().flatten(1).mean(1)
    surprise = misfit.flatten(1).sum(1).square() / variance.flatten(1).sum(1)  # Of the total flux.
    return (relative.log() + 0.004 * surprise.log1p()).mean()


def _usual_error(batch: Batch) -> Tensor:
    """Over the variance. Without it the logarithm would favour smooth scenes, and blur all others."""
    statistics = batch.statistics
    relative_noise = (
        statistics.relative_noise
        * statistics.sparsity
        * statistics.total_over_signal
        / statistics.signal_sparsity
    )  # Of the scene alone.
    return per_image((0.02 * relative_noise**-1.6).clamp(0.04, 0.35), batch.clean)


def _prominence(batch: Batch, variance: Tensor) -> Tensor:
    """From 0 to 1 as a structure stands out from white noise by 2 to 4 times. There its flux must be kept."""
    assert batch.measurement.correlation is not None
    white = per_image(batch.measurement.correlation.amax(1) < 0.15, variance)
    contrast = _locally(batch.mean, _APERTURE) - _locally(batch.mean, 3 * _APERTURE)
    return white * (contrast.abs() * (_AREA / variance).sqrt() / 2 - 1).clamp(0, 1)


def _locally(images: Tensor, width: float) -> Tensor:
    return softened(images, width, images.ndim - 1)
