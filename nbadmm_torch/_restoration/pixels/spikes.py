"""Finding hot pixels and cosmic rays, which are called hits here, within each plane.

A candidate is narrow, and stands clear of the texture around it. It is a hit if it is steeper than any star
could be, and if noise cannot explain the excess either.

Steepness is measured with brackets. A bracket (a, b) is the mean m of the pixels a steps before and b steps
after a pixel x along a line, weighted by nearness. If the PSF has h(x) ≤ K·m everywhere, so has any scene
seen through it. For a Gaussian, this steepness limit is K = exp(ab/2σ²), wherever its centre lies.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from nbadmm_torch._arrays.parts import Indices
from nbadmm_torch._restoration.noise.counts import Counts

_REACH = 4  # Pixels. Hits of up to this width can be bracketed. A patch reaches as far from its centre.
_PATCH_SIDE = 2 * _REACH + 1
_DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
_NEIGHBOURS = np.vstack([_DIRECTIONS, -_DIRECTIONS])
_OUTER_RING = np.abs(np.indices((_PATCH_SIDE, _PATCH_SIDE)) - _REACH).max(0) == 2
_BRACKETS = np.array([(a, b) for a in range(1, _REACH + 1) for b in range(1, _REACH + 2 - a)])

# The narrowest star that is allowed for. Widths are the σ of a Gaussian, in pixels.
_WIDTH_WITHOUT_PSF = 0.5
_SHARE_OF_PSF_WIDTH = 0.7  # The given PSF may be too wide, or the focus better in places.
_NARROWEST_OPTICS = 0.4  # That allowance stops here, unless the PSF itself is about as narrow.
_SHARE_OF_NARROW_PSF_WIDTH = 0.93
_ALLOWED_UNDER_ANY_PSF = 0.9
_HEIGHT_MARGIN = 1.3  # On the steepness limit.
_PSF_CORE = 0.2  # Of the PSF's peak. Fainter structure is taken for texture.
_STEEPEST = 1e12

_CLEAR = 8.0  # Standard deviations of the noise, or of the texture, by which a candidate stands out.
_HIGHEST_PEDESTAL = 0.06  # The light two pixels from a candidate, over its own height.
_LOWEST_OF_A_PATCH = 2.4  # Standard deviations below its mean.
_LEVEL_QUANTILE = 0.6  # Of a patch, to stand for its level. A track across the patch leaves it alone.

# Half deviances: see `Counts.half_deviance`.
_BEYOND_NOISE = 25.0  # 7σ
_BEYOND_ANY_STAR = 12.0  # 5σ
_SHARES_A_HIT = 4.5  # 3σ

# Light beside a candidate suggests a star, so it counts this many times.
_WING_WEIGHT_WITH_PSF = 2.0
_WING_WEIGHT_WITHOUT_PSF = 20.0
_RIM_FALL = 2.5  # From the rim of a hit to the next pixel.
_LONGEST_SHEER_EDGE = 32  # Pixels. A frame with more is a drawing, or otherwise sharp.


def _build_stencils() -> np.ndarray:
    """Return weights on a flattened patch, of shape (pixels, stencils).

    There is a stencil for each direction and bracket, and a last one for the ring of eight neighbours.
    """
    lines = np.zeros((len(_DIRECTIONS), len(_BRACKETS), _PATCH_SIDE, _PATCH_SIDE), np.float32)
    for direction, step in enumerate(_DIRECTIONS):
        for bracket, (before, after) in enumerate(_BRACKETS):
            lines[direction, bracket, *(_REACH - before * step)] = after / (before + after)
            lines[direction, bracket, *(_REACH + after * step)] = before / (before + after)
    ring = lines[:, 0].mean(0)
    return np.vstack([*lines, ring[None]]).reshape(-1, _PATCH_SIDE**2).T


_STENCILS = _build_stencils()


def steepness_limits(psf: np.ndarray | None) -> np.ndarray:
    """Return the steepness limit for each stencil. It holds within a plane, as a hit lasts one exposure."""
    half_products = np.outer(np.square(_DIRECTIONS).sum(1), _BRACKETS.prod(1)) / 2  # ab/2, in pixels².
    if psf is None:
        log_limits = half_products / _WIDTH_WITHOUT_PSF**2
    else:
        light = psf.clip(0).astype(float)
        core = (light > _PSF_CORE * light.max()).nonzero()
        brackets = _view_patches(light, 0.0)[core].reshape(len(core[0]), -1) @ _STENCILS[:, :-1]
        lowest_ratios = (brackets.T / light[core]).min(1).clip(1 / _STEEPEST)
        log_steepness = -np.log(lowest_ratios).reshape(half_products.shape)
        # The PSF shows a star at one place in a pixel. Its width over the shortest brackets tells the others.
        curvature = (log_steepness / half_products)[:, _BRACKETS.sum(1) <= 3].max(1, keepdims=True)
        psf_width = curvature.clip(1e-6) ** -0.5
        width = (_SHARE_OF_PSF_WIDTH * psf_width).clip(_NARROWEST_OPTICS, _ALLOWED_UNDER_ANY_PSF)
        width = np.minimum(width, _SHARE_OF_NARROW_PSF_WIDTH * psf_width)
        log_limits = np.maximum(log_steepness, half_products / width**2)
    line_limits = _HEIGHT_MARGIN * np.exp(log_limits.clip(max=np.log(_STEEPEST)))
    ring_limit = 1 / np.mean(1 / line_limits[:, 0])
    return np.append(line_limits, ring_limit).astype(np.float32)


def find_spikes(counts: Counts, limits: np.ndarray, has_psf: bool) -> np.ndarray:
    """Return where the counts have hits. Without a PSF, one or two pixels may be a star, and are left."""
    light = counts.light(np.nan)
    candidates, levels = _find_candidates(counts, light)
    wing_weight = _WING_WEIGHT_WITH_PSF if has_psf else _WING_WEIGHT_WITHOUT_PSF
    is_hit = _is_too_steep(counts, light, candidates, levels, limits, wing_weight)
    spikes = np.zeros(light.shape, bool)
    spikes[candidates] = is_hit
    if not has_psf:
        is_hit &= _read_neighbours(_view_patches(spikes, False)[candidates], 1).sum(1) >= 2
        spikes[candidates] = is_hit
    spikes[_find_rims(counts, light, _keep(candidates, is_hit), levels[is_hit])] = True
    return spikes


def has_sharp_detail(counts: Counts, limits: np.ndarray) -> bool:
    """Return whether real things are as steep as hits: stars with wings on all sides, or sheer edges."""
    light = counts.light(np.nan)
    wide_shapes = _measure_wide_shapes(light)
    clear_step = _CLEAR * _noise_of(counts, wide_shapes)

    candidates, levels = _find_candidates(counts, light)
    heights = _view_patches(light)[candidates] - levels[:, None, None]
    peak = heights[:, _REACH, _REACH]
    across = heights[:, _REACH, [_REACH - 1, _REACH + 1]]
    down = heights[:, [_REACH - 1, _REACH + 1], _REACH]
    has_wings = np.minimum(across, down).min(1) > clear_step[candidates]
    is_steep = across.prod(1) < np.square(peak / limits[0])
    if (has_wings & is_steep).sum() > 1:
        return True

    narrow_peaks = (light - wide_shapes).clip(0)
    edge_pixels = 0
    for axis in (-2, -1):
        lines = [field.swapaxes(axis, -1) for field in (light, narrow_peaks, clear_step)]
        are_neighbours = np.diff(counts.indices[axis])[2:-3] == 1  # In a sample, not all pixels are.
        edge_pixels += (_find_sheer_edges(*lines) & are_neighbours).sum()
    return bool(edge_pixels > _LONGEST_SHEER_EDGE)


def _find_sheer_edges(light: np.ndarray, narrow_peaks: np.ndarray, clear_step: np.ndarray) -> np.ndarray:
    """Return where, among six pixels along the last axis, a step in the middle joins two level sides."""

    def at(field: np.ndarray, position: int) -> np.ndarray:
        return field[..., position : position - 6]

    step = np.abs(at(light, 3) - at(light, 2))
    unevenness = np.abs(at(light, 2) - at(light, 0)) + np.abs(at(light, 5) - at(light, 3))
    unevenness += np.maximum(at(narrow_peaks, 2), at(narrow_peaks, 3))
    return step > np.maximum(4 * unevenness, np.minimum(at(clear_step, 0), at(clear_step, 5)))


def _find_candidates(counts: Counts, light: np.ndarray) -> tuple[Indices, np.ndarray]:
    """Return the positions of the narrow peaks, and the level of the light around each."""
    wide_shapes = _measure_wide_shapes(light)
    peaks = (light - wide_shapes > _CLEAR * _noise_of(counts, wide_shapes)).nonzero()
    patches = _view_patches(light)[peaks]
    steps = np.abs(np.concatenate([np.diff(patches), np.diff(patches.swapaxes(1, 2))], 1))
    levels = _quantile_of_each(patches, _LEVEL_QUANTILE)
    is_clear_of_texture = light[peaks] - levels > _CLEAR * _quantile_of_each(steps, 0.5)
    # A pixel on top of a star may be high through noise that the rest of the frame did not show.
    pedestals = _quantile_of_each(patches[:, None, _OUTER_RING], 0.5) - levels
    is_candidate = is_clear_of_texture & (pedestals < _HIGHEST_PEDESTAL * (light[peaks] - levels))
    return _keep(peaks, is_candidate), levels[is_candidate]


def _is_too_steep(
    counts: Counts,
    light: np.ndarray,
    candidates: Indices,
    levels: np.ndarray,
    limits: np.ndarray,
    wing_weight: float,
) -> np.ndarray:
    """Return for each candidate whether it is too high for some bracket, even if that is low by chance."""
    patches = _view_patches(light)[candidates].reshape(-1, _PATCH_SIDE**2)
    lowest = np.fmin.reduce(patches, 1)
    noise = _noise_of(counts.select(candidates), lowest)
    grounds = np.minimum(lowest + _LOWEST_OF_A_PATCH * noise, levels)  # The light beneath any star.
    is_incomplete = np.isnan(patches).astype(np.float32) @ _STENCILS > 0
    brackets = np.where(is_incomplete, np.inf, np.nan_to_num(patches) @ _STENCILS)
    brackets += (wing_weight - 1) * (brackets - (grounds + 2 * noise)[:, None]).clip(0)
    highest_stars = brackets + (limits - 1) * (brackets - grounds[:, None]).clip(0)

    # From here on there is one entry for each pair of a candidate and a stencil that it exceeds.
    candidate, stencil = (light[candidates][:, None] > highest_stars).nonzero()
    positions = _keep(candidates, candidate)
    pixels = counts.select(positions)
    value = light[positions]
    highest_star = highest_stars[candidate, stencil]
    bracket = brackets[candidate, stencil]
    ground = np.minimum(grounds[candidate], bracket)
    squared_weights = np.square(_STENCILS.T[stencil])
    if counts.exposure.ndim:  # Less exposed neighbours say less.
        exposures = _view_patches(counts.exposure, 0.0)[positions].reshape(squared_weights.shape)
        squared_weights = squared_weights * pixels.exposure[:, None] / np.where(squared_weights, exposures, 1)

    # A star could lie between the two: lower than the pixel, and with wings higher than the bracket.
    star_peaks = highest_star + (value - highest_star) * np.linspace(0, 1, 12)[:, None] ** 2
    star_wings = np.maximum(ground + (star_peaks - ground) / limits[stencil], bracket)
    wing_deviance = pixels.half_deviance(bracket, star_wings) / squared_weights.sum(1)
    deviance_as_star = (pixels.half_deviance(value, star_peaks) + wing_deviance).min(0)
    deviance_as_noise = pixels.half_deviance(value, np.maximum(highest_star, levels[candidate]))
    is_sure = (deviance_as_noise > _BEYOND_NOISE) & (deviance_as_star > _BEYOND_ANY_STAR)
    return np.isin(np.arange(len(levels)), candidate[is_sure])


def _find_rims(counts: Counts, light: np.ndarray, hits: Indices, levels: np.ndarray) -> Indices:
    """Return the neighbours that share a hit's charge: they are about as high, or end in a steep fall."""
    heights = _view_patches(light)[hits] - levels[:, None, None]
    peak = _read_neighbours(heights, 0)
    near = _read_neighbours(heights, 1)
    far = _read_neighbours(heights, 2)
    is_rim = (near > 0) & (near < 2 * peak) & ((near > peak / 2) | (near > _RIM_FALL * far))
    hit, side = is_rim.nonzero()
    *planes, rows, columns = _keep(hits, hit)
    rims = (*planes, rows + _NEIGHBOURS[side, 0], columns + _NEIGHBOURS[side, 1])
    return _keep(rims, counts.select(rims).half_deviance(light[rims], levels[hit]) > _SHARES_A_HIT)


