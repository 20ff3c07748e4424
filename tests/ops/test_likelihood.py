import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import stats

import nbadmm_torch as nb


def distribution(mean, r):
    return stats.poisson(mean) if math.isinf(r) else stats.nbinom(r, r / (r + mean))


@pytest.mark.parametrize("r", [0.1, 2.5, 99, 101, 5000, math.inf])
def test_nll_against_scipy(r):
    mean, counts = np.array([1e-3, 0.7, 30, 4000])[:, None], np.array([0, 1, 7, 50, 4100])
    np.testing.assert_allclose(nb.nb_nll(mean, counts, r), -distribution(mean, r).logpmf(counts), rtol=1e-9)


@pytest.mark.parametrize("r", [1, 1e6, 1e8, 1e14])
@pytest.mark.parametrize(("mean", "g"), [(3, 5), (1e6, 1001000)])
def test_nll_in_float32_for_large_r_and_counts(r, mean, g):
    with mp.workdps(50):
        k, p = mp.mpf(r), mp.mpf(r) / (r + mp.mpf(mean))
        expected = -mp.log(mp.binomial(k + g - 1, g) * p**k * (1 - p) ** g)
    assert nb.nb_nll(torch.tensor(float(mean)), g, r).item() == pytest.approx(float(expected), rel=1e-6)


def test_nll_at_zero_mean():
    mean, r = torch.zeros(2, requires_grad=True), torch.tensor(math.inf, requires_grad=True)
    assert nb.nb_nll(mean, torch.tensor([0, 1]), r).tolist() == [0, math.inf]
    nb.nb_nll(mean, 0, r).sum().backward()
    assert mean.grad.tolist() == [1, 1]
    assert r.grad == 0


def test_nll_derivatives():
    columns = [(0.5, 8, 30), (1, 5, 40), (0.7, 150, 1e5)]
    inputs = [torch.tensor(c, dtype=torch.float64, requires_grad=True) for c in columns]
    assert torch.autograd.gradcheck(nb.nb_nll, inputs)
    assert torch.autograd.gradgradcheck(nb.nb_nll, inputs)


@pytest.mark.parametrize("r", [0.3, 2.5, 1e8, math.inf])
def test_samples_follow_the_distribution(r):
    draws = nb.sample_counts(torch.full((200_000,), 6.0), r, generator=torch.Generator().manual_seed(0))
    k = np.arange(60)
    assert np.abs((draws.numpy()[:, None] <= k).mean(0) - distribution(6, r).cdf(k)).max() < 0.004


def test_a_generator_repeats_and_leaves_the_global_state():
    state = torch.get_rng_state()
    a, b = (
        nb.sample_counts(torch.full((99,), 9), 2, generator=torch.Generator().manual_seed(1)) for _ in "ab"
    )
    assert torch.equal(a, b)
    assert torch.equal(state, torch.get_rng_state())


def test_round_off_is_accepted_but_a_negative_mean_is_not():
    assert nb.sample_counts(torch.tensor([-1e-5, 80.0]), 3)[0] == 0
    with pytest.raises(ValueError, match="mean"):
        nb.sample_counts(torch.tensor([-0.1, 80.0]), 3)
