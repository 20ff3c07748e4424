"""A pure tensor function as one differentiable operation, compiled in both directions.

Autograd keeps only the operation's inputs. The backward pass is a compiled function of its own, which
recomputes the forward pass on its way. Autograd never sees into the compiler, so either direction can fall
back to plain operations by itself, as a backward pass does when it is differentiated again.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from nbadmm_torch._compiled.compiler import run_compiled
from nbadmm_torch._ops.eager import is_eager

Function = TypeVar("Function", bound=Callable[..., Any])
Tensors = Sequence[Tensor]


def fused(function: Function, state: int = 0) -> Function:
    """Return `function`, compiled. `_ops.updates.fused` says what it may be.

    The backward pass always finds the gradients of the first `state` tensors. Only a run's first iteration
    could do without them, and it would need a backward pass of its own to be compiled.
    """

    def run(*arguments: Any, **options: Any) -> Any:
        tensors: list[Tensor] = []
        call = _Call(function, _take_tensors((arguments, tuple(options.items())), tensors))
        if not is_eager(*tensors):
            return function(*arguments, **options)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return _Operation.apply(call, state, *tensors)
        return _run_forward(call, tensors)

    return cast("Function", run)


@dataclass(frozen=True)
class _Slot:
    """The place of a tensor among a call's arguments."""

    index: int


@dataclass(frozen=True)
class _Call:
    """A function with all of its arguments but the tensors. Equal calls compute the same."""

    function: Callable[..., Any]
    template: tuple[Any, ...]

    def evaluate(self, *tensors: Tensor) -> Any:
        arguments, options = _put_tensors(self.template, tensors)
        results = self.function(*arguments, **dict(options))
        return results if isinstance(results, Tensor) else tuple(results)


def _take_tensors(value: Any, tensors: list[Tensor]) -> Any:
    """Append the tensors within `value` to `tensors`, and return it with slots in their places."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return _Slot(len(tensors) - 1)
    if isinstance(value, (tuple, list)):
        return _tuple_like(value, [_take_tensors(item, tensors) for item in value])
    return value


def _put_tensors(template: Any, tensors: Tensors) -> Any:
    """Return what `_take_tensors` was given, with these tensors."""
    if isinstance(template, _Slot):
        return tensors[template.index]
    if isinstance(template, tuple):
        return _tuple_like(template, [_put_tensors(item, tensors) for item in template])
    return template


def _tuple_like(model: Any, items: list[Any]) -> tuple[Any, ...]:
    """Return the items as a tuple, which is a named one if `model` is."""
    return tuple(items) if type(model) in (tuple, list) else type(model)(*items)


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, state: int, *tensors: Tensor) -> Any:
        ctx.call = call
        ctx.needed = (True,) * state + ctx.needs_input_grad[2 + state :]
        ctx.save_for_backward(*tensors)
        return _run_forward(call, tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needed
        tensors = *ctx.saved_tensors, *gradients
        plain = functools.partial(_differentiate_plainly, ctx.call, needed)
        if torch.is_grad_enabled() or not is_eager(*gradients):
            found = iter(plain(*tensors))
        else:
            # Each iteration's parameters are a row of one table, and the compiler tells its offsets apart.
            tensors = tuple(tensor.clone() if tensor.storage_offset() else tensor for tensor in tensors)
            found = iter(run_compiled((ctx.call, needed), _define_backward(ctx.call, needed), tensors, plain))
        return None, None, *(next(found) if need else None for need in needed)


def _run_forward(call: _Call, tensors: Tensors) -> Any:
    def forward(*inputs: Tensor) -> Any:
        return call.evaluate(*inputs)

    return run_compiled(call, forward, tensors, forward)


def _define_backward(call: _Call, needed: tuple[bool, ...]) -> Callable[..., Tensors]:
    """Return a function from the inputs, then the outputs' gradients, to the gradients that are `needed`."""

    def backward(*tensors: Tensor) -> Tensors:
        inputs = tensors[: len(needed)]

        def forward(*variables: Tensor) -> Tensors:
            remaining = list(variables)
            merged = [remaining.pop(0) if need else inputs[index] for index, need in enumerate(needed)]
            return _as_tuple(call.evaluate(*merged))

        pull_back = torch.func.vjp(forward, *[inputs[index] for index, need in enumerate(needed) if need])[1]
        return pull_back(tensors[len(needed) :])

    return backward


def _differentiate_plainly(call: _Call, needed: tuple[bool, ...], *tensors: Tensor) -> Tensors:
    """Return the same by ordinary autograd, with a graph if gradients are enabled."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views keep the derivatives partial where one input was computed from another.
        inputs = [
            x.view_as(x).requires_grad_() if need else x for x, need in zip(tensors, needed, strict=False)
        ]
        results = _as_tuple(call.evaluate(*inputs))
    outputs = [result for result in results if result.requires_grad]
    seeds = [
        seed for result, seed in zip(results, tensors[len(needed) :], strict=True) if result.requires_grad
    ]
    variables = [x for x, need in zip(inputs, needed, strict=True) if need]
    return torch.autograd.grad(outputs, variables, seeds, create_graph=create_graph, allow_unused=True)


def _as_tuple(results: Tensor | Tensors) -> tuple[Tensor, ...]:
    return (results,) if isinstance(results, Tensor) else tuple(results)
