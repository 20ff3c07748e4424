import math
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._fused import jit, launch
from nbadmm_torch._iteration import admm
from nbadmm_torch._iteration.backend import updates_for
from nbadmm_torch._iteration.inputs import checked_measurement
from nbadmm_torch._iteration.problem import Geometry, on_grid
from tests.scenes import PSF, measured


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(
    ("shape", "window"),
    [
        ((3, 37, 22), (4, 3)),
        ((2, 19, 6, 7), (2, 3, 3)),
        ((1, 9, 9), None),
        ((2, 70, 64), (2, 2, 3)),
        ((1, 2, 3, 65), (1, 2, 3)),
    ],
)
def test_values_and_gradients_equal_the_torch_paths(shape, window, boundary):
    def leaf(low, high):
        return (low + (high - low) * torch.rand(shape, dtype=torch.float64)).requires_grad_()

    counts = torch.poisson(torch.rand(shape, dtype=torch.float64) ** 4 * 100).requires_grad_()
    fields = {"r": leaf(0.5, 5), "tau": leaf(0.01, 0.1), "background": leaf(0, 1)}
    mask, weight = torch.rand(shape) > 0.2, torch.randn(shape)
    options = {
        "iterations": 4,
        "alpha": 0.6,
        "boundary": boundary,
        "ndim": len(shape) - 1,
        "learn": ("tau", "alpha", "beta", "psf")[: 4 if window else 3],
        "spacing": (2.0, 1.0, 1.3)[: len(shape) - 1],
    }
    layer, results = nb.NBADMM(window and torch.rand(window), 1, **options).double(), []
    layer.log_beta.data.normal_(0, 0.3)
    for layer.backend in ("torch", "fused"):
        image = layer(counts, mask=mask, **fields)
        leaves = [counts, *fields.values(), *layer.parameters()]
        results.append([image, *torch.autograd.grad((image * weight).sum(), leaves)])
    torch.testing.assert_close(*results, atol=1e-7, rtol=1e-7)


def test_threads_change_nothing(two_threads):
    layer, counts = nb.NBADMM(PSF, 10), measured(height=100, width=90).expand(3, -1, -1)

    def run():
        image = layer(counts)
        return image, torch.autograd.grad(image.square().mean(), list(layer.parameters()))

    threaded = run()
    assert torch.get_num_threads() == 2
    with ThreadPoolExecutor(3) as pool:
        concurrent = [job.result() for job in [pool.submit(run) for _ in range(3)]]
    torch.set_num_threads(1)
    for other in (*concurrent, run()):
        torch.testing.assert_close(other, threaded, atol=1e-2, rtol=1e-3)


@torch.no_grad()
def test_the_general_model_and_several_blurs_run_on_threads(two_threads):
    layer = nb.NBADMM.pretrained(torch.stack([PSF, PSF]), 10, "general", views=True, iterations=7)
    counts = torch.stack([measured(seed=seed, height=100, width=90) for seed in (0, 1)])
    threaded = layer(counts)
    assert jit._Pool.usable
    torch.set_num_threads(1)
    torch.testing.assert_close(layer(counts), threaded, atol=1e-2, rtol=1e-3)


THREAD_COUNT = """
import os, numba, torch, nbadmm_torch as nb
torch.set_num_threads(2)
counts = torch.ones(256, 256)
nb.NBADMM(None, 10, learn=(), backend="torch")(counts)
from nbadmm_torch._fused import spectra
before = len(os.listdir("/proc/self/task"))
spectra.forward(counts.numpy(), 2)
started = len(os.listdir("/proc/self/task")) - before
print(numba.threading_layer(), started, numba.get_num_threads(), torch.get_num_threads())
"""


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="threads cannot be listed here")
def test_the_kernels_start_no_more_threads_than_torch_allows():
    environment = os.environ | {"NUMBA_NUM_THREADS": "16"}
    output = subprocess.check_output([sys.executable, "-c", THREAD_COUNT], env=environment, text=True)
    pool, started, *settings = output.split()
    if pool == "workqueue":
        pytest.skip("Numba's fallback pool starts all its threads, and leaves the surplus idle")
    assert int(started) <= 1
    assert settings == ["16", "2"]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@torch.no_grad()
def test_a_forked_loader_after_the_parent_used_its_threads(two_threads):
    layer, counts = nb.NBADMM(PSF, 10, learn=()), measured(height=100, width=90)
    expected = layer(counts)
    loader = torch.utils.data.DataLoader(
        [counts],
        batch_size=None,
        collate_fn=layer,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=120,
    )
    torch.testing.assert_close(next(iter(loader)), expected, atol=1e-2, rtol=1e-3)


def test_auto_runs_the_kernels(monkeypatch):
    nb.NBADMM(PSF, 1, learn=())(measured())  # The first run also tries the kernels out.
    calls, original = [], launch.data
    monkeypatch.setattr(launch, "data", lambda *a: (calls.append(1), original(*a))[1])
    with torch.inference_mode():
        nb.NBADMM(PSF, math.inf, iterations=3)(measured())
    assert len(calls) == 3


def increment(thread, threads, values):
    values[0] += 1


@pytest.mark.parametrize("fault", ["no folder", "full disk"])
def test_kernels_run_without_a_cache(monkeypatch, tmp_path, fault):
    def fail(*_):
        raise OSError("cannot write")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if fault == "no folder":
        monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", fail)
    else:
        monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", fail)
    values = np.zeros(1)
    jit.Kernel(increment)(values)
    assert values[0] == 1
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("shape", [(2, 19, 22), (1, 18, 6, 7)])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("huber", [False, True])
def test_relaxed_weighted_and_anchored_steps_equal_the_torch_paths(shape, boundary, huber):
    counts, mask = torch.poisson(torch.rand(shape).double() * 9), torch.rand(shape) > 0.2
    measurement = checked_measurement(
        counts, torch.rand((3,) * (len(shape) - 1)), 3, mask=mask, background=0.5
    )
    problem = on_grid(measurement, measurement.field(0.3, "tau"), Geometry(boundary))
    maps = {name: torch.rand_like(problem.counts) for name in ("weight", "tau", "knee")[: 2 + huber]}
    maps["anchor"] = torch.randn(len(shape) - 1, *problem.counts.shape).double()
    ones, logs = torch.ones(4, shape[0]).double(), torch.randn(5, shape[0], 3).double()
    start, problem = 3 * torch.rand_like(problem.counts) - 1, problem.changed(**maps)
    leaves, results = [x.requires_grad_() for x in (start, logs, *maps.values())], []
    for backend in ("fused", "torch"):
        parameters = admm.step_parameters(ones, 0.5 * ones, logs[:-1], logs[1:], relaxation=1.6)
        updates = updates_for(backend, problem)
        state = admm.run(admm.State.at(start, problem), problem, parameters, updates, False)
        results.append([*state, *torch.autograd.grad(sum(part.sin().sum() for part in state), leaves)])
    torch.testing.assert_close(*results)
