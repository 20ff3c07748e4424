"""The measurements of the sweep: many kinds of scene, under random optics, light levels and detectors.

The kinds take turns, so any run of seeds covers them evenly. Everything else is drawn from the seed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal
from skimage import color, data

from benchmarks import scenes
from benchmarks.methods import Case
from benchmarks.scenes import Array

Shape = tuple[int, ...]
# These come with scikit-image, so nothing is downloaded.
_PICTURES = ("camera", "cell", "coins", "moon", "text", "brick", "coffee", "immunohistochemistry")
_MICROSCOPE_FWHM = 3.0  # Roughly that of `scenes.widefield_psf` along each axis, in voxels.


@dataclass(frozen=True)
class RandomMeasurement:
    """A case of the sweep, with what is needed to judge a restoration of it.

    Attributes:
        case: What a method is given. Its PSF is the one that the user believes in.
        kind: The kind of scene.
        description: The kind and the conditions, in words.
        variance: The true variance of each count.
        fwhm: The true PSF's full width at half maximum, in pixels.
        has_wrong_psf: Whether the given PSF is wider or narrower than the true one.
    """

    case: Case
    kind: str
    description: str
    variance: Array
    fwhm: float
    has_wrong_psf: bool


@dataclass(frozen=True)
class _Optics:
    """A scene that is larger than the frame by the reach of its PSF, and that PSF at any width."""

    scene: Array
    build_psf: Callable[[float], Array]  # From a factor on the true width.
    fwhm: float
    spacing: tuple[float, ...] | None = None


def _draw_between(rng: Generator, low: float, high: float) -> float:
    """Return a number whose logarithm is uniform."""
    return low * (high / low) ** rng.random()


def _draw_smooth_noise(rng: Generator, shape: Shape, width: float) -> Array:
    """Return Gaussian noise of mean 0 and deviation 1, correlated over `width` pixels."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return (noise - noise.mean()) / noise.std()


def _scatter_points(rng: Generator, shape: Shape, fluxes: Array) -> Array:
    """Return points in the middle half of each axis, so that their light falls inside the frame."""
    places = rng.uniform(0.25, 0.75, (len(fluxes), 2))
    return np.histogramdd(places, shape, [(0, 1), (0, 1)], weights=fluxes)[0]


def _draw_axes(rng: Generator, shape: Shape, low: float, high: float) -> tuple[Array, Array]:
    """Return each pixel's two coordinates about a random centre, along randomly turned axes."""
    rows, columns = np.indices(shape)
    centre = rng.uniform(low, high, 2) * shape
    turned = (columns - centre[1] + 1j * (rows - centre[0])) * np.exp(2j * np.pi * rng.random())
    return turned.real, turned.imag


# Each of these returns a plane. `detail` is the size in pixels of its finest features.


def draw_one_star(rng: Generator, shape: Shape, detail: float) -> Array:
    return _scatter_points(rng, shape, np.ones(1))


def draw_stars(rng: Generator, shape: Shape, detail: float) -> Array:
    return _scatter_points(rng, shape, 300.0 ** -rng.random(rng.integers(8, 60)))


def draw_galaxies_with_stars(rng: Generator, shape: Shape, detail: float) -> Array:
    scene = _scatter_points(rng, shape, 30.0 ** -rng.random(8))
    for _ in range(rng.integers(1, 5)):
        along, across = _draw_axes(rng, shape, 0.3, 0.7)
        radius = np.hypot(along, across / rng.uniform(0.25, 1)) / (detail * rng.uniform(1.5, 5))
        arms = 1 + 0.5 * np.cos(2 * np.arctan2(across, along) - 4 * np.log1p(radius)) * np.tanh(radius)
        galaxy = arms * np.exp(-radius)
        scene += _draw_between(rng, 1, 30) * galaxy / galaxy.sum()
    return scene


def draw_spots(rng: Generator, shape: Shape, detail: float) -> Array:
    centres = _scatter_points(rng, shape, rng.uniform(0.25, 1, rng.integers(10, 60)))
    return ndimage.gaussian_filter(centres, detail * rng.uniform(0.8, 1.6))


