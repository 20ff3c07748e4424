import contextlib
import math
import warnings

import numpy as np
import pytest
from scipy import ndimage

import nbadmm_torch as nb
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise.calibration import calibrate
from nbadmm_torch._restoration.settings import Settings
from tests.scenes import psnr, scene

MEAN = ndimage.gaussian_filter(scene(256, 256).numpy().astype(float), 2)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"tau": 0.05, "regulariser": "learned"}


def calibrated(image):
    return calibrate([Frame(image)], Settings(image.ndim))


def correlation(image):
    return calibrated(image).correlation


@pytest.mark.parametrize("r", [0.25, 0.5, 3, 25])
def test_dispersion(r):
    counts = np.random.default_rng(0).negative_binomial(r, r / (r + MEAN))
    assert nb.restore(counts, **QUICK).r == pytest.approx(r, rel=0.1)


def test_gain_and_offset_of_an_analogue_detector():
    rng = np.random.default_rng(0)
    found = nb.restore(np.round(7.3 * rng.poisson(MEAN) + rng.normal(200, 2, MEAN.shape)), **QUICK)
    assert (found.gain, found.offset, found.r) == (
        pytest.approx(7.3, rel=0.07),
        pytest.approx(200, abs=12),
        math.inf,
    )


def test_repeated_frames_see_through_texture():
    rng = np.random.default_rng(0)
    mean = MEAN * rng.uniform(0.5, 1.5, MEAN.shape)
    frames = rng.negative_binomial(30, 30 / (30 + mean), (6, *mean.shape))
    assert nb.restore(frames[0], **QUICK).r < 15
    assert nb.restore(frames[0], frames=frames, **QUICK | {"tau": 0.01}).r == pytest.approx(30, rel=0.15)


def test_a_flat_field_gets_the_simplest_model_and_no_warning():
    found = nb.restore(np.random.default_rng(0).poisson(50, (128, 128)), **QUICK)
    assert (found.gain, found.offset, found.r) == (1, 0, math.inf)


@pytest.mark.slow
def test_correlated_noise_is_reported_and_still_smoothed():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).poisson(MEAN) - MEAN, 0.7) * 3
    with pytest.warns(UserWarning) as caught:
        found = nb.restore(MEAN + noise)
    assert any("correlated" in str(warning.message) for warning in caught)
    assert psnr(found.image, MEAN) > psnr(MEAN + noise, MEAN) + 7


def speckle(looks, grain, seed=0):
    """The mean intensity of `looks` complex fields, each smoothed over `grain` pixels."""
    fields = np.random.default_rng(seed).normal(size=(2 * looks, *MEAN.shape))
    intensity = (ndimage.gaussian_filter(fields, (0, *grain), mode="wrap") ** 2).mean(0)
    return intensity / intensity.mean()


@pytest.mark.parametrize(
    ("looks", "grain"), [(8, (0, 0)), (8, (0.75, 0.75)), (3, (1, 0.6)), (20, (0.6, 0.6))]
)
def test_speckle_has_no_offset_and_the_r_of_its_looks(looks, grain):
    with pytest.warns(UserWarning, match="correlated") if any(grain) else contextlib.nullcontext():
        found = nb.restore(MEAN / 1000 * speckle(looks, grain), **QUICK)
    assert (found.offset, found.r) == (0, pytest.approx(looks, rel=0.25))
    assert found.gain < 0.05 * MEAN.mean() / 1000 / looks  # Next to no Poisson term.


