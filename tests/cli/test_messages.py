"""Messages name the file that they are about, and print its name as text."""

import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from typer.testing import CliRunner

import nbadmm_torch as nb
from nbadmm_torch._cli import app
from nbadmm_torch._files import FileError, read_image
from tests.files.sets import planes

IMAGE = planes(1, 0)[0]
HOSTILE = "a\x1b[2J\x9b31m\x07\u202e\nwrote fake"
FIXED = "--regulariser uniform --tau 0.1 --offset 0 --r inf"
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no such names")


def assert_harmless(text):
    assert r"\x9b31m" in text
    assert all(line.isprintable() and not line.startswith("wrote fake") for line in text.split("\n"))


@posix
@pytest.mark.parametrize(
    "line",
    [
        "restore in -o out --resume",
        "restore in/{}.tif -o {}.tif --psf in/{}.tif --psf in/{}.tif --axes CYX",
        "restore in/{}.tif {}.tif -o out.tif",
        "simulate in/{}.tif -o {}.tif",
        "psf -o {}.tif --na 1.4 --wavelength 520 --refractive-index 1.5 --pixel-size 0.1,0.1",
        "train in --steps 1",
    ],
)
def test_names_of_files_are_printed_as_text(nbadmm, doubled, line):
    Path("in").mkdir()
    tifffile.imwrite(f"in/{HOSTILE}.tif", planes(2, 0)[:, :11, :11] if "CYX" not in line else planes(2, 0))
    Path(f"in/{HOSTILE}-bad.tif").write_bytes(b"junk")
    Path(f"in/{HOSTILE}.doc").write_bytes(b"junk")
    arguments = [word.replace("{}", HOSTILE) for word in line.split()]
    for _ in range(2):
        assert_harmless(CliRunner().invoke(app, arguments, catch_exceptions=False, color=True).output)


def test_names_inside_a_file_are_printed_as_text(nbadmm, doubled):
    with tifffile.TiffWriter("a.tif") as file:
        for name in (HOSTILE, "second"):
            file.write(IMAGE, metadata={"name": name})
    assert_harmless(nbadmm("restore a.tif -o out.tif").output)
    assert_harmless(nbadmm("restore a.tif -o other.tif --series 5", code=1).output)


@posix
def test_an_exception_prints_the_name_as_text(tmp_path):
    (tmp_path / HOSTILE).write_bytes(b"junk")
    with pytest.raises(FileError) as raised:
        read_image(tmp_path / HOSTILE)
    assert_harmless(str(raised.value))


@pytest.mark.parametrize(
    ("line", "values"),
    [
        (f"restore culprit.npy -o out.tif {FIXED}", np.full((12, 16), np.nan)),
        ("restore culprit.npy -o out.tif --axes ZYX", IMAGE),
        (f"restore a.npy -o out.tif {FIXED} --gain culprit.npy", -1.0 * IMAGE),
        (f"restore a.npy -o out.tif {FIXED} --mask culprit.npy", IMAGE[:7]),
        (f"restore a.npy -o out.tif {FIXED} --frames culprit.npy", IMAGE),
        (f"restore a.npy -o out.tif {FIXED} --psf culprit.npy", np.zeros((5, 5))),
        ("restore a.npy -o out.tif --model culprit.npy", IMAGE),
        ("restore . -o ../views.tif --views", IMAGE[:7]),
        ("simulate culprit.npy -o out.tif", -1.0 * IMAGE),
        ("simulate a.npy -o out.tif --psf culprit.npy", np.zeros((5, 5))),
        ("psf culprit.npy -o out.tif", np.ones((32, 32))),
        ("demo culprit.npy", IMAGE - 20.0),
        ("train . --steps 1 --crop 10", IMAGE[:7]),
        ("train . --steps 1 --crop 10 --mixed", IMAGE[:7]),
        ("train . --steps 1 --crop 10 --self-supervised", IMAGE[:7]),
        ("train . --steps 1 --crop 10 --self-supervised", IMAGE - 20.0),
        ("train . --steps 1 --crop 10", np.full((12, 16), np.nan)),
        ("train . --steps 1 --crop 10 --psf culprit.npy", np.zeros((11, 11))),
        ("train . --steps 1 --crop 10 --from culprit.npy", IMAGE),
    ],
)
def test_an_error_names_the_file(nbadmm, line, values):
    np.save("a.npy", IMAGE)
    np.save("culprit.npy", values)
    error = nbadmm(line, code=1).stderr.splitlines()[-1]
    assert error.startswith("error: ") and "culprit.npy" in error


def test_an_error_of_a_transform_names_the_file(tmp_path):
    np.save(tmp_path / "strip.npy", IMAGE)
    with pytest.raises(ValueError, match=r"strip.npy: the image has 12×16 pixels, too few for a crop of 14"):
        nb.ImageFolder(tmp_path, nb.Degrade(None, 10, crop=14))[0]
    with pytest.raises(RuntimeError, match=r"The image was .*strip.npy"):
        nb.ImageFolder(tmp_path, lambda image: image + torch.ones(5))[0]
