"""A turned frame gives the turned result."""

import math

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from tests.scenes import PSF, psnr, scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
POISSON = {"gain": 1, "offset": 0, "r": math.inf}
TURNS = [np.rot90, np.flipud, np.fliplr, np.transpose]


def counts_of(clean, psf):
    return np.random.default_rng(0).poisson(nb.blur(clean, psf).numpy().clip(0)).astype(np.float32)


@pytest.mark.parametrize("width", [48, 56])
def test_every_turn_gives_the_same_scene(width):
    counts = counts_of(scene(48, width), PSF)
    expected = nb.restore(counts, PSF).image
    for turn in TURNS:
        np.testing.assert_allclose(nb.restore(turn(counts), PSF).image, turn(expected), atol=0.05)


def test_a_volume_may_be_upside_down():
    psf = nb.gaussian_psf((5, 5, 5), 1)
    counts = counts_of(scene(24, 24) * torch.linspace(0.2, 1, 8)[:, None, None], psf)
    upright, flipped = (nb.restore(x, psf, **POISSON).image for x in (counts, counts[::-1]))
    np.testing.assert_allclose(flipped[::-1], upright, atol=0.05)


@pytest.mark.parametrize("turn", TURNS)
def test_a_lopsided_psf_the_maps_and_the_spacing_turn_with_the_frame(turn):
    """The general model, when asked for by name, sees the frame as it is."""
    psf = np.zeros((6, 8))
    psf[3, 4], psf[2, 2], psf[5, 5] = 5, 3, 2
    clean = turn(scene(40, 48, peak=2000).numpy())
    exposure = np.linspace(0.5, 1.5, clean.size).reshape(clean.shape)
    counts = np.random.default_rng(0).poisson(exposure * nb.blur(clean.copy(), psf).numpy())
    options = {"exposure": exposure, "spacing": (1, 1.5), **POISSON}
    found, plain = (nb.restore(counts, psf, regulariser=name, **options) for name in ("auto", "general"))
    assert psnr(found.image, clean.copy()) > psnr(plain.image, clean.copy()) - 1
    assert found.chi2 == pytest.approx(plain.chi2, rel=0.2)


def test_a_lazy_frame_is_turned_alike():
    counts = np.rot90(counts_of(scene(), PSF))
    found = nb.restore(da.from_array(counts), PSF).image.compute()
    np.testing.assert_allclose(found, nb.restore(counts, PSF).image, atol=0.05)


def test_a_warning_gives_its_place_in_the_frame_as_it_was_given():
    clean = np.full((48, 40), 20.0)
    clean[10, 8] += 500
    found = nb.restore(counts_of(clean, PSF), PSF, tau=1e4, **POISSON)
    lacking = ndimage.gaussian_filter(counts_of(clean, PSF) - found.fitted, 1.2)
    place = tuple(map(int, np.unravel_index(lacking.argmax(), lacking.shape)))
    assert place == (10, 8)
    assert any("left in the residual at (10, 8)" in note for note in found.notes)
