"""A result that should not be trusted says so."""

import math

import numpy as np
import pytest
import tifffile

import nbadmm_torch as nb
from benchmarks import scenes
from tests.scenes import PSF, measured


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("tile", [None, 40])
def test_chi2_is_the_mean_squared_residual_on_observed_pixels(tile):
    image, mask = 3 * measured(height=96, width=112).numpy() + 50, np.ones((96, 112), bool)
    image[:20], mask[:20] = 1e4, False
    found = nb.restore(image, PSF, mask=mask, gain=3, offset=50, tile=tile)
    mean = (found.fitted - 50) / 3
    expected = (((image - found.fitted) / 3) ** 2 / (mean + mean**2 / found.r))[mask].mean()
    assert found.chi2 == pytest.approx(expected, rel=1e-4)
    assert found.chi2 == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the solver did not", "ignore:.*spikes sharper")
@pytest.mark.parametrize("fault", [{"psf": scenes.moffat_psf(6)}, {"background": 130}])
def test_a_wrong_psf_or_background_is_reported(fault):
    sky = scenes.sky(40)
    with pytest.warns(UserWarning, match="does not explain the data"):
        found = nb.restore(
            sky.counts[:96, :96], gain=1, offset=0, **{"psf": sky.psf, "background": 100} | fault
        )
    assert found.chi2 > 2


def test_a_run_that_is_cut_short_is_reported():
    layer = nb.NBADMM(PSF, 10, tol=1e-9, iterations=30)
    with pytest.warns(UserWarning, match="did not converge in 30 iterations"):
        found = nb.restore(measured(), regulariser=layer, gain=1, offset=0, r=10)
    assert (found.converged, found.iterations) == (False, 30)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_misfit_at_a_few_bright_stars_is_reported_though_most_pixels_fit():
    stars = np.full((160, 160), 20.0)
    stars[80, 80] = 3e6
    counts = np.random.default_rng(0).poisson(nb.blur(stars, nb.gaussian_psf(13, 1.0)).numpy())
    found = nb.restore(counts, nb.gaussian_psf(13, 1.15), gain=1, offset=0, r=math.inf)
    assert found.chi2 > 3
    assert any("does not explain the data" in note for note in found.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_gain_is_right_or_doubted(data):
    frames = tifffile.imread(data / "reported/gain_2.tif")
    quick = {"regulariser": "learned", "tau": 0.1}
    for frame in frames:
        found = nb.restore(frame, **quick)
        assert found.gain == pytest.approx(2, rel=0.2) or any("determine the gain" in n for n in found.notes)
    assert nb.restore(frames, time_axis=0, **quick).gain == pytest.approx(2, rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_saturated_star_does_not_spoil_the_rest(data):
    image, psf, clean = (
        tifffile.imread(data / f"reported/{n}.tif") for n in ("saturated_star", "psf", "scene")
    )
    far = np.hypot(*(np.indices(image.shape) - np.argwhere(image == 4095).mean(0)[:, None, None])) > 10
    raw, ours = (math.dist(x[far] - 100.0, 2 * clean[far]) for x in (image, nb.restore(image, psf).image))
    assert ours < raw
