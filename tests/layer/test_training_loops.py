import math

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.optim import swa_utils
from torch.utils._python_dispatch import TorchDispatchMode

import nbadmm_torch as nb
from tests.scenes import PSF, measured, scene

ALL = ("tau", "alpha", "beta", "r", "psf")
COUNTS = measured(height=20, width=24)[None, None]


@pytest.mark.parametrize("average", [None, swa_utils.get_ema_multi_avg_fn(0.9)], ids=["mean", "moving"])
@pytest.mark.parametrize("r", [math.inf, 7.0, torch.tensor([math.inf, 7.0]).repeat(12)])
def test_averaging_keeps_r(r, average):
    layer = nb.NBADMM(PSF, r)
    averaged = swa_utils.AveragedModel(layer, multi_avg_fn=average, use_buffers=True)
    for _ in range(3):
        averaged.update_parameters(layer)
    assert torch.equal(averaged.module.r, torch.as_tensor(r))
    assert torch.equal(averaged(COUNTS), nb.NBADMM(PSF, 1)(COUNTS, r=r))


def test_weight_decay_pulls_towards_the_given_values():
    layer = nb.NBADMM(PSF, 1000, alpha=0.6, learn=ALL)
    optimizer = torch.optim.AdamW(layer.parameters(), lr=0.1, weight_decay=1)
    for parameter in layer.parameters():
        parameter.data += torch.rand_like(parameter) + 0.1
        parameter.grad = torch.zeros_like(parameter)
    assert layer.r > 1100
    for _ in range(200):
        optimizer.step()
    torch.testing.assert_close((layer.r, layer.psf), (torch.tensor(1000.0), PSF), atol=1e-6, rtol=1e-5)
    torch.testing.assert_close(layer.schedule(COUNTS[0, 0]).alpha, torch.full((10,), 0.6))


def test_a_poisson_r_cannot_be_learned():
    with pytest.raises(ValueError, match="r, to be learned, must be finite, found inf"):
        nb.NBADMM(PSF, 3, learn="r").load_state_dict(nb.NBADMM(PSF, math.inf).state_dict())


@pytest.mark.parametrize("wrap", [nn.Parameter, lambda x: x.requires_grad_().square()], ids=["leaf", "graph"])
@pytest.mark.parametrize("name", ALL)
def test_an_argument_with_a_gradient_names_the_right_way(name, wrap):
    value = wrap(PSF.clone() if name == "psf" else torch.tensor(0.5))
    with pytest.warns(UserWarning, match=rf'{name}\.detach\(\).*"{name}" in learn') as caught:
        layer = nb.NBADMM(**{"psf": PSF, "r": 10, "learn": (), name: value})
    assert caught[0].filename == __file__
    assert torch.autograd.grad(layer(COUNTS).square().sum(), value)[0].any()


