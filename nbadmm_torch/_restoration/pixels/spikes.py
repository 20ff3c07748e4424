"""Finding hot pixels and cosmic rays, within each plane.

A candidate is narrow, stands clear of the texture around it, and is steeper than the PSF allows.
It is a spike if noise cannot explain the excess either.

Let m be the mean of the pixels a steps before and b steps after x, weighted by nearness. If the PSF has
h(x) ≤ K·m everywhere, so has any scene seen through it. For a Gaussian, K = exp(ab/2σ²) at any phase.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from nbadmm_torch._arrays.parts import Indices
from nbadmm_torch._restoration.noise.counts import Counts

_REACH = 4  # Pixels. Hits of up to this width can be bracketed.
_DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
_BRACKETS = np.array([(a, b) for a in range(1, _REACH + 1) for b in range(1, _REACH + 2 - a)])
_WIDTH_WITHOUT_PSF, _WIDEST = 0.5, 0.9  # σ. Spots as narrow as the second are allowed under any PSF.
_CURVATURE_MARGIN, _HEIGHT_MARGIN = 1.15, 1.3  # On 1/σ² and on K, for a true PSF sharper than the given one.
_CORE = 0.2  # Of the PSF's peak. Fainter structure is taken for texture.
_STEEPEST = 1e12
_CLEAR = 8.0  # Standard deviations of the noise, or of the texture.
_LOWEST_OF_A_PATCH = 2.4  # Standard deviations below its mean.
_LEVEL_QUANTILE = 0.6  # Of a patch, to stand for it. A track leaves that alone.
_BEYOND_NOISE, _BEYOND_ANY_STAR, _SHARES_A_HIT = 25.0, 12.0, 4.5  # Half deviances of 7σ, 5σ and 3σ.
_WING_WEIGHT = {True: 2.0, False: 20.0}  # Light beside a candidate suggests a star: with a PSF, and without.
_RIM_FALL = 2.5  # From a hit's rim to the next pixel.
_LONGEST_SHEER_EDGE = 32  # Pixels.
_AROUND = np.vstack([_DIRECTIONS, -_DIRECTIONS])


def _stencils() -> np.ndarray:
    """Weights on a patch: one for each direction and bracket, and last the ring of eight neighbours."""
    lines = np.zeros((len(_DIRECTIONS), len(_BRACKETS), 2 * _REACH + 1, 2 * _REACH + 1), np.float32)
    for i, j in np.ndindex(lines.shape[:2]):
        step, (a, b) = _DIRECTIONS[i], _BRACKETS[j]
        lines[i, j, *(_REACH - a * step)], lines[i, j, *(_REACH + b * step)] = b / (a + b), a / (a + b)
    return np.vstack([*lines, lines[:, 0].mean(0)[None]]).reshape(-1, lines[0, 0].size).T


_STENCILS = _stencils()


def steepness_limits(psf: np.ndarray | None) -> np.ndarray:
    """The steepness K for each stencil. It holds within a plane, since a hit lasts for one exposure."""
    spread = np.outer(np.square(_DIRECTIONS).sum(1), _BRACKETS.prod(1)) / 2
    if psf is None:
        logs = spread / _WIDTH_WITHOUT_PSF**2
    else:
        light = psf.clip(0).astype(float)
        core = (light > _CORE * light.max()).nonzero()
        beside = _patches(light, 0.0)[core].reshape(len(core[0]), -1) @ _STENCILS[:, :-1]
        sampled = -np.log((beside.T / light[core]).min(1).clip(1 / _STEEPEST)).reshape(spread.shape)
        # The PSF shows a source at one phase. Its curvature over the shortest brackets tells the others.
        curvature = (sampled / spread)[:, _BRACKETS.sum(1) <= 3].max(1, keepdims=True)
        logs = np.maximum(sampled, spread * (_CURVATURE_MARGIN * curvature).clip(_WIDEST**-2))
    lines = _HEIGHT_MARGIN * np.exp(logs.clip(max=np.log(_STEEPEST)))
    return np.append(lines, 1 / np.mean(1 / lines[:, 0])).astype(np.float32)


def _patches(planes: np.ndarray, outside: float = np.nan) -> np.ndarray:
    """A view of the square around each pixel, on two more axes."""
    padded = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(_REACH, _REACH)] * 2, constant_values=outside)
    return sliding_window_view(padded, (2 * _REACH + 1,) * 2, axis=(-2, -1))


def find_spikes(counts: Counts, limits: np.ndarray, blurred: bool) -> np.ndarray:
    """Unless the blur is known, one or two pixels may be a star, and are left."""
    light, spikes = counts.light(np.nan), np.zeros(counts.values.shape, bool)
    at, level = _candidates(counts, light)
    spikes[at] = sure = _too_steep(counts, light, at, level, limits, _WING_WEIGHT[blurred])
    if not blurred:
        spikes[at] = sure = sure & (_patches(spikes, False)[at][:, *(_REACH + _AROUND.T)].sum(1) >= 2)
    # Neighbours share a hit's charge if they are about as high as it is, or end in a steep fall.
    at, level = tuple(index[sure] for index in at), level[sure]
    above = _patches(light)[at] - level[:, None, None]
    hit, near, far = (above[:, *(_REACH + steps * _AROUND.T)] for steps in (0, 1, 2))
    which, side = ((near > 0) & (near < 2 * hit) & ((near > hit / 2) | (near > _RIM_FALL * far))).nonzero()
    *planes, y, x = (index[which] for index in at)
    rim = (*planes, y + _AROUND[side, 0], x + _AROUND[side, 1])
    shared = counts.select(rim).half_deviance(light[rim], level[which]) > _SHARES_A_HIT
    spikes[tuple(index[shared] for index in rim)] = True
    return spikes


def has_sharp_detail(counts: Counts, limits: np.ndarray) -> bool:
    """Whether real things are as steep as spikes: stars with wings on all sides, or a drawing's edges."""
    light, sides = counts.light(np.nan), [_REACH - 1, _REACH + 1]
    (at, level), wide = _candidates(counts, light), _wide_shapes(light)
    above, clear = _patches(light)[at] - level[:, None, None], _CLEAR * _noise(counts, wide)
    peak, across, down = above[:, _REACH, _REACH], above[:, _REACH, sides], above[:, sides, _REACH]
    stars = (np.minimum(across, down).min(1) > clear[at]) & (across.prod(1) < np.square(peak / limits[0]))
    edges = 0
    for axis in (-2, -1):  # An edge lies between b and c, which in a sample must be true neighbours.
        lines, narrow, least = (x.swapaxes(axis, -1) for x in (light, (light - wide).clip(0), clear))
        a, b, c, d = (lines[..., shift : shift - 6] for shift in (0, 2, 3, 5))
        uneven = np.abs(b - a) + np.abs(d - c) + np.maximum(narrow[..., 2:-4], narrow[..., 3:-3])
        sheer = np.abs(c - b) > np.maximum(4 * uneven, np.minimum(least[..., :-6], least[..., 5:-1]))
        edges += (sheer & (np.diff(counts.indices[axis])[2:-3] == 1)).sum()
    return bool(stars.sum() > 1 or edges > _LONGEST_SHEER_EDGE)


