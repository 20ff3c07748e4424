"""What saves time must not cost quality: a search on patches, trimmed margins, and slices in groups."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks import scenes
from nbadmm_torch._layer import deep
from nbadmm_torch._restoration import choice, patches
from tests.scenes import PSF, measured, psnr, scene

POISSON = {"gain": 1, "offset": 0, "r": math.inf}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_patches_choose_as_well_as_the_whole(monkeypatch):
    counts, clean, scores = measured(height=300, width=390), scene(300, 390), []
    for fewest in (patches._FEWEST, patches._MOST):
        monkeypatch.setattr(patches, "_FEWEST", fewest)
        found = nb.restore(counts, PSF, regulariser="smooth")
        scores.append((found.tau, psnr(found.image, clean)))
    (tau, part), (other, whole) = scores
    assert tau != other
    assert part > whole - 0.15


@pytest.mark.parametrize(
    ("seed", "regulariser"), [(0, "classical"), (2, "classical"), (2, "auto"), (5, "auto")]
)
def test_a_lone_faint_star_on_a_sloping_sky_is_not_missed(seed, regulariser):
    psf, star = scenes.moffat_psf(4, 10), np.zeros((384, 384))
    star[200, 60], sky = 3000, np.linspace(100, 115, 384)
    counts = np.random.default_rng(seed).poisson(nb.blur(star, psf).numpy() + sky)
    image = nb.restore(counts, psf, background=sky, regulariser=regulariser, **POISSON).image
    assert image[ndimage.maximum_filter(star, 13) > 0].sum() == pytest.approx(3000, rel=0.15)


@pytest.mark.parametrize("peak", [100, 30000])
def test_trimmed_margins_serve_a_volume_that_is_lit_from_outside(monkeypatch, peak):
    psf, rng = scenes.widefield_psf((7, 33, 33)), np.random.default_rng(0)
    tissue = ndimage.gaussian_filter(rng.normal(size=(16, 72, 72)), (1, 3, 3)).clip(0)
    stack = scenes.observed(scenes.at_peak(tissue, psf, peak), psf, 0, rng)
    options = {"regulariser": "smooth", "spacing": scenes.VOXEL, **POISSON}
    trimmed = nb.restore(stack.counts.astype(np.float32), psf, **options)
    monkeypatch.setattr(choice, "trimmed", lambda setup, _: setup)
    whole = nb.restore(stack.counts.astype(np.float32), psf, tau=trimmed.tau, **options)
    assert peak > 100 or not np.array_equal(trimmed.image, whole.image)
    assert psnr(trimmed.image, stack.truth) > psnr(whole.image, stack.truth) - 0.15


def test_the_deep_model_may_take_a_few_slices_at_a_time(monkeypatch):
    layer = nb.NBADMM.pretrained(nb.gaussian_psf((3, 5, 5), 1), math.inf, model="deep", learn=())
    counts = torch.poisson(30 * torch.rand(2, 7, 16, 24))
    together = layer(counts)
    monkeypatch.setattr(deep, "_AT_ONCE", 3 * 16 * 24)
    torch.testing.assert_close(layer(counts), together, atol=1e-3, rtol=1e-3)
