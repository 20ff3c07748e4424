"""From the arguments of a call to a checked measurement."""

import contextlib

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._iteration.inputs import checked_measurement
from nbadmm_torch._iteration.measurement import Measurement
from nbadmm_torch._iteration.operator import Operator, sensing_of
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.base import Layer
from nbadmm_torch._layer.instrument import Instrument
from nbadmm_torch._layer.plan import defaults_of
from nbadmm_torch._ops.varying import VaryingPSF


def instrument_of(layer: Layer, psf: Values | VaryingPSF | Instrument | None) -> Instrument:
    return psf if isinstance(psf, Instrument) else Instrument(layer._psf() if psf is None else psf)


def measured(
    layer: Layer, counts: Values, instrument: Instrument, r: Values | None = None, **fields: Values | None
) -> Measurement:
    """The layer's own settings stand in for those that are `None`."""
    counts, sensing = checks.as_float(counts, "counts"), None
    if not layer.validate and fields.get("read_noise") is None:
        # The updates would take a negative count as unobserved. −∞ becomes NaN.
        counts = torch.where(counts < 0, counts * 0, counts)
    operator = layer.operator if instrument.operator is None else instrument.operator
    upsample = instrument.upsample or layer.upsample
    views = layer.views if instrument.views is None else instrument.views
    if operator is not None:
        check_operator(operator, instrument.psf, upsample, instrument.ndim, views)
        with full_precision(counts.device):
            sensing = sensing_of(operator, counts, layer.validate)
    return checked_measurement(
        counts,
        instrument.psf,
        layer.r if r is None else r,
        ndim=instrument.ndim or layer.ndim,
        views=views,
        upsample=upsample,
        operator=sensing,
        saturated=instrument.saturated,
        correlation=instrument.correlation,
        relative_exposure=instrument.statistics is not None,
        **fields,
    )


def statistics_of(
    layer: Layer,
    counts: Values,
    psf: Values | VaryingPSF | Instrument | None = None,
    **arguments: Values | None,
) -> tuple[ImageStatistics, Tensor]:
    """Those that a call with these arguments would take its defaults from, and the `unit` of their scene."""
    measurement = measured(layer, counts, instrument_of(layer, psf), **arguments)
    return ImageStatistics.of(measurement), torch.ones(()) if measurement.unit is None else measurement.unit


def default_tau(layer: Layer, statistics: ImageStatistics, ndim: int) -> Tensor:
    return defaults_of(layer, statistics, ndim).tau


def check_tau(tau: Tensor, ndim: int) -> None:
    """A map may switch the regulariser off in places, as the output of a ReLU does."""
    (checks.check_nonnegative if tau.shape[-ndim:].numel() > 1 else checks.check_positive)(tau, "tau")


def check_operator(
    operator: object, psf: object, upsample: int, ndim: int | None, views: bool = False
) -> None:
    if operator is None:
        return
    if not isinstance(operator, Operator):
        raise TypeError(f"operator must be an Operator(forward, shape), got {type(operator).__name__}")
    if psf is not None or upsample != 1 or views:
        name = "psf" if psf is not None else "views" if views else "upsample"
        raise ValueError(f"operator is the whole measurement, so it takes no {name}: put that in its forward")
    if ndim not in (None, len(operator.shape)):
        raise ValueError(f"ndim is {ndim}, but operator takes scenes of shape {operator.shape}")


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
