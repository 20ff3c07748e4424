"""Measuring noise in 8×8 blocks, whose highest frequencies hold little else."""

from typing import NamedTuple

import numpy as np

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

    @property
    def correlated(self) -> bool:
        return any(self.correlation)


def curve_of(values: np.ndarray, valid: np.ndarray, *, repeated: bool = False, white: bool = False) -> Curve:
    """The noise curve of planes, or of `repeated` frames along the first axis. It may be known as `white`."""
    values = np.where(valid, values, 0).astype(np.float64)
    detail = values
    if repeated:
        detail, values = np.diff(values, axis=0) / np.sqrt(2), (values[1:] + values[:-1]) / 2
        valid = valid[1:] & valid[:-1]
    values, detail, valid = blocks_of(values), blocks_of(detail), blocks_of(valid)
    share = valid.mean((1, 2))
    usable = share == 1 if (share == 1).sum() > 0.25 * (share > 0).sum() else share > 0.3
    values, detail, valid, share = values[usable], detail[usable], valid[usable], share[usable]
    mean, centre = ((x * valid).mean((1, 2)) / share for x in (values, detail))
    energy = (DCT @ ((detail - centre[:, None, None]) * valid) @ DCT.T) ** 2 / share[:, None, None]

    # Constant blocks are padding or clipping, or hold no count.
    live = np.flatnonzero(band(energy, HIGH) > 1e-24 * mean**2)
    if len(live) < _FEWEST:
        return Curve(np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool))
    bins = np.array_split(live[mean[live].argsort(kind="stable")], min(_MOST_BINS, len(live) // _FEWEST))
    logs = None if repeated else LogBlocks.of(values[live][share[live] == 1])
    correlation = Correlation() if white or len(live) < FEWEST_BLOCKS else _correlation(energy, bins, logs)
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
    return _binned(bins, mean, high)._replace(correlation=correlation, contrast=contrast)


def _correlation(energy: np.ndarray, bins: list[np.ndarray], logs: LogBlocks | None) -> Correlation:
    """A smooth scene or an even texture can have the spectrum of correlated noise, so ask for more.

    Noise has its correlation in the darkest blocks too, and is alike in all blocks of one brightness.
    """
    flat = _flattest(energy, bins, 2)
    found = correlation_in(energy[np.concatenate(flat)])
    if logs is not None and logs.speckled():  # Rough ground hides it less in the logarithm.
        return found if any(found) else logs.correlation()
    spreads, fall = _spreads(energy, bins), np.median(_falls(energy, flat))
    everywhere = np.median(_falls(energy, flat[:3])) > _IN_THE_DARK * fall
    alike = np.mean(spreads) < _UNEVEN and (fall > _SHEER or spreads[0] < _ALIKE)
    return found if everywhere and alike else Correlation()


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


def blocks_of(planes: np.ndarray) -> np.ndarray:
    rows, columns = (size // SIDE for size in planes.shape[-2:])
    planes = planes.reshape(-1, *planes.shape[-2:])[:, : rows * SIDE, : columns * SIDE]
    return planes.reshape(len(planes), rows, SIDE, columns, SIDE).swapaxes(2, 3).reshape(-1, SIDE, SIDE)
