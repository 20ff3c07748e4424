"""An update as one differentiable operation: a function for autograd, and an operator for `torch.compile`.

The operator alone would serve both, but it is much slower to call. Its arguments can only be tensors and
plain values, so an update goes by its name, and a stencil by its two fields.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._fused import launch
from nbadmm_torch._fused.launch import Gradients, Tensors
from nbadmm_torch._ops import updates as plain
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.updates import Stencil

Weights = Sequence[float] | None


class _Update(NamedTuple):
    outputs: int
    forward: Callable[..., None]
    backward: Callable[..., Gradients]
    plain: Callable[..., Tensors]


_UPDATES = {
    "data": _Update(2, launch.data, launch.data_backward, plain.data),
    "prior": _Update(3, launch.prior, launch.prior_backward, plain.prior),
    "linear": _Update(2, launch.linear, launch.linear_backward, plain.linear),
}


def recorded(name: str, inputs: Tensors, stencil: Stencil | None = None) -> tuple[Tensor, ...]:
    weights, is_open = (None, False) if stencil is None else (stencil.weights, stencil.open)
    if torch.compiler.is_compiling():
        return tuple(_operator(name, weights, is_open, list(inputs)))
    return _Function.apply(name, weights, is_open, *inputs)


def _stencil(weights: Weights, is_open: bool) -> list[Stencil]:
    """The last argument of an update, if it has one."""
    return [] if weights is None else [Stencil(tuple(weights), is_open)]


def _outputs(name: str, weights: Weights, is_open: bool, inputs: Tensors) -> list[Tensor]:
    return [launch.like(tensor) for tensor in inputs[: _UPDATES[name].outputs]]


def _forward(name: str, weights: Weights, is_open: bool, inputs: Tensors) -> list[Tensor]:
    outputs = _outputs(name, weights, is_open, inputs)
    _UPDATES[name].forward(inputs, outputs, *_stencil(weights, is_open))
    return outputs


def _backward(
    name: str, weights: Weights, is_open: bool, saved: Tensors, gradients: Tensors, needed: Sequence[bool]
) -> list[Tensor]:
    """The gradients that are `needed`. `saved` has the inputs, then the outputs."""
    inputs, outputs = saved[: len(needed)], saved[len(needed) :]
    found = _UPDATES[name].backward(inputs, outputs, gradients, needed, *_stencil(weights, is_open))
    return [
        d.sum_to_size(x.shape)
        for d, x, need in zip(found, inputs, needed, strict=True)
        if need and d is not None
    ]


def _backward_shapes(
    name: str, weights: Weights, is_open: bool, saved: Tensors, gradients: Tensors, needed: Sequence[bool]
) -> list[Tensor]:
    return [launch.like(x) for x, need in zip(saved, needed, strict=False) if need]


def _plain_backward(
    name: str, weights: Weights, is_open: bool, saved: Tensors, gradients: Tensors, needed: Sequence[bool]
) -> Tensors:
    """For a backward pass that is itself being differentiated, batched or traced."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views keep the derivatives partial where one input was computed from another.
        views = [x.view_as(x) if need else x for x, need in zip(saved, needed, strict=False)]
        results = _UPDATES[name].plain(*views, *_stencil(weights, is_open))
    wanted = [view for view, need in zip(views, needed, strict=True) if need]
    pairs = [(result, d) for result, d in zip(results, gradients, strict=True) if result.requires_grad]
    outputs, seeds = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, wanted, seeds, create_graph=create_graph, allow_unused=True)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
    *ctx.update, tensors = inputs
    ctx.needed = [tensor.requires_grad for tensor in tensors]
    ctx.save_for_backward(*tensors, *output)


def _gradients(ctx: Any, gradients: Tensors, backward: Callable[..., Tensors]) -> Gradients:
    if torch.is_grad_enabled():
        backward = _plain_backward
    name, weights, is_open = ctx.update
    found = iter(backward(name, weights, is_open, ctx.saved_tensors, gradients, ctx.needed))
    return [next(found) if need else None for need in ctx.needed]


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, weights: Weights, is_open: bool, *inputs: Tensor) -> Tensors:
        outputs = _forward(name, weights, is_open, inputs)
        _save(ctx, (name, weights, is_open, inputs), outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return (
            None,
            None,
            None,
            *_gradients(ctx, gradients, _backward if is_eager(*gradients) else _plain_backward),
        )


def _defined(name: str, function: Callable[..., Tensors], arguments: str) -> Any:
    schema = f"(str name, float[]? weights, bool is_open, {arguments}) -> Tensor[]"
    return torch.library.custom_op(f"nbadmm_torch::{name}", function, mutates_args=(), schema=schema)


_operator = _defined("update", _forward, "Tensor[] inputs")
_backward_operator = _defined("backward", _backward, "Tensor[] saved, Tensor[] gradients, bool[] needed")
_operator.register_fake(_outputs)
_backward_operator.register_fake(_backward_shapes)
_operator.register_autograd(
    lambda ctx, gradients: (None, None, None, _gradients(ctx, gradients, _backward_operator)),
    setup_context=_save,
)
