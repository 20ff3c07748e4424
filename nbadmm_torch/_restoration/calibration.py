"""Step 2: the detector's gain and offset, and the dispersion of its counts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.blocks import Curve, curve_of
from nbadmm_torch._restoration.counting import Counting
from nbadmm_torch._restoration.exposure import Levelled, levelled
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.inspection import Inspection
from nbadmm_torch._restoration.noise import Noise, explained, fit_noise
from nbadmm_torch._restoration.setup import Setup

_LARGE_UNIT = 1e3  # A mean exposure that costs the scene three of the seven digits of float32.


class Calibration(NamedTuple):
    noise: Noise
    curve: Curve  # What it was fitted to.
    counting: Counting
    notes: tuple[str, ...]

    def applied(self, frame: Frame) -> Frame:
        return _completed(frame, self.noise)


def calibrate(found: Inspection, setup: Setup) -> Calibration:
    sample, notes = found.sample, list[str]()
    values, valid = sample.image, found.observed & ~found.saturated
    if setup.repeats is not None:
        values, valid = setup.repeats, np.isfinite(setup.repeats) & (setup.repeats < found.saturation)
    gain, offset = sample.gain, sample.offset
    if np.ndim(offset) or np.ndim(gain):  # Take the maps out, and fit what is left.
        if setup.repeats is not None:
            raise ValueError("frames cannot be combined with a map of gain or offset")
        if offset is not None:
            values, offset = values - np.asarray(offset, np.float64), 0.0
        if np.ndim(gain):
            if offset is None:
                notes.append("an offset cannot be estimated under a map of gain; it is taken as 0")
            values, gain, offset = values / gain, 1.0, 0.0
    even = Levelled(values, valid)
    if np.ndim(sample.exposure) and setup.repeats is None:  # The differences of repeats have no pattern.
        background = 0.0 if sample.background is None else sample.background
        background = background / sample.gain if np.ndim(sample.gain) else background
        even = levelled(values, valid, sample.exposure, background, offset)
    curve = curve_of(even.values, even.valid, repeated=setup.repeats is not None)
    given = Noise(gain, offset, None if sample.r is None else float(np.median(sample.r)) / even.spread)
    if curve.correlated and not curve.speckled and setup.repeats is None:
        # A bright, smooth scene has the spectrum of such noise.
        white = curve_of(even.values, even.valid, white=True)
        curve = white if explained(white, values[valid], given) else curve
    noise, doubt = fit_noise(curve, values[valid], given)
    noise = noise._replace(r=noise.r and noise.r * even.spread)
    if doubt:
        notes.append(doubt)
    if curve.correlated:
        notes.append(
            "the noise is correlated between neighbouring pixels, by {:.2g} down and {:.2g} across; that is "
            "allowed for, but faint, broad features may be noise".format(*curve.correlation)
        )
    counting = Counting.of(_completed(sample, noise), found.observed, curve.correlation, notes)
    if (
        np.max(sample.unit) > _LARGE_UNIT
        and not counting.darkest
        and np.any(_completed(sample, noise).offset)
    ):
        notes.append(
            "the result is the scene per unit of exposure, plus the offset, which may swamp its digits; "
            "subtract the offset first and give offset=0, or divide the exposure by its mean"
        )
    return Calibration(noise, curve, counting, tuple(notes))


def _completed(frame: Frame, noise: Noise) -> Frame:
    """`frame` with the estimates in place of what was not given."""
    return replace(frame, **{k: v for k, v in noise._asdict().items() if getattr(frame, k) is None})
