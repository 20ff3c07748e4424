import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import nbadmm_torch as nb
from tests.scenes import PSF, measured, psnr, scene

BACKENDS = ["torch", "fused"]
SHAPES = [
    ((2, 3, 13, 17), (4, 5)),
    ((3, 2), (9, 9)),
    ((1, 1), (3, 3)),
    ((1, 7), None),
    ((2, 5, 7, 6), (3, 2, 3)),
]


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(("shape", "window"), SHAPES)
def test_any_shape_on_both_backends(shape, window, boundary, adaptive):
    counts = torch.randint(0, 30, shape)
    layer = nb.NBADMM(
        window and torch.rand(window), 20, boundary=boundary, adaptive=adaptive, backend="torch"
    )
    expected = layer(counts)
    assert (expected.shape, expected.dtype) == (counts.shape, torch.float32)
    assert expected.min() >= 0
    layer.backend = "fused"
    torch.testing.assert_close(layer(counts), expected, atol=2e-3, rtol=1e-4)
    with torch.no_grad():
        torch.testing.assert_close(layer(counts), expected, atol=2e-3, rtol=1e-4)
        assert not layer(counts * 0).any()


def test_it_restores():
    clean, counts = scene(), measured(r=10)
    assert psnr(nb.NBADMM(PSF, 10)(counts), clean) > psnr(counts, clean) + 6


def test_no_image_depends_on_its_batch_mates():
    counts, psf = torch.stack([measured(), measured() * 50, measured() * 0]), torch.rand(3, 4, 4)
    r = torch.tensor([1, 30, math.inf])
    layer = nb.NBADMM(None, 1, ndim=2, adaptive=True).double()
    together = layer(counts.double(), psf=psf, r=r[:, None, None])
    for i in range(3):
        torch.testing.assert_close(layer(counts[i].double(), psf=psf[i], r=r[i]), together[i])


def test_unobserved_pixels_may_hold_anything():
    counts, mask, layer = measured(), torch.rand(48, 56) > 0.3, nb.NBADMM(PSF, 10)
    spoiled = torch.where(mask, counts, math.nan).requires_grad_()
    image = layer(spoiled, mask=mask)
    assert torch.equal(image, layer(counts, mask=mask))
    assert torch.autograd.grad(image.sum(), spoiled)[0].isfinite().all()
    assert not layer(counts, mask=torch.zeros_like(mask)).any()


def test_opposite_edges_do_not_meet_when_open():
    clean = torch.where(torch.arange(60) < 30, 20.0, 200.0).expand(30, 60)
    images = [nb.NBADMM(PSF, math.inf, boundary=b)(nb.blur(clean, PSF)) for b in ("open", "periodic")]
    errors = [(image - clean)[:, [0, -1]].abs().max() for image in images]
    assert errors[0] < 1 < 10 < errors[1]


def test_sparse_images_keep_their_flux():
    stars = torch.zeros(64, 64)
    stars[10::15, 10::15] = 300
    counts = torch.poisson(nb.blur(stars, PSF).relu() + 0.2)
    image = nb.NBADMM(PSF, math.inf, iterations=300, sigma=1, tau=1e-3)(counts, background=0.2)
    assert image.sum().item() == pytest.approx(stars.sum().item(), rel=0.07)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_reach_every_argument(backend):
    layer = nb.NBADMM(None, 1, iterations=3, alpha=0.4, backend=backend).double()
    mask = torch.rand(4, 5) > 0.2

    def call(counts, psf, r, tau, background, init):
        return layer(
            counts * 20, psf=psf, r=r * 5, tau=tau / 10, background=background, init=init * 9, mask=mask
        )

    shapes = [(4, 5), (2, 3), (), (4, 5), (4, 5), (4, 5)]
    inputs = [(torch.rand(shape, dtype=torch.float64) + 0.1).requires_grad_() for shape in shapes]
    assert all(g.abs().sum() > 0 for g in torch.autograd.grad(call(*inputs).sum(), inputs))
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("alpha", [0, 0.1, 1])
def test_every_learnable_entry_affects_the_output(alpha):
    layer = nb.NBADMM(PSF, 10, alpha=alpha, learn=("tau", "alpha", "beta", "r", "psf"))
    clean = torch.stack([scene(), 30 * scene()])  # In a noisy image alone, the first prox may keep no edge.
    (layer(nb.sample_counts(nb.blur(clean, PSF), 1000)) - clean).square().mean().backward()
    assert len(list(layer.parameters())) == 5
    assert all(p.grad.isfinite().all() and p.grad.all() for p in layer.parameters())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("level", [0.0, 7.0])
