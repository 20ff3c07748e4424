"""Checking what `restore` is given, without reading a large image into memory."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import as_array, is_lazy
from nbadmm_torch._arrays.layout import Index, Layout
from nbadmm_torch._checks import Values
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._ops.varying import VaryingPSF
from nbadmm_torch._psf.inspection import inspected
from nbadmm_torch._psf.window import stacked
from nbadmm_torch._restoration.settings import FramePSF

_MOST_REPEATED_PIXELS = 1 << 23  # Further exposures would add only time.
_NOISE_MAPS = ("read_noise", "variance")  # A pipeline marks its bad pixels in these by NaN or infinity.
_CHECKS: dict[str, Callable[[Tensor, str], None]] = {
    "exposure": checks.check_nonnegative,
    "read_noise": checks.check_nonnegative,
    "variance": checks.check_nonnegative,
    "background": checks.check_nonnegative,
    "gain": checks.check_positive,
    "offset": checks.check_finite,
    "r": lambda values, _: checks.check_r(values),
    "tau": checks.check_positive,
    "alpha": lambda values, _: checks.check_alpha(values),
}


def check_maps(
    given: Mapping[str, Values | None], image: np.ndarray, channel_axis: int | None
) -> dict[str, np.ndarray]:
    """Return the `given` values that are not `None`, as arrays of the image's rank."""
    maps: dict[str, np.ndarray] = {}
    for name in ("mask", *_CHECKS):  # The maps that say what was observed come first.
        if given[name] is None:
            continue
        array = _align_with_image(as_array(given[name], name), name, image.shape, channel_axis)
        try:
            _check_values(array, name)
        except ValueError:
            if name in ("mask", "exposure", "alpha") or is_lazy(array) or is_lazy(image):
                raise
            array = _fill_unobserved(array, name, np.isfinite(image) & _included_pixels(maps))
            _check_values(array, name)
        maps[name] = array
    return maps


def _align_with_image(
    array: np.ndarray, name: str, shape: tuple[int, ...], channel_axis: int | None
) -> np.ndarray:
    """Return `array` with the rank of an image of this shape. It may lack the channel axis."""
    if channel_axis is not None and array.shape == shape[:channel_axis] + shape[channel_axis + 1 :]:
        array = np.expand_dims(array, channel_axis)
    checks.check_fits(name, array.shape, shape)
    return array.reshape((1,) * (len(shape) - array.ndim) + array.shape)


def _included_pixels(maps: dict[str, np.ndarray]) -> np.ndarray:
    """Return where none of the maps excludes a pixel."""
    included = np.asarray(maps.get("mask", True), bool) & np.asarray(maps.get("exposure", True), bool)
    for name in _NOISE_MAPS:
        included = included & np.isfinite(maps.get(name, 0.0))
    return included


def _check_values(array: np.ndarray, name: str) -> None:
    """Refuse values outside the range of the argument `name`."""
    if name == "mask":
        if array.dtype != bool and not ((array == 0) | (array == 1)).all():
            raise ValueError("mask must be boolean, or hold only 0 and 1")
        return
    if name in _NOISE_MAPS and array.size > 1:
        array = np.where(np.isfinite(array), array, 0)
    extremes = np.array([array.min(), array.max()])
    _CHECKS[name](checks.as_float(extremes, name), name)
    if name == "variance" and not extremes.any():
        raise ValueError("variance must be positive somewhere")


def _fill_unobserved(array: np.ndarray, name: str, observed: np.ndarray) -> np.ndarray:
    """Return a map with its median in place of the invalid values that no observed pixel needs."""
    broadcast_axes = tuple(axis for axis, size in enumerate(array.shape) if size == 1)
    is_needed = observed.any(broadcast_axes, keepdims=True)
    if not is_needed.any():
        return array
    if name in _NOISE_MAPS:
        is_valid = ~(array < 0)
    elif name == "offset":
        is_valid = np.isfinite(array)
    elif name == "background":
        is_valid = np.isfinite(array) & (array >= 0)
    else:
        is_valid = np.isfinite(array) & (array > 0)
    return np.where(is_needed | is_valid, array, np.median(array[is_needed]))


def count_nonfinite_pixels(image: np.ndarray, maps: dict[str, np.ndarray]) -> int:
    """Return the number of NaN or infinite pixels that no map excludes. A Dask array is not read for this."""
    if image.dtype.kind != "f" or is_lazy(image) or any(map(is_lazy, maps.values())):
        return 0
    return int((~np.isfinite(image) & _included_pixels(maps)).sum())


