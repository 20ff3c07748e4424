"""The updates of `_ops.updates`, compiled. The FFTs run between the compiled parts, as they are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._compiled.function import fused
from nbadmm_torch._ops import updates as plain
from nbadmm_torch._ops.adjoint import filter_with_adjoint
from nbadmm_torch._ops.aitv import differences
from nbadmm_torch._ops.blur import transfer_gradient
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.updates import Stencil

_rough_root: Callable[..., Tensor] = fused(plain.rough_root)
_data: Callable[..., tuple[Tensor, Tensor]] = fused(plain.data, state=2)
prior = fused(plain.prior, state=3)
filtered = partial(filter_with_adjoint, plain.filtered)  # One product lies between its FFTs: nothing to fuse.


def data(*inputs: Tensor | None, relaxation: float) -> tuple[Tensor, Tensor]:
    """Return the target and the dual, as `_ops.updates.data` does.

    The root is most of the work. So in training it is found apart, and kept for the backward pass.
    """
    start = None
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs):
        with torch.no_grad():
            start = _rough_root(*inputs)
    return _data(*inputs, relaxation, start)


def linear(
    data_target: Tensor,
    prior_target: Tensor,
    otf: Tensor | None,
    laplacian: Tensor,
    parameters: Tensor,
    stencil: Stencil,
) -> tuple[Tensor, Tensor]:
    """Return Af and f, as `_ops.updates.linear` does."""
    if otf is None or not is_eager(data_target, prior_target):
        return plain.linear(data_target, prior_target, otf, laplacian, parameters, stencil)
    return _ImageUpdate.apply(data_target, prior_target, otf, laplacian, parameters, stencil)


class _ImageUpdate(torch.autograd.Function):
    """The map from the two targets to (Af, f) is symmetric, so it is its own backward pass: (Aλ, λ).

    That keeps no spectra, and avoids the full complex FFTs by which torch differentiates a real one.
    """

    @staticmethod
    def forward(
        ctx: Any,
        data_target: Tensor,
        prior_target: Tensor,
        otf: Tensor,
        laplacian: Tensor,
        parameters: Tensor,
        stencil: Stencil,
    ) -> tuple[Tensor, Tensor]:
        solve = fused(plain.solve_spectra)
        blurred, image = plain.solve_by_fft(solve, data_target, prior_target, otf, laplacian, parameters)
        ctx.stencil = stencil
        learns_otf = ctx.needs_input_grad[2]
        ctx.save_for_backward(
            image, otf, laplacian, parameters, *((data_target, blurred) if learns_otf else ())
        )
        return blurred, image

    @staticmethod
    def backward(ctx: Any, d_blurred: Tensor, d_image: Tensor) -> tuple[Tensor | None, ...]:
        image, otf, laplacian, parameters, *for_otf = ctx.saved_tensors
        # Several blurs enter as a mean, which adds a factor.
        blurs = d_blurred.shape[1] if d_blurred.ndim > image.ndim else 1
        seed = d_blurred if blurs == 1 else blurs * d_blurred
        d_data, d_prior = linear(seed, d_image, otf, laplacian, parameters, ctx.stencil)
        d_data = d_data if blurs == 1 else d_data / blurs

        d_otf = d_parameters = None
        if for_otf:  # A change δ of A changes the loss by ⟨d_blurred − Aλ, δf⟩ + ⟨data_target − Af, δλ⟩.
            data_target, blurred = for_otf
            d_otf = transfer_gradient(d_blurred - d_data, image, otf)
            d_otf = d_otf + transfer_gradient(data_target - blurred, d_prior, otf) / blurs
        if ctx.needs_input_grad[4]:
            d_parameters = fused(_weight_gradients)(image, d_prior, ctx.stencil.weights)
        return d_data, d_prior, d_otf, None, d_parameters, None


def _weight_gradients(image: Tensor, d_prior: Tensor, weights: tuple[float, ...]) -> Tensor:
    """Return −⟨Df, Dλ⟩ and −⟨f, λ⟩, the gradients of the edge and non-negativity weights: (batch, 2)."""
    pairs = zip(differences(image, weights), differences(d_prior, weights), strict=True)
    products = [slope * d_slope for slope, d_slope in pairs]
    edges = sum(products[1:], products[0])
    return -torch.stack([edges.flatten(1).sum(1), (image * d_prior).flatten(1).sum(1)], 1)
