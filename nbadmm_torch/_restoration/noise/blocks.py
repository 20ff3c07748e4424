"""An image as 8×8 blocks and their cosine transforms. A block's highest frequencies hold little but noise."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from nbadmm_torch._arrays.parts import spread_runs

SIDE = 8
DCT = fft.dct(np.eye(SIDE), axis=0, norm="ortho")
ORDER = np.add.outer(np.arange(SIDE), np.arange(SIDE))  # A coefficient's two frequencies, summed.
LOW, MIDDLE, HIGH = (ORDER >= 1) & (ORDER <= 2), (ORDER >= 4) & (ORDER <= 6), ORDER >= 8

_MOST_BLOCKS = 1 << 13  # Blocks overlap while there are no more than this.
_MOST_BINS, _FEWEST_IN_A_BIN = 20, 8
_FENCE = 12.0  # Times the step between the quantiles 6/8 and 7/8: about 7σ of Gaussian noise.


def stride_for(planes: np.ndarray) -> int:
    """Overlapping blocks make an estimate depend less on where the frame was cropped."""
    return next((stride for stride in (2, 4) if planes.size <= _MOST_BLOCKS * stride**2), SIDE)


def blocks_of(planes: np.ndarray, stride: int = SIDE) -> np.ndarray:
    """Of shape (blocks, 8, 8). Every flip and rotation of the planes gives the same blocks."""
    if min(planes.shape[-2:]) < SIDE:
        return np.empty((0, SIDE, SIDE), planes.dtype)
    rows, columns = (spread_runs(size, SIDE, (size - SIDE) // stride + 1)[:, 0] for size in planes.shape[-2:])
    windows = sliding_window_view(planes, (SIDE, SIDE), (-2, -1))
    return windows[..., rows[:, None], columns, :, :].reshape(-1, SIDE, SIDE)


def band(energy: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Each block's mean energy over some of its coefficients."""
    return energy[:, coefficients].mean(1)


