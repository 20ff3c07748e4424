"""The fixed settings of a microscope, and the lengths that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from nbadmm_torch import _checks as checks

_AIRY = 0.61  # The radius of the first dark ring, in λ/NA.
_CREDIBLE_AIRY = (0.05, 200.0)  # Pixels to an Airy radius. Nanometres beside micrometres fall far outside.
_LONGEST_Z_STEP = 100.0  # Axial periods.
_WIDEST_PINHOLE = 20.0  # Airy units.
_GREATEST_DEPTH = 2000.0  # Wavelengths: about a millimetre.


@dataclass(frozen=True)
class Microscope:
    """The arguments of `optical_psf` that do not describe the pixels. All lengths share one unit.

    A ray is labelled by its `sine`: n·sin θ, which is the same in the specimen and in the immersion.
    """

    na: float
    wavelength: float
    refractive_index: float
    pinhole: float | None
    excitation: float | None
    specimen_index: float | None
    depth: float
    towards_coverslip: bool

    def __post_init__(self) -> None:
        if self.na >= self.refractive_index:
            raise ValueError(
                f"na={self.na:g} must be below refractive_index={self.refractive_index:g}, "
                "that of the immersion"
            )
        if self.pinhole is None and self.excitation is not None:
            raise ValueError("excitation shapes only a confocal PSF; give the pinhole too, or leave it out")
        if self.pinhole is not None and self.pinhole > _WIDEST_PINHOLE:
            raise ValueError(f"pinhole is in Airy units, usually about 1, but got {self.pinhole:g}")
        if self.depth and self.specimen_index is None:
            raise ValueError("depth shapes the PSF only in a specimen of another index; give specimen_index")
        if self.depth > _GREATEST_DEPTH * self.wavelength:
            raise ValueError(
                f"depth={self.depth:g} is beyond any objective; give it in the unit of wavelength"
            )

    @property
    def wavelengths(self) -> list[float]:
        """The wavelength of the emission, and in a confocal microscope that of the laser after it."""
        if self.pinhole is None:
            return [self.wavelength]
        return [self.wavelength, self.excitation or self.wavelength]

    @property
    def airy_radius(self) -> float:
        """The distance from the axis to the first dark ring, without aberration."""
        return _AIRY * self.wavelength / self.na

    @property
    def axial_period(self) -> float:
        """The distance from the focus to the first minimum on the axis, without aberration."""
        return self.wavelength / (self.refractive_index - math.sqrt(self.refractive_index**2 - self.na**2))

    @property
    def pinhole_radius(self) -> float:
        """The radius of the pinhole's image in the specimen."""
        return (self.pinhole or 0.0) * self.airy_radius

    @property
    def object_index(self) -> float:
        """The refractive index between the coverslip and the point. At depth 0 it has no effect."""
        if self.specimen_index is None or self.depth == 0:
            return self.refractive_index
        return self.specimen_index

    def find_ray_focus(self, sine: np.ndarray | float) -> np.ndarray:
        """Return the travel of the objective at which the rays with this `sine` meet on the axis."""
        return self.depth * np.sqrt((self.refractive_index**2 - sine**2) / (self.object_index**2 - sine**2))

    def trace_to_plane(self, sine: np.ndarray) -> np.ndarray:
        """Return the optical path that each unit of the objective's travel takes from a ray: n·cos θ."""
        return np.sqrt((self.refractive_index**2 - sine**2).clip(0))

    def trace_through_specimen(self, sine: np.ndarray) -> np.ndarray:
        """Return the optical path from the point to the coverslip. It is imaginary if a ray dies away."""
        return self.depth * np.sqrt(self.object_index**2 - sine**2 + 0j)

    def find_best_focus(self) -> float:
        """Return the travel of the objective at which a point is brightest under a perfect pupil."""
        if self.object_index == self.refractive_index:
            return self.depth
        focus = float(self.find_ray_focus(0.0))
        # Spherical aberration moves it from the paraxial focus by a distance that grows as √(λ d).
        reach = 2 * self.axial_period + 3 * math.sqrt(self.wavelength * self.depth)
        for step in (self.axial_period / 8, self.axial_period / 256):
            trials = focus + np.arange(-reach, reach, step)
            signal = self._average_about_axis(self.wavelength, self.pinhole_radius, trials)
            for laser in self.wavelengths[1:]:
                signal *= self._average_about_axis(laser, 0.0, trials)
            focus = float(trials[signal.argmax()])
            reach = step
        return focus

    def _average_about_axis(self, wavelength: float, radius: float, travels: np.ndarray) -> np.ndarray:
        """Return a perfect pupil's intensity at each travel, averaged over a disc about the axis."""
        # Rays are spaced evenly in angle, since their paths change quickly near the critical angle.
        steepest = min(self.na, self.object_index)
        angles = np.linspace(0, math.pi / 2, 500 + math.ceil(8 * self.depth / wavelength))
        edges = np.append(steepest * np.sin(angles), np.linspace(steepest, self.na, 100))
        sine = (edges[1:] + edges[:-1]) / 2
        rings = 1 + math.ceil(24 * radius / self.airy_radius)
        radii = (np.arange(rings) + 0.5) / rings
        wavenumber = 2 * math.pi / wavelength
        paths = self.trace_through_specimen(sine) - np.outer(travels, self.trace_to_plane(sine))
        bessel = special.j0(wavenumber * radius * np.outer(sine, radii))
        return np.abs((sine * np.diff(edges) * np.exp(1j * wavenumber * paths)) @ bessel) ** 2 @ radii

    def check_pixel_size(self, pixel_size: float | Sequence[float]) -> tuple[float, ...]:
        """Return the pixel size as (Y, X) or (Z, Y, X). Raise if its unit cannot be the wavelength's."""
        given = checks.as_tensor(pixel_size, "pixel_size").flatten().tolist()
        if not 1 <= len(given) <= 3:
            raise ValueError(f"pixel_size must be one number, (Y, X) or (Z, Y, X), got {pixel_size}")
        if len(given) == 1:
            given *= 2
        sizes = tuple(check_positive(size, "pixel_size") for size in given)
        for name, wavelength in zip(("wavelength", "excitation"), self.wavelengths, strict=False):
            for size in sizes[-2:]:
                pixels = _AIRY * wavelength / self.na / size
                if not _CREDIBLE_AIRY[0] <= pixels <= _CREDIBLE_AIRY[1]:
                    raise ValueError(
                        f"the Airy disc would have a radius of {pixels:.3g} pixels; give {name} and "
                        "pixel_size in one unit, and the pixel size in the specimen, not on the camera"
                    )
        if len(sizes) == 3 and sizes[0] > _LONGEST_Z_STEP * self.axial_period:
            raise ValueError(
                f"the step of {sizes[0]:g} along Z is far beyond the depth of focus; check its unit"
            )
        return sizes


def check_positive(value: float, name: str) -> float:
    """Return `value` as a float, or raise if it is not one positive number."""
    number = checks.number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number
