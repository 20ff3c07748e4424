"""Stars, spots and volumes, on scenes that neither the settings nor the manual's figures come from."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks import richardson_lucy, scenes
from benchmarks.photometry import Photometry, photometry
from tests.scenes import psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def restored(scene, **options):
    counts = scene.counts.astype(np.float32)
    return nb.restore(counts, scene.psf, background=scene.background, spacing=scene.spacing, **options)


def oracle_psnr(scene):
    counts, psf = (torch.tensor(x, dtype=torch.float32) for x in (scene.counts, scene.psf))
    iterates = richardson_lucy.iterates(counts, psf, scene.background)
    return psnr(richardson_lucy.oracle(iterates, lambda x: psnr(x, scene.truth))[0], scene.truth)


@pytest.fixture(scope="module")
def mean():
    """The photometry of three skies."""
    frames = []
    for seed in (40, 41, 42):
        sky = scenes.sky(seed)
        result, galaxy = restored(sky), np.s_[20:41, 20:41]
        frames.append(photometry(result.image, sky.truth, seed))
        assert result.regulariser == "general"
        assert np.abs(result.image - sky.truth)[galaxy].sum() < 0.2 * sky.truth[galaxy].sum()  # Not in lumps.
    return Photometry(*np.mean(frames, 0))


@pytest.mark.slow
def test_stars_and_galaxies_keep_their_flux(mean):
    assert np.all(np.abs(mean[:5]) < (0.2, 0.04, 0.02, 0.08, 0.08))
    assert (mean.found >= 27, mean.false <= 5, mean.resolved >= 5) == (True, True, True), mean


@pytest.mark.slow
def test_stars_between_pixels_on_a_sloping_sky_that_was_not_given():
    sky, glow = scenes.sky(43), 100 + 0.2 * np.arange(192)
    truth = ndimage.shift(sky.truth, (0.3, 0.45), order=1)
    counts = np.random.default_rng(0).poisson(nb.blur(truth, sky.psf).numpy() + glow)
    found = photometry(nb.restore(counts, sky.psf).image - glow, truth, 43)
    assert np.all(np.abs(found[:5]) < (0.2, 0.04, 0.02, 0.08, 0.08))
    assert found.false <= photometry(counts - glow, truth, 43).false


@pytest.mark.parametrize(("exposure", "r"), [(1e-4, math.inf), (4, math.inf), (0.3, 50)])
def test_it_converges_from_a_hundredth_of_a_count_to_sixty_thousand(exposure, r):
    sky = scenes.sky(41, exposure=exposure, r=r)
    result = restored(sky, gain=1, offset=0, r=r)
    assert result.converged
    assert result.fitted.sum() == pytest.approx(sky.counts.sum(), rel=0.05 if exposure < 0.01 else 0.01)
    if exposure > 0.01:
        assert abs(photometry(result.image / exposure, sky.truth / exposure, 41).bright) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "peak"), [("spots", 500), ("filaments", 50), ("nuclei", 200)])
def test_volumes_match_oracle_richardson_lucy(kind, peak):
    scene = scenes.volume(kind, 42, peak, psf=scenes.widefield_psf((9, 17, 17)), frame=(16, 48, 48))
    result = restored(scene)
    assert result.converged
    assert psnr(result.image, scene.truth) > oracle_psnr(scene) - 1
    assert result.image.sum() == pytest.approx(scene.truth.sum(), rel=0.08)


@pytest.mark.parametrize("peak", [8, 100, 5000])
def test_resolved_spots_are_not_shrunk_to_points(peak):
    rng, psf, spots = np.random.default_rng(peak), scenes.moffat_psf(4, 10), np.zeros((180, 180))
    spots[20:-20:14, 20:-20:14] = 1
    scene = scenes.observed(
        scenes.at_peak(ndimage.gaussian_filter(spots, 1.2), psf, peak), psf, peak / 10, rng
    )
    assert restored(scene, gain=1, offset=0, r=math.inf).image.max() < 2 * scene.truth.max()


def test_a_faint_ball_stays_round():
    radius = np.hypot(*np.mgrid[-50:50, -50:50])
    scene = scenes.observed(3.0 * (radius < 20), scenes.moffat_psf(6, 10), 0.5, np.random.default_rng(0))
    image = restored(scene, regulariser="smooth", gain=1, offset=0, r=math.inf).image
    steps = np.abs(np.stack([np.diff(image, axis=0)[:, 1:], np.diff(image, axis=1)[1:]]))
    # Boxes have their edges along the axes. For a circle, |∇f|₁ / |∇f|₂ is 4/π.
    assert steps.sum() / np.hypot(*steps).sum() == pytest.approx(4 / np.pi, abs=0.02)


def test_the_layer_deconvolves_a_sparse_volume():
    scene = scenes.volume("spots", 42, 500, psf=scenes.widefield_psf((9, 17, 17)), frame=(16, 48, 48))
    layer = nb.NBADMM(scene.psf, math.inf, spacing=scene.spacing, learn=())
    image = layer(scene.counts, background=scene.background)
    assert psnr(image, scene.truth) > psnr(scene.counts - scene.background, scene.truth) + 3
