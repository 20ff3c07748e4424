"""The objective that ADMM minimises: a likelihood of the counts through a forward model, plus a penalty.

Exposure, saturation and read noise each reduce to the plain data update, so every backend serves them.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._admm.forward_models import ForwardModel, build_forward_model
from nbadmm_torch._measurement.measurement import Measurement, is_constant
from nbadmm_torch._ops.grid import Grid

_TINY = 1e-12  # Counts, so that ratios of means and variances are 1 in total darkness.
_RELAXATION = 1.6  # It saves about a third of the iterations; 1.85 oscillates.


class Likelihood(NamedTuple):
    """The negative binomial likelihood, with its fields on the grid.

    Under an exposure e, the counts and the background are divided by e, and φ is multiplied by it.
    The likelihood of those, times e, is exactly that of the data.
    """

    counts: Tensor  # −1 where unobserved, as in the margin.
    background: Tensor
    phi: Tensor  # 1/r
    exposure: Tensor | None = None  # Never zero.
    saturated: Tensor | None = None
    read_variance: Tensor | None = None
    pedestal: Tensor | None = None  # See `Measurement`.
    weight: Tensor | None = None  # After reweighting: a factor on the likelihood, in place of the exposure,
    weighted_phi: Tensor | None = None  # and the φ that goes with that factor.

    def changed(self, **changes: Tensor | None) -> Likelihood:
        """Return a copy with other fields. The compiler of torch 2.6 cannot trace `_replace`."""
        return Likelihood(*[changes.get(name, getattr(self, name)) for name in Likelihood._fields])  # type: ignore[arg-type]

    def variance(self, mean: Tensor) -> Tensor:
        """Return the variance μ + φμ² + σ² of counts whose mean, with the pedestal, is `mean`."""
        if self.pedestal is None or self.read_variance is None:
            return self.per_exposure(torch.addcmul(mean, mean * self.phi, mean))
        light = (mean - self.pedestal).relu()
        return self.per_exposure(torch.addcmul(light + self.read_variance, light * self.phi, light))

    def per_exposure(self, field: Tensor) -> Tensor:
        return field if self.exposure is None else field / self.exposure

    def times_exposure(self, field: Tensor) -> Tensor:
        return field if self.exposure is None else field * self.exposure

    def residual(self, detected: Tensor) -> tuple[Tensor, Tensor]:
        """Return the counts less their mean, or 0 where they say nothing, and the mask of where they do.

        A saturated count says nothing about a mean above it.
        """
        residual = self.counts - detected - self.background
        informative = self.counts >= 0
        if self.saturated is not None:
            informative = informative & ~(self.saturated & (residual < 0))
        return residual * informative, informative

    def reweighted(self, detected: Tensor, convex: bool) -> Likelihood:
        """Return a likelihood whose gradient at this fit is (mean − count)/variance.

        That is the negative binomial's gradient, and under read noise the quasi-likelihood's, so the fixed
        points are theirs. The `convex` form is a weighted Poisson likelihood. Weak ADMM penalties need it,
        since under them the negative binomial's own root would jump between its two minima for ever.
        """
        if not convex and self.pedestal is None:
            return self
        mean = detected.relu() + self.background
        phi = mean.new_zeros((1,) * mean.ndim) if convex else self.shifted_phi(detected)
        if self.pedestal is None:
            weight = self.times_exposure((1 + self.phi * mean).reciprocal())
        else:
            weight = (mean * (1 + phi * mean) + _TINY) / (self.variance(mean) + _TINY)
        return self.changed(weight=weight, weighted_phi=phi)

    def shifted_phi(self, detected: Tensor) -> Tensor:
        """Return the φ that gives counts the right variance once the pedestal is added to them."""
        assert self.pedestal is not None and self.read_variance is not None
        light = detected.relu() + (self.background - self.pedestal).relu() + _TINY
        return self.phi * (light / (light + self.read_variance)).square()

    def update(
        self,
        data: Callable[..., tuple[Tensor, Tensor]],
        detected: Tensor,
        dual: Tensor,
        factor: Tensor | None,
        parameters: Tensor,
        relaxation: float,
    ) -> tuple[Tensor, Tensor]:
        """Return the target and the dual after the prox, by the update `data`. `factor` scales the weight."""
        counts = self.counts
        if (
            self.saturated is not None
        ):  # A lower bound pulls on a fit below it, and leaves one above it alone.
            counts = torch.where(self.saturated & (detected + dual + self.background > counts), -1, counts)
        phi = self.phi if self.weighted_phi is None else self.weighted_phi
        weight = self.exposure if self.weight is None else self.weight
        if factor is not None:
            weight = factor if weight is None else factor * weight
        return data(detected, dual, counts, self.background, phi, weight, parameters, relaxation=relaxation)


class Penalty:
    """A penalty on the scene's differences Df. Its maps have the shape (batch or 1, *grid)."""

    relaxation = 1.0  # By which ADMM overshoots under a schedule.
    # Whether ADMM's three β follow the curvature of the objective, in place of a default schedule.
    # They are then weak, so the likelihood takes its convex form, and a denoiser would have no say.
    follows_curvature = False

    def __init__(self, tau: Tensor) -> None:
        self.tau = tau

    def maps(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return τ, the knee and the anchor, as `_ops.updates.prior` takes them."""
        raise NotImplementedError

    def with_tau(self, tau: Tensor) -> Penalty:
        """Return the same penalty with another τ."""
        raise NotImplementedError

    def with_maps(self, change: Callable[[Tensor], Tensor]) -> Penalty:
        """Return the same penalty, with `change` applied to each map that has one number a pixel."""
        raise NotImplementedError

    def towards(self, other: Penalty, share: float) -> Penalty:
        """Return `other`, with its τ (AITV) or knee (Huber) only a `share` of the way from this one's."""
        raise NotImplementedError


class AITV(Penalty):
    """The paper's penalty: Σ τ (‖Df‖₁ − α ‖Df‖₂), summed over pixels. The layer's schedule supplies α.

    Args:
        tau: The weight: one number for each image, or a map in the shape of `Estimate.scene`.
    """

    def maps(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        return self.tau, None, None

    def with_tau(self, tau: Tensor) -> Penalty:
        return AITV(tau)

    def with_maps(self, change: Callable[[Tensor], Tensor]) -> Penalty:
        return AITV(change(self.tau))

    def towards(self, other: Penalty, share: float) -> Penalty:
        return AITV(self.tau.lerp(other.tau, share))


class Huber(Penalty):
    """Σ τ huber(‖Df − anchor‖₂): isotropic total variation, rounded to a parabola below the knee.

    Args:
        tau: The weight: one number for each image, or a map in the shape of `Estimate.scene`.
        knee: The slope, in counts a pixel, at which the parabola ends. It is shaped like `tau`.
        anchor: The gradient that costs nothing, of shape (axes, *scene). By default it is zero.
    """

    relaxation = _RELAXATION
    follows_curvature = True

    def __init__(self, tau: Tensor, knee: Tensor, anchor: Tensor | None = None) -> None:
        super().__init__(tau)
        self.knee = knee
        self.anchor = anchor

    def maps(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        return self.tau, self.knee, self.anchor

    def with_tau(self, tau: Tensor) -> Penalty:
        return Huber(tau, self.knee, self.anchor)

    def with_maps(self, change: Callable[[Tensor], Tensor]) -> Penalty:
        return Huber(change(self.tau), change(self.knee), self.anchor)

    def towards(self, other: Penalty, share: float) -> Penalty:
        assert isinstance(other, Huber)
        return Huber(other.tau, self.knee.lerp(other.knee, share), other.anchor)


class Problem(NamedTuple):
    """Minimise likelihood(Af) + penalty(Df) over f ≥ 0, where `model` is A."""

    model: ForwardModel
    likelihood: Likelihood
    penalty: Penalty

    def tensors(self) -> list[Tensor]:
        fields = *self.model.tensors(), *self.likelihood, *self.penalty.maps()
        return [field for field in fields if field is not None]


def build_problem(measurement: Measurement, grid: Grid, tau: Tensor, sky: Tensor | None = None) -> Problem:
    """Return the paper's problem for a field `tau` on the frame. Any `sky` joins the background."""
    model = build_forward_model(measurement, grid)
    fine = measurement.on_scene_grid()
    exposure = None if fine.exposure is None else torch.where(fine.exposure == 0, 1, fine.exposure)

    def per_exposure(field: Tensor) -> Tensor:
        return field if exposure is None else field / exposure

    def optional(field: Tensor | None) -> Tensor | None:
        return None if field is None else model.extend_field(per_exposure(field))

    counts = per_exposure(fine.counts)
    if fine.mask is not None:
        counts = torch.where(fine.mask, counts, -1)
    background = model.extend_field(per_exposure(fine.background))
    if sky is not None:  # A blur leaves even light as it is.
        background = background + sky.view(-1, *[1] * (counts.ndim - 1))
    likelihood = Likelihood(
        counts=model.extend_counts(counts, -1).contiguous(),
        background=background,
        phi=model.extend_field(fine.phi if exposure is None else fine.phi * exposure),
        exposure=None if exposure is None else model.extend_field(exposure),
        saturated=None if fine.saturated is None else model.extend_counts(fine.saturated, False),
        read_variance=optional(fine.read_variance),
        pedestal=optional(fine.pedestal),
    )
    return Problem(model, likelihood, AITV(tau if is_constant(tau) else grid.mirror(tau).contiguous()))
