"""Under a wide PSF, the general model runs on a coarser grid."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from nbadmm_torch._measurement.binning import bin_measurement, choose_binning
from nbadmm_torch._measurement.measurement import build_measurement
from tests.scenes import psnr


def wide_psf(sigma):
    return nb.gaussian_psf(2 * math.ceil(3.5 * sigma) + 1, sigma)


def test_only_a_psf_that_is_wide_and_smooth_along_both_axes_is_binned():
    disc = (torch.arange(-8.0, 9).square() + torch.arange(-8.0, 9).square()[:, None] < 40).float()
    psfs = wide_psf(3.0), nb.gaussian_psf(41, (6.0, 1.0)), disc, wide_psf(4.0), wide_psf(10.0)
    assert [choose_binning(psf, 2) for psf in psfs] == [1, 1, 1, 2, 5]


@pytest.mark.parametrize("side", [2, 3])
def test_the_binned_psf_is_what_the_blocks_record(side):
    """A point at a block's centre lies between four pixels if the side is even."""
    psf, point = wide_psf(5.0), np.zeros((21 * side, 21 * side))
    middle = slice(10 * side + (side - 1) // 2, 10 * side + side // 2 + 1)
    point[middle, middle] = 1
    recorded = ndimage.convolve(point / point.sum(), psf.numpy()).reshape(21, side, 21, side).sum((1, 3))
    binned = bin_measurement(build_measurement(point, psf, math.inf), side).psf[0]
    np.testing.assert_allclose(np.pad(binned, 10 - len(binned) // 2), recorded, atol=1e-6)


@pytest.mark.parametrize(("sigma", "believed"), [(5.0, 5.0), (5.0, 5.5), (10.0, 11.0), (16.0, 15.0)])
@torch.no_grad()
def test_a_point_keeps_its_flux_and_its_place_and_is_sharpened(sigma, believed):
    size = int(12 * sigma) + 1
    clean = torch.zeros(size, size + 2)
    clean[size // 2, size // 2 - 3] = 5e5
    counts = torch.poisson(nb.blur(clean, wide_psf(sigma)) + 0.3)
    result = nb.NBADMM.pretrained(wide_psf(believed), math.inf)(counts, background=0.3, full_output=True)
    assert result.image.sum().item() == pytest.approx(5e5, rel=0.02)
    assert ndimage.center_of_mass(result.image.numpy()) == pytest.approx(
        (size // 2, size // 2 - 3), abs=sigma / 20
    )
    assert result.image.max() > 3 * counts.max()
    assert result.fitted.sum().item() == pytest.approx(counts.sum().item(), rel=0.02)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_the_arguments_of_a_call_follow_to_the_coarser_grid(boundary):
    psf = wide_psf(4.0)
    clean = 20 + nb.blur(200 * torch.rand(4, 5).kron(torch.ones(15, 14)), wide_psf(2.0), boundary=boundary)
    exposure, mask = torch.linspace(0.5, 2, 70), torch.rand(60, 70) > 0.2
    counts = torch.poisson(exposure * nb.blur(clean, psf, boundary=boundary) + 7) + 2 * torch.randn(60, 70)
    call = {"exposure": exposure, "mask": mask, "background": 7.0, "read_noise": 2.0}
    layer = nb.NBADMM.pretrained(psf, math.inf, boundary=boundary)
    result = layer(counts, full_output=True, **call)
    assert psnr(result.image, clean) > psnr(nb.blur(clean, psf, boundary=boundary), clean) + 2
    with torch.no_grad():
        tau = layer.schedule(counts, **call).tau[0].expand(60, 70)
        torch.testing.assert_close(layer(counts, tau=tau, **call), result.image, atol=0.5, rtol=0)
        assert torch.equal(layer(counts, psf=psf, **call), layer(counts, **call))
        assert layer.iterates(counts, **call).shape == (60, 60, 70)
        for init in (result, result.image):
            assert psnr(layer(counts, init=init, **call), clean) > psnr(result.image, clean) - 1
    result.image.square().mean().backward()
    assert layer.log_tau.grad.isfinite().all()
