"""`nbadmm train --from`, and the command's limits."""

import math

import pytest
import tifffile
import torch
from typer.testing import CliRunner

import nbadmm_torch as nb
from nbadmm_torch._cli import app
from tests.scenes import PSF, measured, scene


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "images").mkdir()
    tifffile.imwrite("images/a.tif", scene().round().numpy())

    def run(options, code=0):
        line = f"train images --every 1 {options}".split()
        for option, value in {"--steps": "1", "--batch-size": "1", "--crop": "24"}.items():
            line += [] if option in line else [option, value]
        result = CliRunner().invoke(app, line, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stderr if code else nb.NBADMM.load("model.safetensors")

    return run


@pytest.mark.parametrize("kind", ["", "--self-supervised"])
@pytest.mark.parametrize("model", ["guided", "deep", "general"])
def test_from_a_shipped_model(train, model, kind):
    tuned = train(f"--from {model} --psf-sigma 1.2 --r 7 {kind}")
    shipped = nb.NBADMM.pretrained(tuned.psf, 7, model)
    assert tuned.r == 7
    changes = [(a - b).abs().max() for a, b in zip(tuned.parameters(), shipped.parameters(), strict=True)]
    assert changes[-1] > 0
    assert max(changes) < 0.081  # One step of Adam.


@pytest.mark.parametrize("learn", [("tau",), ("tau", "r", "psf")])
def test_a_saved_model_keeps_its_psf_and_r_unless_they_are_given(train, tmp_path, learn):
    saved = nb.NBADMM(PSF, 3, iterations=2, learn=learn)
    torch.nn.init.constant_(saved.log_tau, 0.5)
    saved.save("saved")
    torch.testing.assert_close(train("--from saved --lr 0")(measured()), saved(measured()))
    (tmp_path / "model.safetensors").unlink()
    other = train("--from saved --lr 0 --psf-sigma 2 --r 20")
    torch.testing.assert_close(other.psf, nb.gaussian_psf(17, 2.0), atol=1e-6, rtol=0)
    assert (other.r.item(), other.log_tau.tolist()) == (20, [0.5, 0.5])


def test_a_saved_model_without_a_psf_can_be_given_one(train):
    nb.NBADMM(None, math.inf, iterations=2).save("saved")
    tuned = train("--from saved --psf-sigma 1")
    assert (tuned.psf.shape, tuned.r) == ((9, 9), math.inf)


def test_fine_tuning_resumes_and_never_replaces_its_start(train, tmp_path):
    nb.NBADMM(PSF, 3, iterations=2).save("saved")
    original = (tmp_path / "saved").read_bytes()
    assert "exists" in train("--from saved -o saved", code=1)
    first = train("--from saved")
    assert not torch.equal(train("--from saved --resume --steps 3").log_beta, first.log_beta)
    assert (tmp_path / "saved").read_bytes() == original


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--from best", 1, "guided, deep, general"),
        ("--from images/a.tif", 1, "not a safetensors file"),
        ("--from guided --iterations 3", 1, "--iterations"),
        ("--from guided --adaptive", 1, "--adaptive"),
        ("--from volume", 1, "2-D planes"),
        ("--from finer", 1, "finer grid"),
        ("--from finer --self-supervised --r -1", 1, "r must be positive"),
        ("--iterations 1000000000000", 2, "10000"),
        ("--batch-size 1000000000000", 2, "65536"),
        ("--crop 1000000000000", 1, "too few for a crop"),
    ],
)
def test_refusals(train, tmp_path, options, code, message):
    nb.NBADMM(torch.ones(3, 3, 3), 3).save("volume")
    nb.NBADMM(PSF, 3, upsample=2).save("finer")
    assert message in train(options, code)
    assert not (tmp_path / "model.safetensors").exists()
