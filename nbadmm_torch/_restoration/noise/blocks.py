"""An image as 8×8 blocks and their cosine transforms. A block's highest frequencies hold little but noise.

The energy of a coefficient is its square. Under white noise, its mean is the variance of a pixel.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from nbadmm_torch._arrays.parts import spread_runs

SIDE = 8
DCT = fft.dct(np.eye(SIDE), axis=0, norm="ortho")

# Bands of coefficients, by the sum of their two frequencies.
ORDER = np.add.outer(np.arange(SIDE), np.arange(SIDE))
LOW = (ORDER >= 1) & (ORDER <= 2)
MIDDLE = (ORDER >= 4) & (ORDER <= 6)
HIGH = ORDER >= 8
FINEST = ORDER >= 11  # The upper part of the high band,
FINE = HIGH & ~FINEST  # and its lower part.

_MOST_OVERLAPPING_BLOCKS = 1 << 13
_MOST_BINS = 20
_FEWEST_IN_A_BIN = 8  # Blocks that do not overlap.
_OUTLIER_FENCE = 12.0  # Times the step between the quantiles 6/8 and 7/8: about 7σ of Gaussian noise.


def choose_stride(planes: np.ndarray) -> int:
    """Return the step between blocks. Overlapping blocks make an estimate depend less on the frame's crop."""
    for stride in (2, 4):
        if planes.size <= _MOST_OVERLAPPING_BLOCKS * stride**2:
            return stride
    return SIDE


