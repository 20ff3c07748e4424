"""The peers, scores and measurements that our methods are judged by."""

import itertools
import math

import numpy as np
import pytest
import torch
from skimage import restoration

import nbadmm_torch as nb
from benchmarks import measured, protocols, richardson_lucy, scenes
from benchmarks.methods import Case
from benchmarks.photometry import photometry


def test_richardson_lucy_is_scikit_images_away_from_the_edges():
    counts, psf = np.random.default_rng(0).poisson(50, (64, 64)).astype(np.float32), scenes.moffat_psf(2, 2)
    iterates = richardson_lucy.iterates(torch.tensor(counts), torch.tensor(psf).float(), momentum=False)
    expected = restoration.richardson_lucy(counts, psf, 4, clip=False)
    np.testing.assert_allclose(
        next(itertools.islice(iterates, 3, None))[20:-20, 20:-20], expected[20:-20, 20:-20], 1e-3
    )


def test_photometry_sees_what_was_done_to_the_true_sky():
    truth = scenes.sky(0).truth
    assert photometry(truth, truth, 0) == pytest.approx((0, 0, 0, 0, 0, 28, 0, 6))
    spoiled, (y, x, _) = 0.9 * truth, scenes.stars(0).single[0]
    spoiled[int(y), int(x)], spoiled[83, 109] = 0, 200
    assert photometry(spoiled, truth, 0)[1:] == pytest.approx((-0.1, -0.1, -0.1, -0.1, 27, 1, 6))


def test_richardson_lucy_undoes_exposure_and_background_and_ignores_masked_pixels():
    exposure = np.linspace(0.5, 2, 32) * np.ones((32, 1))
    mask = np.random.default_rng(0).random((32, 32)) > 0.05
    frame = np.where(mask, 40 * exposure + 7, 0)
    case = Case(frame, frame, scenes.moffat_psf(3, 3), background=7.0, mask=mask, exposure=exposure)
    image = next(itertools.islice(richardson_lucy.iterate_case(case, momentum=False), 20, None))
    np.testing.assert_allclose(image, 40, rtol=0.02)


def test_psnr_does_not_wrap_around_on_integers():
    assert protocols.psnr(np.full(4, 9, np.uint8), np.full(4, 10, np.uint8), 100) == pytest.approx(40)


@pytest.mark.parametrize("start", [0.2, 3.0, 40.0])
def test_the_search_finds_a_peak(start):
    assert protocols.tuned(lambda x: -(math.log(x / 3.3) ** 2), start) == pytest.approx(3.3)


def test_calibration_finds_the_gain_and_the_offset():
    mean = np.linspace(1, 40, 10_000).reshape(100, 100)
    case = measured.calibrate_on_reference(3 * np.random.default_rng(0).poisson(mean) + 5, 3 * mean + 5, 255)
    assert case.gain == pytest.approx(3, rel=0.05)
    assert case.offset == pytest.approx(5, abs=1)


def test_a_stretched_gaussian_is_the_wider_gaussian():
    stretched = measured.stretch_psf(nb.gaussian_psf(31, 3.0).numpy(), 1.15)
    np.testing.assert_allclose(stretched, nb.gaussian_psf(31, 3.45), atol=2e-5)


@pytest.mark.parametrize(
    ("name", "raw", "deconvolved"), [("galaxies_1", 0.835, 0.944), ("galaxies_2", 0.852, 0.987)]
)
def test_the_pairs_score_as_in_a_separate_implementation(name, raw, deconvolved, data):
    pair = measured.load_pairs(data / "pairs")[name]
    assert measured.correlate_with_reference(pair.frame, pair.truth) == pytest.approx(raw, abs=1e-3)
    image = measured.deconvolve_pair(pair)
    assert measured.correlate_with_reference(image, pair.truth) == pytest.approx(deconvolved, abs=1e-3)
