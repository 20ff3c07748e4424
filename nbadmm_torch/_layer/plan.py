"""What a layer's parameters mean for one measurement."""

import math
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nbadmm_torch._iteration.defaults import Defaults
from nbadmm_torch._iteration.denoise import Denoiser
from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._iteration.unroll import Plan
from nbadmm_torch._layer.prior import denoisers_of, making_room

if TYPE_CHECKING:
    from nbadmm_torch._layer.module import NBADMM

DEEP_NEEDS_BLUR = 'the deep model reads a PSF, so an operator needs model="guided" or a prior'
_BINNED = 0.75  # Binned counts lack the finest noise. Told of all of it, the deep model smooths too much.
_WIDEST_FACTOR = 8.0  # Learned factors stay within e^±8, so no optimiser can reach zero or infinity.


def defaults_of(layer: "NBADMM", scale: Scale, ndim: int) -> Defaults:
    defaults = Defaults.of(scale, ndim, layer._defaults)
    return defaults if layer.prior is None else making_room(defaults)


def plan_of(
    layer: "NBADMM", seen: Measurement, scale: Scale, tau: Tensor | None, more_alpha: float = 0.0
) -> Plan:
    """The layer's schedules on the field `tau`, or on the default. The layer is only read."""
    defaults, guide = defaults_of(layer, scale, seen.ndim), layer.guide
    usual = defaults.tau.reshape(-1, *(1,) * seen.ndim)
    networks = guide if layer._deep is None else layer._deep
    tau = usual if tau is None else tau
    if seen.operator is not None:
        defaults = defaults.for_operator()
    if seen.operator is not None or seen.upsample > 1:
        defaults = defaults.following((tau / usual).flatten(1).mean(1))
    if layer.base_beta is not None:
        beta = layer.base_beta.to(seen.counts).reshape(1).expand(seen.batch)
        defaults = Defaults(defaults.tau, beta, *list(defaults)[2:])  # torch 2.6 cannot trace `_replace`.
    raw = torch.cat([layer.log_tau[:, None], layer._setting("alpha")[:, None], layer.log_beta], 1)
    raw, width = raw.to(seen.counts)[:, None].expand(-1, seen.batch, -1), defaults.start_width
    if networks is not None:
        offsets, log_stretch = networks.schedule_offsets(seen, scale)
        raw, width = raw + offsets, width * log_stretch.exp()
    logs = raw.clamp(-_WIDEST_FACTOR, _WIDEST_FACTOR)
    # α bounces off 0 and 1. Unlike a sigmoid or a clamp, that reaches both and keeps a gradient there.
    alpha = (raw[..., 1] + more_alpha) % 2
    growth = math.log(layer.sigma) * torch.arange(layer.iterations, dtype=raw.dtype, device=raw.device)
    log_penalties = defaults.log_penalties(layer.iterations) + growth[:, None, None] + logs[..., 2:]
    denoisers: tuple[Denoiser | None, ...] = ()
    if layer._deep is not None:
        if seen.operator is not None:
            raise ValueError(DEEP_NEEDS_BLUR)
        strength = tau / usual if seen.upsample == 1 else _BINNED * tau / usual
        denoisers = layer._deep.denoisers(seen, scale, strength)
    elif layer.prior is not None and layer.log_strength is not None:
        log_strength = layer.log_strength.to(seen.counts).clamp(-_WIDEST_FACTOR, _WIDEST_FACTOR)
        denoisers = denoisers_of(layer.prior, log_strength, log_penalties, layer.validate)
    return Plan(
        tau=tau,
        factor=logs[..., 0].exp(),
        alpha=torch.where(alpha > 1, 2 - alpha, alpha),
        log_penalties=log_penalties,
        start_width=width,
        redraw=None if guide is None else partial(guide, scale=scale),
        weights=tuple(layer.parameters()),
        denoisers=denoisers,
    )
