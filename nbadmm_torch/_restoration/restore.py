"""`restore`: standalone inference with nothing to tune."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import as_array, is_lazy
from nbadmm_torch._checks import Boundary, Values
from nbadmm_torch._iteration.problem import Geometry, relative_spacing
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._ops.blur import spatial_rank
from nbadmm_torch._restoration import inputs
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.layout import Index, Layout
from nbadmm_torch._restoration.members import KINDS
from nbadmm_torch._restoration.psf import inspected_psf
from nbadmm_torch._restoration.setup import Setup
from nbadmm_torch._restoration.solving import TILED_FROM, usual_tile
from nbadmm_torch._restoration.steps import Advance, Outcome, restore_series, within

Image: TypeAlias = Any  # Of the input's own kind: a NumPy array, a tensor or a Dask array.
Estimate: TypeAlias = Any  # A number for one image, an array for several, or the map that was given.


@dataclass(frozen=True)
class Restoration:
    """What `restore` found, in the input's units.

    For one image the values are numbers. For several they are arrays that broadcast against the
    input, so that `r` to `offset` can be passed back in. A map that was given is reported as it was given.
    """

    image: Image  # The scene, without the background: per unit of exposure, and on the finer grid if any.
    fitted: Image  # The expected measurement.
    r: Estimate
    tau: Estimate  # Of the leading regulariser; the others keep their ratio to it.
    alpha: Estimate
    gain: Estimate
    offset: Estimate
    iterations: int | np.ndarray  # Summed over the blend.
    converged: bool | np.ndarray  # Whether the solver's residuals came within its tolerance.
    regulariser: str | np.ndarray  # The blend, in words.
    notes: tuple[str, ...]  # What was also raised as warnings.
    chi2: float | np.ndarray  # The mean squared residual over the model's variance, on trusted pixels.


def restore(
    image: Image,
    psf: Values | None = None,
    *,
    r: Values | None = None,
    tau: Values | None = None,
    alpha: Values | None = None,
    gain: Values | None = None,
    offset: Values | None = None,
    background: Values | None = None,
    mask: Values | None = None,
    exposure: Values | None = None,
    upsample: int = 1,
    boundary: Boundary | None = None,
    ndim: int | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    regulariser: str | NBADMM = "auto",
    frames: Image | None = None,
    saturation: float | None = None,
    tile: int | tuple[int, ...] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Restoration:
    """Restore `image = gain·counts + offset`, estimating whatever is `None`.

    NumPy, tensor and Dask input each give their own kind of output. Leading axes and `channel_axis`
    are independent images. Runs repeat exactly, and no gradient flows: for that, use `NBADMM`.

    Args:
        psf: The blur. Without one the image is denoised, not sharpened. A level base is subtracted.
        r, tau, gain, offset: Numbers, or maps that broadcast against the image.
        alpha: From 0, the default, to 1, for the AITV kinds. A learned one adds it to its own schedule.
        background: Light that is not part of the scene, in the image's units above the offset.
        mask: True where a pixel was observed. NaN and infinite pixels never are, nor are those that the
            image itself masks, as `numpy.ma` and Astropy's containers do.
        exposure: A factor on the blurred scene, such as an exposure map or a flat field. Zero is unobserved.
        upsample: The scene and `psf` lie on a grid this many times finer along every spatial axis.
            A pixel of the image is the sum of a block. Maps stay on the image's grid.
        boundary: "open", as by default, or "periodic".
        spacing: The pixel size along each spatial axis.
        time_axis: An axis whose images share one set of estimates, so that their fluxes compare.
        regulariser: "auto" chooses, and may use a network; "classical" chooses among the kinds with none.
            Those are "smooth" (resolved objects), "points" (stars), and AITV as "uniform" or "local" (τ over
            the local noise). "deep" and "learned" are the shipped deep and guided layers. A layer of your
            own also brings its PSF with its grid, its boundary and spacing, unless you give them.
        frames: Repeated exposures of a still scene on the same detector, to measure the noise on.
        saturation: The value at which the detector clips. By default a pile-up at the maximum reveals it.
        tile: The size of a tile. Dask arrays and images above 4096² always get tiles.
        progress: Called with the fraction done.

    >>> scene = np.tile(np.linspace(2, 60, 64), (64, 1))
    >>> result = restore(np.random.default_rng(0).poisson(scene))
    >>> result.gain, result.r, bool(abs(result.image - scene).mean() < 1.5)
    (1.0, inf, True)
    """
    with _on_the_cpu():
        model = regulariser if isinstance(regulariser, NBADMM) else None
        upsample = checks.whole_number(upsample, "upsample")
        if model is None:
            checks.check_choice(regulariser, "regulariser", ("auto", "classical", *KINDS))
        else:
            upsample = _upsample_with(model, psf, upsample)
            psf, ndim = (model.psf, ndim or model.ndim) if psf is None else (psf, ndim)
            boundary, spacing = boundary or model.boundary, model.spacing if spacing is None else spacing
        checks.check_boundary(boundary := "open" if boundary is None else boundary)
        kernel = None if psf is None else checks.as_float(psf, "psf").detach().cpu()
        ndim = spatial_rank(kernel, ndim)
        array = as_array(image, "image")
        layout = Layout(array.shape, ndim, channel_axis, time_axis)
        given = {"mask": mask, "exposure": exposure, "background": background}
        given |= {"gain": gain, "offset": offset, "r": r, "tau": tau}
        arguments = inputs.checked_arguments(given | {"alpha": alpha}, array, layout.channel_axis)
        if tile is None and (is_lazy(array) or math.prod(layout.space) * upsample**ndim > TILED_FROM):
            tile = -(-usual_tile(layout.space) // upsample)
        setup = Setup(
            psf=kernel,
            ndim=ndim,
            geometry=Geometry(boundary, None if spacing is None else relative_spacing(spacing)),
            regulariser=str(regulariser) if model is None else "learned",
            model=model,
            saturation=saturation
            if saturation in (None, math.inf)
            else checks.number(saturation, "saturation"),
            repeats=None if frames is None else inputs.repeats(frames, ndim),
            tile=None if tile is None else inputs.tile_shape(tile, ndim),
            dtype=torch.float64 if array.dtype.kind == "f" and array.dtype.itemsize >= 8 else torch.float32,
            device=image.device if isinstance(image, Tensor) else torch.device("cpu"),
            upsample=upsample,
        )
        outcomes, notes = _outcomes(array, arguments, layout, setup, progress or (lambda _: None))
        result = _assembled(outcomes, notes, layout, given)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    if isinstance(image, Tensor):
        scene, fitted = (torch.from_numpy(x).to(image.device) for x in (result.image, result.fitted))
        return replace(result, image=scene, fitted=fitted)
    return result


def _upsample_with(model: NBADMM, psf: Values | None, upsample: int) -> int:
    """A layer's own PSF holds only on the layer's own grid."""
    if model.operator is not None:
        raise ValueError("regulariser is a layer with an operator, which restore cannot use; call the layer")
    if psf is not None or (model.psf is None and upsample > 1):
        return upsample
    if upsample not in (1, model.upsample):
        raise ValueError(f"upsample is {upsample}, but the layer's PSF is for {model.upsample}; give a psf")
    return model.upsample


def _on_the_cpu() -> contextlib.AbstractContextManager[object]:
    """Estimates are made on the CPU whatever the default device is. The image brings its own."""
    return contextlib.nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")


def _outcomes(
    array: Image, arguments: dict[str, Image], layout: Layout, setup: Setup, advance: Advance
) -> tuple[list[Outcome], tuple[str, ...]]:
    """The outcome of every image, in the order of the leading axes, and the warnings."""
    outcomes, notes, groups = dict[Index, Outcome](), list[str](), layout.series()
    doubted = dict[str, list[Index]]()
    if lost := inputs.count_unobserved(array, arguments):
        notes.append(f"{lost} pixels are NaN or infinite, or masked; they are unobserved, and filled in")
    for done, indices in enumerate(groups):
        series = [
            Frame(layout.images(array)[i], **{name: layout.of_image(v, i) for name, v in arguments.items()})
            for i in indices
        ]
        if np.ndim(series[0].alpha):
            raise ValueError("alpha must be one number per image, not a map")
        own = replace(setup, psf=_psf_of(indices, layout, setup, notes))
        stretch = partial(within, advance, done / len(groups), (done + 1) / len(groups))
        found, doubts = restore_series(series, own, stretch)
        outcomes.update(zip(indices, found, strict=True))
        for doubt in dict.fromkeys(doubts):
            doubted.setdefault(doubt, []).append(indices[0])
        stretch(1.0)
    notes += [
        doubt if len(at) == len(groups) else f"{doubt} ({layout.named(at)})" for doubt, at in doubted.items()
    ]
    blank = [index for index, outcome in outcomes.items() if outcome.blank]
    if len(blank) == len(outcomes):
        raise ValueError("image has no observed pixel: all are NaN or masked, or have no exposure")
    notes += [f"the image at {index} has no observed pixel; it is left at 0" for index in blank]
    return [outcomes[index] for index in sorted(outcomes)], tuple(dict.fromkeys(notes))


def _psf_of(series: list[Index], layout: Layout, setup: Setup, notes: list[str]) -> Tensor | None:
    if setup.psf is None:
        return None
    checks.check_fits("psf's leading part", setup.psf.shape[: -setup.ndim], layout.leading)
    kernels = setup.psf.expand(*layout.leading, *setup.psf.shape[-setup.ndim :])
    psf = inspected_psf(kernels[series[0]], notes)
    if not all(torch.equal(kernels[index], kernels[series[0]]) for index in series):
        raise ValueError("psf changes along time_axis, so its images cannot share their estimates")
    return psf


def _assembled(
    outcomes: list[Outcome], notes: tuple[str, ...], layout: Layout, given: dict[str, Values | None]
) -> Restoration:
    def reported(name: str) -> Any:
        values = [getattr(outcome.frame, name) for outcome in outcomes]
        return given[name] if np.ndim(values[0]) else layout.per_image(values)

    scenes, fits, evidence = zip(*(outcome.rendering for outcome in outcomes), strict=True)
    return Restoration(
        image=layout.assembled(list(scenes)),
        fitted=layout.assembled(list(fits)),
        **{name: reported(name) for name in ("r", "tau", "alpha", "gain", "offset")},
        iterations=layout.per_image([part.iterations for part in evidence]),
        converged=layout.per_image([part.converged for part in evidence]),
        regulariser=layout.per_image([outcome.regulariser for outcome in outcomes]),
        notes=notes,
        chi2=layout.per_image([outcome.chi2 for outcome in outcomes]),
    )
