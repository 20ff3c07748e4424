"""Arguments that are refused: those that are wrong, those without effect, and those beyond a limit."""

import math

import numpy as np
import pytest

import nbadmm_torch as nb
from tests.scenes import PSF, measured

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KNOWN = {"gain": 1, "offset": 0, "r": 10}


@pytest.mark.parametrize("regulariser", ["auto", "general", "deep", "classical", "smooth", "points"])
def test_alpha_is_refused_where_it_has_no_effect(regulariser):
    with pytest.raises(ValueError, match="alpha would have no effect"):
        nb.restore(measured(), PSF, regulariser=regulariser, alpha=0.9)


@pytest.mark.parametrize("regulariser", ["learned", "local", "uniform"])
def test_alpha_changes_the_result_elsewhere(regulariser):
    options = {"regulariser": regulariser, "tau": 0.03, **KNOWN}
    usual = nb.restore(measured(), PSF, **options)
    other = nb.restore(measured(), PSF, alpha=0.7, **options)
    assert other.alpha == 0.7
    assert (other.image - usual.image).abs().max() > 0.5


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"variance": 4, "read_noise": 1}, "read_noise or variance"),
        ({"variance": 4, "r": 10}, "r or variance"),
        ({"variance": 4, "frames": np.ones((2, 9, 9))}, "frames"),
        ({"variance": -1}, "variance"),
        ({"variance": 0}, "variance"),
        ({"variance": math.nan}, "variance"),
        ({"variance": -np.eye(9)}, "variance"),
        ({"variance": np.ones((4, 4))}, "variance"),
        ({"read_noise": -1}, "read_noise"),
        ({"read_noise": math.inf}, "read_noise"),
        ({"mask": np.full((9, 9), 0.5)}, "mask"),
        ({"device": "abacus"}, "device 'abacus' is not available"),
        ({"device": "cuda:99"}, "device 'cuda:99' is not available"),
    ],
)
def test_bad_noise_and_devices_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        nb.restore(np.ones((9, 9)), **options)


@pytest.mark.parametrize(
    ("shape", "options", "limit"),
    [
        ((64, 64), {"bootstrap": 10**9}, "bootstrap must be at most 1000"),
        ((64, 64), {"tile": 1}, "tile must be at least 16"),
        ((64, 64), {"tile": (64, 2)}, "tile must be at least 16"),
        ((9, 9), {"upsample": 10**6}, "upsample must be at most 32"),
        ((9, 9, 9), {"upsample": 11}, "upsample must be at most 10"),
        ((10**5, 10**5), {"upsample": 16}, "upsample=16 .* over the limit of"),
        ((10**5, 10**5), {"bootstrap": 1000}, "bootstrap=1000 .* over the limit of"),
    ],
)
def test_sizes_beyond_a_limit_are_refused_before_the_image_is_read(shape, options, limit):
    with pytest.raises(ValueError, match=limit):
        nb.restore(np.broadcast_to(1.0, shape), ndim=len(shape), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_large_frame_is_restored_even_if_only_a_small_part_was_observed():
    image = np.full((1500, 1500), np.nan, np.float32)
    image[68:92, 68:92] = np.random.default_rng(0).poisson(50, (24, 24))
    found = nb.restore(image, regulariser="learned")
    assert found.image[68:92, 68:92].mean() == pytest.approx(50, rel=0.02)
