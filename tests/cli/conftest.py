from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import nbadmm_torch as nb
from nbadmm_torch._cli import app


@pytest.fixture
def nbadmm(tmp_path, monkeypatch):
    """Run a command line in an empty folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def shared(nbadmm, data):
    for folder in ("reported", "instruments", "sky"):
        Path(folder).symlink_to(data / folder)


@dataclass
class Doubled:
    image: np.ndarray
    fitted: np.ndarray
    replicates: np.ndarray
    r = np.inf
    tau = gain = chi2 = 1.0
    alpha = offset = read_noise = 0.0
    iterations, converged, regulariser, notes = 1, True, "double", ()


@pytest.fixture
def given(monkeypatch):
    """Restoring only doubles an image, so that each output pixel can be traced. Holds each call's options."""

    def restore(image, **options):
        calls.append(options | {"image": image})
        scene, n = 2 * image.astype("f4"), options["upsample"]
        scene = scene.mean(options["view_axis"]) if "view_axis" in options else scene
        for axis in range(-options["ndim"], 0):
            scene = scene.repeat(n, axis) / n
        return Doubled(scene, image, np.stack([scene, 2 * scene, 3 * scene]))

    calls = []
    monkeypatch.setitem(vars(nb), "restore", restore)
    return calls


@pytest.fixture
def doubled(given):
    """As `given`, for a test that looks only at the files."""


@pytest.fixture
def chosen(nbadmm, monkeypatch):
    """The PSF that a command line hands to `restore`, and what it prints."""

    class Reached(OSError):
        pass

    def stop(image, psf, **options):
        psfs.append(psf)
        raise Reached("reached")

    def run(options):
        output = nbadmm(f"restore {options} -o out.tif", code=1).output
        assert "reached" in output, output
        return psfs.pop(), output

    psfs = []
    monkeypatch.setattr(nb, "restore", stop)
    return run
