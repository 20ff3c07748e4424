"""Fitting a pupil to images of beads.

The pupil is first sought on the brightest bead, from several starts. Then all beads are fitted together. A
pixel's variance is taken as a + b·light, which covers photon noise under any gain, offset and read noise.
Least squares with those variances, renewed from the fit, solves the equations of maximum likelihood.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._psf.bead_model import SEARCH_ORDER, BeadModel, Estimate, solve_flux_and_base
from nbadmm_torch._psf.bead_windows import Windows, cut_windows
from nbadmm_torch._psf.diffraction import FIRST_TERM, build_sampler
from nbadmm_torch._psf.optics import FitReport, OpticalPSF
from nbadmm_torch._psf.selection import Field, describe_selection, select_beads
from nbadmm_torch._psf.spots import FWHM, Box

_MOST_BEADS = 30
_MOST_UNEXPLAINED = 0.3
_LARGEST_BEAD = 6.0  # Airy radii.
_WIDEST_SPOT = 3.0  # Over the width that perfect optics would give.
_WIDEST_BLUR = 1.0  # The blur's width at half maximum, in Airy radii.
# The wavefronts that the search starts from, in radians by Noll index.
_STARTS: list[dict[int, float]] = [{}, {11: 0.8}, {11: -0.8}, {6: 1.2}, {6: -1.2}, {5: 1.2}, {5: -1.2}]
_AGREEING_STARTS = 4  # Once so many end at the same minimum, no other start is tried.
_GOOD_START = 0.1  # With less than this unexplained, no other start is tried.
_LEAST_VARIANCE = 0.001  # Over the variance at a bead's peak.
_LARGEST_SCALE = 1.7  # Of the Z step, or of its inverse.
_OUTLYING = 4.0  # Standard deviations, beyond which a pixel's weight falls.
_UNLIKE = 1.5  # A bead is left out if this many times the median share of it is unexplained...
_NEVER_UNLIKE = 0.1  # ...and at least this share.


class _Match(NamedTuple):
    """The fitted beads beside their windows, as (beads, Z, Y, X). Pixels that are not valid are zero."""

    light: np.ndarray  # Without the base.
    residual: np.ndarray
    valid: np.ndarray


@torch.inference_mode(False)  # The fit needs gradients, and its result may be trained.
def fit_psf(
    beads: Tensor | np.ndarray,
    optics: OpticalPSF,
    bead_diameter: float = 0,
    *,
    saturation: float | None = None,
) -> OpticalPSF:
    """Return a copy of `optics` whose aberrations, apodisation and blur explain an image of beads.

    Up to 30 lone beads are fitted together, each with its own position, flux and base. The result is the
    image of a point, without the beads' size or noise, and peaks at index `size // 2`. Its `aberrations`
    and `fit_report` say what was found, and `replace` draws it at another size or sampling. Beads of which
    over 30% stays unexplained raise a `ValueError`.

    Args:
        beads: A Z stack as recorded, with any gain and offset. NaN and masked pixels are left out. One
            plane gives the PSF of that plane, but cannot determine the aberrations.
        optics: The microscope, with the pixel size of `beads`. Its `size` is that of the result only.
        bead_diameter: Of the beads, as solid spheres, in the unit of the pixel size.
        saturation: The value at which the detector clips. By default, flat tops reveal it.
    """
    if not isinstance(optics, OpticalPSF):
        raise TypeError(f"optics must be an OpticalPSF, got {type(optics).__name__}")
    diameter = checks.number(bead_diameter, "bead_diameter", 0)
    if np.ndim(beads) != optics.ndim:
        raise ValueError(
            f"beads has {np.ndim(beads)} axes, but the pixel_size of optics has {optics.ndim}; "
            "a stack needs (Z, Y, X)"
        )
    field = Field.survey(beads, saturation, Box())
    _check_width(field, optics, diameter)
    pixel_size = np.array([optics.microscope.axial_period, *optics.pixel_size][-3:])
    windows, rejected = _choose_windows(field, optics, pixel_size)

    with torch.device("cpu"), torch.autocast("cpu", enabled=False):
        model = BeadModel(optics, windows, pixel_size, diameter)
        estimate = _search_pupil(model, windows.take([0]), optics, field.noise)
        estimate = _place_beads(model, estimate, windows)
        estimate = _refine(model, estimate, windows, optics.order, 15)
        shares = _measure_unexplained(_match(model, estimate, windows), each=True)
        alike = shares <= max(_UNLIKE * np.median(shares), _NEVER_UNLIKE)
        if not alike.all():
            rejected["unlike the rest"] = rejected.get("unlike the rest", 0) + int((~alike).sum())
        windows = windows.take(alike)
        estimate = estimate._replace(positions=estimate.positions[torch.tensor(alike)])
        estimate = _refine(model, estimate, windows, optics.order, 60)
        unexplained = float(_measure_unexplained(_match(model, estimate, windows), each=False))
        peak = _find_peak(model, estimate)

    fitted = optics.replace(origin=peak)
    fitted.load_state_dict(
        {
            "zernike": estimate.zernike,
            "apodisation": estimate.apodisation,
            "blur": estimate.blur.abs(),
            "stretch": estimate.stretch,
        }
    )
    pixel_size[0] *= fitted.arguments()["axial_scale"]
    centres = windows.middles + (estimate.positions.numpy() * model.units + peak) / pixel_size
    fitted.fit_report = FitReport(unexplained, centres[:, -optics.ndim :], rejected)
    _check_fit(fitted, fitted.fit_report)
    return fitted


def _check_width(field: Field, optics: OpticalPSF, diameter: float) -> None:
    """Raise if the spots are so far from the size that the optics give that no fit is worth trying."""
    width = float((field.spots.width[-2:] * optics.pixel_size[-2:]).min())
    if diameter > 2 * width:
        raise ValueError(
            f"bead_diameter is {diameter:g}, but the spots are only {width:.3g} wide; "
            "give it in the unit of the pixel size"
        )
    if diameter > _LARGEST_BEAD * optics.microscope.airy_radius:
        raise ValueError(
            f"beads of diameter {diameter:g} hide a PSF that is about {optics.microscope.airy_radius:.2g} "
            "wide; use smaller ones"
        )
    expected = math.hypot(optics.microscope.airy_radius, diameter, *optics.pixel_size[-2:])
    if width > _WIDEST_SPOT * expected:
        raise ValueError(
            f"these optics cannot explain the beads, which are {width:.3g} wide where about {expected:.3g} "
            "is expected; check the pixel size, the NA, the wavelength and the beads' diameter"
        )


def _choose_windows(
    field: Field, optics: OpticalPSF, pixel_size: np.ndarray
) -> tuple[Windows, dict[str, int]]:
    """Return the windows of the beads to fit, from the brightest down, and the number of others by cause."""
    used, shape, rejected = select_beads(field, None, Box())
    if len(used) > _MOST_BEADS:
        rejected["not needed"] = len(used) - _MOST_BEADS
    if used:
        return cut_windows(field, used[:_MOST_BEADS], optics.microscope, pixel_size, True), rejected
    # Strong aberrations break a bead into lobes that crowd each other. The fit shows whether it is one bead.
    if field.find_fault(0, shape) != "crowded":
        raise ValueError(
            f"{describe_selection(0, rejected)} can be fitted; beads must be whole and unsaturated"
        )
    rejected["crowded"] -= 1
    return cut_windows(field, [0], optics.microscope, pixel_size, False), rejected


def _search_pupil(model: BeadModel, window: Windows, optics: OpticalPSF, noise: float) -> Estimate:
    """Return a pupil that explains one bead roughly. Starts vary, to get past false minima."""
    values = torch.tensor(window.values)
    smooth = ndimage.uniform_filter(window.values, (1, 1, 3, 3)).clip(0)
    weights = torch.tensor(
        window.valid / (1 + smooth / (0.02 * smooth.max())) / max(noise, 1e-3 * smooth.max()) ** 2
    ).float()
    given = Estimate(
        zernike=optics.zernike.detach().cpu().float(),
        apodisation=optics.apodisation.detach().cpu().float(),
        blur=optics.blur.detach().cpu().float().abs().clamp(min=0.5),
        bleaching=torch.tensor(0.0).float(),
        stretch=optics.stretch.detach().cpu().float(),
        positions=torch.zeros(1, 3).float(),
    )
    trials = []
    losses = []
    for change in _STARTS:
        zernike = given.zernike.clone()
        for index, phase in change.items():
            zernike[index - FIRST_TERM : index - FIRST_TERM + 1] += phase
        trial, loss = model.improve(given._replace(zernike=zernike), values, weights, SEARCH_ORDER, 20)
        trials.append(trial)
        losses.append(loss)
        is_confirmed = np.isclose(losses, min(losses), rtol=0.01).sum() >= _AGREEING_STARTS
        if is_confirmed or _measure_unexplained(_match(model, trial, window), each=False) < _GOOD_START:
            break
    return model.improve(trials[np.argmin(losses)], values, weights, optics.order, 20)[0]


def _place_beads(model: BeadModel, estimate: Estimate, windows: Windows) -> Estimate:
    """Return the estimate of one bead with a position for every bead, at the depth that matches it best.

    An aberrated bead has several maxima along Z, and the windows need not be centred on the same one.
    """
    trials = estimate.positions.repeat(25, 1)
    trials[:, 0] = torch.linspace(-1, 1, len(trials)) * model.freedom[0]
    images = model.sample(model.draw_bead(estimate), estimate._replace(positions=trials)).flatten(1)
    values = torch.tensor(windows.values).flatten(1)
    valid = torch.tensor(windows.valid).flatten(1).float()
    scores = values @ images.T / (valid @ images.square().T).sqrt()
    return estimate._replace(positions=trials[scores.argmax(1)])


def _refine(model: BeadModel, estimate: Estimate, windows: Windows, order: int, iterations: int) -> Estimate:
    """Return a better estimate, under the variances that the present one implies."""
    weights = _weigh_pixels(_match(model, estimate, windows))
    return model.improve(
        estimate, torch.tensor(windows.values), torch.tensor(weights).float(), order, iterations
    )[0]


def _match(model: BeadModel, estimate: Estimate, windows: Windows) -> _Match:
    """Return the beads of an estimate, each with the flux and base that suit its window."""
    images = model.sample(model.draw_bead(estimate), estimate)
    values = torch.tensor(windows.values)
    flux, base = solve_flux_and_base(images, values, torch.tensor(windows.valid).float())
    light = (flux * images).numpy()
    residual = windows.values - light - base.numpy()
    return _Match(light * windows.valid, residual * windows.valid, windows.valid)


def _weigh_pixels(match: _Match) -> np.ndarray:
    """Return each pixel's inverse variance, with the variance a + b·light fitted to the residuals."""
    light = match.light.clip(0) / match.light.max()
    stride = int(match.valid.sum()) // 2**17 + 1
    terms = np.stack([np.ones_like(light), light], -1)[match.valid][::stride]
    squares = match.residual[match.valid][::stride] ** 2
    tiny = (1e-4 * match.light.max()) ** 2  # An image without noise still has round-off.
    # Where the model misfits, faint pixels are off by more than their noise, and must not outvote the core.
    least = max(_LEAST_VARIANCE, 2 * float(_measure_unexplained(match, each=False)) ** 2)
    variances = np.full(len(squares), squares.mean() + tiny)
    for _ in range(8):
        limited = np.minimum(squares, _OUTLYING**2 * variances)
        (constant, slope), _ = optimize.nnls(terms / variances[:, None], limited / variances)
        constant = max(constant, least * slope, tiny)
        variances = constant + slope * terms[:, 1]
    variance = constant + slope * light
    # Dirt and faint neighbours are outliers. A misfit in proportion to the light is the model's to mend.
    tolerance = _OUTLYING**2 * variance + (0.5 * match.light) ** 2
    return match.valid / variance / np.maximum(match.residual**2 / tolerance, 1)


