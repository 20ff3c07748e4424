import math

import onnxruntime
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import nbadmm_torch as nb
from benchmarks.speed import operations_of
from tests.scenes import PSF, measured, psnr, scene

CLOSE = {"atol": 2e-3, "rtol": 1e-3}


@pytest.fixture(params=[False, True], ids=["plain", "adaptive"])
def layer(request):
    return nb.NBADMM(PSF, 10, iterations=2, adaptive=request.param)


@pytest.fixture
def counts():
    return torch.stack([measured(seed=seed, height=12, width=14) for seed in (0, 1)])


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "torch", "iterations": 2},
        {"iterations": 2, "adaptive": True, "learn": ("tau", "beta", "r", "psf")},
    ],
    ids=["torch", "auto"],
)
def test_compile_traces_one_graph_with_its_gradient(options, counts):
    layer = nb.NBADMM(PSF, 10, **options)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    found, expected = (
        [y := f(counts), *torch.autograd.grad(y.mean(), list(layer.parameters()))] for f in (compiled, layer)
    )
    torch.testing.assert_close(found, expected, **CLOSE)


@pytest.mark.filterwarnings("ignore:Torchinductor does not support")
@torch.no_grad()
def test_compile_generates_code(counts):
    """For the torch path, and around the kernels. A given start spares the compiler a second smoothing."""
    layer, plain = (nb.NBADMM(PSF, 10, iterations=1, backend=name) for name in ("auto", "torch"))

    def both(counts):
        return plain(counts, init=layer(counts))

    # Otherwise the compiler tries out each instruction set in a process of its own.
    compiled = torch.compile(both, fullgraph=True, options={"cpp.vec_isa_ok": True})
    torch.testing.assert_close(compiled(counts), both(counts), **CLOSE)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot tell compiling from exporting")
def test_compiled_graphs_call_the_kernels_unless_transformed_or_exported(counts):
    layer, graphs = nb.NBADMM(PSF, 10, iterations=1), []

    def keep(graph, _):
        graphs.append(graph)
        return graph

    for function in (layer, torch.func.grad(lambda counts: layer(counts).sum())):
        torch.compiler.reset()
        found = torch.compile(function, fullgraph=True, backend=keep)(counts)
        torch.testing.assert_close(found, function(counts), **CLOSE)
    graphs.append(torch.export.export(layer, (counts,), strict=True).graph_module)
    assert [graph.code.count("ops.nbadmm_torch.update") for graph in graphs] == [3, 0, 0]


def test_export(layer, counts):
    exported = torch.export.export(layer, (counts,)).module()
    torch.testing.assert_close(exported(counts * 2), layer(counts * 2), **CLOSE)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot trace a real FFT of symbolic shape")
def test_export_with_any_batch_size(layer, counts):
    exported = torch.export.export(layer, (counts,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)).module()
    longer = torch.cat([counts, counts * 2])
    torch.testing.assert_close(exported(longer), layer(longer), **CLOSE)


def test_learned_settings_and_no_validation_trace_too(counts):
    torch.compiler.reset()
    layer = nb.NBADMM(PSF, 10, iterations=1, learn=("alpha", "r", "psf"), validate=False)
    for traced in (
        torch.compile(layer, fullgraph=True, backend="eager"),
        torch.export.export(layer, (counts,)).module(),
        lambda counts: torch.func.functional_call(layer, layer.state_dict(), counts),
    ):
        torch.testing.assert_close(traced(counts), layer(counts), **CLOSE)


def test_one_export_serves_smaller_images_that_are_padded_and_masked():
    layer, counts = nb.NBADMM(PSF, 10, iterations=3), measured(height=40)
    canvas, mask = torch.zeros(48, 56), torch.zeros(48, 56, dtype=torch.bool)
    exported = torch.export.export(layer, (canvas,), {"mask": mask}).module()
    canvas[:40], mask[:40] = counts, True
    image = exported(canvas, mask=mask)
    torch.testing.assert_close(image, layer(canvas, mask=mask), **CLOSE)
    assert psnr(image[:40], scene(40)) == pytest.approx(psnr(layer(counts), scene(40)), abs=0.1)


@pytest.mark.parametrize(
    "options", [{"psf": PSF, "r": 10}, {"psf": None, "r": math.inf, "adaptive": True, "boundary": "periodic"}]
)
def test_onnx(options, counts, tmp_path):
    layer = nb.NBADMM(**options, iterations=2).eval()
    torch.onnx.export(layer, (counts,), tmp_path / "layer.onnx", dynamo=True)
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    (image,) = session.run(None, {"counts": 2 * counts.numpy()})
    torch.testing.assert_close(torch.from_numpy(image), layer(2 * counts), **CLOSE)


def test_vmap_grad_and_jvp(layer, counts):
    torch.testing.assert_close(torch.func.vmap(layer)(counts), layer(counts), **CLOSE)
    leaf, direction = counts.clone().requires_grad_(), torch.rand_like(counts)
    (gradient,) = torch.autograd.grad(layer(leaf).sum(), leaf)
    torch.testing.assert_close(
        torch.func.vmap(torch.func.grad(lambda c: layer(c).sum()))(counts), gradient, **CLOSE
    )
    tangent = torch.func.jvp(layer, (counts,), (direction,))[1]
    torch.testing.assert_close(tangent.sum(), (gradient * direction).sum(), **CLOSE)
    with forward_ad.dual_level():
        torch.testing.assert_close(
            forward_ad.unpack_dual(layer(forward_ad.make_dual(counts, direction)))[1], tangent
        )


def test_nothing_assumes_the_cpu(layer):
    counts = torch.empty(2, 1, 12, 14, device="meta")
    image = layer.to("meta")(counts, mask=counts > 0, background=counts, tau=counts)
    image.sum().backward()
    assert image.is_meta
    assert layer.log_tau.grad.is_meta


def test_fake_tensors(layer):
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer(torch.empty(2, 12, 14)).shape == (2, 12, 14)


def test_the_torch_path_stays_in_float32_and_does_not_synchronise_in_its_loop(counts):
    class Log(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            calls.append(function.__name__.split(".")[0])
            dtypes.update(t.dtype for t in tree_leaves(result) if isinstance(t, torch.Tensor))
            return result

    calls, dtypes, layer = [], set(), nb.NBADMM(PSF, 10, backend="torch", adaptive=True)
    with Log():
        layer(counts).sum().backward()
    assert not dtypes & {torch.float64, torch.complex128}
    assert "aminmax" in calls  # The input checks, which do read values back.
    assert not {"aminmax", "_local_scalar_dense", "nonzero", "equal"} & set(calls[calls.index("_fft_c2r") :])


def test_the_torch_path_has_few_operations():
    assert operations_of(gradients=False) <= 145
    assert operations_of(gradients=True) <= 152


def test_the_operations_compile_even_on_first_use(monkeypatch, counts):
    def work(x):
        v = nb.nb_prox(nb.blur(x, PSF), x, 10.0, 0.1)
        return nb.nb_nll(v + 1, x, 10.0).sum() + nb.aitv(nb.aitv_prox(v, 0.5, 1.0, dim=0), 0.5).sum()

    expected = work(counts)
    monkeypatch.delattr(nb, "nb_prox")
    torch.testing.assert_close(torch.compile(work, fullgraph=True, backend="eager")(counts), expected)
