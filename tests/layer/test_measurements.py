"""Exposure, finer grids and operators: the objective that is solved, and its gradients."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

import nbadmm_torch as nb
from tests.scenes import PSF, measured, psnr, scene

SIDE = 6
LOPSIDED = torch.tensor([[0.0, 1, 0], [1, 6, 3], [0, 2, 1]]).double() / 14
STEP = np.diff(np.eye(SIDE), axis=0)
OPEN = np.vstack([np.kron(STEP, np.eye(SIDE)), np.kron(np.eye(SIDE), STEP)])
RING = np.roll(np.eye(SIDE), 1, 1) - np.eye(SIDE)
PERIODIC = np.vstack([np.kron(RING, np.eye(SIDE)), np.kron(np.eye(SIDE), RING)])


def by_matrix(matrix, shape=(SIDE, SIDE), adjoint=None):
    return nb.Operator(lambda f: f.flatten(-len(shape)) @ matrix.T, shape, adjoint)


def binned_blur(n):
    """As a matrix, by SciPy."""
    blurred = np.stack(
        [ndimage.convolve(f, LOPSIDED, mode="wrap") for f in np.eye(SIDE**2).reshape(-1, 6, 6)]
    )
    return torch.from_numpy(blurred.reshape(-1, SIDE // n, n, SIDE // n, n).sum((2, 4)).reshape(36, -1).T)


def data_for(matrix, r=math.inf, unit=1.0):
    truth = torch.rand(3, 3).double().square().kron(torch.ones(2, 2)).flatten()
    exposure = unit * (0.2 + 1.8 * torch.rand(len(matrix)).double())
    exposure[1] = 0
    mean = exposure * (matrix @ truth)
    return nb.sample_counts(mean * 60 / mean.mean() + 2, r), exposure


def minimiser(system, counts, tau, differences):
    size = system.sum(1).mean().item()
    f = cp.Variable(SIDE**2, nonneg=True)
    fit = cp.sum(cp.kl_div(counts.numpy(), system.numpy() / size @ f + 2))
    cp.Problem(cp.Minimize(fit + tau / size * cp.norm1(differences @ f))).solve(solver=cp.CLARABEL)
    return torch.from_numpy(f.value / size).view(SIDE, SIDE)


def converging(psf=None, r=math.inf, **options):
    return nb.NBADMM(psf, r, iterations=1500, alpha=0, tol=1e-6, learn=(), **options).double()


@pytest.mark.parametrize(("rows", "scale", "density"), [(60, 1.0, 1.0), (24, 1e-4, 0.3), (90, 1e3, 0.2)])
def test_an_operator_reaches_cvxpys_minimiser(rows, scale, density):
    matrix = scale * torch.rand(rows, SIDE**2).double() * (torch.rand(rows, SIDE**2) < density)
    counts, exposure = data_for(matrix)
    found = converging(operator=by_matrix(matrix), tau=0.1 * scale)(counts, exposure=exposure, background=2.0)
    best = minimiser(exposure[:, None] * matrix, counts, 0.1 * scale, OPEN)
    assert best.std() > 0.2 * best.mean()
    assert (found - best).norm() < 0.01 * best.norm()


@pytest.mark.parametrize(("n", "unit"), [(1, 1.0), (1, 1e6), (2, 1.0), (3, 0.01)])
def test_exposure_and_upsample_reach_cvxpys_minimiser(n, unit):
    matrix, shape = binned_blur(n), (SIDE // n, SIDE // n)
    counts, exposure = data_for(matrix, unit=unit)
    layer = converging(LOPSIDED, upsample=n, tau=0.03 * unit, boundary="periodic")
    found = layer(counts.view(shape), exposure=exposure.view(shape), background=2.0)
    best = minimiser(exposure[:, None] * matrix, counts, 0.03 * unit, PERIODIC)
    assert (found - best).norm() < 0.01 * best.norm()


def test_overdispersed_counts_keep_their_own_likelihood():
    """Under a τ that flattens the scene, one number is left to minimise over."""
    (counts, exposure), r = data_for(binned_blur(2), r=2.0), 2.0
    layer = converging(LOPSIDED, r, upsample=2, tau=10.0, boundary="periodic")
    found = layer(counts.view(3, 3), exposure=exposure.view(3, 3), background=2.0)

    def objective(level):
        mean = 4 * exposure * level + 2
        return ((r + counts) * (r + mean).log() - counts * mean.log()).sum().item()

    best = optimize.minimize_scalar(objective, bounds=(0.1, 100)).x
    torch.testing.assert_close(found, torch.full_like(found, best), rtol=1e-3, atol=0)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("n", [1, 2])
def test_gradients_of_exposure_and_on_a_finer_grid(n, backend):
    layer = nb.NBADMM(None, 5, iterations=3, upsample=n, backend=backend).double()
    counts, exposure = 5 + 20 * torch.rand(2, 3, 4).double(), 0.3 + torch.rand(3, 4).double()
    tau = 0.02 + 0.02 * torch.rand(3 * n, 4 * n).double()
    inputs = [x.requires_grad_() for x in (counts, exposure, tau, LOPSIDED + 0.01, 0.1 * counts)]
    assert torch.autograd.gradcheck(
        lambda g, e, t, h, b: layer(g, exposure=e, tau=t, psf=h, background=b), inputs, fast_mode=True
    )


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize(("learned", "explicit"), [(True, False), (True, True), (False, False)])
def test_gradients_through_an_operator(learned, explicit, checkpoint):
    def restored(counts, exposure, matrix):
        adjoint = (lambda y: (y @ matrix).unflatten(-1, (3, 4))) if explicit else None
        operator = by_matrix(matrix, (3, 4), adjoint)
        layer = nb.NBADMM(None, 5, iterations=3, operator=operator, checkpoint=checkpoint).double()
        return layer(counts, exposure=exposure, background=0.5)

    inputs = 5 + 20 * torch.rand(2, 15).double(), 0.3 + torch.rand(15).double()
    matrix = (torch.rand(15, 12).double() ** 4 + 0.01).requires_grad_(learned)
    assert torch.autograd.gradcheck(restored, [*(x.requires_grad_() for x in inputs), matrix], fast_mode=True)


@torch.no_grad()
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_defaults_do_not_depend_on_units(scale):
    counts, exposure = measured(), 0.5 + torch.rand(48, 56)
    blurring = nb.NBADMM.pretrained(PSF, 10, "guided")
    expected = blurring(counts, exposure=exposure)
    torch.testing.assert_close(
        blurring(counts, exposure=scale * exposure) * scale, expected, atol=0.05, rtol=0
    )
    plain, scaled = (
        nb.NBADMM(None, 10, operator=nb.Operator(lambda f, c=c: c * nb.blur(f, PSF), (48, 56)))
        for c in (1, scale)
    )
    torch.testing.assert_close(scaled(counts) * scale, plain(counts), atol=0.05, rtol=0)
    torch.testing.assert_close(scaled.schedule(counts).tau / scale, plain.schedule(counts).tau)
    assert psnr(plain(counts), scene()) > psnr(nb.NBADMM(PSF, 10)(counts), scene()) - 0.5


@torch.no_grad()
def test_zero_exposure_is_a_mask_and_faint_exposure_nearly_one():
    layer, counts, seen = nb.NBADMM(PSF, 10), measured() + 5, torch.rand(48, 56) > 0.3
    expected = layer(counts, mask=seen, background=5.0)
    found = layer(counts.where(seen, math.nan), exposure=seen, background=5.0)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
    for faint in (1e-30, 1e-6, 1e-3):
        found = layer(counts.where(seen, 5), exposure=torch.where(seen, 1, faint), background=5.0)
        assert psnr(found, scene()) > psnr(expected, scene()) - 1
    assert layer(counts, exposure=0.0).eq(0).all()


@torch.no_grad()
@pytest.mark.parametrize(("shape", "n"), [((2, 1, 7, 9), 3), ((4, 5, 6), 2), ((1, 1), 2)])
def test_a_finer_grid_keeps_the_flux(shape, n):
    ndim = 3 if len(shape) == 3 else 2
    layer = nb.NBADMM(torch.ones((5,) * ndim), 10, upsample=n)
    fine = (*shape[:-ndim], *(n * size for size in shape[-ndim:]))
    torch.testing.assert_close(
        layer(torch.full(shape, 40.0)), torch.full(fine, 40 / n**ndim), atol=0, rtol=1e-3
    )
