"""Checking whether a result explains the data, overall and at each place, and whether it improves on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nbadmm_torch._arrays.parts import Window
from nbadmm_torch._psf.window import widths
from nbadmm_torch._restoration.noise.counts import Counts

_LEAST_VARIANCE = 1e-3  # Counts². A stray photon where the fit expects none must not make χ² infinite.
_PIXEL_CHI2_CAP = 25.0  # So that the cores of a few bright stars do not condemn a frame.
_HIGH_CAPPED_CHI2 = 1.3  # A sound fit leaves χ² near 1, and an estimated gain moves that by a tenth or two.
_HIGH_CHI2 = 4.0  # Without the cap. Beyond this, the fit misses the bright sources by far.
_LOW_CHI2 = 0.25  # The noise was then overstated twofold, or the fit has followed it.
_STANDARD_ERRORS = 5.0  # A sum must be off by so many as well, which matters in a small or a dark image.
_FLUX_TOLERANCE = 0.1  # The share of the light that a result may gain or lose.

_SIGNIFICANT_SOURCE = 6.0  # Standard deviations. Noise alone stays below this in ten million pixels.
_MISSED_SHARE = 0.25  # Of the contrast nearby. A PSF that is slightly off leaves less than this at a star.
_FWHM_PER_SIGMA = 2.355

# These are energies at the highest frequency, over that of the noise.
_DETAIL_CAP = 4.0  # For one pixel, so that stars count little.
_AMPLIFIED_DETAIL = 2.0  # A scene with more than this is noisier than the data,
_UNSEEN_DETAIL = 0.1  # if its blurred image has less than this.


class Sums(NamedTuple):
    """Sums over the trusted pixels, in counts. Those of tiles add up to those of the frame."""

    pixels: float = 0.0
    residual: float = 0.0
    light: float = 0.0  # Of the scene, without the background.
    chi2: float = 0.0
    capped_chi2: float = 0.0
    expected_chi2: float = 0.0  # Less than the number of pixels, since one with no light adds nothing.
    chi2_variance: float = 0.0
    squares: float = 0.0  # Of the residuals, which unlike χ² are not divided by their noise.
    expected_squares: float = 0.0
    squares_variance: float = 0.0
    scene_detail: float = 0.0  # The energy at the highest frequency, over that of the noise.
    fitted_detail: float = 0.0

    def is_misfit(self) -> bool:
        """Return whether the residuals are clearly larger than the noise."""
        chance = _STANDARD_ERRORS * self.chi2_variance**0.5
        misfit_everywhere = self.capped_chi2 > _HIGH_CAPPED_CHI2 * self.expected_chi2 + chance
        return misfit_everywhere or self.chi2 > _HIGH_CHI2 * self.pixels + chance

    def is_overfit(self) -> bool:
        """Return whether the residuals are far smaller than the noise."""
        chance = _STANDARD_ERRORS * self.chi2_variance**0.5 / 2
        return self.chi2 < _LOW_CHI2 * self.expected_chi2 - chance

    def loses_flux(self) -> bool:
        """Return whether the fit has clearly more or less light than the data."""
        allowed = _FLUX_TOLERANCE * self.light + _STANDARD_ERRORS * self.expected_squares**0.5
        return abs(self.residual) > allowed > 0

    def amplifies_noise(self) -> bool:
        """Return whether a deblurred scene has more fine detail than the noise, and the data show none."""
        is_rough = self.scene_detail > _AMPLIFIED_DETAIL * self.pixels
        return is_rough and self.fitted_detail < _UNSEEN_DETAIL * self.pixels

    def loses_detail(self) -> bool:
        """Return whether a denoised image has a larger error than its input, by Stein's estimate."""
        return self.squares > 2 * self.expected_squares + _STANDARD_ERRORS * self.squares_variance**0.5


class MissedSource(NamedTuple):
    """A source that the data show and the result lacks."""

    significance: float = 0.0  # Standard deviations.
    place: tuple[int, ...] = ()  # In the whole frame.


class Diagnosis(NamedTuple):
    """How the restoration of a frame or a tile went."""

    sums: Sums = Sums()
    missed_source: MissedSource = MissedSource()  # The most significant one.
    iterations: int = 0
    converged: bool = False

    @property
    def chi2(self) -> float:
        """The mean squared residual over the model's variance."""
        return self.sums.chi2 / max(self.sums.pixels, 1)

    @staticmethod
    def combine(tiles: Sequence["Diagnosis"]) -> "Diagnosis":
        """Return the diagnosis of a frame from those of its tiles."""
        return Diagnosis(
            sums=Sums(*np.sum([tile.sums for tile in tiles], 0).tolist()),
            missed_source=max(tile.missed_source for tile in tiles),
            iterations=max(tile.iterations for tile in tiles),
            converged=all(tile.converged for tile in tiles),
        )


