"""The three ADMM updates, on images of shape (batch, *grid).

Every constraint is handled alike. With u the constrained quantity plus its scaled dual,

    residual = u − prox(u),    dual ← rescale · residual,    target = prox(u) − dual,

and the linear update fits the image to the targets. `rescale` is the old penalty over the new one:
rescaling the duals is all that a growing penalty needs, so nothing here can overflow with it.
Each `parameters` argument has one row per image, with the columns that the function unpacks.

A `relaxation` above 1 overshoots: the dual and the target move that many times as far, from the old
dual and from the constrained quantity. The fixed points are the same.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._ops.aitv import aitv_residual, differences, differences_adjoint, inside_frame
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.nb_prox import cubic_root


class Stencil(NamedTuple):
    """How differences are taken: a weight per axis, and whether those that wrap around go unpenalised."""

    weights: tuple[float, ...]
    open: bool


def data(
    blurred: Tensor,
    dual: Tensor,
    counts: Tensor,
    background: Tensor,
    phi: Tensor,
    weight: Tensor | None,
    parameters: Tensor,
    relaxation: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """The constraint v = Af: its target and dual.

    Negative `counts` mark unobserved pixels. A `weight` multiplies each pixel's likelihood.
    """
    s, rescale = _columns(parameters, blurred)
    s = s if weight is None else s * weight
    u = blurred + dual
    mean = u + background
    # A second step would serve only the higher derivatives.
    steps = 1 if is_eager(mean) and not any(x.requires_grad for x in (mean, counts, phi, s)) else 2
    observed = counts >= 0
    residual = torch.where(observed, mean - cubic_root(mean, counts * observed, phi, s, steps), 0)
    return _target_and_dual(u, residual, dual, rescale, relaxation)


def prior(
    image: Tensor,
    edge_dual: Tensor,
    nonnegativity_dual: Tensor,
    tau: Tensor,
    knee: Tensor | None,
    anchor: Tensor | None,
    parameters: Tensor,
    stencil: Stencil,
    relaxation: float = 1.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """The constraints w = Df and p = f ≥ 0: their weighted targets as one image, and their duals.

    The penalty on w is AITV, or, given a `knee`, Huber's function of its length: isotropic total
    variation, rounded to a parabola for slopes below the knee. Given an `anchor`, which is shaped like
    w, it falls on w − anchor.
    """
    lam, alpha, edge_rescale, nonnegativity_rescale, edge_weight, nonnegativity_weight = _columns(
        parameters, image
    )
    u = differences(image, stencil.weights) + edge_dual
    penalised = u if anchor is None else u - anchor
    penalised = penalised * inside_frame(image, len(stencil.weights)) if stencil.open else penalised
    if knee is None:
        residual = aitv_residual(penalised, alpha, lam * tau, -u.ndim)
    else:
        residual = _huber_residual(penalised, lam * tau, knee)
    edges, edge_dual = _target_and_dual(u, residual, edge_dual, edge_rescale, relaxation)

    p = image + nonnegativity_dual
    deficit = functional.hardtanh(p, -math.inf, 0.0)  # min(p, 0), with the derivative from the right.
    projected, dual = _target_and_dual(p, deficit, nonnegativity_dual, nonnegativity_rescale, relaxation)
    target = torch.addcmul(
        nonnegativity_weight * projected, edge_weight, differences_adjoint(edges, stencil.weights)
    )
    return target, edge_dual, dual


def linear(
    data_target: Tensor,
    prior_target: Tensor,
    otf: Tensor | None,
    laplacian: Tensor,
    parameters: Tensor,
    stencil: Stencil,
) -> tuple[Tensor, Tensor]:
    """Af and f, where (AᵀA + edge_weight DᵀD + nonnegativity_weight) f = Aᵀ data_target + prior_target.

    If `otf` and `data_target` have a second axis for several blurs, Aᵀ takes the mean over it.
    """
    edge_weight, nonnegativity_weight = _columns(parameters, prior_target)
    shape, axes = prior_target.shape[1:], tuple(range(-len(stencil.weights), 0))
    if otf is None:
        gain = torch.addcmul(1 + nonnegativity_weight, edge_weight, laplacian).reciprocal()
        image = torch.fft.irfftn(torch.fft.rfftn(data_target + prior_target, dim=axes) * gain, shape, axes)
        return image, image
    damping = torch.addcmul(nonnegativity_weight, edge_weight, laplacian)
    v, q = torch.fft.rfftn(data_target, dim=axes), torch.fft.rfftn(prior_target, dim=axes)
    if v.ndim > q.ndim:
        power = (otf.real.square() + otf.imag.square()).mean(1)
        spectrum = ((otf.conj() * v).mean(1) + q) * (damping + power).reciprocal()
        blurred = otf * spectrum[:, None]
    else:
        gain = damping.addcmul(otf.real, otf.real).addcmul(otf.imag, otf.imag).reciprocal()
        spectrum = (otf.conj() * v + q) * gain
        blurred = otf * spectrum
    return torch.fft.irfftn(blurred, shape, axes), torch.fft.irfftn(spectrum, shape, axes)


def filtered(image: Tensor, grid: Grid, *gains: Tensor) -> list[Tensor]:
    """The image under each filter. A gain may leave out the last columns, where it is zero."""
    axes, shape = grid.axes, grid.shape
    columns = max(gain.shape[-1] for gain in gains)
    if columns > shape[-1] // 2:
        spectrum = torch.fft.rfftn(image, dim=axes)
    else:
        spectrum = torch.fft.fftn(torch.fft.rfft(image)[..., :columns], dim=axes[:-1])
    return [
        torch.fft.irfftn(spectrum * gain, shape, axes)
        if gain.shape[-1] > shape[-1] // 2
        else torch.fft.irfft(
            torch.fft.ifftn(spectrum[..., : gain.shape[-1]] * gain, dim=axes[:-1]), shape[-1]
        )
        for gain in gains
    ]


def _target_and_dual(
    u: Tensor, residual: Tensor, dual: Tensor, rescale: Tensor, relaxation: float
) -> tuple[Tensor, Tensor]:
    if relaxation != 1:
        u, residual = u - (relaxation - 1) * rescale * dual, dual.lerp(residual, relaxation)
    return torch.addcmul(u, 1 + rescale, residual, value=-1), rescale * residual


def _huber_residual(u: Tensor, lam: Tensor, knee: Tensor) -> Tensor:
    length = (u.square().sum(0) + torch.finfo(u.dtype).tiny ** 0.5).sqrt()
    return u * (lam / torch.maximum(length, lam + knee))


def _columns(parameters: Tensor, image: Tensor) -> tuple[Tensor, ...]:
    return parameters.reshape(*parameters.shape, *(1,) * (image.ndim - 1)).unbind(1)
