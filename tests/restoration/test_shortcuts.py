"""What saves time must not cost quality: a search on a patch, and slices in groups."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks import scenes
from nbadmm_torch._regularisers.deep import regulariser as deep
from nbadmm_torch._restoration.solving import search
from tests.scenes import PSF, measured, psnr, scene

POISSON = {"gain": 1, "offset": 0, "r": math.inf}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.slow
def test_a_patch_chooses_as_well_as_the_whole(monkeypatch):
    counts, clean, scores = measured(height=300, width=390), scene(300, 390), []
    for side in (256, 400):
        monkeypatch.setitem(search._PATCH, 2, (side, side))
        found = nb.restore(counts, PSF, regulariser="smooth")
        scores.append((found.tau, psnr(found.image, clean)))
    (tau, part), (other, whole) = scores
    assert tau != other
    assert part > whole - 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "regulariser"), [(0, "classical"), (2, "classical"), (2, "auto"), (5, "auto")]
)
def test_a_lone_faint_star_on_a_sloping_sky_is_not_missed(seed, regulariser):
    psf, star = scenes.moffat_psf(4, 10), np.zeros((384, 384))
    star[200, 60], sky = 3000, np.linspace(100, 115, 384)
    counts = np.random.default_rng(seed).poisson(nb.blur(star, psf).numpy() + sky)
    image = nb.restore(counts, psf, background=sky, regulariser=regulariser, **POISSON).image
    assert image[ndimage.maximum_filter(star, 13) > 0].sum() == pytest.approx(3000, rel=0.15)


def test_the_deep_model_may_take_a_few_slices_at_a_time(monkeypatch):
    layer = nb.NBADMM.pretrained(nb.gaussian_psf((3, 5, 5), 1), math.inf, model="deep", learn=())
    counts = torch.poisson(30 * torch.rand(2, 7, 16, 24))
    together = layer(counts)
    monkeypatch.setattr(deep, "_AT_ONCE", 3 * 16 * 24)
    torch.testing.assert_close(layer(counts), together, atol=1e-3, rtol=1e-3)
