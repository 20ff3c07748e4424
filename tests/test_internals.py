"""A later torch may drop any internal that is used here. The answer must stay right."""

import pytest
import torch
from scipy import stats

import nbadmm_torch as nb
from nbadmm_torch._fused import launch
from nbadmm_torch._ops import eager
from tests.scenes import PSF, measured


class Without:
    """A module as this package sees it, less some dotted names. torch itself still needs them."""

    def __init__(self, module, *missing):
        self.module, self.missing = module, missing

    def __getattr__(self, name):
        if name in self.missing:
            raise AttributeError(name)
        inner = [path.removeprefix(f"{name}.") for path in self.missing if path.startswith(f"{name}.")]
        return Without(getattr(self.module, name), *inner) if inner else getattr(self.module, name)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("torch", "_C._are_functorch_transforms_active"),
        ("torch", "_C._get_dispatch_mode"),
        ("torch", "_C._TorchDispatchModeKey"),
        ("torch", "_C._has_storage"),
        ("forward_ad", "_current_level"),
    ],
)
def test_the_kernels_step_aside(monkeypatch, module, name):
    layer, counts = nb.NBADMM(PSF, 10, iterations=3), measured()
    expected = layer(counts)
    monkeypatch.setattr(eager, module, Without(getattr(eager, module), name))
    monkeypatch.delattr(launch, "data")
    torch.testing.assert_close(layer(counts), expected, atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("missing", [("func.debug_unwrap",), ("func.debug_unwrap", "_C._functorch")])
def test_checks_and_transforms_work_without_unwrapping(monkeypatch, missing):
    layer, counts = nb.NBADMM(PSF, 10, iterations=2), torch.stack([measured(), measured(seed=1)])
    leaf = counts.clone().requires_grad_()
    (expected,) = torch.autograd.grad(layer(leaf).sum(), leaf)
    monkeypatch.setattr("nbadmm_torch._checks.torch", Without(torch, *missing))
    gradient = torch.func.vmap(torch.func.grad(lambda c: layer(c).sum()))
    torch.testing.assert_close(gradient(counts), expected, atol=2e-3, rtol=1e-3)
    with pytest.raises(ValueError, match="counts"):
        (gradient if len(missing) == 1 else layer)(-counts)


def test_counts_are_drawn_without_torchs_gamma(monkeypatch):
    monkeypatch.delattr(torch, "_standard_gamma")
    first, second = (
        nb.sample_counts(torch.full((40000,), 6.0), 2.5, generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(first, second)
    frequencies = first.long().bincount()[:20] / len(first)
    assert frequencies.tolist() == pytest.approx(stats.nbinom.pmf(range(20), 2.5, 2.5 / 8.5), abs=0.006)