def _candidates(counts: Counts, light: np.ndarray) -> tuple[Indices, np.ndarray]:
    """The narrow peaks, and the level around each."""
    wide = _wide_shapes(light)
    at = (light - wide > _CLEAR * _noise(counts, wide)).nonzero()
    squares = _patches(light)[at]
    steps = np.abs(np.concatenate([np.diff(squares), np.diff(squares.swapaxes(1, 2))], 1))
    level = _quantiles(squares, _LEVEL_QUANTILE)
    clear = light[at] - level > _CLEAR * _quantiles(steps, 0.5)
    return tuple(index[clear] for index in at), level[clear]


def _too_steep(
    counts: Counts, light: np.ndarray, at: Indices, level: np.ndarray, limits: np.ndarray, wing_weight: float
) -> np.ndarray:
    """Whether a pixel is too high for the neighbours under some stencil, even if they are low by chance."""
    around = _patches(light)[at].reshape(-1, len(_STENCILS))
    lowest, incomplete = np.fmin.reduce(around, 1), np.isnan(around).astype(np.float32) @ _STENCILS > 0
    noise = _noise(counts.select(at), lowest)
    floors = np.minimum(lowest + _LOWEST_OF_A_PATCH * noise, level)  # Under any star.
    besides = np.where(incomplete, np.inf, np.nan_to_num(around) @ _STENCILS)
    besides += (wing_weight - 1) * (besides - (floors + 2 * noise)[:, None]).clip(0)
    bounds = besides + (limits - 1) * (besides - floors[:, None]).clip(0)

    which, stencil = (light[at][:, None] > bounds).nonzero()
    at = tuple(index[which] for index in at)
    pixels, value, bound, beside = (
        counts.select(at),
        light[at],
        bounds[which, stencil],
        besides[which, stencil],
    )
    floor, weights = np.minimum(floors[which], beside), np.square(_STENCILS.T[stencil])
    if counts.exposure.ndim:  # Less exposed neighbours say less.
        others = _patches(counts.exposure, 0.0)[at].reshape(weights.shape)
        weights = weights * pixels.exposure[:, None] / np.where(weights, others, 1)
    peaks = bound + (value - bound) * np.linspace(0, 1, 12)[:, None] ** 2  # Of stars that might explain both.
    wings = np.maximum(floor + (peaks - floor) / limits[stencil], beside)
    as_star = pixels.half_deviance(value, peaks) + pixels.half_deviance(beside, wings) / weights.sum(1)
    as_noise = pixels.half_deviance(value, np.maximum(bound, level[which]))
    sure = (as_noise > _BEYOND_NOISE) & (as_star.min(0) > _BEYOND_ANY_STAR)
    return np.isin(np.arange(len(level)), which[sure])


def _noise(counts: Counts, light: np.ndarray) -> np.ndarray:
    """The standard deviation of `light`, and at least that of half a count."""
    return np.sqrt(counts.variance(counts.mean(light)).clip(0.5)) / counts.exposure.clip(1e-8)


def _wide_shapes(light: np.ndarray) -> np.ndarray:
    """The height of what is wider than any hit, at each pixel or next to it: an opening, dilated."""
    eroded = ndimage.minimum_filter(np.fmin(light, np.inf), _REACH + 1, axes=(-2, -1))
    wide = ndimage.maximum_filter(np.where(eroded == np.inf, -np.inf, eroded), _REACH + 3, axes=(-2, -1))
    return np.where(np.isnan(light), np.nan, wide)


def _quantiles(squares: np.ndarray, share: float) -> np.ndarray:
    """Of each square without its NaNs. `np.nanquantile` would loop in Python."""
    rows = np.sort(squares.reshape(-1, squares.shape[1] * squares.shape[2]))
    return rows[np.arange(len(rows)), (share * np.count_nonzero(rows == rows, axis=1)).astype(int)]
