"""An update as one differentiable operation: a function for autograd, and an operator for `torch.compile`.

The operator alone would serve both, but it is much slower to call. Its arguments can only be tensors and
plain values, so an update goes by its name, and its options one by one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._fused import launch
from nbadmm_torch._fused.launch import Options, Tensors
from nbadmm_torch._ops import updates as plain
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._ops.updates import Stencil

Weights = Sequence[float]
Gradients = list[Tensor | None]


class _Update(NamedTuple):
    outputs: int
    forward: Callable[[Tensors, Tensors, Options], Tensors]
    backward: Callable[..., Tensors]
    plain: Callable[..., Tensors]


_UPDATES = {
    "data": _Update(2, launch.data, launch.data_backward, plain.data),
    "prior": _Update(3, launch.prior, launch.prior_backward, plain.prior),
    "linear": _Update(2, launch.linear, launch.linear_backward, plain.linear),
}


def recorded(name: str, inputs: Tensors, options: Options) -> tuple[Tensor, ...]:
    if torch.compiler.is_compiling():
        return tuple(_operator(name, list(options.weights), options.open, options.relaxation, list(inputs)))
    return _Function.apply(name, options, *inputs)


def _outputs(name: str, inputs: Tensors) -> list[Tensor]:
    return [launch.like(tensor) for tensor in inputs[: _UPDATES[name].outputs]]


def _forward(name: str, options: Options, inputs: Tensors) -> list[Tensor]:
    outputs = [] if name == "linear" else _outputs(name, inputs)  # Its FFTs allocate their own.
    return list(_UPDATES[name].forward(inputs, outputs, options))


def _backward(
    name: str, options: Options, saved: Tensors, gradients: Tensors, needed: Sequence[bool]
) -> list[Tensor]:
    """The gradients that are `needed`. `saved` has the inputs, then the outputs."""
    inputs, outputs = saved[: len(needed)], saved[len(needed) :]
    found = _UPDATES[name].backward(inputs, outputs, gradients, needed, options)
    return [d.sum_to_size(x.shape) for d, x, need in zip(found, inputs, needed, strict=True) if need]


def _plain_backward(
    name: str, options: Options, saved: Tensors, gradients: Tensors, needed: Sequence[bool]
) -> Tensors:
    """For a backward pass that is itself being differentiated, batched or traced."""
    create_graph, stencil = torch.is_grad_enabled(), Stencil(tuple(options.weights), options.open)
    rest: Sequence[object] = {
        "data": (options.relaxation,),
        "prior": (stencil, options.relaxation),
        "linear": (stencil,),
    }[name]
    with torch.enable_grad():
        # Fresh views keep the derivatives partial where one input was computed from another.
        views = [x.view_as(x) if need else x for x, need in zip(saved, needed, strict=False)]
        results = _UPDATES[name].plain(*(x if x.numel() else None for x in views), *rest)
    wanted = [view for view, need in zip(views, needed, strict=True) if need]
    pairs = [(result, d) for result, d in zip(results, gradients, strict=True) if result.requires_grad]
    outputs, seeds = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, wanted, seeds, create_graph=create_graph, allow_unused=True)


def _save(ctx: Any, name: str, options: Options, inputs: Tensors, outputs: Tensors) -> None:
    ctx.update, ctx.needed = (name, options), [tensor.requires_grad for tensor in inputs]
    ctx.save_for_backward(*inputs, *outputs)


def _gradients(ctx: Any, gradients: Tensors, backward: Callable[..., Tensors]) -> Gradients:
    if torch.is_grad_enabled():
        backward = _plain_backward
    found = iter(backward(*ctx.update, ctx.saved_tensors, gradients, ctx.needed))
    return [next(found) if need else None for need in ctx.needed]


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, options: Options, *inputs: Tensor) -> Tensors:
        outputs = _forward(name, options, inputs)
        _save(ctx, name, options, inputs, outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *_gradients(ctx, gradients, _backward if is_eager(*gradients) else _plain_backward)


def _defined(
    operator: str, function: Callable[..., Tensors], arguments: str, fake: Callable[..., Tensors]
) -> Any:
    """`function` as an operator, which takes its options one by one. `fake` gives its results' shapes."""

    def unpacked(name: str, weights: Weights, is_open: bool, relaxation: float, *rest: Any) -> Tensors:
        return function(name, Options(weights, is_open, relaxation), *rest)

    schema = f"(str name, float[] weights, bool is_open, float relaxation, {arguments}) -> Tensor[]"
    defined = torch.library.custom_op(f"nbadmm_torch::{operator}", unpacked, mutates_args=(), schema=schema)
    defined.register_fake(lambda name, weights, is_open, relaxation, *rest: fake(name, *rest))
    return defined


def _gradient_shapes(name: str, saved: Tensors, gradients: Tensors, needed: Sequence[bool]) -> list[Tensor]:
    return [launch.like(x) for x, need in zip(saved, needed, strict=False) if need]


def _compiled_backward(name: str, options: Options, *rest: Any) -> Tensors:
    return _backward_operator(name, *options, *rest)


_operator = _defined("update", _forward, "Tensor[] inputs", _outputs)
_backward_operator = _defined(
    "backward", _backward, "Tensor[] saved, Tensor[] gradients, bool[] needed", _gradient_shapes
)
_operator.register_autograd(
    lambda ctx, gradients: (None, None, None, None, _gradients(ctx, gradients, _compiled_backward)),
    setup_context=lambda ctx, inputs, output: _save(ctx, inputs[0], Options(*inputs[1:4]), inputs[4], output),
)
