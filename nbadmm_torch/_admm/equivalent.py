"""A plain blur that resembles any measurement, for the networks and the maps, which know no other kind."""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import torch
from torch import Tensor

from nbadmm_torch._admm.forward_models import ForwardModel, Views
from nbadmm_torch._admm.iteration import Variables
from nbadmm_torch._admm.problem import Likelihood, Problem

_DIMMEST = 0.1  # Of the mean exposure. Below it, pixels look ever more like unobserved ones.


def as_plain_blur(variables: Variables, problem: Problem) -> tuple[Variables, Problem]:
    """Return a run with one PSF, one view, no read noise, and an exposure that is even nearby.

    An operator stays an operator.
    """
    fit = problem.model.detect(variables.blurred)
    likelihood = problem.likelihood
    if likelihood.pedestal is not None:  # The pedestal stays, as part of the background.
        likelihood = likelihood.changed(phi=likelihood.shifted_phi(fit), pedestal=None, read_variance=None)
    model = problem.model.convolution()
    if isinstance(model, Views):
        fit, model, likelihood = _merge_views(variables.image, fit, model, likelihood)
    if likelihood.exposure is not None and model.is_local:
        likelihood = _even_out_exposure(fit, likelihood, likelihood.exposure)
    image, _, data_dual, edge_dual, nonnegativity_dual = variables
    plain_variables = Variables(image, fit, data_dual, edge_dual, nonnegativity_dual)
    return plain_variables, Problem(model, likelihood, problem.penalty)


def _merge_views(
    image: Tensor, fit: Tensor, views: Views, likelihood: Likelihood
) -> tuple[Tensor, ForwardModel, Likelihood]:
    """Return a fit, a blur with the views' mean power, and counts that pull on the scene as theirs do."""
    assert views.otf is not None
    axes = views.grid.axes
    shape = views.grid.shape
    weight = likelihood.times_exposure((likelihood.counts >= 0).to(fit.dtype))
    observed = weight.sum(1) > 0
    exposure = torch.where(observed, weight.mean(1), 1)

    def average(field: Tensor) -> Tensor:
        return torch.where(observed, (weight * field).mean(1) / exposure, field.mean(1))

    power = views.otf.real.square() + views.otf.imag.square()
    gain = (power.mean(1) + torch.finfo(fit.dtype).eps ** 2).sqrt()
    residuals = weight * (likelihood.counts - likelihood.background - fit)
    pull = (torch.fft.rfftn(residuals, dim=axes) * views.otf.conj()).mean(1)
    residual = torch.fft.irfftn(pull / gain, shape, axes) / exposure.clamp(min=_DIMMEST)

    otf = torch.complex(gain, torch.zeros_like(gain))
    model = ForwardModel(views.grid, views.stencil, views.laplacian, otf, views.upsample)
    fit = model.detect(model.blur(image))
    background = average(likelihood.background)
    if likelihood.exposure is None:
        phi = likelihood.phi.mean(1)
    else:
        phi = average(likelihood.phi / likelihood.exposure) * exposure
    merged = likelihood.changed(
        counts=torch.where(observed, (fit + background + residual).relu(), -1),
        background=background,
        phi=phi,
        exposure=exposure,
        saturated=None if likelihood.saturated is None else likelihood.saturated.any(1),
    )
    return fit, model, merged


def _even_out_exposure(fit: Tensor, likelihood: Likelihood, exposure: Tensor) -> Likelihood:
    """Give each pixel its neighbourhood's exposure, so that no barely exposed pixel sets the noise."""
    nearby = _box_filter(_box_filter(exposure)).clamp(min=_DIMMEST)
    share = exposure / nearby
    counts = torch.where(likelihood.counts >= 0, (fit + share * (likelihood.counts - fit)).relu(), -1)
    return likelihood.changed(
        counts=counts, background=likelihood.background * share, phi=likelihood.phi / share, exposure=nearby
    )


def _box_filter(field: Tensor) -> Tensor:
    for axis in range(1, field.ndim):
        field = (field.roll(1, axis) + field + field.roll(-1, axis)) / 3
    return field
