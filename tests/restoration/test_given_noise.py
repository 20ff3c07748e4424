"""A read noise or a variance that the caller gives, as for sCMOS cameras and sky-subtracted surveys."""

import math

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks.random_measurements import draw_measurement
from tests.scenes import PSF, psnr, scene

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
REPORTED = ("r", "tau", "alpha", "gain", "offset", "read_noise")
GAIN = 0.02


def survey(seed=0):
    """Galaxies less their sky, with a shallower right third. Returns truth, image and variance."""
    random = np.random.default_rng(seed)
    photons = np.zeros((72, 72))
    photons[12::24, 12::24] = np.geomspace(3e3, 3e5, 9).reshape(3, 3)
    photons = ndimage.gaussian_filter(photons, 1.5)
    sky = np.where(np.arange(72) < 48, 400.0, 1600.0) * np.ones((72, 1))
    mean = nb.blur(photons, PSF).numpy() + sky
    return GAIN * photons, GAIN * (random.poisson(mean) - sky), GAIN**2 * mean


@pytest.mark.parametrize("from_data", [False, True])
def test_a_variance_map_gives_the_gain_and_the_noise_of_the_sky(from_data):
    truth, image, variance = survey()
    if from_data:  # A pipeline knows only the noisy counts.
        variance = variance + GAIN * (image - nb.blur(truth, PSF).numpy())
    found = nb.restore(image, PSF, variance=variance)
    assert (found.gain, found.offset, found.r) == (pytest.approx(GAIN, rel=0.05), 0, math.inf)
    assert np.median(found.read_noise[:, :48]) == pytest.approx(GAIN * 20, rel=0.03)
    assert np.median(found.read_noise[:, 48:]) == pytest.approx(GAIN * 40, rel=0.03)
    assert found.chi2 == pytest.approx(1, abs=0.1)
    assert found.image.sum() == pytest.approx(truth.sum(), rel=0.03)
    assert psnr(found.image, truth) > psnr(image, truth) + 6


def test_reported_values_stand_in_for_a_variance():
    _, image, variance = survey()
    variance[5, 5] = math.inf
    image[5, 5] = 1e6
    found = nb.restore(image, PSF, variance=variance, regulariser="learned")
    again = nb.restore(image, PSF, regulariser="learned", **{name: getattr(found, name) for name in REPORTED})
    np.testing.assert_array_equal(again.image, found.image)
    assert found.image[5, 5] < 1


def test_one_number_is_a_variance_too():
    image = np.random.default_rng(0).normal(scene().numpy() - 8, 3)
    found = nb.restore(image, variance=9, regulariser="learned")
    assert found.read_noise == pytest.approx(3, rel=0.1)
    assert psnr(found.image, scene() - 8) > psnr(image, scene() - 8) + 3


def test_a_lazy_variance_gives_the_same_image():
    _, image, variance = survey()
    expected = nb.restore(image, PSF, variance=variance, regulariser="learned")
    found = nb.restore(da.from_array(image), PSF, variance=da.from_array(variance), regulariser="learned")
    np.testing.assert_allclose(found.image.compute(), expected.image, atol=1e-6)
    np.testing.assert_allclose(found.read_noise.compute(), expected.read_noise)


def test_a_subtracted_sky_is_reported_as_read_noise():
    random = np.random.default_rng(0)
    photons = 30 * (scene(128, 128).numpy() - 25).clip(0)
    image = GAIN * (random.poisson(nb.blur(photons, PSF).numpy().clip(0) + 400) - 400.0)
    found = nb.restore(image, PSF, regulariser="learned")
    assert (found.offset, found.read_noise) == (0, pytest.approx(GAIN * 20, rel=0.1))
    again = nb.restore(image, PSF, regulariser="learned", **{name: getattr(found, name) for name in REPORTED})
    np.testing.assert_array_equal(again.image, found.image)


def test_a_given_read_noise_separates_the_offset_from_it():
    random = np.random.default_rng(0)
    mean = nb.blur(scene(192, 192), PSF).numpy()
    image = 2 * random.poisson(mean) + random.normal(100, 8, mean.shape)
    found = nb.restore(image, PSF, read_noise=8, regulariser="learned")
    assert (found.gain, found.read_noise) == (pytest.approx(2, rel=0.1), 8)
    assert found.offset == pytest.approx(100, abs=8)  # Without it, the offset would be 100 − 8²/2.


def test_a_map_of_read_noise_beats_its_mean():
    random = np.random.default_rng(0)
    clean = scene(64, 64, peak=20).numpy()
    read_noise = np.where(random.random(clean.shape) < 0.05, 40.0, 2.0)
    image = 2 * random.poisson(nb.blur(clean, PSF).numpy()) + random.normal(100, read_noise)
    known = {"gain": 2, "offset": 100, "r": math.inf}
    found = nb.restore(image, PSF, read_noise=read_noise, **known)
    with pytest.warns(UserWarning):
        averaged = nb.restore(image, PSF, read_noise=2.0, **known)
    assert found.read_noise is read_noise
    assert psnr(found.image - 100, 2 * clean) > psnr(averaged.image - 100, 2 * clean) + 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_read_noise_in_a_dim_frame_is_not_taken_for_light_above_a_negative_offset():
    measurement = draw_measurement(31)
    case = measurement.case
    assert case.frame.min() < 0 and case.exposure is not None
    found = nb.restore(case.frame, case.psf, exposure=case.exposure)
    assert found.offset == 0
    assert found.image.mean() == pytest.approx(case.truth.mean(), rel=0.07)
