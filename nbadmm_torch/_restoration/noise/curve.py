"""The photon transfer curve of an image: the variance of its noise against its brightness.

Noise is equally strong at all frequencies, and the detail of a scene fades towards the highest. So where the
spectrum still falls within the high band, as it does at sharp stars and in fine texture, the image gives
only a range for the variance of its noise.
"""

from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.noise.blocks import (
    FINE,
    FINEST,
    HIGH,
    LOW,
    MIDDLE,
    ORDER,
    Spectra,
    band_energy,
)
from nbadmm_torch._restoration.noise.correlation import Correlation

# These are roll-offs: the energy in the middle band over that in the high band.
_TEXTURED_BLOCK = 2.6  # White noise reaches this in one block of a thousand.
_TEXTURED_BIN = 1.3  # The scene may then add noticeably to the high band.
_TEXTURED_CORRELATED_BIN = 2.0  # The same after whitening, which is only approximate.

# The fall is the energy in the fine band over that in the finest. It shows the scene's detail from this
# value on in a textured bin, and beyond so many standard errors in any other.
_LEAST_FALL = 1.25
_STANDARD_ERRORS = 2.5
# The most that a scene adds to the finest band, over the fall from the fine band to the finest.
# This holds for the slow power law of a photograph, and a blurred scene adds far less.
_SLOWEST_FADING = 2.0
_DISORDER = 1.5  # The most by which the noise of a bin may exceed that of a brighter one.


class Curve(NamedTuple):
    """The noise in groups of blocks, from the dark to the bright. The arrays have the shape (bins,)."""

    mean: np.ndarray  # In the image's units.
    variance: np.ndarray  # Of the noise, together with any of the scene's detail that is as fine.
    error: np.ndarray  # The relative standard error of `variance`.
    least_share: np.ndarray  # The share of `variance` that is surely noise, from 0 to 1.
    scene_variance: np.ndarray  # Of the noise-free pixels about `mean`.
    brightest: float = 0.0  # The mean of the brightest block, whether or not it shows the noise.
    correlation: Correlation = Correlation()
    is_textured: bool = False  # Whether even the flattest blocks of most bins show the scene.

    @property
    def is_measured(self) -> np.ndarray:
        """Where a bin gives the noise to within a factor of 2, and not just an upper bound."""
        return self.least_share > 0.5

    @staticmethod
    def empty() -> "Curve":
        """Return the curve of an image that has no noise to measure."""
        return Curve(np.empty(0), np.empty(0), np.empty(0), np.empty(0), np.empty(0))


def measure_differences(spectra: Spectra, correlation: Correlation) -> Curve:
    """Return the curve from the differences between exposures, in which all frequencies are noise."""
    energy = band_energy(spectra.energy / correlation.spectrum(), ORDER > 0)
    return _average_bins(spectra, spectra.bins, energy)._replace(correlation=correlation)


def measure_correlated_noise(spectra: Spectra, correlation: Correlation) -> Curve:
    """Return the curve of one frame whose noise has this correlation."""
    whitened = spectra._replace(energy=spectra.energy / correlation.spectrum())
    high = band_energy(whitened.energy, HIGH)
    low = band_energy(whitened.energy, LOW)
    # Little of such noise is in the high band, so check the scale: the noise cannot exceed the low band.
    varying = np.concatenate(spectra.bins)
    scale = min(1.0, np.median(low[varying]) / np.median(high[varying]))
    bins = _drop_textured(whitened)
    least_share = np.where(np.array(whitened.roll_offs(bins)) > _TEXTURED_CORRELATED_BIN, 0.0, 1.0)
    return _average_bins(spectra, bins, scale * high)._replace(
        correlation=correlation, least_share=least_share
    )


def measure_white_noise(spectra: Spectra) -> Curve:
    """Return the curve of one frame whose pixels have independent noise."""
    bins = _drop_textured(spectra)

    def average(band: np.ndarray) -> Curve:
        return _average_bins(spectra, bins, band_energy(spectra.energy, band))

    high = average(HIGH)
    finest = average(FINEST)
    fall = average(FINE).variance / finest.variance
    independent_blocks = np.clip([len(members) / spectra.overlap for members in bins], 1, None)
    fall_error = np.sqrt((2 / FINE.sum() + 2 / FINEST.sum()) / independent_blocks)
    roll_offs = np.array(spectra.roll_offs(bins))
    is_textured = np.maximum(roll_offs, np.median(roll_offs)) > _TEXTURED_BIN
    has_detail = fall > np.where(is_textured, _LEAST_FALL, np.exp(_STANDARD_ERRORS * fall_error))

    variance = np.where(has_detail, finest.variance, high.variance)
    least_share = np.where(has_detail, 1 - _SLOWEST_FADING * (fall - 1), 1).clip(0)
    error = np.where(has_detail, np.maximum(finest.error, fall_error), high.error)
    ceiling = _DISORDER * np.minimum.accumulate(variance[::-1])[::-1]
    is_capped = is_textured & (variance > ceiling)
    within_blocks = average(ORDER > 0).variance - variance
    between_blocks = np.array([spectra.mean[members].var() for members in bins])
    return high._replace(
        variance=np.where(is_capped, ceiling, variance),
        error=error,
        is_textured=bool(np.median(roll_offs) > _TEXTURED_BIN),
        least_share=np.where(is_capped, 0, least_share),
        scene_variance=(within_blocks + between_blocks - variance / ORDER.size).clip(0),
    )


def _average_bins(spectra: Spectra, bins: list[np.ndarray], energy: np.ndarray) -> Curve:
    """Return the curve under the assumption that each block's `energy` is all noise."""
    variance = np.array([energy[members].mean() for members in bins]).clip(1e-300)
    scatter = np.array([energy[members].std() for members in bins]) / variance
    independent_blocks = np.clip([len(members) / spectra.overlap for members in bins], 1, None)
    return Curve(
        mean=np.array([spectra.mean[members].mean() for members in bins]),
        variance=variance,
        error=scatter / np.sqrt(independent_blocks),
        least_share=np.ones(len(bins)),
        scene_variance=np.zeros(len(bins)),
        brightest=float(spectra.mean.max()),
    )


def _drop_textured(spectra: Spectra) -> list[np.ndarray]:
    """Return the bins without the blocks whose middle band stands clear of the noise. An eighth stays."""
    middle = band_energy(spectra.energy, MIDDLE)
    high = band_energy(spectra.energy, HIGH)
    bins = []
    for members in spectra.bins:
        flattest_first = members[middle[members].argsort()]
        kept = flattest_first
        for _ in range(4):  # The noise is judged from the blocks that are kept.
            flat_count = int((middle[members] < _TEXTURED_BLOCK * high[kept].mean()).sum())
            kept = flattest_first[: max(flat_count, len(members) // 8, 4)]
        bins.append(kept)
    return bins
