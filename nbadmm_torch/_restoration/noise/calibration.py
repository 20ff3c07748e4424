"""A detector's saturation, gain, offset and read noise, and the dispersion of its counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nbadmm_torch._arrays.parts import Map
from nbadmm_torch._restoration.frame import SAMPLE_PIXELS, Frame, stack_frames
from nbadmm_torch._restoration.noise.blocks import SIDE, Spectra, blocks_of, stride_for, without_pattern
from nbadmm_torch._restoration.noise.correlation import Correlation
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.noise.curve import Curve, curve_of
from nbadmm_torch._restoration.noise.model import Known, Noise, fit_noise, fits_plain_counts
from nbadmm_torch._restoration.noise.variance_map import VarianceSplit, split_variance
from nbadmm_torch._restoration.pixels.saturation import saturation_of
from nbadmm_torch._restoration.settings import Settings

_MOST_FRAMES = 16  # Of a series, to measure the noise on.
_ROUND_OFF = 0.01  # Counts.
_DEEPEST_READ_NOISE = 8.0  # Standard deviations below the offset.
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
        observed = frame.observed() & ~_is_far_below_offset(values, read_noise, self.lowest_count)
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
    sample = _sample(frames)
    if sample is None:
        return None
    saturation, notes = saturation_of(frames, sample, settings.saturation)
    valid = sample.observed() & (sample.image < saturation)
    curve, noise, doubt = _measured_noise(sample, valid, saturation, settings)
    variance_split = None
    if "variance" in settings.given:
        gain, variance_split = split_variance(sample, valid, "gain" in settings.given)
        estimates = {} if "gain" in settings.given else {"gain": gain}
    else:
        estimates = {name: value for name, value in noise._asdict().items() if name not in settings.given}
        if "read_noise" not in settings.given:
            estimates |= _estimate_read_noise(sample.updated(estimates), valid, curve, noise)
        if np.ndim(sample.gain) and "offset" not in settings.given:
            notes.append("an offset cannot be estimated under a map of gain; it is taken as 0")
        if doubt:
            notes.append(doubt)
    if curve.correlated:
        notes.append(
            "the noise is correlated between neighbouring pixels, by {:.2g} down and {:.2g} across; that is "
            "allowed for, but faint, broad features may be noise".format(*curve.correlation)
        )
    sample = sample.updated(estimates)
    counts = sample.above_offset() / sample.gain
    lowest, low = np.quantile(counts[valid], [1e-3, 0.1]).tolist()
    lowest_count = min(2 * lowest, lowest - 1.5 * (low - lowest), 0.0) - _ROUND_OFF
    read_noise = variance_split.read_noise_of(sample) if variance_split else sample.read_noise
    if lost := _is_far_below_offset(counts, read_noise / sample.gain, lowest_count)[valid].mean():
        notes.append(f"{lost:.3%} of the pixels lie far below the offset; they are treated as unobserved")
    if np.max(sample.mean_exposure) > _LARGE_EXPOSURE and np.any(sample.offset):
        notes.append(
            "the result is the scene per unit of exposure, plus the offset, which may swamp its digits; "
            "subtract the offset first and give offset=0, or divide the exposure by its mean"
        )
    has_noise = len(curve.mean) > 0
    return Calibration(
        estimates, variance_split, saturation, curve.correlation, lowest_count, has_noise, tuple(notes)
    )


def _is_far_below_offset(counts: np.ndarray, read_noise: Map, lowest_count: float) -> np.ndarray:
    """Return where a count is lower than both the other counts and its own read noise make plausible."""
    return counts < np.minimum(lowest_count, -_DEEPEST_READ_NOISE * read_noise)


def _estimate_read_noise(sample: Frame, valid: np.ndarray, curve: Curve, noise: Noise) -> dict[str, float]:
    """Return the read noise in the image's units, and a new offset if read noise explains a negative one."""
    counts = (sample.above_offset() / sample.gain)[valid]
    read_variance = _excess_variance(curve, noise) if np.quantile(counts, 1e-3) < -_ROUND_OFF else 0.0
    estimates = {}
    if below_zero := _counts_below_zero(sample, valid):
        read_variance += below_zero
        estimates["offset"] = 0.0
    return estimates | {"read_noise": float(np.median(sample.gain)) * read_variance**0.5}


