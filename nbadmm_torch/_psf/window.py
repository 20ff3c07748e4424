"""A PSF in its window, whose origin is at index `size // 2`."""

import math
from collections.abc import Sequence

import numpy as np

from nbadmm_torch import _checks as checks

_MOST_PIXELS = 1 << 25


def window_shape(size: int | Sequence[int], ndim: int) -> tuple[int, ...]:
    sides = tuple(size) if isinstance(size, Sequence | np.ndarray) else (size,) * ndim
    if len(sides) != ndim:
        raise ValueError(f"size must be one number, or one for each of the {ndim} axes; got {size}")
    shape = tuple(checks.whole_number(side, "size") for side in sides)
    if math.prod(shape) > _MOST_PIXELS:
        raise ValueError(f"a PSF of shape {shape} is too large; check the pixel size, or give a smaller size")
    return shape


def stacked(psfs: Sequence[np.ndarray]) -> np.ndarray:
    """PSFs of any sizes on a new first axis, padded with zeros about their origins."""
    shape = np.max([psf.shape for psf in psfs], axis=0)
    stack = np.zeros((len(psfs), *shape), np.result_type(*psfs))
    for plane, psf in zip(stack, psfs, strict=True):
        starts = shape // 2 - np.array(psf.shape) // 2
        plane[tuple(map(slice, starts, starts + psf.shape))] = psf
    return stack


def trimmed(psf: np.ndarray) -> np.ndarray:
    """Without the zeros that it was padded with. The origin stays."""
    window = []
    for n, filled in zip(psf.shape, psf.nonzero(), strict=True):
        below, above = n // 2 - filled.min(), filled.max() - n // 2
        window.append(slice(n // 2 - max(below, above), n // 2 + max(below - 1, above) + 1))
    return psf[tuple(window)]


def displacement(psf: np.ndarray) -> np.ndarray:
    """From the origin to the centroid of what stands clear of the noise."""
    core = np.where(psf > max(0.02 * psf.max(), -psf.min()), psf, 0)
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in psf.shape))
    return np.array([(offset * core).sum() for offset in offsets]) / core.sum()


def is_off_centre(psf: np.ndarray) -> bool:
    """Return whether the origin is over half a pixel both from the centroid and from the peak.

    The two differ in an aberrated PSF, and either may serve as its centre.
    """
    peaks = np.argwhere(psf >= 0.999 * psf.max()) - np.array(psf.shape) // 2
    return bool(np.abs(peaks.mean(0)).max() > 0.5 and np.abs(displacement(psf)).max() > 0.5 + 1e-3)


def widths(spot: np.ndarray, peak: tuple[int, ...] | None = None) -> np.ndarray:
    """The full width at half maximum along each axis through the peak. NaN if the window ends first.

    >>> widths(np.outer([0, 1, 0], [0, 2, 4, 2, 0]))
    array([1., 2.])
    """
    peak, found = peak or tuple(map(int, np.unravel_index(spot.argmax(), spot.shape))), np.zeros(spot.ndim)
    for axis, at in enumerate(peak):
        line = np.moveaxis(spot, axis, -1)[peak[:axis] + peak[axis + 1 :]] / spot[peak]
        for side in (line[at:], line[at::-1]):
            out = int(np.argmax(side <= 0.5))
            found[axis] += out - (0.5 - side[out]) / (side[out - 1] - side[out]) if out else math.nan
    return found


def robust_std(values: np.ndarray) -> float:
    """A standard deviation that ignores outliers. Unlike the median's, it survives whole numbers."""
    deviations = np.sort(np.abs(values - np.median(values)))
    return float(np.sqrt(np.square(deviations[: int(0.9 * len(values)) + 1]).mean()) / 0.79)
