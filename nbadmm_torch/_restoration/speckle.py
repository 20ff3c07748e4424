"""Speckle, seen in the logarithm: there it is alike at every brightness, and bright targets count little."""

from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.correlation import (
    DCT,
    FEWEST_BLOCKS,
    HIGH,
    LOW,
    MIDDLE,
    Correlation,
    band,
    correlation_in,
)

_FLOOR = 0.005  # Of a block's mean, for pixels that were rounded to zero.
_GRAINY = 0.05  # The middle band of 20 looks. Anything fainter could be an even texture.
_EVEN = 1.0  # The interquartile range of its logarithm: 0.45 on flat ground, and over 1 for a texture alone.
_FADING = -0.5  # Its slope against brightness, in logarithms: 0 for speckle, −1 for photon noise.
_FLATTEST, _FLATTEST_BY_CHANCE = 0.08, 0.64  # A quantile of the high band, and its value in pure noise.


class LogBlocks(NamedTuple):
    level: np.ndarray  # The logarithm of each block's mean.
    energy: np.ndarray  # Of the cosines in its logarithm.

    @staticmethod
    def of(blocks: np.ndarray) -> "LogBlocks | None":
        """`None` if too few blocks are intensities."""
        blocks = blocks[(blocks.min((1, 2)) >= 0) & (blocks.max((1, 2)) > 0)]
        if len(blocks) < FEWEST_BLOCKS:
            return None
        mean = blocks.mean((1, 2), keepdims=True)
        return LogBlocks(np.log(mean.ravel()), (DCT @ np.log((blocks / mean).clip(_FLOOR)) @ DCT.T) ** 2)

    def speckled(self) -> bool:
        """Whether strong grain covers the whole image, and grows in proportion to its brightness."""
        middle, high = (np.log(band(self.energy, which) + 1e-300) for which in (MIDDLE, HIGH))
        low, typical, upper = np.percentile(middle, [25, 50, 75])
        level = self.level - self.level.mean()
        lasting = level @ high > _FADING * (level @ level)
        return bool(typical > np.log(_GRAINY) and upper - low < _EVEN and lasting)

    def correlation(self) -> Correlation:
        return correlation_in(self.energy[band(self.energy, LOW).argsort()[: len(self.energy) // 2]])

    def contrast(self, correlation: Correlation) -> float:
        """1/r, if the noise is all speckle."""
        high = band(self.energy / correlation.spectrum(), HIGH)
        variance = float(np.quantile(high, _FLATTEST)) / _FLATTEST_BY_CHANCE
        return variance / (1 + variance / 2)  # The logarithm of speckle has a variance of about 1/(r − ½).
