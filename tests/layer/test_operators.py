"""Exposure, finer grids, operators and iterates, with the rest of the layer and with PyTorch's tools."""

import math
import pickle

import pytest
import torch
from torch import nn

import nbadmm_torch as nb
from benchmarks import tomography
from tests.scenes import PSF, measured

SHAPE = (6, 8)


class Camera(nn.Module):
    """A fixed sparse matrix, then a learned sensitivity."""

    def __init__(self):
        super().__init__()
        self.register_buffer("matrix", torch.eye(48).add(torch.eye(48).roll(1, 0))[:40].to_sparse())
        self.sensitivity = nn.Parameter(0.5 + torch.rand(40))

    def forward(self, scenes):
        return torch.sparse.mm(self.matrix, scenes.flatten(1).T).T * self.sensitivity


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(0.3))

    def forward(self, image, sigma):
        return image.lerp(image.roll(1, -1), self.share)


def sums(scenes):
    return torch.cat([scenes.sum(-1), scenes.sum(-2)], -1)


def spread(values):
    return values[..., :6, None] + values[..., None, 6:]


CASES = {
    "plain": lambda **k: (nb.NBADMM(PSF, 10, iterations=3, **k), (2, 1, *SHAPE)),
    "finer": lambda **k: (nb.NBADMM(PSF, 10, iterations=3, upsample=2, **k), (2, 1, 3, 4)),
    "operator": lambda **k: (
        nb.NBADMM(None, 10, iterations=3, operator=nb.Operator(sums, SHAPE), **k),
        (2, 1, 14),
    ),
}


def case(name, **options):
    layer, shape = CASES[name](**options)
    return layer, torch.poisson(30 * torch.rand(shape)), 0.3 + torch.rand(shape[2:])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("extra", ["adaptive", "prior"])
def test_iterates_end_in_the_output_and_everything_learns(name, extra):
    options = {"adaptive": True} if extra == "adaptive" else {"prior": Shrink(), "checkpoint": True}
    layer, counts, exposure = case(name, **options)
    counts = counts.square()  # With less contrast, three iterations may keep no edge for τ to act on.
    scenes = layer.iterates(counts, exposure=exposure)
    assert scenes.shape == (3, 2, 1, *SHAPE)
    assert torch.equal(scenes[-1], layer(counts, exposure=exposure))
    scenes.square().sum().backward()
    assert [key for key, p in layer.named_parameters() if not p.grad.abs().sum() > 0] == []
    with torch.inference_mode():
        torch.testing.assert_close(layer.iterates(counts, exposure=exposure), scenes, atol=1e-2, rtol=1e-3)


@torch.no_grad()
def test_each_iterate_is_a_shorter_layers_output():
    counts = measured()
    shorter = [nb.NBADMM(PSF, 10, iterations=k)(counts) for k in (1, 2, 3, 4)]
    torch.testing.assert_close(nb.NBADMM(PSF, 10, iterations=4).iterates(counts), torch.stack(shorter))


@pytest.mark.parametrize("name", CASES)
def test_images_are_independent_and_backends_agree(name):
    layer, counts, exposure = case(name)
    together = layer(counts, exposure=torch.stack([exposure, 50 * exposure])[:, None])
    layer.backend = "torch"
    torch.testing.assert_close(
        50 * together[1, 0], layer(counts[1, 0], exposure=exposure), atol=5e-3, rtol=1e-3
    )
    layer.to("meta")
    assert layer(counts.to("meta"), exposure=exposure.to("meta")).shape == together.shape


