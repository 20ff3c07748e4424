"""Random PSFs, each with a slightly wrong twin that stands for the PSF a user believes in."""

import math

import torch
from torch import Tensor

from pretraining.chance import chance, log_uniform, one_of, uniform
from pretraining.instruments import shake


def plane_psfs(window: int, error: float, zoom: float = 1.0) -> tuple[Tensor, Tensor]:
    """A Gaussian, seeing, a disc, an Airy pattern or camera shake, and a twin that is `error` wider.

    The twin's elongation and wings are wrong in proportion. `zoom` widens both, as finer pixels would.
    """
    kind = one_of({"gaussian": 38, "moffat": 33, "disc": 3, "airy": 20, "shake": 6 * (zoom == 1)})
    if kind == "shake":
        psf = torch.nn.functional.pad(shake(), [(window - 21) // 2] * 4)
        return psf, psf
    width = uniform(0.7, window / 8.4) if chance(0.88) else log_uniform(0.4, 4)
    if zoom > 1:
        width = zoom * uniform(1.7, 2.6)
    ratio, beta = uniform(0.6, 1) if chance(0.2) else 1, uniform(2, 4.5)
    shift = 0.5 if chance(0.2) else 0
    y, x = (torch.arange(window) - window // 2 + uniform(-shift, shift) for _ in range(2))
    turned = (x + 1j * y[:, None]) * torch.tensor(1j * uniform(0, math.pi)).exp()

    def profile(width: float, ratio: float, beta: float) -> Tensor:
        radius = torch.hypot(turned.real, turned.imag / ratio) / width
        if kind == "moffat":
            return (1 + radius.square() * (2 ** (1 / beta) - 1) / 1.39) ** -beta
        if kind == "disc":
            return (4 * width * (1.6 - radius)).clamp(min=-30).sigmoid()
        if kind == "airy":
            return (torch.special.bessel_j1(1.37 * radius + 1e-3) / (1.37 * radius + 1e-3)).square()
        return (-radius.square() / 2).clamp(min=-30).exp()

    elongation, wings = (math.exp(size * error * uniform(-1, 1)) for size in (1, 3))
    twin = width * (1 + error) / elongation**0.5, ratio * elongation, beta * wings
    return profile(width, ratio, beta), profile(*twin)


def ellipsoid_psfs(window: tuple[int, ...], error: float) -> tuple[Tensor, Tensor, float]:
    """Return a compact 3-D PSF such as a light sheet's, its twin, and the step in depth over the pixel."""
    width = uniform(0.7, window[-1] / 6.5)
    elongation = uniform(0.7, 1.6)
    beta = log_uniform(2.5, 60)
    z, y, x = torch.meshgrid(*(torch.arange(size) - size // 2 for size in window), indexing="ij")
    squared_radius = (z / elongation).square() + y.square() + x.square()

    def profile(width: float) -> Tensor:
        return (1 + squared_radius / width**2 * (2 ** (1 / beta) - 1) / 1.39) ** -beta

    return profile(width), profile(width * (1 + error)), 1.0


def volume_psfs(window: tuple[int, ...], error: float) -> tuple[Tensor, Tensor, float]:
    """A wide-field or confocal PSF by scalar diffraction, its twin, and the step in depth over the pixel.

    The twin has an `error` in its aperture, and then also lacks the specimen's spherical aberration and the
    faults of the objective: coma, astigmatism, and a pupil that is not evenly lit.
    """
    cutoff, sine = log_uniform(0.11, 0.42), uniform(0.7, 0.96)  # NA/λ in cycles per pixel, and NA/n.
    # Diffraction is computed on a periodic plane of this side, which must hold the cone of light.
    side, longest = (256, 2.5) if window[0] > 60 else (128, 6.0)
    step = min(log_uniform(0.35, 1.2) * 0.6 / (1 - math.sqrt(1 - sine**2)) * sine / cutoff, longest)
    aberration, power = uniform(-3, 3) * chance(0.25), 2 if window[0] < 12 or chance(0.1) else 1
    k = torch.fft.fftfreq(side)
    frequency, z = torch.hypot(k, k[:, None]), step * (torch.arange(window[0]) - window[0] // 2)

    def psf(aperture: float, spherical: float, stretch: float, faults: float) -> Tensor:
        rho = (frequency / aperture).clamp(max=1.02)
        defocus = 2 * math.pi * cutoff / sine * (1 - (sine * rho).square()).sqrt()
        phase = stretch * z[:, None, None] * defocus + spherical * (rho**4 - rho**2)
        coma, astigmatism, lopsided = (
            faults * uniform(0, 1) * (order * torch.atan2(k[:, None], k) + uniform(0, 2 * math.pi)).cos()
            for order in (1, 2, 1)
        )
        phase = phase + 0.6 * coma * (3 * rho**3 - 2 * rho) + 0.8 * astigmatism * rho**2
        pupil = ((aperture - frequency) * side + 0.5).clamp(0, 1)
        pupil = pupil * (0.35 * lopsided * rho - faults * uniform(-0.3, 0.8) * rho**2).exp()
        intensity = torch.fft.ifft2(torch.polar(pupil.expand_as(phase), phase)).abs() ** (2 * power)
        return intensity.roll((window[1] // 2, window[2] // 2), (1, 2))[:, : window[1], : window[2]]

    believed = psf(cutoff, aberration, 1.0, 0.0)
    if not error:
        return believed, believed, step
    severity = 1 if window[0] > 30 else 0.3  # What a wrong PSF does to a stack grows with its depth.
    mismatch = severity * uniform(-1, 1)  # Of refractive index.
    return psf(cutoff * (1 - error), aberration + 8 * mismatch, 1 - 0.12 * mismatch, severity), believed, step
