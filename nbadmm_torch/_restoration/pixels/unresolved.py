"""Finding the points that denoising must leave as they are, since nothing says that they are not real."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from nbadmm_torch._restoration.noise.counts import Counts

_STEEPEST_RESOLVED = 3.75  # The most that a pixel of a resolved scene has, over the mean of its neighbours.
_UNSEEN_COUNTS = 3  # Neighbours that recorded nothing may still have expected this many counts together.
_FEWEST_NEIGHBOURS = 3
_BEYOND_NOISE = 25.0  # A half deviance of about seven standard deviations.


def hide_unresolved_points(counts: Counts) -> Counts:
    """Return the counts without the pixels that, in every view, stand far above their neighbours."""
    neighbours = np.ones((1,) + (3,) * (counts.values.ndim - 1))
    neighbours.flat[neighbours.size // 2] = 0

    def sum_neighbours(field: np.ndarray) -> np.ndarray:
        return ndimage.correlate(field, neighbours, float, mode="constant")

    light = counts.light()
    nearby_counts = sum_neighbours(counts.exposure * light.clip(0))
    nearby_exposure = sum_neighbours(counts.exposure * counts.observed)
    bound = _STEEPEST_RESOLVED * (nearby_counts + _UNSEEN_COUNTS) / nearby_exposure.clip(1e-8)
    steep = (light > bound) & (nearby_exposure >= _FEWEST_NEIGHBOURS * counts.exposure)
    is_point = np.zeros_like(steep)
    is_point[steep] = counts.select(steep).half_deviance(light[steep], bound[steep]) > _BEYOND_NOISE
    shown = ~is_point.all(0)
    return replace(counts, values=counts.values * shown, observed=counts.observed & shown)
