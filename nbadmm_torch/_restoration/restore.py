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
from nbadmm_torch._iteration.problem import axis_weights
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._ops.blur import spatial_rank
from nbadmm_torch._restoration import inputs, tiles
from nbadmm_torch._restoration.estimate import Estimate, Wishes, estimate
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.recipe import KINDS, Setup


@dataclass(frozen=True)
class Restoration:
    """What `restore` found, in the input's units.

    For one image the values are numbers. For several they are arrays that broadcast against the
    input, and so can be passed back in. A map that was given is reported as it was given.
    """

    image: Any  # The scene, without the background.
    fitted: Any  # The expected measurement.
    r: Any
    tau: Any  # Of the leading regulariser; the others keep their ratio to it.
    alpha: Any
    gain: Any
    offset: Any
    iterations: Any  # Summed over the blend.
    converged: Any  # False if the search for τ found no minimum, as on an image with no structure.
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
    layout = _Layout(array.shape, ndim, channel_axis)
    given = {"mask": mask, "background": background, "gain": gain, "offset": offset, "r": r, "tau": tau}
    arguments = {
        name: inputs.broadcast(value, name, array.shape, layout.channel_axis)
        for name, value in (given | {"alpha": alpha}).items()
        if value is not None
    }
    if kernel is not None:
        checks.check_fits("psf's leading part", kernel.shape[:-ndim], layout.leading)
        kernel = kernel.expand(*layout.leading, *kernel.shape[-ndim:])
    wide = array.dtype.kind == "f" and array.dtype.itemsize >= 8
    place = (
        torch.float64 if wide else torch.float32,
        image.device if isinstance(image, Tensor) else torch.device("cpu"),
    )
    sizes = None if spacing is None else tuple(1 / weight for weight in axis_weights(spacing, ndim))
    level = None if saturation in (None, math.inf) else checks.number(saturation, "saturation")
    repeats = None if frames is None else inputs.repeats(frames, ndim)
    if tile is None and (inputs.is_lazy(array) or math.prod(layout.space) > tiles.TILED_FROM):
        tile = tiles.USUAL_TILE[ndim]
    sides = None if tile is None else inputs.tile_shape(tile, ndim)

    notes: list[str] = []
    if lost := inputs.count_unobserved(array, arguments.get("mask")):
        notes.append(f"{lost} pixels are NaN or infinite; they are treated as unobserved and filled in")
    estimates, pairs, indices = [], [], list(np.ndindex(layout.leading))
    for done, index in enumerate(indices):
        values = {name: layout.of_image(value, index) for name, value in arguments.items()}
        if np.ndim(fixed_alpha := values.pop("alpha", None)):
            raise ValueError("alpha must be one number per image, not a map")
        own_psf = None if kernel is None else inputs.cleaned_psf(kernel[index], ndim, notes)
        advance = partial(_advance, progress, done, len(indices), 0.8 if sides is None else 0.1)
        found = estimate(
            Frame(layout.images(array)[index], **values),
            Setup(own_psf, ndim, boundary, sizes, model, *place),
            Wishes(fixed_alpha, kinds, saturation if level is None else level, repeats),
            partial(advance, False),
        )
        pairs.append(_render(found, sides, partial(advance, True)))
        estimates.append(found)
        notes += found.notes
        advance(True, 1.0)

    notes = list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    scene, fitted = (layout.assembled([pair[part] for pair in pairs]) for part in (0, 1))
    if isinstance(image, Tensor):
        scene, fitted = (torch.from_numpy(x).to(image.device) for x in (scene, fitted))
    return Restoration(scene, fitted, **_reported(estimates, given, layout), notes=tuple(notes))


class _Layout:
    """Between the caller's axes and a set of independent images."""

    def __init__(self, shape: tuple[int, ...], ndim: int, channel_axis: int | None) -> None:
        if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis} is not an axis of an image of shape {shape}")
        self.channel_axis = None if channel_axis is None else channel_axis % len(shape)
        if len(shape) - (channel_axis is not None) < ndim:
            raise ValueError(
                f"image of shape {shape} lacks the {ndim} spatial axes that psf or ndim asks for"
            )
        if 0 in shape:
            raise ValueError(f"image is empty: its shape is {shape}")
        self._axes = (0, 0) if self.channel_axis is None else (self.channel_axis, len(shape) - ndim - 1)
        moved = self.images(np.broadcast_to(0, shape)).shape
        self.leading, self.space = moved[:-ndim], moved[-ndim:]

    def images(self, array: Any) -> Any:
        return np.moveaxis(array, *self._axes)

    def of_image(self, value: Any, index: tuple[int, ...]) -> Any:
        """One image's part of an argument: a number if it is constant in space, else a map."""
        value = self.images(value)
        value = value[tuple(min(i, n - 1) for i, n in zip(index, value.shape, strict=False))]
        return float(np.asarray(value).item()) if value.size == 1 else np.broadcast_to(value, self.space)

    def assembled(self, parts: list[Any]) -> Any:
        stack = parts[0] if len(parts) == 1 else np.stack(parts)
        return np.moveaxis(stack.reshape(*self.leading, *parts[0].shape), *reversed(self._axes))

    def per_image(self, values: list[Any]) -> Any:
        return (
            self.assembled([np.full((1,) * len(self.space), v) for v in values])
            if self.leading
            else values[0]
        )


def _advance(
    progress: Callable[[float], None] | None,
    done: int,
    images: int,
    split: float,
    rendering: bool,
    part: float,
) -> None:
    if progress is not None:
        progress((done + (split + (1 - split) * part if rendering else split * part)) / images)


def _render(found: Estimate, tile: tuple[int, ...] | None, advance: Callable[[float], None]) -> Any:
    if tile is None:
        return found.recipe.render(found.frame)
    return tiles.render_tiled(found.recipe, found.frame, tile, advance)


def _reported(estimates: list[Estimate], given: dict[str, Any], layout: _Layout) -> dict[str, Any]:
    columns: dict[str, list[Any]] = {
        name: [getattr(e.frame, name) for e in estimates] for name in ("r", "tau", "gain", "offset")
    } | {
        "alpha": [e.recipe.alpha for e in estimates],
        "iterations": [e.recipe.iterations() for e in estimates],
        "converged": [e.recipe.members[0].settled for e in estimates],
        "regulariser": [" + ".join(map(str, e.recipe.members)) for e in estimates],
    }
    return {name: given[name] if np.ndim(v[0]) else layout.per_image(v) for name, v in columns.items()}
