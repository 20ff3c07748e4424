"""The manual's code samples and the notebooks run."""

import math
import re
import shlex
import shutil
from pathlib import Path

import nbformat
import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from nbclient import NotebookClient
from typer.testing import CliRunner

import nbadmm_torch as nb
from nbadmm_torch._cli import app
from tests.scenes import PSF, measured, psnr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("nbadmm ")]


def shortened(arguments):
    for option, value in {"--steps": "2", "--crop": "24"}.items() if arguments[0] == "train" else ():
        at = arguments.index(option) if option in arguments else len(arguments)
        arguments[at : at + 2] = option, value
    return arguments


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda p: p.name
)
def test_samples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = measured().numpy()
    tifffile.imwrite("cells.tif", counts)
    tifffile.imwrite("psf.tif", PSF.numpy())
    for name, image in {"counts": counts, "psf": PSF.numpy(), "sky": np.ones_like(counts)}.items():
        fits.writeto(f"{name}.fits", image)
    for folder in ("images", "DATA/bsds/train", "DATA/bsds/val"):
        Path(folder).mkdir(parents=True)
        shutil.copy("cells.tif", folder)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    for arguments in commands(page):
        result = CliRunner().invoke(app, shortened(arguments), catch_exceptions=False)
        assert result.exit_code == 0, result.output


@pytest.mark.slow
def test_the_first_example_on_real_frames(data):
    """The untrained layer cleans photon counts and keeps their flux. Its loop harms no other cell."""
    pairs = []
    for path in sorted(data.glob("photon_counts/*.tif")):
        series = torch.from_numpy(tifffile.imread(path).astype(np.float32))
        pairs.append((series[0], series[1:].mean(0)))
    (counts, clean), (other_counts, other_clean) = pairs
    untrained = nb.NBADMM(None, math.inf)(other_counts)
    assert psnr(untrained, other_clean) > psnr(other_counts, other_clean) + 3
    assert untrained.sum().item() == pytest.approx(other_counts.sum().item(), rel=0.005)

    example = blocks(ROOT / "README.md", "python")[0]
    names = {"torch": torch, "nb": nb, "psf": None, "counts": counts, "clean": clean}
    exec(example[example.index("layer = ") :].replace("r=10", "r=torch.inf"), names)
    assert psnr(names["layer"](other_counts), other_clean) > psnr(untrained, other_clean) - 0.1


def test_the_reference_has_a_docstring_for_everything_public():
    assert [name for name in nb.__all__ if not getattr(nb, name).__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # On images this small, a second thread gains little.
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")

    def pictures():
        return sum(
            "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, 4)
    saved = pictures()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == saved > 0
