"""Estimating the gain, the offset, r and the read noise from a sample of a series."""

import math
from typing import NamedTuple

import numpy as np

from nbadmm_torch._arrays.parts import Map
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise import curve as curves
from nbadmm_torch._restoration.noise.blocks import (
    SIDE,
    Spectra,
    average_blocks,
    choose_stride,
    cut_blocks,
    subtract_exposure_pattern,
)
from nbadmm_torch._restoration.noise.correlation import Correlation
from nbadmm_torch._restoration.noise.curve import Curve
from nbadmm_torch._restoration.noise.grain import measure_grain, measure_noise_correlation
from nbadmm_torch._restoration.noise.model import Known, Noise, PixelValues, fit_noise, fits_plain_counts
from nbadmm_torch._restoration.noise.speckle import LogSpectra
from nbadmm_torch._restoration.settings import Settings

ROUND_OFF = 0.01  # Counts.
_DARKEST_BINS = 3  # The read noise is measured in these.
_STANDARD_ERRORS = 4.0  # By which a block's mean must be negative, to show that darkness lies below zero.


class NoiseEstimate(NamedTuple):
    """What a sample says of the noise."""

    values: dict[str, float]  # The fields of a `Frame` that were not given, in the image's units.
    correlation: Correlation
    has_noise: bool
    is_guess: bool  # Whether no part of the sample showed its noise clearly.
    doubt: str | None  # A warning, if the sample could not tell.


def estimate_noise(sample: Frame, valid: np.ndarray, saturation: float, settings: Settings) -> NoiseEstimate:
    """Return the noise of the `valid` pixels of `sample`, or that of the repeated exposures if any."""
    uniform = _undo_detector_maps(sample, settings)
    known = _collect_known_values(uniform, valid, settings)
    if uniform is not sample:
        known = known._replace(offset=0.0)
    pattern_power = 1.0
    if settings.repeats is not None:
        usable = np.isfinite(settings.repeats) & (settings.repeats < saturation)
        pixels = PixelValues.summarise(settings.repeats[usable])
        curve = _measure_repeats(settings.repeats, usable)
    else:
        pixels = PixelValues.summarise(uniform.image[valid])
        spectra, pattern_power = _measure_spectra(uniform, valid, known.offset)
        if known.r:
            known = known._replace(r=known.r / pattern_power)
        curve, known = _measure_one_frame(spectra, pixels, known, settings)
    noise, doubt = fit_noise(curve, pixels, known)

    found = noise._replace(r=noise.r * pattern_power)._asdict()
    values = {name: value for name, value in found.items() if name not in settings.given}
    if "read_noise" not in settings.given:
        values["read_noise"] = _estimate_read_noise(sample.updated(values), valid, curve, noise)
        if not {"offset", "background"} <= settings.given:  # A background is measured from a given offset.
            values |= _trade_offset_for_read_noise(sample.updated(values), valid, "gain" in settings.given)
    is_guess = doubt is not None and not curve.is_measured.any()
    return NoiseEstimate(values, curve.correlation, len(curve.mean) > 0, is_guess, doubt)


def _undo_detector_maps(sample: Frame, settings: Settings) -> Frame:
    """Return the sample with maps of offset and gain taken out, so that they count as 0 and 1."""
    if not (np.ndim(sample.offset) or np.ndim(sample.gain)):
        return sample
    if settings.repeats is not None:
        raise ValueError("frames cannot be combined with a map of gain or offset")
    sample = sample.updated({"image": sample.above_offset(), "offset": 0.0})
    if not np.ndim(sample.gain):
        return sample
    in_counts = {name: getattr(sample, name) / sample.gain for name in ("image", "background", "read_noise")}
    return sample.updated({**in_counts, "gain": 1.0})


def _collect_known_values(sample: Frame, valid: np.ndarray, settings: Settings) -> Known:
    """Return what the caller's arguments say of the noise."""
    given = {name: float(np.median(getattr(sample, name))) for name in settings.given & set(Noise._fields)}
    known = Known(**given)
    if np.ndim(sample.read_noise) or sample.read_noise:
        read_noise = np.broadcast_to(sample.read_noise, valid.shape)[valid]
        known = known._replace(read_variance=float(np.square(read_noise).mean()))
    if np.any(sample.background):  # The offset and the background together cannot exceed the darkest parts.
        means = average_blocks(sample.image - sample.background, valid)
        if len(means):
            known = known._replace(highest_offset=max(float(np.quantile(means, 0.1)), 0.0))
    return known


def _cut_valid(planes: Map, valid: np.ndarray) -> np.ndarray:
    """Return the blocks of `planes` in float64, with zeros where they are not valid."""
    return cut_blocks(np.where(valid, planes, 0).astype(np.float64), choose_stride(valid))


