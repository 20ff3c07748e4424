"""`restore` leaves the process as it found it, and assumes nothing of the device."""

import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import nbadmm_torch as nb
from nbadmm_torch._restoration.solving import layers
from tests.scenes import PSF, measured

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_it_builds_no_module_and_never_touches_the_global_generator(monkeypatch):
    layers._build_layer.cache_clear()
    monkeypatch.setattr(torch, "set_rng_state", None)  # Rewinding would repeat another thread's draws.
    state, expected = torch.get_rng_state(), nb.restore(measured(), PSF).image
    assert torch.equal(state, torch.get_rng_state())
    monkeypatch.setattr(torch.nn.Module, "__init__", None)
    assert torch.equal(nb.restore(measured(), PSF).image, expected)


@pytest.mark.slow
def test_a_layer_as_regulariser_brings_its_boundary_and_spacing():
    layer, counts = nb.NBADMM(PSF, 10, tau=0.03, alpha=0, boundary="periodic", spacing=(3, 1)), measured()
    given = {"regulariser": layer, "gain": 1, "offset": 0, "r": 10, "tau": 0.03, "alpha": 0}
    expected = layer(counts).detach()
    torch.testing.assert_close(nb.restore(counts, **given).image, expected, atol=0.01, rtol=0)
    for override in ({"boundary": "open"}, {"spacing": (1, 1)}):
        assert (nb.restore(counts, **given, **override).image - expected).abs().max() > 1


@pytest.mark.parametrize("psf", [PSF, None])
def test_a_default_device_is_no_obstacle(psf):
    counts = measured().numpy()
    expected = nb.restore(counts, psf).image
    layers._build_layer.cache_clear()
    with torch.device("meta"):
        np.testing.assert_array_equal(nb.restore(counts, psf).image, expected)


@pytest.mark.slow
@pytest.mark.parametrize("psf", [PSF, None])
def test_float64_never_meets_the_device(monkeypatch, psf):
    """The image's tensors stand for the device's, as does what is made from them, until `cpu` is called."""
    there, wide, to_host = torch.utils.weak.WeakIdKeyDictionary(), [], torch.Tensor.cpu

    class Follow(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if any(isinstance(t, torch.Tensor) and t in there for t in tree_leaves(args)):
                for tensor in (t for t in tree_leaves(result) if isinstance(t, torch.Tensor)):
                    there[tensor] = followed.setdefault("any", True)
                    wide.extend([function] * (tensor.dtype == torch.float64))
            return result

    def cpu(tensor):
        there.pop(copy := to_host(tensor).clone(), None)
        return copy

    def arguments(*given):
        found = original(*given)
        there[found["counts"]] = True
        return found

    followed, original = {}, layers._layer_arguments
    monkeypatch.setattr(layers, "_layer_arguments", arguments)
    monkeypatch.setattr(torch.Tensor, "cpu", cpu)
    with Follow():
        nb.restore(measured(), psf)
    assert followed
    assert wide == []


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_the_noise_that_the_search_adds_does_not_follow_the_noise_of_a_simulation(seed):
    down, across = np.mgrid[:96, :96]
    mean = 200 + 60 * np.sin(across / 5) * np.cos(down / 7)
    noise = np.sqrt(mean) * np.random.default_rng(seed).normal(size=mean.shape)
    assert (nb.restore(mean + noise, regulariser="smooth").image - mean).std() < 0.37 * noise.std()


def test_the_hooks_and_forward_of_a_users_layer_apply(monkeypatch):
    class Halving(nb.NBADMM):
        def forward(self, counts, **arguments):
            return super().forward(counts, **arguments) / 2

    layer, calls, counts = Halving(PSF, 10, backend="torch"), [], measured()
    layer.register_forward_hook(lambda _, __, scene: calls.append(scene.shape[-2:]))
    monkeypatch.setitem(sys.modules, "nbadmm_torch._fused.updates", None)
    found = nb.restore(counts, regulariser=layer, gain=1, offset=0, r=10)
    assert calls == [counts.shape]
    assert float(found.image.sum() / counts.sum()) == pytest.approx(0.5, rel=0.05)
    assert any("does not explain" in note for note in found.notes)