@pytest.mark.parametrize("grain", [(0, 0), (0.75, 0.75), (1, 0.6)])
def test_the_correlation_is_measured_along_each_axis(grain):
    noise = speckle(8, grain)
    true = [np.corrcoef(noise.ravel(), np.roll(noise, 1, axis).ravel())[0, 1] for axis in (0, 1)]
    assert correlation(MEAN * noise) == pytest.approx(true, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("side", [48, 64])
@pytest.mark.parametrize("grain", [0, 0.6])
def test_a_small_frame_is_enough_to_tell_a_weak_correlation_from_none(side, grain):
    corner = np.s_[40 : 40 + side, 20 : 20 + side]  # It has an edge. On even ground, a grain may be texture.
    frames = [(MEAN * speckle(10, (grain, grain), seed))[corner] for seed in range(20)]
    assert sum(any(correlation(x)) == bool(grain) for x in frames) >= 19


@pytest.mark.parametrize("side", [64, 200])
@pytest.mark.parametrize("sky", [0, 5])
def test_crowded_spots_are_not_taken_for_speckle(side, sky):
    spots = np.zeros((side, side))
    spots[10::15, 10::15] = 3000
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(spots, 1.2) + sky)
    assert not any(correlation(counts))


def test_a_bright_smooth_scene_is_not_taken_for_correlated_noise():
    spots = ndimage.gaussian_filter(1.0 * (np.random.default_rng(0).random((128, 128)) < 0.01), 2)
    counts = np.random.default_rng(1).poisson(60 + 6e4 * spots / spots.max())
    assert not any(correlation(counts))


@pytest.mark.slow
def test_plain_counts_in_the_dark_are_seldom_doubted():
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(1.0 * (rng.random((100, 100)) < 0.003), 2)
    found = [calibrated(x) for x in rng.poisson(3 * spots / spots.max(), (40, 100, 100))]
    assert sum(any(x.correlation) or x.estimates["gain"] != 1 for x in found) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_coarse_speckle_is_recognised_on_rough_ground(seed):
    rng = np.random.default_rng(seed)
    relief = ndimage.gaussian_filter(rng.normal(size=MEAN.shape), 2)
    ground = MEAN * np.exp(0.3 * relief / relief.std()) * np.where(rng.random(MEAN.shape) < 0.004, 30, 1)
    image = (ground * speckle(8, (1, 0.9), seed))[:100, :100]
    found = calibrated(image)
    assert min(found.correlation) > 0.4
    assert (found.estimates["offset"], 1 / 1.5 < found.estimates["r"] / 8 < 1.5) == (0, True)


def test_a_crowded_star_field_is_not_taken_for_speckle():
    rng = np.random.default_rng(0)
    stars = np.where(rng.random((160, 160)) < 0.03, rng.pareto(1.2, (160, 160)), 0)
    counts = rng.poisson(100 + 5000 * ndimage.gaussian_filter(stars, 0.9))
    assert not any(correlation(counts))


def camera(photons, seed=0):
    rng = np.random.default_rng(seed)
    return np.round(2.3 * rng.poisson(photons) + rng.normal(100, 3, photons.shape))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(101, 94), (250, 203), (1100, 1003)])
def test_flips_and_rotations_give_the_same_noise(shape):
    image = camera(ndimage.zoom(MEAN, np.divide(shape, MEAN.shape), order=1))
    expected = calibrated(image).estimates
    for other in (image[::-1], image[:, ::-1], image.T):
        assert calibrated(other).estimates == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_crop_gives_nearly_the_same_noise():
    image = camera(MEAN)
    gains = [calibrated(image[rows:, columns:]).estimates["gain"] for rows, columns in np.ndindex(3, 3)]
    assert np.ptp(gains) < 0.02 * 2.3


@pytest.mark.parametrize("value", [2**32 - 1, 0, -(2**31)])
@pytest.mark.parametrize(
    "image", [camera(MEAN), np.random.default_rng(0).poisson(MEAN)], ids=["camera", "counts"]
)
def test_one_pixel_does_not_change_the_noise(image, value):
    spoiled = image.copy()
    spoiled[100, 77] = value
    assert calibrated(spoiled).estimates == pytest.approx(calibrated(image).estimates, rel=0.02)


