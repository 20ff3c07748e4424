"""What each release stored still opens, whole, and gives what it gave then. The releases wrote the fixtures.

Each layer's parameters were moved at random from their first values, as training would move them.
"""

import math
import shutil
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import nbadmm_torch as nb

FIXTURES = Path(__file__).parent / "fixtures"
THEN = {n: torch.load(FIXTURES / f"release-{n}" / "results.pt", weights_only=True) for n in (1, 2, 3, 4)}
ALL = ("tau", "alpha", "beta", "r", "psf")


class Denoiser(nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)

    def forward(self, image, sigma):
        return image - sigma[:, None, None, None] * self.filter(image)


@pytest.fixture(autouse=True)
def the_module_that_pickles_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "tests.layer.test_release_2", sys.modules[__name__])


def operator():
    """Overlapping sums of 3×3 pixels. It takes the batch for channels, which pooling keeps apart."""
    return nb.Operator(nn.AvgPool2d(3, stride=1, padding=1, divisor_override=1), (32, 40))


def layer(psf=torch.ones(5, 5), model=None, **options):  # noqa: B008
    """A new layer of a stored one's kind, with another PSF and r, so that those must come from the file."""

    def build():
        code = {name: options[name]() for name in ("prior", "operator") if name in options}
        if model:
            return nb.NBADMM.pretrained(psf, 2, model, **options)
        return nb.NBADMM(psf, 2, **options | code)

    build.code = lambda: {name: options[name]() for name in ("prior", "operator") if name in options}
    return build


POISSON = {"psf": None, "tau": 1.0, "beta": 1.0, "learn": (), "boundary": "periodic"}
STORED = {
    (1, "plain"): layer(iterations=4, alpha=0.7),
    (1, "poisson"): layer(iterations=4, **POISSON),
    (1, "learned"): layer(iterations=4, learn=ALL),
    (1, "adaptive"): layer(iterations=4, adaptive=True, boundary="periodic"),
    (1, "pretrained"): layer(model="guided"),
    (1, "checkpoint"): layer(iterations=4, learn=ALL),
    (2, "plain"): layer(iterations=6, alpha=0.7),
    (2, "poisson"): layer(iterations=6, **POISSON),
    (2, "learned"): layer(iterations=6, learn=ALL),
    (2, "adaptive"): layer(iterations=6, adaptive=True),
    (2, "guided"): layer(model="guided"),
    (2, "deep"): layer(model="deep"),
    (2, "prior"): layer(iterations=4, prior=Denoiser),
    (2, "operator"): layer(None, iterations=6, operator=operator),
    (2, "upsampled"): layer(iterations=6, upsample=2),
    (2, "volume"): layer(torch.ones(3, 5, 5), iterations=6, spacing=(2.5, 1, 1)),
    (2, "checkpoint"): layer(iterations=4, learn=ALL),
    (3, "plain"): layer(iterations=6),
    (3, "learned"): layer(iterations=6, learn=ALL),
    (3, "local"): layer(iterations=8, regulariser="local"),
    (3, "smooth"): layer(iterations=40, regulariser="smooth", tol=1e-9),
    (3, "points"): layer(iterations=12, regulariser="points"),
    (3, "views"): layer(torch.ones(2, 7, 7), iterations=6, views=True),
    (3, "varying"): layer(nb.VaryingPSF(torch.ones(2, 7, 7), torch.ones(2, 40)), iterations=6),
    (3, "operator"): layer(None, iterations=6, operator=operator),
    (3, "everything"): layer(iterations=6, regulariser="local", adaptive=True, prior=Denoiser),
    (3, "guided"): layer(model="guided"),
    (3, "deep"): layer(model="deep"),
    (3, "general"): layer(model="general", iterations=18),
    (3, "checkpoint"): layer(iterations=4, learn=ALL),
    (4, "plain"): layer(),
    (4, "learned"): layer(iterations=6, learn=ALL),
    (4, "guided"): layer(model="guided"),
    (4, "general"): layer(model="general", iterations=18),
}
SUFFIXES = {"file": "safetensors", "pickle": "pickle.pt", "state dict": "state.pt"}
SHARED_FILE = (
    "deep",
    "general",
)  # Their pickles hold the state dict too, so that the weights are stored once.


def path_of(release, name, form):
    suffix = SUFFIXES["pickle" if form == "state dict" and name in SHARED_FILE else form]
    return FIXTURES / f"release-{release}" / f"{name}.{suffix}"


def unpickle(release, name, form):
    content = torch.load(path_of(release, name, form), weights_only=False)
    return content[form == "state dict"] if name in SHARED_FILE else content


@torch.no_grad()
def assert_as_then(layer, release, name):
    then = THEN[release]
    if release == 1:
        torch.testing.assert_close(layer(then["counts"]), then["outputs"][name], atol=2e-3, rtol=0)
        return
    for case, arguments in then[{"volume": "volumes", "views": "views"}.get(name, "planes")].items():
        expected = then["outputs"][name][case]
        tolerance = (2e-4 if name == "general" else 1e-4) * expected.max().item()
        torch.testing.assert_close(
            layer(**arguments), expected, atol=tolerance, rtol=0, msg=f"{case}: {{}}".format
        )


