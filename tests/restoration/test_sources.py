"""Sources on a sky: their flux, the rings around them, and that chance decides neither."""

import math

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks import scenes, steadiness
from benchmarks.photometry import aperture_flux
from benchmarks.steadiness import PSF

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def counts_of(scene, seed=0):
    return np.random.default_rng(seed).poisson(nb.blur(scene, PSF).numpy()).astype(np.float32)


@pytest.fixture(scope="module")
def telescope(data):
    frame, psf = (fits.getdata(data / f"sky/{name}.fits").astype(np.float32) for name in ("ntt", "ntt_psf"))
    return frame[:, :220], psf


@pytest.mark.slow
def test_a_lone_star_keeps_its_flux_in_every_draw():
    assert min(steadiness.lone_star(seed) for seed in range(24)) > 0.85


@pytest.mark.slow
def test_so_does_a_star_beside_flat_shapes_and_a_flash():
    assert min(steadiness.star_beside_shapes(seed) for seed in range(6)) > 0.85
    assert steadiness.flash_in_a_series(1) > 0.85


@pytest.mark.slow
def test_a_real_frame_is_restored_alike_in_every_orientation(telescope):
    difference, gains = steadiness.orientations(*telescope)
    assert difference < 0.3 and max(gains) < 1.02 * min(gains)


@pytest.mark.slow
def test_a_real_frame_has_no_deep_rings_and_no_doubts_about_its_fit(telescope):
    found = nb.restore(*telescope)
    assert found.image.min() > 6853 - 3 * 69
    assert np.median(found.image) == pytest.approx(6853, abs=15)
    assert all("cosmic rays" in note or "(17, 89)" in note for note in found.notes)  # A faint ray lies there.


@pytest.mark.slow
def test_a_given_background_bounds_the_offset(telescope):
    found = nb.restore(*telescope, background=6852)
    assert found.offset < 10
    assert found.fitted.sum() == pytest.approx(telescope[0].sum(), rel=0.002)


def test_a_background_bounds_an_offset_that_the_noise_would_put_higher():
    photons = 20 + 500 * ndimage.gaussian_filter(1.0 * (np.indices((128, 128)).sum(0) > 150), 6)
    image = 2 * np.random.default_rng(0).poisson(photons) + 1000.0
    assert nb.restore(image, regulariser="learned").offset == pytest.approx(1000, abs=10)
    found = nb.restore(image, background=1040, regulariser="learned")
    assert found.fitted.sum() == pytest.approx(image.sum(), rel=0.002)


@pytest.mark.parametrize("tile", [None, pytest.param(48, marks=pytest.mark.slow)])
def test_a_bright_star_on_an_even_sky_gets_no_ring(tile):
    scene = np.full((96, 96), 2000.0)
    scene[30, 30] += 2e6
    image = nb.restore(counts_of(scene), PSF, gain=1, offset=0, r=math.inf, tile=tile).image
    assert image.min() > 2000 - 3 * math.sqrt(2000)


@pytest.mark.parametrize("tile", [None, pytest.param(48, marks=pytest.mark.slow)])
def test_on_a_sloping_sky_a_bright_star_keeps_its_flux_and_a_dark_spot_stays(tile):
    scene = 2000 + 5.0 * np.arange(96) * np.ones((96, 1))
    scene[30, 30] += 2e6
    scene[66:72, 66:72] = 500
    image = nb.restore(counts_of(scene), PSF, gain=1, offset=0, r=math.inf, tile=tile).image
    assert aperture_flux(image, 30, 30) == pytest.approx(2e6, rel=0.01)
    assert image[67:71, 67:71].mean() < 800


@pytest.mark.parametrize("level", [300, 20000])
@pytest.mark.parametrize(("radius", "depth"), [(3, 0.0), (5, 0.3), (12, 0.6)])
def test_a_dark_disc_on_a_bright_field_gets_no_ring(radius, depth, level):
    distance = np.hypot(*np.mgrid[-30:34, -36:28])
    scene = level * np.where(distance < radius, depth, 1)
    counts = counts_of(scene)
    image = nb.restore(counts, PSF).image
    assert image[distance > radius + 3].max() < 1.1 * level
    assert (image - scene).std() < (counts - scene).std()


@pytest.mark.parametrize(("sky", "peak"), [(1, 6e4), (100, 3e4), (10, 1e3)])
def test_denoising_keeps_the_flux_of_a_bright_star(sky, peak):
    star = peak * np.exp(-(np.mgrid[-30:34, -36:28] ** 2).sum(0) / (2 * 1.3**2))
    image = nb.restore(np.random.default_rng(0).poisson(sky + star).astype(np.uint16)).image
    assert (image - sky)[20:41, 26:47].sum() == pytest.approx(star.sum(), rel=0.05)


def test_a_source_left_in_the_residual_is_reported_with_its_place():
    scene = np.full((2, 64, 72), 20.0)
    scene[1, 20, 50] += 600
    counts = np.stack([counts_of(frame) for frame in scene])
    options = {"time_axis": 0, "gain": 1, "offset": 0, "r": math.inf}
    assert nb.restore(counts, PSF, **options).notes == ()
    for tile in (None, 32):
        (note,) = nb.restore(counts, PSF, regulariser="uniform", tau=30, tile=tile, **options).notes
        assert "left in the residual at (20, 50) of frame 1" in note


def test_a_result_that_is_worse_than_its_input_is_reported():
    clean, poisson = (
        100 + 50 * np.sin(np.arange(64) / 5) * np.ones((64, 1)),
        {"gain": 1, "offset": 0, "r": math.inf},
    )
    amplified = nb.restore(counts_of(clean), PSF, regulariser="uniform", tau=1e-6, **poisson)
    sharp = np.random.default_rng(0).poisson(clean)
    flattening = nb.NBADMM(None, math.inf, tau=100, tol=0.01, iterations=500)
    flattened = nb.restore(sharp, regulariser=flattening, **poisson)
    for found, raw in ((amplified, counts_of(clean)), (flattened, sharp)):
        assert (found.image - clean).std() > (raw - clean).std()
        assert any("worse than the input" in note for note in found.notes)


@pytest.mark.parametrize(("planes", "warned"), [(5, True), (13, False)])
def test_a_psf_that_is_too_shallow_for_a_hazy_stack_is_reported(planes, warned):
    stack = scenes.volume("cells", 0, 100, psf=scenes.widefield_psf((23, 21, 21)), frame=(12, 24, 24))
    found = nb.restore(stack.counts, scenes.widefield_psf((planes, 21, 21)), regulariser="learned")
    assert any("cut off in depth" in note for note in found.notes) == warned


@pytest.mark.parametrize(
    ("psf", "warned"), [(nb.gaussian_psf(7, 2.5), True), (np.ones((5, 5)), False), (PSF, False)]
)
def test_a_psf_that_its_window_cuts_off_is_reported(psf, warned):
    found = nb.restore(counts_of(np.full((32, 32), 9.0)), psf, regulariser="learned")
    assert any("cut off" in note for note in found.notes) == warned
