"""Measuring noise in 8×8 blocks, whose highest frequencies hold little else."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nbadmm_torch._restoration.correlation import (
    DCT,
    FEWEST_BLOCKS,
    HIGH,
    LOW,
    MIDDLE,
    ORDER,
    SIDE,
    Correlation,
    band,
    correlation_in,
)
from nbadmm_torch._restoration.speckle import LogBlocks

_FEWEST = 8  # Blocks to a bin.
_MOST_BINS = 20
_SMALL, _CLOSE = 128**2, 2  # In so few pixels, a correlation shows surely only in blocks this far apart.
_FEWEST_CLOSE = 400  # Of those blocks: a frame of 48×48 has enough.
_EMPTY = 0.55  # The share of pixels at their block's minimum, from which a frame is spots on a noiseless sky.
# A fall is the energy in the middle band over that in the high one. It is 1 for white noise.
_TEXTURED = 1.3  # The fall from which texture adds noticeably to the high band.
_STEEP = 1.8  # In the flattest blocks, the fall that says that no part of the image is free of texture.
_SHEER = 6.0  # The fall that no even texture, such as grass, has been seen to reach.
_STANDS_CLEAR = 2.6  # The fall of a single block that white noise reaches once in a thousand.
# A spread is the interquartile range of log energy between blocks. It is about 0.45 for Gaussian noise.
_ALIKE, _UNEVEN = 0.57, 0.72
_IN_THE_DARK = 0.3  # The least share of the typical fall that the darkest blocks must show.


class Curve(NamedTuple):
    """Variance against mean, with the variance's relative standard error."""

    mean: np.ndarray
    variance: np.ndarray
    error: np.ndarray
    bound: np.ndarray  # Where texture drowns the noise, so that the variance is only an upper bound.
    correlation: Correlation = Correlation()
    contrast: float = np.inf  # Variance over squared mean in the flattest blocks, if it is all speckle.
    speckled: bool = False  # Whether it looks so.

    @property
    def correlated(self) -> bool:
        return any(self.correlation)


class _Blocks(NamedTuple):
    mean: np.ndarray
    energy: np.ndarray  # Of each block's cosines.
    bins: list[np.ndarray]  # The indices of the blocks that vary, from the dark to the bright.
    logs: LogBlocks | None
    empty: bool

    @staticmethod
    def of(values: np.ndarray, valid: np.ndarray, repeated: bool, stride: int = SIDE) -> "_Blocks":
        detail = values
        if repeated:
            detail, values = np.diff(values, axis=0) / np.sqrt(2), (values[1:] + values[:-1]) / 2
            valid = valid[1:] & valid[:-1]
        values, detail, valid = (blocks_of(x, stride) for x in (values, detail, valid))
        share = valid.mean((1, 2))
        usable = share == 1 if (share == 1).sum() > 0.25 * (share > 0).sum() else share > 0.3
        values, detail, valid, share = values[usable], detail[usable], valid[usable], share[usable]
        mean, centre = ((x * valid).mean((1, 2)) / share for x in (values, detail))
        energy = (DCT @ ((detail - centre[:, None, None]) * valid) @ DCT.T) ** 2 / share[:, None, None]

        # Constant blocks are padding or clipping, or hold no count.
        live = np.flatnonzero(band(energy, HIGH) > 1e-24 * mean**2)
        count = min(_MOST_BINS, len(live) // (_FEWEST * (SIDE // stride) ** 2))
        bins = np.array_split(live[mean[live].argsort(kind="stable")], count) if count else []
        whole = values[live[share[live] == 1]]
        empty = (whole == whole.min((1, 2), keepdims=True)).sum() > _EMPTY * whole.size
        return _Blocks(mean, energy, bins, None if repeated else LogBlocks.of(whole), bool(empty))


def curve_of(values: np.ndarray, valid: np.ndarray, *, repeated: bool = False, white: bool = False) -> Curve:
    """The noise curve of planes, or of `repeated` frames along the first axis. It may be known as `white`."""
    values = np.where(valid, values, 0).astype(np.float64)
    mean, energy, bins, logs, _ = blocks = _Blocks.of(values, valid, repeated)
    if not bins:
        return Curve(np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool))
    live, fewest = np.concatenate(bins), FEWEST_BLOCKS
    if values.size <= _SMALL and not white:
        blocks, fewest = _Blocks.of(values, valid, repeated, _CLOSE), _FEWEST_CLOSE
    correlation = Correlation() if white or sum(map(len, blocks.bins)) < fewest else _correlation(blocks)
    energy /= correlation.spectrum()  # The noise is white from here on.
    if repeated:
        return _binned(bins, mean, band(energy, ORDER > 0))._replace(correlation=correlation)
    middle, high = band(energy, MIDDLE), band(energy, HIGH)
    rough = (
        np.mean(_spreads(energy, bins)) > _UNEVEN
        or np.median(_falls(energy, _flattest(energy, bins, 3))) > _STEEP
    )
    bins = [_untextured(b, middle, high) for b in bins]
    if rough and not any(correlation) and np.median(_falls(energy, bins)) > _TEXTURED:
        return _under_texture(bins, mean, energy)
    if any(correlation):  # Little of such noise is in the high band, and all of it cannot exceed the low one.
        high = high * min(1.0, float(np.median(band(energy, LOW)[live]) / np.median(high[live])))
    contrast = np.inf if logs is None else logs.contrast(correlation)
    speckled = blocks.logs is not None and blocks.logs.speckled()
    return _binned(bins, mean, high)._replace(correlation=correlation, contrast=contrast, speckled=speckled)