def test_gradients_are_finite_on_flat_images(backend, level):
    layer, counts = (
        nb.NBADMM(PSF, 3, backend=backend, adaptive=True),
        torch.full((9, 9), level, requires_grad=True),
    )
    assert all(
        g.isfinite().all() for g in torch.autograd.grad(layer(counts).sum(), [counts, *layer.parameters()])
    )


@pytest.mark.parametrize("value", [-1e4, 1e4])
def test_schedules_cannot_leave_their_range(value):
    layer = nb.NBADMM(PSF, 10)
    for parameter in layer.parameters():
        parameter.data.fill_(value + 0.3)
    tau, alpha, beta = layer.schedule(measured())
    assert min(tau.min(), beta.min()) > 0
    assert 0 <= alpha.min() <= alpha.max() <= 1
    assert layer(measured()).isfinite().all()


def test_given_values_are_in_the_papers_units():
    layer = nb.NBADMM(PSF, 10, iterations=3, tau=0.2, alpha=[0, 0.5, 1], beta=0.1, sigma=2, learn=())
    expected = torch.tensor([[0.2] * 3, [0, 0.5, 1], [0.1, 0.2, 0.4]])
    torch.testing.assert_close(torch.stack(list(layer.schedule(measured()))), expected)
    assert not list(layer.parameters())


def test_it_behaves_as_a_module():
    layer, counts = nb.NBADMM(PSF, 10, adaptive=True, learn=("tau", "r")), measured()
    before, expected = counts.clone(), layer(counts)
    layer(torch.ones(3, 5, 5), psf=torch.ones(2, 2), r=1)
    other = nb.NBADMM(torch.ones_like(PSF), 1, adaptive=True, learn=("tau", "r"))
    other.load_state_dict(layer.state_dict())
    for twin in (layer, other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(counts), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(layer(counts), expected)
    assert torch.equal(counts, before)
    assert layer.to(torch.float64)(counts.double()).dtype == torch.float64
    assert "psf=7×7, r=10, iterations=10" in repr(layer)


def test_checkpointing_gives_the_same_gradients_from_fewer_activations():
    def run(checkpoint):
        layer, saved = nb.NBADMM(PSF, 10, iterations=100, checkpoint=checkpoint), {}
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.setdefault(id(t), t), lambda t: t):
            loss = layer(counts).square().mean()
        size = sum({t.data_ptr(): t.nbytes for t in saved.values()}.values())
        return torch.autograd.grad(loss, list(layer.parameters())), size

    counts = measured()
    (plain, large), (cheap, small) = run(False), run(True)
    torch.testing.assert_close(cheap, plain)
    assert small < large / 4


def test_a_cnn_learns_a_tau_map():
    net = nn.Sequential(
        nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 1, 3, padding=1), nn.Softplus()
    )
    layer, counts, clean = nb.NBADMM(PSF, 10, learn=()), measured()[None], scene()[None]
    optimizer, scores = torch.optim.Adam(net.parameters(), 0.02), []
    for _ in range(120):
        image = layer(counts, tau=0.003 * net(counts / 80) + 1e-5)
        optimizer.zero_grad()
        (image - clean).square().mean().backward()
        optimizer.step()
        scores.append(psnr(image, clean))
    assert scores[-1] > scores[0] + 1