def _measure_repeats(repeats: np.ndarray, valid: np.ndarray) -> Curve:
    """Return the curve from the differences between successive exposures, in which the scene cancels."""
    stride = choose_stride(valid)
    blocks = _cut_valid(repeats, valid).reshape(len(repeats), -1, SIDE, SIDE)
    valid_blocks = cut_blocks(valid, stride).reshape(blocks.shape)
    means = np.concatenate((blocks[1:] + blocks[:-1]) / 2)
    differences = np.concatenate(np.diff(blocks, axis=0) / 2**0.5)
    spectra = Spectra.measure(
        means, differences, np.concatenate(valid_blocks[1:] & valid_blocks[:-1]), stride
    )
    if not spectra.bins:
        return Curve.empty()
    return curves.measure_differences(spectra, measure_grain(spectra))


def _measure_spectra(sample: Frame, valid: np.ndarray, offset: float | None) -> tuple[Spectra, float]:
    """Return the spectra of a sample, and the factor by which its exposure map raises the apparent 1/r."""
    stride = choose_stride(valid)
    blocks = _cut_valid(sample.image, valid)
    valid_blocks = cut_blocks(valid, stride)
    pattern_power = 1.0
    if np.ndim(sample.exposure):
        exposure = _cut_valid(sample.exposure, valid)
        background = _cut_valid(sample.background, valid)
        blocks, pattern_power = subtract_exposure_pattern(blocks, valid_blocks, exposure, background, offset)
    return Spectra.measure(blocks, blocks, valid_blocks, stride), pattern_power


def _measure_one_frame(
    spectra: Spectra, pixels: PixelValues, known: Known, settings: Settings
) -> tuple[Curve, Known]:
    """Return the curve of a frame without repeats, and `known` with any bound that speckle puts on 1/r."""
    if not spectra.bins:
        return Curve.empty(), known
    white = curves.measure_white_noise(spectra)
    logs = LogSpectra.measure(spectra.complete_blocks)
    point_image = settings.psf and settings.psf.sharpest_point_image()
    correlation = measure_noise_correlation(spectra, logs, point_image, pixels.step)
    # A bright, smooth scene has the spectrum of correlated noise too, but photon noise lies beneath it.
    if not any(correlation) or fits_plain_counts(white, pixels, known):
        return white, known
    if logs is not None:
        known = known._replace(highest_inverse_r=logs.squared_contrast(correlation))
    return curves.measure_correlated_noise(spectra, correlation), known


def _estimate_read_noise(sample: Frame, valid: np.ndarray, curve: Curve, noise: Noise) -> float:
    """Return the read noise in the image's units.

    `sample` has its other estimates. Read noise is measured only if it takes pixels below the offset.
    """
    counts = (sample.above_offset() / sample.gain)[valid]
    read_variance = 0.0  # Counts².
    if len(curve.mean) and np.quantile(counts, 1e-3) < -ROUND_OFF:
        light = (curve.mean[:_DARKEST_BINS] - noise.offset).clip(0) / noise.gain
        excess = curve.variance[:_DARKEST_BINS] / noise.gain**2 - light * (1 + light / noise.r)
        read_variance = max(float(np.median(excess)), 0.0)
    return float(np.median(sample.gain)) * read_variance**0.5


def _trade_offset_for_read_noise(sample: Frame, valid: np.ndarray, has_gain: bool) -> dict[str, float]:
    """Return a higher offset with more read noise, in place of a fitted offset below zero.

    Both give the same variance at every brightness. Under a finite r, that takes a higher gain too.
    """
    if any(map(np.ndim, (sample.offset, sample.gain, sample.r))) or sample.offset >= 0:
        return {}
    if has_gain and sample.r < math.inf:
        return {}
    offset = _find_darkness(sample, valid)
    shift = offset - sample.offset
    read_variance = sample.read_noise**2 + _variance_of_light(shift, sample)
    values = {"offset": offset, "read_noise": math.sqrt(read_variance)}
    return values if has_gain else values | {"gain": float(sample.gain + 2 * shift / sample.r)}


def _variance_of_light(signal: Map, sample: Frame) -> Map:
    return sample.gain * signal + signal**2 / sample.r


def _find_darkness(sample: Frame, valid: np.ndarray) -> float:
    """Return the value of no light in a sample whose fitted offset is negative.

    That is zero, unless too much sky was subtracted. The rest of the offset is then read noise.
    """
    if sample.image[valid].min() >= 0:
        return 0.0
    means = average_blocks(sample.image, valid)
    if len(means) == 0:
        return float(sample.offset)
    noise_at_zero = math.sqrt(_variance_of_light(-sample.offset, sample))
    if np.quantile(means, 0.01) > -_STANDARD_ERRORS * noise_at_zero / SIDE:
        return 0.0
    return max(float(means.min()) - noise_at_zero, float(sample.offset))