@pytest.mark.filterwarnings("ignore:the result accounts")
@pytest.mark.parametrize(
    ("release", "name", "form"),
    [(*key, form) for key in STORED for form in SUFFIXES if path_of(*key, form).exists()],
)
def test_what_a_release_stored_opens_and_can_be_saved_again(release, name, form, tmp_path):
    build = STORED[release, name]
    if form == "file":
        opened = nb.NBADMM.load(path_of(release, name, form), **build.code())
    elif form == "pickle":
        opened = unpickle(release, name, form)
        new = build()
        assert vars(opened).keys() | opened._buffers.keys() == vars(new).keys() | new._buffers.keys()
        assert list(dict(opened.named_parameters())) == list(dict(new.named_parameters()))
        assert list(map(type, opened.modules())) == list(map(type, new.modules()))
    else:
        network = nn.Sequential(build())
        network.load_state_dict({f"0.{key}": value for key, value in unpickle(release, name, form).items()})
        opened = network[0]
    assert_as_then(opened, release, name)
    opened.save(tmp_path / "again")
    assert_as_then(nb.NBADMM.load(tmp_path / "again", **build.code()), release, name)


def test_poisson_stays_poisson():
    assert unpickle(1, "poisson", "pickle").r == nb.NBADMM.load(path_of(1, "poisson", "file")).r == math.inf


@pytest.mark.parametrize(("name", "learn"), [("learned", ()), ("plain", ALL)])
def test_learned_values_load_into_a_layer_that_keeps_them_and_the_reverse(name, learn):
    opened = layer(iterations=4, learn=learn)()
    opened.load_state_dict(unpickle(1, name, "state dict"))
    assert_as_then(opened, 1, name)


def resume(release, name, tmp_path):
    then = THEN[release]
    path = shutil.copy(path_of(release, name, "file"), tmp_path)
    if name == "guided-checkpoint":
        trained = nb.NBADMM.pretrained(then["psf"], 10, "guided", backend="torch")
    else:
        trained = nb.NBADMM(then["psf"], 10, iterations=4, learn=ALL, backend="torch")
    data = [counts for counts, _ in then["pairs"]] if name == "self-supervised" else then["pairs"]
    return trained, nb.fit(trained, data, steps=8, every=4, batch_size=2, path=path, resume=True)


@pytest.mark.parametrize("name", ["checkpoint", "guided-checkpoint"])
def test_a_checkpoint_of_release_3_continues_the_same_run(name, tmp_path):
    trained, history = resume(3, name, tmp_path)
    assert history.loss == pytest.approx(THEN[3]["loss"][name], abs=1e-4)
    assert_as_then(trained, 3, f"finished {name}")


@pytest.mark.parametrize(("release", "name"), [(1, "checkpoint"), (2, "checkpoint"), (2, "self-supervised")])
def test_an_earlier_checkpoint_continues_under_the_present_loss(release, name, tmp_path):
    before = nb.NBADMM.load(path_of(release, name, "file"))
    trained, history = resume(release, name, tmp_path)
    losses = THEN[release]["loss"] if release == 1 else THEN[release]["loss"][name]
    assert len(history.loss) == 8
    assert history.loss[:4] == pytest.approx(losses[:4], abs=1e-6)
    assert 0 < (trained.log_tau - before.log_tau).abs().max() < 4 * 0.08  # Four more steps of Adam.


@pytest.mark.parametrize("form", ["pickle", "state dict"])
def test_a_training_loop_goes_on_with_its_optimiser(form):
    stored = torch.load(FIXTURES / "release-3" / "loop.pt", weights_only=False)
    trained = stored["layer"]
    optimizer = stored["optimizer"]
    if form == "state dict":
        trained = STORED[3, "learned"]()
        optimizer = torch.optim.Adam(trained.parameters())
        trained.load_state_dict(stored["state"])
        optimizer.load_state_dict(stored["optimizer state"])
    counts, clean = THEN[3]["pairs"][0]
    optimizer.zero_grad()
    (trained(counts) - clean).square().mean().backward()
    optimizer.step()
    assert_as_then(trained, 3, "loop")


@torch.no_grad()
def test_pickled_results_open_and_a_run_goes_on_from_one():
    stored = torch.load(FIXTURES / "release-3" / "objects.pt", weights_only=False)
    plain = nb.NBADMM.load(path_of(3, "plain", "file"))
    counts = stored["counts"]
    torch.testing.assert_close(plain(counts, init=stored["result"]), stored["continued"], atol=0.01, rtol=0)
    torch.testing.assert_close(tuple(plain.schedule(counts)), tuple(stored["schedule"]), atol=0, rtol=1e-4)
    assert isinstance(stored["solution"], nb.Solution)
    assert isinstance(stored["restoration"], nb.Restoration)
    assert stored["restoration"].image.shape == counts.shape
    assert stored["history"].loss == [1.0]


def test_the_guided_state_dict_names_its_model_to_a_general_layer():
    with pytest.raises(RuntimeError, match='model="guided"'):
        nb.NBADMM.pretrained(torch.ones(5, 5), 2).load_state_dict(unpickle(3, "guided", "state dict"))
