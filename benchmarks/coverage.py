"""How well the error bars of `restore(bootstrap=...)` cover the truth.

Each error is divided by its error bar. Sound bars give a root mean square of 1, and 95% of errors within two.
The apertures are the squares of a grid, 8 pixels wide, or for stars the squares of 13 pixels around them.
"""

import math

import numpy as np
from scipy import ndimage
from skimage import data as photographs

import nbadmm_torch as nb
from benchmarks import scenes
from benchmarks.options import Options
from benchmarks.protocols import table
from benchmarks.scenes import Array, Scene

NAMES = "stars", "spots", "photograph", "photograph, r = 10", "photograph, no blur"
_STARS = np.s_[12:120:19, 12:120:19]
_STARS_SKY = 100


def case(name: str, seed: int) -> Scene:
    """Return the 128×128 scene with this name. Stars have 300 to 30,000 photons."""
    rng = np.random.default_rng(seed)
    psf = scenes.moffat_psf(3.5, 10)
    if name == "stars":
        stars = np.zeros((128, 128))
        stars[_STARS] = rng.permutation(np.geomspace(3e2, 3e4, 36)).reshape(6, 6)
        return scenes.observed(np.pad(ndimage.shift(stars, rng.random(2), order=1), 10), psf, _STARS_SKY, rng)
    if name == "spots":
        spots = scenes.specimen("spots", (30, 148, 148), rng)[13:17].sum(0)
        return scenes.observed(scenes.at_peak(spots, psf, 100), psf, 5, rng)
    top, left = rng.integers(50, 320, 2)
    picture = photographs.camera()[top : top + 148, left : left + 148] / 3
    if "no blur" in name:
        return scenes.observed(picture[:128, :128], np.ones((1, 1)), 0, rng)
    return scenes.observed(picture, psf, 0, rng, 10 if "r = 10" in name else math.inf)


def z_scores(scene: Scene, replicates: int) -> tuple[Array, Array]:
    """Return the errors of the apertures and those of single pixels, each over its error bar."""
    psf = None if scene.psf.size == 1 else scene.psf
    counts = scene.counts.astype(np.float32)
    found = nb.restore(counts, psf, background=scene.background or None, bootstrap=replicates)
    assert found.replicates is not None
    has_stars = scene.background == _STARS_SKY
    side = 13 if has_stars else 8
    places = _STARS if has_stars else np.s_[4::8, 4::8]

    def measure_apertures(images: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(images, side, axes=(-2, -1))[..., *places]

    error = found.image - scene.truth
    of_apertures = measure_apertures(error) / measure_apertures(found.replicates).std(0, ddof=1)
    of_pixels = error / found.replicates.std(0, ddof=1).clip(1e-30)
    return of_apertures.ravel(), of_pixels.ravel()


def measure_coverage(options: Options) -> str:
    """Compare the errors of `restore` with its error bars, over two draws with 20 replicates each."""
    draws = 1 if options.quick else 2
    replicates = 2 if options.quick else 20
    rows = {}
    for name in NAMES[:1] if options.quick else NAMES:
        found = [z_scores(case(name, seed), replicates) for seed in range(draws)]
        apertures, pixels = map(np.concatenate, zip(*found, strict=True))
        within_two = [f"{np.mean(abs(errors) < 2):.0%}" for errors in (apertures, pixels)]
        rows[name] = [f"{np.sqrt(np.mean(apertures**2)):.2f}", *within_two]
    return table("Scene", ["Apertures: RMS", "Apertures within 2", "Single pixels within 2"], rows)
