"""The shipped general model."""

import math
import pickle

import pytest
import torch

import nbadmm_torch as nb
from benchmarks import scenes
from nbadmm_torch._regularisers.general import denoiser
from tests.scenes import PSF, measured, psnr, scene

LEARNED = "tau", "beta", "network"


def general(psf=PSF, r=10, **options):
    return nb.NBADMM.pretrained(psf, r, "general", **options)


def tensors(case):
    return [torch.tensor(x, dtype=torch.float32) for x in (case.truth, case.psf, case.counts)]


@pytest.mark.parametrize("kind", ["spots", "filaments", "nuclei"])
@torch.no_grad()
def test_it_beats_the_other_models_on_volumes(kind):
    case = scenes.volume(kind, 7, 100, psf=scenes.widefield_psf((9, 17, 17)), frame=(16, 32, 32))
    truth, psf, counts = tensors(case)
    layers = [
        nb.NBADMM.pretrained(psf, math.inf, x, spacing=case.spacing) for x in ("general", "guided", "deep")
    ]
    ours, *others = (psnr(layer(counts, background=case.background), truth) for layer in layers)
    assert ours > max(others) + 0.5


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(("significance", "bound"), [(7, 0.15), (15, 0.07), (50, 0.03), (1000, 0.02)])
@torch.no_grad()
def test_stars_keep_their_flux(significance, bound, given):
    psf, points = torch.tensor(scenes.moffat_psf(3.3), dtype=torch.float32), torch.zeros(160, 160)
    points[16::32, 16::32] = significance * (150 / psf.square().sum()).sqrt()
    counts = torch.poisson(nb.blur(points, psf) + 150)
    image = general(psf, math.inf)(counts, background=150 * given)
    radius = torch.hypot(*torch.meshgrid(*[torch.arange(160.0) % 32 - 16] * 2, indexing="ij"))
    flux = (image[radius <= 6] - image[(radius >= 9) & (radius <= 14)].mean()).sum()
    assert (flux / points.sum()).item() == pytest.approx(1, abs=bound)


@pytest.mark.parametrize(("level", "r"), [(0.05, math.inf), (20, 2), (6e4, math.inf)])
@pytest.mark.parametrize("psf", [None, PSF], ids=["sharp", "blurred"])
@torch.no_grad()
def test_a_flat_field_keeps_its_level_and_loses_its_noise(level, r, psf):
    counts = nb.sample_counts(torch.full((64, 64), level), r)
    image = general(psf, r)(counts)
    assert image.mean().item() == pytest.approx(counts.mean().item(), rel=0.06)
    assert image.std() < 0.2 * counts.std()


@torch.no_grad()
def test_a_larger_tau_smooths_more():
    layer, counts = general(), measured()
    usual = layer.schedule(counts).tau[0]
    images = [layer(counts, tau=k * usual) for k in (0.5, 1, 2, 4)]
    torch.testing.assert_close(images[1], layer(counts))
    assert (torch.stack([image.diff().abs().mean() for image in images]).diff() < 0).all()


@torch.no_grad()
def test_a_turned_image_gives_nearly_the_turned_result():
    """Neither forward differences nor the denoiser are symmetric, which shows most at sharp edges."""
    psf, counts = nb.gaussian_psf(7, 1.2), measured()
    layer = general(psf)
    image = layer(counts)
    for turn in (lambda x: x.mT, lambda x: x.flip(0), lambda x: x.flip(0, 1)):
        assert (turn(layer(turn(counts))) - image).std() < 0.1 * (counts - image).std()


@pytest.mark.parametrize("shape", [(2, 12, 14), (1, 5, 9, 10), (1, 1, 1), (1, 2, 33)])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_every_path_gives_the_same_result(shape, boundary):
    counts, mask = torch.poisson(30 * torch.rand(shape)).double(), torch.rand(shape) > 0.1
    layer = general(torch.rand((3,) * (len(shape) - 1)), iterations=14, boundary=boundary, learn=LEARNED)
    layer.double()
    arguments, results = {"mask": mask, "background": 1.0, "exposure": 0.5 + torch.rand(shape)}, []
    for layer.backend, layer.checkpoint in (("torch", False), ("fused", True)):
        image = layer(counts, **arguments)
        results.append([image, *torch.autograd.grad(image.sin().sum(), list(layer.parameters()))])
    torch.testing.assert_close(*results, atol=1e-6, rtol=1e-5)
    with torch.no_grad():  # With the perceptron's kernel, whose exponential has single precision.
        torch.testing.assert_close(layer(counts, **arguments), image, atol=1e-3, rtol=1e-4)


@torch.no_grad()
def test_images_of_a_batch_are_independent_and_a_blank_one_stays_blank():
    counts = torch.stack([measured(), 100 * measured(seed=1), 0 * measured()])
    images = general()(counts)
    torch.testing.assert_close(images[0], general()(counts[0]), atol=0.02, rtol=1e-3)
    assert images[2].max() < 1e-3


@torch.no_grad()
def test_it_runs_longer_continues_and_converges():
    counts = measured().double()
    first = general()(counts, full_output=True)
    longer = general(iterations=120)(counts)
    torch.testing.assert_close(general()(counts, init=first), longer)
    settled = general(tol=1e-3)(counts, full_output=True)
    assert settled.converged and settled.iterations > first.iterations
    for image in (longer, settled.image):
        assert psnr(image, scene()) > psnr(first.image, scene()) - 0.5


