"""The fused updates behind the signatures of `_ops.updates`: in place, or recorded for autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._fused import launch
from nbadmm_torch._ops import updates as plain
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.updates import Stencil


class InPlace:
    """For inference. It overwrites the duals, and each image takes the buffer of its target.

    f alternates between two buffers, as its target needs neighbours; so the previous f outlives a step.
    """

    def __init__(self, like: Tensor) -> None:
        self._blurred, self._image, self._spare = (like.new_empty(like.shape) for _ in range(3))

    def data(self, *inputs: Tensor, weight: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        outputs = self._blurred, inputs[1]
        launch.data(inputs, outputs, weight, relaxation)
        return outputs

    def prior(self, *arguments: Any, knee: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        self._image, self._spare = self._spare, self._image
        outputs = self._image, *arguments[1:3]
        launch.prior(arguments[:-1], arguments[-1], outputs, knee, relaxation)
        return outputs

    def linear(self, *arguments: Any) -> tuple[Tensor, ...]:
        return launch.linear(arguments[:-1], (self._blurred, self._image))


class Recorded:
    """For training: saves only the inputs of each update, and has a fused backward pass.

    That pass covers what the layer runs: the negative binomial and AITV, without relaxation.
    """

    def data(self, *inputs: Any, weight: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        if weight is None and relaxation == 1:
            return _Data.apply(*inputs)
        inputs += weight, relaxation
        return plain.data(*inputs)

    def prior(self, *arguments: Any, knee: Tensor | None, relaxation: float) -> tuple[Tensor, ...]:
        if knee is None and relaxation == 1:
            return _Prior.apply(*arguments)
        arguments += knee, relaxation
        return plain.prior(*arguments)

    def linear(self, *arguments: Any) -> tuple[Tensor, ...]:
        otf = arguments[2]
        if otf is not None and otf.requires_grad:
            return plain.linear(*arguments)
        images = _Linear.apply(*arguments)
        return images[0], images[-1]


class _Data(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*inputs)
        outputs = tuple(tensor.new_empty(tensor.shape) for tensor in inputs[:2])
        launch.data(inputs, outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if not _kernels_apply(gradients):
            return _plain_backward(plain.data, ctx.saved_tensors, gradients, ctx.needs_input_grad)
        return tuple(launch.data_backward(ctx.saved_tensors, gradients, ctx.needs_input_grad))


class _Prior(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        inputs, ctx.stencil = arguments[:-1], arguments[-1]
        ctx.save_for_backward(*inputs)
        outputs = tuple(tensor.new_empty(tensor.shape) for tensor in inputs[:3])
        launch.prior(inputs, ctx.stencil, outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if not _kernels_apply(gradients):
            return _plain_backward(
                plain.prior, (*ctx.saved_tensors, ctx.stencil), gradients, ctx.needs_input_grad
            )
        return *launch.prior_backward(ctx.saved_tensors, ctx.stencil, gradients, ctx.needs_input_grad), None


class _Linear(torch.autograd.Function):
    """Returns Af and f, or f alone if there is no blur."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        inputs, ctx.stencil = arguments[:-1], arguments[-1]
        images = launch.linear(inputs)
        ctx.save_for_backward(images[1], *inputs)
        return images[:1] if inputs[2] is None else images

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        image, *inputs = ctx.saved_tensors
        stencil: Stencil = ctx.stencil
        if not _kernels_apply(gradients):
            return _plain_backward(plain.linear, (*inputs, stencil), gradients, ctx.needs_input_grad)
        otf, laplacian, rates = inputs[2:]
        d_image = image.new_zeros(()) if otf is None else gradients[1]
        # The map from the two targets to (Af, f) is symmetric, so it is its own backward pass.
        d_targets = launch.linear((gradients[0], d_image, otf, laplacian, rates))
        return *d_targets, None, None, launch.linear_backward(image, d_targets[1], rates, stencil), None


def _kernels_apply(gradients: tuple[Tensor, ...]) -> bool:
    """False when the backward pass is itself being differentiated, batched or traced."""
    return not torch.is_grad_enabled() and is_eager(*gradients)


def _plain_backward(
    update: Callable[..., tuple[Tensor, ...]],
    arguments: tuple[Any, ...],
    gradients: tuple[Tensor, ...],
    needed: tuple[bool, ...],
) -> tuple[Tensor | None, ...]:
    """Differentiate the plain update instead."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views keep the derivatives partial where one argument was computed from another.
        views = [a.view_as(a) if need else a for a, need in zip(arguments, needed, strict=True)]
        pairs = [(out, d) for out, d in zip(update(*views), gradients, strict=False) if out.requires_grad]
    wanted = [view for view, need in zip(views, needed, strict=True) if need]
    outputs, seeds = zip(*pairs, strict=True)
    found = iter(torch.autograd.grad(outputs, wanted, seeds, create_graph=create_graph, allow_unused=True))
    return tuple(next(found) if need else None for need in needed)
