"""From one frame to its recipe: the noise model first, then the regularisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._iteration.start import Scale
from nbadmm_torch._restoration.blocks import Curve, curve_of
from nbadmm_torch._restoration.counting import Counting
from nbadmm_torch._restoration.flux import Flux
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.holdout import hidden_photons, hidden_pixels
from nbadmm_torch._restoration.members import Member, Setup, Solver
from nbadmm_torch._restoration.noise import Noise, fit_noise, saturation_level
from nbadmm_torch._restoration.recipe import Recipe
from nbadmm_torch._restoration.search import Search
from nbadmm_torch._restoration.spikes import spikes_in
from nbadmm_torch._restoration.wiener import wiener_share

_SEARCH_PIXELS = 1 << 18
_SHARP = 0.45  # The norm of a PSF too narrow to make neighbours alike: a Gaussian of width 0.6.
_UNPREDICTABLE = 1.5  # The squared error at hidden pixels, over the noise variance.


@dataclass(frozen=True)
class Wishes:
    """What the caller fixed about the estimation."""

    alpha: float | None
    kinds: tuple[str, ...]
    saturation: float | None
    repeats: np.ndarray | None


class NothingObservedError(ValueError):
    pass


class Estimate(NamedTuple):
    frame: Frame  # With every number filled in.
    recipe: Recipe
    notes: list[str]


def estimate(frame: Frame, setup: Setup, wishes: Wishes, advance: Callable[[float], None]) -> Estimate:
    sample = frame.sample((1,) * setup.ndim if setup.psf is None else tuple(setup.psf.shape))
    observed, notes = sample.observed(), list[str]()
    if not observed.any():
        raise NothingObservedError("image has no observed pixel: all that were examined are NaN or masked")
    saturation = _saturation(sample.image[observed], wishes.saturation, notes)
    saturated = observed & (sample.image >= saturation)
    found, curve = _noise(sample, observed & ~saturated, saturation, wishes.repeats, notes)
    frame, sample = replace(frame, **found), replace(sample, **found)
    counting = Counting.of(sample, observed, notes)
    solver = Solver(setup, _scale(counting.measurement(sample.joined(), setup), setup, notes))

    part = _part_to_search(sample, observed)
    seen = counting.measurement(sample[part], replace(setup, dtype=torch.float32))
    seen = seen.hiding(spikes_in(seen, setup.psf) | torch.from_numpy(saturated[part]).to(setup.device))
    if sample.image.shape[1:] != frame.image.shape:  # A window does not wrap around, even if the image does.
        solver = replace(solver, setup=replace(setup, boundary="open"))
    search = _search(seen, solver, curve, 1.0 if np.ndim(sample.gain) else sample.gain)
    members, alpha = _regularisation(search, frame.tau, wishes, advance)

    tau_map = seen.field(sample[part].tau, "tau") if np.ndim(sample.tau) else None
    solver = replace(solver, alpha=alpha, typical_tau=1.0 if tau_map is None else tau_map.mean().item())
    recipe = Recipe(counting, saturation, solver, members)
    if frame.background is not None or counting.pedestal or counting.darkest or solver.scale.sparsity > 2:
        solver = replace(solver, flux=Flux.balancing(*recipe.blend(seen, tau_map), seen))
    recipe = replace(recipe, solver=replace(solver, setup=setup))
    if len(wishes.kinds) > 1 and setup.psf is None and not curve.correlated:
        recipe = replace(recipe, wiener_share=wiener_share(solver.scale))
    return Estimate(replace(frame, tau=members[0].tau) if frame.tau is None else frame, recipe, notes)


def _saturation(values: np.ndarray, given: float | None, notes: list[str]) -> float:
    level = saturation_level(values) if given is None else given
    if (share := np.mean(values >= level)) == 1:
        raise ValueError(f"every pixel of image is at or above saturation={level:g}")
    if share:
        notes.append(f"{share:.2%} of the pixels are saturated at {level:g}; taken as lower bounds")
    return level


def _scale(seen: Measurement, setup: Setup, notes: list[str]) -> Scale:
    spikes = spikes_in(seen, setup.psf)
    if setup.psf is not None and spikes.any():
        notes.append(
            f"{spikes.float().mean():.2g} of the pixels are spikes sharper than the PSF allows, such as "
            "hot pixels or cosmic rays; they are treated as unobserved"
        )
    return Scale.of(seen.hiding(spikes))


def _search(seen: Measurement, solver: Solver, curve: Curve, gain: float) -> Search:
    """Hide pixels, unless the image is so sharp and clean that its detail cannot be told from neighbours."""
    holdout, psf = hidden_pixels(seen, curve.correlated), solver.setup.psf
    if not len(holdout):
        return Search(solver, holdout)
    first = Search(solver, holdout).default("learned", 0.0)
    mean = solver.fit(holdout.shown, first).mean
    sharp = len(curve.mean) and not curve.correlated and (psf is None or psf.norm() > _SHARP)
    if sharp and holdout.residual(mean).square().mean() * gain**2 > _UNPREDICTABLE * curve.variance.mean():
        holdout = hidden_photons(seen)
        mean = solver.fit(holdout.shown, first).mean
    # Plain squared error, except that a few bright sources must not outvote the rest.
    unit = solver.local_noise(holdout.shown).clamp(min=2) * solver.scale.noise.item()
    return Search(solver, holdout.in_units_of(unit).without_outliers(mean))


def _regularisation(
    search: Search, tau: Any, wishes: Wishes, advance: Callable[[float], None]
) -> tuple[tuple[Member, ...], float]:
    """The blend and α. The search ignores a given τ or α, so passing the reported ones back repeats it."""
    members: tuple[Member, ...] = (search.default(wishes.kinds[0], 0.0),)
    if tau is None or len(wishes.kinds) > 1:
        members = search.blend(wishes.kinds, advance)
    alpha = search.alpha(members[0]) if wishes.alpha is None else wishes.alpha
    factor = 1.0 if tau is None else (1.0 if np.ndim(tau) else tau) / members[0].tau
    return tuple(member._replace(tau=member.tau * factor) for member in members), alpha


def _noise(
    sample: Frame, valid: np.ndarray, saturation: float, repeats: np.ndarray | None, notes: list[str]
) -> tuple[dict[str, float], Curve]:
    """Those of gain, offset and r that were not given, and the curve that they were fitted to."""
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
    return {k: v for k, v in noise._asdict().items() if getattr(sample, k) is None}, curve


def _part_to_search(sample: Frame, observed: np.ndarray) -> np.ndarray:
    """Windows from dim to bright, as many as the budget allows."""
    space = tuple(range(1, observed.ndim))
    usable = np.flatnonzero(observed.sum(space) >= observed.sum(space).max() / 4)
    means = np.where(observed, sample.image, 0).sum(space, np.float64)[usable] / observed.sum(space)[usable]
    count = min(len(usable), math.ceil(_SEARCH_PIXELS / observed[0].size))
    return usable[means.argsort()[::-1][np.arange(count) * len(usable) // count]]