@pytest.mark.parametrize("tol", [None, 0.01])
def test_it_learns_and_is_stored_whole(tol, tmp_path):
    layer, counts = general(tol=tol), measured(height=24, width=24)
    optimizer, losses = torch.optim.Adam(layer.parameters(), 3e-4), []
    for _ in range(4):
        optimizer.zero_grad()
        losses.append(loss := (layer(counts) - scene(24, 24)).square().mean())
        loss.backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    layer.save(tmp_path / "layer.safetensors")
    fresh = general(tol=tol)
    fresh.load_state_dict(layer.state_dict())
    for copy in (nb.NBADMM.load(tmp_path / "layer.safetensors"), pickle.loads(pickle.dumps(layer)), fresh):
        assert torch.equal(copy(counts), layer(counts))


@pytest.mark.parametrize("ndim", [2, 3])
@torch.no_grad()
def test_the_denoiser_moves_light_and_adds_less_than_the_noise(ndim):
    """Whatever its U-Net says: here, large random numbers."""
    shape, psf = (8, 32, 32)[-ndim:], nb.gaussian_psf((3, 7, 7)[-ndim:], 1.2)
    counts = torch.poisson(nb.blur(1e6 * torch.rand(shape) ** 200 + 50, psf, boundary="periodic"))
    layer, bare = (general(psf, math.inf, boundary="periodic", keep_flux=False) for _ in range(2))
    bare.regulariser.denoiser.register_forward_hook(lambda _, inputs, __: inputs[0].scene)
    layer.regulariser.denoiser.unet.register_forward_hook(
        lambda _, __, x: (torch.rand_like(x[0]) - 0.3, None)
    )
    image, before = layer(counts), bare(counts)
    assert (image - before).abs().mean() > 0.05 * before.mean()
    assert (image - before).mean().abs() < 0.1 * counts.sqrt().mean()


@pytest.mark.parametrize("wish", [-1000, 1000])
@torch.no_grad()
def test_the_denoiser_cannot_change_the_level_by_more_than_the_noise(wish):
    counts, layer = torch.poisson(nb.blur(1e4 + 100 * scene(), PSF)), general(r=math.inf, keep_flux=False)
    level = torch.tensor([0.0] * 16 + [wish] * 4).view(-1, 1, 1)
    layer.regulariser.denoiser.unet.register_forward_hook(lambda _, __, x: (level.expand_as(x[0]), None))
    change = (layer(counts) - counts).mean() / counts.sqrt().mean()
    assert 0.5 < change * math.copysign(1, wish) < 1.1


@pytest.mark.parametrize("shape", [(2, 7, 16, 24), (2, 600, 20)])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@torch.no_grad()
def test_the_denoiser_may_take_a_part_at_a_time(monkeypatch, boundary, shape):
    layer = general(nb.gaussian_psf((5,) * (len(shape) - 1), 1), iterations=6, boundary=boundary)
    whole = layer(counts := torch.poisson(30 * torch.rand(shape)))
    monkeypatch.setattr(denoiser, "_SLAB", 6 * 16 * 24)
    monkeypatch.setattr(denoiser, "_STRIP", 1)
    # Taken whole, a periodic plane wraps around for less than the U-Net's reach.
    rows = slice(40, -40) if (boundary, len(shape)) == ("periodic", 3) else slice(None)
    torch.testing.assert_close(layer(counts)[:, rows], whole[:, rows], atol=1e-3, rtol=1e-4)


def test_gradients_pass_exactly_through_the_denoiser():
    """The first round's statistics come from the start, so they do not depend on the schedule."""
    layer, counts = general(iterations=6).double(), measured(height=12, width=14).double()
    weights = torch.randn(counts.shape, dtype=torch.float64)

    def measurement(log_tau):
        return (torch.func.functional_call(layer, {"log_tau": log_tau}, counts) * weights).sum()

    assert torch.autograd.gradcheck(
        measurement, torch.zeros(6).double().requires_grad_(), eps=1e-7, rtol=1e-3
    )


@torch.no_grad()
def test_the_fit_and_the_last_iterate_are_those_of_the_denoised_scene():
    layer, counts = general(boundary="periodic"), measured()
    result = layer(counts, full_output=True)
    torch.testing.assert_close(
        result.fitted, nb.blur(result.image, PSF, boundary="periodic"), atol=1e-3, rtol=0
    )
    torch.testing.assert_close(layer.iterates(counts)[-1], result.image)


def test_nothing_assumes_the_cpu():
    layer = general(iterations=11, learn=LEARNED).to("meta")
    layer(torch.empty(2, 20, 20, device="meta")).sum().backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())


@pytest.mark.slow
def test_it_compiles():
    layer, counts = general(iterations=7), measured(height=16, width=16)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager", dynamic=False)
    torch.testing.assert_close(compiled(counts), layer(counts), atol=1e-2, rtol=1e-3)


def test_what_it_cannot_take_is_named():
    with pytest.raises(ValueError, match="general model reads a PSF"):
        general(None, operator=nb.Operator(torch.clone, (4, 4)))
    with pytest.raises(ValueError, match="tol needs"):
        nb.NBADMM.pretrained(PSF, 10, "guided", tol=0.1)
