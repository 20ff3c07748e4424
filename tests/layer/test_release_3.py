"""A general model from release 3, which had no denoiser, still gives what it gave then.

That release (8739489) wrote the fixtures, after a step of training.
"""

import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

import nbadmm_torch as nb

FOLDER = Path(__file__).parent / "fixtures" / "release-3"
THEN = torch.load(FOLDER / "results.pt", weights_only=True)
COUNTS = THEN["calls"]["plane"]["counts"]


def general(**options):
    return nb.NBADMM.pretrained(THEN["psf"], 10, "general", **options)


def stored(name):
    return torch.load(FOLDER / "general.pt", weights_only=False)[name]


def assert_close(image, name):
    expected = THEN["outputs"][name]
    torch.testing.assert_close(image, expected, atol=2e-4 * expected.max().item(), rtol=0)


@torch.no_grad()
def assert_as_then(layer):
    for name, arguments in THEN["calls"].items():
        assert_close(layer(**arguments), name)


def test_a_pickle_and_the_file_that_it_saves(tmp_path):
    assert_as_then(layer := stored("pickle"))
    layer.save(tmp_path / "again")
    assert_as_then(nb.NBADMM.load(tmp_path / "again"))


def test_a_state_dict_inside_a_network():
    network = nn.Sequential(general())
    network.load_state_dict({f"0.{key}": value for key, value in stored("state").items()})
    assert_as_then(network[0])


def test_a_training_loop_goes_on_with_its_optimiser():
    layer = general()
    optimizer = torch.optim.SGD(layer.parameters(), 1.0)
    layer.load_state_dict(stored("state"))
    optimizer.load_state_dict(stored("optimizer"))
    (layer(COUNTS) - THEN["clean"]).square().mean().backward()
    optimizer.step()
    assert_close(layer(COUNTS), "a step later")


def test_a_checkpoint_continues_the_same_run(tmp_path):
    path, layer = shutil.copy(FOLDER / "checkpoint.safetensors", tmp_path), general(iterations=12)
    history = nb.fit(layer, [(COUNTS, THEN["clean"])], steps=4, every=2, batch_size=1, path=path, resume=True)
    assert history.loss == pytest.approx(THEN["loss"], abs=1e-3)
    assert_close(layer(COUNTS), "resumed")


@torch.no_grad()
def test_the_denoiser_follows_a_whole_state_dict_and_outlasts_a_part_of_one():
    today, layer = general(), stored("pickle")
    layer.load_state_dict(today.state_dict())
    assert torch.equal(layer(COUNTS), today(COUNTS))
    layer.load_state_dict(dict(today.named_parameters()), strict=False)
    assert torch.equal(layer(COUNTS), today(COUNTS))
