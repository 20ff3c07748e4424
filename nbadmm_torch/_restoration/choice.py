"""Step 3: the regularisation, chosen on a part of the sample."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.defaults import Defaults
from nbadmm_torch._iteration.problem import Measurement, per_image
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._iteration.start import smoothed
from nbadmm_torch._restoration.calibration import Calibration
from nbadmm_torch._restoration.correlation import Correlation
from nbadmm_torch._restoration.holdout import Holdout, hidden_photons, hidden_pixels
from nbadmm_torch._restoration.inspection import Inspection
from nbadmm_torch._restoration.members import KINDS, Member, Solver
from nbadmm_torch._restoration.recipe import Recipe, scale_of
from nbadmm_torch._restoration.search import Search
from nbadmm_torch._restoration.setup import Setup
from nbadmm_torch._restoration.unresolved import unresolved_in

_SEARCH_PIXELS = 1 << 18  # More would fix τ better than it matters.
_SHARP = 0.45  # The norm of a PSF too narrow to make neighbours alike: a Gaussian of width 0.6.
_BRIGHT = (
    2.0  # Times the image's noise. Noisier pixels count for less, so a few sources cannot outvote the rest.
)


def choose(
    found: Inspection,
    calibration: Calibration,
    setup: Setup,
    whole: bool,
    advance: Callable[[float], None],
) -> Recipe:
    """`whole` says that the sample's windows are whole frames.

    The search ignores a given τ or α, so that passing the reported ones back repeats it.
    """
    sample = calibration.applied(found.sample)
    typical = scale_of(sample, calibration.counting, setup)
    solver = Solver(setup, typical, typical, unit=float(np.mean(sample.unit)))
    if setup.regulariser == "deep":  # Told the noise, it is at its best.
        members: tuple[Member, ...] = (Member("deep", solver.natural_tau("deep")),)
    else:
        search = _search(found, calibration, solver, whole)
        decided = sample.tau is not None and setup.regulariser in KINDS
        members = (search.first(setup.regulariser),) if decided else search.blend(advance)
        solver = replace(solver, alpha=search.alpha(members[0]) if sample.alpha is None else 0.0)
    return Recipe(calibration.counting, found.saturation, solver, members)


def _search(found: Inspection, calibration: Calibration, solver: Solver, whole: bool) -> Search:
    sample, counting, setup = calibration.applied(found.sample), calibration.counting, solver.setup
    part = _part_to_search(found, _SEARCH_PIXELS / setup.shares)
    seen = counting.measurement(sample[part], replace(setup, dtype=torch.float32))
    seen = seen.hiding(unresolved_in(seen, setup.psf))
    saturated = torch.from_numpy(found.saturated[part]).to(setup.device)
    if len(set(found.times)) > 1:
        own = [scale_of(sample[found.times == time], counting, setup) for time in found.times[part]]
        solver = replace(solver, scale=Scale(*map(torch.cat, zip(*own, strict=True))))
    if not whole:  # A window does not wrap around, even if the image does.
        solver = replace(solver, setup=replace(setup, geometry=setup.geometry._replace(boundary="open")))
    return Search(solver, _holdout(seen, saturated, solver, counting.correlation))


def _part_to_search(found: Inspection, budget: float) -> np.ndarray:
    """Windows from bright to dim, as many as the budget allows."""
    observed, space = found.observed, tuple(range(1, found.observed.ndim))
    sizes = observed.sum(space)
    usable = np.flatnonzero(sizes >= sizes.max() / 4)
    means = np.where(observed, found.sample.image, 0).sum(space, np.float64)[usable] / sizes[usable]
    count = min(len(usable), math.ceil(budget / observed[0].size))
    return usable[means.argsort()[::-1][np.arange(count) * len(usable) // count]]


def _holdout(seen: Measurement, saturated: Tensor, solver: Solver, correlation: Correlation) -> Holdout:
    """Hide pixels if blur lets neighbours tell a pixel's light. Otherwise hide photons."""
    psf = solver.setup.detected_psf()
    if psf is None or psf.norm() > _SHARP:
        holdout = hidden_photons(seen, saturated, correlation)
    else:
        holdout = hidden_pixels(seen, saturated, any(correlation))
    shown, scale = holdout.shown, Scale(*(x.to(seen.counts) for x in solver.scale))
    width = 1.5 + Defaults.of(scale, shown.ndim, 1).start_width
    mean = shown.expected(smoothed(shown, width, solver.setup.geometry.boundary).relu())
    noise = (mean * (1 + shown.phi * mean)).sqrt().clamp(min=1)
    usual = scale.noise * solver.setup.shares**0.5  # Of a whole pixel of the detector.
    return holdout.in_units_of(noise.maximum(per_image(_BRIGHT * usual, noise)), noise)
