"""Finding hot pixels and cosmic rays, in planes that are NaN where nothing was observed.

A spike is narrow, stands clear of the texture around it, and is steeper than the PSF allows. That much
makes a suspect, in any units. It is a spike if noise cannot explain the excess either.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from nbadmm_torch._ops.likelihood import nb_nll
from nbadmm_torch._restoration.steepness import DIRECTIONS, REACH, STENCILS, padded, patches

Pixels = tuple[np.ndarray, ...]  # An index along each axis.

_CLEAR = 8.0  # Times the roughness, which is about a standard deviation of the noise.
_LOWEST_OF_A_PATCH = 2.4  # Standard deviations below its mean.
_LEVEL = 0.6  # The quantile of a patch that stands for it. A track leaves that alone.
_BLOCK, _ROWS_APART = 16, 4
# In log-likelihood: about seven, five and three standard deviations.
_SURPRISE, _BEYOND_ANY_STAR, _TAINTED = 25.0, 12.0, 4.5
# Light beside a suspect suggests a star. It counts this many times over, with a PSF and without.
_BENEFIT = {True: 2.0, False: 20.0}
_CLIFF = 2.5  # The fall from a hit's rim to the next pixel.
_AN_EDGE = 32  # Pixels.
_AROUND = np.vstack([DIRECTIONS, -DIRECTIONS])
_LADDER = np.linspace(0, 1, 12)[:, None]


class Suspects(NamedTuple):
    at: Pixels
    level: np.ndarray  # Of the surroundings.
    lowest: np.ndarray
    beside: np.ndarray  # The mean under each stencil, or infinity if that is incomplete.


class Detector(NamedTuple):
    """A pixel has `scale·light + shift` counts, with the dispersion `r`. Each is a number or a map."""

    scale: Any
    shift: Any
    r: Any

    def surprise(self, at: Pixels, light: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """How much less likely `light` is under `mean` than under itself."""
        scale, shift, r = self._of(at)
        counts = ((scale * x + shift).clip(1e-3).astype(float) for x in (light, mean))
        found, expected = map(torch.from_numpy, counts)
        return (nb_nll(expected, found, r) - nb_nll(found, found, r)).numpy()

    def noise(self, at: Pixels, light: np.ndarray) -> np.ndarray:
        scale, shift, r = self._of(at)
        counts = (scale * light + shift).clip(0)
        return np.sqrt(counts * (1 + counts / r)) / scale

    def _of(self, at: Pixels) -> "Detector":
        return Detector(*(x[at] if np.ndim(x) else x for x in self))


def suspects_in(light: np.ndarray, steepness: np.ndarray) -> Suspects:
    roughness, least = _roughness(light)
    at = np.unravel_index(np.flatnonzero(light - _wide(light) > _CLEAR * roughness), light.shape)
    squares, values = patches(light)[at], light[at]
    around = squares.reshape(-1, len(STENCILS))
    incomplete = np.isnan(around).astype(np.float32) @ STENCILS > 0
    beside = np.where(incomplete, np.inf, np.nan_to_num(around) @ STENCILS)
    lowest = np.fmin.reduce(around, 1)
    floor = lowest + _LOWEST_OF_A_PATCH * roughness[at]
    steep = np.flatnonzero(values > _bounds(floor, beside, steepness).min(1))

    level = _quantile(around[steep], _LEVEL)
    texture = _quantile(np.abs(np.diff(squares[steep])).reshape(-1, 2 * REACH * (2 * REACH + 1)), 0.5)
    clear = values[steep] - level > _CLEAR * np.fmax(texture, least)
    kept, level = steep[clear], level[clear]
    return Suspects(tuple(index[kept] for index in at), level, lowest[kept], beside[kept])


def spikes_in(light: np.ndarray, steepness: np.ndarray, detector: Detector, blurred: bool) -> np.ndarray:
    """Where the spikes are. Unless the blur is known, one or two pixels may be a star, and are left."""
    suspects, spikes = suspects_in(light, steepness), np.zeros(light.shape, bool)
    if len(suspects.level) == 0:
        return spikes
    sure = _beyond_noise(light, suspects, steepness, detector, _BENEFIT[blurred])
    spikes[suspects.at] = sure
    if not blurred:
        sure &= patches(spikes, False)[suspects.at][:, *(REACH + _AROUND.T)].sum(1) >= 2
        spikes[suspects.at] = sure
    if sure.any():
        hits = tuple(index[sure] for index in suspects.at)
        spikes[_rims(light, hits, suspects.level[sure], detector)] = True
    return spikes


def is_sharp(light: np.ndarray, steepness: np.ndarray) -> bool:
    """Whether real things in the image are as steep as spikes."""
    clear = _CLEAR * _roughness(light)[0]
    return _steep_stars(light, steepness, clear) > 1 or _sheer_edges(light, clear) > _AN_EDGE


def _steep_stars(light: np.ndarray, steepness: np.ndarray, clear: np.ndarray) -> int:
    """The number of suspects that have wings on all four sides, and are too steep even so."""
    suspects, sides = suspects_in(light, steepness), [REACH - 1, REACH + 1]
    above = patches(light)[suspects.at] - suspects.level[:, None, None]
    peak, across, down = above[:, REACH, REACH], above[:, REACH, sides], above[:, sides, REACH]
    winged = np.minimum(across, down).min(1) > clear[suspects.at]
    return int((winged & (across.prod(1) < np.square(peak / steepness[0]))).sum())


def _sheer_edges(light: np.ndarray, clear: np.ndarray) -> int:
    """The number of places where a wide shape ends within one pixel, as in a drawing."""
    a, b, c, d = (light[..., shift : shift - 6] for shift in (0, 2, 3, 5))
    narrow = (light - _wide(light)).clip(0)
    doubt = np.abs(b - a) + np.abs(d - c) + np.maximum(narrow[..., 2:-4], narrow[..., 3:-3])
    return int((np.abs(c - b) > np.maximum(4 * doubt, clear[..., 2:-4])).sum())


def _bounds(floor: np.ndarray, beside: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """The most that light can be, by each stencil."""
    return beside + (steepness - 1) * (beside - floor[:, None]).clip(0)


def _beyond_noise(
    light: np.ndarray, suspects: Suspects, steepness: np.ndarray, detector: Detector, benefit: float
) -> np.ndarray:
    """Whether a pixel is too high for its neighbours, even if they are too low by chance."""
    noise = detector.noise(suspects.at, suspects.lowest)
    floors = np.minimum(suspects.lowest + _LOWEST_OF_A_PATCH * noise, suspects.level)  # Under any star.
    raised = suspects.beside + (benefit - 1) * (suspects.beside - (floors + 2 * noise)[:, None]).clip(0)
    bounds = _bounds(floors, raised, steepness)
    which, stencil = (light[suspects.at][:, None] > bounds).nonzero()
    at = tuple(index[which] for index in suspects.at)
    value, bound, beside = light[at], bounds[which, stencil], raised[which, stencil]
    floor = np.minimum(floors[which], beside)
    sure = np.zeros(len(bounds), bool)
    if len(which) == 0:
        return sure
    weights = np.square(STENCILS.T[stencil])
    if np.ndim(detector.scale):  # Less exposed neighbours say less.
        scales = patches(detector.scale, 0.0)[at].reshape(weights.shape)
        weights = weights * detector.scale[at][:, None] / np.where(weights, scales, 1)
    stars = bound + (value - bound) * _LADDER**2  # The peaks of those that might explain both.
    wings = np.maximum(floor + (stars - floor) / steepness[stencil], beside)
    either = detector.surprise(at, value, stars) + detector.surprise(at, beside, wings) / weights.sum(1)
    alone = detector.surprise(at, value, np.maximum(bound, suspects.level[which]))
    sure[which[(alone > _SURPRISE) & (either.min(0) > _BEYOND_ANY_STAR)]] = True
    return sure


def _rims(light: np.ndarray, hits: Pixels, level: np.ndarray, detector: Detector) -> Pixels:
    """The neighbours that share a hit's charge: they are about as high as it is, or end in a cliff."""
    above = patches(light)[hits] - level[:, None, None]
    hit, near, far = (above[:, *(REACH + steps * _AROUND.T)] for steps in (0, 1, 2))
    which, side = ((near > 0) & (near < 2 * hit) & ((near > hit / 2) | (near > _CLIFF * far))).nonzero()
    *planes, y, x = (index[which] for index in hits)
    at = (*planes, y + _AROUND[side, 0], x + _AROUND[side, 1])
    tainted = detector.surprise(at, light[at], level[which]) > _TAINTED if len(which) else which
    return tuple(index[tainted] for index in at)


