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

from nbadmm_torch._admm.problem import AITV
from nbadmm_torch._arrays.parts import Map, repeat_pixels
from nbadmm_torch._checks import Boundary, Values
from nbadmm_torch._defaults.power_laws import photograph_laws
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._layer.result import Result
from nbadmm_torch._layer.run import Summary, find_defaults, summarise, watching_runs
from nbadmm_torch._measurement.binning import choose_binning
from nbadmm_torch._measurement.measurement import Geometry
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._regularisers.unet import STRIDE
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
        return settings.regulariser.regulariser.penalty_type is AITV
    return choose_layer_name(settings) in _WITH_ALPHA


def default_alpha(settings: Settings) -> float | None:
    """Return the α to use and report if none was given. `None` leaves a trained layer its own schedule."""
    if choose_layer_name(settings) == "learned" and has_alpha(settings):
        return None
    return 0.0


def block_side(settings: Settings) -> int:
    """Return the side of the blocks in which the layer bins the counts: 1 unless the PSF is wide."""
    if not settings.psf or settings.upsample > 1 or not _get_layer(settings).bins_wide_psfs:
        return 1
    return choose_binning(settings.psf.psfs, settings.ndim)


def tile_alignment(settings: Settings) -> int:
    """Return the detector pixels by which an image may shift without changing its result otherwise.

    Tiles start at multiples of this, so that a layer's coarse grids lie alike in a tile and in the frame.
    """
    return STRIDE * block_side(settings)


class Fit(NamedTuple):
    """What a layer found, in counts."""

    scene: np.ndarray  # On the scene's grid, at the frame's mean exposure.
    fitted: np.ndarray  # The expected counts, of shape (views, *detector).
    iterations: int
    converged: bool = True
    warm_start: WarmStart | None = None  # Only a rough run keeps it.
    round_log_betas: tuple[torch.Tensor, ...] = ()  # ADMM's penalties, if the regulariser set them.