def _correlation(blocks: _Blocks) -> Correlation:
    """A smooth scene or an even texture can have the spectrum of correlated noise, so ask for more.

    Noise has its correlation in the darkest blocks too, and is alike in all blocks of one brightness.
    """
    _, energy, bins, logs, empty = blocks
    flat = _flattest(energy, bins, 2)
    falls = _falls(energy, flat)
    fall, darkest = np.median(falls), np.median(falls[: min(3, len(falls) // 3)])
    if empty or darkest < _IN_THE_DARK * fall:
        return Correlation()
    found = correlation_in(energy[np.concatenate(flat)])
    if logs is not None and logs.speckled():  # Rough ground hides it less in the logarithm.
        return found if any(found) else logs.correlation()
    spreads = _spreads(energy, bins)
    alike = np.mean(spreads) < _UNEVEN and (fall > _SHEER or spreads[0] < _ALIKE)
    return found if alike else Correlation()


def _flattest(energy: np.ndarray, bins: list[np.ndarray], one_in: int) -> list[np.ndarray]:
    return [b[band(energy[b], LOW).argsort()[: len(b) // one_in]] for b in bins]


def _falls(energy: np.ndarray, bins: list[np.ndarray]) -> list[float]:
    return [energy[b][:, MIDDLE].mean() / energy[b][:, HIGH].mean() for b in bins]


def _binned(bins: list[np.ndarray], mean: np.ndarray, energy: np.ndarray) -> Curve:
    variance = np.array([energy[b].mean() for b in bins])
    error = np.array([energy[b].std() / np.sqrt(len(b)) for b in bins]) / np.maximum(variance, 1e-300)
    return Curve(np.array([mean[b].mean() for b in bins]), variance, error, np.zeros(len(bins), bool))


def _under_texture(bins: list[np.ndarray], mean: np.ndarray, energy: np.ndarray) -> Curve:
    """Where even the flattest blocks have texture, only the very finest detail may be free of it."""
    fine, finest = (band(energy, cosines) for cosines in ((ORDER >= 8) & (ORDER < 11), ORDER >= 11))
    curve = _binned(bins, mean, finest + 1e-3 * fine)
    fall = np.array([fine[b].mean() for b in bins]) / curve.variance
    ceiling = 1.5 * np.minimum.accumulate(curve.variance[::-1])[::-1]  # Noise grows with brightness.
    bound = (fall > _TEXTURED) | (curve.variance > ceiling) | (np.median(fall) > 1.5)
    return curve._replace(
        variance=np.minimum(curve.variance, ceiling), error=np.hypot(curve.error, 0.15), bound=bound
    )


def _spreads(energy: np.ndarray, bins: list[np.ndarray]) -> list[float]:
    """Of the middle and of the high band, in a typical bin."""
    logs = [np.log(band(energy, cosines) + 1e-300) for cosines in (MIDDLE, HIGH)]
    return [float(np.median([np.ptp(np.percentile(x[b], [25, 75])) for b in bins])) for x in logs]


def block_means(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The mean of each block that is valid throughout."""
    return blocks_of(values)[blocks_of(valid).all((1, 2))].mean((1, 2), np.float64)


def _untextured(members: np.ndarray, middle: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Drop the blocks whose middle frequencies stand clear of the noise."""
    ranked = members[middle[members].argsort()]
    kept = len(ranked)
    for _ in range(4):
        kept = max(
            int((middle[ranked] < _STANDS_CLEAR * high[ranked[:kept]].mean()).sum()), len(ranked) // 8, 4
        )
    return ranked[:kept]


def blocks_of(planes: np.ndarray, stride: int = SIDE) -> np.ndarray:
    if min(planes.shape[-2:]) < SIDE:
        return np.empty((0, SIDE, SIDE), planes.dtype)
    windows = sliding_window_view(planes, (SIDE, SIDE), (-2, -1))
    return windows[..., ::stride, ::stride, :, :].reshape(-1, SIDE, SIDE)
