"""What a layer does when it is told only the PSF and r: its schedule, its flux, and its warnings."""

import math
import warnings

import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from benchmarks.photometry import PLANTED_SKY, aperture_flux, planted_stars
from tests.scenes import PSF, measured, psnr, scene

COUNTS = measured()
BUILDERS = {
    "plain": nb.NBADMM,
    "converged": lambda psf, r: nb.NBADMM(psf, r, tol=0.01, iterations=200),
    "local": lambda psf, r: nb.NBADMM(psf, r, regulariser="local"),
    "smooth": lambda psf, r: nb.NBADMM(psf, r, regulariser="smooth", iterations=40),
    "guided": lambda psf, r: nb.NBADMM.pretrained(psf, r, "guided"),
    "deep": lambda psf, r: nb.NBADMM.pretrained(psf, r, "deep"),
    "general": nb.NBADMM.pretrained,
}


def spots(peak):
    places = torch.zeros(64, 64)
    places[tuple(torch.randint(12, 52, (2, 12)))] = 0.3 + torch.rand(12)
    light = nb.blur(places, nb.gaussian_psf(9, 1.2))
    return light * peak / light.max()


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("peak", [10, 300, 3e4])
@torch.no_grad()
def test_sparse_spots_keep_the_flux_of_their_counts(name, peak):
    counts = torch.poisson(nb.blur(spots(peak), PSF))
    image = BUILDERS[name](PSF, math.inf)(counts)
    assert (image.sum() / counts.sum()).item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", BUILDERS)
@torch.no_grad()
def test_a_bright_unblurred_star_keeps_its_flux_and_its_peak(name):
    clean = torch.full((64, 64), 10.0)
    clean[26:39, 26:39] += 8e5 * nb.gaussian_psf(13, 1.5)
    image = BUILDERS[name](None, math.inf)(torch.poisson(clean))
    assert (image[22:43, 22:43].sum() / clean[22:43, 22:43].sum()).item() == pytest.approx(1, abs=0.02)
    assert (image.max() / clean.max()).item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("tau", [None, 1e3], ids=["default", "flattening"])
@pytest.mark.parametrize("name", ["aitv", "local"])
@torch.no_grad()
def test_a_star_does_not_pay_for_the_haze_that_smoothing_made_of_it(name, tau):
    clean = torch.zeros(96, 96)
    clean[40:53, 40:53] = 2500 * nb.gaussian_psf(13, 1.15)
    counts = torch.poisson(clean)
    image = nb.NBADMM(None, math.inf, regulariser=name, tau=tau)(counts)
    assert (image[40:53, 40:53].sum() / counts.sum()).item() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_noise_over_a_given_sky_does_not_become_flux(seed):
    """So low a τ leaves all the noise, and f ≥ 0 keeps its upward half."""
    psf = nb.gaussian_psf(9, 0.9)
    clean = torch.zeros(96, 96)
    clean[48, 48] = 8e4
    counts = torch.poisson(nb.blur(clean, psf) + 1700, torch.Generator().manual_seed(seed))
    layer = nb.NBADMM(psf, math.inf, tau=3e-3, tol=0.01, iterations=100, keep_flux=True)
    flux = layer(counts, background=1700).sum()
    assert flux.item() == pytest.approx((counts - 1700).sum().item(), abs=3 * counts.sum().sqrt().item())


@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_stars_do_not_pay_for_that_haze(seed):
    psf = nb.gaussian_psf(9, 1.2)
    clean = torch.zeros(96, 96)
    clean[12::24, 12::24] = 1500
    counts = torch.poisson(nb.blur(clean, psf) + 150, torch.Generator().manual_seed(seed))
    layer = nb.NBADMM(psf, math.inf, tau=3e-3, tol=0.01, iterations=100, keep_flux=True)
    near_stars = nb.blur(clean, torch.ones(7, 7), boundary="periodic") > 1
    flux = layer(counts, background=150)[near_stars].sum()
    assert (flux / (counts - 150)[near_stars].sum()).item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("significance", [15, 50, 1000])
@pytest.mark.parametrize("sky_given", [False, True])
@pytest.mark.parametrize("name", ["plain", "general"])
@torch.no_grad()
def test_planted_stars_keep_their_flux(name, significance, sky_given):
    counts, psf, places, flux = planted_stars(significance, np.random.default_rng(0))
    image = BUILDERS[name](psf, math.inf)(counts, background=PLANTED_SKY if sky_given else None).numpy()
    assert np.mean([aperture_flux(image, *place) for place in places]) / flux == pytest.approx(1, abs=0.05)


@torch.no_grad()
def test_the_flux_step_runs_unless_a_minimiser_is_asked_for():
    def restored(**options):
        return nb.NBADMM(PSF, 10, iterations=60, **options)(COUNTS)

    assert torch.equal(restored(tau=0.1, tol=0.01), restored(tau=0.1, tol=0.01, keep_flux=False))
    assert torch.equal(restored(tol=0.01), restored(tol=0.01, keep_flux=True))
    assert not torch.equal(restored(tau=0.1), restored(tau=0.1, keep_flux=False))


