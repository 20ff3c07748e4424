"""Each regulariser in the layer: under a schedule, under a tolerance, and continued."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize

import nbadmm_torch as nb
from tests.scenes import PSF, measured, psnr, scene

EACH = pytest.mark.parametrize("regulariser", ["aitv", "local", "smooth", "points"])
SMALL = nb.gaussian_psf(3, 0.7).double()


def small_counts(level=40):
    return torch.poisson(nb.blur(level * torch.rand(8, 8).double() ** 2 + 2, SMALL))


@EACH
def test_the_kernels_give_the_values_and_gradients_of_the_torch_path(regulariser):
    counts, results = measured(height=12, width=14).double().requires_grad_(), []
    layer = nb.NBADMM(
        PSF, 10, iterations=7, regulariser=regulariser, learn=("tau", "beta", "r", "psf")
    ).double()
    for layer.backend in ("torch", "fused"):
        image = layer(counts, background=1.0)
        results.append([image, *torch.autograd.grad(image.sin().sum(), [counts, *layer.parameters()])])
    torch.testing.assert_close(*results, atol=1e-6, rtol=1e-6)
    assert all(gradient.any() for gradient in results[0])


@EACH
def test_gradients_pass_through_the_reweighting(regulariser):
    layer = nb.NBADMM(SMALL, 8, iterations=7, regulariser=regulariser, learn=())
    inputs = [x.requires_grad_() for x in (small_counts() + 0.5, 0.05 + 0.05 * torch.rand(8, 8).double())]
    assert torch.autograd.gradcheck(lambda g, tau: layer(g, tau=tau), inputs, fast_mode=True, atol=1e-4)


@EACH
def test_a_continued_run_is_the_longer_run(regulariser):
    counts = measured().double()
    half, whole = (nb.NBADMM(PSF, 10, iterations=n, regulariser=regulariser, learn=()) for n in (10, 20))
    first = half(counts, full_output=True)
    for _ in range(2):  # The first result is left as it was.
        second = half(counts, init=first, full_output=True)
        torch.testing.assert_close(second.image, whole(counts))
    assert (second.iterations, second.converged) == (10, False)
    with pytest.raises(ValueError, match=r"init .* another shape"):
        half(counts[10:], init=first)


@pytest.mark.parametrize("model", ["guided", "deep"])
@torch.no_grad()
def test_a_learned_schedule_continues_without_harm(model):
    layer, counts = nb.NBADMM.pretrained(PSF, 10, model), measured()
    result = first = layer(counts, full_output=True)
    for _ in range(3):
        result = layer(counts, init=result, full_output=True)
        assert psnr(result.image, scene()) > psnr(first.image, scene()) - 1


@pytest.mark.parametrize("regulariser", ["local", "smooth", "points"])
@pytest.mark.parametrize("spike", [1e5, 1e9])
@torch.no_grad()
def test_a_spike_keeps_its_flux_or_warns(regulariser, spike, recwarn):
    counts = torch.full((48, 48), 10.0)
    counts[20, 20] = spike
    for r in (20, math.inf):
        recwarn.clear()
        image = nb.NBADMM(PSF, r, regulariser=regulariser, iterations=40)(counts)
        assert image.isfinite().all()
        assert len(recwarn) or (image.sum() / counts.sum()).item() == pytest.approx(1, abs=0.25)


def test_the_last_iterate_has_the_gradient_of_the_fixed_point():
    layer, tau = (
        nb.NBADMM(SMALL, 10, alpha=0, tol=1e-3, iterations=200),
        torch.tensor(0.05, requires_grad=True),
    )
    counts = small_counts()
    images = layer(counts, tau=tau), layer.iterates(counts, tau=tau)[-1]
    torch.testing.assert_close(*(torch.autograd.grad(image.var(), tau) for image in images))


@EACH
def test_a_tolerance_ends_the_run_near_its_limit_point(regulariser):
    stars = 3000 * (torch.rand(scene().shape) < 0.005)
    counts = nb.sample_counts(nb.blur(stars if regulariser == "points" else scene(), PSF) + 2, 10)

    def run(tol, iterations=3000, **arguments):
        layer = nb.NBADMM(PSF, 10, alpha=0, regulariser=regulariser, tol=tol, iterations=iterations, learn=())
        return layer(counts, background=2, full_output=True, **arguments)

    loose, tight, cut = run(5e-3), run(2e-4), run(1e-9, 13)
    assert loose.converged and tight.converged and loose.iterations < tight.iterations < 3000
    assert (loose.image - tight.image).norm() < 0.03 * tight.image.norm()
    assert (cut.iterations, cut.converged) == (13, False)
    assert run(5e-3, init=tight).iterations == 10


def test_smooth_beats_aitv_on_spots_and_points_beats_both_on_stars():
    psf, points = nb.gaussian_psf(11, 1.5), torch.zeros(48, 48)
    points[6::12, 6::12] = 5000
    for truth, order in (
        (nb.blur(points, nb.gaussian_psf(7, 1.0)), ["aitv", "smooth"]),
        (points, ["smooth", "points"]),
    ):
        counts = torch.poisson(nb.blur(truth, psf) + 5)
        layers = [
            nb.NBADMM(psf, math.inf, regulariser=x, alpha=0, tol=3e-3, iterations=600, learn=())
            for x in order
        ]
        worse, better = (psnr(layer(counts, background=5), truth) for layer in layers)
        assert better > worse + 1


@pytest.mark.parametrize("regulariser", ["local", "smooth"])
@pytest.mark.parametrize(("level", "r"), [(0.5, math.inf), (30, 3)])
def test_smoothing_keeps_the_flux_of_a_noisy_plane(regulariser, level, r):
    counts = nb.sample_counts(nb.blur(level * (scene() / scene().mean()) ** 2, PSF, boundary="periodic"), r)
    layer = nb.NBADMM(PSF, r, regulariser=regulariser, alpha=0, tol=3e-3, iterations=500, boundary="periodic")
    assert layer(counts).mean().item() == pytest.approx(counts.mean().item(), rel=0.02)


@EACH
def test_fitted_is_the_expected_counts(regulariser):
    layer, exposure = nb.NBADMM(PSF, 10, regulariser=regulariser, boundary="periodic"), 1 + torch.rand(24, 20)
    result = layer(measured(height=24, width=20), exposure=exposure, background=2.0, full_output=True)
    expected = exposure * nb.blur(result.image, PSF, boundary="periodic") + 2
    torch.testing.assert_close(result.fitted, expected, atol=1e-3, rtol=1e-4)
    assert isinstance(result, nb.Result) and result.fitted.requires_grad


@pytest.mark.parametrize("regulariser", ["local", "smooth"])
def test_an_operator_takes_them_and_a_tolerance(regulariser):
    operator, counts = nb.Operator(lambda f: nb.blur(f, PSF).flatten(-2), scene().shape), measured()
    options = {"regulariser": regulariser, "alpha": 0, "tol": 5e-3, "iterations": 500, "learn": ()}
    result = nb.NBADMM(None, 10, operator=operator, **options)(counts.flatten(), full_output=True)
    assert result.converged and psnr(result.image, scene()) > psnr(counts, scene()) + 3


def test_they_are_stored(tmp_path):
    layer = nb.NBADMM(PSF, 10, regulariser="smooth", tol=0.01, iterations=50)
    layer.save(tmp_path / "layer.safetensors")
    for copy in (nb.NBADMM.load(tmp_path / "layer.safetensors"), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(copy(measured()), layer(measured()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regulariser": "tv"}, "regulariser must be one of"),
        ({"tol": -1}, "tol must be"),
        ({"tol": math.nan}, "tol must be"),
        ({"tol": 0.1, "prior": torch.nn.Identity()}, "prior"),
        ({"tol": 0.1, "adaptive": True}, "no tol"),
        ({"iterations": 10**12}, "iterations must be at most"),
        ({"upsample": 1000}, "upsample must be at most"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        nb.NBADMM(PSF, 10, **options)


@pytest.mark.parametrize(
    ("regulariser", "r"), [("aitv", math.inf), ("aitv", 10), ("local", 10), ("smooth", 10)]
)
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_implicit_gradient_equals_finite_differences(regulariser, r, backend):
    counts, weight = small_counts(), torch.randn(8, 8).double()
    layer = nb.NBADMM(SMALL, r, alpha=0, regulariser=regulariser, tol=1e-8, iterations=3000, learn=())
    tau, direction = (0.03 + 0.02 * torch.rand(8, 8).double()).requires_grad_(), torch.randn(8, 8).double()

    def loss(tau):
        return (layer(counts, tau=tau) * weight).sum()

    with torch.no_grad():
        expected = (loss(tau + 1e-5 * direction) - loss(tau - 1e-5 * direction)) / 2e-5
    layer.backend, layer.tol = backend, 1e-5
    found = (torch.autograd.grad(loss(tau), tau)[0] * direction).sum()
    assert found.item() == pytest.approx(expected.item(), rel=0.02)


def test_the_implicit_gradient_keeps_the_same_tensors_however_long_the_run():
    def saved(iterations):
        sizes, layer = [], nb.NBADMM(SMALL, 10, alpha=0, tol=0, iterations=iterations)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: (sizes.append(x.shape), x)[1], lambda x: x):
            layer(small_counts())
        return sum(size.numel() for size in sizes if len(size) > 2 and size[-1] > 5)

    assert saved(200) == saved(20) > 0


@pytest.mark.parametrize("r", [math.inf, 4.0])
def test_read_noise_gives_the_quasi_likelihoods_minimum(r):
    """Under a huge τ the scene is one level, the root of Σ (μ − g)/variance."""
    sigma = 0.5 + 2 * torch.rand(2, 1, 1).double()
    counts = nb.sample_counts(torch.full((2, 6, 6), 3.0).double(), r) + sigma * torch.randn(2, 6, 6)
    counts[:, 0, 0] = -9
    layer = nb.NBADMM(None, r, tau=1e3, alpha=0, views=True, tol=1e-7, iterations=2000, boundary="periodic")
    result = layer(counts, read_noise=sigma, full_output=True)
    level = optimize.brentq(lambda m: ((m - counts) / (m + m * m / r + sigma**2)).sum().item(), 0.1, 20)
    np.testing.assert_allclose(result.image.detach(), level, rtol=2e-3)
    np.testing.assert_allclose(result.fitted.detach(), level, rtol=2e-3)


@pytest.mark.parametrize("model", [None, "general"])
@pytest.mark.parametrize("sigma", [0.5, 3.0])
def test_read_noise_keeps_the_flux_of_a_dim_frame(model, sigma):
    counts = torch.poisson(torch.full((64, 64), 1.0)) + sigma * torch.randn(64, 64)
    layer = nb.NBADMM.pretrained(PSF, math.inf, model) if model else nb.NBADMM(PSF, math.inf)
    assert layer(counts, read_noise=sigma).mean().item() == pytest.approx(counts.mean().item(), rel=0.06)


def test_read_noise_has_gradients_and_zero_is_none():
    counts, layer = small_counts(4), nb.NBADMM(SMALL, 8, iterations=7, learn=())
    torch.testing.assert_close(layer(counts, read_noise=0), layer(counts))
    inputs = [x.requires_grad_() for x in (counts + 2 * torch.randn(8, 8), 1 + torch.rand(8, 8).double())]
    assert torch.autograd.gradcheck(lambda g, s: layer(g, read_noise=s), inputs, fast_mode=True, atol=1e-4)
    for bad in (-1, math.nan, torch.ones(3)):
        with pytest.raises(ValueError, match="read_noise"):
            layer(counts, read_noise=bad)


def test_a_saturated_count_is_a_lower_bound():
    counts, layer = (
        torch.full((12, 12), 50.0),
        nb.NBADMM(None, math.inf, tau=5, alpha=0, tol=1e-4, iterations=900),
    )
    marked = torch.zeros(12, 12, dtype=torch.bool)
    marked[:, :6] = True
    for value, expected in ((20.0, 50.0), (80.0, 65.0)):
        image = layer(counts.masked_fill(marked, value), saturated=marked)
        assert image.mean().item() == pytest.approx(expected, rel=0.01)
