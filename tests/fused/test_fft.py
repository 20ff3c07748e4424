import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._fused import launch, spectra
from nbadmm_torch._ops import updates
from nbadmm_torch._ops.grid import Grid

SHAPES = [(n, 71 - n) for n in range(1, 71)] + [(1, 1), (140, 128), (243, 199), (5, 33, 62), (11, 4, 125)]


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 2e-6), (np.float64, 1e-14)])
def test_both_directions_equal_numpys(dtype, bound):
    for shape in SHAPES:
        image = np.random.default_rng(0).normal(size=(3, *shape)).astype(dtype)
        expected = np.fft.rfftn(image.astype(float), axes=range(1, image.ndim)).copy().view(float)
        assert abs(spectra.forward(image, len(shape)) - expected).max() < bound * abs(expected).max(), shape
        spectra.inverse(expected.astype(dtype), back := np.empty_like(image), len(shape))
        assert abs(back - image).max() < bound * abs(image).max(), shape


@pytest.mark.parametrize("height", [5, 6])
def test_no_image_touches_another(height):
    images = np.random.default_rng(0).normal(size=(3, height, 12)).astype(np.float32)
    images[[0, 2]] = np.nan
    assert np.array_equal(spectra.forward(images, 2)[1], spectra.forward(images[1], 2))


@pytest.mark.parametrize("shape", [(9, 40), (4, 7, 35)])
def test_filters_may_lack_their_last_columns(shape):
    image, grid = torch.rand(2, *shape, dtype=torch.float64), Grid.around(shape, shape, "periodic")
    for widths in ((3, 1), (shape[-1] // 2 + 1, 17)):
        gains = [torch.rand(1, *shape[:-1], n, dtype=torch.complex128) for n in widths]
        torch.testing.assert_close(
            launch.filtered(image, grid, *gains), updates.filtered(image, grid, *gains)
        )


def test_a_side_with_a_large_prime_factor_takes_torchs_fft():
    assert not spectra.is_quick((6, 211))
    counts, psf = torch.poisson(9 * torch.rand(6, 211)), torch.rand(3, 3)
    layers = (nb.NBADMM(psf, 5, boundary="periodic", backend=x) for x in ("torch", "fused"))
    torch.testing.assert_close(*(layer(counts) for layer in layers), atol=1e-3, rtol=1e-3)
