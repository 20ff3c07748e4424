"""The peer and the measurements that `restore` is judged by."""

import itertools

import numpy as np
import pytest
import torch
from skimage import restoration

from benchmarks import richardson_lucy, scenes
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
