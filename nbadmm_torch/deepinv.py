"""The layer and the likelihood as deepinv components. This module needs the `deepinv` extra.

Gain follows deepinv's `PoissonNoise`: the mean count is `A x / gain`, and the measurement is the
counts, multiplied by `gain` if `normalize` is set. `r` and `gain` may have one entry per sample.
"""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._extras import require
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._measurement.measurement import Geometry
from nbadmm_torch._ops.likelihood import ROUND_OFF, nb_nll, sample_counts
from nbadmm_torch._ops.nb_prox import nb_prox, nonnegative
from nbadmm_torch._physics import PhysicsOperator, check_physics, check_sensor, is_mask, optics_of

if TYPE_CHECKING:
    import deepinv as dinv
else:
    dinv = require("deepinv", "deepinv")

__all__ = ["NBADMMReconstructor", "NegativeBinomialFidelity", "NegativeBinomialNoise"]

_LEAST_MEAN = 1e-8  # In counts. It keeps the gradient finite at the edge of the domain.
_PROBE_DEPTH = 0.5  # In counts. A lower value is refused, as no perturbed count.
_GROWTH = 1.02  # Of the inner ADMM's penalty. With a fixed one, the non-convex problem can cycle.


class NegativeBinomialNoise(dinv.physics.NoiseModel):
    """Counts with mean μ = x/gain and variance μ + μ²/r. `r=math.inf` is deepinv's `PoissonNoise`.

    >>> NegativeBinomialNoise(r=10, gain=0.01)(torch.zeros(1, 1, 1, 2))
    tensor([[[[0., 0.]]]])
    """

    def __init__(
        self,
        r: float | Tensor,
        gain: float | Tensor = 1.0,
        normalize: bool = True,
        rng: torch.Generator | None = None,
    ) -> None:
        super().__init__(rng=rng)
        _hold_noise(self, r, gain, normalize)

    def forward(self, x: Tensor, seed: int | None = None, **parameters: Any) -> Tensor:
        """Draw a measurement. As elsewhere in deepinv, an `r` or `gain` given here is kept."""
        self.update_parameters(r=parameters.get("r"), gain=parameters.get("gain"))
        self.rng_manual_seed(seed)
        gain = _gain(self, x)
        counts = sample_counts(x / gain, _per_sample(self.r, x), generator=self.rng)
        return counts * gain if self.normalize else counts


class NegativeBinomialFidelity(dinv.optim.DataFidelity):
    """The negative log-probability of y under `NegativeBinomialNoise`, summed over each sample.

    It is infinite where A x is negative. It is not convex for finite r, so through a blur `prox`
    finds a stationary point, which for a small enough step size is the minimum.
    """

    def __init__(self, r: float | Tensor, gain: float | Tensor = 1.0, normalize: bool = True) -> None:
        super().__init__()
        self.d = _Likelihood(r, gain, normalize)

    def prox(
        self,
        x: Tensor,
        y: Tensor,
        physics: Any,
        gamma: float | Tensor = 1.0,
        max_iter_inter: int = 100,
        tol_inter: float = 1e-4,
        **unused: Any,
    ) -> Tensor:
        """The minimiser over z ≥ 0 of gamma·fidelity(z) + ‖z − x‖²/2.

        It is exact for denoising and inpainting. Other linear physics take an inner ADMM on
        v = A z and w = z, until its residuals are within `tol_inter` of the iterate's size.
        """
        if not isinstance(physics, dinv.physics.LinearPhysics):
            raise ValueError(f"prox needs linear physics, got {type(physics).__name__}")
        if is_mask(physics):
            return torch.where(physics.mask.bool(), self.d.prox(x, y, gamma=gamma), nonnegative(x))

        max_iter_inter = checks.whole_number(max_iter_inter, "max_iter_inter")
        variance = self.d.usual_variance(y) / 4
        weight = _per_sample(gamma, y) / variance  # The penalty on v, relative to that on w.
        z = w = nonnegative(x)
        mean, dual_v, dual_w = physics.A(z), torch.zeros_like(y), torch.zeros_like(x)
        penalty = 1.0
        for _ in range(max_iter_inter):
            v = self.d.prox(mean + dual_v, y, gamma=variance / penalty)
            w = nonnegative((x + penalty * (z + dual_w)) / (1 + penalty))
            growth = _GROWTH if penalty < 50 else 1  # Any further and the iterate would freeze.
            dual_v, dual_w = (dual_v + mean - v) / growth, (dual_w + z - w) / growth
            penalty *= growth
            previous, z = z, physics.prox_l2(w - dual_w, v - dual_v, weight)
            mean = physics.A(z)
            gaps = ((z - previous, z), (z - w, z), (mean - v, v))
            if all((_norms(gap) <= tol_inter * _norms(size)).all() for gap, size in gaps):
                break
        return w