def cut_blocks(planes: np.ndarray, stride: int = SIDE) -> np.ndarray:
    """Return the blocks of all planes, of shape (blocks, 8, 8). Flipped planes give the same blocks."""
    if min(planes.shape[-2:]) < SIDE:
        return np.empty((0, SIDE, SIDE), planes.dtype)
    rows, columns = (spread_runs(size, SIDE, (size - SIDE) // stride + 1)[:, 0] for size in planes.shape[-2:])
    windows = sliding_window_view(planes, (SIDE, SIDE), (-2, -1))
    return windows[..., rows[:, None], columns, :, :].reshape(-1, SIDE, SIDE)


def average_blocks(planes: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the mean of each block whose pixels are all valid, of shape (blocks,)."""
    return cut_blocks(planes)[cut_blocks(valid).all((1, 2))].mean((1, 2), np.float64)


def band_energy(energy: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Return each block's mean energy in a band, of shape (blocks,)."""
    return energy[:, band].mean(1)


class Spectra(NamedTuple):
    """The spectra of an image's blocks, grouped by brightness."""

    mean: np.ndarray  # Of each block.
    energy: np.ndarray  # Of shape (blocks, 8, 8).
    bins: list[np.ndarray]  # The indices of the blocks that vary, in groups from the dark to the bright.
    complete_blocks: np.ndarray  # The pixels of those of them that are valid throughout.
    overlap: int  # The number of blocks that a pixel lies in.

    @staticmethod
    def measure(blocks: np.ndarray, detail: np.ndarray, valid: np.ndarray, stride: int) -> "Spectra":
        """Return the spectra of `detail`, grouped by the brightness of `blocks`.

        `detail` is either `blocks` itself, or the blocks of a difference between two exposures.
        """
        valid_share = valid.mean((1, 2))
        usable = valid_share == 1
        if usable.sum() <= 0.25 * (valid_share > 0).sum():  # The gaps are scattered, so accept some.
            usable = valid_share > 0.3
        valid = valid[usable]
        valid_share = valid_share[usable]
        cleaned = _level_outliers(blocks[usable], valid)
        detail = cleaned if detail is blocks else _level_outliers(detail[usable], valid)

        mean = (cleaned * valid).mean((1, 2)) / valid_share
        detail_mean = (detail * valid).mean((1, 2)) / valid_share
        deviations = (detail - detail_mean[:, None, None]) * valid
        energy = (DCT @ deviations @ DCT.T) ** 2 / valid_share[:, None, None]

        # Constant blocks are padding or clipping, or hold no count.
        varies = band_energy(energy, HIGH) > 1e-24 * mean**2
        # Levelling a faint star leaves a crater, so such blocks serve only where there are few others.
        is_intact = varies & (cleaned == blocks[usable]).all((1, 2))
        varying = np.flatnonzero(is_intact if is_intact.sum() > 0.25 * varies.sum() else varies)
        overlap = (SIDE // stride) ** 2
        bins = [varying[members] for members in _group_by_level(mean[varying], _FEWEST_IN_A_BIN * overlap)]
        return Spectra(mean, energy, bins, cleaned[varying[valid_share[varying] == 1]], overlap)

    def flatter_halves(self) -> list[np.ndarray]:
        """Return, for each bin, the half of its blocks that have less energy at low frequencies."""
        low = band_energy(self.energy, LOW)
        return [members[low[members].argsort()[: len(members) // 2]] for members in self.bins]

    def roll_offs(self, bins: list[np.ndarray]) -> list[float]:
        """Return each bin's energy in the middle band over that in the high band: 1 for white noise."""
        middle = band_energy(self.energy, MIDDLE)
        high = band_energy(self.energy, HIGH)
        return [middle[members].mean() / high[members].mean() for members in bins]

    def spread(self, band: np.ndarray) -> float:
        """Return how much blocks of one brightness differ: the interquartile range of their log energy.

        It is about 0.45 for Gaussian noise, and more where some blocks have texture.
        """
        logs = np.log(band_energy(self.energy, band) + 1e-300)
        return float(np.median([np.ptp(np.percentile(logs[members], [25, 75])) for members in self.bins]))


def _group_by_level(levels: np.ndarray, fewest: int) -> list[np.ndarray]:
    """Return indices in groups of about one size, from low levels to high. Equal levels stay together."""
    order = levels.argsort()
    ascending = levels[order]
    count = min(_MOST_BINS, len(levels) // fewest)
    quantiles = ascending[np.arange(1, count) * len(levels) // max(count, 1)]
    groups = np.split(order, np.searchsorted(ascending, quantiles))
    return [members for members in groups if len(members) >= fewest // 2]


def _level_outliers(blocks: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the blocks with narrow peaks and pits levelled, if a gap parts them from the other pixels.

    The tail of strongly overdispersed noise has no such gap, and stays. So does a block with a wider source.
    """
    pixels = np.sort(np.where(valid, blocks, np.nan).reshape(-1, SIDE**2))
    last_valid = valid.sum((1, 2)) - 1

    def quantile(eighths: int) -> np.ndarray:
        return pixels[np.arange(len(pixels)), last_valid * eighths // 8]

    median = quantile(4)
    highest = quantile(8)
    upper_step = quantile(7) - quantile(6)
    gaps = np.append(np.diff(pixels), np.diff(np.sort(highest)))
    smallest_gap = np.min(gaps, initial=np.inf, where=gaps > 0)  # One count, if the values are counts.

    fences = np.full(len(blocks), np.inf)
    for members in _group_by_level(median, 2 * _FEWEST_IN_A_BIN):
        distance = abs(pixels[members] - median[members, None])
        fence = _OUTLIER_FENCE * max(np.median(upper_step[members]), smallest_gap)
        while 0 < 2 * np.sum(distance > fence) < np.sum(distance > fence / 2):  # A tail without a gap.
            fence *= 2
        fences[members] = fence

    suspects = np.flatnonzero(highest - pixels[:, 0] > fences)
    centre = median[suspects, None, None]
    values = np.where(valid[suspects], blocks[suspects], centre)
    surroundings = ndimage.median_filter(values, (1, 3, 3), mode="mirror")
    is_far = abs(values - centre) > fences[suspects, None, None]
    is_narrow = abs(values - surroundings) > abs(values - centre) / 2
    has_wide_source = (is_far & ~is_narrow).any((1, 2), keepdims=True)
    cleaned = blocks.copy()
    cleaned[suspects] = np.where(is_far & ~has_wide_source, surroundings, blocks[suspects])
    return cleaned


def subtract_exposure_pattern(
    blocks: np.ndarray, valid: np.ndarray, exposure: np.ndarray, background: np.ndarray, offset: float | None
) -> tuple[np.ndarray, float]:
    """Return the blocks less the pattern that the exposure prints on them. Dividing would change the noise.

    The second result is the mean square of the relative exposure within a block, which multiplies the
    apparent 1/r. An unknown offset is taken as the level at which the finest detail shows no pattern.
    """
    if not valid.any():
        return blocks, 1.0

    def block_mean(values: np.ndarray) -> np.ndarray:
        return values.sum((1, 2), keepdims=True) / valid.sum((1, 2), keepdims=True).clip(1)

    def finest_detail(values: np.ndarray) -> np.ndarray:
        return np.diff(np.diff(values[valid.all((1, 2))], axis=2), axis=1)

    pattern = valid * (exposure / block_mean(exposure).clip(1e-300) - 1)
    level = block_mean(blocks - background)
    if offset is None:
        pattern_detail = finest_detail(pattern)
        remaining_detail = finest_detail(blocks - background - level * pattern)
        best_offset = -(remaining_detail * pattern_detail).sum() / max((pattern_detail**2).sum(), 1e-300)
        lowest = min(blocks[valid].min(), 0.0)
        highest = max(level[valid.any((1, 2))].min(), lowest)
        offset = float(np.clip(best_offset, lowest, highest))
    varies = block_mean(valid * np.square(blocks - block_mean(blocks))) > 0  # Clipping leaves no pattern.
    mean_square = 1 + float(np.square(pattern[valid]).mean())
    return blocks - varies * (level - offset).clip(0) * pattern, mean_square
