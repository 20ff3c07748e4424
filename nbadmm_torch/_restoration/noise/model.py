"""Choosing gain, offset and r. A pixel with mean m has the variance gain·x + x²/r, with x = m − offset."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.noise.blocks import SIDE
from nbadmm_torch._restoration.noise.curve import Curve

_PARAMETER_COST = 14.0  # The fall in χ² that one more free parameter must bring.
_MODEL_ERROR = 0.03  # Of a bin's variance: texture and block averaging, which more data does not remove.
_CORRELATED_ERROR = 0.15  # The same for correlated noise, whose true spectrum is only modelled.
_AS_GOOD = 4.0  # In χ²: two standard errors.
_SAME_GAIN = 1.2  # Gains within this factor agree.
_LEAST_POISSON = 0.01  # Of the variance. A layer needs some Poisson term, even where the data show none.
_MOST_TEXTURE_COST = 5.0  # In χ², for a bin that lies above pure speckle: radar is rough where bright.
_FAINTEST_SPECKLE = 0.02  # In 1/r. Less contrast than this is as likely a camera's noise over its offset.
_BELOW_OFFSET = 0.005  # The share of pixels that may lie below the offset of overdispersed counts.
_NARROW_RANGE = 1.5  # The brightest bin over the darkest, below which only one parameter can be fitted.
_STRAY_PIXELS = 3  # So many may have any value without changing the fit.


class Known(NamedTuple):
    """`None` stands for a value that is to be estimated."""

    gain: float | None = None
    offset: float | None = None
    r: float | None = None
    highest_offset: float = math.inf


class Noise(NamedTuple):
    gain: float
    offset: float
    r: float


class _Model(NamedTuple):
    misfit: float  # χ²
    gain: float
    offset: float
    phi: float  # 1/r
    parameters: float = 0.0  # The number that are free, with fractions for the less likely of equals.


def fit_noise(curve: Curve, values: np.ndarray, known: Known) -> tuple[Noise, str | None]:
    """The simplest model that explains `curve`, and a warning if the data could not tell.

    `values` are the pixels, sorted. Read noise has the same effect on the curve as a lower offset.
    """
    if known.gain and known.offset is not None and known.r:
        return Noise(known.gain, known.offset, known.r), None
    unknown = ", ".join(name for name in Noise._fields if getattr(known, name) is None)
    stray = min(_STRAY_PIXELS, len(values) // SIDE**2)
    values = values[stray : len(values) - stray].astype(np.float64)
    step, zero = _lattice_step(values), min(values[0].item(), 0.0) if known.offset is None else known.offset
    if len(curve.mean) == 0 or (known.offset is not None and curve.mean.max() <= known.offset):
        return Noise(known.gain or step or 1.0, zero, known.r or math.inf), (
            f"too little noise to measure {unknown}; falling back to the simpler model of Poisson counts"
        )
    if curve.correlated:
        curve = curve._replace(error=np.hypot(curve.error, _CORRELATED_ERROR))
    models = _models(curve, values, known, step, zero)
    scatter = max(1.0, min(model.misfit for model in models) / len(curve.mean))  # If none fits, ask for more.
    scores = np.array([model.misfit / scatter + _PARAMETER_COST * model.parameters for model in models])
    best = models[scores.argmin()]
    gain = known.gain or max(best.gain, 1e-6 * abs(curve.mean.max() - best.offset), 1e-300)
    speckle = best.offset == 0 and best.phi >= _FAINTEST_SPECKLE and best.phi * curve.mean.mean() > 5 * gain
    # A scene's texture only ever adds to the contrast of speckle.
    phi = min(best.phi, curve.squared_contrast) if speckle and curve.correlated else best.phi
    offset = best.offset if known.offset is None else known.offset
    noise = Noise(gain, offset, known.r or (1 / phi if phi else math.inf))

    if curve.is_upper_bound.all():
        return noise, f"texture hides the noise, so {unknown} are rough; repeated frames would measure them"
    if known.count(None) > 1 and _is_narrow(curve, np.array(best.offset)):
        outcome = "no simpler model fits, so trust only their joint effect"
        outcome = outcome if best.parameters > 1.5 else "using the simpler model"
        return noise, f"the range of brightness is too narrow to separate {unknown}; {outcome}"
    gains = [models[index].gain for index in np.flatnonzero(scores <= scores.min() + _AS_GOOD)]
    if not speckle and max(max(gains) / gain, gain / min(gains)) > _SAME_GAIN:
        return noise, (
            f"the data cannot determine the gain: anything from {min(gains):.2g} to {max(gains):.2g} fits "
            "about as well. The image is hardly affected, but to trust gain, offset and r, give one of them, "
            "or repeated frames"
        )
    return noise, None


def fits_plain_counts(curve: Curve, values: np.ndarray, known: Known) -> bool:
    """Whether counts, with nothing fitted, have just this noise."""
    if not (gain := known.gain or _lattice_step(values.astype(np.float64))):
        return False
    # A bin of few blocks that is low by chance also understates its error.
    curve = curve._replace(error=np.maximum(curve.error, np.median(curve.error)))
    (model,) = _fits(curve, gain, np.array([known.offset or 0.0]), 1 / (known.r or math.inf))
    return not curve.is_upper_bound.all() and model.misfit < _AS_GOOD * (~curve.is_upper_bound).sum()


def _is_narrow(curve: Curve, offsets: np.ndarray) -> np.ndarray:
    return curve.mean.max() - offsets < _NARROW_RANGE * (curve.mean.min() - offsets)


def _models(curve: Curve, values: np.ndarray, known: Known, step: float | None, zero: float) -> list[_Model]:
    """Each parameter is either free or has a plain value, and comes with what it adds to `parameters`.

    The plain values are the step between `values` as gain, `zero` or their minimum as offset, and r = ∞.
    """
    gains = [(known.gain, 0.0)] if known.gain else [(None, 1.0), *[(step, 0.0)] * bool(step)]
    phis = [(1 / known.r, 0.0)] if known.r else [(0.0, 0.0), (None, 0.9)]
    least, low = values[0], values[int(_BELOW_OFFSET * len(values))]
    span = max(curve.mean.max() - least, math.sqrt(curve.variance.max()))
    grid = curve.mean.min() - span * np.geomspace(1e-5, 60, 420)
    if known.offset is None:  # A curve that is measured over a narrow range cannot be extrapolated to one.
        grid = grid[(grid <= known.highest_offset) & ((grid <= zero) | ~_is_narrow(curve, grid))]
    models = []
    for (gain, a), (phi, c) in itertools.product(gains, phis):
        offsets = [(np.array([zero]), 0.0)]
        if known.offset is None:  # It is likeliest at the darkest pixels, or by read noise near them.
            darkest = values[:1] if gain or phi is None else grid[abs(grid - least) <= low - least]
            offsets += [(grid, 1.0), (darkest[darkest <= known.highest_offset], 0.3)]
        elif low < known.offset:  # Only read noise takes pixels there.
            offsets += [(grid[grid < known.offset], 0.0)]
        for candidates, b in offsets:
            # Read noise lets pixels fall below a camera's offset. Speckle does not, and is rarer on one.
            dispersed = phi is None and b > 0
            fits = _fits(curve, gain, candidates[candidates <= low] if dispersed else candidates, phi)
            models += [_Model(*fit[:4], a + b + c + 0.2 * dispersed) for fit in fits]
    if known.r is None and least >= zero:
        # Photons are not correlated, so under correlated noise a step is only the converter's.
        models.append(_speckle(curve, known.gain or (None if curve.correlated else step), zero))
    return models


def _fits(curve: Curve, gain: float | None, offsets: np.ndarray, phi: float | None) -> list[_Model]:
    """For each of `offsets`, the weighted least-squares fit of whichever is `None`."""
    x = (curve.mean - offsets[:, None]).clip(0)
    terms = np.stack([x, x * x], -1) / curve.variance[:, None]
    free = [gain is None, phi is None]
    numbers = np.tile([gain or 0.0, phi or 0.0], (len(offsets), 1))
    if any(free) and len(offsets):
        weight = 1 / np.hypot(curve.error, _MODEL_ERROR)
        design, rest = (
            terms[..., free] * weight[:, None],
            (1 - curve.read_variance / curve.variance - terms @ numbers[0]) * weight,
        )
        norms = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        numbers[:, free] = (np.linalg.pinv(design / norms) @ rest[..., None])[..., 0] / norms[:, 0]
        numbers[:, 1] = numbers[:, 1].clip(0)
        if gain is None:
            numbers[:, 0] = np.maximum(numbers[:, 0], _LEAST_POISSON * numbers[:, 1] * x.mean(1))
    misfits = (_z_scores(curve, np.einsum("obk,ok->ob", terms, numbers)) ** 2).sum(1)
    columns = misfits, numbers[:, 0], offsets, numbers[:, 1]
    return [_Model(*row) for row in np.column_stack(columns).tolist()]


def _speckle(curve: Curve, gain: float | None, offset: float) -> _Model:
    """Light that is only speckled: no offset, and no Poisson term beyond that of a known gain.

    Coarse speckle also scatters the blocks' means. Along that scatter, variance grows with the first power.
    """
    x, phis = (curve.mean - offset).clip(1e-300), np.geomspace(2, _FAINTEST_SPECKLE, 300)[:, None]
    gains, logs = np.full_like(phis, gain) if gain else _LEAST_POISSON * phis * x.mean(), np.log(x)
    scatter = phis * (curve.correlation.spectrum()[0, 0] - 1) / SIDE**2
    flattening = np.exp((scatter / max(logs.var(), 1e-300)).clip(max=1) * (logs.mean() - logs))
    z = _z_scores(curve, (gains * x + phis * x * x * flattening) / curve.variance)
    misfits = np.where((z < 0) & (x >= np.median(x)), np.minimum(z**2, _MOST_TEXTURE_COST), z**2).sum(1)
    best = misfits.argmin()
    parameters = 0.3 if curve.correlated else 0.95  # Of all strong, correlated noise, most is speckle.
    return _Model(float(misfits[best]), gains[best].item(), offset, phis[best].item(), parameters)


def _z_scores(curve: Curve, ratio: np.ndarray) -> np.ndarray:
    """From the `ratio` of a model's variance to each bin's."""
    ratio = ratio + curve.read_variance / curve.variance
    ratio = np.where(curve.is_upper_bound, ratio.clip(1), ratio.clip(1e-3))
    return np.log(ratio) / np.hypot(curve.error, _MODEL_ERROR)


def _lattice_step(values: np.ndarray) -> float | None:
    """The spacing of sorted values, if they lie on an even grid as scaled counts do."""
    gaps = np.diff(values)
    if len(gaps := gaps[gaps > 0]) == 0:
        return None
    multiples = np.round(gaps / gaps.min())
    step = float(gaps[multiples == 1].mean())
    even = (multiples == 1).mean() > 0.2 and np.abs(gaps / step - multiples)[multiples < 20].max() < 0.02
    return step if even else None
