"""Splitting a measurement into a part to fit and an independent part to judge the fit by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._restoration.correlation import Correlation, at_lags

_SHARE = 0.1  # Of the pixels, or of the photons.
_PATCH = 5  # The side of what is hidden around a scored pixel, if the noise is correlated.
_RIM = 5  # Pixels.
_FAR = 6.0  # Standard deviations.
_STARLESS = 0.98  # Of the scored pixels.
_SEED = 0x6E6261646D6D  # Not one that people simulate with, or what is hidden would follow their noise.


@dataclass(frozen=True)
class Holdout:
    """Residuals are kept on the CPU, where float64 is sure to exist."""

    shown: Measurement
    saturated: Tensor  # Of what is shown.
    where: Tensor  # The flat indices of the pixels that are scored.
    truth: Tensor  # Their counts, with noise independent of that in `shown`.
    share: float = 1.0  # Of a pixel's photons, that its `truth` rests on.
    unit: Tensor | float = 1.0  # Of their residuals.
    noise: Tensor | float = 1.0  # Of `truth`, in that unit.
    folds: int = 1  # The copies of each patch in the batch.
    counted: Tensor | bool = True  # Which of the scored pixels count in a comparison.

    def __len__(self) -> int:
        return len(self.where)

    def kept(self) -> float:
        """The share of its photons that a shown pixel has. It is that much noisier, and wants more τ."""
        return 1.0 if self.share == 1 else 1 - self.share

    def total_snr(self) -> float:
        """The signal-to-noise ratio of all the light above the background."""
        shown = self.shown
        light, variance = (
            shown.mean(x).mean().item()
            for x in (shown.counts - shown.background, shown.variance(shown.counts))
        )
        return light * math.sqrt(shown.counts.numel() / self.folds / max(variance, 1e-30))

    def residual(self, mean: Tensor) -> Tensor:
        return ((mean.flatten()[self.where] - self.truth) / self.unit).cpu().double()

    def in_units_of(self, unit: Tensor, variance: Tensor) -> "Holdout":
        """`variance` is that of the counts. However dark they are, one held-out photon is no surprise."""
        unit, variance = unit.flatten()[self.where], variance.flatten()[self.where]
        noise = (self.share * variance).sqrt().clamp(min=1) / self.share
        return replace(self, unit=unit, noise=(noise / unit).cpu())

    def starless(self) -> "Holdout":
        """Without the brightest pixels, so that one star does not choose how every edge is treated."""
        spread = torch.as_tensor(self.unit).cpu() * self.noise
        return replace(self, counted=spread <= spread.kthvalue(math.ceil(_STARLESS * len(self))).values)

    def comparable(self, residuals: Sequence[Tensor]) -> Tensor:
        """The residuals of rival fits as rows, with the few pixels faded out that all of them miss by far.

        A cosmic ray, or the core of a star that no rival can follow, must not choose for the whole image.
        """
        rows = torch.stack(list(residuals)) * self.counted
        miss = rows.abs().amin(0) / self.noise
        deviation = max(miss.kthvalue(math.ceil(0.68 * len(self))).values.item(), 1.0)
        tails = 1 + 4 * self.shown.phi.mean().item()  # Overdispersed noise has far misses of its own.
        return rows / (miss / (_FAR * tails * deviation)).clamp(min=1) ** 3

    def lead(self, residual: Tensor, rival: Tensor) -> float:
        """By how many standard errors one fit predicts better than its rival."""
        ours, theirs = self.comparable([residual, rival])
        spread = 2 * ((ours - theirs) * torch.minimum(ours.abs(), theirs.abs())).norm().item()
        return (theirs.square() - ours.square()).sum().item() / max(spread, 1e-300)


def hidden_pixels(seen: Measurement, saturated: Tensor, correlated: bool, folds: int) -> Holdout:
    """Hide some pixels. This needs no noise model, but is fair only where blur makes neighbours alike.

    The batch holds `folds` copies of the same patches, and no pixel is scored in two of them.
    """
    draw = np.random.default_rng(_SEED).random((seen.batch // folds, *seen.counts.shape[1:]))
    draw = np.concatenate([(draw + fold / folds) % 1 for fold in range(folds)])
    scored = hidden = torch.from_numpy(draw < (3 * _SHARE / _PATCH**2 if correlated else _SHARE)).to(
        saturated
    )
    if correlated:  # Neighbours would give the noise away, so they are hidden too.
        hidden = _grown(scored, _PATCH // 2)
    return replace(_scoring(seen, seen.hiding(hidden), saturated, scored, seen.counts), folds=folds)


def hidden_photons(seen: Measurement, saturated: Tensor, correlation: Correlation, folds: int) -> Holdout:
    """Hide a share of every pixel's photons, which also judges detail that no neighbour predicts.

    Counts need be neither whole nor Poisson, so this imitates thinning. Each count gets a nudge with
    the variance that thinning would add, and the other part moves the opposite way until the two are
    uncorrelated. A step down is at least one photon, which makes it exact for single photons.
    Neighbouring nudges are correlated as the noise is.
    """
    odds = _SHARE / (1 - _SHARE)
    variance = odds * seen.counts * (1 + seen.phi * seen.counts) / (1 + seen.phi)
    down = torch.minimum(variance.sqrt().clamp(min=1), seen.counts)
    up = torch.where(down > 0, variance / down, 0)
    nudge = torch.where(_uniform(seen, correlation) * (up + down) < up, -down, up)
    rest = seen.counts - nudge / odds
    shown = replace(seen, counts=seen.counts + nudge)
    return replace(_scoring(seen, shown, saturated, ~saturated, rest), share=_SHARE, folds=folds)


def _scoring(
    seen: Measurement, shown: Measurement, saturated: Tensor, scored: Tensor, truth: Tensor
) -> Holdout:
    """The rim of a saturated star is not scored, since it says only how the lost core was guessed."""
    if saturated.any():
        rim = _grown(saturated, _RIM)
        scored = scored & ~(rim if rim.float().mean() < 0.5 else saturated)
    where = (scored if seen.mask is None else scored & seen.mask).flatten().nonzero()[:, 0]
    return Holdout(shown, saturated, where, truth.flatten()[where])


def _grown(marks: Tensor, reach: int) -> Tensor:
    return torch.nn.functional.max_pool2d(marks.float(), 2 * reach + 1, 1, reach).bool()


def _uniform(seen: Measurement, correlation: Correlation) -> Tensor:
    """Uniform numbers that, cut at a half, have that correlation."""
    field = np.random.default_rng(_SEED).standard_normal(seen.counts.shape)
    for axis, rho in zip((-2, -1), correlation, strict=True):
        if rho:
            size = field.shape[axis]
            lags = np.minimum(np.arange(size), size - np.arange(size))
            power = np.fft.rfft(np.sin(np.pi / 2 * at_lags(rho, lags))).real.clip(0)
            field = np.fft.irfft(np.fft.rfft(field.swapaxes(axis, -1)) * np.sqrt(power), size).swapaxes(
                axis, -1
            )
    return torch.special.ndtr(torch.from_numpy(field.copy())).to(seen.counts)
