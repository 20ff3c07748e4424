"""The layers that `restore` runs, and how it calls them.

This is the only module of `_restoration` that uses the private parts of a layer.
"""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._arrays.parts import Map, repeat_pixels
from nbadmm_torch._checks import Boundary, Values
from nbadmm_torch._iteration.defaults import PHOTOGRAPHIC
from nbadmm_torch._iteration.problem import Geometry
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.call import default_tau, statistics_of
from nbadmm_torch._layer.instrument import Instrument
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._layer.result import Result
from nbadmm_torch._layer.run import expected_counts
from nbadmm_torch._layer.unet import STRIDE
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.settings import Settings

# The names that `restore` takes, and those that the layer has for them.
_PRETRAINED: dict[str, Any] = {"general": "general", "deep": "deep", "learned": "guided"}
CLASSICAL: dict[str, Any] = {"smooth": "smooth", "points": "points", "local": "local", "uniform": "aitv"}
REGULARISERS = ("auto", "classical", *_PRETRAINED, *CLASSICAL)
_WITH_ALPHA = ("learned", "local", "uniform")

WarmStart: TypeAlias = Result  # The end of a run, from which another can go on.


class LayerArguments(NamedTuple):
    """The arguments of `restore` that a user's layer can supply."""

    psf: Values | VaryingPSF | None
    ndim: int | None
    upsample: int
    boundary: Boundary | None
    spacing: Sequence[float] | None
    tau: Values | None


def complete_arguments(layer: NBADMM, given: LayerArguments) -> LayerArguments:
    """Return the `given` arguments, with the settings of a user's layer in place of those left out."""
    if layer.operator is not None:
        raise ValueError("regulariser is a layer with an operator, which restore cannot use; call the layer")
    if given.psf is None:
        given = given._replace(psf=layer.psf, ndim=given.ndim or layer.ndim)
        if layer.psf is not None and given.upsample not in (1, layer.upsample):
            raise ValueError(
                f"upsample is {given.upsample}, but the layer's PSF is for {layer.upsample}; give a psf"
            )
        if given.upsample == 1:
            given = given._replace(upsample=layer.upsample)
    if given.boundary is None:
        given = given._replace(boundary=layer.boundary)
    if given.spacing is None:
        given = given._replace(spacing=layer.spacing)
    if given.tau is None and layer.base_tau is not None:
        tau = layer.base_tau.float()
        given = given._replace(tau=tau if given.upsample == 1 else tau.mean())  # Maps are on the detector.
    return given


def place_on_device(layer: NBADMM, device: torch.device) -> NBADMM:
    """Return a user's layer if it is on `device`, and otherwise a copy of it that is."""
    if all(tensor.device == device for tensor in (*layer.parameters(), *layer.buffers())):
        return layer
    return copy.deepcopy(layer).to(device)


def choose_layer_name(settings: Settings) -> str:
    """Return the name of the layer to run. It depends on the arguments alone, and never on the data."""
    if not isinstance(settings.regulariser, str):
        return "learned"
    if settings.regulariser == "auto":
        return "general"
    if settings.regulariser == "classical":
        return "smooth" if settings.psf else "local"
    return settings.regulariser


def has_alpha(settings: Settings) -> bool:
    """Return whether the layer's regulariser is AITV, so that `alpha` affects it."""
    if isinstance(settings.regulariser, NBADMM):
        return settings.regulariser.regulariser in ("aitv", "local")
    return choose_layer_name(settings) in _WITH_ALPHA


def default_alpha(settings: Settings) -> float | None:
    """Return the α to use and report if none was given. `None` leaves a trained layer its own schedule."""
    if choose_layer_name(settings) == "learned" and has_alpha(settings):
        return None
    return 0.0


def tile_alignment(settings: Settings) -> int:
    """Return the detector pixels by which an image may shift without changing its result otherwise.

    Tiles start at multiples of this, so that a layer's coarse grids lie alike in a tile and in the frame.
    """
    return STRIDE


class Fit(NamedTuple):
    """What a layer found, in counts."""

    scene: np.ndarray  # On the scene's grid, at the frame's mean exposure.
    fitted: np.ndarray  # The expected counts, of shape (views, *detector).
    iterations: int
    converged: bool = True
    warm_start: WarmStart | None = None  # Only a rough run keeps it.


