"""Whether `restore` can be trusted with fluxes: python -m benchmarks.steadiness DATA [SECTION ...].

It is given the image and the PSF, and estimates the noise. `orientation` reads DATA/sky, and `sparse`
DATA/fermi.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks.photometry import PLANTED_SKY, aperture_flux, planted_stars
from benchmarks.protocols import table
from benchmarks.scenes import Array

PSF = nb.gaussian_psf(13, 1.5).double().numpy()


def orientations(frame: np.ndarray, psf: np.ndarray) -> tuple[float, list[float]]:
    """How far the eight flips and rotations differ once turned back, over the noise; and their gains."""
    images, gains = [], []
    for mirrored, turns in itertools.product((False, True), range(4)):
        found = nb.restore(
            np.rot90(frame.T if mirrored else frame, turns), np.rot90(psf.T if mirrored else psf, turns)
        )
        image = np.rot90(found.image, -turns)
        images.append(ndimage.gaussian_filter(image.T if mirrored else image, 1))
        gains.append(float(found.gain))
    unit = np.percentile(abs(ndimage.gaussian_filter(frame, 1) - ndimage.gaussian_filter(frame, 2)), 68)
    return max(np.percentile(abs(image - images[0]), 95) for image in images[1:]) / unit, gains


def orientation(data: Path) -> None:
    frame, psf = (fits.getdata(data / f"sky/{name}.fits").astype(np.float32) for name in ("ntt", "ntt_psf"))
    difference, gains = orientations(frame[:, :220], psf)
    print(f"orientation: at most {difference:.3f}, with gains from {min(gains):.4g} to {max(gains):.4g}")


def _share_kept(scene: Array, at: tuple[int, ...], flux: float, seed: int) -> float:
    """Of the raw flux of a star that is added to a frame, or to a series."""
    scene[at] += flux
    counts = np.random.default_rng(seed).poisson(nb.blur(scene, PSF).numpy()).astype(np.float32)
    image = nb.restore(counts, PSF, time_axis=0 if scene.ndim == 3 else None).image
    return aperture_flux(image[at[:-2]], *at[-2:]) / aperture_flux(counts[at[:-2]], *at[-2:])


def lone_star(seed: int) -> float:
    """400 photons on a sky of 5."""
    return _share_kept(np.full((64, 64), 5.0), (32, 32), 400, seed)


def star_beside_shapes(seed: int) -> float:
    y, x = np.mgrid[:96, :112]
    shapes = 5 + 50.0 * (np.hypot(y - 60, x - 40) < 22) + 30.0 * ((x > 75) & (y > 50))
    return _share_kept(shapes, (18, 84), 400, seed)


def flash_in_a_series(seed: int) -> float:
    """2,000 photons in one frame of twenty."""
    return _share_kept(np.full((20, 64, 64), 5.0), (7 * seed % 20, 32, 32), 2000, seed)


def sources(data: Path) -> None:
    for share_kept, draws in ((lone_star, 24), (star_beside_shapes, 8), (flash_in_a_series, 3)):
        shares = [share_kept(seed) for seed in range(draws)]
        print(
            f"{share_kept.__name__}: {min(shares):.2f} to {max(shares):.2f} of the raw flux in {draws} draws"
        )


def planted(data: Path) -> None:
    """The mean flux that stars keep, by the signal-to-noise ratio of their matched filter."""
    levels, rows = (7, 15, 50, 1000), dict[str, list[float]]()
    for level, background in itertools.product(levels, (PLANTED_SKY, None)):
        counts, psf, places, flux = planted_stars(level, np.random.default_rng(level))
        image = nb.restore(counts.astype(np.float32), psf, background=background).image
        kept = np.mean([aperture_flux(image, *place) for place in places]) / flux
        rows.setdefault("Sky given" if background else "Sky not given", []).append(float(kept))
    print(table("Mean flux kept", [f"{level}σ" for level in levels], rows))


def sparse(data: Path) -> None:
    """The mean share of their raw flux that faint sources keep in measured counts, most of which are zero."""
    counts, psf = (
        fits.getdata(data / f"fermi/{name}.fits.gz").astype(np.float32) for name in ("counts", "psf")
    )
    places, row = list(itertools.product((20, 50, 150, 180), range(25, 400, 35))), []
    for photons in (10, 20, 40):
        points = np.zeros_like(counts)
        points[tuple(np.transpose(places))] = photons
        planted = counts + np.random.default_rng(photons).poisson(nb.blur(points, psf).numpy().clip(0))
        images = nb.restore(planted, psf).image, planted
        kept, raw = (sum(aperture_flux(image, *place) for place in places) for image in images)
        row.append(kept / raw)
    print(table("Share of the raw flux, by photons", (10, 20, 40), {"In Fermi's counts": row}))


SECTIONS = {section.__name__: section for section in (orientation, sources, planted, sparse)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder that docs/benchmarks.md describes")
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name in options.sections:
            SECTIONS[name](options.data)


if __name__ == "__main__":
    main()
