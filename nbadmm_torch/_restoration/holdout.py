"""Splitting a measurement into a part to fit and an independent part to judge the fit by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement

_SHARE = 0.1  # Of the pixels, or of the photons.
_PATCH = 5  # The side of what is hidden around a scored pixel, if the noise is correlated.
_FAR = 3.0  # Times the 95th percentile of the misses: about six standard deviations.


@dataclass(frozen=True)
class Holdout:
    """Scores are kept on the CPU, where float64 is sure to exist."""

    shown: Measurement
    where: Tensor  # The flat indices of the pixels that are scored.
    truth: Tensor  # Their counts, with noise independent of that in `shown`.
    unit: Tensor | float = 1.0

    def __len__(self) -> int:
        return len(self.where)

    def residual(self, mean: Tensor) -> Tensor:
        return ((mean.flatten()[self.where] - self.truth) / self.unit).cpu().double()

    def in_units_of(self, noise: Tensor) -> "Holdout":
        return replace(self, unit=noise.flatten()[self.where])

    def comparable(self, residuals: Sequence[Tensor]) -> Tensor:
        """The residuals of rival fits as rows, with the few pixels faded out that all of them miss by far.

        A cosmic ray, or the core of a star that no rival can follow, must not choose for the whole image.
        """
        rows = torch.stack(list(residuals))
        miss = rows.abs().amin(0)
        tails = 1 + 4 * self.shown.phi.mean().item()  # Overdispersed noise has far misses of its own.
        limit = _FAR * tails * miss.kthvalue(math.ceil(0.95 * len(self))).values
        return rows / (miss / limit).clamp(min=1) ** 3 if limit > 0 else rows

    def lead(self, residual: Tensor, rival: Tensor) -> float:
        """By how many standard errors one fit predicts better than its rival."""
        ours, theirs = self.comparable([residual, rival])
        spread = 2 * ((ours - theirs) * torch.minimum(ours.abs(), theirs.abs())).norm().item()
        return (theirs.square() - ours.square()).sum().item() / max(spread, 1e-300)


def hidden_pixels(seen: Measurement, correlated: bool) -> Holdout:
    """Hide some pixels. This needs no noise model, but rewards filling gaps, not only removing noise."""
    draw = _uniform(seen)
    scored = hidden = draw < _SHARE
    if correlated:  # Neighbours would give the noise away, so they are hidden too.
        scored = draw < 3 * _SHARE / _PATCH**2
        hidden = torch.nn.functional.max_pool2d(scored.float(), _PATCH, 1, _PATCH // 2).bool()
    return _scoring(seen.hiding(hidden), scored if seen.mask is None else scored & seen.mask, seen.counts)


def hidden_photons(seen: Measurement) -> Holdout:
    """Hide a share of every pixel's photons, which also judges detail that no neighbour predicts.

    Counts need be neither whole nor Poisson, so this imitates thinning. Each count gets a nudge with
    the variance that thinning would add, and the other part moves the opposite way until the two are
    uncorrelated. A step down is at least one photon, which makes it exact for single photons.
    """
    odds = _SHARE / (1 - _SHARE)
    variance = odds * seen.counts * (1 + seen.phi * seen.counts) / (1 + seen.phi)
    down = torch.minimum(variance.sqrt().clamp(min=1), seen.counts)
    up = torch.where(down > 0, variance / down, 0)
    nudge = torch.where(_uniform(seen) * (up + down) < up, -down, up)
    rest = seen.counts - nudge / odds
    scored = torch.ones_like(rest, dtype=torch.bool) if seen.mask is None else seen.mask
    return _scoring(replace(seen, counts=seen.counts + nudge), scored, rest)


def _scoring(shown: Measurement, scored: Tensor, truth: Tensor) -> Holdout:
    where = scored.flatten().nonzero()[:, 0]
    return Holdout(shown, where, truth.flatten()[where])


def _uniform(seen: Measurement) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).random(seen.counts.shape)).to(seen.counts)
