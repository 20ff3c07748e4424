import math
import socket
import subprocess
import sys
from pathlib import Path

import deepinv
import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

import nbadmm_torch as nb
from nbadmm_torch._defaults.power_laws import photograph_laws
from tests.scenes import PSF, measured, psnr, scene

COUNTS = torch.stack([measured(seed=seed, height=12, width=14) for seed in (0, 1)])
PAIRS = [(measured(seed=seed, height=24, width=24), scene(24, 24)) for seed in range(16)]
CLOSE = {"atol": 2e-3, "rtol": 1e-3}


class Network(nn.Module):
    def __init__(self, *middle, width=4):
        super().__init__()
        first, last = nn.Conv2d(1, width, 3, padding=1), nn.Conv2d(width, 1, 3, padding=1)
        self.body = nn.Sequential(first, *middle, nn.Tanh(), last)

    def forward(self, image, sigma):
        return image - sigma[:, None, None, None] * self.body(image)


class Calling(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def layer_with(prior, **options):
    return nb.NBADMM(PSF, 10, **{"iterations": 3} | options, prior=prior)


def values_and_gradients(layer, call=None):
    image = (layer if call is None else call)(COUNTS)
    return image, *torch.autograd.grad(image.square().mean(), list(layer.parameters()))


@torch.no_grad()
def test_a_prior_that_changes_nothing_gives_the_layer_without_it():
    layer = nb.NBADMM.pretrained(PSF, 10, "guided", prior=Calling(lambda image, sigma: image))
    without = nb.NBADMM.pretrained(PSF, 10, "guided")
    without.predictor = None  # A prior starts from the laws for photographs.
    without.laws = photograph_laws()
    without.log_tau -= math.log(2)
    without.log_beta[:, 2] += 2
    torch.testing.assert_close(layer(COUNTS), without(COUNTS), **CLOSE)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@torch.no_grad()
def test_a_proximal_map_as_prior_adds_its_penalty_to_the_objective(backend):
    """Halving is the proximal map of β/2 ‖f‖², where β is the penalty on p = f."""
    counts, beta = measured(r=math.inf, height=8, width=8).double() + 1, 0.02
    options = {"iterations": 400, "tau": 1e-9, "sigma": 1, "boundary": "periodic", "backend": backend}
    options["keep_flux"] = False
    layer = nb.NBADMM(PSF, math.inf, prior=Calling(lambda image, sigma: image / 2), **options).double()
    layer.log_beta += math.log(beta) - layer.schedule(counts).log_betas
    blur = nb.blur(torch.eye(64).double().view(64, 8, 8), PSF, boundary="periodic").view(64, 64).T.numpy()

    def objective(f):
        mean, g = blur @ f, counts.flatten().numpy()
        return (mean - g * np.log(mean)).sum() + beta / 2 * f @ f, blur.T @ (1 - g / mean) + beta * f

    best = optimize.minimize(objective, np.full(64, 20.0), jac=True, bounds=[(1e-6, None)] * 64, tol=1e-14)
    np.testing.assert_allclose(layer(counts).flatten(), best.x, atol=1e-3)


@pytest.mark.parametrize(("psf", "shape"), [(PSF, (2, 3, 9, 11)), (torch.ones(3, 3, 3), (6, 5, 9, 11))])
@pytest.mark.parametrize("level", [3.0, 3e4])
def test_what_the_prior_is_given(psf, shape, level):
    calls = []
    prior = Calling(lambda image, sigma: calls.append((image, sigma)) or image)
    nb.NBADMM(psf, 10, iterations=4, prior=prior)(torch.poisson(level * torch.rand(shape)))
    assert len(calls) == 4
    for image, sigma in calls:
        assert (image.shape, sigma.shape) == ((6, 1, *shape[-psf.ndim :]), (6,))
        torch.testing.assert_close(image.flatten(1).amax(1), torch.ones(6))
        assert ((sigma > 0.01) & (sigma < 1)).all()


@pytest.mark.parametrize("ignores_sigma", [False, True])
def test_gradients_are_those_of_finite_differences(ignores_sigma):
    network = Network().double()
    prior = Calling(
        lambda image, sigma: network(image, torch.full_like(sigma, 0.1) if ignores_sigma else sigma)
    )
    prior.network = network
    layer = layer_with(prior, alpha=0.0, learn="tau", backend="torch").double()

    def restored(strength, weight):
        values = {"regulariser.log_strength": strength, "regulariser.denoiser.network.body.0.weight": weight}
        return torch.func.functional_call(layer, values, COUNTS.double())

    assert torch.autograd.gradcheck(
        restored, (layer.regulariser.log_strength, network.body[0].weight), fast_mode=True
    )
    assert values_and_gradients(layer)[2].abs().sum(1).all()  # The strength of every iteration.


def test_gradients_reach_a_tensor_that_is_no_parameter():
    def gradient(backend):
        weight = torch.tensor(0.9, requires_grad=True)
        layer = layer_with(Calling(lambda image, sigma: weight * image), learn=(), backend=backend)
        return torch.autograd.grad(layer(COUNTS).mean(), weight)

    torch.testing.assert_close(gradient("fused"), gradient("torch"), **CLOSE)


@pytest.mark.parametrize("options", [{"checkpoint": True}, {"backend": "torch"}])
def test_every_way_to_run_agrees(options):
    prior = Network()
    expected = values_and_gradients(layer_with(prior))
    torch.testing.assert_close(values_and_gradients(layer_with(prior, **options)), expected, **CLOSE)
    with torch.no_grad():
        torch.testing.assert_close(layer_with(prior)(COUNTS), expected[0], **CLOSE)


def test_checkpointing_keeps_none_of_the_priors_activations():
    def kept(checkpoint):
        shapes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: shapes.append(x.shape) or x, lambda x: x):
            layer_with(Network(width=7), checkpoint=checkpoint)(COUNTS)
        return shapes.count((2, 7, 12, 14))

    assert kept(True) == 0 < kept(False)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_compile(checkpoint):
    torch.compiler.reset()
    layer = layer_with(Network(), iterations=2, checkpoint=checkpoint)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(values_and_gradients(layer, compiled), values_and_gradients(layer), **CLOSE)


