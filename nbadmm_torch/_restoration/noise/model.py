"""Choosing the gain, the offset and r that explain a photon transfer curve.

A pixel whose mean lies a signal x above the offset has the variance gain·x + x²/r + read_noise².
Read noise that is not known has the same effect on the curve as a lower offset.

Each parameter is either fitted or has a plain value: the step between the image's values as the gain, zero
as the offset, and r = ∞. Of all such models, the simplest that fits wins.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.noise.blocks import SIDE
from nbadmm_torch._restoration.noise.curve import Curve

# A model's score is its χ² plus this much for each fitted parameter.
_PARAMETER_COST = 14.0
# These count as shares of a parameter. They put the likelier of two equally good models first.
_FITTED_R = 0.9
_DARKEST_PIXEL_AS_OFFSET = 0.3
_OVERDISPERSION_ON_AN_OFFSET = 0.2
_WHITE_SPECKLE = 0.95
_CORRELATED_SPECKLE = 0.3  # Of all strong, correlated noise, most is speckle.
_EXTRAPOLATION_COST = 10.0  # In χ², for each factor of e by which an r is carried beyond the measured bins.
_AS_GOOD = 4.0  # In χ²: two standard errors.

_MODEL_ERROR = 0.03  # Of a bin's variance: texture and block averaging, which more data does not remove.
_CORRELATED_ERROR = 0.15  # The same for correlated noise, whose true spectrum is only modelled.
_SAME_GAIN = 1.2  # Gains within this factor agree.
_LEAST_POISSON = 0.01  # Of the variance. A layer needs some Poisson term, even where the data show none.
_MOST_ROUGHNESS_COST = 5.0  # In χ², for a bin that lies above pure speckle: radar is rough where bright.
_FAINTEST_SPECKLE = 0.02  # In 1/r. Less contrast than this is as likely a camera's noise over its offset.
_BELOW_OFFSET = 0.005  # The share of pixels that may lie below the offset of overdispersed counts.
_NARROW_RANGE = 1.5  # The brightest bin over the darkest, below which only one parameter can be fitted.
_LARGEST_COUNT = 1 << 23  # Beyond this, every float32 is a whole number.
_STRAY_PIXELS = 3  # So many may have any value without changing the fit.


class Known(NamedTuple):
    """What is known before the fit, in the image's units. `None` stands for a value to be estimated."""

    gain: float | None = None
    offset: float | None = None
    r: float | None = None
    read_variance: float = 0.0
    highest_offset: float = math.inf
    highest_inverse_r: float = math.inf  # For speckle, whose contrast a scene only ever adds to.


class Noise(NamedTuple):
    """The result of the fit."""

    gain: float
    offset: float
    r: float