class LayerRunner(NamedTuple):
    """Runs the layer on any part of one frame with the statistics of the whole, so that the parts agree."""

    settings: Settings
    statistics: ImageStatistics
    unit: float  # The statistics are of this many times the scene: the views' sum, at their sensitivity.
    rough: bool = False  # Stop a classical layer once its fit has settled, long before its scene has.

    @staticmethod
    def for_sample(sample: Counts, settings: Settings) -> "LayerRunner":
        """Return a runner with the statistics of a sample of the frame. They are measured on the CPU."""
        arguments = _to_tensors(sample, torch.device("cpu"))
        instrument = _describe_instrument(sample, settings)
        statistics, unit = statistics_of(_get_layer(settings), psf=instrument, **arguments)
        return LayerRunner(settings, statistics, unit.item())

    @property
    def mean_count(self) -> float:
        """The mean count in a pixel of the scene."""
        return self.statistics.level.item()

    @property
    def relative_noise(self) -> float:
        """The noise over the root mean square of the noise-free counts, from 0.02 to 4."""
        return self.statistics.relative_noise.item()

    @property
    def noise_over_signal(self) -> float:
        """The noise relative to the part of the counts that is not background."""
        return self.relative_noise * self.statistics.total_over_signal.item()

    def default_tau(self) -> float:
        """Return the τ that the layer would choose for the frame."""
        tau = default_tau(_get_layer(self.settings), self.statistics, self.settings.ndim)
        return self.unit * tau.item()

    @torch.no_grad()
    def run(self, counts: Counts, strength: Map, alpha: float | None, start: WarmStart | None = None) -> Fit:
        """Return the layer's fit to `counts`. Only these counts and their maps go to the device.

        `strength` is a factor on the default τ: a number, or a map on the detector's grid.
        `alpha` is `None` for the layer's own.
        """
        settings = self.settings
        layer = _get_layer(settings, self.rough)
        scale = self.unit / len(counts.values)  # Given statistics, a layer takes the mean sensitivity for 1.
        tau = repeat_pixels(strength * self.default_tau() / scale, settings.upsample).astype(settings.dtype)
        instrument = _describe_instrument(counts, settings, self.statistics, alpha or 0.0)
        tensors = _to_tensors(replace(counts, exposure=np.asarray(counts.exposure / scale)), settings.device)
        values = tensors.pop("counts")
        arguments = {"psf": instrument, "tau": tau, "init": start, **tensors}
        if type(layer).forward is not NBADMM.forward or layer._forward_hooks:
            scene = layer(values, **arguments)  # A user's code expects a tensor, and may change it.
            fitted = expected_counts(layer, scene, values, **arguments)
            return Fit(scene.cpu().numpy() / scale, fitted.cpu().numpy(), layer.iterations)
        result = layer(values, full_output=True, **arguments)
        return Fit(
            scene=result.image.cpu().numpy() / scale,
            fitted=result.fitted.cpu().numpy(),
            iterations=result.iterations,
            converged=result.converged or not layer.tol,
            warm_start=result if self.rough else None,
        )


def _get_layer(settings: Settings, rough: bool = False) -> NBADMM:
    """Return the user's layer, or the package's layer of the chosen name."""
    if isinstance(settings.regulariser, NBADMM):
        return settings.regulariser
    return _build_layer(choose_layer_name(settings), settings.device, rough)


@functools.cache
def _build_layer(name: str, device: torch.device, rough: bool) -> NBADMM:
    """Return a layer that validates nothing: `restore` has checked the values, and will check the result."""
    if name in _PRETRAINED:
        return NBADMM.pretrained(None, math.inf, _PRETRAINED[name], learn=(), validate=False).to(device)
    if rough:
        tolerance = 0.02
    elif name == "points":  # The faintest stars settle last, and weigh little in any residual.
        tolerance = 0.002
    else:
        tolerance = 0.006
    layer = NBADMM(
        None,
        math.inf,
        iterations=200 if rough else 2000,
        alpha=0,
        regulariser=CLASSICAL[name],
        tol=tolerance,
        learn=(),
        validate=False,
    )
    layer._defaults = PHOTOGRAPHIC  # The other defaults were fitted for ten iterations.
    return layer.to(device)


def _describe_instrument(
    counts: Counts, settings: Settings, statistics: ImageStatistics | None = None, alpha: float = 0.0
) -> Instrument:
    """Return what the layer must know of the counts beyond the public arguments of a call."""
    return Instrument(
        settings.psf and settings.psf.for_part(counts.indices),
        settings.ndim,
        Geometry(settings.boundary, settings.spacing),
        settings.upsample,
        views=len(counts.values) > 1,
        saturated=counts.saturated if counts.saturated.any() else None,
        correlation=counts.correlation if any(counts.correlation) else None,
        statistics=statistics,
        extra_alpha=alpha,
    )


def _to_tensors(counts: Counts, device: torch.device) -> dict[str, Tensor]:
    """Return the counts and their maps on `device`, by the names that a layer has for them."""
    arrays = {"counts": counts.values, "r": counts.r, "background": counts.background}
    if not counts.observed.all():
        arrays["mask"] = counts.observed
    if counts.exposure.ndim or counts.exposure != 1:
        arrays["exposure"] = counts.exposure
    if counts.read_variance.any() or counts.values.min() < 0:
        arrays["read_noise"] = np.asarray(np.sqrt(counts.read_variance))
    return {name: torch.as_tensor(array, device=device) for name, array in arrays.items()}
