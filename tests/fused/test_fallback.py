import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._admm import backend
from nbadmm_torch._fused import launch, perceptron, updates  # noqa: F401 (before any kernel is broken)
from tests.scenes import PSF, measured


@pytest.mark.parametrize("broken", ["prior", "prior_backward"])
def test_kernels_that_fail_give_one_warning_and_the_same_result(monkeypatch, broken):
    counts = measured()
    expected = nb.NBADMM(PSF, 10, backend="torch")(counts)
    monkeypatch.setattr(backend, "_compiles", {})
    monkeypatch.setattr(launch, broken, lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="cannot be compiled .*ZeroDivisionError") as caught:
        image = nb.NBADMM(PSF, 10)(counts)
        image.sum().backward()
        restored = nb.restore(counts.double(), PSF).image
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    torch.testing.assert_close(image, expected, atol=1e-3, rtol=0)  # Sound kernels may have run before.
    assert restored.mean().item() == pytest.approx(counts.mean().item(), rel=0.05)


@torch.no_grad()
def test_the_general_model_runs_when_its_own_kernel_fails(monkeypatch):
    layers = (nb.NBADMM.pretrained(PSF, 10, "general", iterations=7, backend=x) for x in ("torch", "auto"))
    expected = next(layers)(measured())
    monkeypatch.setattr(backend, "_compiles", {})
    monkeypatch.setattr(perceptron, "forward", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="cannot be compiled"):
        assert torch.equal(next(layers)(measured()), expected)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["sys.modules['numba'] = None", "os.environ['NUMBA_DISABLE_JIT'] = '1'"])
def test_the_command_runs_without_numba(tmp_path, fault):
    np.save(tmp_path / "in.npy", counts := measured().numpy())
    script = f"import os, sys; {fault}; from nbadmm_torch._cli import main; main()"
    command = [sys.executable, "-c", script, "restore", tmp_path / "in.npy", "-o", tmp_path / "out.npy"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"COLUMNS": "300"})
    assert done.returncode == 0, done.stderr
    assert (done.stdout + done.stderr).count("cannot be compiled") == 1
    assert np.load(tmp_path / "out.npy").mean() == pytest.approx(counts.mean(), rel=0.05)
