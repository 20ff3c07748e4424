"""Filtering as one differentiable operation, whose backward pass is the adjoint filter.

That keeps no spectra, and avoids the full complex FFTs by which torch differentiates a real one.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._ops import updates as plain
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.grid import Grid

Filtered = Callable[..., list[Tensor]]  # With the signature of `_ops.updates.filtered`.


def filter_with_adjoint(filtered: Filtered, image: Tensor, grid: Grid, *gains: Tensor) -> list[Tensor]:
    """Return `filtered(image, grid, *gains)` with gradients, although `filtered` need not have any."""
    recording = torch.is_grad_enabled()
    if not is_eager(image, *gains) or (recording and any(gain.requires_grad for gain in gains)):
        return plain.filtered(image, grid, *gains)
    if recording and image.requires_grad:
        return list(_Filtering.apply(filtered, image, grid, *gains))
    return filtered(image, grid, *gains)


class _Filtering(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, filtered: Filtered, image: Tensor, grid: Grid, *gains: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.filtered = filtered
        ctx.grid = grid
        ctx.shape = image.shape
        ctx.save_for_backward(*gains)
        return tuple(filtered(image, grid, *gains))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        parts = [
            filter_with_adjoint(ctx.filtered, gradient, ctx.grid, gain.conj())[0].sum_to_size(ctx.shape)
            for gradient, gain in zip(gradients, ctx.saved_tensors, strict=True)
        ]
        return None, sum(parts[1:], parts[0]), None, *[None] * len(gradients)
