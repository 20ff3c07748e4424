"""Expressing a given map of the whole variance as a gain and a map of read noise.

A layer takes the variance of a pixel to be gain·signal + read_noise², where the signal is the expected value
above the offset. That is the form of a survey's variance too: the subtracted sky acts as read noise.
"""

from typing import NamedTuple

import numpy as np

from nbadmm_torch._arrays.parts import Map
from nbadmm_torch._restoration.frame import Frame

_LAG = 3  # Pixels between the two of a pair. Over so few, only a source changes the variance much.
_CLEAR_STEP = 5.0  # Standard deviations by which a pair must differ, so that its noise hardly matters.
_FEWEST_PAIRS = 8
_GAUSSIAN_GAIN = 0.01  # Of the typical noise. Under so small a gain, the noise is all but Gaussian.
_BEYOND_NOISE = 4.0  # Standard deviations.


class VarianceSplit(NamedTuple):
    """The line variance = slope·signal + intercept that most pixels follow, in the image's units."""

    slope: float
    intercept: float
    read_variance: float  # Of the pixels on the line. It is the intercept, if the gain is the slope.

    def read_noise_of(self, frame: Frame) -> Map:
        """Return the read noise of each pixel of a frame, in the image's units. It is NaN where unknown.

        A pixel's own value stands in for its signal. So a departure from the line counts only if the noise
        of that value cannot explain it. Otherwise the weights would follow the noise, and bias the flux.
        """
        departure = frame.variance - self.intercept
        if self.slope:
            departure = departure - self.slope * frame.above_offset()
            is_noise = abs(departure) < _BEYOND_NOISE * self.slope * np.sqrt(frame.variance)
            departure = np.where(is_noise, 0, departure)
        read_noise = np.sqrt(np.maximum(self.read_variance + departure, 0))
        return read_noise if np.ndim(read_noise) else float(read_noise)


def split_variance(sample: Frame, valid: np.ndarray, has_gain: bool) -> tuple[float, VarianceSplit]:
    """Return the gain and the line for the `valid` pixels of a sample. A given gain is `sample.gain`."""
    signal = np.where(valid, sample.above_offset(), np.nan)
    variance = np.where(valid, sample.variance, np.nan)
    slope = _measure_slope(signal, variance)
    signal = signal[valid]
    variance = variance[valid]
    if has_gain:
        gain = float(np.median(sample.gain))
    else:
        typical_variance = float(np.median(variance)) or float(variance.mean()) or 1.0
        gain = max(slope, _GAUSSIAN_GAIN * typical_variance**0.5)
        if (typical_signal := float(np.median(signal))) > 0:  # Photons add no more variance than there is.
            gain = min(gain, typical_variance / typical_signal)
    slope = min(slope, gain)
    intercept = float(np.median(variance - slope * signal))
    read_variance = max(float(np.median(variance - gain * signal)), 0.0)
    return gain, VarianceSplit(slope, intercept, read_variance)


def _measure_slope(signal: np.ndarray, variance: np.ndarray) -> float:
    """Return how much the variance grows with the signal between nearby pixels, or 0 if none show it."""
    slopes = []
    for near, far in (np.s_[..., :-_LAG], np.s_[..., _LAG:]), (np.s_[..., :-_LAG, :], np.s_[..., _LAG:, :]):
        step = signal[far] - signal[near]
        is_clear = step**2 > _CLEAR_STEP**2 * (variance[far] + variance[near])
        slopes.append((variance[far] - variance[near])[is_clear] / step[is_clear])
    all_slopes = np.concatenate(slopes)
    if len(all_slopes) < _FEWEST_PAIRS:
        return 0.0
    return max(float(np.median(all_slopes)), 0.0)
