import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

import nbadmm_torch as nb

BACKENDS = ["torch", "fused"]


def matrices(psf, shape):
    """A, and D for each axis, as dense matrices."""
    basis = np.eye(math.prod(shape)).reshape(-1, *shape)
    blur = np.stack([ndimage.convolve(e, psf / psf.sum(), mode="wrap").ravel() for e in basis], 1)
    return blur, [(np.roll(basis, -1, axis) - basis).reshape(len(basis), -1).T for axis in (1, 2)]


def algorithm_1(counts, psf, r, tau, alpha, beta, sigma):
    """The paper, line by line: unscaled multipliers, a dense solve, and every root of every cubic."""
    (A, D), g = matrices(psf, counts.shape), counts.ravel()
    D = np.vstack(D)
    v, x, w, z = g.copy(), np.zeros(g.size), np.zeros(2 * g.size), np.zeros(2 * g.size)
    while True:
        f = np.linalg.solve(beta * (A.T @ A + D.T @ D), A.T @ (beta * v - x) + D.T @ (beta * w - z))
        yield f.reshape(counts.shape)
        for i, u in enumerate(A @ f + x / beta):
            roots = np.roots([1, r - u, r / beta - r * u, -r * g[i] / beta])
            c = roots.real[(abs(roots.imag) < 1e-9) & (roots.real >= 0)]
            cost = (r + g[i]) * np.log(r + c) - g[i] * np.log(c + 1e-300) + beta / 2 * (c - u) ** 2
            v[i] = c[cost.argmin()]
        w = np.stack([lemma_1(p, alpha, tau / beta) for p in (D @ f + z / beta).reshape(2, -1).T], 1).ravel()
        x, z, beta = x + beta * (A @ f - v), z + beta * (D @ f - w), sigma * beta


def lemma_1(x, alpha, lam):
    y, i = np.zeros(2), abs(x).argmax()
    if abs(x[i]) > lam:
        y = np.sign(x) * np.maximum(abs(x) - lam, 0)
        return y * (1 + alpha * lam / np.linalg.norm(y))
    y[i] = np.sign(x[i]) * max(abs(x[i]) + (alpha - 1) * lam, 0)
    return y


def problem(r, seed=0, floor=0.2):
    rng = np.random.default_rng(seed)
    scene, psf = np.full((9, 10), floor), rng.random((2, 3))
    scene[2:7, 3:8] = 40
    mean = ndimage.convolve(scene, psf / psf.sum(), mode="wrap")
    return rng.negative_binomial(r, r / (r + mean)).astype(float), psf


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("r", "alpha", "beta"), [(10, 0.4, 0.05), (1, 0.9, 0.004), (1000, 0, 1.0)])
def test_iterate_for_iterate(backend, r, alpha, beta):
    counts, psf = problem(r)
    numbers = {"r": r, "tau": 0.03, "alpha": alpha, "beta": beta, "sigma": 1.2}
    for k, f in zip(range(1, 13), algorithm_1(counts, psf, **numbers), strict=False):
        solution = nb.solve(counts, psf, **numbers, tol=0, max_iterations=k, backend=backend)
        np.testing.assert_allclose(solution.image, f.clip(0), atol=1e-8)
        assert (solution.iterations, solution.converged) == (k, False)


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_image_stops_by_the_papers_rule(backend):
    psf, batch = problem(10)[1], np.stack([problem(10, seed, floor)[0] for seed, floor in [(0, 1), (1, 35)]])
    numbers = {"r": 10, "tau": 0.05, "alpha": 0.5, "beta": 0.02, "sigma": 1.15}
    solution = nb.solve(batch, psf, **numbers, tol=1e-3, backend=backend)
    assert solution.converged.all()
    assert solution.iterations[0] != solution.iterations[1]
    for counts, image, iterations in zip(batch, solution.image, solution.iterations, strict=True):
        previous, k = counts, 0
        for f in algorithm_1(counts, psf, **numbers):
            k += 1
            if np.linalg.norm(f - previous) <= 1e-3 * np.linalg.norm(f):
                break
            previous = f
        assert iterations == k
        np.testing.assert_allclose(image, f.clip(0), atol=1e-8)


def convex_optimum(counts, psf, tau, observed=slice(None), background=0):
    (A, D), f = matrices(psf, counts.shape), cp.Variable(counts.size, nonneg=True)
    mean = A[observed] @ f + background
    nll = cp.sum(mean) - counts.ravel()[observed] @ cp.log(mean)
    cp.Problem(cp.Minimize(nll + sum(cp.norm1(cp.multiply(np.ravel(tau), d @ f)) for d in D))).solve()
    return f.value.reshape(counts.shape)


@pytest.mark.parametrize("backend", BACKENDS)
def test_convex_case_reaches_cvxpy(backend):
    counts, psf = problem(50, floor=15)
    numbers = {"r": math.inf, "tau": 0.1, "alpha": 0, "beta": 0.05, "sigma": 1}
    solution = nb.solve(counts, psf, **numbers, tol=1e-8, max_iterations=5000, backend=backend)
    np.testing.assert_allclose(solution.image, convex_optimum(counts, psf, 0.1), atol=0.01)


def test_the_layer_reaches_cvxpy_with_positivity_mask_background_and_map():
    counts, psf = problem(50)
    rng = np.random.default_rng(1)
    mask, tau = rng.random(counts.shape) > 0.2, rng.uniform(0.02, 0.1, counts.shape)
    layer = nb.NBADMM(
        psf, math.inf, iterations=3000, alpha=0, beta=0.1, sigma=1, boundary="periodic", learn=()
    )
    expected = convex_optimum(counts, psf, tau, mask.ravel(), 1.5)
    assert (expected < 1e-4).sum() > 10
    np.testing.assert_allclose(layer(counts, tau=tau, mask=mask, background=1.5), expected, atol=0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_penalty_beyond_floating_point_does_not_overflow(backend):
    counts, psf = (torch.tensor(a).float() for a in problem(3))
    numbers = {"r": 3, "tau": 0.05, "alpha": 0.5, "beta": 0.1, "sigma": 10, "tol": 0, "backend": backend}
    early, late = (nb.solve(counts, psf, **numbers, max_iterations=n).image for n in (30, 400))
    torch.testing.assert_close(late, early, atol=0.5, rtol=0)


def test_zeros_give_zeros():
    solution = nb.solve(torch.zeros(6, 7), torch.ones(3, 3), r=1, tau=1, alpha=1, beta=1, sigma=1.1)
    assert solution.converged
    assert not solution.image.any()


@pytest.mark.parametrize(
    "change",
    [
        {"sigma": 0.9},
        {"tau": 0},
        {"alpha": 2},
        {"beta": -1},
        {"tol": -1},
        {"max_iterations": 0},
        {"backend": "gpu"},
    ],
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        nb.solve(torch.ones(4, 4), None, **{"r": 1, "tau": 1, "alpha": 0, "beta": 1, "sigma": 1} | change)
