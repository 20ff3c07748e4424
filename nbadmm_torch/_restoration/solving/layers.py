"""The layers that `restore` calls, and how it calls them."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._arrays.parts import Map, finer
from nbadmm_torch._iteration.defaults import PHOTOGRAPHIC
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.call import default_tau, statistics_of
from nbadmm_torch._layer.instrument import Instrument
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._layer.result import Result
from nbadmm_torch._layer.run import expected_counts
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.settings import Settings

_PRETRAINED: dict[str, Any] = {"general": "general", "deep": "deep", "learned": "guided"}
CLASSICAL: dict[str, Any] = {"smooth": "smooth", "points": "points", "local": "local", "uniform": "aitv"}
REGULARISERS = ("auto", "classical", *_PRETRAINED, *CLASSICAL)
WITH_SKY, _WITH_ALPHA = ("auto", "classical", "general", "smooth", "points"), ("learned", "local", "uniform")


def first_layer(settings: Settings) -> str:
    """The name of the layer to which τ refers. It depends on the arguments alone."""
    usual = {"auto": "general", "classical": "smooth" if settings.blur else "local"}
    return usual.get(name, name) if isinstance(name := settings.regulariser, str) else "learned"


@functools.cache
def _shipped(name: str, device: torch.device | str, rough: bool) -> NBADMM:
    """They validate nothing: `restore` has checked the values, and will check the result."""
    if name in _PRETRAINED:
        return NBADMM.pretrained(None, math.inf, _PRETRAINED[name], learn=(), validate=False).to(device)
    # The faintest stars settle last, and weigh little in any residual.
    tol, limit = (0.02, 200) if rough else (0.002 if name == "points" else 0.006, 2000)
    layer = NBADMM(None, math.inf, iterations=limit, alpha=0, regulariser=CLASSICAL[name], tol=tol, learn=())
    layer._defaults, layer.validate = PHOTOGRAPHIC, False  # Later defaults were fitted for ten iterations.
    return layer.to(device)


class Fit(NamedTuple):
    """In counts, and without the sky."""

    scene: np.ndarray
    fitted: np.ndarray
    iterations: int
    converged: bool = True
    deep: float = 0.0  # That model's share of a blend.
    result: Result | None = None  # Of a rough run, to go on from.


class Caller(NamedTuple):
    """Calls layers on any part of one frame, with the statistics of the whole, so that the parts agree."""

    settings: Settings
    statistics: ImageStatistics
    unit: float  # The statistics are of this many times the scene: the views' sum, at their sensitivity.
    rough: bool = False  # Stop a classical layer once its fit has settled, long before its scene has.

    @staticmethod
    def of(sample: Counts, settings: Settings) -> "Caller":
        layer, arrays = _layer(first_layer(settings), settings), _arrays(sample, settings)
        statistics, unit = statistics_of(layer, psf=_instrument(sample, settings), **arrays)
        return Caller(settings, statistics, unit.item())

    def default_tau(self, name: str) -> float:
        tau = default_tau(_layer(name, self.settings), self.statistics, self.settings.ndim)
        return self.unit * tau.item()

    @torch.no_grad()
    def run(self, name: str, counts: Counts, strength: Map, alpha: float, init: Result | None = None) -> Fit:
        """`strength` is a factor on the default τ: a number, or a map on the detector's grid."""
        settings, layer = self.settings, _layer(name, self.settings, self.rough)
        scale = self.unit / len(counts.values)  # Given statistics, a layer takes the mean sensitivity for 1.
        tau = finer(strength * self.default_tau(name) / scale, settings.upsample).astype(settings.dtype)
        instrument = _instrument(counts, settings, self.statistics, alpha * (name in _WITH_ALPHA))
        arrays = _arrays(replace(counts, exposure=np.asarray(counts.exposure / scale)), settings)
        values, call = arrays.pop("counts"), {"psf": instrument, "tau": tau, "init": init, **arrays}
        if type(layer).forward is not NBADMM.forward or layer._forward_hooks:
            scene = layer(values, **call)  # A user's code expects a tensor, and may change it.
            fitted = expected_counts(layer, scene, values, **call)
            return Fit(scene.cpu().numpy() / scale, fitted.cpu().numpy(), layer.iterations)
        result = layer(values, full_output=True, **call)
        images = result.image.cpu().numpy() / scale, result.fitted.cpu().numpy()
        converged, kept = result.converged or not layer.tol, result if self.rough else None
        return Fit(*images, result.iterations, converged, result=kept)


def _layer(name: str, settings: Settings, rough: bool = False) -> NBADMM:
    return own if isinstance(own := settings.regulariser, NBADMM) else _shipped(name, settings.device, rough)


def _instrument(
    counts: Counts, settings: Settings, statistics: ImageStatistics | None = None, alpha: float = 0.0
) -> Instrument:
    psf = settings.blur and settings.blur.at(counts.indices)
    return Instrument(
        psf,
        settings.ndim,
        settings.geometry,
        settings.upsample,
        views=len(counts.values) > 1,
        saturated=counts.saturated if counts.saturated.any() else None,
        correlation=counts.correlation if any(counts.correlation) else None,
        statistics=statistics,
        extra_alpha=alpha,
    )


def _arrays(counts: Counts, settings: Settings) -> dict[str, Tensor]:
    arrays = {"counts": counts.values, "r": counts.r, "background": counts.background}
    arrays |= {} if counts.observed.all() else {"mask": counts.observed}
    arrays |= {"exposure": counts.exposure} if counts.exposure.ndim or counts.exposure != 1 else {}
    if counts.read_variance or counts.values.min() < 0:
        arrays["read_noise"] = np.asarray(counts.read_variance**0.5, settings.dtype)
    return {name: torch.as_tensor(array, device=settings.device) for name, array in arrays.items()}