@torch.no_grad()
def test_given_values_overrule_the_prediction_and_learned_factors_multiply_it():
    layer = nb.NBADMM(PSF, 10)
    predicted = layer.schedule(COUNTS)
    layer.log_tau += math.log(2)
    layer.log_beta += math.log(3)
    torch.testing.assert_close(layer.schedule(COUNTS).tau, 2 * predicted.tau)
    torch.testing.assert_close(layer.schedule(COUNTS).edge_beta, 3 * predicted.edge_beta)
    tau, alpha, beta = nb.NBADMM(PSF, 10, tau=0.2, alpha=0.4, beta=0.05, sigma=1.1).schedule(COUNTS)
    torch.testing.assert_close(tau, torch.full((10,), 0.2))
    torch.testing.assert_close(alpha, torch.full((10,), 0.4))
    torch.testing.assert_close(beta, 0.05 * 1.1 ** torch.arange(10.0))


@pytest.mark.parametrize("kind", ["cells", "spots"])
@torch.no_grad()
def test_a_larger_tau_always_smooths_more(kind):
    clean = scene() if kind == "cells" else spots(300) + 5
    counts, layer = torch.poisson(nb.blur(clean, PSF)), nb.NBADMM(PSF, math.inf)
    usual = layer.schedule(counts).tau[0]
    roughness = [layer(counts, tau=usual * k).diff().abs().mean() for k in (0.1, 1, 10, 100)]
    assert (np.diff(np.log(roughness)) < -0.02).all()


@torch.no_grad()
def test_the_schedule_is_what_a_call_runs():
    call = {"background": 5.0, "r": 30, "exposure": 2.0, "read_noise": 1.5, "psf": nb.gaussian_psf(7, 1.0)}
    layer = nb.NBADMM(PSF, 10)
    schedule = layer.schedule(COUNTS + 5, **call)
    assert not torch.allclose(schedule.tau, layer.schedule(COUNTS + 5).tau)
    replay = nb.NBADMM(PSF, 10, tau=schedule.tau[0], alpha=schedule.alpha)
    torch.testing.assert_close(replay(COUNTS + 5, **call), layer(COUNTS + 5, **call), atol=1e-3, rtol=0)


@pytest.mark.parametrize("peak", [0.01, 10, 1e6])
@torch.no_grad()
def test_penalties_change_slowly_and_ignore_the_orientation(peak):
    counts, layer = torch.poisson(nb.blur(spots(peak), PSF)), nb.NBADMM(PSF, math.inf, iterations=60, sigma=1)
    log_betas = layer.schedule(counts).log_betas
    assert log_betas.diff(dim=0).abs().max() < 1.21
    torch.testing.assert_close(layer.schedule(counts.rot90()).log_betas, log_betas, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", ["plain", "guided"])
@torch.no_grad()
def test_a_map_of_read_noise_does_no_harm(name):
    clean, noise = scene() / 8, torch.where(torch.rand(COUNTS.shape) < 0.01, 8.0, 1.0)
    counts = torch.poisson(nb.blur(clean, PSF)) + noise * torch.randn(COUNTS.shape)
    layer = BUILDERS[name](PSF, math.inf)
    assert psnr(layer(counts, read_noise=noise), clean) > psnr(layer(counts.relu()), clean) - 0.2


@pytest.mark.parametrize("name", ["plain", "guided", "general"])
@pytest.mark.parametrize("argument", ["counts", "background", "psf", "r", "exposure", "read_noise"])
def test_gradients_of_the_arguments_agree_with_finite_differences(name, argument):
    clean, counts = scene()[:24, :28].double() + 100, measured()[:24, :28].double() + 100
    layer = BUILDERS[name](PSF, 30).double()
    direction = torch.randn_like(counts)

    def loss(t):
        changed = {
            "counts": {"counts": counts + t * direction},
            "background": {"background": 1 + t},
            "psf": {"psf": PSF.double() ** (1 + t)},
            "r": {"r": 30 + t},
            "exposure": {"exposure": 1 + 0.1 * (1 + t) * direction.tanh()},
            "read_noise": {"read_noise": 2 + t},
        }[argument]
        return (layer(**{"counts": counts} | changed) - clean).square().mean()

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(t), t)
    with torch.no_grad():
        assert slope.item() == pytest.approx(((loss(t + 1e-6) - loss(t - 1e-6)) / 2e-6).item(), rel=0.01)


@torch.no_grad()
def test_a_psf_for_each_colour_must_say_so():
    counts, psfs = torch.tensor([60.0, 20, 2]).view(1, 3, 1, 1).expand(1, 3, 24, 24), PSF.expand(3, -1, -1)
    with pytest.raises(ValueError, match="ndim=2"):
        nb.NBADMM(psfs, math.inf)(counts)
    torch.testing.assert_close(nb.NBADMM(psfs, math.inf, ndim=2)(counts), counts, atol=0.05, rtol=0)


def test_counts_that_were_scaled_to_one_are_reported_once():
    layer = nb.NBADMM(PSF, 10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for counts in (COUNTS, (COUNTS > 40).float(), COUNTS / 3):
            layer(counts)
        assert not caught
        for _ in range(2):
            layer(COUNTS / COUNTS.max())
    assert ["between 0 and 1" in str(warning.message) for warning in caught] == [True]
