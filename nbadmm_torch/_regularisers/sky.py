"""The *sky*: even light under a field of sources, which was not given as the background.

Only f ≥ 0 stops a bright star from ringing, and on a high sky that bound is far away. So a layer can treat
the sky as background while it iterates, and add it back to its result.
"""

import math

import torch
from torch import Tensor

from nbadmm_torch._admm.forward_models import smooth_counts
from nbadmm_torch._measurement.measurement import Measurement
from nbadmm_torch._measurement.statistics import ImageStatistics

_WIDTH = 2.0  # Of the Gaussian that evens out the noise, in pixels.
_EVEN_DEPTH = 10.0  # Standard deviations of the smoothed noise. The noise's own lowest value is about four.
_MOST_SORTED = 100_000  # Pixels, to find the median.
_UNSEEN_DEPTH = 10.0  # How many times deeper a dark spot may be before the blur.


def estimate_sky(measurement: Measurement, statistics: ImageStatistics) -> Tensor:
    """Return a level in counts for each image, which lies safely below its darkest place.

    Dark detail is deeper before the blur. So the level lies as far below that place as the median lies above
    it, and much further once noise cannot explain that depth. Pictures and dark objects therefore get 0.
    """
    light = _smoothed_light(measurement)
    darkest = light.amin(1)
    stride = 2 * (light.shape[1] // _MOST_SORTED) + 1
    ranked = light[:, ::stride].sort(1).values
    depth = ranked[:, ranked.shape[1] // 2] - darkest
    pixels_averaged = (4 * math.pi * _WIDTH**2) ** (measurement.ndim / 2) / statistics.correlation_area
    clearance = depth * (1 + (depth / (_EVEN_DEPTH * statistics.noise)).square() * pixels_averaged)
    return (darkest - clearance).relu()


def lower_sky(sky: Tensor, measurement: Measurement) -> Tensor:
    """Return the sky of a whole frame, lowered if this part has a dark spot that the sample missed."""
    darkest = _smoothed_light(measurement).amin(1)
    return torch.sub(sky, (sky - darkest).relu(), alpha=_UNSEEN_DEPTH).relu()


def _smoothed_light(measurement: Measurement) -> Tensor:
    return smooth_counts(measurement, measurement.counts.new_full((1,), _WIDTH)).flatten(1)