def sum_residuals(counts: Counts, fitted: np.ndarray, scene: np.ndarray, kept: Window) -> Sums:
    """Return the sums over the window `kept`. `fitted` and `scene` are in counts, on the detector's grid."""
    trusted = counts.trusted
    residual = np.where(trusted, counts.values - fitted, 0)
    variance = np.where(trusted, counts.variance(fitted), 0)
    # A negative count shows read noise, which may not have been measured.
    weight = 1 / np.maximum(variance, np.where(counts.values < 0, 1, _LEAST_VARIANCE))
    chi2 = weight * residual**2
    # The squared deviation of a negative binomial count of variance v has the variance v + (2 + 6/r)v².
    square_variance = variance * (1 + (2 + 6 / counts.r) * variance.astype(float))

    def total(field: np.ndarray) -> float:
        return float(field[:, *kept].sum(dtype=float))

    def finest_detail(image: np.ndarray) -> np.ndarray:
        detail = ndimage.correlate1d(ndimage.correlate1d(image, [1, -2, 1], -1), [1, -2, 1], -2)
        noise_energy = 36 * counts.variance(fitted).clip(1)  # The filter's squared weights sum to 36.
        return (counts.observed * detail**2 / noise_energy).clip(max=_DETAIL_CAP)

    return Sums(
        pixels=total(trusted),
        residual=total(residual),
        light=total(trusted * abs(fitted - counts.background)),
        chi2=total(chi2),
        capped_chi2=total(chi2.clip(max=_PIXEL_CHI2_CAP)),
        expected_chi2=total(weight * variance),
        chi2_variance=total(weight**2 * square_variance),
        squares=total(residual**2),
        expected_squares=total(variance),
        squares_variance=total(square_variance),
        scene_detail=total(finest_detail(counts.mean(scene[None]))),
        fitted_detail=total(finest_detail(fitted)),
    )


def find_missed_source(
    counts: Counts, fitted: np.ndarray, psf: np.ndarray | None, kept: Window
) -> MissedSource:
    """Return the most significant peak of the residual within `kept`, under a Gaussian as wide as the PSF."""
    residual = np.where(counts.trusted, counts.values - fitted, 0)
    variance = np.where(counts.trusted, counts.variance(fitted), 0)
    sigma = np.ones(residual.ndim - 1)
    if psf is not None:
        sigma = np.fmax(widths(psf) / _FWHM_PER_SIGMA, 1).clip(max=4)

    def smooth(image: np.ndarray, width: np.ndarray = sigma) -> np.ndarray:
        return ndimage.gaussian_filter(image, (0, *width), mode="constant", truncate=3)

    excess = smooth(residual)
    variance_factor = counts.correlation.area() / np.prod(2 * np.pi**0.5 * sigma)
    one_photon = 1 / np.prod((2 * np.pi) ** 0.5 * sigma)  # Its height after smoothing.
    score = excess / np.sqrt(smooth(variance, sigma / 2**0.5) * variance_factor + one_photon**2)
    # Overdispersed sums have a long tail. Wilson and Hilferty's cube root makes it normal.
    skew = max(float(np.sqrt(2 * variance_factor / counts.r.min())), 1e-3)

    def to_normal(value: float) -> float:
        return float(3 / skew * (np.cbrt(1 + skew * value) - 1))

    if to_normal(float(score[:, *kept].max())) < _SIGNIFICANT_SOURCE:
        return MissedSource()
    light = smooth(counts.values) / smooth(counts.observed.astype(excess.dtype)).clip(1e-3)
    neighbourhood = 2 * np.ceil(3 * sigma).astype(int) + 1
    contrast = ndimage.morphological_gradient(light, (1, *neighbourhood))
    score = np.where(excess > _MISSED_SHARE * contrast, score, 0)[:, *kept]
    _, *peak = np.unravel_index(score.argmax(), score.shape)
    place = [int(index[span][at]) for index, span, at in zip(counts.indices, kept, peak, strict=True)]
    return MissedSource(to_normal(float(score.max())), tuple(place))


def write_warnings(series: Sequence[Diagnosis], has_psf: bool, has_noise: bool) -> list[str]:
    """Return the warnings for a series. Each kind is given once, for the worst frame."""
    notes = []
    if misfits := [frame.chi2 for frame in series if frame.sums.is_misfit()]:
        suspects = "the PSF, the background" if has_psf else "the background"
        notes.append(
            f"the result does not explain the data: chi2 is {max(misfits):.3g}, and should be near 1. Check "
            f"{suspects} and the gain, and mask pixels that are not measurements"
        )
    overfits = [frame.chi2 for frame in series if frame.sums.is_overfit()]
    if overfits and has_psf and has_noise:  # Without blur, a sound fit may follow the noise.
        notes.append(
            f"the data vary far less than the noise model says: chi2 is {min(overfits):.2g}, and should be "
            "near 1. Check the gain, and whether the image was already smoothed or resampled"
        )
    if losses := [frame.sums for frame in series if frame.sums.loses_flux()]:
        worst = max((sums.residual / max(sums.light, 1) for sums in losses), key=abs)
        notes.append(f"the counts differ from the fit by {worst:+.0%} of its flux; check tau")
    source, time = max((frame.missed_source, time) for time, frame in enumerate(series))
    if source.significance > _SIGNIFICANT_SOURCE:
        place = f"{source.place} of frame {time}" if len(series) > 1 else str(source.place)
        notes.append(
            f"a source of {source.significance:.0f}σ is left in the residual at {place}, so the result lacks "
            "some of its flux; if it is real, lower tau or check the PSF, and if not, mask it"
        )
    worse = "the result is likely worse than the input: it has {}, and check the gain and r"
    if has_psf and any(frame.sums.amplifies_noise() for frame in series):
        notes.append(worse.format("amplified the noise; raise tau"))
    if not has_psf and any(frame.sums.loses_detail() for frame in series):
        notes.append(worse.format("lost detail; lower tau"))
    if unsettled := [frame.iterations for frame in series if frame.sums.pixels and not frame.converged]:
        notes.append(
            f"the solver did not converge in {max(unsettled)} iterations; the sharpest sources may be "
            "too wide, and their fluxes off"
        )
    return notes