def _sample(frames: Sequence[Frame]) -> Frame | None:
    """Frames from all over the series, stacked."""
    count = min(len(frames), _MOST_FRAMES, math.ceil(SAMPLE_PIXELS / frames[0].image.size))
    samples = []
    for stretch in np.array_split(np.arange(len(frames)), count):
        for time in np.roll(stretch, len(stretch) // 2):  # From the middle on, past blank frames.
            if (sample := frames[time].load_sample()).observed().any():
                samples.append(sample)
                break
            if frames[time].observed().any():
                raise ValueError("image has no observed pixel: all that were examined are NaN or masked")
    return stack_frames(samples) if samples else None


def _measured_noise(
    sample: Frame, valid: np.ndarray, saturation: float, settings: Settings
) -> tuple[Curve, Noise, str | None]:
    """Maps of gain and offset are divided out first, and then count as 1 and 0."""
    values, background, repeats = sample.image, sample.background, settings.repeats
    given = {name: float(np.median(getattr(sample, name))) for name in settings.given & set(Noise._fields)}
    if np.ndim(sample.offset) or np.ndim(sample.gain):
        if repeats is not None:
            raise ValueError("frames cannot be combined with a map of gain or offset")
        values, given["offset"] = values - np.asarray(sample.offset, np.float64), 0.0
        if np.ndim(sample.gain):
            values, background, given["gain"] = values / sample.gain, background / sample.gain, 1.0
    means = _block_means(values - background, valid) if np.any(background) else np.empty(0)
    highest_offset = max(float(np.quantile(means, 0.1)), 0.0) if len(means) else math.inf  # By the darkest.
    if repeats is not None:
        values, valid = repeats, np.isfinite(repeats) & (repeats < saturation)
    pixels, stride = np.sort(values[valid]), stride_for(values)

    def cut(planes: Map) -> np.ndarray:
        return blocks_of(np.where(valid, planes, 0).astype(np.float64), stride)

    blocks, usable, pattern = cut(values), blocks_of(valid, stride), 1.0
    detail = blocks
    if repeats is not None:  # The scene and the pattern of the exposure cancel in their differences.
        blocks, usable = (x.reshape(len(repeats), -1, SIDE, SIDE) for x in (blocks, usable))
        pairs = (blocks[1:] + blocks[:-1]) / 2, np.diff(blocks, axis=0) / 2**0.5, usable[1:] & usable[:-1]
        blocks, detail, usable = map(np.concatenate, pairs)
    elif np.ndim(sample.exposure):
        maps = cut(sample.exposure), cut(background)
        blocks, pattern = without_pattern(blocks, usable, *maps, given.get("offset"))
        detail = blocks
    known = Known(given.get("gain"), given.get("offset"), given.get("r", 0) / pattern or None, highest_offset)
    spectra = Spectra.of(blocks, detail, usable, stride)
    read_noise = np.broadcast_to(
        sample.read_noise / (sample.gain if np.ndim(sample.gain) else 1), sample.image.shape
    )
    read_variance = float(np.square(read_noise[sample.observed()]).mean())
    curve = curve_of(spectra, differences=repeats is not None)._replace(read_variance=read_variance)
    if curve.correlated and not curve.is_speckle and repeats is None:
        white = curve_of(spectra, white=True)._replace(read_variance=read_variance)
        curve = white if fits_plain_counts(white, pixels, known) else curve
    noise, doubt = fit_noise(curve, pixels, known)
    return curve, noise._replace(r=noise.r * pattern), doubt


def _block_means(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return blocks_of(values)[blocks_of(valid).all((1, 2))].mean((1, 2), np.float64)


def _counts_below_zero(sample: Frame, valid: np.ndarray) -> float:
    if np.ndim(sample.offset) or np.ndim(sample.gain) or sample.offset >= 0 or np.min(sample.r) < np.inf:
        return 0.0
    counts = float(-sample.offset / sample.gain)
    if sample.image[valid].min() < 0:
        means = _block_means(sample.image, valid) / sample.gain
        if len(means) == 0 or np.mean(means < -4 * counts**0.5 / SIDE) > 0.01:  # Four standard errors.
            return 0.0
    return counts


def _excess_variance(curve: Curve, noise: Noise) -> float:
    """What the darkest bins have beyond the variance of their light, in counts."""
    light = (curve.mean[:3] - noise.offset).clip(0) / noise.gain
    excess = curve.variance[:3] / noise.gain**2 - light * (1 + light / noise.r)
    return max(float(np.median(excess)), 0.0) if len(excess) else 0.0