def _measure_unexplained(match: _Match, each: bool) -> np.ndarray:
    """Return the norm of the residual beyond its noise over that of the light, for `each` bead or for all.

    Noise is told from misfit by its roughness: it alone has a mixed second difference along Y and X.
    """
    axes = (1, 2, 3) if each else None
    rough = np.where(match.valid, match.residual, np.nan)
    rough = np.diff(np.diff(rough, 2, axis=2), 2, axis=3) / 6
    noise = np.nanmean(rough**2, axes) * match.valid.sum(axes)
    misfit = (np.square(match.residual).sum(axes) - noise).clip(0)
    return np.sqrt(misfit / (np.square(match.light).sum(axes) + misfit))


def _find_peak(model: BeadModel, estimate: Estimate) -> list[float]:
    """Return where the image of a point is brightest, as lengths along (Z, Y, X). A plane keeps its Z."""
    volume = model.draw_point(estimate)
    peak = np.zeros(3)
    reach = 2 * model.freedom * model.units / model.steps
    for _ in range(3):
        trials = np.linspace(peak - reach, peak + reach, 41).T
        image = volume
        for line, nodes, blur in zip(trials, model.nodes, (0, 1, 1), strict=True):
            sampler = build_sampler(
                torch.tensor(line).float(), nodes, 0, blur * estimate.blur * model.blur_unit
            )
            image = torch.tensordot(image, sampler, ([0], [1]))  # This axis goes last, so all come round.
        peak = trials[range(3), np.unravel_index(int(image.argmax()), image.shape)]
        reach = reach / 10
    return (peak * model.steps).tolist()


def _check_fit(fitted: OpticalPSF, report: FitReport) -> None:
    """Raise if the pupil does not explain the beads, and warn if the beads do not determine the pupil."""
    advice = (
        "check the pixel size, the Z step, the NA, the wavelength, the index, the pinhole and the beads' size"
    )
    if not report.unexplained <= _MOST_UNEXPLAINED:
        raise ValueError(f"these optics cannot explain the beads: they were fitted to {report}; {advice}")
    blur = FWHM * fitted.arguments()["blur"]
    if blur > _WIDEST_BLUR * fitted.microscope.airy_radius:
        raise ValueError(
            f"these optics cannot explain the beads, except with a blur that is {blur:.3g} wide, which is "
            f"more than their own PSF; {advice}"
        )
    scale = fitted.arguments()["axial_scale"]
    if not 1 / _LARGEST_SCALE <= scale <= _LARGEST_SCALE:
        raise ValueError(
            f"these optics cannot explain the beads, except with {scale:.2g} times the Z step; {advice}"
        )
    if fitted.ndim == 2:
        warnings.warn(
            "one plane of beads does not determine the aberrations, so the fit holds only for that plane",
            stacklevel=3,
        )
