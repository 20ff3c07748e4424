import math

import numba
import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._admm.backend import updates_for
from nbadmm_torch._admm.forward_models import choose_grid
from nbadmm_torch._admm.iteration import Round, Variables, run_steps
from nbadmm_torch._admm.problem import Problem, build_problem
from nbadmm_torch._fused import jit, launch
from nbadmm_torch._measurement.measurement import Geometry, build_measurement
from tests.scenes import PSF, measured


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
    psf = torch.rand((3,) * (len(shape) - 1))
    measurement = build_measurement(counts, psf, 3, Geometry(boundary=boundary), mask=mask, background=0.5)
    problem = build_problem(measurement, choose_grid(measurement), measurement.field(0.3, "tau"))
    maps = {
        name: torch.rand_like(problem.likelihood.counts) for name in ("weight", "tau", "knee")[: 2 + huber]
    }
    penalty = nb.AITV(maps["tau"])
    if huber:
        maps["anchor"] = torch.randn(len(shape) - 1, *problem.likelihood.counts.shape).double()
        penalty = nb.Huber(maps["tau"], maps["knee"], maps["anchor"])
    ones, logs = torch.ones(4, shape[0]).double(), torch.randn(5, shape[0], 3).double()
    start = 3 * torch.rand_like(problem.likelihood.counts) - 1
    problem = Problem(problem.model, problem.likelihood.changed(weight=maps["weight"]), penalty)
    leaves, results = [x.requires_grad_() for x in (start, logs, *maps.values())], []
    for backend in ("fused", "torch"):
        parameters = Round(problem, nb.Schedule(ones, 0.5 * ones, logs[1:]), 1.6).step_parameters(logs[0])
        updates = updates_for(backend, problem)
        state = run_steps(Variables.at(start, problem), problem, parameters, updates)
        results.append([*state, *torch.autograd.grad(sum(part.sin().sum() for part in state), leaves)])
    torch.testing.assert_close(*results)
