"""Data unlike a dim, blurred photograph: sharp and bright, sparse, or from a faulty detector."""

import math

import numpy as np
import pytest
from scipy import ndimage
from skimage import data as photographs

import nbadmm_torch as nb
from benchmarks import scenes
from tests.scenes import PSF, measured, psnr, scene

SIZE = {"height": 96, "width": 112}
CLEAN = scene(**SIZE).numpy()
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def poisson(mean):
    return np.random.default_rng(0).poisson(mean)


@pytest.mark.parametrize("peak", [300, 3000, 60000])
@pytest.mark.parametrize("name", ["camera", "grass", "gravel"])
def test_a_sharp_bright_image_is_not_made_worse(name, peak):
    clean = getattr(photographs, name)()[128:320, 128:320] * (peak / 255)
    counts = poisson(clean)
    assert psnr(nb.restore(counts).image, clean) > psnr(counts, clean) - 0.1


def test_hot_pixels_cost_next_to_nothing():
    counts = measured(**SIZE).numpy()
    spoiled = counts.copy()
    spoiled[7::23, 5::31] = 4000
    found = nb.restore(spoiled, PSF)
    assert any("hot pixels" in note for note in found.notes)
    assert psnr(found.image, CLEAN) > psnr(nb.restore(counts, PSF).image, CLEAN) - 0.5


def test_one_bright_star_does_not_spoil_the_rest():
    starry = CLEAN.copy()
    starry[10, 10] = 1e5
    plain, found = (nb.restore(poisson(nb.blur(x, PSF).numpy()), PSF).image for x in (CLEAN, starry))
    assert psnr(found[24:], CLEAN[24:]) > psnr(plain[24:], CLEAN[24:]) - 0.5
    assert (found - CLEAN)[6:15, 6:15].sum() == pytest.approx(1e5, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [12, 2004])
def test_textured_nuclei_are_not_taken_for_flat_shapes(seed):
    """Total variation predicts their blur as well as the layers do, and is 5 dB further from the truth."""
    rng, psf = np.random.default_rng(seed), scenes.moffat_psf(5, 10)
    plane = scenes.specimen("nuclei", (30, 148, 148), rng)[13:17].sum(0)
    nuclei = scenes.observed(scenes.at_peak(plane, psf, 300), psf, 30, rng, 50)
    assert psnr(nb.restore(nuclei.counts, psf, background=30).image, nuclei.truth) > 30.5


def test_stars_are_sharpened_and_keep_their_flux():
    stars, psf = np.zeros((96, 96)), nb.gaussian_psf(17, 2)
    stars[12::24, 12::24] = 2000
    counts = poisson(nb.blur(stars, psf).numpy() + 1)
    image = nb.restore(counts, psf, background=1).image
    near = ndimage.maximum_filter(stars, 9) > 0
    assert image[near].sum() == pytest.approx(stars.sum(), rel=0.05)
    assert image[stars > 0].mean() > 2 * counts[stars > 0].mean()


def test_noise_in_a_measured_psf_is_not_clipped_into_a_halo():
    psf = nb.gaussian_psf(41, 1.2).numpy()
    noisy = psf + np.random.default_rng(1).normal(0, 0.005 * psf.max(), psf.shape)
    exact, rough = (nb.restore(measured(**SIZE).numpy(), kernel).image for kernel in (psf, noisy))
    assert psnr(rough, CLEAN) > psnr(exact, CLEAN) - 0.5


def test_a_camera_offset_left_in_the_psf_is_reported():
    found = nb.restore(measured().numpy(), nb.gaussian_psf(21, 1.2) + 1e-3)
    assert any("camera offset" in note for note in found.notes)


@pytest.mark.parametrize("r", [0.2, 0.5])
def test_very_dispersed_counts_beat_any_gaussian_filter(r):
    counts = measured(r, **SIZE).numpy()
    best = max(psnr(ndimage.gaussian_filter(counts, width), CLEAN) for width in (3, 4, 6, 8))
    assert psnr(nb.restore(counts, PSF).image, CLEAN) > best - 0.2


def test_a_dropped_frame_does_not_stop_a_stack():
    counts = measured().numpy()
    found = nb.restore(np.stack([counts * math.nan, counts]), PSF)
    assert any("(0,) has no observed pixel" in note for note in found.notes)
    np.testing.assert_array_equal(found.image, [0 * counts, nb.restore(counts, PSF).image])


@pytest.mark.slow
def test_maps_and_whole_tiles_may_be_unknown_where_nothing_was_observed():
    counts, sky = measured(height=96, width=400).numpy(), np.full((96, 400), 0.1)
    counts[:, 130:] = sky[:, 130:] = math.nan
    whole, tiled = (nb.restore(counts, PSF, background=sky, tile=tile).image for tile in (None, 64))
    assert np.isfinite(tiled).all()
    clean = scene(96, 400)[:, :130]
    assert psnr(tiled[:, :130], clean) == pytest.approx(psnr(whole[:, :130], clean), abs=0.1)


@pytest.mark.slow
def test_counts_that_were_smoothed_are_not_deblurred_into_noise():
    clean, psf = photographs.camera()[100:292, 150:342] / 3, nb.gaussian_psf(13, 2)
    image = ndimage.gaussian_filter(poisson(nb.blur(clean, psf).numpy()).astype(float), 1)
    assert psnr(nb.restore(image, psf).image, clean) > psnr(image, clean) + 0.5