class NBADMMReconstructor(dinv.models.Reconstructor):
    """An `NBADMM` layer that reads its problem from deepinv's physics and answers in the units of x.

    The physics may be any linear one with non-negative entries, under Poisson or negative binomial noise.
    Blurs and masks are solved by FFTs, and the rest as an `Operator`. Without a noise model, y is taken as
    counts with the layer's own r. An r or a PSF that the layer learns overrides that of the physics.

    >>> physics = dinv.physics.Blur(torch.ones(1, 1, 3, 3) / 9, noise_model=NegativeBinomialNoise(10, 0.01))
    >>> y = physics(torch.rand(2, 1, 16, 16))
    >>> y.shape, NBADMMReconstructor(NBADMM(None, r=10))(y, physics).shape
    (torch.Size([2, 1, 14, 14]), torch.Size([2, 1, 16, 16]))
    """

    def __init__(self, layer: NBADMM) -> None:
        super().__init__()
        if not isinstance(layer, NBADMM):
            raise TypeError(f"layer must be an NBADMM, got {type(layer).__name__}")
        if layer.operator is not None or layer.upsample > 1 or layer.views:
            raise ValueError(
                "the physics is the measurement, so layer must have no operator or upsample, and no views"
            )
        self.layer = layer

    def forward(
        self,
        y: Tensor,
        physics: Any,
        *,
        tau: float | Tensor | None = None,
        background: float | Tensor | None = None,
        **unused: Any,
    ) -> Tensor:
        """The x of shape (batch, channel, *space) behind `y`. `tau` and `background` go to the layer."""
        check_physics(physics)
        optics = optics_of(physics)
        y = checks.as_float(y, "y")
        check_sensor(physics, y)
        if optics is None:
            return self._through_operator(y, physics, tau, background)
        if y.ndim not in (4, 5):
            raise ValueError(f"y must have a batch, a channel and 2 or 3 spatial axes, got {tuple(y.shape)}")
        counts, r, gain = _counts_of(y, physics.noise_model)
        space = range(2, y.ndim)
        psf = optics.psf
        mask = optics.mask

        layer = self.layer
        boundary = layer.boundary
        if psf is not None:
            boundary = "periodic" if optics.padding == "circular" else "open"
            # The layer normalises the PSF; deepinv does not.
            gain = gain / psf.sum(tuple(space), keepdim=True)
        elif layer.given_psf is not None or layer.optics is not None:
            psf = y.new_ones((1,) * len(space))
        if psf is not None and optics.padding == "valid":  # x is larger than y, by a rim that was not seen.
            rim = [
                width
                for axis in reversed(space)
                for width in ((psf.shape[axis] - 1) // 2, psf.shape[axis] // 2)
            ]
            seen = torch.ones_like(y) if mask is None else mask.to(y).expand_as(y)
            counts, mask = torch.nn.functional.pad(counts, rim), torch.nn.functional.pad(seen, rim)

        scene = layer(
            counts,
            psf=None if "psf" in layer.learn else psf,
            r=None if "r" in layer.learn else r,
            tau=tau,
            mask=mask,
            background=background,
            geometry=Geometry(len(space), boundary, layer.spacing),
        )
        return scene * gain

    def _through_operator(
        self, y: Tensor, physics: Any, tau: float | Tensor | None, background: float | Tensor | None
    ) -> Tensor:
        layer = self.layer
        counts, r, gain = _counts_of(y, physics.noise_model)
        if "psf" in layer.learn:
            raise ValueError(f"the layer learns a PSF, which cannot stand in for {type(physics).__name__}")
        gain = checks.like(y, gain, "gain")
        checks.check_fits("gain", gain.shape, (len(y), *(1,) * (y.ndim - 1)))
        operator = PhysicsOperator(physics, y)
        if isinstance(tau, Tensor) and tau.ndim > len(operator.scene_shape):
            tau = tau.squeeze(1)  # The scene of a y without channels has none either.
        geometry = Geometry(None, layer.boundary, operator.spacing(layer.spacing), operator=operator)
        x = layer(
            counts, r=None if "r" in layer.learn else r, tau=tau, background=background, geometry=geometry
        )
        x = x.reshape(operator.x_shape)
        return x * _per_sample(gain.flatten(), x)


class _Likelihood(dinv.optim.Distance):
    """The fidelity as a function of the noise-free measurement u."""

    def __init__(self, r: float | Tensor, gain: float | Tensor, normalize: bool) -> None:
        super().__init__()
        _hold_noise(self, r, gain, normalize)

    def _terms(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain = _gain(self, y)
        return y / gain if self.normalize else y, _per_sample(self.r, y), gain

    def fn(self, u: Tensor, y: Tensor, *args: Any, **unused: Any) -> Tensor:
        counts, r, gain = self._terms(y)
        slack = ROUND_OFF * _per_sample(u.detach().flatten(1).amax(1), u)
        terms = nb_nll(nonnegative(u) / gain, counts, r)
        return torch.where(u < -slack.abs(), math.inf, terms).flatten(1).sum(1)

    def grad(self, u: Tensor, y: Tensor, *args: Any, **unused: Any) -> Tensor:
        counts, r, gain = self._terms(y)
        mean = (u / gain).clamp(min=_LEAST_MEAN)
        return (mean - counts) / (mean * (1 + mean / r) * gain)

    def prox(self, u: Tensor, y: Tensor, *args: Any, gamma: float | Tensor = 1.0, **unused: Any) -> Tensor:
        counts, r, gain = self._terms(y)
        return gain * nb_prox(u / gain, counts, r, gain.square() / _per_sample(gamma, y))

    def usual_variance(self, y: Tensor) -> Tensor:
        """The noise variance at each sample's mean count, in the units of u."""
        counts, r, gain = self._terms(y)
        level = _per_sample(counts.flatten(1).mean(1).clamp(min=0.01), y)
        return gain.square() * level * (1 + level / _per_sample(r.flatten(1).mean(1), y))


def _counts_of(y: Tensor, noise: Any) -> tuple[Tensor, Tensor | float | None, Tensor | float]:
    """The counts in y, their dispersion if the noise model has one, and the gain."""
    if type(noise) is dinv.physics.ZeroNoise:
        return torch.where(y < -ROUND_OFF * y.detach().max(), y, nonnegative(y)), None, 1.0
    if type(noise) not in (NegativeBinomialNoise, dinv.physics.PoissonNoise):
        raise ValueError(
            f"cannot honour the noise model {type(noise).__name__}: use NegativeBinomialNoise or PoissonNoise"
        )
    r, gain = _per_sample(getattr(noise, "r", math.inf), y), _gain(noise, y)
    counts = y / gain if noise.normalize else y
    # SURE losses probe a model by perturbing y slightly, which takes a zero count below zero.
    return torch.where(counts > -_PROBE_DEPTH, nonnegative(counts), counts), r, gain


def _hold_noise(module: Any, r: float | Tensor, gain: float | Tensor, normalize: bool) -> None:
    for name, value in (("r", r), ("gain", gain)):
        if isinstance(value, torch.nn.Parameter):
            module.register_parameter(name, value)
        elif isinstance(value, Tensor):
            module.register_buffer(name, checks.as_float(value, name))
        else:  # In float64, the module could not move to a device that lacks it.
            module.register_buffer(name, checks.as_tensor(value, name).to(torch.get_default_dtype()))
    checks.check_r(module.r)
    checks.check_positive(module.gain, "gain")
    module.normalize = normalize


def _gain(noise: Any, like: Tensor) -> Tensor:
    checks.check_positive(noise.gain, "gain")
    return _per_sample(noise.gain, like)


def _per_sample(value: float | Tensor, like: Tensor) -> Tensor:
    """deepinv lines a parameter up with the batch axis, where broadcasting would take the last."""
    tensor = checks.like(like if like.is_floating_point() else like.float(), value, "a noise parameter")
    return tensor.reshape(*tensor.shape, *(1,) * (like.ndim - tensor.ndim))


def _norms(batch: Tensor) -> Tensor:
    return torch.linalg.vector_norm(batch.detach().flatten(1), dim=1)
