"""Step 5: whether the result explains the data, and whether the run converged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._restoration.frame import Window

_LEAST_VARIANCE = 1e-3  # Counts². A stray photon where the fit expects none must not make χ² infinite.
_PEDESTAL = 3.5  # Standard deviations of the read noise, which is what takes pixels below the offset.
_TOO_HIGH = 1.3  # A sound fit leaves χ² near 1, and an estimated gain moves that by a tenth or two.
_TOO_LOW = 0.25  # The noise was then overstated twofold, or the fit has followed it.
_CHANCE = 5.0  # Standard errors of χ², which matter for a small image or a dark one.


class Evidence(NamedTuple):
    """Sums over the trusted pixels, so that tiles add up."""

    pixels: float
    squares: float  # Of the residuals over their standard deviations.
    expected: float  # What the model expects of that sum. Pixels with no light add nothing.
    variance: float  # Of that sum.
    iterations: int = 0
    converged: bool = False

    @staticmethod
    def of(seen: Measurement, mean: Tensor, pedestal: float, kept: Window) -> "Evidence":
        """`pedestal` is in both the counts and their `mean`, and adds no noise of its own."""
        trusted = torch.ones_like(mean) if seen.mask is None else seen.mask.to(mean)
        light = (mean - pedestal).relu()
        variance = seen.variance(light).clamp(min=(pedestal / _PEDESTAL) ** 2)
        weight = trusted / variance.clamp(min=_LEAST_VARIANCE)
        # The squared deviation of a negative binomial count has the variance v + (2 + 6φ)v².
        scatter = variance * (1 + (2 + 6 * seen.phi) * variance) * weight.square()
        fields = trusted, (seen.counts - mean).square() * weight, variance * weight, scatter
        pixels, squares, expected, spread = (field[0][kept].sum().item() for field in fields)
        return Evidence(pixels, squares, expected, spread)

    @staticmethod
    def total(parts: Sequence["Evidence"]) -> "Evidence":
        pixels, squares, expected, variance, iterations, converged = zip(*parts, strict=True)
        return Evidence(
            sum(pixels), sum(squares), sum(expected), sum(variance), max(iterations), all(converged)
        )


class Verdict(NamedTuple):
    chi2: list[float]  # For each frame of the series.
    notes: tuple[str, ...]


def check(evidence: Sequence[Evidence], blurred: bool, noisy: bool) -> Verdict:
    """Each kind of warning is given once, for the worst frame. Without blur, a fit may follow the noise."""
    chi2 = [part.squares / max(part.pixels, 1) for part in evidence]
    notes = []
    if misfits := [x for x, part in zip(chi2, evidence, strict=True) if _too_high(part)]:
        suspects = "the PSF, the background and " if blurred else "the background and "
        notes.append(
            f"the result does not explain the data: chi2 is {max(misfits):.3g}, and should be near 1. Do not "
            f"trust its fluxes; check {suspects}the gain, and mask pixels that are not measurements"
        )
    if (
        blurred
        and noisy
        and (overfits := [x for x, part in zip(chi2, evidence, strict=True) if _too_low(part)])
    ):
        notes.append(
            f"the data vary far less than the noise model says: chi2 is {min(overfits):.2g}, and should be "
            "near 1. Check the gain, and whether the image was already smoothed or resampled"
        )
    if unsettled := [part.iterations for part in evidence if part.pixels and not part.converged]:
        notes.append(
            f"the solver did not converge in {max(unsettled)} iterations; the sharpest sources may be "
            "too wide, and their fluxes off"
        )
    return Verdict(chi2, tuple(notes))


def _too_high(part: Evidence) -> bool:
    return part.squares > _TOO_HIGH * part.expected + _CHANCE * math.sqrt(part.variance)


def _too_low(part: Evidence) -> bool:
    return part.squares < _TOO_LOW * part.expected - _CHANCE * math.sqrt(part.variance) / 2
