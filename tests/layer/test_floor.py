"""The general model on a high sky that it is not told of."""

import math

import pytest
import torch

import nbadmm_torch as nb

PSF, SKY, NOISE = nb.gaussian_psf(9, 1.2), 1e4, 100


def general(psf=PSF, **options):
    return nb.NBADMM.pretrained(psf, math.inf, "general", learn=(), **options)


def star_on_a_sky(side=48):
    scene = torch.full((side, side), SKY)
    scene[20, 24] += 5e5
    return scene


@pytest.mark.parametrize("kind", ["plain", "exposure", "views", "varying", "binned", "read noise"])
def test_a_star_that_is_sharper_than_the_psf_gets_no_deep_ring(kind):
    """Without a floor, the ring would go down to zero: 100 times the noise."""
    mean, layer, arguments = nb.blur(star_on_a_sky(), nb.gaussian_psf(9, 1.05)), general(), {}
    if kind == "exposure":
        arguments["exposure"] = torch.linspace(2, 4, 48)
        mean = mean * arguments["exposure"]
    elif kind == "views":
        mean, layer = mean.expand(2, -1, -1), general(PSF.expand(2, -1, -1), views=True)
    elif kind == "varying":
        share = torch.linspace(0, 1, 48).expand(48, -1)
        layer = general(nb.VaryingPSF(PSF.expand(2, -1, -1), torch.stack([share, 1 - share])))
    elif kind == "binned":
        mean, layer = mean.view(24, 2, 24, 2).sum((1, 3)), general(upsample=2)
    elif kind == "read noise":
        mean, arguments["read_noise"] = mean + 10 * torch.randn(48, 48), 10
    counts = torch.poisson(mean)
    result = layer(counts, full_output=True, **arguments)
    assert result.image.min() > SKY - 4 * NOISE
    assert result.image[32:].mean().item() == pytest.approx(SKY, abs=0.15 * NOISE)
    assert (result.image[14:27, 18:31] - SKY).sum().item() == pytest.approx(5e5, rel=0.15)
    assert result.fitted.sum().item() == pytest.approx(counts.sum().item(), rel=0.005)


@pytest.mark.parametrize(("rows", "columns"), [(slice(36, 41), slice(8, 13)), (slice(36, 38), slice(None))])
@pytest.mark.parametrize("depth", [5, 20, 90])
def test_a_dark_spot_or_lane_keeps_its_depth(rows, columns, depth):
    scene = star_on_a_sky()
    scene[rows, columns] -= depth * NOISE
    image = general()(torch.poisson(nb.blur(scene, PSF)))
    assert SKY - image[rows, columns].mean() > 0.55 * depth * NOISE


def test_a_start_a_continued_run_and_the_iterates_include_the_floor():
    counts, layer = torch.poisson(nb.blur(star_on_a_sky(), PSF)).double(), general(iterations=20)
    first = general(iterations=10)(counts, full_output=True)
    torch.testing.assert_close(general(iterations=10)(counts, init=first), layer(counts))
    for image in (*layer.iterates(counts), layer(counts, init=counts)):
        assert image[32:].mean().item() == pytest.approx(SKY, abs=NOISE)
