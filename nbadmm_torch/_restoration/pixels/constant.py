"""Finding regions of exactly constant value that hold no data: borders, wedges, cut-outs and blanked rows.

Darkness and saturation are constant too, but they are measurements. The pixels that follow a region tell the
two kinds apart. Light fades gradually into darkness or saturation, whereas a region that software filled ends
abruptly in noisy data, which would not have taken one value so many times by chance.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from nbadmm_torch._arrays.parts import spread_runs
from nbadmm_torch._restoration.frame import Frame

_RUN = 11  # A run is at least so many equal pixels along a row or a column.
_LIT_LINE = 16  # Pixels with light in a row or a column. Its neighbour is then not empty by chance.
_BY_CHANCE = 1e-7  # The probability of a run at one pixel, below which it is no chance.
_MOST_FILL_VALUES = 4

_STRIP_WIDTH = 64  # A large frame is examined in strips that cross it along each axis.
_STRIP_PIXELS = 1 << 20  # In all the strips along one axis.

# A profile is the pixels that follow a region along a line.
_PROFILE_LENGTH = 6  # The last two lie beyond the reach of cubic interpolation.
_FEWEST_PROFILES = 4
_NOISY_STEP = 0.3  # The step between neighbours over their distance from the fill, when that is about 4σ.
_STILL_CLIMBING = 0.7  # The second pixel's distance from the fill over later ones', as at a blurred edge.
_NEARLY_SATURATED = 0.05  # The share of profiles that start within half of the way to a clipping level.
_MIXED_STEP = 2.0  # The step at the rim over that further in, from which the rim is mixed with the fill.
_WIDEST_FRINGE = 3

LARGE_REGION = 5  # Pixels across. The blur says little of what lies inside a region this wide.
REACH = _RUN + _WIDEST_FRINGE  # How far away a pixel can affect whether another is found.


class Fill(NamedTuple):
    """A value that stands for no data."""

    value: float  # In the image's units.
    shortest_run: int  # The value stands for no data only in runs of this many pixels.
    fringe: int  # The pixels beside it that interpolation mixed with it.


def detect_fills(frame: Frame, saturation: float | None, is_blurred: bool) -> list[Fill]:
    """Return the values that stand for no data in a frame.

    In a blurred image, lone zeros may do so too, since no scene could make so narrow a hole.
    """
    strips = list(_read_strips(frame))
    values = _find_repeated_values([strip for _, strip in strips])
    if is_blurred and 0 not in values:
        values.append(0.0)
    fills = []
    for value in values:
        if saturation is not None and value >= saturation:
            continue
        for shortest_run in (1, _RUN):
            profiles = [np.empty((0, _PROFILE_LENGTH))]
            for axis, strip in strips:
                profiles += _read_profiles(strip, _find_runs(strip == value, shortest_run), axis)
            distances = np.concatenate(profiles) - value
            if _holds_no_data(distances, shortest_run):
                fills.append(Fill(value, shortest_run, _measure_fringe(distances)))
                break
    return fills


def find_filled_pixels(fills: Sequence[Fill], part: Frame) -> np.ndarray:
    """Return where `part` holds one of the fills or its fringe."""
    found = np.zeros(part.image.shape, bool)
    for fill in fills:
        runs = _find_runs(part.image == fill.value, fill.shortest_run)
        found |= ndimage.maximum_filter(runs, 2 * fill.fringe + 1, axes=(-2, -1))
    return found


def find_blank_pixels(fills: Sequence[Fill], is_blurred: bool, part: Frame) -> np.ndarray:
    """Return the filled pixels that are to keep their value, rather than be estimated from their neighbours.

    Those are the large regions. Without blur it is all regions, since a narrow one may be a real line.
    """
    filled = find_filled_pixels([fill._replace(fringe=0) for fill in fills], part)
    if not is_blurred:
        return filled
    return _open(filled, [LARGE_REGION] * filled.ndim, mode="nearest")  # It may go on beyond the frame.


def find_blanked_lines(image: np.ndarray) -> np.ndarray | None:
    """Return where a blurred image has whole rows or columns of zeros between lit ones, or else `None`.

    This finds them even in an image so dark that it has other runs of zeros by chance.
    """
    has_light = image != 0
    found = []
    for along, across in ((-1, -2), (-2, -1)):
        box = [LARGE_REGION if axis == across else 1 for axis in range(-image.ndim, 0)]
        lit_pixels = has_light.sum(along, keepdims=True)
        is_lit = lit_pixels >= _LIT_LINE
        is_falling = 2 * lit_pixels < ndimage.maximum_filter1d(lit_pixels, LARGE_REGION, across)
        is_fading = (lit_pixels > 0) & (is_falling | ~is_lit)
        is_narrow_gap = (lit_pixels == 0) & ~_open(~is_lit, box, mode="nearest")
        found.append(is_narrow_gap & ~ndimage.maximum_filter1d(is_fading, 2 * LARGE_REGION - 1, across))
    rows, columns = found
    return rows | columns if rows.any() or columns.any() else None


def _read_strips(frame: Frame) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each axis, with the pixels of strips that cross the frame along it. Unobserved pixels are NaN."""
    shape = frame.image.shape
    for axis, length in enumerate(shape):
        extent = (_STRIP_PIXELS / length) ** (1 / (len(shape) - 1))
        count = max(math.ceil(extent / _STRIP_WIDTH), 2)
        indices = [np.unique(spread_runs(size, _STRIP_WIDTH, count)) for size in shape]
        indices[axis] = np.arange(length)
        part = frame.part(tuple(indices)).load()
        yield axis, np.where(part.observed(), part.image, np.nan)