def draw_filaments(rng: Generator, shape: Shape, detail: float) -> Array:
    scene = np.zeros(shape)
    steps = 4 * shape[0]  # Of a quarter of a pixel each.
    for _ in range(rng.integers(4, 16)):
        heading = 2 * np.pi * rng.random() + np.cumsum(rng.normal(0, 0.4 / math.sqrt(steps), steps))
        path = np.cumsum(0.25 * np.column_stack([np.sin(heading), np.cos(heading)]), axis=0)
        path += rng.uniform(0.2, 0.8, 2) * shape - path[steps // 2]
        scene += rng.uniform(0.3, 1) * np.histogramdd(path, shape, [(0, side) for side in shape])[0]
    return ndimage.gaussian_filter(scene, 0.7 * detail)


def draw_membranes(rng: Generator, shape: Shape, detail: float) -> Array:
    """Return the walls between neighbouring cells, over a dim cytoplasm."""
    centres = rng.random((rng.integers(12, 40), 2)) * shape
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    distances = np.sort(np.linalg.norm(pixels[:, :, None] - centres, axis=-1), axis=-1)
    return 0.05 + np.exp(-np.square((distances[..., 1] - distances[..., 0]) / (2 * detail)))


def draw_nuclei(rng: Generator, shape: Shape, detail: float) -> Array:
    scene = np.zeros(shape)
    for _ in range(rng.integers(3, 10)):
        along, across = _draw_axes(rng, shape, 0.2, 0.8)
        inside = np.hypot(along, across / rng.uniform(0.6, 1)) < detail * rng.uniform(5, 10)
        scene[inside] = rng.uniform(0.4, 1)
    chromatin = np.exp(0.25 * _draw_smooth_noise(rng, shape, 1.5 * detail))
    return ndimage.gaussian_filter(scene * chromatin, 0.6 * detail)


def draw_dark_objects(rng: Generator, shape: Shape, detail: float) -> Array:
    """Return absorbing rods on a bright field."""
    scene = np.ones(shape)
    for _ in range(rng.integers(1, 12)):
        along, across = _draw_axes(rng, shape, 0.2, 0.8)
        beyond_end = np.maximum(abs(along) - detail * rng.uniform(0, 6), 0)
        scene[np.hypot(beyond_end, across) < detail * rng.uniform(1.5, 4)] = rng.uniform(0.05, 0.6)
    return ndimage.gaussian_filter(scene, 0.4 * detail)


def draw_shapes(rng: Generator, shape: Shape, detail: float) -> Array:
    """Return flat rectangles with hard edges."""
    scene = np.full(shape, rng.uniform(0, 0.2))
    for _ in range(rng.integers(3, 10)):
        along, across = _draw_axes(rng, shape, 0.2, 0.8)
        length, width = rng.uniform(0.03, 0.2, 2) * shape[0]
        scene[(abs(along) < length) & (abs(across) < width)] = rng.uniform(0.1, 1)
    return scene


def draw_texture(rng: Generator, shape: Shape, detail: float) -> Array:
    grain = detail * _draw_between(rng, 0.7, 3)
    return np.exp(rng.uniform(0.2, 0.6) * _draw_smooth_noise(rng, shape, grain))


def draw_picture(rng: Generator, shape: Shape, detail: float) -> Array:
    picture = getattr(data, rng.choice(_PICTURES))()
    grey = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    corner = rng.random(2) * np.maximum(np.subtract(grey.shape, np.divide(shape, detail)), 0)
    places = np.indices(shape) / detail + corner[:, None, None]
    return 0.002 + ndimage.map_coordinates(grey, places, order=1, mode="reflect")


PLANES: dict[str, Callable[[Generator, Shape, float], Array]] = {
    "one star": draw_one_star,
    "stars": draw_stars,
    "galaxies with stars": draw_galaxies_with_stars,
    "spots": draw_spots,
    "filaments": draw_filaments,
    "membranes": draw_membranes,
    "nuclei": draw_nuclei,
    "dark objects": draw_dark_objects,
    "hard-edged shapes": draw_shapes,
    "texture": draw_texture,
    "picture": draw_picture,
}
KINDS = (*PLANES, "wide-field volume", "confocal volume")


def _draw_plane(rng: Generator, kind: str, is_blurred: bool, small: bool) -> _Optics:
    """Return a plane under an elliptical Moffat PSF, whose wings range from broad to nearly Gaussian."""
    widest = 7 if small else 20
    fwhm = _draw_between(rng, 2, widest if is_blurred else 5)
    side = max(64 if small else 96, round(9 * fwhm))
    reach = math.ceil(2 * fwhm) + 1
    along, across = _draw_axes(rng, (2 * reach + 1,) * 2, *[reach / (2 * reach + 1)] * 2)
    elongation = rng.uniform(1, 1.3)
    squared_radius = (along**2 / elongation + across**2 * elongation) / (fwhm / 2) ** 2
    power = _draw_between(rng, 2.5, 40)

    def build_psf(stretch: float) -> Array:
        profile = (1 + (2 ** (1 / power) - 1) * squared_radius / stretch**2) ** -power
        return profile / profile.sum()

    scene = PLANES[kind](rng, (side + 2 * reach,) * 2, max(1, fwhm / 4))
    return _Optics(scene, build_psf, fwhm)


def _draw_volume(rng: Generator, kind: str, small: bool) -> _Optics:
    frame = (12, 28, 28) if small else (18, 44, 44)
    window = (9, 17, 17) if kind == "wide-field volume" else (7, 11, 11)

    def build_psf(stretch: float) -> Array:
        psf = scenes.widefield_psf(window, wavelength=0.52 * stretch)
        if kind == "confocal volume":
            psf = psf**2
        return psf / psf.sum()

    specimen = str(rng.choice([*scenes.SPECIMENS, "cells"]))
    scene = scenes.specimen(specimen, tuple(np.add(frame, window) - 1), rng)
    return _Optics(scene, build_psf, _MICROSCOPE_FWHM, scenes.VOXEL)


def _draw_sky(rng: Generator, frame: Shape, peak: float, conditions: list[str]) -> Array:
    """Return no sky, an even sky or a sloping one, in counts."""
    if rng.random() < 0.3:
        return np.zeros(frame)
    level = peak * _draw_between(rng, 0.001, 0.5)
    if rng.random() < 0.65:
        conditions.append(f"sky {level:.2g}")
        return np.full(frame, level)
    conditions.append(f"sloping sky {level:.2g}")
    along, _ = _draw_axes(rng, frame[-2:], 0.5, 0.5)
    return np.broadcast_to(level * (1 + rng.uniform(0.3, 1.2) * along / frame[-1]), frame)


def _draw_exposure(rng: Generator, frame: Shape) -> Array:
    """Return a vignetted flat field, with one half that was exposed for less time."""
    along, across = _draw_axes(rng, frame[-2:], 0.4, 0.6)
    vignetting = np.exp(-(along**2 + across**2) / frame[-1] ** 2)
    return np.broadcast_to(vignetting * np.where(along > 0, rng.uniform(0.3, 1), 1), frame)


def _draw_mask(rng: Generator, frame: Shape) -> np.ndarray:
    """Return False at scattered dead pixels and in two dead columns."""
    observed = rng.random(frame[-2:]) > rng.uniform(0.005, 0.05)
    observed[:, rng.integers(frame[-1], size=2)] = False
    return np.broadcast_to(observed, frame).copy()


def _draw_dispersion(rng: Generator, conditions: list[str]) -> float:
    chance = rng.random()
    if chance < 0.72:
        return math.inf
    if chance < 0.8:
        looks = int(rng.integers(1, 9))
        conditions.append(f"speckle of {looks} looks")
        return looks
    r = _draw_between(rng, 8, 300)
    conditions.append(f"r {r:.0f}")
    return r


def draw_measurement(seed: int, small: bool = False) -> RandomMeasurement:
    """Return the sweep's case for this seed. A `small` one has a smaller frame and a narrower PSF."""
    rng = np.random.default_rng([27, seed])
    kind = KINDS[seed % len(KINDS)]
    is_blurred = rng.random() < 0.82  # Otherwise the blurred light is the truth, and there is no PSF.
    optics = _draw_plane(rng, kind, is_blurred, small) if kind in PLANES else _draw_volume(rng, kind, small)
    true_psf = optics.build_psf(1)
    peak = _draw_between(rng, 3, 60_000)
    scene = scenes.at_peak(optics.scene, true_psf, peak)
    light = signal.fftconvolve(scene, true_psf, "valid").clip(0)
    frame = light.shape
    conditions = [kind, f"peak {peak:.0f}"]

    truth = light
    psf = None
    stretch = 1.0
    if is_blurred:
        truth = scene[tuple(slice(side // 2, -(side // 2)) for side in true_psf.shape)]
        if rng.random() < 0.5:
            stretch = rng.uniform(0.85, 1.15)
        psf = optics.build_psf(stretch)
    conditions.append(f"FWHM {optics.fwhm:.1f} × {stretch:.2f}" if is_blurred else "no PSF")

    exposure = None
    if rng.random() < 0.12:
        exposure = _draw_exposure(rng, frame)
        conditions.append("exposure map")
    sky = _draw_sky(rng, frame, peak, conditions)
    sensitivity = 1 if exposure is None else exposure
    mean = sensitivity * (light + sky)  # A plane is unchanged by a symmetric blur.
    background = None
    if sky.any() and rng.random() < 0.5:
        background = sensitivity * sky
        conditions.append("sky given")
    else:
        truth = truth + sky

    r = _draw_dispersion(rng, conditions)
    fluctuation = 1 if math.isinf(r) else rng.gamma(r, 1 / r, frame)
    counts = rng.poisson(mean * fluctuation).astype(float)
    variance = mean * (1 + mean / r)
    read_noise = None
    if rng.random() < 0.15:  # On an sCMOS camera, a few pixels are several times as noisy as the rest.
        read_noise = rng.uniform(0.6, 1.6) * (1 + 0.4 * rng.lognormal(0, 1, frame[-2:]))
        counts += rng.normal(0, read_noise, frame)
        variance = variance + read_noise**2
        conditions.append("sCMOS")
    mask = None
    if rng.random() < 0.12:
        mask = _draw_mask(rng, frame)
        counts[~mask] = 0
        conditions.append("mask")

    case = Case(counts, truth, psf, r, background, optics.spacing, read_noise, mask, exposure)
    return RandomMeasurement(case, kind, ", ".join(conditions), variance, optics.fwhm, stretch != 1)
