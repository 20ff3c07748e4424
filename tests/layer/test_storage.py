import json
import math
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from skimage import data as photographs

import nbadmm_torch as nb
from tests.scenes import PSF, measured, psnr, scene

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    "options",
    [
        {"psf": None, "r": math.inf, "learn": ()},
        {
            "psf": PSF,
            "r": 7,
            "learn": ("psf", "r", "tau"),
            "adaptive": True,
            "iterations": 3,
            "spacing": (2, 1),
        },
        {
            "psf": PSF[None].double(),
            "r": 7,
            "ndim": 2,
            "tau": torch.rand(48, 56),
            "beta": 0.1,
            "boundary": "periodic",
        },
    ],
)
def test_round_trip(tmp_path, options):
    layer = nb.NBADMM(**options)
    for parameter in layer.parameters():
        parameter.data += torch.randn_like(parameter) / 10
    layer.save(tmp_path / "model.safetensors")
    loaded, counts = nb.NBADMM.load(tmp_path / "model.safetensors"), measured()[None]
    assert torch.equal(loaded(counts), layer(counts))
    assert repr(loaded) == repr(layer)
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in layer.parameters()]


def test_a_version_1_checkpoint_gives_the_image_it_always_did():
    expected = torch.load(FIXTURES / "version-1-result.pt", weights_only=True)
    layer = nb.NBADMM.load(FIXTURES / "version-1.safetensors")
    torch.testing.assert_close(layer(expected["counts"]), expected["image"], atol=0.01, rtol=0)


@pytest.mark.parametrize(("version", "name"), [(2, "plane"), (2, "volume")])
def test_a_later_model_gives_the_image_it_always_did(version, name):
    case = torch.load(FIXTURES / f"version-{version}-results.pt", weights_only=True)[name]
    image = nb.NBADMM.load(FIXTURES / f"version-{version}-{name}.safetensors")(
        case["counts"], background=case["background"]
    )
    torch.testing.assert_close(image, case["image"], atol=2e-4 * case["image"].max(), rtol=0)


@pytest.mark.parametrize("learn", [("tau",), ("tau", "r", "psf")])
@torch.no_grad()
def test_a_model_loads_on_another_instrument(tmp_path, learn):
    theirs, counts = nb.NBADMM(nb.gaussian_psf(7, 1.0), 5, learn=learn), measured()
    for parameter in theirs.parameters():
        parameter += torch.randn_like(parameter) / 10
    theirs.save(path := tmp_path / "model.safetensors")
    for instrument in ({"psf": PSF}, {"r": 50}, {"psf": PSF, "r": 50}):
        image = nb.NBADMM.load(path, **instrument)(counts)
        torch.testing.assert_close(image, theirs(counts, **instrument), atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="r must be positive"):
        nb.NBADMM.load(path, r=-1)


@pytest.mark.parametrize("learn", [("tau",), ("psf",)])
def test_a_layer_holds_learns_and_stores_its_optics(tmp_path, learn):
    optics = nb.OpticalPSF(na=1.2, wavelength=520, refractive_index=1.33, pixel_size=80, size=(15, 15))
    layer, counts = nb.NBADMM(optics, 10, learn=learn), measured()
    fixed = nb.NBADMM(optics().detach(), 10)  # Its flux step takes other FFTs, which round differently.
    torch.testing.assert_close(layer(counts), fixed(counts), atol=1e-4, rtol=1e-5)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.03)
    before = layer.psf.detach()
    for _ in range(2):
        (layer(counts) - scene()).square().mean().backward()
        optimizer.step()
    assert torch.equal(layer.psf, before) == ("psf" not in learn)
    layer.save(tmp_path / "model")
    assert torch.equal(nb.NBADMM.load(tmp_path / "model")(counts), layer(counts))


def test_bad_files_get_clear_errors(tmp_path):
    path, tensors = tmp_path / "model.safetensors", {"x": torch.ones(1)}
    writers = {
        "truncated": lambda: path.write_bytes((FIXTURES / "version-1.safetensors").read_bytes()[:-9]),
        "not a safetensors": lambda: torch.save(tensors, path),
        "not an nbadmm_torch model": lambda: save_file(tensors, path),
        "newer": lambda: save_file(tensors, path, {"nbadmm_torch": json.dumps({"version": 99})}),
        "whole model": lambda: save_file(tensors, path, {"nbadmm_torch": json.dumps({"version": 1})}),
    }
    for message, write in writers.items():
        write()
        with pytest.raises(ValueError, match=message):
            nb.NBADMM.load(path)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.safetensors"
    nb.NBADMM(None, 3).save(path)
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        nb.NBADMM(None, 4).save(path)
    assert nb.NBADMM.load(path).r == 3
    assert list(tmp_path.iterdir()) == [path]


def test_the_guided_model_beats_the_plain_layer():
    gains = []
    for psf, r, peak in (PSF, 10, 80), (None, 1, 2), (nb.gaussian_psf(10, 2), math.inf, 1000):
        clean = torch.tensor(photographs.camera()[::2, ::2]) / 255 * peak
        counts = nb.sample_counts(nb.blur(clean, psf), r)
        guided = nb.NBADMM.pretrained(psf, r, "guided")(counts)
        gains.append(psnr(guided, clean) - psnr(nb.NBADMM(psf, r)(counts), clean))
    assert sum(gains) / len(gains) > 0.05
    assert min(gains) > -0.1


def test_a_periodic_pretrained_layer_has_no_special_place():
    layer, counts = nb.NBADMM.pretrained(PSF, 10, "guided", boundary="periodic"), measured()
    shifted = layer(counts.roll((10, 24), (0, 1))).roll((-10, -24), (0, 1))
    torch.testing.assert_close(shifted, layer(counts), atol=0.02, rtol=0)


def test_pretrained_in_3d():
    clean, psf = scene().expand(8, -1, -1), nb.gaussian_psf((3, 5, 5), 1)
    counts = nb.sample_counts(nb.blur(clean, psf), 10)
    assert psnr(nb.NBADMM.pretrained(psf, 10, "guided")(counts), clean) > psnr(counts, clean) + 7