def refuse_idle_arguments(maps: dict[str, np.ndarray], has_frames: bool, has_alpha: bool) -> None:
    """Refuse any argument that could not affect the result.

    A regulariser without an isotropic term does have α = 0, so that value is accepted.
    """
    if "alpha" in maps and not has_alpha and maps["alpha"].any():
        raise ValueError(
            "alpha would have no effect, since this regulariser is not AITV; leave it out, or choose "
            '"uniform", "local" or "learned"'
        )
    if "variance" not in maps:
        return
    if "read_noise" in maps:
        raise ValueError("variance already includes the read noise, so give read_noise or variance, not both")
    if "r" in maps and np.isfinite(maps["r"]).any():
        raise ValueError("variance already includes any overdispersion, so give r or variance, not both")
    if has_frames:
        raise ValueError("frames serve to measure the noise, which variance states; give only one of them")


def check_spacing(spacing: Sequence[float], ndim: int) -> tuple[float, ...]:
    """Return the pixel size along each spatial axis, in units of the finest."""
    sizes = checks.as_tensor(spacing, "spacing").double()
    if sizes.shape != (ndim,):
        raise ValueError(f"spacing must have one entry for each of the {ndim} spatial axes, got {spacing}")
    checks.check_positive(sizes, "spacing")
    return tuple((sizes / sizes.min()).tolist())


def check_repeats(frames: object, ndim: int) -> np.ndarray:
    """Return as many of the repeated exposures as are needed, with the shape (exposures, *space)."""
    array = as_array(frames, "frames")
    if array.ndim != ndim + 1 or len(array) < 2:
        raise ValueError(f"frames must stack two or more {ndim}-D exposures of one scene, got {array.shape}")
    count = max(2, _MOST_REPEATED_PIXELS // math.prod(array.shape[1:]))
    return np.asarray(array[:count])


def choose_device(device: torch.device | str | None, image: object, regulariser: object) -> torch.device:
    """Return the device on which to run the layer: the one given, or else that of the image or the layer."""
    if device is None:
        tensors = [image] if isinstance(image, Tensor) else []
        if isinstance(regulariser, NBADMM):
            tensors += [*regulariser.parameters(), *regulariser.buffers()]
        return next((tensor.device for tensor in tensors if not tensor.is_cpu), torch.device("cpu"))
    try:
        probe = torch.ones(1, device=device)
        probe.cpu()
    except Exception as error:  # Each backend has its own way to be absent.
        cause = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise ValueError(f"device {device!r} is not available: {cause}") from error
    return probe.device


def choose_dtype(image: np.ndarray, device: torch.device) -> type[np.floating]:
    """Return the precision of the result: float64 for such an image, unless the device lacks it."""
    if image.dtype.kind == "f" and image.dtype.itemsize >= 8 and device.type != "mps":
        return np.float64
    return np.float32


def split_psf(psf: Values | VaryingPSF) -> tuple[Tensor, np.ndarray | None]:
    """Return the PSFs on the CPU, with a first axis as a varying PSF has it, and their weights if any."""
    if isinstance(psf, VaryingPSF):
        return psf.psfs.detach().cpu(), as_array(psf.weights, "weights")
    return checks.as_float(psf, "psf").detach().cpu()[None], None


def select_psf(series: list[Index], given: FramePSF, layout: Layout, notes: list[str]) -> FramePSF:
    """Return the part of the `given` PSF that belongs to one series of images, cleaned and normalised.

    `given.psfs` still has the caller's leading axes. Anything doubtful about the PSF is added to `notes`.
    """
    ndim = len(layout.space)
    count = len(given.psfs)
    window = given.psfs.shape[-ndim:]
    own_leading = given.psfs.shape[1:-ndim]
    leading = layout.leading if layout.view_axis is None else (*layout.leading, layout.views)
    checks.check_fits("psf's leading part", own_leading, leading)
    missing_axes = (1,) * (len(leading) - len(own_leading))
    psfs = given.psfs.reshape(count, *missing_axes, *own_leading, *window).expand(count, *leading, *window)

    first, *others = (psfs.movedim(0, len(index))[index] for index in series)
    cleaned = stacked([inspected(psf, notes) for psf in first.reshape(-1, *window).numpy()])
    if not all(torch.equal(first, other) for other in others):
        raise ValueError("psf changes along time_axis, so its images cannot share their estimates")
    weights = None
    if given.weights is not None:
        weights = _check_weights(given.weights, tuple(given.upsample * size for size in layout.space))
    return FramePSF(torch.from_numpy(cleaned).unflatten(0, (count, -1)), weights, given.upsample)


def _check_weights(weights: np.ndarray, scene: tuple[int, ...]) -> np.ndarray:
    """Return a varying PSF's weights with the shape (PSFs, *scene). They may not differ between images."""
    ndim = len(scene)
    leading_axes = max(weights.ndim - 1 - ndim, 0)
    checks.check_fits("each map of the psf's weights", weights.shape[1:], (1,) * leading_axes + scene)
    map_shape = ((1,) * ndim + weights.shape[1:])[-ndim:]
    return np.broadcast_to(weights.reshape(len(weights), *map_shape), (len(weights), *scene))
