import contextlib
import math

import numpy as np
import pytest
from scipy import ndimage

import nbadmm_torch as nb
from nbadmm_torch._restoration.blocks import curve_of
from nbadmm_torch._restoration.noise import Noise, explained, fit_noise
from tests.scenes import psnr, scene

MEAN = ndimage.gaussian_filter(scene(256, 256).numpy().astype(float), 2)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"tau": 0.05, "alpha": 0, "regulariser": "learned"}


@pytest.mark.parametrize("r", [0.5, 3, 25])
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


def test_a_flat_field_cannot_separate_the_parameters():
    with pytest.warns(UserWarning, match="too narrow"):
        found = nb.restore(np.random.default_rng(0).poisson(50, (128, 128)), **QUICK)
    assert (found.gain, found.offset, found.r) == (1, 0, math.inf)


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
    assert curve_of(MEAN * noise, np.ones(MEAN.shape, bool)).correlation == pytest.approx(true, abs=0.06)


@pytest.mark.parametrize("side", [48, 64])
@pytest.mark.parametrize("grain", [0, 0.6])
def test_a_small_frame_is_enough_to_tell_a_weak_correlation_from_none(side, grain):
    frames = [(MEAN * speckle(10, (grain, grain), seed))[:side, :side] for seed in range(20)]
    assert sum(curve_of(x, np.ones(x.shape, bool)).correlated == bool(grain) for x in frames) >= 19


@pytest.mark.parametrize("side", [64, 200])
@pytest.mark.parametrize("sky", [0, 5])
def test_crowded_spots_are_not_taken_for_speckle(side, sky):
    spots = np.zeros((side, side))
    spots[10::15, 10::15] = 3000
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(spots, 1.2) + sky)
    assert not curve_of(counts, np.ones(counts.shape, bool)).correlated


def test_a_bright_smooth_scene_is_not_taken_for_correlated_noise():
    spots = ndimage.gaussian_filter(1.0 * (np.random.default_rng(0).random((128, 128)) < 0.01), 2)
    counts = np.random.default_rng(1).poisson(60 + 6e4 * spots / spots.max())
    assert not curve_of(counts, np.ones(counts.shape, bool)).correlated


def test_plain_counts_in_the_dark_are_seldom_doubted():
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(1.0 * (rng.random((100, 100)) < 0.003), 2)
    draws, valid = rng.poisson(3 * spots / spots.max(), (400, 100, 100)), np.ones(spots.shape, bool)
    doubted = [not explained(curve_of(x, valid, white=True), x.ravel(), Noise(1, 0, math.inf)) for x in draws]
    assert np.mean(doubted) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_coarse_speckle_is_recognised_on_rough_ground(seed):
    rng = np.random.default_rng(seed)
    relief = ndimage.gaussian_filter(rng.normal(size=MEAN.shape), 2)
    ground = MEAN * np.exp(0.3 * relief / relief.std()) * np.where(rng.random(MEAN.shape) < 0.004, 30, 1)
    image = (ground * speckle(8, (1, 0.9), seed))[:100, :100]
    curve = curve_of(image, np.ones(image.shape, bool))
    found, _ = fit_noise(curve, image.ravel(), Noise(None, None, None))
    assert min(curve.correlation) > 0.4
    assert (found.offset, 1 / 1.5 < found.r / 8 < 1.5) == (0, True)


def test_a_crowded_star_field_is_not_taken_for_speckle():
    rng = np.random.default_rng(0)
    stars = np.where(rng.random((160, 160)) < 0.03, rng.pareto(1.2, (160, 160)), 0)
    counts = rng.poisson(100 + 5000 * ndimage.gaussian_filter(stars, 0.9))
    assert not curve_of(counts, np.ones(counts.shape, bool)).correlated
