"""A few pixels must not set the defaults of a whole image."""

import math

import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._measurement.measurement import build_measurement
from nbadmm_torch._measurement.statistics import inlier_weights
from tests.scenes import measured

PSF = nb.gaussian_psf(13, 1.5)
MODELS = pytest.mark.parametrize("model", [None, "guided", "general"])


def layer_of(model):
    return nb.NBADMM.pretrained(PSF, math.inf, model) if model else nb.NBADMM(PSF, math.inf)


def share_of_noise_left(image, truth=3.0):
    return (image[40:, 40:] - truth).square().mean().item() / truth


@MODELS
@pytest.mark.parametrize("flux", [100, 300, 1e3, 1e4, 1e5])
@torch.no_grad()
def test_far_from_bright_points_the_sky_still_loses_its_noise(model, flux):
    """The plain and guided layers have one schedule for the points and the sky, so more noise stays."""
    counts, points, layer = torch.poisson(torch.full((96, 96), 3.0)), torch.zeros(96, 96), layer_of(model)
    for place in ((8, 8), (2, 30)):
        points[place] = flux
        image = layer(counts + torch.poisson(nb.blur(points, PSF)))
        assert share_of_noise_left(image) < (0.001 if model == "general" else 0.3)


@torch.no_grad()
def test_a_bright_point_at_one_edge_does_not_reach_the_opposite_one():
    counts, point, layer = torch.poisson(torch.full((96, 96), 3.0)), torch.zeros(96, 96), layer_of("general")
    point[2, 30] = 1e5
    change = layer(counts + torch.poisson(nb.blur(point, PSF))) - layer(counts)
    assert change[-10:].abs().max() < 0.05 * math.sqrt(3)  # Of the noise.


@MODELS
@pytest.mark.parametrize("counted", [False, True])
@torch.no_grad()
def test_a_hot_pixel_in_the_background_leaves_the_sky_alone(model, counted):
    counts, background, layer = torch.poisson(torch.full((96, 96), 4.0)), torch.ones(96, 96), layer_of(model)
    background[8, 8] = 1e5
    counts[8, 8] += 1e5 * counted
    assert share_of_noise_left(layer(counts, background=background)) < (0.002 if model else 0.003)


def test_a_layer_can_learn_to_smooth_the_sky_beside_a_bright_point():
    scene, layer = torch.full((96, 96), 3.0), layer_of(None)
    scene[8, 8] += 1000
    counts = torch.poisson(nb.blur(scene, PSF))
    before = layer(counts)[32:, 32:].var()
    before.backward()
    torch.optim.Adam(layer.parameters(), lr=0.1).step()
    assert layer(counts)[32:, 32:].var() < 0.9 * before


def test_pictures_and_fields_of_many_sources_have_no_outliers():
    spots = (torch.rand(128, 128) < 0.004) * 3e3 * torch.rand(128, 128)
    for counts in (measured(height=128, width=128), torch.poisson(nb.blur(spots, PSF) + 3)):
        assert (inlier_weights(build_measurement(counts, PSF, math.inf)) == 1).all()


@pytest.mark.parametrize("model", ["guided", "deep", "general"])
@pytest.mark.parametrize("case", ["spike", "r"])
@torch.no_grad()
def test_far_outside_its_range_a_model_keeps_the_flux_or_warns(model, case, recwarn):
    r = 0.001 if case == "r" else math.inf
    counts = nb.sample_counts(torch.full((64, 64), 20.0), r)
    counts[30, 30] += 1e9 * (case == "spike")
    image = nb.NBADMM.pretrained(PSF, r, model)(counts)
    warned = any("times the flux" in str(warning.message) for warning in recwarn)
    assert warned or (image.sum() / counts.sum()).item() == pytest.approx(1, abs=0.25)
