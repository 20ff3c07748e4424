"""A PSF as the mean of isolated beads or stars."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import as_array
from nbadmm_torch._psf.base import quietened
from nbadmm_torch._psf.spots import FWHM, RIVAL, Spots, spots_in
from nbadmm_torch._psf.window import spread, widths, window_shape

_REACH = {2: (4, 4), 3: (4, 6, 6)}  # Half the usual window, in widths. Defocused light spreads far.
_MOST = 200
_FEW = 3
_UNDERSAMPLED = 2.0  # Pixels at half maximum.
_FULL_SCALES = (2**8 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
_GAPS = 0.1
_LOBES = 4  # Of the Lanczos kernel.
_UNLIKE, _ALIKE = 3.0, 0.1  # A misfit over the typical one that marks a clump, and one that never does.
_OUTLYING, _VARIATION = 4.0, 0.1  # Standard deviations, and the share by which beads differ at a pixel.


class Average(NamedTuple):
    psf: np.ndarray
    centres: np.ndarray  # Of the beads in it.
    rejected: dict[str, int]  # The number of others, by cause.

    def __str__(self) -> str:
        causes = ", ".join(f"{count} {cause}" for cause, count in self.rejected.items() if count)
        total = len(self.centres) + sum(self.rejected.values())
        return f"{len(self.centres)} of {total} spots" + f" ({causes})" * bool(causes)


def psf_from_beads(
    image: Any, *, size: int | Sequence[int] | None = None, saturation: float | None = None
) -> Tensor:
    """The mean of the isolated beads or stars in a plane or a volume. It sums to 1, centred on `size // 2`.

    Each is freed of its own base and aligned to a fraction of a pixel. Those that are crowded, cut off,
    saturated or unlike the rest, as clumps and galaxies are, are left out. The result includes the beads'
    own size, so they should be under half as wide as the PSF.

    Args:
        image: As recorded, offset included. A bead with NaN or masked pixels in its core is left out.
        size: The shape of the result, in which a bead must be alone. By default, 8 to 12 times its width.
        saturation: The value at which the detector clips. By default, flat tops reveal it.
    """
    return torch.tensor(average_of_beads(image, size, saturation).psf, dtype=torch.get_default_dtype())


def average_of_beads(image: Any, size: int | Sequence[int] | None, saturation: float | None) -> Average:
    values = np.asarray(as_array(image, "image"))
    if values.ndim not in (2, 3) or not np.isfinite(values).any():
        raise ValueError(
            f"image must be one plane or one volume, with finite values; got shape {values.shape}"
        )
    ceiling, flat_top = _clipping(values, saturation)
    light = np.where(np.isfinite(values), values - np.nanmedian(values), np.nan).astype(np.float32)
    with torch.device("cpu"):
        spots = spots_in(np.nan_to_num(light))
    shape = np.array(_usual_shape(spots, light.shape) if size is None else window_shape(size, light.ndim))

    beads, centres = list[np.ndarray](), list[np.ndarray]()
    rejected = dict.fromkeys(["cut off", "saturated", "crowded", "unlike the rest"], 0)
    for index, at in enumerate(spots.at):
        first = at - shape // 2
        window = tuple(map(slice, first, first + shape))
        if (first < 0).any() or (first + shape > light.shape).any() or _has_gaps(light[window], spots.width):
            rejected["cut off"] += 1
        elif (values[window] >= ceiling).sum() >= flat_top:
            rejected["saturated"] += 1
        elif _crowded(spots, index, shape):
            rejected["crowded"] += 1
        elif len(beads) < _MOST:
            bead, centre = _aligned(light, at, shape, spots.width)
            beads.append(bead)
            centres.append(centre)
    if not beads:
        found = Average(np.empty(0), np.empty(0), rejected)
        raise ValueError(f"{found} can be used in a window of {tuple(shape.tolist())}; try a smaller size")

    psf, alike = _mean(np.stack(beads))
    rejected["unlike the rest"] = len(beads) - int(alike.sum())
    average = Average(psf / psf.sum(), np.array(centres)[alike], rejected)
    if len(average.centres) < _FEW:
        warnings.warn(f"the PSF rests on only {average}, so a clump would go unnoticed", stacklevel=3)
    if (narrowest := widths(average.psf).min()) < _UNDERSAMPLED:
        warnings.warn(
            f"the spots are only {narrowest:.1f} pixels wide, too few to align them exactly; the PSF may be "
            "a tenth too wide",
            stacklevel=3,
        )
    return average


def _clipping(values: np.ndarray, saturation: float | None) -> tuple[float, int]:
    """The level at which a bead may be clipped, and how many pixels there show that it is."""
    if saturation is not None:
        return saturation if saturation == np.inf else checks.number(saturation, "saturation"), 1
    top = float(values[np.isfinite(values)].max())
    return top, 1 if top in _FULL_SCALES else 2**values.ndim + 1


def _usual_shape(spots: Spots, extent: tuple[int, ...]) -> list[int]:
    """No larger than most of the bright beads have room for, which matters along Z."""
    bright = spots.at[spots.heights > RIVAL * np.median(spots.heights[:_FEW])]
    room = np.quantile(np.minimum(bright, np.array(extent) - 1 - bright), 0.25, axis=0)
    reach = np.minimum(np.multiply(_REACH[len(extent)], spots.width), np.maximum(room, 1.5 * spots.width))
    return [2 * round(half) + 1 for half in reach]


def _has_gaps(bead: np.ndarray, width: np.ndarray) -> bool:
    """A few missing pixels do no harm in the wings, where the other beads outvote them."""
    gaps = np.argwhere(np.isnan(bead)) - np.array(bead.shape) // 2
    return len(gaps) > _GAPS * bead.size or bool((np.abs(gaps) <= 1.5 * width).all(1).any())


def _crowded(spots: Spots, index: int, shape: np.ndarray) -> bool:
    near = (np.abs(spots.at - spots.at[index]) <= shape // 2 + spots.width).all(1)
    return int((near & (spots.heights > RIVAL * spots.heights[index])).sum()) > 1


def _aligned(
    light: np.ndarray, at: np.ndarray, shape: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A bead without its base, centred on the origin of its window, and where that centre is."""
    offsets = [np.arange(-(n // 2) - _LOBES, n - n // 2 + _LOBES) for n in shape]
    lines = ((i + steps).clip(0, n - 1) for i, steps, n in zip(at, offsets, light.shape, strict=True))
    cut = light[np.ix_(*lines)]
    rim = _rim(cut[(slice(_LOBES, -_LOBES),) * cut.ndim])
    typical = np.median(rim)
    cut = np.nan_to_num(cut - rim[np.abs(rim - typical) <= _OUTLYING * spread(rim)].mean())

    shift, grid = np.zeros(len(shape)), np.ix_(*offsets)
    sigma = (width / FWHM).clip(1)
    for _ in range(20):  # The centroid under a Gaussian that follows it. Noise far out has no say.
        distance = sum(((x - s) / w) ** 2 for x, s, w in zip(grid, shift, sigma, strict=True))
        weighted = cut * np.exp(-distance / 2)
        moments = np.array([(x * weighted).sum() for x in grid])
        shift = (moments / weighted.sum()).clip(-_LOBES / 2, _LOBES / 2)
    for steps, s in zip(offsets, shift, strict=True):
        lag = steps[:, None] - (steps[_LOBES:-_LOBES] + s)
        kernel = np.sinc(lag) * np.sinc(lag / _LOBES) * (np.abs(lag) < _LOBES)
        cut = np.tensordot(cut, kernel / kernel.sum(0), (0, 0))  # This axis goes last, so all come round.
    return cut, at + shift


def _rim(bead: np.ndarray) -> np.ndarray:
    """The window's edge in the planes about the focus. In the others the bead's own light reaches it."""
    planes = bead.reshape(-1, *bead.shape[-2:])
    focus = planes[max(len(planes) // 2 - 1, 0) : len(planes) // 2 + 2]
    rim = np.concatenate([focus[:, [0, -1]].ravel(), focus[:, 1:-1, [0, -1]].ravel()])
    return rim[np.isfinite(rim)]


def _mean(beads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The beads' sum without outlying pixels, and which beads are in it."""
    rows, noise = beads.reshape(len(beads), -1), float(np.median([spread(_rim(bead)) for bead in beads]))
    peaks = rows.max(1, keepdims=True)
    typical = np.median((rows / peaks)[peaks[:, 0] >= np.median(peaks) / 2], axis=0)
    heights = (rows @ typical / (typical @ typical))[:, None]
    expected = heights * typical

    core = typical > 0.02
    excess = (np.square(rows - expected)[:, core].sum(1) - core.sum() * noise**2).clip(0)
    misfit = np.sqrt(excess / np.square(expected[:, core]).sum(1))
    alike = misfit <= max(_UNLIKE * np.median(misfit), _ALIKE)

    tolerance = _OUTLYING * (noise + _VARIATION * np.abs(expected))
    trusted = alike[:, None] & (core | (np.abs(rows - expected) <= tolerance))
    mean = np.where(trusted, rows, expected)[alike].sum(0)
    return quietened(mean.reshape(beads.shape[1:]), noise * np.sqrt(alike.sum())), alike
