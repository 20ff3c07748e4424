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
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._ops.aitv import (
    aitv_residuals,
    differences,
    differences_adjoint,
    inside_frame,
    sum_of_squares,
)
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.nb_prox import cubic_root

Function = TypeVar("Function", bound=Callable[..., Any])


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
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The constraint v = Af: its target and dual.

    Negative `counts` mark unobserved pixels. A `weight` multiplies each pixel's likelihood.
    `start` is the result of `rough_root`, if that is known already.
    """
    s, rescale = _columns(parameters, blurred)
    s = s if weight is None else s * weight
    u = blurred + dual
    mean = u + background
    # A second step serves only the higher derivatives, which no compiled update with a `start` is asked for.
    is_first_order = start is not None and torch.compiler.is_compiling()
    is_constant = is_eager(mean) and not any(x.requires_grad for x in (mean, counts, phi, s))
    steps = 1 if is_first_order or is_constant else 2
    observed = counts >= 0
    residual = torch.where(observed, mean - cubic_root(mean, counts * observed, phi, s, steps, start), 0)
    return _target_and_dual(u, residual, dual, rescale, relaxation)


def rough_root(
    blurred: Tensor,
    dual: Tensor,
    counts: Tensor,
    background: Tensor,
    phi: Tensor,
    weight: Tensor | None,
    parameters: Tensor,
) -> Tensor:
    """Return the mean count from which `data` takes Newton's steps. It has no gradient."""
    s, _ = _columns(parameters, blurred)
    s = s if weight is None else s * weight
    return cubic_root(blurred + dual + background, counts.relu(), phi, s, steps=0)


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
    duals = edge_dual.unbind()
    u = [slope + dual for slope, dual in zip(differences(image, stencil.weights), duals, strict=True)]
    penalised = u if anchor is None else [part - aim for part, aim in zip(u, anchor.unbind(), strict=True)]
    penalised = inside_frame(penalised) if stencil.open else penalised
    if knee is None:
        residuals = aitv_residuals(penalised, alpha, lam * tau)
    else:
        residuals = _huber_residuals(penalised, lam * tau, knee)
    by_axis = [
        _target_and_dual(part, residual, dual, edge_rescale, relaxation)
        for part, residual, dual in zip(u, residuals, duals, strict=True)
    ]
    edges = [edge for edge, _ in by_axis]
    edge_dual = torch.stack([dual for _, dual in by_axis])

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
    if otf is not None:
        return solve_by_fft(solve_spectra, data_target, prior_target, otf, laplacian, parameters)
    shape, axes = prior_target.shape[1:], tuple(range(-len(stencil.weights), 0))
    spectrum = torch.fft.rfftn(data_target + prior_target, dim=axes)
    edge_weight, nonnegativity_weight = _columns(parameters, spectrum)
    gain = torch.addcmul(1 + nonnegativity_weight, edge_weight, laplacian).reciprocal()
    image = torch.fft.irfftn(spectrum * gain, shape, axes)
    return image, image


def solve_by_fft(
    solve: Callable[..., tuple[Tensor, Tensor]],
    data_target: Tensor,
    prior_target: Tensor,
    otf: Tensor,
    laplacian: Tensor,
    parameters: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return Af and f under a blur. `solve` is `solve_spectra`, or a compiled form of it."""
    shape = prior_target.shape[1:]
    axes = tuple(range(-len(shape), 0))
    targets = [torch.view_as_real(torch.fft.rfftn(x, dim=axes)) for x in (data_target, prior_target)]
    spectra = solve(*targets, torch.view_as_real(otf), laplacian, parameters)
    blurred, image = (torch.fft.irfftn(torch.view_as_complex(x), shape, axes) for x in spectra)
    return blurred, image


def solve_spectra(
    data: Tensor, prior: Tensor, otf: Tensor, laplacian: Tensor, parameters: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the spectra of Af and f, from those of the targets.

    Each has its real and imaginary parts on a last axis, since the compiler fuses no complex operations.
    """
    several_blurs = data.ndim > prior.ndim
    otf_real, otf_imag = otf.unbind(-1)
    data_real, data_imag = data.unbind(-1)
    prior_real, prior_imag = prior.unbind(-1)
    edge_weight, nonnegativity_weight = _columns(parameters, prior_real)

    power = torch.addcmul(otf_real.square(), otf_imag, otf_imag)
    real = torch.addcmul(otf_real * data_real, otf_imag, data_imag)  # The parts of Aᵀ data_target.
    imag = torch.addcmul(otf_real * data_imag, otf_imag, data_real, value=-1)
    if several_blurs:
        power, real, imag = (x.mean(1) for x in (power, real, imag))
    curvature = torch.addcmul(nonnegativity_weight, edge_weight, laplacian) + power
    real = (real + prior_real) / curvature
    imag = (imag + prior_imag) / curvature
    image = torch.stack([real, imag], -1)

    if several_blurs:
        real, imag = real[:, None], imag[:, None]
    blurred_real = torch.addcmul(otf_real * real, otf_imag, imag, value=-1)
    blurred_imag = torch.addcmul(otf_real * imag, otf_imag, real)
    return torch.stack([blurred_real, blurred_imag], -1), image


def fused(function: Function) -> Function:
    """Return `function` in this backend's quickest form. Only the compiled backend changes it.

    It must be pure: defined once, at the top of a module, and with no tensors but its arguments, which it
    leaves as they are. Those are tensors, constants, or tuples of them, and each new constant compiles it
    again. It returns a tensor of floats, or a sequence of them.
    """
    return function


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


def _huber_residuals(u: list[Tensor], lam: Tensor, knee: Tensor) -> list[Tensor]:
    length = (sum_of_squares(u) + torch.finfo(lam.dtype).tiny ** 0.5).sqrt()
    factor = lam / torch.maximum(length, lam + knee)
    return [part * factor for part in u]


def _columns(parameters: Tensor, image: Tensor) -> tuple[Tensor, ...]:
    """Return each column of `parameters`, shaped to broadcast against `image`."""
    columns = parameters.reshape(*parameters.shape, *(1,) * (image.ndim - 1)).unbind(1)
    if torch.compiler.is_dynamo_compiling():
        # It costs nothing there. Gradients then add up by pixel, and one kernel sums them all at the end.
        return tuple(column.expand_as(image) for column in columns)
    return columns
