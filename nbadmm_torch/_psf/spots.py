"""Finding the beads or stars in an image whose background is at zero."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nbadmm_torch._psf.window import robust_std, widths

FWHM = 2.355  # Of a Gaussian with σ = 1.
_DETECTION = 8.0  # Standard deviations.
_BRIGHTEST = 7  # The spots that tell what is typical.
_LEAST_HEIGHT = 0.02  # As a share of theirs.
NEIGHBOUR_HEIGHT = 0.15  # The relative height from which a neighbour is more than a ring or a blemish.
_RING_REACH = 6.0  # Widths.
_CONE_SLOPE = 3.0  # Widths across, for each width along Z.
_LOBE_HEIGHT = 0.7  # The greatest relative height of a lobe that aberrations make.
_LOBE_REACH = 2.5  # Widths.
_GAP = 0.4  # The light between two spots falls below this share of the fainter one.
_SHARPEST = 10.0  # A pixel over the mean of its two neighbours along an axis. No optics is steeper.
_MOST_SPOTS = 1000
_NO_SPOT = "image has no bead or star that stands clear of the noise"


class Box(NamedTuple):
    start: np.ndarray | float = 0
    stop: np.ndarray | float = np.inf

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.all((self.start <= points) & (points < self.stop), axis=-1)


class Spots(NamedTuple):
    at: np.ndarray  # A row of indices for each, from the brightest down.
    heights: np.ndarray
    width: np.ndarray  # Roughly the typical one at half maximum, along each axis.


def spots_in(light: np.ndarray, within: Box) -> Spots:
    """All of them, with the width of those `within` a box."""
    light = _without_hot_pixels(light)
    width = _typical_width(light, within)
    smooth = ndimage.gaussian_filter(light, width / FWHM / 2)
    detail = smooth - ndimage.gaussian_filter(light, width / 2)
    at = _peaks(detail)
    heights = detail[*at.T]
    kept = heights > _LEAST_HEIGHT * np.median(heights[:_BRIGHTEST])
    return _drop_lobes(Spots(at[kept], heights[kept], width), smooth)


def _drop_lobes(spots: Spots, smooth: np.ndarray) -> Spots:
    """Return the spots that are not part of a brighter one.

    A spot has faint maxima in its rings and its cone, and stronger ones above and below it. Aberrations
    add strong ones beside it, which differ from a neighbour in that no dark gap lies between.
    """
    apart = np.abs(spots.at[:, None] - spots.at) / spots.width
    aside = apart[..., -2:].max(-1)
    above = apart[..., :-2].sum(-1)
    ratio = spots.heights[:, None] / spots.heights
    in_cone = (ratio < NEIGHBOUR_HEIGHT) & (aside < _RING_REACH + _CONE_SLOPE * above)
    on_axis = (ratio < 1) & (aside < 1) & (above > 0) & (above < _RING_REACH)
    is_lobe = (in_cone | on_axis).any(1)
    for lobe, brighter in np.argwhere((ratio < _LOBE_HEIGHT) & (apart.max(-1) < _LOBE_REACH)):
        path = ndimage.map_coordinates(smooth, np.linspace(spots.at[brighter], spots.at[lobe], 16).T, order=1)
        is_lobe[lobe] |= path.min() > _GAP * path[-1]
    return spots._replace(at=spots.at[~is_lobe], heights=spots.heights[~is_lobe])


def _typical_width(light: np.ndarray, within: Box) -> np.ndarray:
    """Of the brightest spots that stand apart. A few may be saturated, or galaxies."""
    smooth, found = ndimage.gaussian_filter(light, 1), list[np.ndarray]()
    at = _peaks(smooth)
    if not len(at := at[within.holds(at)]):
        raise ValueError(_NO_SPOT)
    at = at[smooth[*at.T] > _LEAST_HEIGHT * smooth[*at[0]]]
    while len(at) and len(found) < _BRIGHTEST:
        found.append(np.nan_to_num(widths(smooth, tuple(at[0])), nan=np.inf))
        at = at[(np.abs(at - at[0]) > _RING_REACH / 2 * found[-1])[:, -2:].any(1)]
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
    noise = robust_std(np.minimum(sample, np.quantile(sample, 0.8)))  # Spots may fill the upper tail.
    threshold = np.median(sample) + max(_DETECTION * noise, 1e-5 * np.abs(sample).max())
    tops = (smooth > threshold) & (smooth == ndimage.maximum_filter(smooth, 3))
    plateaus = ndimage.label(tops, np.ones((3,) * smooth.ndim))[0][tops]
    at = np.argwhere(tops)[np.unique(plateaus, return_index=True)[1]]
    if len(at) == 0:
        raise ValueError(_NO_SPOT)
    return at[np.argsort(-smooth[*at.T], kind="stable")[:_MOST_SPOTS]]


def _without_hot_pixels(light: np.ndarray) -> np.ndarray:
    """Nor the tracks of cosmic rays, which are as steep along one axis."""
    around = np.minimum(*(ndimage.convolve1d(light, [0.5, 0, 0.5], axis, mode="mirror") for axis in (-2, -1)))
    noise = robust_std(light.ravel()[:: light.size // 2**18 * 2 + 1])
    return np.where(light > _SHARPEST * np.maximum(around, noise), around, light)
