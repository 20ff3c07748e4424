import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import nbadmm_torch as nb


@pytest.mark.parametrize("components", [2, 3])
def test_prox_is_no_worse_than_a_numerical_minimiser(components):
    rng = np.random.default_rng(components)
    for _ in range(40):
        x, alpha, lam = rng.normal(size=components), rng.choice([0, 1, rng.random()]), rng.uniform(0.1, 2)

        def objective(y, x=x, alpha=alpha, lam=lam):
            return np.abs(y).sum() - alpha * np.linalg.norm(y) + ((x - y) ** 2).sum() / (2 * lam)

        best = min(minimize(objective, start, method="Nelder-Mead").fun for start in [x, *np.diag(x)])
        assert objective(nb.aitv_prox(x, alpha, lam).numpy()) <= best + 1e-12


def test_ties_go_to_the_first_axis():
    x = torch.tensor([[-0.8, 0.1], [0.8, 0.8], [0.8, -0.8]])
    expected = torch.tensor([[-0.3, 0], [0, 0.3], [0, 0]])
    torch.testing.assert_close(nb.aitv_prox(x, 0.5, 1.0, dim=0), expected)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_prox_is_homogeneous_where_squares_leave_float32(scale):
    y = nb.aitv_prox(torch.tensor([4.0, -5.0]) * scale, 0.5, scale)
    torch.testing.assert_close(y / scale, torch.tensor([3.3, -4.4]))


def test_prox_derivatives():
    x = torch.tensor([[3, -2, 0.2], [0.1, -0.8, 0.3], [0.1, 0.2, 0.1], [0.5, 0.2, 4]], dtype=torch.float64)
    inputs = [t.requires_grad_() for t in (x, x.new_full((4, 1), 0.5), x.new_ones(()))]
    assert torch.autograd.gradcheck(nb.aitv_prox, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(nb.aitv_prox, inputs)


@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0])
def test_gradients_are_finite_on_flat_regions_and_ties(alpha):
    x = torch.tensor([[0.0, 0], [1, 1], [0.8, 0.8], [1e-40, 0]])
    inputs = [t.requires_grad_() for t in (x, torch.tensor(alpha), torch.ones(()))]
    total = nb.aitv_prox(*inputs).square().sum() + nb.aitv(x * 0, inputs[1])
    first = torch.autograd.grad(total, inputs, create_graph=True)
    second = torch.autograd.grad(sum(g.sum() for g in first), inputs)
    assert all(g.isfinite().all() for g in first + second)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_value_against_numpy(ndim, boundary):
    image, axes = np.random.default_rng(0).random((2, 4, 5, 6)), tuple(range(-ndim, 0))
    edge = [-1] if boundary == "open" else [0]
    d = np.stack([np.diff(image, axis=a, append=image.take(edge, a)) for a in axes])
    expected = (np.abs(d).sum(0) - 0.3 * np.linalg.norm(d, axis=0)).sum(axes)
    np.testing.assert_allclose(nb.aitv(image, 0.3, ndim=ndim, boundary=boundary), expected)


def test_value_derivatives():
    inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in [(2, 3, 4), (2,)]]
    assert torch.autograd.gradcheck(nb.aitv, inputs)
    assert torch.autograd.gradgradcheck(nb.aitv, inputs)


@pytest.mark.parametrize(
    ("change", "name"),
    [({"alpha": 1.5}, "alpha"), ({"lam": -1}, "lam"), ({"lam": torch.ones(2)}, "lam"), ({"dim": 2}, "dim")],
)
def test_bad_input_is_named(change, name):
    with pytest.raises(ValueError, match=name):
        nb.aitv_prox(**{"x": torch.ones(3, 2), "alpha": 0.5, "lam": 1} | change)