def _wide(light: np.ndarray) -> np.ndarray:
    """The height of what is wider than any hit, at each pixel or next to it: an opening, dilated."""
    values = padded(light, REACH + 1)
    for extreme, shifts in ((np.fmin, (1, 2, 1)), (np.fmax, (1, 2, 3))):  # Windows of 5 and of 7.
        for shift in shifts:
            values = extreme(values[..., shift:, :], values[..., :-shift, :])
            values = extreme(values[..., shift:], values[..., :-shift])
    return values


def _roughness(light: np.ndarray) -> tuple[np.ndarray, float]:
    """The median step between neighbours in each pixel's block, and its least value: a single count's."""
    height, width = light.shape[-2:]
    rows, columns = -(-height // _BLOCK), -(-width // _BLOCK)
    steps = np.full((*light.shape[:-2], rows * _BLOCK // _ROWS_APART, columns * _BLOCK), np.nan, light.dtype)
    steps[..., : -(-height // _ROWS_APART), : width - 1] = np.abs(np.diff(light[..., ::_ROWS_APART, :]))
    least = 0.7 * float(positive.min()) if (positive := steps[steps > 0]).size else 0.0
    blocks = steps.reshape(-1, _BLOCK // _ROWS_APART, columns, _BLOCK).swapaxes(1, 2)
    medians = np.fmax(_quantile(blocks.reshape(-1, _BLOCK**2 // _ROWS_APART), 0.5), least)
    medians = medians.reshape(*light.shape[:-2], rows, columns)
    return medians.repeat(_BLOCK, -1).repeat(_BLOCK, -2)[..., :height, :width], least


def _quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Of each row without its NaNs. `np.nanquantile` would loop in Python."""
    ranks = (share * np.count_nonzero(rows == rows, axis=1)).astype(int)
    return np.sort(rows)[np.arange(len(rows)), ranks]
