import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._fused import launch
from nbadmm_torch._ops import updates
from nbadmm_torch._ops.grid import Grid

PLANES = [(height, 72 - 2 * height) for height in range(1, 36)]
SHAPES = [*PLANES, (1, 2), (2, 2), (2, 4), (140, 128), (243, 198), (5, 33, 62), (6, 4, 126), (1, 1, 6)]


def solved_by_numpy(data, prior, otf, laplacian, weights):
    axes = tuple(range(1 - prior.ndim, 0))
    edge, nonnegativity = weights.T.reshape(2, -1, *[1] * len(axes))
    pull = (otf.conj() * np.fft.rfftn(data, axes=axes)).mean(1) + np.fft.rfftn(prior, axes=axes)
    spectrum = pull / ((abs(otf) ** 2).mean(1) + edge * laplacian + nonnegativity)
    return [np.fft.irfftn(x, prior.shape[1:], axes) for x in (otf * spectrum[:, None], spectrum)]


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 2e-6), (torch.float64, 1e-14)])
@pytest.mark.parametrize(("blurs", "otfs"), [(1, 1), (2, 3)])
def test_the_image_update_equals_numpys(dtype, bound, blurs, otfs):
    for shape in SHAPES:
        axes = tuple(range(-len(shape), 0))
        otf = torch.fft.rfftn(torch.randn(otfs, blurs, *shape, dtype=dtype), dim=axes, norm="ortho")
        laplacian = torch.fft.rfftn(torch.randn(1, *shape, dtype=dtype), dim=axes, norm="ortho").abs()
        targets = [torch.randn(3, blurs, *shape, dtype=dtype), torch.randn(3, *shape, dtype=dtype)]
        inputs = [*targets, otf, laplacian, 0.5 + torch.rand(3, 2, dtype=dtype)]
        expected = solved_by_numpy(*(x.numpy().astype(complex if x.is_complex() else float) for x in inputs))
        for found, right in zip(launch.linear(inputs, targets, None), expected, strict=True):
            assert abs(found.numpy() - right).max() < bound * abs(right).max(), shape


@pytest.mark.parametrize("shape", [(9, 40), (4, 7, 34)])
def test_filters_may_be_real_or_lack_their_last_columns(shape):
    image = torch.rand(2, *shape, dtype=torch.float64)
    grid = Grid.around(shape, shape, "periodic")
    whole = torch.fft.rfftn(torch.rand_like(image), dim=grid.axes)
    gains = [whole, whole[:1, ..., :1], whole[:1].abs(), whole[..., :17].abs()]
    torch.testing.assert_close(launch.filtered(image, grid, *gains), updates.filtered(image, grid, *gains))


def test_an_odd_width_gives_the_torch_paths_result():
    counts = torch.poisson(9 * torch.rand(6, 211))
    psf = torch.rand(3, 3)
    layers = (nb.NBADMM(psf, 5, boundary="periodic", backend=x) for x in ("torch", "fused"))
    torch.testing.assert_close(*(layer(counts) for layer in layers), atol=1e-3, rtol=1e-3)
