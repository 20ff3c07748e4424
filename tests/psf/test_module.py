"""`OpticalPSF` as a module: its pupil, its gradients, and how it is copied and stored."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb
from nbadmm_torch._psf.zernike import evaluate_terms

WATER = {"na": 1.1, "wavelength": 0.52, "refractive_index": 1.33}
SMALL = WATER | {"pixel_size": (0.3, 0.1, 0.1), "size": (3, 6, 7)}
ABERRATED = {"aberrations": {5: 0.06, 8: -0.08, 11: 0.05}, "apodisation": {4: -0.2}, "blur": 0.04}
CONFOCAL = {"pinhole": 0.8, "excitation": 0.47}


def sum_over_pupil(wavelength, z, positions):
    """The intensity under `ABERRATED`, with its terms written out as in Noll's table."""
    y, x = np.meshgrid(*[along := np.linspace(-1, 1, 400)] * 2, indexing="ij")
    square = (x**2 + y**2).clip(max=1)
    waves = (
        0.06 * math.sqrt(6) * 2 * x * y
        - 0.08 * math.sqrt(8) * (3 * square - 2) * x
        + 0.05 * math.sqrt(5) * (6 * square**2 - 6 * square + 1)
    )
    path = 0.52 * waves - z * np.sqrt(1.33**2 - 1.1**2 * square)
    pupil = (square < 1) * np.exp(-0.2 * math.sqrt(3) * (2 * square - 1) + 2j * np.pi * path / wavelength)
    tilts = np.exp(2j * np.pi * 1.1 / wavelength * np.outer(positions, along))
    return np.abs(tilts @ pupil @ tilts.T) ** 2


@pytest.mark.parametrize("confocal", [False, True])
def test_an_aberrated_psf_is_the_sum_over_its_pupil(confocal):
    step = 0.02
    positions = step * np.arange(-82, 83)
    planes = []
    for z in (-0.6, 0, 0.6):
        plane = sum_over_pupil(0.52, z, positions)
        if confocal:
            disc = np.hypot(*np.ogrid[-14:15, -14:15]) * step <= 0.8 * 0.61 * 0.52 / 1.1
            plane = sum_over_pupil(0.47, z, positions) * ndimage.convolve(plane, disc.astype(float))
        blurred = ndimage.gaussian_filter(plane, 0.04 / step)
        planes.append(blurred[30:-30, 30:-30].reshape(21, 5, 21, 5).sum((1, 3)))
    expected = np.array(planes) / np.sum(planes)
    kind = CONFOCAL if confocal else {}
    psf = nb.OpticalPSF(**WATER, **ABERRATED, **kind, pixel_size=(0.6, 0.1, 0.1), size=(3, 21, 21))()
    np.testing.assert_allclose(psf.detach(), expected, atol=0.005 * expected.max())


def test_the_terms_are_orthonormal():
    y, x = np.mgrid[-1:1:601j, -1:1:601j]
    inside = np.hypot(y, x) <= 1
    terms = evaluate_terms(range(1, 46), y[inside], x[inside])
    np.testing.assert_allclose(terms @ terms.T / inside.sum(), np.eye(45), atol=0.01)


@pytest.mark.parametrize("kind", [{}, CONFOCAL, {"specimen_index": 1.4, "depth": 3}, ABERRATED])
def test_gradcheck(kind):
    optics = nb.OpticalPSF(**SMALL | kind).double()
    parameters = dict(optics.named_parameters())

    def draw(*values):
        return torch.func.functional_call(optics, dict(zip(parameters, values, strict=True)), ())

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(draw, tuple(parameters.values()), atol=1e-8, fast_mode=True)


def test_the_config_and_the_state_rebuild_it():
    optics = nb.OpticalPSF(**SMALL, **ABERRATED, **CONFOCAL, order=4, origin=(0.1, 0, 0.05))
    rebuilt = nb.OpticalPSF(**json.loads(json.dumps(optics.config())))
    assert not torch.allclose(rebuilt(), optics())
    rebuilt.load_state_dict(optics.state_dict())
    assert torch.equal(rebuilt(), optics())
    copy = nb.OpticalPSF(**json.loads(json.dumps(optics.arguments())))
    torch.testing.assert_close(copy(), optics())


def test_finer_pixels_add_up_to_the_coarse_ones():
    optics = nb.OpticalPSF(**WATER, **ABERRATED, pixel_size=0.15, size=11)
    fine = optics.replace(pixel_size=0.05, size=33)()
    torch.testing.assert_close(fine.reshape(11, 3, 11, 3).sum((1, 3)), optics(), atol=2e-5, rtol=0)


def test_it_follows_its_type_and_device_and_ignores_autocast():
    optics = nb.OpticalPSF(**SMALL, **ABERRATED, **CONFOCAL)
    single = optics()
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(optics(), single)
    torch.testing.assert_close(optics.double()(), single.double(), atol=1e-6, rtol=0)
    assert optics.to("meta")().shape == single.shape  # A meta tensor has no values for the host to read.


def test_adam_learns_a_psf_at_the_layers_rate():
    grid = {"pixel_size": (0.5, 0.1, 0.1), "size": (3, 15, 15)}
    target = nb.OpticalPSF(**WATER, **grid, **ABERRATED)().detach()
    optics = nb.OpticalPSF(**WATER, **grid, blur=0.02)
    optimizer = torch.optim.Adam(optics.parameters(), lr=0.03)
    errors = []
    for _ in range(80):
        optimizer.zero_grad()
        error = (optics() - target).norm() / target.norm()
        error.square().backward()
        optimizer.step()
        errors.append(error.item())
    assert max(errors) == errors[0] and errors[-1] < 0.1 * errors[0]


def test_planes_run_into_the_specimen_unless_told_otherwise():
    """Under oil, the steep rays from a point in water focus deeper, and trail behind the peak."""
    lens = {"na": 1.2, "wavelength": 0.52, "refractive_index": 1.515, "specimen_index": 1.33, "depth": 20}
    grid = {"pixel_size": (0.3, 0.1, 0.1), "size": (21, 5, 5)}
    psf = nb.optical_psf(**lens, **grid)
    assert psf[14:, 2, 2].sum() > 1.5 * psf[:7, 2, 2].sum()
    torch.testing.assert_close(nb.optical_psf(**lens, **grid, towards_coverslip=True), psf.flip(0))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"aberrations": {46: 0.1}}, "2 to 45"),
        ({"aberrations": [0.1]}, "Noll indices"),
        ({"aberrations": {5: math.nan}}, "aberrations"),
        ({"apodisation": {7: 0.1}}, "apodisation"),
        ({"blur": -1}, "blur"),
        ({"order": 40}, "order"),
        ({"origin": (0, 0)}, "origin"),
        ({"pixel_size": 4, "size": 999}, "too large"),
    ],
)
def test_mistakes_are_named(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nb.OpticalPSF(**SMALL | change)