@pytest.mark.filterwarnings("error")
def test_the_right_way_trains_on():
    first_guess = nb.gaussian_psf(7, torch.tensor(2.0, requires_grad=True))
    layer = nb.NBADMM(first_guess, 10, iterations=3, learn="psf")
    optimizer, losses = torch.optim.Adam(layer.parameters(), 0.1), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append((layer(COUNTS) - scene(20, 24)).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert layer.psf.min() > 0


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_without_validation_a_slightly_negative_count_is_zero(backend):
    zero, negative = COUNTS.clone(), COUNTS.clone()
    zero[..., 8, 8], negative[..., 8, 8] = 0, -1e-6
    checked = nb.NBADMM(PSF, 10, backend=backend)
    assert torch.equal(nb.NBADMM(PSF, 10, backend=backend, validate=False)(negative), checked(zero))
    with pytest.raises(ValueError, match="counts"):
        checked(negative)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_grad_scaler_skips_the_step_of_an_overflow(backend):
    layer, weight = nb.NBADMM(PSF, 10, backend=backend, validate=False), nn.Parameter(torch.tensor(-3.0))
    optimizer, scaler = torch.optim.SGD([weight, *layer.parameters()], 1e-4), torch.amp.GradScaler("cpu", 4.0)
    for spike, skipped in ((200, True), (0, False)):
        logits = torch.zeros_like(COUNTS)
        logits[..., 8, 8] = spike
        optimizer.zero_grad()
        scaler.scale(layer(COUNTS, tau=(weight + logits).exp()).square().mean()).backward()
        scaler.step(optimizer)
        scaler.update()
        assert (weight.item() == -3, scaler.get_scale()) == (skipped, 2)
    assert all(parameter.isfinite().all() for parameter in layer.parameters())


@pytest.mark.parametrize("validate", [False, True])
def test_only_validation_reads_values_back(validate, monkeypatch):
    class Log(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            calls.add(function.__name__.split(".")[0])
            return function(*args, **(kwargs or {}))

    calls, ones = set(), torch.ones_like(COUNTS)
    layer = nb.NBADMM.pretrained(PSF, 10, "guided", learn=ALL, backend="torch", validate=validate)
    for name in ("tolist", "numpy"):  # These reach no dispatch mode on the CPU.
        read = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda x, read=read: (calls.add("host"), read(x))[1])
    with Log():
        nb.holdout_loss(layer, COUNTS, mask=ones, tau=ones, background=ones, init=ones).backward()
        layer.schedule(COUNTS)
    assert bool(calls & {"host", "_local_scalar_dense", "nonzero", "equal", "masked_select"}) == validate


def test_without_validation_shapes_are_still_checked_and_so_are_other_calls():
    with pytest.raises(ValueError, match="mask"):
        nb.NBADMM(PSF, 10, validate=False)(COUNTS, mask=torch.ones(3, 3))
    with pytest.raises(ValueError, match="image"):
        nb.blur(COUNTS * math.nan, PSF)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_hooks_fire_on_every_part_of_the_guide(boundary):
    layer, forward, backward = (
        nb.NBADMM.pretrained(PSF, 10, "guided", boundary=boundary, learn="network"),
        [],
        [],
    )
    parts = [
        layer.regulariser.guide.hidden,
        layer.regulariser.guide.offsets,
        *layer.regulariser.guide.convolutions,
    ]
    for part in (layer.regulariser.guide, *parts):
        part.register_forward_hook(lambda part, *_: forward.append(part))
    for part in parts:
        part.register_full_backward_hook(lambda part, *_: backward.append(part))
    layer(COUNTS.double().requires_grad_()).sum().backward()
    assert forward == [*parts, layer.regulariser.guide]
    assert backward == parts[::-1]


def test_a_pruned_guide_trains_and_is_saved_once_the_pruning_is_permanent(tmp_path):
    layer = nb.NBADMM.pretrained(PSF, 10, "guided")
    parts, optimizer = (
        [layer.regulariser.guide.hidden, layer.regulariser.guide.convolutions[1]],
        torch.optim.Adam(layer.parameters()),
    )
    for part in parts:
        prune.l1_unstructured(part, "weight", 0.5)
    for _ in range(2):
        optimizer.zero_grad()
        layer(COUNTS).square().mean().backward()
        optimizer.step()
    expected = layer(COUNTS)
    with pytest.raises(ValueError, match=r"prune\.remove"):
        layer.save(tmp_path / "model")
    for part in parts:
        prune.remove(part, "weight")
        assert (part.weight == 0).float().mean() == 0.5
    layer.save(tmp_path / "model")
    assert torch.equal(nb.NBADMM.load(tmp_path / "model")(COUNTS), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_network_cast_to_half_precision(dtype):
    layer = nb.NBADMM.pretrained(PSF, 10, "guided", learn=(*ALL, "network"))
    expected = layer(COUNTS)
    assert layer(COUNTS.to(dtype)).dtype == torch.float32
    network = nn.Sequential(layer, nn.Conv2d(1, 2, 1)).to(dtype)
    network(COUNTS.to(dtype)).mean().backward()
    assert all(p.grad.dtype == dtype and p.grad.isfinite().all() for p in network.parameters())
    torch.testing.assert_close(layer(COUNTS.to(dtype)).float(), expected, atol=1, rtol=0.02)
    assert layer(COUNTS).dtype == torch.float32


def test_the_defaults_travel_with_the_layer(tmp_path):
    """A layer whose defaults differ from the shipped ones stands for one that another release stored."""
    other, pairs = nb.NBADMM(PSF, 10, alpha=0.3, keep_flux=False), [(COUNTS, COUNTS)]
    other.predictor *= 0.9
    nb.fit(other, pairs, steps=1, lr=0, path=tmp_path / "run")
    torch.save(other, tmp_path / "pickle")
    averaged = swa_utils.AveragedModel(other, use_buffers=True)
    for _ in range(3):
        averaged.update_parameters(other)
    resumed, loaded, updated = (nb.NBADMM(PSF, 10) for _ in range(3))
    nb.fit(resumed, pairs, steps=2, lr=0, path=tmp_path / "run", resume=True)
    loaded.load_state_dict(other.state_dict())
    updated.load_state_dict(dict(other.named_parameters()), strict=False)
    pickled = torch.load(tmp_path / "pickle", weights_only=False)
    for layer in (resumed, loaded, pickled, averaged, nb.NBADMM.load(tmp_path / "run")):
        torch.testing.assert_close(layer(COUNTS), other(COUNTS), atol=1e-3, rtol=0)
    assert torch.equal(updated(COUNTS), nb.NBADMM(PSF, 10)(COUNTS))
    assert not torch.allclose(updated(COUNTS), other(COUNTS), atol=0.1)
    assert all(isinstance(value, torch.Tensor) for value in other.state_dict().values())
    with pytest.raises(ValueError, match="upgrade nbadmm_torch"):
        loaded.load_state_dict(other.state_dict() | {"_extra_state": torch.zeros(4)})


@torch.no_grad()
def test_loading_a_layers_own_tensors_changes_nothing():
    layer = nb.NBADMM(PSF, 10, learn=())
    before = layer(COUNTS)
    layer.load_state_dict(dict(layer.named_parameters()) | dict(layer.named_buffers()), strict=False)
    assert torch.equal(layer(COUNTS), before)


@pytest.mark.parametrize("model", ["guided", "deep", "general"])
def test_a_pretrained_network_trains_only_when_asked(model):
    def learned(**options):
        layer = nb.NBADMM.pretrained(PSF, 10, model, **options)
        return {name.split(".")[0] for name, parameter in layer.named_parameters() if parameter.requires_grad}

    assert learned() <= {"log_tau", "alpha_shift", "log_beta"}
    assert learned(learn="network") == {"regulariser"}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["guided", "deep", "general"])
def test_the_readmes_optimiser_leaves_every_model_no_worse(model):
    clean = torch.stack([scene().roll((7 * k, 11 * k), (0, 1))[:32, :40] for k in range(8)])
    counts = nb.sample_counts(nb.blur(clean, PSF), math.inf)
    layer = nb.NBADMM.pretrained(PSF, math.inf, model)
    before = (layer(counts[4:]) - clean[4:]).square().mean().item()
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.03)
    for step in range(10):
        optimizer.zero_grad()
        (layer(counts[step % 2 : 4 : 2]) - clean[step % 2 : 4 : 2]).square().mean().backward()
        optimizer.step()
    assert (layer(counts[4:]) - clean[4:]).square().mean() < 1.07 * before  # 0.3 dB


@pytest.mark.parametrize("learn", [("tau",), ("r",), ALL])
def test_a_sharded_layer_has_the_same_gradients(learn, loopback):
    from torch import distributed
    from torch.distributed.fsdp import fully_shard

    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        sharded = fully_shard(nb.NBADMM(PSF, 10, learn=learn), mesh=distributed.init_device_mesh("cpu", (1,)))
        gradients = []
        for layer in (nb.NBADMM(PSF, 10, learn=learn), sharded):
            parameters = list(layer.parameters())
            image = layer(COUNTS)
            image /= 80  # In place, which FSDP does not notice in a view.
            image.square().mean().backward()
            gradients.append([p.grad.full_tensor() if layer is sharded else p.grad for p in parameters])
    finally:
        distributed.destroy_process_group()
    torch.testing.assert_close(*gradients)