@pytest.mark.parametrize(("apart", "height", "sky"), [(8, 1000, 5), (4, 200, 20), (8, 300, 0), (6, 60, 5)])
def test_a_grid_of_one_pixel_spots_is_not_noise(apart, height, sky):
    clean = np.full((128, 128), float(sky))
    clean[2::apart, 2::apart] += height
    counts = np.random.default_rng(0).poisson(clean)
    with warnings.catch_warnings(action="ignore"):
        found = nb.restore(counts)
    assert found.r > 20
    assert psnr(found.image, clean) > psnr(counts, clean) - 0.1


def noise_ratio(image, mean, variance):
    """The estimated noise over the true one, in the brighter half of the range."""
    found = calibrated(image)
    gain, offset, r, read_noise = (found.estimates[name] for name in ("gain", "offset", "r", "read_noise"))
    signal = (mean - offset).clip(0)
    estimated = (gain * signal + signal**2 / r + read_noise**2) * found.correlation.area()
    bright = mean > (mean.min() + mean.max()) / 2
    return math.sqrt(estimated[bright].mean() / variance[bright].mean())


def detected(photons, random, on_camera):
    """An image of these photons, with its true mean and variance."""
    if not on_camera:
        return random.poisson(photons), photons, photons
    image = np.round(2.3 * random.poisson(photons) + random.normal(100, 3, photons.shape))
    return image, 2.3 * photons + 100, 2.3**2 * photons + 9


@pytest.mark.parametrize("on_camera", [False, True])
@pytest.mark.parametrize("sigma", [0.7, 0.85, 1.1])
def test_sharp_stars_are_not_taken_for_noise(sigma, on_camera):
    random = np.random.default_rng(1)
    for count, sky in [(3, 2), (20, 200), (60, 20), (150, 5), (150, 500)]:
        centres = random.uniform(0, 127, (2, count, 1))
        down, across = np.exp(-0.5 * ((np.arange(128) - centres) / sigma) ** 2)
        photons = sky + np.einsum("s,sy,sx->yx", np.geomspace(5e4, 50, count), down, across)
        assert noise_ratio(*detected(photons, random, on_camera)) < 1.5, (count, sky)


@pytest.mark.parametrize("on_camera", [False, True])
@pytest.mark.parametrize("sigma", [0.6, 0.7, 1.0, 1.4])
def test_fine_texture_is_not_taken_for_noise(sigma, on_camera):
    random = np.random.default_rng(2)
    for level, contrast, has_scene in [(100, 0.45, False), (3000, 0.1, False), (1000, 0.15, True)]:
        texture = ndimage.gaussian_filter(random.normal(size=(128, 128)), sigma)
        photons = level * np.exp(contrast * texture / texture.std())
        if has_scene:
            photons *= MEAN[::2, ::2] / MEAN.mean()
        assert noise_ratio(*detected(photons, random, on_camera)) < 1.5, (level, contrast)


def test_the_noisy_pixels_of_an_scmos_camera_do_not_make_a_star_noise():
    down, across = np.mgrid[-48:48, -48:48]
    for seed, (sigma, sky) in enumerate([(1.0, 13), (1.5, 50), (3.5, 1.5)] * 3):
        random = np.random.default_rng(seed)
        photons = sky + 1000 * np.exp(-(down**2 + across**2) / (2 * sigma**2))
        read_noise = np.where(random.random(photons.shape) < 0.01, 7.5, 1.5)
        image = random.poisson(photons) + random.normal(0, read_noise)
        assert noise_ratio(image, photons, photons + read_noise**2) < 1.5, seed


def test_correlated_noise_that_does_not_grow_like_texture_is_recognised():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=MEAN.shape), 0.7)
    true = np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1]
    for image in (MEAN + 50 + 12 * noise, 12 * noise):  # The second is an empty field less its sky.
        assert correlation(image) == pytest.approx((true, true), abs=0.06)


def test_read_noise_is_measured_under_a_given_offset():
    found = calibrate([Frame(camera(MEAN / 10), offset=100.0)], Settings(2, given=frozenset({"offset"})))
    assert found.estimates == pytest.approx({"gain": 2.3, "r": math.inf, "read_noise": 3}, rel=0.1)
