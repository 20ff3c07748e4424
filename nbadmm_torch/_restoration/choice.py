"""Step 3: the regularisation, chosen on a part of the sample."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement, per_image
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._iteration.start import smoothed
from nbadmm_torch._restoration.calibration import Calibration
from nbadmm_torch._restoration.correlation import Correlation
from nbadmm_torch._restoration.counting import Counting
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.holdout import Holdout, hidden_photons, hidden_pixels
from nbadmm_torch._restoration.inspection import Inspection
from nbadmm_torch._restoration.margins import trimmed
from nbadmm_torch._restoration.members import KINDS, Member, Solver, start_width
from nbadmm_torch._restoration.patches import folds_of, gathered, patches_in
from nbadmm_torch._restoration.recipe import Recipe, scale_of
from nbadmm_torch._restoration.search import Search
from nbadmm_torch._restoration.setup import Setup
from nbadmm_torch._restoration.tuning import first_guess
from nbadmm_torch._restoration.unresolved import unresolved_in

_SHARP = 0.45  # The norm of a PSF too narrow to make neighbours alike: a Gaussian of width 0.6.
_BRIGHT = 2.0  # Times the image's noise. Noisier pixels count less, so a few cannot outvote the rest.


def choose(
    found: Inspection,
    calibration: Calibration,
    setup: Setup,
    whole: bool,
    advance: Callable[[float], None],
) -> Recipe:
    """`whole` says that the sample's windows are whole frames.

    The search ignores a given τ, so that passing the reported one back repeats it.
    """
    sample = calibration.applied(found.sample)
    typical = scale_of(sample, calibration.counting, setup)
    solver = Solver(trimmed(setup, typical), typical, typical, unit=float(np.mean(sample.unit)))
    kind = setup.regulariser
    known = kind == "deep" and not calibration.curve.correlated  # It needs only to be told the noise.
    if kind in KINDS and (known or sample.tau is not None):
        members: tuple[Member, ...] = (first_guess(solver, kind),)
    else:
        members = _search(found, sample, calibration.counting, solver, whole).blend(advance)
    return Recipe(calibration.counting, found.saturation, solver, members)


def _search(found: Inspection, sample: Frame, counting: Counting, solver: Solver, whole: bool) -> Search:
    setup, patches = solver.setup, patches_in(sample, found.observed, solver.setup)
    folds = folds_of(patches, found.observed, setup)
    patches *= folds
    part = replace(sample, **{name: gathered(array, patches) for name, array in sample.maps().items()})
    seen = counting.measurement(part, replace(setup, dtype=torch.float32))
    seen = seen.hiding(unresolved_in(seen, setup.psf))
    saturated = torch.from_numpy(gathered(found.saturated, patches)).to(setup.device)
    if len(set(found.times)) > 1:
        times = [found.times[patch.window] for patch in patches]
        own = {time: scale_of(sample[found.times == time], counting, setup) for time in set(times)}
        solver = replace(solver, scale=Scale(*map(torch.cat, zip(*map(own.get, times), strict=True))))
    if not whole or part.image.shape[1:] != sample.image.shape[1:]:  # A part does not wrap around.
        solver = replace(solver, setup=replace(setup, geometry=setup.geometry._replace(boundary="open")))
    return Search(solver, _holdout(seen, saturated, solver, counting.correlation, folds))


def _holdout(
    seen: Measurement, saturated: Tensor, solver: Solver, correlation: Correlation, folds: int
) -> Holdout:
    """Hide pixels if blur lets neighbours tell a pixel's light. Otherwise hide photons."""
    psf = solver.setup.detected_psf()
    if psf is None or psf.norm() > _SHARP:
        holdout = hidden_photons(seen, saturated, correlation, folds)
    else:
        holdout = hidden_pixels(seen, saturated, any(correlation), folds)
    shown, scale = holdout.shown, Scale(*(x.to(seen.counts) for x in solver.scale))
    width = 1.5 + start_width(scale, shown.ndim)
    mean = shown.expected(smoothed(shown, width, solver.setup.geometry.boundary).relu())
    variance = shown.variance(mean)
    noise = variance.sqrt().clamp(min=1)
    usual = scale.noise * solver.setup.shares**0.5  # Of a whole pixel of the detector.
    return holdout.in_units_of(noise.maximum(per_image(_BRIGHT * usual, noise)), variance)