@pytest.mark.parametrize("name", ["finer", "operator"])
def test_it_compiles_whole(name):
    layer, counts, exposure = case(name, learn=())
    compiled = torch.compile(layer, fullgraph=True, backend="eager", dynamic=False)
    expected = layer(counts, exposure=exposure)
    torch.testing.assert_close(compiled(counts, exposure=exposure), expected, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_hidden_counts_are_predicted_through_the_whole_measurement(name):
    """A flat scene is restored exactly, so only a wrong model of the measurement leaves an error."""
    layer, counts, exposure = case(name)
    flat = sums(torch.ones(SHAPE)) if name == "operator" else 1
    clean = (1e3 * exposure * flat + 5).expand_as(counts)
    assert nb.holdout_loss(layer, clean, fraction=0.3, exposure=exposure, background=5.0) < 1e-3


def test_scenes_of_one_and_three_axes():
    for shape in [(7,), (3, 4, 5)]:
        layer = nb.NBADMM(None, 10, operator=nb.Operator(lambda f: 2 * f, shape), tau=torch.rand(shape))
        torch.testing.assert_close(
            layer(torch.full((2, *shape), 8.0)), torch.full((2, *shape), 4.0), atol=0.01, rtol=0
        )
        assert layer(torch.zeros(shape)).abs().max() < 1e-4


def test_storage(tmp_path):
    path, counts = tmp_path / "layer.safetensors", torch.poisson(torch.full((2, 40), 20.0))
    layer = nb.NBADMM(None, 10, iterations=2, operator=nb.Operator(Camera(), SHAPE))
    before = layer.operator._forward.sensitivity.detach().clone()
    for steps in (1, 2):
        nb.fit(
            layer, [(counts[0], torch.full(SHAPE, 9.0))], steps=steps, batch_size=1, path=path, resume=True
        )
    assert not torch.equal(layer.operator._forward.sensitivity, before)
    layer.save(path)
    assert torch.equal(nb.NBADMM.load(path, operator=nb.Operator(Camera(), SHAPE))(counts), layer(counts))
    assert torch.equal(pickle.loads(pickle.dumps(layer))(counts), layer(counts))
    for operator in (None, nb.Operator(sums, SHAPE), nb.Operator(Camera(), (48,))):
        with pytest.raises(ValueError, match="operator"):
            nb.NBADMM.load(path, operator=operator)
    nb.NBADMM(PSF, 10, upsample=3).save(path)
    assert nb.NBADMM.load(path)(counts).shape == (6, 120)


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (lambda f: sums(f) + 0.1, None, "operator must be linear"),
        (lambda f: sums(f.relu()), None, "operator must be linear"),
        (lambda f: sums(f.square()), None, "operator must be linear"),
        (lambda f: sums(f) - 7 * sums(f).mean(-1, keepdim=True) / 7.1, None, "must be non-negative"),
        (lambda f: 0 * sums(f), None, "response of operator"),
        (lambda f: sums(f) * math.nan, None, "operator must be finite"),
        (lambda f: sums(f.detach()), None, "give its adjoint"),
        (lambda f: sums(f).flatten(), None, "keep the leading axes"),
        (lambda f: f @ torch.ones(3, 3), None, "forward fails on"),
        (lambda f: f.sum(-1), None, "counts of shape"),
        (sums, lambda y: 1.05 * spread(y), "adjoint must be the transpose"),
        (sums, lambda y: spread(y).flip(-1), "adjoint must be the transpose"),
        (sums, lambda y: spread(y).mT, "adjoint must map the shape"),
    ],
)
def test_a_faulty_operator_is_refused(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        nb.NBADMM(None, 10, operator=nb.Operator(forward, SHAPE, adjoint))(torch.ones(2, 14))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("exposure", [-1.0, math.nan, math.inf, torch.ones(5)])
def test_bad_exposure_is_refused(name, exposure):
    layer, counts, _ = case(name)
    with pytest.raises(ValueError, match="exposure"):
        layer(counts, exposure=exposure)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda op: nb.NBADMM(PSF, 10, upsample=0), "upsample"),
        (lambda op: nb.NBADMM(PSF, 10, upsample=1.5), "upsample"),
        (lambda op: nb.NBADMM(PSF, 10, upsample=2)(torch.ones(4, 4), tau=torch.ones(4, 4)), "tau"),
        (lambda op: nb.NBADMM(PSF, 10, operator=op), "takes no psf"),
        (lambda op: nb.NBADMM(None, 10, operator=op)(torch.ones(14), psf=PSF), "takes no psf"),
        (lambda op: nb.NBADMM(None, 10, operator=op, upsample=2), "takes no upsample"),
        (lambda op: nb.NBADMM(None, 10, operator=op, ndim=3), "ndim"),
        (lambda op: nb.NBADMM(None, 10, operator=sums), "must be an Operator"),
        (lambda op: nb.NBADMM.pretrained(None, 10, "deep", operator=op), "deep model"),
        (lambda op: nb.Operator(sums, (2, 2, 2, 2)), "shape"),
        (lambda op: nb.Operator(torch.eye(3), (3,)), "forward"),
    ],
)
def test_what_cannot_be_combined_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(nb.Operator(sums, SHAPE))


@torch.no_grad()
def test_untrained_tomography_leads_oracle_stopped_mlem():
    projector = tomography.Projector(48, 36)
    counts, scenes = tomography.scans(projector, range(3), 10.0, 3e4)
    peer = torch.stack([tomography.psnr(f, scenes) for f in tomography.mlem(projector, counts, 30)]).amax(0)
    ours = tomography.psnr(nb.NBADMM(None, 10, operator=projector.operator())(counts), scenes)
    assert (ours - peer).mean() > 1