class PixelValues(NamedTuple):
    """What the values of single pixels say of the detector, a few strays aside."""

    lowest: float
    low: float  # Overdispersed counts have their offset below this.
    step: float | None  # Between neighbouring values, if they lie on an even grid as scaled counts do.

    @staticmethod
    def summarise(values: np.ndarray) -> "PixelValues":
        """Return the summary of a flat array of pixels."""
        strays = min(_STRAY_PIXELS, len(values) // SIDE**2)
        ascending = np.sort(values)[strays : len(values) - strays].astype(np.float64)
        low = ascending[int(_BELOW_OFFSET * len(ascending))]
        return PixelValues(float(ascending[0]), float(low), _find_step(ascending))


class _Model(NamedTuple):
    misfit: float  # χ²
    gain: float
    offset: float
    inverse_r: float
    parameters: float = 0.0  # The number that were fitted.


def fit_noise(curve: Curve, pixels: PixelValues, known: Known) -> tuple[Noise, str | None]:
    """Return the simplest noise that explains `curve`, and a warning if the data could not tell."""
    if known.gain and known.offset is not None and known.r:
        return Noise(known.gain, known.offset, known.r), None
    unknown = ", ".join(name for name in Noise._fields if getattr(known, name) is None)
    if len(curve.mean) == 0 or (known.offset is not None and curve.mean.max() <= known.offset):
        noise = Noise(known.gain or pixels.step or 1.0, _plain_offset(pixels, known), known.r or math.inf)
        return noise, f"too little noise to measure {unknown}; falling back to the simpler model of counts"
    if any(curve.correlation):
        curve = curve._replace(error=np.hypot(curve.error, _CORRELATED_ERROR))
    if not curve.is_measured.any():  # Under texture everywhere, only the upper bounds can be trusted.
        curve = curve._replace(least_share=np.zeros_like(curve.least_share))

    models = list(_fit_all_models(curve, pixels, known))
    scores = _score_models(models, curve, known)
    best = models[scores.argmin()]
    if curve.is_textured and best.gain == pixels.step and best.offset < 0 <= pixels.lowest:
        best = best._replace(offset=0.0)  # Whole photons have no read noise, so the excess is the scene's.
    gain = known.gain or max(best.gain, 1e-6 * abs(curve.mean.max() - best.offset), 1e-300)
    is_mostly_speckle = best.inverse_r >= _FAINTEST_SPECKLE and best.inverse_r * curve.mean.mean() > 5 * gain
    is_speckle = best.offset == 0 and is_mostly_speckle
    inverse_r = min(best.inverse_r, known.highest_inverse_r) if is_speckle else best.inverse_r
    r = 1 / inverse_r if inverse_r else math.inf
    noise = Noise(gain, best.offset if known.offset is None else known.offset, known.r or r)

    if not curve.is_measured.any():
        return noise, (
            f"texture hides the noise, so {unknown} are guesses that smooth little; give them, or give "
            "repeated frames"
        )
    if is_speckle or _is_narrow(curve, np.array(best.offset)):  # All that fit have the same effect.
        return noise, None
    gains = [models[index].gain for index in np.flatnonzero(scores <= scores.min() + _AS_GOOD)]
    if max(max(gains) / gain, gain / max(min(gains), 1e-300)) > _SAME_GAIN:
        return noise, (
            f"the data cannot determine the gain: anything from {min(gains):.2g} to {max(gains):.2g} fits "
            "about as well. The image is hardly affected, but to trust gain, offset and r, give one of them, "
            "or repeated frames"
        )
    return noise, None


def fits_plain_counts(curve: Curve, pixels: PixelValues, known: Known) -> bool:
    """Return whether counts, with no parameter fitted, have just the noise of `curve`."""
    gain = known.gain or pixels.step
    if not gain or not curve.is_measured.any():
        return False
    # A bin of few blocks that is low by chance also understates its error.
    curve = curve._replace(error=np.maximum(curve.error, np.median(curve.error)))
    offsets = np.array([known.offset or 0.0])
    (model,) = _fit_at_offsets(curve, known, offsets, gain, 1 / (known.r or math.inf))
    return bool(model.misfit < _AS_GOOD * curve.is_measured.sum())


def _score_models(models: list[_Model], curve: Curve, known: Known) -> np.ndarray:
    """Return a score for each model, in units of χ². The lowest is best."""
    misfits, gains, offsets, inverse_rs, parameters = np.array(models).T
    misfits = misfits / max(1.0, misfits.min() / len(curve.mean))  # If none fits, ask for more evidence.
    scores = misfits + _PARAMETER_COST * parameters
    if known.r:
        return scores

    # An r that only the dark parts show would make the bright sources pass for noise.
    def excess_factor(level: float) -> np.ndarray:
        return 1 + inverse_rs * (level - offsets).clip(0) / gains.clip(1e-300)

    measured_up_to = curve.mean[curve.is_measured].max(initial=curve.mean.min())
    extrapolation = np.log(excess_factor(curve.brightest) / excess_factor(measured_up_to))
    if any(curve.correlation):  # Speckle has no offset, and covers bright targets too.
        extrapolation[offsets == 0] = 0
    return scores + np.minimum(_EXTRAPOLATION_COST * extrapolation, _PARAMETER_COST)


def _plain_offset(pixels: PixelValues, known: Known) -> float:
    """Return the offset that costs no parameter."""
    return min(pixels.lowest, 0.0) if known.offset is None else known.offset


def _is_narrow(curve: Curve, offsets: np.ndarray) -> np.ndarray:
    """Return, for each offset, whether the curve spans too small a range of signal to show its shape."""
    return curve.mean.max() - offsets < _NARROW_RANGE * (curve.mean.min() - offsets)


def _fit_all_models(curve: Curve, pixels: PixelValues, known: Known) -> Iterator[_Model]:
    """Yield a model for every combination of plain and fitted parameters."""
    # Each choice is a value, or `None` to fit it, with the number of parameters that it counts as.
    gain_choices: list[tuple[float | None, float]] = [(known.gain, 0.0 if known.gain else 1.0)]
    if pixels.step and not known.gain:
        gain_choices.append((pixels.step, 0.0))
    inverse_r_choices = [(1 / known.r, 0.0)] if known.r else [(0.0, 0.0), (None, _FITTED_R)]

    for (gain, gain_cost), (inverse_r, r_cost) in itertools.product(gain_choices, inverse_r_choices):
        for offsets, offset_cost in _choose_offsets(curve, pixels, known, gain, inverse_r):
            parameters = gain_cost + r_cost + offset_cost
            # Read noise lets pixels fall below a camera's offset. Overdispersion does not, and is rarer.
            if inverse_r is None and offset_cost:
                offsets = offsets[offsets <= pixels.low]
                parameters += _OVERDISPERSION_ON_AN_OFFSET
            for model in _fit_at_offsets(curve, known, offsets, gain, inverse_r):
                yield model._replace(parameters=parameters)

    if known.r is None and pixels.lowest >= _plain_offset(pixels, known):
        # Photons are not correlated, so under correlated noise a step is only the converter's.
        photon_step = None if any(curve.correlation) else pixels.step
        yield _fit_speckle(curve, known, known.gain or photon_step, _plain_offset(pixels, known))


def _choose_offsets(
    curve: Curve, pixels: PixelValues, known: Known, gain: float | None, inverse_r: float | None
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield sets of offsets to try with this gain and 1/r, each with the parameters that it counts as."""
    plain = _plain_offset(pixels, known)
    yield np.array([plain]), 0.0

    span = max(curve.mean.max() - pixels.lowest, math.sqrt(curve.variance.max()))
    grid = curve.mean.min() - span * np.geomspace(1e-5, 60, 420)
    if known.offset is not None:
        if pixels.low < known.offset and not known.read_variance:  # Only read noise takes pixels there.
            yield grid[grid < known.offset], 0.0
        return

    # A curve that is measured over a narrow range cannot be extrapolated to a positive offset.
    grid = grid[(grid <= known.highest_offset) & ((grid <= plain) | ~_is_narrow(curve, grid))]
    yield grid, 1.0
    darkest = np.array([pixels.lowest])
    if gain is None and inverse_r is not None:  # Read noise scatters the darkest pixels about the offset.
        darkest = grid[abs(grid - pixels.lowest) <= pixels.low - pixels.lowest]
    yield darkest[darkest <= known.highest_offset], _DARKEST_PIXEL_AS_OFFSET


def _fit_at_offsets(
    curve: Curve, known: Known, offsets: np.ndarray, gain: float | None, inverse_r: float | None
) -> list[_Model]:
    """Return a model for each of `offsets`. A gain or 1/r of `None` is fitted by weighted least squares."""
    signal = (curve.mean - offsets[:, None]).clip(0)
    terms = np.stack([signal, signal**2 + curve.scene_variance], -1) / curve.variance[:, None]
    read_share = known.read_variance / curve.variance
    is_fitted = [gain is None, inverse_r is None]
    coefficients = np.tile([gain or 0.0, inverse_r or 0.0], (len(offsets), 1))
    if any(is_fitted) and len(offsets):
        uncertain_share = 1 - curve.least_share
        weight = 1 / np.sqrt(curve.error**2 + _MODEL_ERROR**2 + uncertain_share**2)
        likeliest_share = 1 - 0.75 * uncertain_share**2
        target = (likeliest_share - read_share - terms @ coefficients[0]) * weight
        design = terms[..., is_fitted] * weight[:, None]
        norms = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        solution = np.linalg.pinv(design / norms) @ target[..., None]
        coefficients[:, is_fitted] = solution[..., 0] / norms[:, 0]
        coefficients[:, 1] = coefficients[:, 1].clip(0)
        if gain is None:
            least_gain = _LEAST_POISSON * coefficients[:, 1] * signal.mean(1)
            coefficients[:, 0] = np.maximum(coefficients[:, 0], least_gain)
    shares = np.einsum("obk,ok->ob", terms, coefficients) + read_share
    misfits = (_standard_scores(curve, shares) ** 2).sum(1)
    rows = np.column_stack([misfits, coefficients[:, 0], offsets, coefficients[:, 1]])
    return [_Model(*row) for row in rows.tolist()]


def _fit_speckle(curve: Curve, known: Known, gain: float | None, offset: float) -> _Model:
    """Return the model of light that is only speckled: it has no Poisson term beyond that of a known gain."""
    signal = (curve.mean - offset).clip(1e-300)
    inverse_rs = np.geomspace(2, _FAINTEST_SPECKLE, 300)[:, None]
    gains = np.full_like(inverse_rs, gain) if gain else _LEAST_POISSON * inverse_rs * signal.mean()
    # Coarse speckle also scatters the blocks' means. Along that scatter, variance grows with the first power.
    log_signal = np.log(signal)
    scatter = inverse_rs * (curve.correlation.spectrum()[0, 0] - 1) / SIDE**2
    scattered_share = (scatter / max(log_signal.var(), 1e-300)).clip(max=1)
    flattening = np.exp(scattered_share * (log_signal.mean() - log_signal))
    speckle_variance = inverse_rs * (signal**2 + curve.scene_variance) * flattening
    scores = _standard_scores(
        curve, (gains * signal + speckle_variance + known.read_variance) / curve.variance
    )
    is_rough = (scores < 0) & (signal >= np.median(signal))
    misfits = np.where(is_rough, np.minimum(scores**2, _MOST_ROUGHNESS_COST), scores**2).sum(1)
    best = misfits.argmin()
    parameters = _CORRELATED_SPECKLE if any(curve.correlation) else _WHITE_SPECKLE
    return _Model(float(misfits[best]), gains[best].item(), offset, inverse_rs[best].item(), parameters)


def _standard_scores(curve: Curve, shares: np.ndarray) -> np.ndarray:
    """Return by how many standard errors a model lies outside the range that each bin allows.

    `shares` is the model's variance over that of each bin.
    """
    shares = shares.clip(1e-3)
    nearest_allowed = shares.clip(curve.least_share, 1)
    return np.log(shares / nearest_allowed) / np.hypot(curve.error, _MODEL_ERROR)


def _find_step(ascending: np.ndarray) -> float | None:
    """Return the spacing of sorted values, or `None` if they do not lie on an even grid."""
    gaps = np.diff(ascending)
    gaps = gaps[gaps > 0]
    if len(gaps) == 0:
        return None
    multiples = np.round(gaps / gaps.min())
    step = float(gaps[multiples == 1].mean())
    is_dense = (multiples == 1).mean() > 0.2
    is_even = np.abs(gaps / step - multiples)[multiples < 20].max() < 0.02
    if is_dense and is_even:
        return step
    return 1.0 if (ascending == ascending.round()).all() and ascending[-1] < _LARGEST_COUNT else None
