"""The even light under a field of sources, such as a sky that was not given as the background.

Only f ≥ 0 stops a bright star from ringing, and on a high sky that bound is far away. So the general model
takes this floor for background, and adds it back to its result.
"""

import math

import torch
from torch import Tensor

from nbadmm_torch._iteration.measurement import Measurement
from nbadmm_torch._iteration.start import smoothed
from nbadmm_torch._iteration.statistics import ImageStatistics

_WIDTH = 2.0  # Of the Gaussian that evens out the noise, in pixels.
_EVEN = 10.0  # Standard deviations of the smoothed noise. Its own lowest value is about four.
_MOST_SORTED = 100_000  # Pixels, to find that median.


@torch.no_grad()
def floor_of(measurement: Measurement, statistics: ImageStatistics, boundary: str) -> Tensor:
    """One level for each image, below its darkest place.

    Dark detail is deeper before the blur. So the floor lies as far below that place as the median lies above
    it, and much further once noise cannot explain that depth. Pictures therefore get none.
    """
    light = smoothed(measurement, measurement.counts.new_full((1,), _WIDTH), boundary).flatten(1)
    darkest, ranked = light.amin(1), light[:, :: 2 * (light.shape[1] // _MOST_SORTED) + 1].sort(1).values
    depth = ranked[:, ranked.shape[1] // 2] - darkest
    averaged = (4 * math.pi * _WIDTH**2) ** (measurement.ndim / 2) / statistics.correlation_area
    clearance = depth * (1 + (depth / (_EVEN * statistics.noise)).square() * averaged)
    return (darkest - clearance).relu().view(-1, *(1,) * measurement.ndim)
