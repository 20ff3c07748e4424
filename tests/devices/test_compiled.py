"""The backend "compiled" against the torch path.

Generating code takes minutes on a CPU. So there one test does it, and the others stop after tracing.
"""

import functools
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._admm import backend
from nbadmm_torch._compiled import compiler
from nbadmm_torch._compiled import updates as compiled_updates
from nbadmm_torch._ops import updates as plain_updates
from nbadmm_torch._ops.aitv import differences, differences_adjoint
from tests.scenes import PSF, measured

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:torch.compile failed")]
COMPILE = torch.compile
TRACED = {}  # The variants that were traced without generating code. Tests share them to save time.


def compile_with(monkeypatch, compiler_backend, variants):
    monkeypatch.setattr(torch, "compile", functools.partial(COMPILE, backend=compiler_backend))
    monkeypatch.setattr(compiler, "_variants", variants)
    monkeypatch.setattr(compiler, "_failed", False)


@pytest.fixture
def traced(monkeypatch):
    compile_with(monkeypatch, "eager", TRACED)


@pytest.fixture
def compiling_device(device, request):
    if device == "mps":
        pytest.skip("these comparisons need float64")
    if device == "cpu":
        request.getfixturevalue("traced")
    return device


def two_images(**size):
    return torch.stack([measured(seed=seed, **size) for seed in (0, 1)])


def image_and_gradients(layer, counts, backend_name):
    layer.backend = backend_name
    image = layer(counts)
    parameters = [parameter for parameter in layer.parameters() if parameter.requires_grad]
    return image, torch.autograd.grad(image.sin().mean(), parameters, materialize_grads=True)


def assert_equals_the_torch_path(layer, counts, **tolerances):
    found = image_and_gradients(layer, counts, "compiled")
    torch.testing.assert_close(found, image_and_gradients(layer, counts, "torch"), **tolerances)


def test_generated_code_equals_the_torch_path(device):
    layer = nb.NBADMM(PSF, 10, iterations=3).to(device)
    assert_equals_the_torch_path(layer, two_images(height=64, width=72).to(device), atol=1e-3, rtol=1e-3)


LAYERS = {
    "aitv": lambda: nb.NBADMM(PSF, 10, iterations=3),
    "local": lambda: nb.NBADMM(PSF, 10, iterations=7, regulariser="local"),
    "smooth": lambda: nb.NBADMM(PSF, 10, iterations=7, regulariser="smooth"),
    "points": lambda: nb.NBADMM(PSF, 10, iterations=7, regulariser="points"),
    "general": lambda: nb.NBADMM.pretrained(PSF, 10, "general", iterations=11),
    "deep": lambda: nb.NBADMM.pretrained(PSF, 10, "deep"),
    "guided": lambda: nb.NBADMM(PSF, 10, iterations=3, adaptive=True),
    "checkpoint": lambda: nb.NBADMM(PSF, 10, iterations=3, checkpoint=True),
    "learned psf": lambda: nb.NBADMM(PSF, 10, iterations=3, learn=("tau", "alpha", "beta", "psf")),
}


@pytest.mark.parametrize("name", LAYERS)
def test_every_regulariser_equals_the_torch_path(compiling_device, name):
    layer = LAYERS[name]().to(compiling_device, torch.float64)
    counts = two_images(height=24, width=28).to(compiling_device, torch.float64)
    assert_equals_the_torch_path(layer, counts, atol=1e-7, rtol=1e-6)


def test_new_sizes_and_iteration_counts_compile_nothing(monkeypatch):
    graphs = []
    compile_with(monkeypatch, lambda graph, _: graphs.append(graph) or graph.forward, {})
    for batch, height, width, iterations in [(2, 20, 20, 2), (6, 31, 17, 5), (3, 12, 90, 1)]:
        layer = nb.NBADMM(PSF, 10, iterations=iterations, backend="compiled")
        layer(torch.poisson(torch.full((batch, height, width), 9.0))).sum().backward()
        assert len(graphs) == 10  # The root and the descriptors; three updates and the flux step, both ways.


