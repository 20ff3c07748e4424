import math

import numpy as np
import pytest
from scipy import ndimage

import nbadmm_torch as nb
from tests.scenes import psnr, scene

MEAN = ndimage.gaussian_filter(scene(256, 256).numpy().astype(float), 2)
QUICK = {"tau": 0.05, "alpha": 0, "regulariser": "learned"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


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
    assert nb.restore(frames[0], frames=frames, **QUICK).r == pytest.approx(30, rel=0.15)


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
