"""What release 1 stored still opens, and gives what it gave then. Release 1 itself wrote the fixtures."""

import math
import shutil
from pathlib import Path

import pytest
import torch

import nbadmm_torch as nb

FOLDER = Path(__file__).parent / "fixtures" / "release-1"
THEN = torch.load(FOLDER / "results.pt", weights_only=True)
ALL = ("tau", "alpha", "beta", "r", "psf")
# Each with another PSF, r and α than were stored, so that those have to come from the file.
BOX = torch.ones(5, 5)
BUILDERS = {
    "plain": lambda: nb.NBADMM(BOX, 2, iterations=4, alpha=0.7),
    "poisson": lambda: nb.NBADMM(None, 2, iterations=4, tau=1.0, beta=1.0, learn=(), boundary="periodic"),
    "learned": lambda: nb.NBADMM(BOX, 2, iterations=4, learn=ALL),
    "adaptive": lambda: nb.NBADMM(BOX, 2, iterations=4, adaptive=True, boundary="periodic"),
    "pretrained": lambda: nb.NBADMM(BOX, 2, adaptive=True),
}
WHOLE = [name for name in BUILDERS if name != "pretrained"]


def assert_as_then(layer, name):
    assert layer._defaults == 1
    torch.testing.assert_close(layer(THEN["counts"]), THEN["outputs"][name], atol=2e-3, rtol=0)


def state_dict(name):
    return torch.load(FOLDER / f"{name}.state.pt", weights_only=True)


def unpickled(name):
    return torch.load(FOLDER / f"{name}.pickle.pt", weights_only=False)


@pytest.mark.parametrize("name", [*WHOLE, "checkpoint"])
def test_a_model_file(name):
    assert_as_then(nb.NBADMM.load(FOLDER / f"{name}.safetensors"), name)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_state_dict_inside_a_network(name):
    network = torch.nn.Sequential(BUILDERS[name]())
    network.load_state_dict({f"0.{key}": value for key, value in state_dict(name).items()})
    assert_as_then(network[0], name)


@pytest.mark.parametrize("name", WHOLE)
def test_a_pickle_is_a_whole_layer(name, tmp_path):
    layer, new = unpickled(name), BUILDERS[name]()
    assert_as_then(layer, name)
    assert vars(layer).keys() == vars(new).keys()
    assert list(dict(layer.named_parameters())) == list(dict(new.named_parameters()))
    assert list(map(type, layer.modules())) == list(map(type, new.modules()))
    layer.save(tmp_path / "again")
    assert_as_then(nb.NBADMM.load(tmp_path / "again"), name)


def test_the_shipped_layer():
    assert_as_then(nb.NBADMM.pretrained(THEN["psf"], 10), "pretrained")


def test_poisson_stays_poisson():
    assert unpickled("poisson").r == nb.NBADMM.load(FOLDER / "poisson.safetensors").r == math.inf


def test_learned_values_load_into_a_layer_that_keeps_them_and_the_reverse():
    for name, learn in (("learned", ()), ("plain", ALL)):
        layer = nb.NBADMM(BOX, 2, iterations=4, learn=learn)
        layer.load_state_dict(state_dict(name))
        assert_as_then(layer, name)


def test_a_checkpoint_continues_the_same_run(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint.safetensors", tmp_path)
    layer = nb.NBADMM(THEN["psf"], 10, iterations=4, learn=ALL, backend="torch")
    history = nb.fit(layer, THEN["pairs"], steps=8, every=4, batch_size=2, path=path, resume=True)
    assert history.loss == pytest.approx(THEN["loss"], abs=1e-4)
    assert_as_then(layer, "finished")
    assert_as_then(nb.NBADMM.load(path), "finished")
