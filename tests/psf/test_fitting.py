"""`fit_psf`, on beads from a simulator that shares no code with it."""

import numpy as np
import pytest
import tifffile
import torch

import nbadmm_torch as nb
from benchmarks import pupils
from benchmarks.beads import DIAMETER, MEASURED
from nbadmm_torch._psf.window import is_off_centre

pytestmark = pytest.mark.slow
SHAPE = (17, 40, 40)
MILD = pupils.Instrument(aberrations=pupils.draw_aberrations(0.1, 0))


def record_bead(instrument=MILD, at=(8.3, 19.6, 20.2), shape=SHAPE, diameter=0):
    return pupils.record(2000 * instrument.image_beads(shape, np.array([at]), diameter))


def fit(beads, instrument=MILD, diameter=0, **changes):
    return nb.fit_psf(beads, nb.OpticalPSF(**instrument.settings | {"size": 15} | changes), diameter)


def wavefront_error(fitted, instrument=MILD):
    return pupils.measure_wavefront_error(fitted.aberrations, instrument.aberrations)


def test_one_bead_gives_the_wavefront_and_the_psf_of_a_point():
    optics = nb.OpticalPSF(**MILD.settings, size=(41, 31, 31))
    with torch.inference_mode():
        fitted = nb.fit_psf(record_bead(diameter=0.2), optics, bead_diameter=0.2)
    assert wavefront_error(fitted) < 0.02 and fitted.fit_report.unexplained < 0.03
    assert not any(optics.aberrations.values())
    # It is deeper than the stack, and its origin is where the point is brightest.
    psf = fitted().detach().numpy()
    origin = np.array(fitted.origin) / MILD.pixel_size
    expected = MILD.image_point(psf.shape, (20, 15, 15) - origin)
    np.testing.assert_allclose(psf, expected / expected.sum(), atol=0.03 * psf.max())
    assert np.unravel_index(psf.argmax(), psf.shape) == (20, 15, 15) and not is_off_centre(psf)
    np.testing.assert_allclose(fitted.fit_report.centres[0], origin + np.array([8.3, 19.6, 20.2]), atol=0.1)


def test_beads_of_any_flux_and_depth_are_fitted_among_a_pair_and_bad_pixels():
    shape = (17, 80, 120)
    places = np.array([[8, 20.2, 20], [6.6, 20, 60.5], [9.4, 60.7, 20], [8, 60, 60]])
    photons = sum(
        peak * MILD.image_beads(shape, at[None])
        for peak, at in zip((3000, 2000, 1000, 1500), places, strict=True)
    )
    photons += 2500 * MILD.image_beads(shape, np.array([[8, 40, 99], [8, 40, 102]]))
    image = pupils.record(photons + np.linspace(0, 10, 120))
    image[:, 30, 25] = 9000
    image[:, 10, 50:55] = np.nan
    fitted = fit(image)
    assert wavefront_error(fitted) < 0.02 and len(fitted.fit_report.centres) == 4


@pytest.mark.parametrize(
    ("aberrations", "plane"),
    [({6: 0.25}, 12), (pupils.draw_aberrations(0.25, 3), 12), (MILD.aberrations, 3.5)],
)
def test_strong_aberrations_and_a_bead_near_the_end_of_the_stack(aberrations, plane):
    instrument = pupils.Instrument(aberrations=aberrations)
    fitted = fit(record_bead(instrument, (plane, 24.4, 23.7), (25, 48, 48)), instrument)
    assert wavefront_error(fitted, instrument) < 0.02


def test_fine_pixels_in_nanometres_with_a_wrong_z_step():
    instrument = pupils.Instrument(pixel_size=(0.08, 0.04, 0.04), aberrations=MILD.aberrations)
    beads = record_bead(instrument, (20.3, 35.5, 36.2), (41, 72, 72))
    fitted = fit(beads, wavelength=520, pixel_size=(70, 40, 40))
    assert wavefront_error(fitted) < 0.02
    assert fitted.arguments()["axial_scale"] == pytest.approx(80 / 70, rel=0.02)


def test_a_confocal_bead():
    """The simulator has no pinhole, but a closed one squares the PSF."""
    instrument = pupils.Instrument(pixel_size=(0.2, 0.02, 0.02), aberrations={6: 0.06, 8: 0.06})
    squared = instrument.image_point((13, 90, 90), (6.2, 44, 45.5)) ** 2
    photons = squared.reshape(13, 30, 3, 30, 3).sum((2, 4))
    fitted = fit(pupils.record(5000 * photons / photons.max()), pixel_size=(0.2, 0.06, 0.06), pinhole=0)
    assert wavefront_error(fitted, instrument) < 0.02


def test_one_plane_gives_its_own_psf_with_a_warning():
    plane = MILD.image_point((1, 41, 41), (0, 20, 20))[0]
    with pytest.warns(UserWarning, match="only for that plane"):
        fitted = fit(pupils.record(5000 * plane / plane.max()), pixel_size=0.1, size=41)
    assert fitted.fit_report.unexplained < 0.05 and fitted.ndim == 2
    assert fitted().max().item() == pytest.approx(plane.max() / plane.sum(), rel=0.1)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"na": 0.7}, "cannot explain the beads.*unexplained"),
        ({"pixel_size": (0.25, 0.2, 0.2)}, "cannot explain the beads"),
        ({"pixel_size": 0.1}, "needs .Z, Y, X"),
        ({"diameter": 200}, "unit of the pixel size"),
        ({"diameter": -1}, "bead_diameter"),
    ],
)
def test_trouble_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        fit(record_bead(), **changes)


def test_a_saturated_bead_is_refused():
    with pytest.raises(ValueError, match="1 saturated"):
        fit(record_bead().clip(max=1500))


def test_measured_beads_have_coma_and_are_mostly_explained(data):
    stack = tifffile.imread(data / "instruments/beads_200nm_stack.tif")[:, :90, 70:220]
    fitted = fit(stack, MEASURED, DIAMETER)
    assert fitted.fit_report.unexplained < 0.17
    assert max(fitted.aberrations, key=lambda index: abs(fitted.aberrations[index])) == 7
