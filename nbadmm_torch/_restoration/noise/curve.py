"""The photon transfer curve of an image: the variance of its noise against its brightness."""

from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.noise.blocks import HIGH, LOW, MIDDLE, ORDER, Spectra, band
from nbadmm_torch._restoration.noise.correlation import UNEVEN_SPREAD, Correlation, LogSpectra, correlation_of

# These are roll-offs: see `Spectra.roll_offs`.
_TEXTURED_BIN = 1.3  # Texture adds noticeably to the high band.
_TEXTURED_EVERYWHERE = 1.8  # In the flattest blocks: no part of the image is free of texture.
_TEXTURED_BLOCK = 2.6  # White noise reaches this in one block of a thousand.


class Curve(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    error: np.ndarray  # The variance's relative standard error.
    is_upper_bound: np.ndarray  # Where texture drowns the noise.
    correlation: Correlation = Correlation()
    squared_contrast: float = np.inf  # Variance over squared mean in the flattest blocks, if all is speckle.
    is_speckle: bool = False
    read_variance: float = 0.0  # The part of the variance that is known to be read noise.

    @property
    def correlated(self) -> bool:
        return any(self.correlation)


def curve_of(spectra: Spectra, *, differences: bool = False, white: bool = False) -> Curve:
    """The spectra may be those of `differences` between exposures, and the noise may be known as `white`."""
    if not spectra.bins:
        return Curve(np.empty(0), np.empty(0), np.empty(0), np.empty(0, bool))
    logs = None if differences else LogSpectra.of(spectra.complete)
    correlation = Correlation() if white else correlation_of(spectra, logs)
    spectra = spectra._replace(energy=spectra.energy / correlation.spectrum())  # The noise is now white.
    if differences:
        return _binned(spectra, band(spectra.energy, ORDER > 0))._replace(correlation=correlation)
    middle, high = band(spectra.energy, MIDDLE), band(spectra.energy, HIGH)
    flat = spectra._replace(bins=[_untextured(members, middle, high) for members in spectra.bins])
    if any(correlation):  # Little of such noise is in the high band, and all of it cannot exceed the low one.
        varying = np.concatenate(spectra.bins)
        high = high * min(1.0, np.median(band(spectra.energy, LOW)[varying]) / np.median(high[varying]))
    elif np.median(spectra.roll_offs(flat.bins)) > _TEXTURED_BIN and (
        np.mean(spectra.spreads()) > UNEVEN_SPREAD
        or np.median(spectra.roll_offs(spectra.flattest(3))) > _TEXTURED_EVERYWHERE
    ):
        return _under_texture(flat)
    curve = _binned(flat, high)._replace(correlation=correlation)
    if logs is None:
        return curve
    return curve._replace(squared_contrast=logs.squared_contrast(correlation), is_speckle=logs.is_speckle())


def _binned(spectra: Spectra, energy: np.ndarray) -> Curve:
    rows = [(spectra.mean[b].mean(), energy[b].mean(), energy[b].std(), len(b)) for b in spectra.bins]
    mean, variance, deviation, count = np.array(rows).T
    error = deviation / variance / np.sqrt((count / spectra.overlap).clip(1))
    return Curve(mean, variance, error, np.zeros(len(mean), bool))


def _untextured(members: np.ndarray, middle: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Without the blocks whose middle frequencies stand clear of the noise."""
    kept = ranked = members[middle[members].argsort()]
    for _ in range(4):
        flat = int((middle[ranked] < _TEXTURED_BLOCK * high[kept].mean()).sum())
        kept = ranked[: max(flat, len(ranked) // 8, 4)]
    return kept


def _under_texture(spectra: Spectra) -> Curve:
    """Where even the flattest blocks have texture, only the very finest detail may be free of it."""
    fine, finest = (band(spectra.energy, which) for which in (HIGH & (ORDER < 11), ORDER >= 11))
    curve = _binned(spectra, finest + 1e-3 * fine)
    roll_off = np.array([fine[members].mean() for members in spectra.bins]) / curve.variance
    ceiling = 1.5 * np.minimum.accumulate(curve.variance[::-1])[::-1]  # Noise grows with brightness.
    bound = (roll_off > _TEXTURED_BIN) | (curve.variance > ceiling)
    bound |= np.median(roll_off) > 1.5 or bound.mean() > 0.75  # The other bins then escaped by chance.
    return Curve(curve.mean, np.minimum(curve.variance, ceiling), np.hypot(curve.error, 0.15), bound)
