import math

import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from tests.scenes import PSF, measured, scene

ALL = ("tau", "alpha", "beta", "r", "psf")


def devices_of(layer):
    return {tensor.device.type for tensor in layer.state_dict().values()}


@pytest.mark.parametrize("learn", [(), ALL])
@pytest.mark.parametrize("build", [nb.NBADMM, nb.NBADMM.pretrained])
def test_a_new_layer_is_on_one_device(build, learn):
    with torch.device("meta"):
        layer = build(PSF.numpy(), 10, tau=0.1, beta=0.1, learn=learn)
        assert layer(torch.empty(9, 9)).is_meta
    assert devices_of(layer) == devices_of(build(PSF.to("meta"), 10, learn=learn)) == {"meta"}


def test_another_default_device_does_not_disturb_work_on_the_cpu(tmp_path):
    layer, counts = nb.NBADMM.pretrained(PSF, math.inf, "guided"), measured()
    expected = layer(counts)
    layer.save(tmp_path / "model")
    with torch.device("meta"):
        assert torch.equal(nb.NBADMM.load(tmp_path / "model")(counts), expected)


def test_holdout_loss_moves_a_numpy_mask():
    layer, counts = nb.NBADMM(PSF, 10).to("meta"), torch.empty(2, 9, 9, device="meta")
    assert nb.holdout_loss(layer, counts, mask=np.eye(9) == 0, background=np.ones((9, 9))).is_meta


def test_a_device_gives_the_values_and_gradients_of_the_cpu(device):
    def run(device, backend):
        layer = nb.NBADMM.pretrained(PSF, 10, "guided", backend=backend).to(device)
        image = layer(measured().to(device), mask=np.eye(48, 56) == 0)
        return image.cpu(), torch.autograd.grad(image.square().mean(), layer.log_tau)[0].cpu()

    torch.testing.assert_close(run(device, "torch"), run("cpu", "fused"), atol=0.05, rtol=0.02)


def test_training_on_a_device_follows_the_cpu(device):
    data = [(measured(seed=seed), scene()) for seed in range(2)]
    layers = nb.NBADMM(PSF, 10, backend="torch").to(device), nb.NBADMM(PSF, 10, backend="fused")
    found, expected = (nb.fit(layer, data, steps=3, batch_size=2).loss for layer in layers)
    assert found == pytest.approx(expected, abs=0.01)
