"""The PSF of a microscope without aberrations, by scalar diffraction.

With k = 2πn/λ and sin α = NA/n, an evenly lit pupil gives, at r from the axis and z from the focus,

    h(r, z) = |∫₀^α J₀(k r sin θ) exp(i k z cos θ) sin θ cos θ dθ|²

which at z = 0 is the Airy pattern. A confocal microscope has h_excitation · (h_emission ∗ pinhole).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._psf.window import window_shape

_AIRY = 0.61  # The radius of the first dark ring, in λ/NA.
_STEPS = 128  # Radial samples to an Airy radius. Linear interpolation is then good to 1e-4 of the peak.
_CREDIBLE = (0.05, 200.0)  # Pixels to an Airy radius. Nanometres beside micrometres fall far outside.
_RINGS, _RINGS_OF_A_CONE, _LOBES = 6, 12, 3  # The usual window, in Airy radii and in axial periods.
_DEEPEST = 100.0  # Axial periods in a step along Z.
_WIDEST_PINHOLE = 20.0  # Airy units.


def optical_psf(
    *,
    na: float,
    wavelength: float,
    refractive_index: float,
    pixel_size: float | Sequence[float],
    pinhole: float | None = None,
    excitation: float | None = None,
    size: int | Sequence[int] | None = None,
) -> Tensor:
    """The PSF of an ideal wide-field or confocal microscope. It sums to 1, and peaks at index `size // 2`.

    Light is integrated over each pixel's area. A real PSF is wider, above all deep in a specimen whose
    index differs from the immersion's, so prefer `psf_from_beads` if you have beads.

    Args:
        na: The objective's numerical aperture.
        wavelength: Of the emitted light in vacuum, in the same unit as `pixel_size`.
        refractive_index: Of the immersion: 1 for air, 1.33 for water, 1.515 for oil.
        pixel_size: In the specimen. One number or (Y, X) gives the plane in focus, and (Z, Y, X) a volume.
        pinhole: Makes it confocal: the diameter in Airy units, of 1.22·wavelength/na.
        excitation: The wavelength of a confocal microscope's laser. By default, `wavelength`.
        size: The shape of the result. By default it holds the first rings, and three lobes along Z.

    >>> optical_psf(na=1.4, wavelength=0.52, refractive_index=1.515, pixel_size=(0.2, 0.1, 0.1)).shape
    torch.Size([19, 57, 57])
    """
    lens = _Lens.checked(na, refractive_index)
    emitted = _positive(wavelength, "wavelength")
    absorbed = emitted if excitation is None else _positive(excitation, "excitation")
    steps, airy = _pixel_sizes(pixel_size), _AIRY * emitted / lens.na
    for name, length in (("wavelength", emitted), ("excitation", absorbed)):
        _check_units(name, _AIRY * length / lens.na, steps[-2:])
    if steps[0] > _DEEPEST * lens.axial_period(emitted) and len(steps) == 3:
        raise ValueError(f"the step of {steps[0]:g} along Z is far beyond the depth of focus; check its unit")
    if pinhole is None and excitation is not None:
        raise ValueError("excitation shapes only a confocal PSF; give the pinhole too, or leave it out")
    opening = 0.0 if pinhole is None else checks.number(pinhole, "pinhole", 0)
    if opening > _WIDEST_PINHOLE:
        raise ValueError(f"pinhole is in Airy units, usually about 1, but got {opening:g}")

    across = airy * (_RINGS_OF_A_CONE if len(steps) == 3 and pinhole is None else _RINGS)
    reach = (_LOBES * lens.axial_period(emitted), across, across)[-len(steps) :]
    usual = [2 * math.ceil(length / step) + 1 for length, step in zip(reach, steps, strict=True)]
    shape = window_shape(usual if size is None else size, len(steps))
    with torch.device("cpu"):
        *depth, y, x = ((_range(n) - n // 2) * step for n, step in zip(shape, steps, strict=True))
        z = depth[0] if depth else _range(1)
        pitch = _AIRY * min(emitted, absorbed) / lens.na / _STEPS
        farthest = math.hypot(y[0] - steps[-2], x[0] - steps[-1]) + opening * airy
        r = pitch * _range(math.ceil(farthest / pitch) + 2)
        profile = lens.intensity(emitted, r, z)
        if pinhole is not None:
            profile = lens.intensity(absorbed, r, z) * _through_pinhole(profile, pitch, opening * airy)
        psf = _over_pixels(profile, pitch, y, x, steps[-2:]).reshape(shape)
    return (psf / psf.sum()).to(torch.get_default_device(), torch.get_default_dtype())


class _Lens(NamedTuple):
    na: float
    n: float

    @staticmethod
    def checked(na: float, index: float) -> "_Lens":
        lens = _Lens(_positive(na, "na"), checks.number(index, "refractive_index", 1))
        if lens.na >= lens.n:
            raise ValueError(
                f"na={lens.na:g} must be below refractive_index={lens.n:g}, that of the immersion"
            )
        return lens

    def axial_period(self, wavelength: float) -> float:
        """From the focus to the first minimum on the axis."""
        return wavelength / (self.n - math.sqrt(self.n**2 - self.na**2))

    def intensity(self, wavelength: float, r: Tensor, z: Tensor) -> Tensor:
        """h, with a row for each z."""
        k = 2 * math.pi * self.n / wavelength
        turns = r.max() * self.na / wavelength + z.abs().max() / self.axial_period(wavelength)
        nodes, weights = _quadrature(16 + math.ceil(4 * turns))
        theta = math.asin(self.na / self.n) * nodes
        pupil = torch.polar(weights * theta.sin() * theta.cos(), k * z[:, None] * theta.cos())
        rings = torch.special.bessel_j0(k * theta.sin()[:, None] * r)
        return (pupil.real @ rings).square() + (pupil.imag @ rings).square()


def _through_pinhole(profile: Tensor, pitch: float, radius: float) -> Tensor:
    """The mean of `profile` over a disc about each of its radii."""
    nodes, weights = _quadrature(6 + math.ceil(4 * radius / (pitch * _STEPS)))
    r, total = pitch * _range(profile.shape[1])[:, None], torch.zeros_like(profile)
    angles = math.pi * (_range(len(nodes)) + 0.5) / len(nodes)
    for s, weight in zip(radius * nodes, 2 * nodes * weights, strict=True):
        total += weight * _at(profile, (r - s * angles.cos()).hypot(s * angles.sin()) / pitch).mean(-1)
    return total


def _over_pixels(profile: Tensor, pitch: float, y: Tensor, x: Tensor, sides: Sequence[float]) -> Tensor:
    """The mean of `profile` over each pixel."""
    nodes, weights = _quadrature(3 + math.ceil(4 * max(sides) / (pitch * _STEPS)))
    columns = x[:, None] + sides[1] * (nodes - 0.5)
    total = profile.new_zeros(len(profile), len(y), len(x))
    for dy, weight in zip(sides[0] * (nodes - 0.5), weights, strict=True):
        total += weight * _at(profile, (y + dy)[:, None, None].hypot(columns) / pitch) @ weights
    return total


def _at(profile: Tensor, index: Tensor) -> Tensor:
    """Each row at fractional indices."""
    below = index.long().clamp(max=profile.shape[1] - 2)
    return torch.lerp(profile[:, below], profile[:, below + 1], (index - below).clamp(max=1))


def _quadrature(count: int) -> tuple[Tensor, Tensor]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return torch.from_numpy((nodes + 1) / 2), torch.from_numpy(weights / 2)


def _range(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64)


def _positive(value: float, name: str) -> float:
    if (number := checks.number(value, name)) <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def _pixel_sizes(pixel_size: float | Sequence[float]) -> list[float]:
    sizes = checks.as_tensor(pixel_size, "pixel_size").flatten().tolist()
    if not 1 <= len(sizes) <= 3:
        raise ValueError(f"pixel_size must be one number, (Y, X) or (Z, Y, X), got {pixel_size}")
    return [_positive(size, "pixel_size") for size in (sizes * 2 if len(sizes) == 1 else sizes)]


def _check_units(name: str, airy: float, steps: Sequence[float]) -> None:
    for step in steps:
        if not _CREDIBLE[0] <= airy / step <= _CREDIBLE[1]:
            raise ValueError(
                f"the Airy disc would have a radius of {airy / step:.3g} pixels; give {name} and pixel_size "
                "in one unit, and the pixel size in the specimen, not on the camera"
            )
