"""What an astronomer would measure on a restored `scenes.sky`, or on planted stars."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.scenes import FWHM, GALAXIES, Array, moffat_psf, stars

PLANTED_SKY = 150.0  # Photons a pixel.
_DETECTION = 150.0  # Photons within 3 pixels.
_DIP = 0.735  # Rayleigh's criterion.


class Photometry(NamedTuple):
    """The mean relative errors of flux, then the numbers of stars found, false sources and resolved pairs."""

    faint: float
    middle: float
    bright: float
    first_galaxy: float
    second_galaxy: float
    found: int
    false: int
    resolved: int


def photometry(image: Array, truth: Array, seed: int) -> Photometry:
    """Return the measurements of `image`, which is a restoration of `scenes.sky(seed)`."""
    single, pairs = stars(seed)
    y, x = np.indices(truth.shape)

    def within(radius: float, row: float, column: float) -> np.ndarray:
        return np.hypot(y - row, x - column) <= radius

    def error(aperture: np.ndarray) -> float:
        return float(image[aperture].sum() / truth[aperture].sum() - 1)

    errors = np.array([error(within(6, *star[:2])) for star in single])
    decade = np.digitize(single[:, 2], [3e3 * 0.999, 3e4 * 0.999])
    faint, middle, bright = (errors[decade == k].mean() for k in range(3))
    first, second = (error(within(18, centre, centre)) for centre, *_ in GALAXIES)

    # Flux within 3 pixels is level around a point, so touching maxima are one source.
    flux = ndimage.convolve(image.astype(float), within(3, 3, 3)[:7, :7] * 1.0, mode="constant")
    peaks, count = ndimage.label(
        (flux == ndimage.maximum_filter(flux, 7)) & (flux > _DETECTION), np.ones((3, 3))
    )
    known = [within(8, *star[:2]) for star in (*single, *pairs.reshape(-1, 3))]
    known += [within(30, centre, centre) for centre, *_ in GALAXIES]
    found = sum(bool(peaks[within(3, *star[:2])].any()) for star in single)
    false = count - np.count_nonzero(np.unique(peaks[np.any(known, 0)]))

    lines = [image[tuple(np.linspace(a[:2], b[:2], FWHM + 1).astype(int).T)] for a, b in pairs]
    resolved = sum(line[1:-1].min() < _DIP * min(line[0], line[-1]) for line in lines)
    return Photometry(faint, middle, bright, first, second, found, int(false), int(resolved))


def planted_stars(significance: float, rng: np.random.Generator) -> tuple[Array, Array, Array, float]:
    """Return the counts, PSF, places and common flux of 36 stars between pixels, on an even sky."""
    psf = moffat_psf(3.3)
    flux = significance * np.sqrt(PLANTED_SKY / np.square(psf).sum())
    places = 16 + 32 * np.indices((6, 6)).reshape(2, -1).T + rng.uniform(-0.5, 0.5, (36, 2))
    y, x = np.indices((192, 192))
    squares = (y - places[:, :1, None]) ** 2 + (x - places[:, 1:, None]) ** 2
    light = psf.max() * (1 + squares * (2 ** (1 / 3) - 1) * (2 / 3.3) ** 2) ** -3.0
    return rng.poisson(PLANTED_SKY + flux * light.sum(0)).astype(np.float64), psf, places, flux


def aperture_flux(image: np.ndarray, row: float, column: float) -> float:
    """Return the flux within 6 pixels of a place, above the mean of the ring from 9 to 14 pixels."""
    y, x = np.indices(image.shape)
    distance = np.hypot(y - row, x - column)
    return float((image[distance <= 6] - image[(distance >= 9) & (distance <= 14)].mean()).sum())
