import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import linalg, optimize

import nbadmm_torch as nb

SIDE, PSF = 8, nb.gaussian_psf(3, 0.7).double()
EYE = torch.eye(SIDE**2, dtype=torch.float64)
BLUR = nb.blur(EYE.view(-1, SIDE, SIDE), PSF, boundary="periodic").flatten(1).T.numpy()
STEP = linalg.circulant([-1, *[0] * (SIDE - 2), 1])
DOWN, ACROSS = np.kron(STEP, np.eye(SIDE)), np.kron(np.eye(SIDE), STEP)


def counts_at(level, r):
    return nb.sample_counts(level * (nb.blur(torch.rand(SIDE, SIDE).double() ** 4 * 5, PSF) + 0.1), r)


class Rounded(nb.Regulariser):
    """Huber's penalty, with maps that stay as they are."""

    penalty_type = nb.Huber

    def __init__(self, knee):
        super().__init__()
        self.knee = knee

    def penalty(self, estimate):
        return nb.Huber(estimate.tau, torch.full_like(estimate.scene, self.knee))


def solved(counts, r, level, tau, knee, backend):
    options = {"regulariser": Rounded(knee) if knee else "aitv", "boundary": "periodic", "backend": backend}
    layer = nb.NBADMM(PSF, r, tau=tau, alpha=0, tol=1e-5, iterations=5000, learn=(), **options)
    result = layer(counts, background=0.1 * level, full_output=True)
    assert result.converged
    return result.image.flatten().numpy()


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("level", [1.0, 6e4])
def test_it_finds_cvxpys_minimiser(level, rounded, backend):
    counts, tau, knee = counts_at(level, math.inf), 0.1 / level**0.5, 0.5
    f = cp.Variable(SIDE**2, nonneg=True)  # In units of the level.
    slopes = cp.vstack([DOWN @ f, ACROSS @ f])
    penalty = (
        cp.sum(cp.huber(cp.norm(slopes, axis=0), knee)) / (2 * knee) if rounded else cp.sum(cp.abs(slopes))
    )
    fit = cp.sum(cp.kl_div(counts.flatten().numpy() / level, BLUR @ f + 0.1))
    cp.Problem(cp.Minimize(fit + tau * penalty)).solve(solver=cp.CLARABEL)
    found = solved(counts, math.inf, level, tau, knee * level if rounded else None, backend) / level
    assert np.linalg.norm(found - f.value) < 5e-3 * np.linalg.norm(f.value)


def test_overdispersed_counts_reach_the_negative_binomials_own_minimum():
    counts, r, tau, knee = (
        counts_at(50.0, 2.0),
        2.0,
        0.2,
        1e3,
    )  # Below so high a knee, the penalty is quadratic.
    g = counts.flatten().numpy()

    def objective(f):
        mean, roughness = BLUR @ f + 5, (DOWN.T @ DOWN + ACROSS.T @ ACROSS) @ f * tau / knee
        value = ((r + g) * np.log(r + mean) - g * np.log(mean)).sum() + f @ roughness / 2
        return value, BLUR.T @ ((r + g) / (r + mean) - g / mean) + roughness

    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(objective, g * 0 + 50, jac=True, bounds=[(0, None)] * g.size, options=options).x
    np.testing.assert_allclose(solved(counts, r, 50.0, tau, knee, "fused"), best, atol=0.05)