class Spectra(NamedTuple):
    mean: np.ndarray  # Of each block.
    energy: np.ndarray  # Its squared coefficients.
    bins: list[np.ndarray]  # The indices of the blocks that vary, in groups from the dark to the bright.
    complete: np.ndarray  # The pixels of those of them that are valid throughout.
    overlap: int  # The number of blocks that a pixel lies in.

    @staticmethod
    def of(values: np.ndarray, detail: np.ndarray, valid: np.ndarray, stride: int) -> "Spectra":
        """From blocks. The noise is measured in `detail`: the `values`, or a difference of two exposures."""
        share, overlap = valid.mean((1, 2)), (SIDE // stride) ** 2
        usable = share == 1 if (share == 1).sum() > 0.25 * (share > 0).sum() else share > 0.3
        cleaned = _without_outliers(values[usable], valid[usable])
        detail = cleaned if detail is values else _without_outliers(detail[usable], valid[usable])
        valid, share = valid[usable], share[usable]
        mean, centre = ((x * valid).mean((1, 2)) / share for x in (cleaned, detail))
        energy = (DCT @ ((detail - centre[:, None, None]) * valid) @ DCT.T) ** 2 / share[:, None, None]
        # Constant blocks are padding or clipping, or hold no count.
        varying = np.flatnonzero(band(energy, HIGH) > 1e-24 * mean**2)
        bins = [varying[members] for members in _bins(mean[varying], _FEWEST_IN_A_BIN * overlap)]
        return Spectra(mean, energy, bins, cleaned[varying[share[varying] == 1]], overlap)

    def flattest(self, one_in: int) -> list[np.ndarray]:
        """The blocks of each bin that have the least energy at low frequencies."""
        low = band(self.energy, LOW)
        return [members[low[members].argsort()[: len(members) // one_in]] for members in self.bins]

    def roll_offs(self, bins: list[np.ndarray]) -> list[float]:
        """Each bin's energy in the middle band over that in the high one. It is 1 for white noise."""
        middle, high = band(self.energy, MIDDLE), band(self.energy, HIGH)
        return [middle[members].mean() / high[members].mean() for members in bins]

    def spreads(self) -> list[float]:
        """The interquartile range of log energy in a typical bin, for the middle and the high band.

        It is about 0.45 for Gaussian noise, and more where texture makes blocks differ.
        """
        logs = (np.log(band(self.energy, coefficients) + 1e-300) for coefficients in (MIDDLE, HIGH))
        return [float(np.median([np.ptp(np.percentile(x[b], [25, 75])) for b in self.bins])) for x in logs]


def _bins(levels: np.ndarray, fewest: int) -> list[np.ndarray]:
    """Indices in groups of about one size, by level. Equal levels stay together, whatever their order."""
    order, count = levels.argsort(), min(_MOST_BINS, len(levels) // fewest)
    edges = np.searchsorted(levels[order], levels[order[np.arange(1, count) * len(levels) // max(count, 1)]])
    return [members for members in np.split(order, edges) if len(members) >= fewest // 2]


def _without_outliers(blocks: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """With narrow peaks and pits levelled, if a gap parts them from the other pixels of that brightness.

    The tail of strongly overdispersed noise has no gap, and stays.
    """
    pixels = np.sort(np.where(valid, blocks, np.nan).reshape(-1, SIDE**2))
    rows, count = np.arange(len(pixels)), valid.sum((1, 2))
    median, upper, top, highest = (pixels[rows, (count - 1) * eighths // 8] for eighths in (4, 6, 7, 8))
    gaps = np.append(np.diff(pixels), np.diff(np.sort(highest)))
    step = np.min(gaps, initial=np.inf, where=gaps > 0)  # One count, if the values are counts.
    fence, extent = np.full(len(blocks), np.inf), highest - pixels[:, 0]
    for members in _bins(median, 2 * _FEWEST_IN_A_BIN):
        distance = abs(pixels[members] - median[members, None])
        limit = _FENCE * max(np.median((top - upper)[members]), step)
        while 0 < 2 * np.sum(distance > limit) < np.sum(distance > limit / 2):
            limit *= 2
        fence[members] = limit
    doubted, cleaned = np.flatnonzero(extent > fence), blocks.copy()
    centre, fence = median[doubted, None, None], fence[doubted, None, None]
    own = np.where(valid[doubted], blocks[doubted], centre)
    around = ndimage.median_filter(own, (1, 3, 3), mode="mirror")
    narrow = (abs(own - centre) > fence) & (abs(own - around) > abs(own - centre) / 2)
    cleaned[doubted] = np.where(narrow, around, own)
    return cleaned


def without_pattern(
    blocks: np.ndarray, valid: np.ndarray, exposure: np.ndarray, background: np.ndarray, offset: float | None
) -> tuple[np.ndarray, float]:
    """Subtract the pattern that the exposure prints on each block's light. Dividing would change the noise.

    Also returns the mean square of the relative exposure within a block, which multiplies the apparent 1/r.
    An unknown offset is taken as the level at which the finest detail shows none of the pattern.
    """
    if not valid.any():
        return blocks, 1.0

    def mean(values: np.ndarray) -> np.ndarray:
        return values.sum((1, 2), keepdims=True) / valid.sum((1, 2), keepdims=True).clip(1)

    pattern, level = valid * (exposure / mean(exposure).clip(1e-300) - 1), mean(blocks - background)
    if offset is None:
        complete, rest = valid.all((1, 2)), blocks - background - level * pattern
        rest, fine = (np.diff(np.diff(x[complete], axis=2), axis=1) for x in (rest, pattern))
        lowest, found = min(blocks[valid].min(), 0.0), -(rest * fine).sum() / max((fine**2).sum(), 1e-300)
        offset = float(np.clip(found, lowest, max(level[valid.any((1, 2))].min(), lowest)))
    varies = mean(valid * np.square(blocks - mean(blocks))) > 0  # Padding and clipping have no pattern.
    return blocks - varies * (level - offset).clip(0) * pattern, 1 + float(np.square(pattern[valid]).mean())
