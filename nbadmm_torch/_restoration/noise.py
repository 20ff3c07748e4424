"""Choosing gain, offset and r. A pixel with mean m has the variance gain·x + x²/r, with x = m − offset."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.blocks import Curve
from nbadmm_torch._restoration.correlation import SIDE

_PRICE = 14.0  # The fall in χ² that one more free parameter must buy.
_MODEL_ERROR = 0.03  # Of a bin's variance: texture and block averaging, which more data does not remove.
_GRAIN_ERROR = 0.15  # The same for correlated noise, whose true spectrum is only modelled.
_AS_GOOD = 4.0  # In χ²: two standard errors. A model this close to the best is a rival to it.
_SAME_GAIN = 1.2  # Gains within this factor agree.
_LEAST_PHOTON = 0.01  # Of the variance. The solver needs some Poisson term, even where the data show none.
_TEXTURE = 5.0  # The most χ² that a bin costs by lying above pure speckle: radar is rough where bright.
_FAINTEST_SPECKLE = 0.02  # In 1/r. Less contrast than this is as likely a camera's noise over its offset.
_STRAY = 0.005  # The share of pixels that may lie below the offset of overdispersed counts.
_NARROW = 1.5  # The brightest bin over the darkest, below which only one parameter can be fitted.


class Noise(NamedTuple):
    """`None` stands for a value that is yet to be estimated."""

    gain: float | None
    offset: float | None
    r: float | None


class _Model(NamedTuple):
    misfit: float  # χ²
    gain: float
    offset: float
    phi: float
    freed: float = 0.0  # The number of free parameters, with fractions for the less likely of equals.


def fit_noise(curve: Curve, values: np.ndarray, given: Noise) -> tuple[Noise, str | None]:
    """The simplest model that explains `curve`, and a warning if the data could not tell."""
    step, unknown = _lattice_step(values), ", ".join(k for k, v in given._asdict().items() if v is None)
    if not unknown:
        return given, None
    zero = min(float(values.min()), 0.0) if given.offset is None else given.offset
    if len(curve.mean) == 0 or (given.offset is not None and curve.mean.max() <= given.offset):
        return Noise(given.gain or step or 1.0, zero, given.r or math.inf), (
            f"too little noise to measure {unknown}; falling back to the simpler model of Poisson counts"
        )

    if curve.correlated:
        curve = curve._replace(error=np.hypot(curve.error, _GRAIN_ERROR))
    models = _models(curve, values, given, step, zero)
    scatter = max(1.0, min(model.misfit for model in models) / len(curve.mean))  # If none fits, ask for more.
    scores = np.array([model.misfit / scatter + _PRICE * model.freed for model in models])
    best = models[scores.argmin()]
    gain = given.gain or max(best.gain, float(np.ptp(values.astype(np.float64))) * 1e-6, 1e-300)
    speckle = best.offset == 0 and best.phi >= _FAINTEST_SPECKLE and best.phi * curve.mean.mean() > 5 * gain
    # A scene's texture only ever adds to the contrast of speckle.
    phi = min(best.phi, curve.contrast) if speckle and curve.correlated else best.phi
    noise = Noise(gain, best.offset, given.r or (1 / phi if phi else math.inf))

    if curve.bound.mean() > 0.75:
        return noise, f"texture hides the noise, so {unknown} are rough; repeated frames would measure them"
    if given.count(None) > 1 and curve.mean.max() - best.offset < _NARROW * (curve.mean.min() - best.offset):
        outcome = "no simpler model fits, so trust only their joint effect"
        outcome = outcome if best.freed > 1.5 else "using the simpler model"
        return noise, f"the range of brightness is too narrow to separate {unknown}; {outcome}"
    gains = [models[index].gain for index in np.flatnonzero(scores <= scores.min() + _AS_GOOD)]
    if not speckle and max(max(gains) / gain, gain / min(gains)) > _SAME_GAIN:
        return noise, (
            f"the data cannot determine the gain: anything from {min(gains):.2g} to {max(gains):.2g} fits "
            "about as well. The image is hardly affected, but to trust gain, offset and r, give one of them, "
            "or repeated frames"
        )
    return noise, None


def explained(curve: Curve, values: np.ndarray, given: Noise) -> bool:
    """Whether plain counts, with nothing fitted, have just this noise."""
    if not (gain := given.gain or _lattice_step(values)):
        return False
    # A bin of few blocks that is low by chance also understates its error.
    curve = curve._replace(error=np.maximum(curve.error, np.median(curve.error)))
    (model,) = _fits(curve, gain, np.array([given.offset or 0.0]), 1 / (given.r or math.inf))
    return not curve.bound.all() and model.misfit < _AS_GOOD * (~curve.bound).sum()


def _models(curve: Curve, values: np.ndarray, given: Noise, step: float | None, zero: float) -> list[_Model]:
    """Each parameter is either free or has a plain value.

    Those are the step between the `values` as gain, `zero` or their minimum as offset, and no overdispersion.
    """
    least, low = float(values.min()), float(np.quantile(values.astype(np.float64), _STRAY))
    gains = [(given.gain, 0.0)] if given.gain else [(None, 1.0), *[(step, 0.0)] * bool(step)]
    phis = [(1 / given.r, 0.0)] if given.r else [(0.0, 0.0), (None, 0.9)]
    offsets = [(np.array([zero]), 0.0)]
    if given.offset is None:
        span = max(float(values.max()) - least, 1e-300)
        offsets += [(np.array([least]), 0.3), (curve.mean.min() - span * np.geomspace(1e-5, 30, 400), 1.0)]
    models = []
    for (gain, a), (grid, b), (phi, c) in itertools.product(gains, offsets, phis):
        # Read noise lets pixels fall below a camera's offset. Speckle does not, and is rarer on one.
        dispersed = phi is None and b > 0
        grid = grid[grid <= low] if dispersed else grid
        models += [m._replace(freed=a + b + c + 0.2 * dispersed) for m in _fits(curve, gain, grid, phi)]
    if given.r is None and least >= zero:
        # Photons are not correlated, so under correlated noise a step is only the converter's.
        models.append(_speckle(curve, given.gain or (None if curve.correlated else step), zero))
    return models


def _fits(curve: Curve, gain: float | None, offsets: np.ndarray, phi: float | None) -> list[_Model]:
    """For each of `offsets`, the weighted least-squares fit of whichever is `None`."""
    x = (curve.mean - offsets[:, None]).clip(0)
    terms = np.stack([x, x * x], -1) / curve.variance[:, None]
    free = [gain is None, phi is None]
    numbers = np.tile([gain or 0.0, phi or 0.0], (len(offsets), 1))
    if any(free) and len(offsets):
        weight = 1 / np.hypot(curve.error, _MODEL_ERROR)
        design, rest = terms[..., free] * weight[:, None], (1 - terms @ numbers[0]) * weight
        norms = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        numbers[:, free] = (np.linalg.pinv(design / norms) @ rest[..., None])[..., 0] / norms[:, 0]
        numbers[:, 1] = numbers[:, 1].clip(0)
        if gain is None:
            numbers[:, 0] = np.maximum(numbers[:, 0], _LEAST_PHOTON * numbers[:, 1] * x.mean(1))
    misfits = (_deviations(curve, np.einsum("obk,ok->ob", terms, numbers)) ** 2).sum(1)
    columns = misfits, numbers[:, 0], offsets, numbers[:, 1]
    return [_Model(*row) for row in np.column_stack(columns).tolist()]


def _speckle(curve: Curve, gain: float | None, offset: float) -> _Model:
    """Light that is only speckled: no offset, and no Poisson term beyond that of a known gain.

    Coarse grains also scatter the blocks' means. Along that scatter, fine detail grows with the first power.
    """
    x, phis = (curve.mean - offset).clip(1e-300), np.geomspace(2, _FAINTEST_SPECKLE, 300)[:, None]
    gains, logs = np.full_like(phis, gain) if gain else _LEAST_PHOTON * phis * x.mean(), np.log(x)
    scatter = phis * (curve.correlation.spectrum()[0, 0] - 1) / SIDE**2
    flattening = np.exp((scatter / max(logs.var(), 1e-300)).clip(max=1) * (logs.mean() - logs))
    deviations = _deviations(curve, (gains * x + phis * x * x * flattening) / curve.variance)
    misfits = np.where(
        (deviations < 0) & (x >= np.median(x)), np.minimum(deviations**2, _TEXTURE), deviations**2
    ).sum(1)
    best = misfits.argmin()
    freed = 0.3 if curve.correlated else 0.95  # Of all noise that is grainy and correlated, most is speckle.
    return _Model(float(misfits[best]), gains[best].item(), offset, phis[best].item(), freed)


def _deviations(curve: Curve, ratio: np.ndarray) -> np.ndarray:
    """In standard errors, from the `ratio` of a model's variance to each bin's."""
    return np.log(np.where(curve.bound, ratio.clip(1), ratio.clip(1e-3))) / np.hypot(
        curve.error, _MODEL_ERROR
    )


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
