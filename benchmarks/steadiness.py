"""Whether `restore` gives the same answer for a turned frame, and keeps a source in every draw of noise."""

import itertools

import numpy as np
from astropy.io import fits
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks.options import Options
from benchmarks.photometry import aperture_flux
from benchmarks.protocols import table
from benchmarks.scenes import Array

PSF = nb.gaussian_psf(13, 1.5).double().numpy()


def orientations(frame: np.ndarray, psf: np.ndarray) -> tuple[float, list[float]]:
    """Return how far the results of the eight flips and turns differ, over the noise, and their gains."""
    images = []
    gains = []
    for is_mirrored, turns in itertools.product((False, True), range(4)):
        axes = (1, 0) if is_mirrored else (0, 1)
        found = nb.restore(np.rot90(frame.transpose(axes), turns), np.rot90(psf.transpose(axes), turns))
        turned_back = np.rot90(found.image, -turns).transpose(axes)
        images.append(ndimage.gaussian_filter(turned_back, 1))
        gains.append(float(found.gain))
    noise = np.percentile(abs(ndimage.gaussian_filter(frame, 1) - ndimage.gaussian_filter(frame, 2)), 68)
    return max(np.percentile(abs(image - images[0]), 95) for image in images[1:]) / noise, gains


def compare_orientations(options: Options) -> str:
    """Restore a telescope's frame in eight orientations, and compare the results."""
    frame = fits.getdata(options.find("sky/ntt.fits")).astype(np.float32)
    psf = fits.getdata(options.find("sky/ntt_psf.fits")).astype(np.float32)
    part = frame[:64, :64] if options.quick else frame[:, :220]  # A saturated star lies beyond.
    difference, gains = orientations(part, psf)
    rows = {"restore": [difference, min(gains), max(gains)]}
    return table("Orientations", ["Difference over the noise", "Least gain", "Greatest gain"], rows, ".3g")


def _measure_share_kept(scene: Array, place: tuple[int, ...], flux: float, seed: int) -> float:
    """Add a star to a frame or a series, and return its restored flux over its flux in the counts."""
    scene[place] += flux
    counts = np.random.default_rng(seed).poisson(nb.blur(scene, PSF).numpy()).astype(np.float32)
    image = nb.restore(counts, PSF, time_axis=0 if scene.ndim == 3 else None).image
    frame = place[:-2]
    return aperture_flux(image[frame], *place[-2:]) / aperture_flux(counts[frame], *place[-2:])


def lone_star(seed: int) -> float:
    """Return the share that a star of 400 photons keeps on a sky of 5."""
    return _measure_share_kept(np.full((64, 64), 5.0), (32, 32), 400, seed)


def star_beside_shapes(seed: int) -> float:
    """Return the share that the same star keeps beside a bright disc and a rectangle."""
    y, x = np.mgrid[:96, :112]
    shapes = 5 + 50.0 * (np.hypot(y - 60, x - 40) < 22) + 30.0 * ((x > 75) & (y > 50))
    return _measure_share_kept(shapes, (18, 84), 400, seed)


def flash_in_a_series(seed: int) -> float:
    """Return the share that 2,000 photons in one frame of twenty keep."""
    return _measure_share_kept(np.full((20, 64, 64), 5.0), (7 * seed % 20, 32, 32), 2000, seed)


def measure_lone_sources(options: Options) -> str:
    """Find the least and the greatest share of its raw flux that one source keeps, over many draws."""
    sources = {
        "400 photons on a sky of 5": (lone_star, 24),
        "The same beside flat shapes": (star_beside_shapes, 8),
        "2,000 photons in one frame of twenty": (flash_in_a_series, 3),
    }
    rows: dict[str, list[float | str]] = {}
    for name, (measure, draws) in sources.items():
        shares = [measure(seed) for seed in range(1 if options.quick else draws)]
        rows[name] = [str(len(shares)), min(shares), max(shares)]
    return table("Share of the raw flux kept", ["Draws", "Least", "Greatest"], rows)
