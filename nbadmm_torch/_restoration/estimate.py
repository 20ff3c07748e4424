"""From one frame to its recipe: the noise model first, then the regularisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._iteration.start import Scale
from nbadmm_torch._restoration.blocks import curve_of
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise import Noise, fit_noise, saturation_level
from nbadmm_torch._restoration.recipe import Fit, Member, Recipe, Setup, hiding
from nbadmm_torch._restoration.search import Holdout, choose_alpha, choose_members

_SEARCH_PIXELS = 1 << 18


@dataclass(frozen=True)
class Wishes:
    """What the caller fixed about the estimation."""

    alpha: float | None
    kinds: tuple[str, ...]
    saturation: float | None
    repeats: np.ndarray | None


class Estimate(NamedTuple):
    frame: Frame  # With every number filled in.
    recipe: Recipe
    notes: list[str]


def estimate(frame: Frame, setup: Setup, wishes: Wishes, advance: Callable[[float], None]) -> Estimate:
    sample = frame.sample((1,) * setup.ndim if setup.psf is None else tuple(setup.psf.shape))
    observed, notes = sample.observed(), []
    if not observed.any():
        raise ValueError("image has no observed pixel: all that were examined are NaN, infinite or masked")
    saturation = saturation_level(sample.image[observed]) if wishes.saturation is None else wishes.saturation
    saturated = observed & (sample.image >= saturation)
    if (saturated == observed).all():
        raise ValueError(f"every pixel of image is at or above saturation={saturation:g}")
    if saturated.any():
        notes.append(
            f"{saturated.mean():.2%} of the pixels are saturated at {saturation:g}; taken as lower bounds"
        )

    found, correlated = _noise(sample, observed & ~saturated, saturation, wishes.repeats, notes)
    frame, sample = replace(frame, **found), replace(sample, **found)
    recipe = Recipe(setup, _pedestal(sample, observed, notes), _darkest(sample, observed), saturation)
    recipe = replace(recipe, scale=_scale(recipe, sample))

    part = _part_to_search(sample, observed)
    seen = replace(recipe, setup=replace(setup, dtype=torch.float32)).measurement(sample[part])
    if saturated[part].any():
        seen = hiding(seen, torch.from_numpy(saturated[part]).to(setup.device))
    # A window does not wrap around, even if the image does.
    searched = setup if sample.image.shape[1:] == frame.image.shape else replace(setup, boundary="open")
    holdout = Holdout(seen, replace(recipe, setup=searched), correlated)
    members, alpha = _regularisation(holdout, frame.tau, wishes, advance)
    recipe = replace(recipe, members=members, alpha=alpha)
    tau_map = seen.field(sample[part].tau, "tau") if np.ndim(sample.tau) else None
    if tau_map is not None:
        recipe = replace(recipe, typical_tau=tau_map.mean().item())

    level, noise, grain = recipe.scale
    sparse = noise / grain > 2 * level and grain < 4  # The root mean square is far above the mean.
    if frame.background is not None or recipe.pedestal or sparse:
        recipe = replace(recipe, floor=_floor(replace(recipe, setup=searched).blend(seen, tau_map), seen))
    return Estimate(replace(frame, tau=members[0].tau) if frame.tau is None else frame, recipe, notes)


def _regularisation(
    holdout: Holdout, tau: Any, wishes: Wishes, advance: Callable[[float], None]
) -> tuple[tuple[Member, ...], float]:
    """The blend and α. The search ignores a given τ or α, so passing the reported ones back repeats it."""
    members: tuple[Member, ...] = (holdout.default(wishes.kinds[0], 0.0),)
    if tau is None or len(wishes.kinds) > 1:
        members = choose_members(holdout, wishes.kinds, advance)
    alpha = choose_alpha(holdout, members[0]) if wishes.alpha is None else wishes.alpha
    factor = 1.0 if tau is None else (1.0 if np.ndim(tau) else tau) / members[0].tau
    return tuple(member._replace(tau=member.tau * factor) for member in members), alpha


def _pedestal(sample: Frame, observed: np.ndarray, notes: list[str]) -> float:
    """Enough counts to lift the pixels below the offset to zero, far outliers apart."""
    counts = ((sample.image.astype(np.float64) - sample.offset) / sample.gain)[observed]
    if counts.min() >= -0.01:
        return 0.0
    pedestal = min(-float(counts.min()), max(-2 * float(np.quantile(counts, 1e-3)), 0.0))
    if (lost := np.mean(counts + pedestal <= -0.01)) > 0:
        notes.append(f"{lost:.3%} of the pixels lie far below the offset; they are treated as unobserved")
    return pedestal


def _darkest(sample: Frame, observed: np.ndarray) -> float:
    if np.ndim(sample.offset) or np.ndim(sample.gain) or sample.image[observed].min() < 0:
        return 0.0
    return max(-sample.offset / sample.gain, 0.0)


def _floor(fit: Fit, seen: Measurement) -> float:
    """The level to take off the scene so that the fit holds no more counts than were observed.

    Where the scene is dark, f ≥ 0 keeps upward noise and rejects downward noise, which leaves a faint haze.
    Removing a level, rather than scaling, spares the flux of sources.
    """
    wanted = seen.mean(fit.scene + seen.counts - fit.mean).sum()
    low, high = 0.0, fit.scene.mean().item() * 3
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if seen.mean((fit.scene - middle).relu()).sum() > wanted else (low, middle)
    return low


def _noise(
    sample: Frame, valid: np.ndarray, saturation: float, repeats: np.ndarray | None, notes: list[str]
) -> tuple[dict[str, float], bool]:
    """Those of gain, offset and r that were not given, and whether neighbours are correlated."""
    values = sample.image
    if repeats is not None:
        values, valid = repeats, np.isfinite(repeats) & (repeats < saturation)
    gain, offset = sample.gain, sample.offset
    if np.ndim(offset) or np.ndim(gain):  # Take the maps out, and fit what is left.
        if repeats is not None:
            raise ValueError("frames cannot be combined with a map of gain or offset")
        if offset is not None:
            values, offset = values - np.asarray(offset, np.float64), 0.0
        if np.ndim(gain):
            if offset is None:
                notes.append("an offset cannot be estimated under a map of gain; it is taken as 0")
            values, gain, offset = values / gain, 1.0, 0.0
    curve = curve_of(values, valid, repeated=repeats is not None)
    given = Noise(gain, offset, None if sample.r is None else float(np.median(sample.r)))
    noise, doubt = fit_noise(curve, values[valid], given)
    if doubt:
        notes.append(doubt)
    if curve.correlated:
        notes.append(
            "the noise is correlated between neighbouring pixels, which the model does not describe; "
            "the result may be under-smoothed, and gain and r are only effective values"
        )
    return {k: v for k, v in noise._asdict().items() if getattr(sample, k) is None}, curve.correlated


def _scale(recipe: Recipe, sample: Frame) -> tuple[float, float, float]:
    """Level, noise and grain of all the windows together."""
    joined = replace(sample, **{name: np.concatenate(list(array)) for name, array in sample.maps().items()})
    level, noise, grain, _ = Scale.of(recipe.measurement(joined))
    return level.item(), noise.item(), grain.item()


def _part_to_search(sample: Frame, observed: np.ndarray) -> np.ndarray:
    """Windows from dim to bright, as many as the budget allows."""
    space = tuple(range(1, observed.ndim))
    usable = np.flatnonzero(observed.sum(space) >= observed.sum(space).max() / 4)
    means = np.where(observed, sample.image, 0).sum(space, np.float64)[usable] / observed.sum(space)[usable]
    count = min(len(usable), math.ceil(_SEARCH_PIXELS / observed[0].size))
    return usable[means.argsort()[::-1][np.arange(count) * len(usable) // count]]