def test_export():
    layer = layer_with(Network(), iterations=2)
    torch.testing.assert_close(
        torch.export.export(layer, (COUNTS,)).module()(2 * COUNTS), layer(2 * COUNTS), **CLOSE
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: deepinv.models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None),
        lambda: deepinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None),
    ],
)
def test_deepinvs_networks_get_gradients(build):
    layer = layer_with(build(), iterations=2)
    layer(torch.stack([measured(), measured(seed=1)])).square().mean().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.prior.parameters())


def test_a_median_filter_makes_up_for_too_little_aitv():
    priors = Calling(lambda image, sigma: image), deepinv.models.MedianFilter(5)
    plain, helped = (nb.NBADMM(PSF, 10, tau=1e-3, prior=prior) for prior in priors)
    assert psnr(helped(measured()), scene()) > psnr(plain(measured()), scene()) + 1


def test_fit_trains_the_prior_alone():
    prior = Calling(lambda image, sigma: prior.filter(image))
    prior.filter = nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
    nn.init.constant_(prior.filter.weight, 0.02)
    layer = nb.NBADMM(None, 10, iterations=2, learn=(), prior=prior, keep_flux=False)
    pairs = [(measured(psf=None, seed=seed), scene()) for seed in range(10)]
    before = psnr(layer(pairs[0][0]), scene())
    nb.fit(layer, pairs[1:], steps=40, batch_size=2, lr=1)
    assert psnr(layer(pairs[0][0]), scene()) > max(before, psnr(*pairs[0])) + 5
    assert prior.filter.weight.sum().item() == pytest.approx(1, abs=0.05)  # It has learned to keep flux.


def test_a_run_with_dropout_and_batch_norm_resumes_exactly_and_validates_in_eval_mode(tmp_path):
    def build():
        torch.manual_seed(1)
        return layer_with(Network(nn.BatchNorm2d(4), nn.Dropout()))

    def kill(history):
        if len(history.loss) == 3:
            raise KeyboardInterrupt

    whole, options = build(), {"steps": 4, "every": 2, "batch_size": 2, "validation": PAIRS[:1]}
    expected = nb.fit(whole, PAIRS, **options)
    assert whole.prior.training
    assert whole.prior.body[1].num_batches_tracked == 4 * 3
    with pytest.raises(KeyboardInterrupt):
        nb.fit(build(), PAIRS, path=tmp_path / "run", progress=kill, **options)
    assert nb.fit(build(), PAIRS, path=tmp_path / "run", resume=True, **options) == expected


def train(path):
    torch.manual_seed(0)
    prior = Network()
    prior.unused = nn.Linear(1, 1)
    nb.fit(layer_with(prior, checkpoint=True, backend="torch"), PAIRS, steps=3, batch_size=2, path=path)
    return prior


def test_two_ranks_train_as_one_process_does(tmp_path, loopback):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    subprocess.run(
        [sys.executable, *launcher.split(), "-m", "tests.layer.test_prior", tmp_path / "two"],
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=300,
    )
    prior = train(tmp_path / "one")
    expected = {name: value.clone() for name, value in prior.state_dict().items()}
    found = nb.NBADMM.load(tmp_path / "two", prior=prior).prior.state_dict()
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_a_saved_layer_fills_the_module_that_the_caller_supplies(tmp_path):
    def network():
        return Network(nn.BatchNorm2d(4), nn.utils.parametrizations.spectral_norm(nn.Conv2d(4, 4, 1))).eval()

    layer, fresh = layer_with(network()), network()
    layer.regulariser.log_strength.data.normal_()
    layer.save(tmp_path / "model")
    loaded = nb.NBADMM.load(tmp_path / "model", prior=fresh)
    assert loaded.prior is fresh
    assert torch.equal(loaded(COUNTS), layer(COUNTS))


def test_loading_names_a_missing_or_wrong_prior(tmp_path):
    layer_with(Network()).save(tmp_path / "with")
    layer_with(None).save(tmp_path / "without")
    for name, prior, message in (
        ("with", None, "has a prior, whose code is not stored"),
        ("with", Network(width=5), "not of the kind saved.*size mismatch"),
        ("without", Network(), "saved without a prior"),
    ):
        with pytest.raises(ValueError, match=message):
            nb.NBADMM.load(tmp_path / name, prior=prior)


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        (lambda image, sigma: image, TypeError, "prior must be a torch.nn.Module"),
        (Calling(lambda image, sigma: (image, sigma)), TypeError, "prior must return a tensor"),
        (Calling(lambda image, sigma: image[..., 1:]), ValueError, "prior must keep the image's shape"),
        (Calling(lambda image, sigma: image * math.nan), ValueError, "the result of prior must be finite"),
    ],
)
def test_a_bad_prior_is_named(prior, error, message):
    with pytest.raises(error, match=message):
        layer_with(prior)(COUNTS)


def test_the_prior_keeps_its_precision_and_its_device():
    layer = layer_with(Network())
    torch.testing.assert_close(layer(COUNTS.double()), layer(COUNTS).double(), **CLOSE)
    assert layer_with(Network().to("meta")).regulariser.log_strength.is_meta


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    train(sys.argv[1])
    torch.distributed.destroy_process_group()