@pytest.mark.parametrize("blurs", [(), (3,)])
def test_the_image_update_has_first_and_second_derivatives(monkeypatch, blurs):
    monkeypatch.setattr(compiler, "_failed", True)  # Its backward pass is the same without the compiler.
    stencil = plain_updates.Stencil((0.5, 1.0), False)
    rows, columns = torch.fft.fftfreq(3, dtype=torch.float64), torch.fft.rfftfreq(4, dtype=torch.float64)
    laplacian = (torch.pi * rows[None, :, None]).sin().square() + 4 * (torch.pi * columns).sin().square()

    def update(data, prior, psf, weights):
        return compiled_updates.linear(data, prior, torch.fft.rfft2(psf), laplacian, weights, stencil)

    shapes = (2, *blurs, 3, 4), (2, 3, 4), (1, *blurs, 3, 4), (2, 2)
    inputs = [(0.5 + torch.rand(shape, dtype=torch.float64)).requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(update, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(update, inputs, fast_mode=True)


@pytest.mark.parametrize("shape", [(2, 1, 5), (1, 2, 2), (2, 3, 1, 4)])
def test_compiled_differences_wrap_around_short_axes(shape):
    image = torch.rand(shape)
    weights = (1.0,) * (len(shape) - 1)

    def laplacian(image):
        return differences_adjoint(differences(image, weights), weights)

    expected = sum(2 * image - image.roll(1, axis) - image.roll(-1, axis) for axis in range(1, len(shape)))
    torch.testing.assert_close(COMPILE(laplacian, backend="eager", fullgraph=True)(image), expected)


def test_second_derivatives_equal_the_torch_paths(traced):
    layer = nb.NBADMM(PSF, 10, iterations=2).double()
    results = []
    for layer.backend in ("compiled", "torch"):
        loss = layer(two_images(height=24, width=28).double()).sin().mean()
        gradients = torch.autograd.grad(loss, list(layer.parameters()), create_graph=True)
        results.append(
            torch.autograd.grad(sum(x.square().sum() for x in gradients), list(layer.parameters()))
        )
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("working", [0, 6], ids=["forward", "backward"])
def test_a_failure_gives_one_warning_and_the_same_result(monkeypatch, working):
    graphs = []

    def failing_compiler(graph, _):
        graphs.append(graph)
        if len(graphs) > working:
            raise OSError("no C++ compiler")
        return graph.forward

    compile_with(monkeypatch, failing_compiler, {})
    layer = nb.NBADMM(PSF, 10, iterations=2).double()
    with pytest.warns(RuntimeWarning, match="torch.compile failed") as caught:
        for _ in range(2):
            assert_equals_the_torch_path(layer, two_images().double())
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert len(graphs) == working + 1


class Pair(NamedTuple):
    first: torch.Tensor
    second: torch.Tensor | None


def mix(pair, others, *, power):
    return pair.first**power * others[0], others[1].exp()


def test_any_pure_function_can_be_fused(traced):
    first, second, third = torch.rand(3, 5, dtype=torch.float64)
    first.requires_grad_()
    for power in (2.0, 3.0):
        product, exponential = compiled_updates.fused(mix)(Pair(first, None), [second, third], power=power)
        (gradient,) = torch.autograd.grad(product.sum(), first)
        torch.testing.assert_close(gradient, power * first ** (power - 1) * second)
        torch.testing.assert_close(exponential, third.exp())


def test_a_functions_own_error_leaves_the_compiler_on(traced):
    with pytest.raises(RuntimeError, match="size"):
        compiled_updates.fused(mix)(Pair(torch.ones(3), None), [torch.ones(4)] * 2, power=1)
    assert not compiler.has_failed()


@pytest.mark.parametrize(("triton", "expected"), [(True, compiled_updates), (False, plain_updates)])
def test_auto_compiles_on_cuda_if_triton_is_there(monkeypatch, triton, expected):
    class OnCuda:
        likelihood = SimpleNamespace(counts=SimpleNamespace(device=torch.device("cuda")))
        tensors = list

    monkeypatch.setattr(compiler, "_failed", False)
    monkeypatch.setattr(backend, "_has_triton", lambda: triton)
    assert backend.updates_for("auto", OnCuda) is expected
