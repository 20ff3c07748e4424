"""Simulated beads under a known wavefront. Nothing here uses the library's own model of the optics."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

# The radial order and the angular frequency of Noll's terms. A negative frequency means the sine.
NOLL = {
    5: (2, -2), 6: (2, 2), 7: (3, -1), 8: (3, 1), 9: (3, -3), 10: (3, 3),
    11: (4, 0), 12: (4, 2), 13: (4, -2), 14: (4, 4), 15: (4, -4),
}  # fmt: skip


@dataclass(frozen=True)
class Instrument:
    """A wide-field microscope. Lengths are in micrometres."""

    na: float = 1.2
    wavelength: float = 0.52
    refractive_index: float = 1.33
    pixel_size: tuple[float, float, float] = (0.25, 0.1, 0.1)
    aberrations: Mapping[int, float] = field(default_factory=dict)  # Waves RMS, by Noll index.

    @property
    def settings(self) -> dict:
        """What its user knows of it, as arguments of `OpticalPSF`."""
        return {name: value for name, value in vars(self).items() if name != "aberrations"}

    def image_point(self, shape: Sequence[int], at: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the image of a point `at` these pixel coordinates. A perfect focus would peak near 1."""
        z, *lateral = ((np.arange(n) - c) * s for n, c, s in zip(shape, at, self.pixel_size, strict=True))
        slope = self.na / math.sqrt(self.refractive_index**2 - self.na**2)
        reach = max(np.abs(line).max() for line in lateral) + slope * np.abs(z).max()
        count = max(math.ceil(2.4 * reach * self.na / self.wavelength), 96)
        along = (np.arange(count) + 0.5) * 2 / count - 1
        radius = np.hypot(along[:, None], along)
        angle = np.arctan2(along[:, None], along)
        aperture = ((1 - radius) * count / 2 + 0.5).clip(0, 1)
        radius = radius.clip(max=1)
        waves = sum(size * _zernike(*NOLL[index], radius, angle) for index, size in self.aberrations.items())
        axial = np.sqrt(self.refractive_index**2 - (self.na * radius) ** 2) / self.wavelength

        nodes, weights = np.polynomial.legendre.leggauss(
            2 + int(2 * self.pixel_size[-1] * self.na / self.wavelength)
        )
        rows, columns = (
            np.exp(
                2j * np.pi * self.na / self.wavelength * np.outer(line[:, None] + step * nodes / 2, along)
            ).astype(np.complex64)
            for line, step in zip(lateral, self.pixel_size[1:], strict=True)
        )
        planes = []
        for defocus in z:
            pupil = aperture / aperture.sum() * np.exp(2j * np.pi * (waves - defocus * axial))
            intensity = np.abs(rows @ pupil.astype(np.complex64) @ columns.T) ** 2
            planes.append(weights @ (intensity.reshape(shape[1], len(nodes), shape[2], -1) @ weights) / 4)
        return np.array(planes)

    def image_beads(self, shape: Sequence[int], places: np.ndarray, diameter: float = 0) -> np.ndarray:
        """Return the image of equal beads at these `places`, scaled to peak at 1.

        Six points stand for a solid sphere. They have its moments up to the third.
        """
        offsets = np.zeros((1, 3))
        if diameter:
            offsets = np.vstack([np.eye(3), -np.eye(3)]) * math.sqrt(3 / 20) * diameter / self.pixel_size
        image = np.sum([self.image_point(shape, at + offset) for at in places for offset in offsets], axis=0)
        return image / image.max()


def draw_aberrations(rms: float, seed: int) -> dict[int, float]:
    """Return a random wavefront of the terms 5 to 15, with this RMS in waves."""
    sizes = np.random.default_rng(seed).normal(size=len(NOLL))
    return dict(zip(NOLL, (rms * sizes / np.linalg.norm(sizes)).tolist(), strict=True))


def scatter_beads(shape: Sequence[int], grid: tuple[int, int], seed: int) -> np.ndarray:
    """Return the pixel coordinates of beads on a jittered grid, about the middle plane."""
    cells = np.indices((1, *grid)).reshape(3, -1).T
    return (cells + 0.5) * shape / (1, *grid) + np.random.default_rng(seed).uniform(-2, 2, cells.shape)


def record(photons: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return a camera's frame, with 10 stray photons, a gain of 2.2, an offset of 100 and read noise."""
    chance = np.random.default_rng(seed)
    return np.round(2.2 * chance.poisson(photons + 10) + chance.normal(100, 3, photons.shape))


def measure_wavefront_error(found: Mapping[int, float], true: Mapping[int, float]) -> float:
    """Return the RMS difference of two wavefronts in waves, without tilt and defocus."""
    return math.hypot(*(found.get(index, 0) - true.get(index, 0) for index in {*found, *true} if index > 4))


def _zernike(order: int, frequency: int, radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
    half = (order - abs(frequency)) // 2
    radial = sum(
        (-1) ** k * math.comb(order - k, k) * math.comb(order - 2 * k, half - k) * radius ** (order - 2 * k)
        for k in range(half + 1)
    )
    angular = np.sin(-frequency * angle) if frequency < 0 else np.cos(frequency * angle)
    return math.sqrt((order + 1) * (2 if frequency else 1)) * radial * angular
