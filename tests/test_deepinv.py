import importlib
import math
import re
import sys
from pathlib import Path

import pytest
import torch
from scipy import optimize, stats

import nbadmm_torch as nb
from tests.scenes import PSF, psnr, scene

dinv = pytest.importorskip("deepinv")
from nbadmm_torch.deepinv import (  # noqa: E402
    NBADMMReconstructor,
    NegativeBinomialFidelity,
    NegativeBinomialNoise,
)

P = dinv.physics
X = scene(32, 36, peak=1.0)[None, None]
SIZE = X.shape[1:]
# Even, lopsided and unnormalised, so that a flip, a shift or a lost factor shows.
FILTER = torch.tensor([[6.0, 3, 0, 0], [2, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])[None, None] / 7
MASK = torch.rand(X.shape, generator=torch.Generator().manual_seed(0)).gt(0.3).float()

PHYSICS = {
    "denoising": lambda noise: P.Denoising(noise),
    "inpainting": lambda noise: P.Inpainting(SIZE, MASK, noise_model=noise),
    "fft": lambda noise: P.BlurFFT(SIZE, FILTER, noise_model=noise),
    "valid": lambda noise: P.Blur(FILTER, noise_model=noise),
    "valid by fft": lambda noise: P.Blur(FILTER, use_fft=True, noise_model=noise),
    "circular": lambda noise: P.Blur(FILTER, "circular", noise_model=noise),
    "reflect": lambda noise: P.Blur(FILTER, "reflect", noise_model=noise),
    "replicate": lambda noise: P.Blur(FILTER, "replicate", noise_model=noise),
    "composed": lambda noise: P.compose(P.BlurFFT(SIZE, FILTER), P.Inpainting(SIZE, MASK, noise_model=noise)),
}


def test_without_deepinv_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepinv", None)
    monkeypatch.delitem(sys.modules, "nbadmm_torch.deepinv")
    with pytest.raises(ImportError, match=r"pip install '\.\[deepinv\]'"):
        importlib.import_module("nbadmm_torch.deepinv")


@pytest.mark.parametrize("normalize", [True, False])
def test_noise_has_the_right_moments_for_each_sample(normalize):
    r, gain = torch.tensor([2.0, math.inf]), torch.tensor([0.1, 0.05])
    y = NegativeBinomialNoise(r, gain, normalize)(torch.ones(2, 1, 300, 300)).flatten(1)
    counts = y / gain[:, None] if normalize else y
    torch.testing.assert_close(counts.mean(1), torch.tensor([10.0, 20]), rtol=0.02, atol=0)
    torch.testing.assert_close(counts.var(1), torch.tensor([60.0, 20]), rtol=0.04, atol=0)


def test_noise_is_seeded_and_updated_through_the_physics():
    physics = P.Denoising(NegativeBinomialNoise(5, 0.1, rng=torch.Generator()))
    assert torch.equal(physics(X, seed=1), physics(X, seed=1))
    physics(X, r=torch.tensor([3.0]))
    physics.update(gain=0.5)
    assert (physics.noise_model.r.item(), physics.noise_model.gain.item()) == (3, 0.5)


@pytest.mark.parametrize("arguments", [(0, 1.0), (1, -1.0), (math.nan, 1.0)])
@pytest.mark.parametrize("kind", [NegativeBinomialNoise, NegativeBinomialFidelity])
def test_bad_noise_parameters_are_refused(kind, arguments):
    with pytest.raises(ValueError, match="positive"):
        kind(*arguments)


@pytest.mark.parametrize("name", PHYSICS)
def test_reconstructor_recovers_the_scene_in_its_own_units(name):
    physics = PHYSICS[name](NegativeBinomialNoise(1e5, 1e-4))
    layer = nb.NBADMM(nb.gaussian_psf(5, 2.0), r=1, iterations=100)  # The physics replaces both.
    image = NBADMMReconstructor(layer)(physics(X), physics)
    assert image.shape == X.shape
    inside = (..., slice(3, -3), slice(3, -3))
    assert psnr(image[inside], X[inside]) > (23 if name in ("inpainting", "composed") else 35)
    assert (layer.boundary, layer.ndim) == ("open", None)


@pytest.mark.parametrize("normalize", [True, False])
def test_reconstructor_is_the_layer_on_counts(normalize):
    gain, filters = torch.tensor([0.02, 0.1]), torch.cat([FILTER, FILTER.flip(-1) / 2])
    physics = P.Blur(filters, "circular", noise_model=P.PoissonNoise(gain, normalize))
    y = physics(X.expand(2, 3, -1, -1))
    images = NBADMMReconstructor(nb.NBADMM(None, r=1))(y, physics)
    for image, frame, kernel, unit in zip(images, y, filters, gain, strict=True):
        layer = nb.NBADMM(kernel[0], math.inf, boundary="periodic")
        expected = layer(frame / unit if normalize else frame) * unit / kernel.sum()
        torch.testing.assert_close(image, expected, atol=1e-4, rtol=1e-4)


SQUARE = scene(32, 32, peak=1.0) * torch.tensor([[1.0, 0.3, 0.6], [0.5, 1.0, 0.2]])[..., None, None]
MIXING = torch.tensor([[1.0, 0.2, 0], [0, 1, 0.3], [0.1, 0, 1]])


def mixed(x, matrix=MIXING):
    return torch.einsum("dc,bchw->bdhw", matrix, x)


@pytest.mark.parametrize(
    ("channels", "make"),
    [
        (1, lambda: P.Tomography(40, 32, normalize=False)),
        (1, lambda: P.Tomography(40, 32, circle=False, normalize=False, adjoint_via_backprop=False)),
        (3, lambda: P.Downsampling((3, 32, 32), factor=2, filter="bicubic")),
        (3, lambda: P.Blur(torch.stack([FILTER[0], FILTER[0].flip(-1)]), "constant")),
        (3, lambda: P.compose(P.Inpainting((3, 32, 32), 0.9), P.Blur(FILTER))),
        (3, lambda: P.LinearPhysics(mixed, lambda y: mixed(y, MIXING.T))),
        (1, lambda: P.LinearPhysics(lambda x: 3 * x.flatten(1), lambda y: 3 * y.view(-1, 1, 32, 32))),
    ],
)
def test_reconstructor_takes_any_linear_physics(channels, make):
    physics, x = make(), SQUARE[:, :channels]
    physics.set_noise_model(P.PoissonNoise(torch.tensor([1e-3, 2e-3])))
    layer = nb.NBADMM(PSF, r=1)  # The physics replaces both.
    image = NBADMMReconstructor(layer)(physics(x), physics)
    assert image.shape == x.shape
    assert psnr(image, x) > 26
    image.square().sum().backward()
    assert layer.log_tau.grad.abs().min() > 0


def test_reconstructor_takes_volumes_and_physics_without_noise():
    physics, x = P.Blur(torch.ones(1, 1, 2, 3, 4) / 24), torch.full((1, 1, 8, 9, 10), 7.0)
    torch.testing.assert_close(
        NBADMMReconstructor(nb.NBADMM(None, 5))(physics(x), physics), x, atol=0.05, rtol=0
    )


def test_a_learned_r_and_psf_get_gradients():
    layer, physics = (
        nb.NBADMM(torch.ones(4, 4), 5, learn=("r", "psf")),
        PHYSICS["valid"](P.PoissonNoise(0.02)),
    )
    NBADMMReconstructor(layer)(physics(X), physics).square().sum().backward()
    assert [bool(value.grad.abs().sum() > 0) for value in layer.parameters()] == [True, True]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: P.Physics(A=torch.square), "must be a LinearPhysics"),
        (lambda: P.LinearPhysics(A=torch.square, A_adjoint=torch.sqrt), "operator must be linear"),
        (lambda: P.stack(P.Blur(FILTER), P.Blur(FILTER)), "join its measurements"),
        (lambda: P.Blur(), "no filter"),
        (lambda: P.Denoising(), "GaussianNoise"),
        (lambda: P.Blur(FILTER, noise_model=P.PoissonGaussianNoise()), "PoissonGaussianNoise"),
        (lambda: P.Blur(FILTER, sensor_model=lambda y: y.clamp(max=5)), "sensor_model"),
        (lambda: P.Inpainting(SIZE, MASK / 2), "mask"),
    ],
)
def test_physics_that_cannot_be_honoured_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        NBADMMReconstructor(nb.NBADMM(None, 10))(X, make())


