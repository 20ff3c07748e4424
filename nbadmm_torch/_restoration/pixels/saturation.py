"""Finding the value at which a detector clips."""

import math
from collections.abc import Sequence

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._restoration.frame import Frame

_FEWEST_LEVELS = 16  # An image with no more distinct values is too dark to be clipped.
_FEWEST_CLIPPED = 8  # Pixels.
_PILE_UP = 4.0  # The pixels at the clipping level, over those at any of the levels just below it.
_LEVELS_BELOW = 5
_STRAY_PIXELS = 3  # So many may lie above the clipping level.


def find_saturation(frames: Sequence[Frame], sample: Frame, given: float | None) -> tuple[float, list[str]]:
    """Return the clipping level, which is infinite if there is none, and a note if any pixel reaches it."""
    values = sample.image[sample.observed()]
    if given is None:
        levels = np.unique(values)
        if len(levels) <= _FEWEST_LEVELS:
            return math.inf, []
        threshold = levels[-_FEWEST_LEVELS]
    elif values.min() >= given:
        raise ValueError(f"every pixel of image is at or above saturation={given:g}")
    else:
        threshold = given

    # A small, bright object may lie outside the sample, so the highest values come from every frame.
    if is_lazy(frames[0].image):
        frames = [sample]
    highest = np.concatenate([frame.image[(frame.image >= threshold) & frame.observed()] for frame in frames])
    level = _find_pile_up(highest) if given is None else given
    share = np.sum(highest >= level) / sum(frame.image.size for frame in frames)
    if not share:
        return level, []
    return level, [f"{share:.2%} of the pixels are saturated at {level:g}; taken as lower bounds"]


def _find_pile_up(highest: np.ndarray) -> float:
    """Return a value at the top that far more pixels have than the next few values, or else infinity."""
    levels, tally = np.unique(highest, return_counts=True)
    first_candidate = len(tally) - _STRAY_PIXELS - 1
    top = first_candidate + tally[first_candidate:].argmax()
    is_piled_up = tally[top] >= max(_FEWEST_CLIPPED, _PILE_UP * tally[top - _LEVELS_BELOW : top].max() + 1)
    if is_piled_up and tally[top + 1 :].sum() <= _STRAY_PIXELS:
        return float(levels[top])
    return math.inf