def _find_repeated_values(strips: list[np.ndarray]) -> list[float]:
    """Return the values that have the most runs, most frequent first."""
    in_runs = []
    for strip in strips:
        for lines in (strip, strip.swapaxes(-1, -2)):
            equals_next = lines[..., 1:] == lines[..., :-1]
            is_in_run = ndimage.minimum_filter1d(equals_next, _RUN - 1, mode="constant")
            in_runs.append(lines[..., 1:][is_in_run])
    values, tally = np.unique(np.concatenate(in_runs), return_counts=True)
    return values[np.argsort(-tally)[:_MOST_FILL_VALUES]].tolist()


def _find_runs(is_equal: np.ndarray, length: int) -> np.ndarray:
    """Return the pixels that lie in a run of at least `length` true values, along a row or a column."""
    if length == 1 or not is_equal.any():
        return is_equal
    planes = [1] * (is_equal.ndim - 2)
    return _open(is_equal, [*planes, 1, length]) | _open(is_equal, [*planes, length, 1])


def _open(region: np.ndarray, box: Sequence[int], mode: str = "constant") -> np.ndarray:
    """Return the part of `region` that boxes of this shape can cover without leaving it."""
    return ndimage.maximum_filter(ndimage.minimum_filter(region, box, mode=mode), box, mode=mode)


def _read_profiles(strip: np.ndarray, region: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    """Yield the observed profiles that leave `region` along an axis, as rows, for each of both directions."""
    if strip.shape[axis] <= _PROFILE_LENGTH or not region.any():
        return
    for direction in (1, -1):
        lines = np.moveaxis(strip, axis, -1)[..., ::direction]
        inside = np.moveaxis(region, axis, -1)[..., ::direction]
        is_exit = inside[..., :-_PROFILE_LENGTH] & ~inside[..., 1 : 1 - _PROFILE_LENGTH]
        profiles = sliding_window_view(lines[..., 1:], _PROFILE_LENGTH, axis=-1)[is_exit]
        yield profiles[np.isfinite(profiles).all(1)]


def _holds_no_data(profiles: np.ndarray, shortest_run: int) -> bool:
    """Return whether a region is no measurement, given its profiles less its own value."""
    inner_steps = np.abs(profiles[:, -1] - profiles[:, -2])
    if len(profiles) < _FEWEST_PROFILES or np.mean(inner_steps > 0) < 0.25:  # Without noise, nothing tells.
        return False
    distances = np.abs(profiles)
    is_climbing = np.median(distances[:, 1] - _STILL_CLIMBING * distances[:, 2:].mean(1)) <= 0
    one_count = np.diff(np.unique(np.append(profiles, 0))).min()
    starts_with_one_count = np.median(distances[:, 0]) < 1.5 * one_count
    is_highest = (profiles <= 0).all()
    is_saturation = is_highest and np.mean(distances[:, 0] < distances[:, -1] / 2) > _NEARLY_SATURATED
    if is_climbing or starts_with_one_count or is_saturation:
        return False
    if shortest_run > 1:
        return bool(np.mean(profiles[:, 1:] == 0) ** shortest_run < _BY_CHANCE)
    # A single pixel is no chance only if the value lies far outside the noise.
    noise = inner_steps + inner_steps[inner_steps > 0].min()
    return bool(np.mean(noise / np.maximum(distances[:, -2:].mean(1), noise)) <= _NOISY_STEP)


def _measure_fringe(profiles: np.ndarray) -> int:
    """Return how many pixels beside a region step far more than the noise, since they are mixed with it."""
    steps = np.abs(np.diff(profiles)).mean(0)
    is_mixed = steps[:_WIDEST_FRINGE] > _MIXED_STEP * steps[-1]
    return int(is_mixed.cumprod().sum())
