"""Filtering whose backward pass is the adjoint filter, against finite differences."""

import pytest
import torch

from nbadmm_torch._compiled import updates as compiled_updates
from nbadmm_torch._fused.updates import Recorded
from nbadmm_torch._ops.grid import Grid


@pytest.mark.parametrize("updates", [Recorded(), compiled_updates], ids=["fused", "compiled"])
@pytest.mark.parametrize("width", [6, 5])
@pytest.mark.parametrize("views", [(), (3,)])
@pytest.mark.parametrize("learns_psf", [False, True])
def test_filtering_has_first_and_second_derivatives(updates, width, views, learns_psf):
    grid = Grid.around((4, width), (1, 1), "periodic")
    image = torch.rand(2, *[1] * len(views), 4, width, dtype=torch.float64, requires_grad=True)
    psf = torch.rand(1, *views, 4, width, dtype=torch.float64, requires_grad=learns_psf)

    def filter_twice(image, psf):
        otf = torch.fft.rfft2(psf)
        return updates.filtered(image, grid, otf, otf.abs()[..., :2])

    assert torch.autograd.gradcheck(lambda *inputs: tuple(filter_twice(*inputs)), (image, psf))
    assert torch.autograd.gradgradcheck(lambda *inputs: tuple(filter_twice(*inputs)), (image, psf))
