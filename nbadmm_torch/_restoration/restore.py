"""`restore`: standalone inference with nothing to tune."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import as_array
from nbadmm_torch._arrays.layout import Index, Layout
from nbadmm_torch._checks import Boundary, Values
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._ops.blur import spatial_rank
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._restoration import arguments, limits
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.result import Image, Restoration, assemble_result
from nbadmm_torch._restoration.series import Outcome, restore_series
from nbadmm_torch._restoration.settings import FramePSF, ProgressCallback, Settings, progress_of_step
from nbadmm_torch._restoration.solving import layers


def restore(
    image: Image,
    psf: Values | VaryingPSF | None = None,
    *,
    r: Values | None = None,
    tau: Values | None = None,
    alpha: Values | None = None,
    gain: Values | None = None,
    offset: Values | None = None,
    read_noise: Values | None = None,
    variance: Values | None = None,
    background: Values | None = None,
    mask: Values | None = None,
    exposure: Values | None = None,
    upsample: int = 1,
    boundary: Boundary | None = None,
    ndim: int | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    view_axis: int | None = None,
    regulariser: str | NBADMM = "auto",
    frames: Image | Values | None = None,
    saturation: float | None = None,
    tile: int | tuple[int, ...] | None = None,
    bootstrap: int = 0,
    device: torch.device | str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Restoration[Image]:
    """Restore `image = gain·counts + offset + read noise`, estimating whatever is `None`.

    NumPy, tensor and Dask input each give their own kind of output. Leading axes and `channel_axis`
    are independent images. Runs repeat exactly, and no gradient flows: for that, use `NBADMM`.

    Args:
        image: One image, or several on leading axes.
        psf: The blur, which may vary. Without one the image is denoised, not sharpened.
        r: The dispersion. Like `tau`, `gain`, `offset`, `read_noise` and `variance`, it is a number or a map.
        tau: The weight of the regulariser. More smooths more.
        alpha: The weight of AITV's isotropic term, from 0 to 1, in place of the layer's own. It is refused
            for a regulariser that has no such term.
        gain: The image's units for one count.
        offset: The value of a pixel with no counts.
        read_noise: The standard deviation of a pixel with no counts, in the image's units.
        variance: The whole variance of each pixel, in the image's units squared, as a survey's pipeline
            delivers it. It takes the place of `r` and `read_noise`. Negative pixels are data, and those with
            a NaN or infinite variance are unobserved.
        background: Light that is not part of the scene, in the image's units above the offset. Without
            one, any sky stays in the result.
        mask: True where a pixel was observed. NaN and infinite pixels never are, nor are those that the
            image itself masks, as `numpy.ma` and Astropy's containers do.
        exposure: A factor on the blurred scene, such as an exposure map or a flat field. Zero is unobserved.
        upsample: The scene and `psf` lie on a grid this many times finer along every spatial axis.
            A pixel of the image is the sum of a block. Maps stay on the image's grid.
        boundary: "open", as by default, or "periodic".
        ndim: The number of spatial axes, 2 or 3. By default it is that of the PSF.
        spacing: The pixel size along each spatial axis.
        channel_axis: The axis of the channels, if it is not a leading one.
        time_axis: An axis whose images share one set of estimates, so that their fluxes compare.
        view_axis: An axis of measurements of one scene, which the result then lacks. `psf` has one for
            each, on the axis before its spatial ones. The scene is in the units of the first view.
        regulariser: "auto" is the general model, and "classical" uses no network. To name one
            layer, give "general", "deep", "learned" (the guided model), "smooth" (resolved objects),
            "points" (stars), or AITV as "uniform" or "local" (τ over the local noise). A layer of your own
            also brings its PSF with its grid, its τ, boundary and spacing, unless you give them.
        frames: Repeated exposures of a still scene on the same detector, to measure the noise on.
        saturation: The value at which the detector clips. By default a pile-up at the maximum reveals it.
        tile: The size of a tile, at least 16. Dask arrays, images above 4096² and images that are too large
            for the device always get tiles.
        bootstrap: The number of `replicates`, at most 1000. Each takes about as long as the restoration,
            and 20 is usual.
        device: Where the layer runs, one tile at a time. The result stays where the image is. By default
            it is the device of the image, or that of your own layer.
        progress: Called with the fraction done.

    >>> scene = np.tile(np.linspace(2, 60, 64), (64, 1))
    >>> result = restore(np.random.default_rng(0).poisson(scene))
    >>> result.gain, result.r, bool(abs(result.image - scene).mean() < 1.5)
    (1.0, inf, True)
    """
    with _cpu_as_default_device():
        upsample = checks.whole_number(upsample, "upsample")
        bootstrap = limits.check_bootstrap(bootstrap)
        device = arguments.choose_device(device, image, regulariser)
        if isinstance(regulariser, NBADMM):
            given_optics = layers.LayerArguments(psf, ndim, upsample, boundary, spacing, tau)
            psf, ndim, upsample, boundary, spacing, tau = layers.complete_arguments(regulariser, given_optics)
            regulariser = layers.place_on_device(regulariser, device)
        else:
            checks.check_choice(regulariser, "regulariser", layers.REGULARISERS)
        if boundary is None:
            boundary = "open"
        checks.check_boundary(boundary)
        if saturation not in (None, math.inf):
            saturation = checks.number(saturation, "saturation")

        frame_psf = None if psf is None else FramePSF(*arguments.split_psf(psf), upsample)
        ndim = spatial_rank(frame_psf.psfs[0] if frame_psf else None, ndim, view_axis is not None)
        array = as_array(image, "image")
        layout = Layout(array.shape, ndim, channel_axis, time_axis, view_axis)
        dtype = arguments.choose_dtype(array, device)
        limits.check_upsample(upsample, ndim)
        limits.check_result_size(array, ndim, upsample, bootstrap, np.dtype(dtype).itemsize)

        given = {
            "mask": mask,
            "exposure": exposure,
            "background": background,
            "gain": gain,
            "offset": offset,
            "read_noise": read_noise,
            "variance": variance,
            "r": r,
            "tau": tau,
            "alpha": alpha,
        }
        maps = arguments.check_maps(given, array, layout.channel_axis)
        settings = Settings(
            ndim=ndim,
            psf=frame_psf,
            given=frozenset(maps),
            regulariser=regulariser,
            boundary=boundary,
            spacing=None if spacing is None else arguments.check_spacing(spacing, ndim),
            saturation=saturation,
            repeats=None if frames is None else arguments.check_repeats(frames, ndim),
            tile=None if tile is None else limits.check_tile(tile, layout.space),
            upsample=upsample,
            bootstrap=bootstrap,
            dtype=dtype,
            device=device,
        )
        arguments.refuse_idle_arguments(maps, frames is not None, layers.has_alpha(settings))

        outcomes, notes = _restore_images(array, maps, layout, settings, progress or (lambda _: None))
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return assemble_result(image, outcomes, notes, layout, given)


def _cpu_as_default_device() -> contextlib.AbstractContextManager[object]:
    """Return a context in which new tensors are made on the CPU, whatever default the program has set."""
    if torch.empty(0).is_cpu:  # The context would slow every operation.
        return contextlib.nullcontext()
    return torch.device("cpu")


def _restore_images(
    array: np.ndarray,
    maps: dict[str, np.ndarray],
    layout: Layout,
    settings: Settings,
    progress: ProgressCallback,
) -> tuple[list[Outcome], tuple[str, ...]]:
    """Return the outcome of every image, in the order of the leading axes, and the warnings."""
    notes: list[str] = []
    if nonfinite := arguments.count_nonfinite_pixels(array, maps):
        notes.append(f"{nonfinite} pixels are NaN or infinite, or masked; they are unobserved, and filled in")

    outcomes: dict[Index, Outcome] = {}
    series_by_note: dict[str, list[Index]] = {}
    all_series = layout.group_into_series()
    for number, indices in enumerate(all_series):
        series = [_select_views(array, maps, layout, index, settings) for index in indices]
        psf = settings.psf and arguments.select_psf(indices, settings.psf, layout, notes)
        step = progress_of_step(progress, number, len(all_series))
        own_outcomes, own_notes = restore_series(series, settings._replace(psf=psf), number, step)
        outcomes.update(zip(indices, own_outcomes, strict=True))
        for note in dict.fromkeys(own_notes):
            series_by_note.setdefault(note, []).append(indices[0])
        step(1.0)

    for note, first_images in series_by_note.items():
        if len(first_images) == len(all_series):
            notes.append(note)
        else:
            notes.append(f"{note} ({layout.describe(first_images)})")
    unobserved = [index for index, outcome in outcomes.items() if not outcome.piece.diagnosis.iterations]
    if len(unobserved) == len(outcomes):
        raise ValueError("image has no observed pixel: all are NaN or masked, or have no exposure")
    notes += [f"the image at {index} has no observed pixel; it is left at 0" for index in unobserved]
    return [outcomes[index] for index in sorted(outcomes)], tuple(dict.fromkeys(notes))


def _select_views(
    array: np.ndarray, maps: dict[str, np.ndarray], layout: Layout, index: Index, settings: Settings
) -> list[Frame]:
    """Return a frame for each view of the image at `index`."""
    views = []
    for view in range(layout.views):
        own_maps = {name: layout.select_map(values, index, view) for name, values in maps.items()}
        if np.ndim(own_maps.get("alpha", 0)):
            raise ValueError("alpha must be one number per image, not a map")
        frame = Frame(layout.select(array, index, view), alpha=layers.default_alpha(settings))
        views.append(frame.updated(own_maps))
    return views
