"""The three ADMM updates, on images of shape (batch, *grid).

Every constraint is handled alike. With u the constrained quantity plus its scaled dual,

    residual = u − prox(u),    dual ← carry · residual,    target = prox(u) − dual,

and the linear update fits the image to the targets. `carry` is the old penalty over the new one:
rescaling the duals is all that a growing penalty needs, so nothing here can overflow with it.
Each `rates` argument has one row per image, with the columns that the function unpacks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._ops.aitv import differences, differences_adjoint, inside_frame, shrink
from nbadmm_torch._ops.nb_prox import cubic_root, nonnegative


class Stencil(NamedTuple):
    """How differences are taken: a weight per axis, and whether those that wrap around go unpenalised."""

    weights: tuple[float, ...]
    open: bool


def data(
    blurred: Tensor, dual: Tensor, counts: Tensor, background: Tensor, phi: Tensor, rates: Tensor
) -> tuple[Tensor, Tensor]:
    """The constraint v = Af: its target and dual. Negative `counts` mark unobserved pixels."""
    s, carry = _columns(rates, blurred)
    u = blurred + dual
    mean = u + background
    residual = torch.where(counts >= 0, mean - cubic_root(mean, nonnegative(counts), phi, s), 0)
    return u - (1 + carry) * residual, carry * residual


def prior(
    image: Tensor, edge_dual: Tensor, sign_dual: Tensor, tau: Tensor, rates: Tensor, stencil: Stencil
) -> tuple[Tensor, Tensor, Tensor]:
    """The constraints w = Df and p = f ≥ 0: their weighted targets as one image, and their duals."""
    lam, alpha, edge_carry, sign_carry, edge_weight, sign_weight = _columns(rates, image)
    u = differences(image, stencil.weights) + edge_dual
    penalised = u * inside_frame(image, len(stencil.weights)) if stencil.open else u
    residual = penalised - shrink(penalised, alpha, lam * tau, -u.ndim)
    edge_target = differences_adjoint(u - (1 + edge_carry) * residual, stencil.weights)

    p = image + sign_dual
    deficit = torch.where(p < 0, p, 0)
    sign_target = p - (1 + sign_carry) * deficit
    return edge_weight * edge_target + sign_weight * sign_target, edge_carry * residual, sign_carry * deficit


def linear(
    data_target: Tensor,
    prior_target: Tensor,
    otf: Tensor | None,
    laplacian: Tensor,
    rates: Tensor,
    stencil: Stencil,
) -> tuple[Tensor, Tensor]:
    """Af and f, where (AᵀA + edge_weight DᵀD + sign_weight) f = Aᵀ data_target + prior_target."""
    edge_weight, sign_weight = _columns(rates, data_target)
    shape, axes = data_target.shape[1:], tuple(range(-len(stencil.weights), 0))
    damping = edge_weight * laplacian + sign_weight
    if otf is None:
        spectrum = torch.fft.rfftn(data_target + prior_target, dim=axes) * (1 + damping).reciprocal()
        image = torch.fft.irfftn(spectrum, shape, axes)
        return image, image
    right = otf.conj() * torch.fft.rfftn(data_target, dim=axes) + torch.fft.rfftn(prior_target, dim=axes)
    spectrum = right * (otf.real.square() + otf.imag.square() + damping).reciprocal()
    return torch.fft.irfftn(otf * spectrum, shape, axes), torch.fft.irfftn(spectrum, shape, axes)


def _columns(rates: Tensor, image: Tensor) -> tuple[Tensor, ...]:
    return rates.reshape(*rates.shape, *(1,) * (image.ndim - 1)).unbind(1)
