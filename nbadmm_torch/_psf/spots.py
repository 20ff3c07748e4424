"""Finding the beads or stars in an image whose background is at zero."""

import itertools
from typing import NamedTuple

import numpy as np

from nbadmm_torch._ops.blur import blur, gaussian_to_fit
from nbadmm_torch._psf.window import spread, widths

FWHM = 2.355  # Of a Gaussian with σ = 1.
_CLEAR = 8.0  # Standard deviations.
_BRIGHTEST = 7  # The spots that tell what is typical.
_FAINTEST = 0.02  # Of those.
RIVAL = 0.15  # The relative height from which a neighbour is more than a ring or a blemish.
_RINGS = 6.0  # Widths.
_SHARPEST = 10.0  # A pixel over the mean of its four neighbours. No optics is steeper.
_MOST = 1000


class Spots(NamedTuple):
    at: np.ndarray  # A row of indices for each, from the brightest down.
    heights: np.ndarray
    width: np.ndarray  # Roughly the typical one at half maximum, along each axis.


def spots_in(light: np.ndarray) -> Spots:
    light = _without_hot_pixels(light)
    width = _typical_width(light)
    detail = _smoothed(light, width / FWHM / 2) - _smoothed(light, width / 2)
    at = _peaks(detail)
    heights = detail[*at.T]
    kept = heights > _FAINTEST * np.median(heights[:_BRIGHTEST])
    return _without_lobes(Spots(at[kept], heights[kept], width))


def _without_lobes(spots: Spots) -> Spots:
    """A bright spot has faint maxima around it, and stronger ones above and below."""
    apart = np.abs(spots.at[:, None] - spots.at) / spots.width
    aside, ratio = apart[..., -2:].max(-1), spots.heights[:, None] / spots.heights
    stacked = (aside < 1) & (apart[..., :-2] > 0).any(-1)
    kept = ~((ratio < 1) & (apart.max(-1) < _RINGS) & (stacked | (ratio < RIVAL))).any(1)
    return spots._replace(at=spots.at[kept], heights=spots.heights[kept])


def _typical_width(light: np.ndarray) -> np.ndarray:
    """Of the brightest spots that stand apart. A few may be saturated, or galaxies."""
    smooth, found = _smoothed(light, np.ones(light.ndim)), list[np.ndarray]()
    at = _peaks(smooth)
    at = at[smooth[*at.T] > _FAINTEST * smooth[*at[0]]]
    while len(at) and len(found) < _BRIGHTEST:
        found.append(np.nan_to_num(widths(smooth, tuple(at[0])), nan=np.inf))
        at = at[(np.abs(at - at[0]) > _RINGS / 2 * found[-1])[:, -2:].any(1)]
    width = np.sort(found, axis=0)[(len(found) - 1) // 2]
    if not np.isfinite(width).all():
        axis = "ZYX"[-light.ndim :][np.isinf(width).argmax()]
        raise ValueError(
            f"the brightest spots do not fall to half their height along {axis} within the image"
        )
    return np.sqrt((width**2 - FWHM**2).clip(1))


def _peaks(smooth: np.ndarray) -> np.ndarray:
    """The local maxima that stand clear of the noise, from the highest down."""
    sample = smooth.ravel()[:: smooth.size // 2**18 * 2 + 1]
    noise = spread(np.minimum(sample, np.quantile(sample, 0.8)))  # Spots may fill the upper tail.
    at = np.argwhere(smooth > np.median(sample) + max(_CLEAR * noise, 1e-5 * np.abs(sample).max()))
    for step in itertools.product((-1, 0, 1), repeat=smooth.ndim):
        beside = (at + step).clip(0, np.array(smooth.shape) - 1)
        higher = np.greater if step > (0,) * smooth.ndim else np.greater_equal  # One of equals stays.
        at = at[higher(smooth[*at.T], smooth[*beside.T]) | (at == beside).all(1)]
    if len(at) == 0:
        raise ValueError("image has no bead or star that stands clear of the noise")
    return at[np.argsort(-smooth[*at.T], kind="stable")[:_MOST]]


def _without_hot_pixels(light: np.ndarray) -> np.ndarray:
    around = sum(np.roll(light, step, axis) for step in (-1, 1) for axis in (-2, -1)) / np.float32(4)
    noise = spread(light.ravel()[:: light.size // 2**18 * 2 + 1])
    return np.where(light > _SHARPEST * np.maximum(around, noise), around, light)


def _smoothed(light: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return blur(light, gaussian_to_fit(sigma.tolist())).numpy()
