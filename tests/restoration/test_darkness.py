"""Frames in which most pixels hold no photon."""

import numpy as np
import pytest
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks import scenes
from tests.scenes import PSF, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cells(peak, psf):
    """Soft blobs on a dim ground, and their counts."""
    rng = np.random.default_rng(1)
    field = ndimage.gaussian_filter(rng.normal(size=(160, 160)), 5)
    clean = peak * (0.15 + ndimage.gaussian_filter((field > field.std()).astype(float), 1.5))
    return clean, rng.poisson(nb.blur(clean, psf).numpy())


@pytest.mark.slow
@pytest.mark.parametrize(("regulariser", "behind"), [("auto", 0.7), ("classical", 2.5)])
@pytest.mark.parametrize("psf", [None, PSF], ids=["sharp", "blurred"])
@pytest.mark.parametrize("peak", [0.3, 1.5])
def test_they_keep_their_flux_and_come_near_the_best_gaussian_filter(peak, psf, regulariser, behind):
    """Without a PSF, "classical" is total variation, which cannot match a Gaussian filter on soft blobs."""
    clean, counts = cells(peak, psf)
    image = nb.restore(counts, psf, regulariser=regulariser).image
    filtered = (ndimage.gaussian_filter(counts.astype(float), width) for width in np.geomspace(1, 8, 12))
    assert image.sum() == pytest.approx(counts.sum(), rel=0.04)
    assert psnr(image, clean) > max(psnr(x, clean) for x in filtered) - behind


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"upsample": 2}, {"exposure": np.linspace(0.5, 1.5, 100)}])
@pytest.mark.parametrize("peak", [3, 20])
def test_faint_spots_in_the_dark_keep_their_flux(peak, options):
    rng, psf = np.random.default_rng(3), scenes.moffat_psf(3.5, 10)
    spots = scenes.specimen("spots", (30, 120, 120), rng)[13:17].sum(0)
    clean = scenes.observed(scenes.at_peak(spots, psf, peak), psf, 0, rng).truth
    counts = rng.poisson(nb.blur(clean, psf).numpy() * options.get("exposure", 1))
    psf = scenes.moffat_psf(7, 20) if "upsample" in options else psf
    found = nb.restore(counts, psf, regulariser="smooth", gain=1, offset=0, r=np.inf, **options)
    assert found.fitted.sum() == pytest.approx(counts.sum(), rel=0.02)