class LayerRunner(NamedTuple):
    """Runs the layer on any part of one frame with the summary of the whole, so that the parts agree."""

    settings: Settings
    summary: Summary
    unit: float  # The summary is of this many times the scene: the views' sum, at their sensitivity.
    rough: bool = False  # Stop a classical layer once its fit has settled, long before its scene has.

    @staticmethod
    def for_sample(sample: Counts, settings: Settings) -> "LayerRunner":
        """Return a runner with the summary of a sample of the frame. It is measured on the CPU."""
        layer = _get_layer(settings)
        with torch.no_grad(), layer.validation():
            measurement = layer.measure(**_layer_arguments(sample, settings, torch.device("cpu")))
            _, summary = summarise(layer, measurement, layer.block_side(measurement, is_own_psf=False))
        return LayerRunner(settings, summary, 1.0 if measurement.unit is None else measurement.unit.item())

    @property
    def mean_count(self) -> float:
        """The mean count in a pixel of the scene."""
        return self.summary.statistics.level.item() / self.summary.block_side**2

    @property
    def relative_noise(self) -> float:
        """The noise over the root mean square of the noise-free counts, from 0.02 to 4."""
        return self.summary.statistics.relative_noise.item()

    @property
    def noise_over_signal(self) -> float:
        """The noise relative to the part of the counts that is not background."""
        return self.relative_noise * self.summary.statistics.total_over_signal.item()

    def default_tau(self) -> float:
        """Return the τ that the layer would choose for the frame."""
        defaults = find_defaults(_get_layer(self.settings), self.summary, self.settings.ndim, torch.zeros(1))
        return self.unit * defaults.tau.item()

    def fix_penalties(self, sample: Counts, strength: Map, device: torch.device) -> "LayerRunner":
        """Return a runner whose runs all take ADMM's penalties from one run on `sample`, made on `device`.

        Some regularisers set them from averages over all that they see, and bright peaks depend on them.
        """
        layer = _get_layer(self.settings)
        has_fixed_rounds = layer.tol is None or layer.regulariser.scheduled_iterations > 0
        if not (has_fixed_rounds and layer.regulariser.penalty_type.follows_curvature):
            return self
        settings = self.settings._replace(device=device)
        if isinstance(settings.regulariser, NBADMM):
            settings = settings._replace(regulariser=place_on_device(settings.regulariser, device))
        fit = self._replace(settings=settings).run(sample, strength, None)
        return self._replace(summary=self.summary._replace(round_log_betas=fit.round_log_betas))

    @torch.no_grad()
    def run(self, counts: Counts, strength: Map, alpha: float | None, start: WarmStart | None = None) -> Fit:
        """Return the layer's fit to `counts`. Only these counts and their maps go to the device.

        `strength` is a factor on the default τ: a number, or a map on the detector's grid.
        `alpha` is `None` for the layer's own.
        """
        settings = self.settings
        layer = _get_layer(settings, self.rough)
        scale = self.unit / len(counts.values)  # Given a summary, a layer takes the mean sensitivity for 1.
        counts = replace(counts, exposure=np.asarray(counts.exposure / scale))
        arguments = _layer_arguments(counts, settings, settings.device)
        values = arguments.pop("counts")
        options: dict[str, Any] = {"init": start, "whole_frame": self.summary}
        # A layer's own default τ is left to it, since a given τ under `tol` would switch its flux step off.
        if layer.base_tau is not None or not np.allclose(strength, 1, rtol=1e-6, atol=0):
            tau = strength * self.default_tau() / scale
            options["tau"] = repeat_pixels(tau, settings.upsample).astype(settings.dtype)
        if alpha is not None and has_alpha(settings):
            options["alpha"] = alpha
        with watching_runs() as runs:
            scene = layer(values, **arguments, **options)
        if not runs:  # A compiled layer reports nothing.
            fitted = layer.expected_counts(scene, values, relative_exposure=True, **arguments)
            return Fit(scene.cpu().numpy() / scale, fitted.cpu().numpy(), layer.iterations)
        run = runs[-1]
        return Fit(
            scene=scene.cpu().numpy() / scale,
            fitted=run.fitted(scene).cpu().numpy(),  # A hook or a subclass may have changed the scene.
            iterations=run.iterations,
            converged=run.converged or not layer.tol,
            warm_start=run.result(scene) if self.rough else None,
            round_log_betas=tuple(log_betas.cpu() for log_betas in run.round_log_betas),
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
        keep_flux=not rough,
    )
    # τ is searched for, in a range that was laid out around these laws.
    layer.predictor = None
    layer.laws = layer.regulariser.default_laws(photograph_laws())
    layer.regulariser.subtracts_sky = name in ("smooth", "points")
    return layer.to(device)


def _layer_arguments(counts: Counts, settings: Settings, device: torch.device) -> dict[str, Any]:
    """Return the counts on `device` and all that is known of them, by the names that a layer has for them."""
    views = len(counts.values) > 1
    arguments: dict[str, Any] = {
        "psf": settings.psf and settings.psf.for_part(counts.indices),
        "geometry": Geometry(settings.ndim, settings.boundary, settings.spacing, settings.upsample, views),
    }
    if any(counts.correlation):
        arguments["correlation"] = counts.correlation
    arrays = {"counts": counts.values, "r": counts.r, "background": counts.background}
    if not counts.observed.all():
        arrays["mask"] = counts.observed
    if counts.exposure.ndim or counts.exposure != 1:
        arrays["exposure"] = counts.exposure
    if counts.read_variance.any() or counts.values.min() < 0:
        arrays["read_noise"] = np.asarray(np.sqrt(counts.read_variance))
    if counts.saturated.any():
        arrays["saturated"] = counts.saturated
    return arguments | {name: torch.as_tensor(array, device=device) for name, array in arrays.items()}
