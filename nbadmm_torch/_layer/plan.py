"""What a layer's parameters mean for one measurement."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.defaults import Defaults
from nbadmm_torch._iteration.denoise import Denoiser
from nbadmm_torch._iteration.measurement import Measurement
from nbadmm_torch._iteration.regularisers import REGULARISERS, Regulariser
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.base import Layer
from nbadmm_torch._layer.general.regulariser import Learned
from nbadmm_torch._layer.guide import Guided
from nbadmm_torch._layer.prior import defaults_with_prior, denoisers_of

NEEDS_BLUR = 'the {} model reads a PSF, so an operator needs model="guided" or a prior'
_BINNED = 0.75  # On the deep model's noise variance. Binned counts lack the finest noise that it expects.
_WIDEST_FACTOR = 8.0  # Learned factors stay within e^±8, so no optimiser can reach zero or infinity.


class Plan(NamedTuple):
    """The numbers of a run. The schedules have the shape (iterations, batch)."""

    regulariser: Regulariser
    tau: Tensor  # A field, which `factor` multiplies.
    factor: Tensor
    alpha: Tensor
    log_penalties: Tensor  # With a last axis for data, edge and non-negativity. See `loop.Scheduled`.
    start_width: Tensor  # Per image.
    denoisers: tuple[Denoiser | None, ...]  # What follows each iteration, if anything does.


def defaults_of(layer: Layer, statistics: ImageStatistics, ndim: int) -> Defaults:
    defaults = Defaults.of(statistics, ndim, layer._defaults)
    tau, usual = defaults.tau, REGULARISERS[layer.regulariser].usual_tau
    if usual is not None:
        tau = usual * statistics.sharpness / statistics.noise
    if layer._deep is None:  # That model reads the correlation itself.
        tau = tau * statistics.correlation_area.sqrt()
    defaults = Defaults(tau, *list(defaults)[1:])  # torch 2.6 cannot trace `_replace`.
    return defaults if layer.prior is None else defaults_with_prior(defaults)


def plan_of(
    layer: Layer,
    measurement: Measurement,
    statistics: ImageStatistics,
    tau: Tensor | None,
    extra_alpha: float = 0.0,
    done: int = 0,
) -> Plan:
    """The layer's schedules on the field `tau`, or on the default, after `done` iterations of another run."""
    if measurement.operator is not None and (layer._deep is not None or layer._general is not None):
        raise ValueError(NEEDS_BLUR.format("general" if layer._deep is None else "deep"))
    defaults = defaults_of(layer, statistics, measurement.ndim)
    usual = defaults.tau.reshape(-1, *(1,) * measurement.ndim)
    tau = usual if tau is None else tau
    if measurement.operator is not None:
        defaults = defaults.for_operator()
    if measurement.operator is not None or measurement.upsample > 1:
        defaults = defaults.following((tau / usual).flatten(1).mean(1))
    beta = None if layer.base_beta is None else layer.base_beta.to(tau).reshape(1).expand(measurement.batch)
    if beta is not None:
        defaults = Defaults(defaults.tau, beta, *list(defaults)[2:])

    raw = torch.cat([layer.log_tau[:, None], layer._setting("alpha")[:, None], layer.log_beta], 1)
    raw, width = raw.to(tau)[:, None].expand(-1, measurement.batch, -1), defaults.start_width
    network = layer.guide if layer._deep is None else layer._deep
    if network is not None:
        offsets, log_stretch = network.schedule_offsets(measurement, statistics)
        raw, width = raw + offsets, width * log_stretch.exp()
    # A continued run goes on down the schedules, and then keeps their last entries.
    steps = torch.arange(done, done + layer.iterations, device=raw.device)
    rows = steps.clamp(max=layer.iterations - 1) if done else slice(None)
    raw, steps = raw[rows], steps.to(raw.dtype)
    logs = raw.clamp(-_WIDEST_FACTOR, _WIDEST_FACTOR)
    # α bounces off 0 and 1. Unlike a sigmoid or a clamp, that reaches both and keeps a gradient there.
    alpha = (raw[..., 1] + extra_alpha) % 2
    growth = math.log(layer.sigma) * steps[:, None, None]

    regulariser = REGULARISERS[layer.regulariser](statistics, beta)
    if layer._general is not None:
        for_white_noise = usual / statistics.correlation_area.view_as(usual).sqrt()
        regulariser = Learned(statistics, beta, layer._general, for_white_noise, measurement, layer._defaults)
    elif layer.guide is not None:
        regulariser = Guided(regulariser, layer.guide, layer.iterations * 2 // 5)
    log_penalties = (growth if regulariser.huber else defaults.log_penalties(steps) + growth) + logs[..., 2:]

    denoisers: tuple[Denoiser | None, ...] = ()
    if layer._deep is not None:
        variance_factor = tau / usual if measurement.upsample == 1 else _BINNED * tau / usual
        denoisers = layer._deep.denoisers(measurement, statistics, variance_factor)
    elif layer.prior is not None and layer.log_strength is not None:
        log_strength = layer.log_strength.to(tau)[rows].clamp(-_WIDEST_FACTOR, _WIDEST_FACTOR)
        denoisers = denoisers_of(layer.prior, log_strength, log_penalties, layer.validate)
    alpha = torch.where(alpha > 1, 2 - alpha, alpha)
    return Plan(regulariser, tau, logs[..., 0].exp(), alpha, log_penalties, width, denoisers)