def test_r_and_the_psf_can_be_calibrated():
    clean, true = scene() * 4, nb.gaussian_psf(7, 1.5)
    counts = nb.sample_counts(nb.blur(clean, true).expand(4, -1, -1), 30)
    layer = nb.NBADMM(nb.gaussian_psf(7, 0.8), 5, learn=("r", "psf"))
    optimizer = torch.optim.Adam(layer.parameters(), 0.08)
    for _ in range(120):
        optimizer.zero_grad()
        nb.nb_nll(nb.blur(clean, layer.psf), counts, layer.r).mean().backward()
        optimizer.step()
    assert layer.r.item() == pytest.approx(30, rel=0.15)
    assert (nb.blur(clean, layer.psf) - nb.blur(clean, true)).abs().mean() < 1


def test_calibrated_values_load_into_a_layer_that_keeps_them_and_back():
    learner = nb.NBADMM(PSF, 4, learn=("r", "psf"))
    keeper = nb.NBADMM(torch.ones(7, 7), 1, learn=())
    keeper.load_state_dict(learner.state_dict())
    again = nb.NBADMM(torch.ones(7, 7), 1, learn=("r", "psf"))
    again.load_state_dict(keeper.state_dict())
    for layer in (keeper, again):
        torch.testing.assert_close((layer.r, layer.psf), (torch.tensor(4.0), PSF))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_tau_map_with_zeros_and_an_output_changed_in_place(backend):
    raw = torch.linspace(-0.05, 0.05, 56).expand(48, -1).requires_grad_()
    nb.NBADMM(PSF, 10, backend=backend)(measured(), tau=raw.relu()).mul_(2).square().mean().backward()
    assert raw.grad.isfinite().all()
    assert raw.grad[:, 28:].any()


def test_a_psf_width_is_learned_through_the_iterations():
    clean, width = scene() * 20, torch.tensor(0.8, requires_grad=True)
    counts, layer = (
        torch.poisson(nb.blur(clean, nb.gaussian_psf(11, 1.6))),
        nb.NBADMM(None, math.inf, learn=()),
    )
    optimizer = torch.optim.Adam([width], 0.05)
    for _ in range(60):
        optimizer.zero_grad()
        (layer(counts, psf=nb.gaussian_psf(11, width)) - clean).square().mean().backward()
        optimizer.step()
    assert width.item() == pytest.approx(1.6, abs=0.2)


@pytest.mark.parametrize(
    "change",
    [
        {"r": 0}, {"r": math.nan}, {"iterations": 0}, {"iterations": 2.5}, {"tau": -1}, {"alpha": 1.1},
        {"beta": 0}, {"sigma": 0.5}, {"learn": ["gamma"]}, {"boundary": "zero"}, {"ndim": 4},
        {"backend": "gpu"}, {"psf": np.zeros((3, 3))}, {"psf": np.ones(3)}, {"spacing": (1, 0)},
        {"learn": None}, {"spacing": 2}, {"ndim": 2.0},
    ],
)  # fmt: skip
def test_a_bad_setting_is_named(change):
    with pytest.raises((ValueError, TypeError), match=rf"\b{next(iter(change))}\b"):
        nb.NBADMM(**{"psf": PSF, "r": 1} | change)


@pytest.mark.parametrize(
    "change",
    [
        *({"counts": torch.full((4, 4), v)} for v in (math.nan, math.inf, -1, 1j)),
        {"counts": torch.ones(0, 4)}, {"counts": torch.ones(4)}, {"psf": torch.ones(2, 2, 2)},
        {"mask": torch.ones(3, 3)}, {"mask": torch.full((4, 4), 0.5)}, {"background": -1},
        {"r": torch.ones(2)}, {"tau": -torch.eye(4)}, {"init": torch.ones(2, 4, 4)}, {"init": math.nan},
    ],
)  # fmt: skip
def test_a_bad_argument_is_named(change):
    with pytest.raises((ValueError, TypeError), match=rf"\b{next(iter(change))}\b"):
        nb.NBADMM(PSF, 1)(**{"counts": torch.ones(4, 4)} | change)
