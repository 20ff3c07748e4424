import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import nbadmm_torch as nb
from nbadmm_torch._ops.aitv import differences, differences_adjoint

SHAPES = [((13, 17), (4, 5)), ((8, 8), (3, 2)), ((5, 3), (8, 9)), ((1, 1), (3, 3)), ((6, 7, 5), (2, 3, 4))]


@pytest.mark.parametrize(("shape", "window"), SHAPES)
@pytest.mark.parametrize(("boundary", "mode"), [("open", "reflect"), ("periodic", "wrap")])
def test_against_scipy(shape, window, boundary, mode):
    rng = np.random.default_rng(0)
    image, psf = rng.random(shape), rng.random(window)
    expected = ndimage.convolve(image, psf / psf.sum(), mode=mode)
    np.testing.assert_allclose(nb.blur(image, psf, boundary=boundary), expected)


def test_a_psf_per_channel():
    image, psf = torch.rand(2, 3, 9, 9), torch.rand(3, 4, 4)
    expected = torch.stack([nb.blur(image[:, c], psf[c]) for c in range(3)], 1)
    torch.testing.assert_close(nb.blur(image, psf, ndim=2), expected)


def test_derivatives():
    inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in [(4, 5), (2, 3)]]
    assert torch.autograd.gradcheck(nb.blur, inputs)
    assert torch.autograd.gradgradcheck(nb.blur, inputs)


@pytest.mark.parametrize("weights", [(1.0, 1.0), (0.3, 1.0, 2.0)])
def test_differences_have_their_adjoint(weights):
    image, field = torch.rand(4, 5, 6).double(), torch.rand(len(weights), 4, 5, 6).double()
    left, right = (
        torch.stack(differences(image, weights)) * field,
        image * differences_adjoint(field, weights),
    )
    torch.testing.assert_close(left.sum(), right.sum())


def test_gaussian_against_scipy():
    expected = np.outer(signal.windows.gaussian(10, 2), signal.windows.gaussian(5, 0.7))
    np.testing.assert_allclose(nb.gaussian_psf((10, 5), (2, 0.7)), expected / expected.sum(), rtol=1e-5)
    assert nb.gaussian_psf(4, 1e-3).sum() == 1
    assert nb.gaussian_psf((3, 4, 5), 1).shape == (3, 4, 5)


@pytest.mark.parametrize(
    "psf",
    [
        np.zeros((3, 3)),
        -np.ones((3, 3)),
        [[1, -0.3]],
        np.ones(3),
        np.ones((1, 1, 3, 3)),
        [[np.nan]],
        np.ones((0, 3)),
    ],
)
def test_a_bad_psf_is_named(psf):
    with pytest.raises(ValueError, match="psf"):
        nb.blur(torch.ones(5, 5), psf)
