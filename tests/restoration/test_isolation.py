"""`restore` leaves the process as it found it, and assumes nothing of the device."""

import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import nbadmm_torch as nb
from benchmarks.scenes import sky
from nbadmm_torch._restoration import holdout, members
from tests.scenes import PSF, measured

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_it_builds_no_module_and_never_touches_the_global_generator(monkeypatch):
    members._shipped.cache_clear()
    monkeypatch.setattr(torch, "set_rng_state", None)  # Rewinding would repeat another thread's draws.
    state, expected = torch.get_rng_state(), nb.restore(measured(), PSF).image
    assert torch.equal(state, torch.get_rng_state())
    monkeypatch.setattr(torch.nn.Module, "__init__", None)
    assert torch.equal(nb.restore(measured(), PSF).image, expected)


def test_a_layer_as_regulariser_brings_its_boundary_and_spacing():
    layer, counts = nb.NBADMM(PSF, 10, tau=0.03, boundary="periodic", spacing=(3, 1)), measured()
    given = {"regulariser": layer, "gain": 1, "offset": 0, "r": 10, "tau": 0.03, "alpha": 0}
    expected = layer(counts).detach()
    torch.testing.assert_close(nb.restore(counts, **given).image, expected, atol=0.01, rtol=0)
    for override in ({"boundary": "open"}, {"spacing": (1, 1)}):
        assert (nb.restore(counts, **given, **override).image - expected).abs().max() > 1


@pytest.mark.parametrize("psf", [PSF, None])
def test_a_default_device_is_no_obstacle(psf):
    counts = measured().numpy()
    expected = nb.restore(counts, psf).image
    members._shipped.cache_clear()
    with torch.device("meta"):
        np.testing.assert_array_equal(nb.restore(counts, psf).image, expected)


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

    def measurement(counts, *arguments, **options):
        there[counts] = True
        return original(counts, *arguments, **options)

    followed, original = {}, nb._restoration.counting.measurement
    monkeypatch.setattr(nb._restoration.counting, "measurement", measurement)
    monkeypatch.setattr(torch.Tensor, "cpu", cpu)
    with Follow():
        nb.restore(measured(), psf)
    assert followed
    assert wide == []


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_what_it_hides_does_not_follow_the_noise_of_a_simulation(seed):
    down, across = np.mgrid[:96, :96]
    mean = 200 + 60 * np.sin(across / 5) * np.cos(down / 7)
    noise = np.sqrt(mean) * np.random.default_rng(seed).normal(size=mean.shape)
    assert (nb.restore(mean + noise, regulariser="classical").image - mean).std() < 0.37 * noise.std()


@pytest.mark.parametrize("draw", range(1001, 1005))
def test_a_small_or_dark_star_field_does_not_depend_on_what_was_hidden(monkeypatch, draw):
    monkeypatch.setattr(holdout, "_SEED", draw)
    stars, psf = np.zeros((96, 96)), nb.gaussian_psf(11, 2)
    stars[10::15, 10::15] = 300
    counts = nb.sample_counts(nb.blur(stars, psf), math.inf, generator=torch.Generator().manual_seed(0))
    assert nb.restore(counts, psf).regulariser == "1 points"
    dark = sky(41, exposure=1e-4)
    fitted = nb.restore(dark.counts.astype(np.float32), dark.psf, background=dark.background).fitted
    assert fitted.sum() == pytest.approx(dark.counts.sum(), rel=0.05)
