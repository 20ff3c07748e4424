from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import nbadmm_torch as nb
from nbadmm_torch._files import Picture, read_image, write_image
from tests.scenes import measured

COUNTS = measured().numpy().astype(np.uint16)
FIXED = "--r 10 --gain 1 --offset 0 --tau 0.03 --alpha 0 --regulariser learned"
RESTORE = f"restore in/a.tif -o out.tif {FIXED}"
TRAIN = "train in -o out --steps 2 --iterations 2 --crop 24 --batch-size 2"


@pytest.fixture(autouse=True)
def image(tmp_path):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in/a.tif", COUNTS, byteorder=">")


@pytest.mark.parametrize("line", [RESTORE, TRAIN], ids=["restore", "train"])
@pytest.mark.parametrize("name", ["cuda:99", "meta", "xla", "gpu"])
def test_an_absent_device_is_one_line(nbadmm, line, name):
    (message,) = nbadmm(f"{line} --device {name}", code=1).stderr.splitlines()
    assert "--device" in message
    assert name in message
    assert list(Path().iterdir()) == [Path("in")]


@pytest.mark.slow
def test_a_device_gives_what_the_default_does(nbadmm, device):
    results = []
    for option in ("", f"--device {device}"):
        nbadmm(f"{RESTORE} --force {option}")
        nbadmm(f"{TRAIN} {option}")
        results.append((torch.tensor(tifffile.imread("out.tif")), nb.NBADMM.load("out").log_tau))
        Path("out").unlink()
    torch.testing.assert_close(*results, atol=0.05, rtol=0)


@pytest.mark.slow
def test_the_device_is_named_and_the_image_stays_in_its_file(nbadmm, monkeypatch):
    def restore(image, device, **options):
        assert isinstance(image, np.memmap)
        places.append(device.type)
        return real(image, **options)

    places, real = [], nb.restore
    monkeypatch.setattr("nbadmm_torch._cli.device.usable_device", lambda name, *_: torch.device(name))
    monkeypatch.setattr(nb, "restore", restore)
    monkeypatch.setattr(nb, "fit", lambda layer, *_, **__: places.append(layer.log_tau.device.type))
    nbadmm(f"{RESTORE} --device meta --picture out.png")
    nbadmm(f"{TRAIN} --device meta")
    assert places == ["meta", "meta"]


def test_on_the_cpu_the_image_stays_mapped(nbadmm, monkeypatch):
    images, real = [], nb.restore
    monkeypatch.setattr(nb, "restore", lambda image, **given: (images.append(image), real(image, **given))[1])
    nbadmm(f"{RESTORE} --device cpu")
    assert isinstance(images[0], np.memmap)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="mappings cannot be listed here")
@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.fits"])
@pytest.mark.parametrize("line", [f"restore {{0}} --mask {{0}} {FIXED}", "simulate {0}"])
def test_a_file_is_not_mapped_when_it_is_replaced(nbadmm, monkeypatch, name, line):
    def replace_as_windows_does(draft, path):
        if str(path.resolve()) in Path("/proc/self/maps").read_text():
            raise PermissionError(f"{path} is mapped")
        return replace(draft, path)

    write_image(Path(name), Picture(COUNTS, "YX"))
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", replace_as_windows_does)
    nbadmm(f"{line.format(name)} -o {name} --force")
    assert (read_image(Path(name)).data != COUNTS).mean() > 0.5


@pytest.mark.parametrize(
    ("name", "has_nccl", "expected"),
    [
        ("cuda", True, [torch.device("cuda:3"), "nccl", "fit", "end"]),
        ("cuda", False, [torch.device("cuda:3"), "gloo", "fit", "end"]),
        ("cpu", True, ["gloo", "fit", "end"]),
    ],
)
def test_under_torchrun_each_process_takes_its_own_gpu(nbadmm, monkeypatch, name, has_nccl, expected):
    events, ones = [], torch.ones
    for variable, value in {"WORLD_SIZE": "4", "LOCAL_WORLD_SIZE": "4", "LOCAL_RANK": "3"}.items():
        monkeypatch.setenv(variable, value)
    monkeypatch.setattr(torch, "ones", lambda *shape, device=None, **options: ones(*shape, **options))
    monkeypatch.setattr(nb.NBADMM, "to", lambda layer, _: layer)
    monkeypatch.setattr(torch.cuda, "set_device", events.append)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(torch.distributed, "init_process_group", events.append)
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: events.append("end"))
    monkeypatch.setitem(vars(nb), "fit", lambda *_, **__: events.append("fit"))
    nbadmm(f"{TRAIN} --device {name}")
    assert events == expected
    assert "every process on one GPU" in nbadmm(f"{TRAIN} --device cuda:0", code=1).stderr
