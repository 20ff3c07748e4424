"""Choosing gain, offset and r. A pixel with mean m has the variance gain·x + x²/r, with x = m − offset."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.blocks import Curve

_PRICE = 14.0  # The fall in χ² that one more free parameter must buy.
_MODEL_ERROR = 0.03  # Of a bin's variance: texture and block averaging, which more data does not remove.


class Noise(NamedTuple):
    """`None` stands for a value that is yet to be estimated."""

    gain: float | None
    offset: float | None
    r: float | None


def fit_noise(curve: Curve, values: np.ndarray, given: Noise) -> tuple[Noise, str | None]:
    """The simplest model that explains `curve`, and a warning if the data could not tell.

    Each parameter is either free or has a plain value: the step between the `values` as gain, zero
    or their minimum as offset, and no overdispersion.
    """
    least, most = float(values.min()), float(values.max())
    step = _lattice_step(values)
    unknown = ", ".join(name for name, value in given._asdict().items() if value is None)
    if not unknown:
        return given, None
    plain = Noise(
        given.gain or step or 1.0, min(least, 0.0) if given.offset is None else given.offset, given.r
    )
    if len(curve.mean) == 0 or (given.offset is not None and curve.mean.max() <= given.offset):
        return plain._replace(r=given.r or math.inf), (
            f"too little noise to measure {unknown}; falling back to the simpler model of Poisson counts"
        )

    span = max(most - least, 1e-300)
    free_offsets = curve.mean.min() - span * np.geomspace(1e-5, 30, 400)
    gains = [(given.gain, 0.0)] if given.gain else [(None, 1.0), *[(step, 0.0)] * bool(step)]
    phis = [(1 / given.r, 0.0)] if given.r else [(0.0, 0.0), (None, 0.9)]
    offsets = [(np.array([given.offset]), 0.0)]
    if given.offset is None:
        offsets = [(np.array([plain.offset]), 0.0), (np.array([least]), 0.3), (free_offsets, 1.0)]
    fits = [
        (*_fit(curve, gain, offset, phi), a + b + c)
        for (gain, a), (offset, b), (phi, c) in itertools.product(gains, offsets, phis)
    ]
    misfit = max(1.0, min(fit[0] for fit in fits) / len(curve.mean))  # Where no model fits, ask for more.
    _, gain, offset, phi, freed = min(fits, key=lambda fit: fit[0] / misfit + _PRICE * fit[-1])
    noise = Noise(given.gain or max(gain, span * 1e-6), offset, given.r or (1 / phi if phi else math.inf))
    if curve.bound.mean() > 0.75:
        return noise, f"texture hides the noise, so {unknown} are rough; repeated frames would measure them"
    if given.count(None) > 1 and curve.mean.max() - offset < 1.5 * (curve.mean.min() - offset):
        doubt = f"the range of brightness is too narrow to separate {unknown}"
        outcome = (
            "no simpler model fits, so trust only their joint effect"
            if freed > 1.5
            else "using the simpler model"
        )
        return noise, f"{doubt}; {outcome}"
    return noise, None


def _fit(curve: Curve, gain: float | None, offsets: np.ndarray, phi: float | None) -> tuple[float, ...]:
    """χ², gain, offset and φ at the best of `offsets`, by weighted least squares in whichever is `None`."""
    x = (curve.mean - offsets[:, None]).clip(0)
    weight = 1 / np.hypot(curve.error, _MODEL_ERROR)
    terms = np.stack([x, x * x], -1) / curve.variance[:, None]
    free = [gain is None, phi is None]
    numbers = np.tile([gain or 0.0, phi or 0.0], (len(offsets), 1))
    if any(free):
        design, rest = terms[..., free] * weight[:, None], (1 - terms @ numbers[0]) * weight
        norms = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        numbers[:, free] = (np.linalg.pinv(design / norms) @ rest[..., None])[..., 0] / norms[:, 0]
        numbers[:, 1] = numbers[:, 1].clip(0)
        if gain is None:  # Keep one photon's worth of variance at least 1% of the total.
            numbers[:, 0] = np.maximum(numbers[:, 0], 0.01 * numbers[:, 1] * x.mean(1))
    ratio = np.einsum("obk,ok->ob", terms, numbers).clip(1e-3)
    misfit = ((np.log(np.where(curve.bound, ratio.clip(1), ratio)) * weight) ** 2).sum(1)
    best = misfit.argmin()
    return float(misfit[best]), float(numbers[best, 0]), float(offsets[best]), float(numbers[best, 1])


def _lattice_step(values: np.ndarray) -> float | None:
    """The spacing of the distinct values, if they lie on an even grid as scaled counts do."""
    gaps = np.diff(np.unique(values).astype(np.float64))
    if len(gaps) == 0:
        return None
    multiples = np.round(gaps / gaps.min())
    step = float(gaps[multiples == 1].mean())
    near = multiples < 20
    even = (multiples == 1).mean() > 0.2 and np.abs(gaps / step - multiples)[near].max() < 0.02
    return step if even else None
