"""`restore` says when it used the network, can do without it, and invents nothing with it."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from benchmarks.measured import cases
from nbadmm_torch._restoration.solving import layers
from tests.scenes import PSF, measured, psnr, scene

SIZE = {"height": 96, "width": 112}
POISSON = {"gain": 1, "offset": 0, "r": math.inf}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def forbid_networks(monkeypatch):
    layers._build_layer.cache_clear()
    monkeypatch.setattr(nb.NBADMM, "pretrained", None)


@pytest.mark.parametrize("psf", [PSF, None])
def test_the_arguments_alone_choose_the_model(psf):
    counts = measured(psf=psf, **SIZE)
    assert nb.restore(counts, psf).regulariser == "general"
    forced = nb.restore(counts, psf, regulariser="deep", gain=1, offset=0, r=10)
    assert forced.regulariser == "deep"
    torch.testing.assert_close(forced.image, nb.NBADMM.pretrained(psf, 10, "deep")(counts), atol=0.02, rtol=0)


@pytest.mark.parametrize("psf", [PSF, None])
@pytest.mark.parametrize("regulariser", ["classical", "smooth", "local", "uniform"])
def test_no_network_runs_for_the_classical_kinds(monkeypatch, regulariser, psf):
    counts = measured(psf=psf, **SIZE)
    forbid_networks(monkeypatch)
    found = nb.restore(counts, psf, regulariser=regulariser)
    assert psnr(found.image, scene(**SIZE)) > psnr(counts, scene(**SIZE)) + 5


@pytest.mark.parametrize("regulariser", ["classical", "points"])
def test_no_network_runs_for_stars(monkeypatch, regulariser):
    stars = torch.zeros(96, 96)
    stars[12::24, 12::24] = 5000
    forbid_networks(monkeypatch)
    found = nb.restore(torch.poisson(nb.blur(stars, PSF) + 5), PSF, background=5, regulariser=regulariser)
    near = stars > 0 if regulariser == "points" else ndimage.maximum_filter(stars, 5) > 0
    assert found.image.numpy()[near].sum() == pytest.approx(stars.sum().item(), rel=0.1)


@pytest.mark.parametrize("regulariser", ["smooth", "local"])
def test_classical_denoising_keeps_the_flux(regulariser):
    counts = measured(r=3, psf=None, **SIZE)
    assert nb.restore(counts, regulariser=regulariser).image.sum() / counts.sum() == pytest.approx(
        1, abs=3e-3
    )


@pytest.mark.parametrize("psf", [PSF, None])
@pytest.mark.parametrize(("level", "r"), [(0.5, math.inf), (50, math.inf), (5000, math.inf), (100, 5)])
def test_pure_noise_stays_flat(level, r, psf):
    """In some frames, the highest peak of the noise is kept as a faint source."""
    peaks = []
    for _ in range(4):
        counts = nb.sample_counts(torch.full((128, 128), float(level)), r)
        error = (nb.restore(counts, psf, **POISSON | {"r": r}).image - counts.mean()) / counts.std()
        assert abs(error.mean()) < 0.03
        assert error.std() < 0.1
        peaks.append(error.abs().max())
    assert np.median(peaks) < (1.7 if psf is None else 1)
    assert max(peaks) < 2.5  # The raw frame reaches 4.


@pytest.mark.parametrize("psf", [nb.gaussian_psf(11, 1.5), None])
def test_planted_faint_sources_keep_their_flux(psf):
    stars = np.zeros((160, 160))
    stars[16::32, 16::32] = 300  # Each is measured to about a seventh in an aperture.
    seen = nb.blur(stars, nb.gaussian_psf(11, 1.5)).numpy()
    counts, near = np.random.default_rng(0).poisson(seen + 20), ndimage.maximum_filter(stars, 11) > 0
    image = nb.restore(counts, psf, **POISSON).image
    assert (image[near] - image[~near].mean()).sum() == pytest.approx(stars.sum(), rel=0.15)


@pytest.mark.slow
def test_no_measured_frame_is_made_worse_and_speckle_gets_its_r(data):
    for case in cases(data / "measured/val"):
        found = nb.restore(case.frames[0])
        assert case.score(found.image) > case.score(case.frames[0]), case.name
        if "radar" in case.name:
            assert (found.offset, 1 / 1.5 < found.r / case.looks() < 1.5) == (0, True), case.name
