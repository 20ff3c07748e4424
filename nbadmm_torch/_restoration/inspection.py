"""Step 1: a sample of the data, and which of its pixels to trust."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.frame import Frame, stacked
from nbadmm_torch._restoration.setup import Setup

_SAMPLED_PIXELS = 1 << 20  # Of a series. The noise is then known as well as its model allows.
_MOST_FRAMES = 16


class Inspection(NamedTuple):
    sample: Frame  # Windows, stacked on a first axis.
    times: np.ndarray  # For each window, the frame that it is from.
    observed: np.ndarray
    saturation: float
    notes: tuple[str, ...]

    @property
    def saturated(self) -> np.ndarray:
        return self.observed & (self.sample.image >= self.saturation)


def inspect(series: Sequence[Frame], setup: Setup) -> Inspection | None:
    """Look at frames spread over the series. `None` if not one pixel of it was observed."""
    samples: dict[int, Frame] = {}
    count = min(len(series), _MOST_FRAMES, math.ceil(_SAMPLED_PIXELS / series[0].image.size))
    for stretch in np.array_split(np.arange(len(series)), count):
        for time in np.roll(stretch, len(stretch) // 2).tolist():  # From the middle on, past dropped frames.
            if (sample := sample_of(series[time], setup)) is not None:
                samples[time] = sample
                break
    if not samples:
        return None
    sample = stacked(list(samples.values()))
    times = np.repeat(list(samples), [len(part.image) for part in samples.values()])
    observed = sample.observed()
    values = sample.image[observed]
    level = _pile_up(values) if setup.saturation is None else setup.saturation
    if (share := np.mean(values >= level)) == 1:
        raise ValueError(f"every pixel of image is at or above saturation={level:g}")
    notes = (f"{share:.2%} of the pixels are saturated at {level:g}; taken as lower bounds",) if share else ()
    return Inspection(sample, times, observed, level, notes)


def sample_of(frame: Frame, setup: Setup) -> Frame | None:
    """The windows that stand for a frame, or `None` if it is blank."""
    sample = frame.sample(setup.psf_shape)
    if sample.observed().any():
        return sample
    if frame.observed().any():
        raise ValueError("image has no observed pixel: all that were examined are NaN or masked")
    return None


def _pile_up(values: np.ndarray) -> float:
    """The largest value if far more pixels have it than have the next few, else infinity."""
    levels, tally = np.unique(values, return_counts=True)
    piled = len(levels) > 16 and tally[-1] >= 8 and tally[-1] > 4 * tally[-6:-1].max()
    return float(levels[-1]) if piled else math.inf
