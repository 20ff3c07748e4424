"""Calibrating a series: its saturation and its noise, and converting its frames to counts with them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbadmm_torch._arrays.parts import Map
from nbadmm_torch._restoration.frame import SAMPLE_PIXELS, Frame, stack_frames
from nbadmm_torch._restoration.noise.correlation import Correlation
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.noise.estimation import ROUND_OFF, estimate_noise
from nbadmm_torch._restoration.noise.variance_map import VarianceSplit, split_variance
from nbadmm_torch._restoration.pixels.saturation import find_saturation
from nbadmm_torch._restoration.settings import Settings

_MOST_FRAMES = 16  # Of a series, to measure the noise on.
_DEEPEST_READ_NOISE = 20.0  # Standard deviations below the offset. Some pixels of a camera are far noisier.
_LARGE_EXPOSURE = 1e3  # A mean exposure that costs the scene three of the seven digits of float32.


@dataclass(frozen=True)
class Calibration:
    """What was found out about the detector and the noise of a series."""

    estimates: dict[str, float]  # The fields of a `Frame` that were estimated.
    variance_split: VarianceSplit | None  # If a variance was given.
    saturation: float  # In the image's units.
    correlation: Correlation
    lowest_count: float  # A lower count is a faulty pixel, unless its read noise explains it.
    has_noise: bool
    is_guess: bool  # Whether the noise may be far above the estimates.
    notes: tuple[str, ...]

    def read_noise_of(self, frame: Frame) -> Map:
        """Return the read noise of a frame that has its estimates, in the image's units."""
        if self.variance_split is None:
            return frame.read_noise
        return self.variance_split.read_noise_of(frame)

    def to_counts(self, views: Sequence[Frame], dtype: type[np.floating]) -> Counts:
        """Return the views of one scene, or the same part of each, as counts of shape (views, *detector)."""
        frame = stack_frames([view.load() for view in views]).updated(self.estimates)
        values = frame.above_offset() / frame.gain
        read_noise = np.nan_to_num(self.read_noise_of(frame) / frame.gain, posinf=0.0)
        is_faulty = values < np.minimum(self.lowest_count, -_DEEPEST_READ_NOISE * read_noise)
        observed = frame.observed() & ~is_faulty
        return Counts(
            values=np.where(observed, values, 0).astype(dtype),
            observed=observed,
            saturated=observed & (frame.image >= self.saturation),
            background=np.asarray(frame.background / frame.gain, dtype),
            exposure=np.asarray(frame.exposure / frame.mean_exposure, dtype),
            r=np.asarray(frame.r, dtype),
            read_variance=np.asarray(read_noise**2, dtype),
            correlation=self.correlation,
            indices=frame.indices[1:],
        )


def calibrate(frames: Sequence[Frame], settings: Settings) -> Calibration | None:
    """Return one calibration for all the frames, or `None` if not one pixel was observed."""
    sample = _sample_series(frames)
    if sample is None:
        return None
    saturation, notes = find_saturation(frames, sample, settings.saturation)
    valid = sample.observed() & (sample.image < saturation)
    noise = estimate_noise(sample, valid, saturation, settings)
    estimates = noise.values
    variance_split = None
    if "variance" in settings.given:  # Of the estimated noise, only the correlation is of use.
        gain, variance_split = split_variance(sample, valid, "gain" in settings.given)
        estimates = {} if "gain" in settings.given else {"gain": gain}
    else:
        if np.ndim(sample.gain) and "offset" not in settings.given:
            notes.append("an offset cannot be estimated under a map of gain; it is taken as 0")
        if noise.doubt:
            notes.append(noise.doubt)

    sample = sample.updated(estimates)
    calibration = Calibration(
        estimates=estimates,
        variance_split=variance_split,
        saturation=saturation,
        correlation=noise.correlation,
        lowest_count=_find_lowest_count((sample.above_offset() / sample.gain)[valid]),
        has_noise=noise.has_noise,
        is_guess=noise.is_guess and variance_split is None,
        notes=(),
    )
    return replace(calibration, notes=(*notes, *_write_notes(calibration, sample)))


def _sample_series(frames: Sequence[Frame]) -> Frame | None:
    """Return samples of frames from all over the series, stacked, or `None` if nothing was observed."""
    count = min(len(frames), _MOST_FRAMES, math.ceil(SAMPLE_PIXELS / frames[0].image.size))
    samples = []
    for stretch in np.array_split(np.arange(len(frames)), count):
        for time in np.roll(stretch, len(stretch) // 2):  # From the middle on, past unobserved frames.
            sample = frames[time].load_sample()
            if sample.observed().any():
                samples.append(sample)
                break
            if frames[time].observed().any():
                raise ValueError("image has no observed pixel: all that were examined are NaN or masked")
    return stack_frames(samples) if samples else None


def _find_lowest_count(counts: np.ndarray) -> float:
    """Return a count that lies well below the tail of these, and below zero."""
    lowest, low = np.quantile(counts, [1e-3, 0.1]).tolist()
    return min(2 * lowest, lowest - 1.5 * (low - lowest), 0.0) - ROUND_OFF


def _write_notes(calibration: Calibration, sample: Frame) -> list[str]:
    """Return what the user should know of the way in which the frames become counts."""
    notes = []
    if any(calibration.correlation):
        notes.append(
            "the noise is correlated between neighbouring pixels, by {:.2g} down and {:.2g} across; that is "
            "allowed for, but faint, broad features may be noise".format(*calibration.correlation)
        )
    accepted = calibration.to_counts([sample], np.float32).observed[0]
    if faulty_share := np.mean(~accepted[sample.observed()]):
        notes.append(
            f"{faulty_share:.3%} of the pixels lie far below the offset; they are taken as unobserved"
        )
    if np.max(sample.mean_exposure) > _LARGE_EXPOSURE and np.any(sample.offset):
        notes.append(
            "the result is the scene per unit of exposure, plus the offset, which may swamp its digits; "
            "subtract the offset first and give offset=0, or divide the exposure by its mean"
        )
    return notes
