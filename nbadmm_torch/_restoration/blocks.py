"""Measuring noise in 8×8 blocks, whose highest frequencies hold little else."""

from typing import NamedTuple

import numpy as np

SIDE = 8
_K = np.arange(SIDE)
DCT = np.cos(np.pi * np.outer(_K, _K + 0.5) / SIDE) * np.sqrt(np.where(_K, 2, 1) / SIDE)[:, None]
_ORDER = _K[:, None] + _K
_BANDS = (_ORDER >= 1) & (_ORDER <= 3), (_ORDER >= 4) & (_ORDER <= 6), _ORDER >= 8
_FEWEST = 8  # Blocks to a bin.


class Curve(NamedTuple):
    """Variance against mean, with the variance's relative standard error."""

    mean: np.ndarray
    variance: np.ndarray
    error: np.ndarray
    bound: np.ndarray  # Where texture drowns the noise, so that the variance is only an upper bound.
    correlated: bool


def curve_of(values: np.ndarray, valid: np.ndarray, *, repeated: bool = False) -> Curve:
    """The noise curve of planes, or of `repeated` frames along the first axis."""
    values = np.where(valid, values, 0).astype(np.float64)
    detail = values
    if repeated:
        detail, values = np.diff(values, axis=0) / np.sqrt(2), (values[1:] + values[:-1]) / 2
        valid = valid[1:] & valid[:-1]
    values, detail, valid = _blocks(values), _blocks(detail), _blocks(valid)
    share = valid.mean((1, 2))
    usable = share == 1 if (share == 1).sum() > 0.25 * (share > 0).sum() else share > 0.3
    values, detail, valid, share = values[usable], detail[usable], valid[usable], share[usable]
    mean, centre = ((x * valid).mean((1, 2)) / share for x in (values, detail))
    energy = (DCT @ ((detail - centre[:, None, None]) * valid) @ DCT.T) ** 2 / share[:, None, None]
    low, middle, high = (energy[:, band].mean(1) for band in _BANDS)

    # Constant blocks are padding or clipping, or hold no count.
    live = np.flatnonzero(high > 1e-24 * mean**2)
    if len(live) < _FEWEST:
        return Curve(np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool), False)
    bins = np.array_split(live[mean[live].argsort(kind="stable")], min(20, len(live) // _FEWEST))

    # In the flattest blocks white noise has a level spectrum. Correlated noise falls off at the top,
    # and faster there than below; the spectrum of a scene falls fastest at the bottom.
    flat = [b[low[b].argsort()[: len(b) // 3]] for b in bins]
    fall = np.median([middle[b].mean() / high[b].mean() for b in flat])
    drop = np.median([np.median(low[b]) / max(np.median(middle[b]), 1e-300) for b in bins])
    # Noise is also alike in all blocks of one brightness, and texture is not. Grass or fur can
    # mimic a mild fall, so that needs the blocks to be more alike still.
    spreads = [_spread(band, bins) for band in (middle, high)]
    uneven = np.mean(spreads) > 0.72
    alike = not uneven and (fall > 6 or spreads[0] < 0.57)
    correlated = bool(len(live) >= 64 and fall > 1.8 and drop < 1.3 * fall and alike)
    if correlated:
        high = high * np.median([energy[b][:, _ORDER > 0].mean() / high[b].mean() for b in flat])
    elif repeated:
        high = energy[:, _ORDER > 0].mean(1)
    else:
        bins = [_untextured(b, middle, high) for b in bins]
        if (uneven or fall > 1.8) and np.median([middle[b].mean() / high[b].mean() for b in bins]) > 1.3:
            return _under_texture(bins, mean, energy)
    return _binned(bins, mean, high)._replace(correlated=correlated)


def _binned(bins: list[np.ndarray], mean: np.ndarray, energy: np.ndarray) -> Curve:
    variance = np.array([energy[b].mean() for b in bins])
    error = np.array([energy[b].std() / np.sqrt(len(b)) for b in bins]) / np.maximum(variance, 1e-300)
    return Curve(np.array([mean[b].mean() for b in bins]), variance, error, np.zeros(len(bins), bool), False)


def _under_texture(bins: list[np.ndarray], mean: np.ndarray, energy: np.ndarray) -> Curve:
    """Where even the flattest blocks have texture, only the very finest detail may be free of it."""
    fine, finest = (energy[:, band].mean(1) for band in ((_ORDER >= 8) & (_ORDER < 11), _ORDER >= 11))
    curve = _binned(bins, mean, finest + 1e-3 * fine)
    fall = np.array([fine[b].mean() for b in bins]) / curve.variance
    ceiling = 1.5 * np.minimum.accumulate(curve.variance[::-1])[::-1]  # Noise grows with brightness.
    bound = (fall > 1.3) | (curve.variance > ceiling) | (np.median(fall) > 1.5)
    return curve._replace(
        variance=np.minimum(curve.variance, ceiling), error=np.hypot(curve.error, 0.15), bound=bound
    )


def _spread(energy: np.ndarray, bins: list[np.ndarray]) -> float:
    """The interquartile range of the log energy in a typical bin. It is about 0.45 for Gaussian noise."""
    return float(np.median([np.ptp(np.percentile(np.log(energy[b] + 1e-300), [25, 75])) for b in bins]))


def block_means(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The mean of each block that is valid throughout."""
    return _blocks(values)[_blocks(valid).all((1, 2))].mean((1, 2), np.float64)


def _untextured(members: np.ndarray, middle: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Drop the blocks whose middle frequencies stand clear of the noise."""
    ranked = members[middle[members].argsort()]
    kept = len(ranked)
    for _ in range(4):
        kept = max(int((middle[ranked] < 2.6 * high[ranked[:kept]].mean()).sum()), len(ranked) // 8, 4)
    return ranked[:kept]


def _blocks(planes: np.ndarray) -> np.ndarray:
    rows, columns = (size // SIDE for size in planes.shape[-2:])
    planes = planes.reshape(-1, *planes.shape[-2:])[:, : rows * SIDE, : columns * SIDE]
    return planes.reshape(len(planes), rows, SIDE, columns, SIDE).swapaxes(2, 3).reshape(-1, SIDE, SIDE)
