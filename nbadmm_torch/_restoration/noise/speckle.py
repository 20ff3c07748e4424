"""Recognising speckle: strong noise in proportion to the brightness, as in radar, laser or ultrasound images.

Speckle shows best in the logarithm of an image, where it is alike everywhere and bright targets count little.
"""

from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.noise.blocks import DCT, HIGH, LOW, MIDDLE, band_energy
from nbadmm_torch._restoration.noise.correlation import Correlation, fit_correlation

_FEWEST_BLOCKS = 64
_DARKEST_PIXEL = 0.005  # Of its block's mean, so that the logarithm is finite.
_LEAST_ENERGY = 0.05  # In the middle band, as for 20 looks. Anything fainter could be an even texture.
_LARGEST_SPREAD = 1.0  # Of the log energy between blocks. It is 0.45 on flat ground, and over 1 for a scene.
_LEAST_SLOPE = -0.5  # Of log energy against log brightness: 0 for speckle, and −1 for photon noise.
_FLAT_QUANTILE = 0.08  # The blocks with least energy in the high band are taken to be flat ground.
_FLAT_BY_CHANCE = 0.64  # That quantile over the mean, in pure noise.


class LogSpectra(NamedTuple):
    """The spectra of the logarithm of blocks."""

    level: np.ndarray  # The logarithm of each block's mean.
    energy: np.ndarray  # Of shape (blocks, 8, 8).

    @staticmethod
    def measure(blocks: np.ndarray) -> "LogSpectra | None":
        """Return the spectra of those blocks that can be intensities, or `None` if there are too few."""
        blocks = blocks[(blocks.min((1, 2)) >= 0) & (blocks.max((1, 2)) > 0)]
        if len(blocks) < _FEWEST_BLOCKS:
            return None
        mean = blocks.mean((1, 2), keepdims=True)
        logs = np.log((blocks / mean).clip(_DARKEST_PIXEL))
        return LogSpectra(np.log(mean.ravel()), (DCT @ logs @ DCT.T) ** 2)

    def is_speckle(self) -> bool:
        """Return whether strong noise covers the whole image, and grows in proportion to its brightness."""
        log_middle = np.log(band_energy(self.energy, MIDDLE) + 1e-300)
        log_high = np.log(band_energy(self.energy, HIGH) + 1e-300)
        lower, typical, upper = np.percentile(log_middle, [25, 50, 75])
        level = self.level - self.level.mean()
        is_proportional = level @ log_high > _LEAST_SLOPE * (level @ level)
        return bool(typical > np.log(_LEAST_ENERGY) and upper - lower < _LARGEST_SPREAD and is_proportional)

    def fit_correlation(self) -> Correlation:
        """Return the correlation in the flatter half of the blocks."""
        flatter_half = band_energy(self.energy, LOW).argsort()[: len(self.energy) // 2]
        return fit_correlation(self.energy[flatter_half])

    def squared_contrast(self, correlation: Correlation) -> float:
        """Return the variance over the squared mean on flat ground. It is 1/r if all noise is speckle."""
        high = band_energy(self.energy / correlation.spectrum(), HIGH)
        variance = float(np.quantile(high, _FLAT_QUANTILE)) / _FLAT_BY_CHANCE
        return variance / (1 + variance / 2)  # The logarithm of speckle has a variance of about 1/(r − ½).
