"""Seeded scenes: fluorescence volumes and planes, and star fields.

Each is drawn on a larger grid, blurred and then cropped, so light enters from outside and nothing wraps.
"""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray
from scipy import ndimage, signal, special

Array = NDArray[np.float64]
VOXEL = (0.2, 0.065, 0.065)  # Micrometres.
FWHM = 4  # Of the sky's PSF, in pixels.
SPECIMENS = ("spots", "filaments", "nuclei")
GALAXIES = ((30, 5, 0.7, 6e4), (162, 6, 0.4, 2e4))  # The place on the diagonal, radius, axis ratio and flux.


class Scene(NamedTuple):
    """The counts have the mean psf * truth + background."""

    truth: Array
    psf: Array
    counts: Array
    background: float
    spacing: tuple[float, ...] | None = None
    r: float = math.inf


class Stars(NamedTuple):
    """Rows of (y, x, flux). `pairs` has the shape (n, 2, 3)."""

    single: Array
    pairs: Array


def widefield_psf(
    shape: tuple[int, ...] = (21, 41, 41), na: float = 1.4, index: float = 1.515, wavelength: float = 0.52
) -> Array:
    """Return the scalar diffraction pattern of a clear circular pupil, sampled at the voxels' centres."""
    z, y, x = ((np.arange(n) - n // 2) * step for n, step in zip(shape, VOXEL, strict=True))
    k = 2 * np.pi / wavelength
    rho = na * (np.arange(400) + 0.5) / 400
    rings = special.j0(k * np.hypot(y[:, None], x)[..., None] * rho) * rho
    defocus = np.exp(1j * k * z[:, None] * np.sqrt(index**2 - rho**2))
    psf = np.abs(np.tensordot(defocus, rings, (1, 2))) ** 2
    return psf / psf.sum()


def moffat_psf(fwhm: float = FWHM, half: int = 15) -> Array:
    """Return a telescope's seeing: Moffat's profile with β = 3, in a window of 2·half + 1 pixels."""
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    psf = (1 + (y**2 + x**2) * (2 ** (1 / 3) - 1) * (2 / fwhm) ** 2) ** -3.0
    return psf / psf.sum()


def volume(
    kind: str,
    seed: int = 0,
    peak: float = 30,
    *,
    psf: Array | None = None,
    frame: tuple[int, int, int] = (32, 96, 96),
    haze: float = 0.05,
    r: float = math.inf,
) -> Scene:
    """Return a stack whose brightest voxel expects `peak` photons, over a background of `haze` times that."""
    rng = np.random.default_rng(seed)
    if psf is None:
        psf = widefield_psf()
    scene = specimen(kind, tuple(np.add(frame, psf.shape) - 1), rng)
    return observed(at_peak(scene, psf, peak), psf, haze * peak, rng, r)._replace(spacing=VOXEL)


def specimen(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Return a volume of spots, filaments, nuclei, or cells with membranes and vesicles."""
    size = np.multiply(shape, VOXEL)
    area = shape[1] * shape[2] / 136**2
    low = size * (0.3, 0, 0)  # The specimen is thinner than the stack, but as wide.
    high = size * (0.7, 1, 1)
    scene = np.zeros(shape)

    def add(points: Array, brightness: float | Array) -> None:
        weights = np.broadcast_to(brightness, len(points))
        scene[:] += np.histogramdd(points, shape, [(0, s) for s in size], weights=weights)[0]

    if kind == "filaments":
        for _ in range(round(30 * area**0.75)):
            heading = (rng.normal(size=3) + rng.normal(0, 0.03, (600, 3)).cumsum(0)) * (0.15, 1, 1)
            path = 0.015 * (heading / np.linalg.norm(heading, axis=1, keepdims=True)).cumsum(0)
            add(rng.uniform(low, high) + path - path[300], rng.uniform(0.4, 1))
        return ndimage.gaussian_filter(scene, (0.4, 0.8, 0.8))
    if kind == "spots":
        add(rng.uniform(low, high, (count := round(150 * area), 3)), rng.uniform(0.2, 1, count))
        return ndimage.gaussian_filter(scene, (0.4, 1, 1))
    if kind not in ("nuclei", "cells"):
        raise ValueError(f"unknown kind {kind!r}")
    grid = np.moveaxis(np.indices(shape), 0, -1) * VOXEL
    chromatin = ndimage.gaussian_filter(rng.normal(size=shape), (1, 3, 3))
    for place in [(0.5, 0.32, 0.32), (0.5, 0.36, 0.72), (0.5, 0.72, 0.45)]:
        offset = grid - size * place - rng.normal(0, 0.15, 3)
        level = rng.uniform(0.5, 1) * (1 if kind == "nuclei" else 0.1)
        depth = np.linalg.norm(offset / (rng.uniform(1.2, 1.7, 3) * area**0.5), axis=-1)
        scene[depth < 1] = level
        if kind == "cells":
            scene += np.exp(-(((depth - 1) / 0.08) ** 2))
    if kind == "cells":
        add(rng.uniform(low, high, (count := round(60 * area), 3)), rng.uniform(5, 40, count))
    return ndimage.gaussian_filter(scene * np.exp(0.3 * chromatin / chromatin.std()), (0.4, 1, 1))


def stacks(folder: Path) -> Iterator[tuple[str, Scene]]:
    """Yield the middle of each clean stack in `folder`, less its darkest level, under a wide-field PSF."""
    paths = sorted(folder.glob("*.tif"))
    psf = widefield_psf((13, 25, 25))
    if not paths:
        raise FileNotFoundError(f"no stacks in {folder}")
    for seed, (path, peak) in enumerate(itertools.product(paths, (30, 1000))):
        stack = tifffile.imread(path).astype(float)
        spans = [(max(n - side, 0) // 2, side) for n, side in zip(stack.shape, (24, 80, 80), strict=True)]
        part = (stack - np.quantile(stack, 0.01)).clip(0)[tuple(slice(a, a + n) for a, n in spans)]
        whole = at_peak(np.pad(part, [(n // 2, n // 2) for n in psf.shape], "symmetric"), psf, peak)
        scene = observed(whole, psf, 0.05 * peak, np.random.default_rng(seed))
        yield f"{path.stem}, {peak}", scene._replace(spacing=VOXEL)


def unfamiliar(seed: int = 0) -> Iterator[tuple[str, Scene]]:
    """Yield volumes of kinds that no model is trained on: an epithelium's walls, bacteria and a gyroid."""
    rng = np.random.default_rng([seed, 3])
    psf = widefield_psf((13, 25, 25))
    shape = (36, 88, 88)
    grid = np.moveaxis(np.indices(shape), 0, -1) * VOXEL
    size = np.multiply(shape, VOXEL)
    nearest = np.sort(np.linalg.norm(grid[..., None, :] - rng.uniform(0, size, (40, 3)), axis=-1), -1)
    walls = np.exp(-(((nearest[..., 1] - nearest[..., 0]) / 0.2) ** 2))
    rods = np.zeros(shape)
    for _ in range(25):
        offset = grid - rng.uniform(0.25 * size, 0.75 * size)
        axis = rng.normal(size=3) * (0.3, 1, 1)
        axis /= np.linalg.norm(axis)
        along = (offset @ axis).clip(-0.6, 0.6)
        rods[np.linalg.norm(offset - along[..., None] * axis, axis=-1) < 0.25] = rng.uniform(0.3, 1)
    z, y, x = np.moveaxis(3 * grid + rng.uniform(0, 6, 3), -1, 0)
    gyroid = (np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) > 0.8) * 1.0
    for (name, scene), peak in itertools.product(
        {"walls": walls, "rods": rods, "gyroid": gyroid}.items(), (30, 1000)
    ):
        scene = at_peak(ndimage.gaussian_filter(scene, (0.4, 1, 1)), psf, peak)
        yield f"{name}, {peak}", observed(scene, psf, 0.05 * peak, rng)._replace(spacing=VOXEL)


def stars(seed: int = 0) -> Stars:
    """Return the stars of `sky(seed)`: 28 of 300 to 300,000 photons, and six equal pairs one FWHM apart."""
    rng = np.random.default_rng([seed, 1])
    cells = [(y, x) for y in range(7) for x in range(7) if max(y, x) > 1 and min(y, x) < 5]  # Off the discs.
    places = 18 + 26 * rng.permutation(cells)[:34] + rng.integers(-3, 4, (34, 2))
    first = np.column_stack([places[28:], np.geomspace(1e3, 1e5, 6)])
    second = first + np.array([(0, FWHM, 0), (FWHM, 0, 0)] * 3)
    return Stars(np.column_stack([places[:28], np.geomspace(3e2, 3e5, 28)]), np.stack([first, second], 1))


def sky(
    seed: int = 0, *, fwhm: float = FWHM, exposure: float = 1, glow: float = 100, r: float = math.inf
) -> Scene:
    """Return 192×192 pixels with `stars(seed)` and two exponential discs, over a sky of `glow` photons."""
    rng = np.random.default_rng([seed, 2])
    half = 15
    y, x = np.mgrid[-half : 192 + half, -half : 192 + half]
    scene = np.zeros(y.shape)
    for centre, radius, ratio, flux in GALAXIES:
        turned = (x - centre + 1j * (y - centre)) * np.exp(1j * rng.uniform(0, np.pi))
        disc = np.exp(-np.hypot(turned.real, turned.imag / ratio) / radius)
        scene += flux * disc / disc.sum()
    single, pairs = stars(seed)
    for row, column, flux in [*single, *pairs.reshape(-1, 3)]:
        scene[half + int(row), half + int(column)] += flux
    return observed(scene * exposure, moffat_psf(fwhm, half), glow * exposure, rng, r)


def at_peak(scene: Array, psf: Array, peak: float) -> Array:
    """Return the scene, scaled so that its maximum after the blur is `peak`."""
    return scene * peak / signal.fftconvolve(scene, psf, "valid").max()


def observed(
    scene: Array, psf: Array, background: float, rng: np.random.Generator, r: float = math.inf
) -> Scene:
    """Blur `scene`, which is larger than the frame by the PSF's reach, and count its photons."""
    mean = signal.fftconvolve(scene, psf, "valid").clip(0) + background
    counts = rng.poisson(mean if math.isinf(r) else mean * rng.gamma(r, 1 / r, mean.shape))
    inside = tuple(slice(n // 2, size - n // 2) for n, size in zip(psf.shape, scene.shape, strict=True))
    return Scene(scene[inside], psf, counts.astype(float), background, None, r)


def volumes(small: bool = False) -> Iterator[tuple[str, Scene]]:
    """Yield the six volumes that the manual reports, by kind and peak. `small` ones are for quick runs."""
    psf = widefield_psf((5, 9, 9)) if small else widefield_psf()
    frame = (6, 20, 20) if small else (32, 96, 96)
    for kind, peak in itertools.product(SPECIMENS, (30, 1000)):
        yield f"{kind}, {peak}", volume(kind, 0, peak, psf=psf, frame=frame)


def planes() -> Iterator[tuple[str, Scene]]:
    """Yield 128×128 planes of each kind of specimen: a dim one, an overdispersed one and a bright one."""
    settings = [(3.5, 5, 0.02, math.inf), (5, 300, 0.1, 50), (4, 60000, 0.001, math.inf)]
    for seed, kind in enumerate((*SPECIMENS, "cells"), 10):
        for fwhm, peak, haze, r in settings:
            rng = np.random.default_rng(seed)
            psf = moffat_psf(fwhm, 10)
            plane = specimen(kind, (30, 148, 148), rng)[13:17].sum(0)
            yield f"{kind}, {peak}", observed(at_peak(plane, psf, peak), psf, haze * peak, rng, r)
