"""What a call moves between the host and a device, and how many operations it launches."""

import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch import _checks as checks
from tests.devices.watching import Calls, Operations, count_operations
from tests.scenes import PSF, measured


class Halving(torch.nn.Module):
    def forward(self, image, sigma):
        return image / 2


def build(psf=PSF, **options):
    return lambda **more: nb.NBADMM(psf, 10, iterations=2, **options, **more)


def pretrained(model, psf=PSF, **options):
    return lambda **more: nb.NBADMM.pretrained(psf, 10, model, **options, **more)


MODELS = {
    "plain": build(learn=("tau", "alpha", "beta", "r", "psf")),
    "local": build(regulariser="local"),
    "smooth": build(regulariser="smooth", keep_flux=False),
    "points": build(regulariser="points"),
    "prior": build(prior=Halving()),
    "varying": build(nb.VaryingPSF([PSF, PSF.square()], [0.5, 0.5]), upsample=2),
    "operator": build(None, operator=nb.Operator(lambda scene: scene.cumsum(-1), (24, 28))),
    "guided": pretrained("guided"),
    "deep": pretrained("deep"),
    "general": pretrained("general", iterations=2),
    "general, binned": pretrained("general", nb.gaussian_psf(33, 4.5), iterations=1),
}


def two_images(device="cpu"):
    return torch.stack([measured(seed=seed, height=24, width=28) for seed in (0, 1)]).to(device)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_without_validation_nothing_is_read_or_uploaded(name):
    """The meta device has no values, so any read raises."""
    layer = MODELS[name](validate=False).to("meta")
    counts = two_images("meta")
    with torch.no_grad(), Calls() as calls, Operations() as operations:
        layer(counts, mask=counts > 0, background=0.5, read_noise=1.0)
    assert calls.reads + calls.uploads + operations.uploads == []


@pytest.mark.filterwarnings("ignore:the result accounts for")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("validate", [False, True])
def test_validation_takes_one_read(monkeypatch, name, validate):
    layer = MODELS[name](validate=validate, backend="torch")
    counts = two_images()
    monkeypatch.setattr(checks, "_is_on_host", lambda _: False)
    with torch.no_grad(), Calls() as calls:
        layer(counts, background=0.5)
    assert calls.reads == ["tolist"] * validate


def test_that_read_still_finds_faults(monkeypatch, device):
    layer = MODELS["general"](backend="torch").to(device)
    counts = two_images(device)
    monkeypatch.setattr(checks, "_is_on_host", lambda _: False)
    with pytest.raises(ValueError, match="counts must be finite and non-negative"):
        layer(counts * torch.nan)
    with pytest.warns(UserWarning, match="as if they were scaled"):
        layer(counts / counts.max())


@pytest.mark.slow
@pytest.mark.parametrize(("small", "large"), [((128, 128), (2048, 2048)), ((8, 32, 32), (64, 256, 256))])
def test_operations_hardly_grow_with_the_image(small, large):
    assert count_operations(large, iterations=6) <= 1.5 * count_operations(small, iterations=6)


@pytest.mark.parametrize("name", MODELS)
def test_training_runs_under_deterministic_algorithms(device, name):
    layer = MODELS[name](backend="torch").to(device)
    torch.use_deterministic_algorithms(True)
    try:
        layer(two_images(device)).sum().backward()
    finally:
        torch.use_deterministic_algorithms(False)
    assert layer.log_tau.grad.isfinite().all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no cuda device")
@pytest.mark.parametrize(("name", "backend"), [*((name, "torch") for name in MODELS), ("plain", "compiled")])
@torch.no_grad()
def test_a_cuda_graph_replays_the_call(name, backend):
    layer = MODELS[name](validate=False, backend=backend).cuda()
    counts = two_images("cuda")
    expected = layer(counts.flip(0))
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        image = layer(counts)
    counts.copy_(counts.flip(0))
    graph.replay()
    torch.testing.assert_close(image, expected, atol=1e-3, rtol=1e-3)