def test_deepinv_trainer_trains_the_layer(tmp_path):
    physics, layer = PHYSICS["valid"](NegativeBinomialNoise(10, 0.02)), nb.NBADMM(None, 10, tau=0.01)
    model, y = NBADMMReconstructor(layer), physics(X)
    before = psnr(model(y, physics), X)
    dinv.Trainer(
        model,
        physics=physics,
        optimizer=torch.optim.Adam(model.parameters(), 0.15),
        train_dataloader=torch.utils.data.DataLoader(dinv.datasets.TensorDataset(x=X.repeat(16, 1, 1, 1)), 2),
        epochs=2,
        online_measurements=True,
        device="cpu",
        save_path=str(tmp_path),
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert psnr(model(y, physics), X) > before + 1


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("name", ["inpainting", "valid"])
def test_fidelity_value_and_gradient(name, normalize):
    physics = PHYSICS[name](NegativeBinomialNoise(4, 1 / 32, normalize))
    fidelity, y, x = NegativeBinomialFidelity(4, 1 / 32, normalize), physics(X), (X + 0.1).requires_grad_()
    mean = physics.A(x).detach().double() * 32
    expected = -stats.nbinom.logpmf(y * 32 if normalize else y, 4, 4 / (4 + mean)).sum()
    value = fidelity(x, y, physics)
    assert value.item() == pytest.approx(expected, rel=1e-5)
    torch.testing.assert_close(
        fidelity.grad(x, y, physics), torch.autograd.grad(value, x)[0], atol=1e-3, rtol=1e-3
    )
    assert fidelity(-x, y, physics).item() == math.inf


@pytest.mark.parametrize("r", [3, math.inf])
@pytest.mark.parametrize("name", ["denoising", "inpainting", "fft", "valid"])
def test_prox_matches_a_bounded_minimiser(name, r):
    physics, fidelity = PHYSICS[name](NegativeBinomialNoise(r, 0.05)), NegativeBinomialFidelity(r, 0.05)
    y, x, gamma = physics(X), X + 0.4 * torch.randn(X.shape), 0.02

    def objective(flat):
        z = torch.as_tensor(flat).float().view(X.shape).requires_grad_()
        value = gamma * fidelity(z, y, physics).sum() + (z - x).square().sum() / 2
        return value.item(), torch.autograd.grad(value, z)[0].flatten().double().numpy()

    best = optimize.minimize(objective, X.flatten(), jac=True, bounds=[(1e-4, None)] * X.numel())
    found = fidelity.prox(x, y, physics, gamma=gamma)
    assert found.min() >= 0
    assert objective(found)[0] <= best.fun * (1 + 1e-4)


@pytest.mark.parametrize("name", ["fft", "circular"])
def test_prox_treats_samples_apart(name):
    gain = torch.tensor([0.02, 0.2])
    physics, x = PHYSICS[name](NegativeBinomialNoise(10, gain)), torch.cat([X, X])
    y = physics(x)
    both = NegativeBinomialFidelity(10, gain).prox(x, y, physics, gamma=0.01)
    alone = NegativeBinomialFidelity(10, 0.2).prox(X, y[1:], physics, gamma=0.01)
    torch.testing.assert_close(both[1:], alone, atol=5e-3, rtol=0)


def test_prox_refuses_nonlinear_physics():
    with pytest.raises(ValueError, match="linear physics"):
        NegativeBinomialFidelity(10).prox(X, X, P.Physics(A=torch.square))


def test_fidelity_works_in_deepinv_admm_and_unfolds():
    physics = P.BlurFFT(SIZE, FILTER / 2, noise_model=NegativeBinomialNoise(10, 0.02))
    y, prior = physics(X), dinv.optim.TVPrior(n_it_max=20)
    fidelity = NegativeBinomialFidelity(10, 0.02)
    unfolding = {"unfold": True, "trainable_params": ["stepsize"]}
    model = dinv.optim.ADMM(fidelity, prior, lambda_reg=6.0, stepsize=0.05, max_iter=8, **unfolding)
    image = model(y, physics)
    assert psnr(image, X) > psnr(physics.A_adjoint(y), X) + 2
    (image - X).square().sum().backward()
    assert model.params_algo["stepsize"][0].grad.isfinite()


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    text, names = (Path(__file__).parents[1] / "docs" / "deepinv.md").read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
