"""`restore`: standalone inference with nothing to tune."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Boundary, Values
from nbadmm_torch._iteration.problem import relative_spacing
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._ops.blur import spatial_rank
from nbadmm_torch._restoration import inputs, tiles
from nbadmm_torch._restoration.estimate import NothingObservedError, Wishes, estimate
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.layout import Layout
from nbadmm_torch._restoration.members import KINDS, Setup
from nbadmm_torch._restoration.psf import inspected_psf


@dataclass(frozen=True)
class Restoration:
    """What `restore` found, in the input's units.

    For one image the values are numbers. For several they are arrays that broadcast against the
    input, so that `r` to `offset` can be passed back in. A map that was given is reported as it was given.
    """

    image: Any  # The scene, without the background.
    fitted: Any  # The expected measurement.
    r: Any
    tau: Any  # Of the leading regulariser; the others keep their ratio to it.
    alpha: Any
    gain: Any
    offset: Any
    iterations: Any  # Summed over the blend.
    converged: Any  # False if the search for τ ran into the end of its range.
    regulariser: Any  # The blend, in words.
    notes: tuple[str, ...]  # What was also raised as warnings.


def restore(
    image: Any,
    psf: Values | None = None,
    *,
    r: Values | None = None,
    tau: Values | None = None,
    alpha: Values | None = None,
    gain: Values | None = None,
    offset: Values | None = None,
    background: Values | None = None,
    mask: Values | None = None,
    boundary: Boundary = "open",
    ndim: int | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    regulariser: str | NBADMM = "auto",
    frames: Any = None,
    saturation: float | None = None,
    tile: int | tuple[int, ...] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Restoration:
    """Restore `image = gain·counts + offset`, estimating whatever is `None`.

    NumPy, tensor and Dask input each give their own kind of output. Leading axes and `channel_axis`
    are independent images. Runs repeat exactly, and no gradient flows: for that, use `NBADMM`.

    Args:
        psf: The blur. Without one the image is denoised, not sharpened.
        r, tau, gain, offset: Numbers, or maps that broadcast against the image.
        alpha: From 0 to 1. A learned regulariser adds it to its own schedule.
        background: Light that is not part of the scene, in the image's units above the offset.
        mask: True where a pixel was observed. NaN and infinite pixels never are.
        spacing: The pixel size along each spatial axis.
        regulariser: "uniform" (one τ), "local" (τ over the local noise level), "learned" (the shipped
            layer), your own trained layer, or "auto" for the blend that predicts hidden pixels best.
        frames: Repeated exposures of a still scene on the same detector, to measure the noise on.
        saturation: The value at which the detector clips. By default a pile-up at the maximum reveals it.
        tile: The size of a tile. Dask arrays and images above 4096² always get tiles.
        progress: Called with the fraction done.

    >>> scene = np.tile(np.linspace(2, 60, 64), (64, 1))
    >>> result = restore(np.random.default_rng(0).poisson(scene))
    >>> result.gain, result.r, bool(abs(result.image - scene).mean() < 1.5)
    (1.0, inf, True)
    """
    checks.check_boundary(boundary)
    model = regulariser if isinstance(regulariser, NBADMM) else None
    if model is None:
        checks.check_choice(regulariser, "regulariser", ("auto", *KINDS))
    elif psf is None:
        psf, ndim = model.psf, ndim or model.ndim
    kinds = KINDS if regulariser == "auto" else ("learned" if model is not None else str(regulariser),)
    kernel = None if psf is None else checks.as_float(psf, "psf").detach().cpu()
    ndim = spatial_rank(kernel, ndim)
    array = inputs.as_array(image, "image")
    layout = Layout(array.shape, ndim, channel_axis)
    given = {"mask": mask, "background": background, "gain": gain, "offset": offset, "r": r, "tau": tau}
    arguments = inputs.checked_arguments(given | {"alpha": alpha}, array, layout.channel_axis)
    if kernel is not None:
        checks.check_fits("psf's leading part", kernel.shape[:-ndim], layout.leading)
        kernel = kernel.expand(*layout.leading, *kernel.shape[-ndim:])
    wide = array.dtype.kind == "f" and array.dtype.itemsize >= 8
    place = (
        torch.float64 if wide else torch.float32,
        image.device if isinstance(image, Tensor) else torch.device("cpu"),
    )
    sizes = None if spacing is None else relative_spacing(spacing)
    level = None if saturation in (None, math.inf) else checks.number(saturation, "saturation")
    repeats = None if frames is None else inputs.repeats(frames, ndim)
    if tile is None and (inputs.is_lazy(array) or math.prod(layout.space) > tiles.TILED_FROM):
        tile = tiles.USUAL_TILE[ndim]
    sides = None if tile is None else inputs.tile_shape(tile, ndim)

    notes: list[str] = []
    if lost := inputs.count_unobserved(array, arguments.get("mask")):
        notes.append(f"{lost} pixels are NaN or infinite; they are treated as unobserved and filled in")
    results, indices = [], list(np.ndindex(layout.leading))
    for done, index in enumerate(indices):
        values = {name: layout.of_image(value, index) for name, value in arguments.items()}
        if np.ndim(fixed_alpha := values.pop("alpha", None)):
            raise ValueError("alpha must be one number per image, not a map")
        frame = Frame(layout.images(array)[index], **values)
        own_psf = None if kernel is None else inspected_psf(kernel[index], notes)
        setup = Setup(own_psf, ndim, boundary, sizes, model, *place)
        wishes = Wishes(fixed_alpha, kinds, saturation if level is None else level, repeats)
        advance = partial(_advance, progress, done, len(indices))
        try:
            results.append(_restore_one(frame, setup, wishes, sides, advance))
        except NothingObservedError:
            if frame.observed().any():  # Only the windows that were sampled are blank.
                raise
            results.append(_blank(frame, setup, index))
        advance(1.0)
    if not any(result.iterations for result in results):
        raise ValueError("image has no observed pixel: all are NaN or masked")

    notes = list(dict.fromkeys([*notes, *(note for result in results for note in result.notes)]))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    columns = {name: [vars(result)[name] for result in results] for name in vars(results[0])}
    images = {name: layout.assembled(columns.pop(name)) for name in ("image", "fitted")}
    if isinstance(image, Tensor):
        images = {name: torch.from_numpy(x).to(image.device) for name, x in images.items()}
    del columns["notes"]
    reported = {name: given[name] if np.ndim(v[0]) else layout.per_image(v) for name, v in columns.items()}
    return Restoration(**images, **reported, notes=tuple(notes))


def _restore_one(
    frame: Frame, setup: Setup, wishes: Wishes, tile: tuple[int, ...] | None, advance: Callable[[float], None]
) -> Restoration:
    split = 0.8 if tile is None else 0.1  # The share of the time that estimation takes.
    frame, recipe, notes = estimate(frame, setup, wishes, lambda part: advance(split * part))
    if tile is None:
        scene, fitted = recipe.render(frame)
    else:
        scene, fitted = tiles.render_tiled(
            recipe, frame, tile, lambda part: advance(split + (1 - split) * part)
        )
    return Restoration(
        scene, fitted, frame.r, frame.tau, recipe.solver.alpha, frame.gain, frame.offset,
        recipe.iterations(), recipe.members[0].settled, str(recipe), tuple(notes),
    )  # fmt: skip


def _blank(frame: Frame, setup: Setup, index: tuple[int, ...]) -> Restoration:
    """For a dropped frame in a stack. Its values are placeholders that can be passed back in."""
    zeros: Any = np.zeros_like(frame.image, setup.array_dtype)
    values = {"r": math.inf, "tau": 1.0, "gain": 1.0, "offset": 0.0}
    values |= {name: value for name in values if (value := getattr(frame, name)) is not None}
    note = f"the image at {index} has no observed pixel; it is left at 0"
    return Restoration(
        zeros, zeros, **values, alpha=0.0, iterations=0, converged=False, regulariser="none", notes=(note,)
    )


def _advance(progress: Callable[[float], None] | None, done: int, images: int, part: float) -> None:
    if progress is not None:
        progress((done + part) / images)