def _keep(positions: Indices, which: np.ndarray) -> Indices:
    """Return some of a list of positions, chosen by a mask or by their numbers."""
    return tuple(index[which] for index in positions)


def _view_patches(planes: np.ndarray, outside: float = np.nan) -> np.ndarray:
    """Return the patch around each pixel, as a view with two more axes."""
    padding = [(0, 0)] * (planes.ndim - 2) + [(_REACH, _REACH)] * 2
    padded = np.pad(planes, padding, constant_values=outside)
    return sliding_window_view(padded, (_PATCH_SIDE, _PATCH_SIDE), axis=(-2, -1))


def _read_neighbours(patches: np.ndarray, distance: int) -> np.ndarray:
    """Return the pixels `distance` steps from each patch's centre in the 8 directions: (patches, 8)."""
    return patches[:, *(_REACH + distance * _NEIGHBOURS.T)]


def _noise_of(counts: Counts, light: np.ndarray) -> np.ndarray:
    """Return the standard deviation with which `light` is measured, and at least that of half a count."""
    return np.sqrt(counts.variance(counts.mean(light)).clip(0.5)) / counts.exposure.clip(1e-8)


def _measure_wide_shapes(light: np.ndarray) -> np.ndarray:
    """Return the height of what is wider than any hit, at each pixel or next to it: an opening, dilated."""
    eroded = ndimage.minimum_filter(np.fmin(light, np.inf), _REACH + 1, axes=(-2, -1))
    wide = ndimage.maximum_filter(np.where(eroded == np.inf, -np.inf, eroded), _REACH + 3, axes=(-2, -1))
    return np.where(np.isnan(light), np.nan, wide)


def _quantile_of_each(patches: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile of each patch without its NaNs. `np.nanquantile` would loop in Python."""
    ascending = np.sort(patches.reshape(-1, patches.shape[1] * patches.shape[2]))
    counts = np.count_nonzero(~np.isnan(ascending), axis=1)
    return ascending[np.arange(len(ascending)), (share * counts).astype(int)]
