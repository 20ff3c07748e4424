import itertools
import math

import numpy as np
import pytest
import tifffile
import torch

import nbadmm_torch as nb
from nbadmm_torch._layer import storage
from pretraining.__main__ import main
from pretraining.deep import recipe as deep_recipe
from pretraining.deep import stream
from pretraining.general import recipe as general_recipe
from pretraining.instruments import Detector
from pretraining.scenes import Library
from pretraining.schedules import guided, other_runs
from pretraining.schedules import recipe as schedules
from pretraining.stream import PLANES, VOLUMES, WIDE_LAYOUTS, Layout, batch_at
from tests.scenes import scene


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A library of one small image of each kind, served in rounds of three small batches."""
    monkeypatch.setattr(stream, "_ROUND", [(2, False), (2, True), (3, True)])
    monkeypatch.setattr(stream, "_CROPS", {2: (16, 16), 3: (4, 8, 8)})
    for part in ("train", "stacks"):
        (tmp_path / part).mkdir()
    for kind in ("photo", "fluo", "em", "brightfield", "astro"):
        tifffile.imwrite(tmp_path / "train" / f"{kind}_1.tif", scene().numpy())
    tifffile.imwrite(
        tmp_path / "stacks" / "a.tif", scene().expand(6, -1, -1).numpy(), photometric="minisblack"
    )
    return tmp_path


@pytest.mark.parametrize(
    "detector",
    [
        Detector("poisson", 1, 0, math.inf),
        Detector("dispersed", 1, 0, 20),
        Detector("analogue", 1, 0, math.inf),
        Detector("camera", 1, 150, math.inf),
        Detector("speckle", 1, 0, 4),
    ],
    ids=lambda detector: detector.kind,
)
def test_a_detector_has_the_noise_that_the_model_is_told_of(detector):
    for _ in range(6):
        counts, correlation = detector.counts(torch.full((300, 300), 200.0))
        noise = counts.double().numpy() - 200
        lags = [np.corrcoef(noise.ravel(), np.roll(noise, 1, axis).ravel())[0, 1] for axis in (0, 1)]
        assert abs(noise.mean()) < 0.04 * noise.std()
        assert noise.var() == pytest.approx(200 + 200**2 / detector.r, rel=0.05)
        assert lags == pytest.approx(correlation.tolist(), abs=0.03)
    assert all(
        part.isfinite().all() for part in detector.counts(torch.full((9, 9), float(detector.background)))
    )


def test_a_batch_depends_on_its_step_alone(folder):
    first, second = (stream.Stream(Library(folder), seed=0) for _ in range(2))
    earlier, state = first[4], torch.get_rng_state()
    assert torch.equal(first[31].measurement.counts, second[31].measurement.counts)
    assert not torch.equal(first[31].clean, earlier.clean)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
@pytest.mark.parametrize("layout", [*PLANES, *list(VOLUMES)[-2:], *list(WIDE_LAYOUTS)[3:5]])
def test_simulated_counts_have_the_mean_and_the_variance_of_their_truth(folder, layout):
    library, scores = Library(folder), []
    for step in range(3):
        counts, arguments, truth = batch_at(library, 0, step, {layout: 1})
        light = (counts - arguments["background"]) / arguments.get("exposure", 1)
        scores.append((light - truth.mean).square().flatten(1).sum(1) / truth.variance.flatten(1).sum(1))
    assert torch.cat(scores).nanmedian().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("model", ["schedules", "guided"])
def test_one_command_trains_a_predictor_and_goes_on(folder, monkeypatch, model):
    for module in (schedules, other_runs, guided):
        monkeypatch.setattr(module, "WIDE_LAYOUTS", {Layout(3, (16, 24), (21, 21)): 1})
    monkeypatch.setattr(schedules, "_SAMPLE_BATCHES", 3)
    monkeypatch.setattr(other_runs, "BATCHES", 1)
    monkeypatch.setattr(other_runs, "_LOG_FACTORS", torch.tensor([-1.0, 1.0]))
    path, predictors = folder / "model.safetensors", []
    for steps in ("2", "6"):
        main([model, str(folder), str(path), "--steps", steps])
        predictors.append(nb.NBADMM.load(path).predictor)
    assert 0 < (predictors[1] - predictors[0]).abs().median() < 1e-3
    assert nb.NBADMM.load(path)(scene()).isfinite().all()


def test_the_command_trains_and_goes_on(folder, capsys):
    path = folder / "deep.safetensors"
    main(["deep", str(folder), str(path), "--steps", "3"])
    first = storage.read(path).tensors
    main(["deep", str(folder), str(path), "--steps", "5", "--seed", "1"])
    second = storage.read(path)
    change = (second.tensors[key := "regulariser.stages.0.head.weight"] - first[key]).abs().max()
    assert second.training == {"steps": 5}
    assert 0 < change < 1e-3
    with pytest.raises(SystemExit):
        main(["deep", str(folder), str(path), "--steps", "5"])
    assert "must exceed the 5" in capsys.readouterr().err
    nb.NBADMM(None, 1).save(path)
    with pytest.raises(SystemExit):
        main(["deep", str(folder), str(path), "--steps", "5"])
    assert "not written by this command" in capsys.readouterr().err


def test_the_learning_rate_can_be_given(folder):
    torch.manual_seed(0)
    first = deep_recipe.untrained(Library(folder)).state_dict()[key := "regulariser.stages.0.tail.weight"]
    changes = []
    for lr in ("1e-3", "1e-2"):
        main(["deep", str(folder), str(folder / lr), "--steps", "2", "--lr", lr])
        changes.append((storage.read(folder / lr).tensors[key] - first).norm().item())
    assert changes[1] == pytest.approx(10 * changes[0], rel=0.01)


def test_one_command_trains_both_parts_of_the_general_model(folder, monkeypatch):
    monkeypatch.setattr(general_recipe, "_FIRST_EXAMPLES", 2)
    monkeypatch.setattr(general_recipe, "PLANES", {Layout(2, (16, 24), (21, 21)): 1})
    monkeypatch.setattr(general_recipe, "VOLUMES", {Layout(2, (6, 16, 16), (5, 9, 9)): 1})
    path, weights = folder / "general.safetensors", []
    for steps in ("1", "11"):
        main(["general", str(folder), str(path), "--steps", steps])
        weights.append(storage.read(path).tensors)
    torch.manual_seed(0)
    weights.insert(0, general_recipe.untrained(Library(folder)).state_dict())
    for key, changes in {
        "network.layers.0.weight": [False, True],
        "denoiser.unet.head.bias": [False, True],
    }.items():
        values = [state[f"regulariser.{key}"] for state in weights]
        assert [not torch.equal(*pair) for pair in itertools.pairwise(values)] == changes
    assert nb.NBADMM.load(path)(scene()).isfinite().all()


def test_a_missing_kind_of_image_is_named(folder):
    (folder / "train" / "em_1.tif").unlink()
    with pytest.raises(ValueError, match="starts with em_"):
        Library(folder)
