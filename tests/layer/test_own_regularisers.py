"""A regulariser that is written from public names alone trains, is saved, and runs in `restore`."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

import nbadmm_torch as nb
from tests.scenes import PSF, measured, scene

COUNTS = measured()


class EdgeAware(nb.Regulariser):
    period = 3

    def __init__(self):
        super().__init__()
        self.filter = nn.Conv2d(1, 1, 3, padding=1)

    def penalty(self, estimate):
        brightness = (estimate.scene / estimate.noise).asinh()
        return nb.AITV(estimate.tau * self.filter(brightness[:, None])[:, 0].tanh().exp())


class Returning(nb.Regulariser):
    def __init__(self, penalty, penalty_type=nb.AITV):
        super().__init__()
        self.penalty, self.penalty_type = penalty, penalty_type


class Halving(nn.Module):
    def forward(self, image, sigma):
        return image - 0.5 * sigma[:, None, None, None] * (image - image.roll(1, -1))


def test_the_base_class_is_the_papers_regulariser():
    own = nb.NBADMM(PSF, 10, regulariser=nb.Regulariser())
    torch.testing.assert_close(own(COUNTS), nb.NBADMM(PSF, 10)(COUNTS), atol=1e-3, rtol=0)


def test_it_trains_saves_and_restores(tmp_path):
    layer = nb.NBADMM(PSF, 10, regulariser=EdgeAware(), learn=())
    history = nb.fit(layer, [(COUNTS, scene())], steps=30, batch_size=1, lr=2.0)
    assert history.loss[-1] < history.loss[0] - 0.01
    layer.save(tmp_path / "model")
    loaded = nb.NBADMM.load(tmp_path / "model", regulariser=EdgeAware())
    assert torch.equal(loaded(COUNTS), layer(COUNTS))
    restored = nb.restore(COUNTS, regulariser=loaded, gain=1, offset=0, r=10).image
    torch.testing.assert_close(restored, layer(COUNTS), atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="whose code is not stored"):
        nb.NBADMM.load(tmp_path / "model")
    with pytest.raises(ValueError, match="not of the kind"):
        nb.NBADMM.load(tmp_path / "model", regulariser=nb.Regulariser())


@pytest.mark.parametrize("options", [{"checkpoint": True}, {"backend": "torch"}])
def test_its_gradients_agree_with_finite_differences(options):
    layer = nb.NBADMM(PSF, 30, regulariser=EdgeAware(), iterations=5, **options).double()

    def restored(weight):
        return torch.func.functional_call(
            layer, {"regulariser.filter.weight": weight}, COUNTS[:12, :14].double()
        )

    assert torch.autograd.gradcheck(restored, layer.regulariser.filter.weight, fast_mode=True)


def test_its_methods_are_called_in_order():
    calls = []

    class Listening(nb.Regulariser):
        period = 2
        denoises = True

        def prepare(self, estimate):
            estimate.workspace["first"] = estimate.scene

        def penalty(self, estimate):
            calls.append(f"penalty {estimate.iteration}")
            return super().penalty(estimate)

        def denoise(self, estimate):
            calls.append(f"denoise {estimate.iteration}")

        def finish(self, estimate):
            return torch.full_like(estimate.workspace["first"], estimate.iteration)

    image = nb.NBADMM(PSF, 10, regulariser=Listening(), iterations=3, keep_flux=False)(COUNTS)
    assert calls == ["penalty 0", "denoise 1", "denoise 2", "penalty 2", "denoise 3"]
    assert (image == 3).all()


@torch.no_grad()
def test_hubers_penalty_is_minimised():
    counts = measured(r=math.inf, height=6, width=7).double() + 1
    huber = Returning(lambda estimate: nb.Huber(estimate.tau, knee=torch.tensor(1e3)), nb.Huber)
    layer = nb.NBADMM(
        None, math.inf, regulariser=huber, tau=20.0, tol=1e-7, iterations=3000, boundary="periodic"
    )

    def objective(f):
        image = f.reshape(counts.shape)
        slopes = sum((np.roll(image, -1, axis) - image) ** 2 for axis in (0, 1))
        return (image - counts.numpy() * np.log(image)).sum() + 20 * slopes.sum() / 2e3

    best = optimize.minimize(objective, np.full(42, 30.0), bounds=[(1e-3, None)] * 42, tol=1e-14)
    np.testing.assert_allclose(layer(counts).flatten(), best.x, atol=0.02)


@pytest.mark.parametrize(
    ("penalty", "error", "message"),
    [
        (lambda estimate: estimate.tau, TypeError, "returned Tensor"),
        (lambda estimate: nb.Huber(estimate.tau, estimate.tau), TypeError, "penalty_type is AITV"),
        (lambda estimate: nb.AITV(COUNTS), ValueError, "does not broadcast"),
    ],
)
def test_a_wrong_penalty_is_named(penalty, error, message):
    with pytest.raises(error, match=message):
        nb.NBADMM(PSF, 10, regulariser=Returning(penalty))(COUNTS)


@pytest.mark.parametrize("options", [{}, {"prior": Halving()}])
@torch.no_grad()
def test_three_iterations_and_three_more_are_six(options):
    three, six = (nb.NBADMM(PSF, 10, iterations=count, **options) for count in (3, 6))
    continued = three(COUNTS, init=three(COUNTS, full_output=True))
    torch.testing.assert_close(continued, six(COUNTS), atol=1e-3, rtol=0)


def test_a_result_for_counts_of_another_shape_is_refused():
    layer = nb.NBADMM(nb.gaussian_psf(13, 1.5), 10)
    with pytest.raises(ValueError, match="another shape"):
        layer(COUNTS[:30, :32], init=layer(COUNTS[:32, :32], full_output=True))


def test_in_restore_a_subclass_gets_a_psf_and_a_hook_hides_nothing():
    class Subclass(nb.NBADMM):
        def forward(self, counts, psf=None, **arguments):
            self.seen = psf
            return super().forward(counts, psf=psf, **arguments)

    layer = Subclass(PSF, 10, tol=1e-9, iterations=12)
    layer.register_forward_hook(lambda _, __, image: 1.0 * image)
    with pytest.warns(UserWarning, match="converge"):
        result = nb.restore(COUNTS, regulariser=layer, gain=1, offset=0, r=10)
    assert not result.converged
    torch.testing.assert_close(layer.seen.squeeze(), PSF)


def test_the_alpha_of_restore_replaces_the_layers():
    def restored(own, given):
        layer = nb.NBADMM(PSF, 10, alpha=own)
        return nb.restore(COUNTS, regulariser=layer, alpha=given, gain=1, offset=0, r=10).image

    torch.testing.assert_close(restored(0.7, 0.8), restored(0.8, None))
