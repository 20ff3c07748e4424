"""Deciding whether the grain of an image is correlated noise, or a texture that belongs to the scene.

Both have a spectrum that falls with frequency. Taking a texture for noise would erase it, while the opposite
mistake only leaves some noise. So a grain counts as noise only with evidence beyond its spectrum.
"""

import numpy as np

from nbadmm_torch._restoration.noise.blocks import FINEST, HIGH, LOW, MIDDLE, Spectra, band_energy
from nbadmm_torch._restoration.noise.correlation import Correlation, fit_correlation
from nbadmm_torch._restoration.noise.speckle import LogSpectra

_FEWEST_BLOCKS = 64  # If they do not overlap.
_FEWEST_OVERLAPPING_BLOCKS = 400  # A frame of 48×48 has so many.
_EMPTY_SHARE = 0.55  # Of pixels at their block's minimum, from which a frame is spots on a noiseless sky.

# See `Spectra.spread` and `Spectra.roll_offs`.
_UNEVEN_SPREAD = 0.72  # From here on, blocks differ by more than noise explains.
_NOISE_SPREAD = 0.57  # Below this, they surely differ by noise alone.
_STEEPEST_NATURAL_ROLL_OFF = 6.0  # No even, natural texture such as grass has been seen to reach it.
_DARK_ROLL_OFF = 0.3  # The least share of the typical roll-off that the darkest blocks must show.

_PSF_TOLERANCE = 0.7  # The true PSF may have this share of the given one's width.
_COARSEST_NOISE = 0.8  # A correlation. Any coarser grain is a smooth scene.
_LEAST_GAIN = 0.5  # Steps between quantised values for one photon.
_LEAST_SCENE = 4.0  # The variance of the blocks' means, over what the grain itself gives them.
_STEEPEST_GROWTH = 1.4  # The grain's energy grows as the brightness to a power: 1 for photons, 2 for texture.
_COARSEST_COUNTED_SPECKLE = 0.45  # The correlation above which speckle in whole numbers may be texture.


def measure_noise_correlation(
    spectra: Spectra, logs: LogSpectra | None, psf: np.ndarray | None, step: float | None
) -> Correlation:
    """Return the correlation of the noise in one frame, or none if its grain may be the scene's.

    `psf` is the image of a point on the detector. `step` is that between the values, if they are quantised.
    """
    is_speckle = logs is not None and logs.is_speckle()
    correlation = measure_grain(spectra, logs if is_speckle else None)
    if not any(correlation):
        return correlation
    if psf is not None and _is_finer_than_psf(correlation, psf):
        return correlation
    if max(correlation) > _COARSEST_NOISE:
        return Correlation()
    if _cannot_be_light(spectra, step):
        return correlation
    if not _lies_on_a_scene(spectra, correlation):  # Without the grain, nothing would be left.
        return Correlation()
    if _measure_growth(spectra) < _STEEPEST_GROWTH:
        return correlation
    may_be_texture = psf is not None or (step and max(correlation) > _COARSEST_COUNTED_SPECKLE)
    return correlation if is_speckle and not may_be_texture else Correlation()


def measure_grain(spectra: Spectra, speckle: LogSpectra | None = None) -> Correlation:
    """Return the correlation of a grain that covers the whole image evenly, as noise does, or else none."""
    fewest = _FEWEST_BLOCKS if spectra.overlap == 1 else _FEWEST_OVERLAPPING_BLOCKS
    if sum(map(len, spectra.bins)) < fewest:
        return Correlation()
    pixels = spectra.complete_blocks
    if (pixels == pixels.min((1, 2), keepdims=True)).sum() > _EMPTY_SHARE * pixels.size:
        return Correlation()
    flat_bins = spectra.flatter_halves()
    roll_offs = spectra.roll_offs(flat_bins)
    typical_roll_off = np.median(roll_offs)
    dark_roll_off = np.median(roll_offs[: np.clip(len(roll_offs) // 3, 1, 3)])
    if dark_roll_off < _DARK_ROLL_OFF * typical_roll_off:
        return Correlation()

    correlation = fit_correlation(spectra.energy[np.concatenate(flat_bins)])
    if speckle is not None:  # Rough ground hides it less in the logarithm.
        return correlation if any(correlation) else speckle.fit_correlation()
    middle_spread = spectra.spread(MIDDLE)
    is_even = (middle_spread + spectra.spread(HIGH)) / 2 < _UNEVEN_SPREAD
    is_unlike_nature = typical_roll_off > _STEEPEST_NATURAL_ROLL_OFF or middle_spread < _NOISE_SPREAD
    return correlation if is_even and is_unlike_nature else Correlation()


def _is_finer_than_psf(correlation: Correlation, psf: np.ndarray) -> bool:
    """Return whether the grain is finer than any scene could be after this blur."""
    finest_scene = []
    for axis in (-2, -1):
        lines = np.moveaxis(psf, axis, 0)
        neighbour_correlation = max(float((lines[1:] * lines[:-1]).sum() / (lines**2).sum()), 0.0)
        finest_scene.append(neighbour_correlation ** (1 / _PSF_TOLERANCE**2))  # As for a Gaussian.
    return correlation.down < finest_scene[0] and correlation.across < finest_scene[1]


def _cannot_be_light(spectra: Spectra, step: float | None) -> bool:
    """Return whether the grain is negative in places, or lacks the photon noise that light would bring."""
    varying = np.concatenate(spectra.bins)
    if spectra.mean[varying].min() <= 0:
        return True
    gain = np.median(band_energy(spectra.energy, FINEST)[varying] / spectra.mean[varying])
    return bool(step and gain < _LEAST_GAIN * step)


def _lies_on_a_scene(spectra: Spectra, correlation: Correlation) -> bool:
    """Return whether the blocks differ in brightness by clearly more than the grain makes them."""
    varying = np.concatenate(spectra.bins)
    spectrum = correlation.spectrum()
    pixel_variance = np.median(band_energy(spectra.energy / spectrum, LOW)[varying])
    variance_from_grain = pixel_variance * spectrum[0, 0] / spectrum.size
    return bool(spectra.mean[varying].var() > _LEAST_SCENE * variance_from_grain)


def _measure_growth(spectra: Spectra) -> float:
    """Return the power of the brightness with which the grain's energy grows."""
    flat_bins = spectra.flatter_halves()
    levels = np.array([spectra.mean[members].mean() for members in flat_bins])
    if len(levels) < 2:
        return np.inf
    middle = band_energy(spectra.energy, MIDDLE)
    energies = [np.median(middle[members]) for members in spectra.bins]
    return float(np.polyfit(np.log(levels), np.log(energies), 1)[0])
