"""Running a pure tensor function through `torch.compile`, outside autograd, or as it is if that fails.

A function is compiled once for each variant of its arguments: their constants, precisions and devices, and
which of their axes have length 1. Every other size is symbolic, so a new image size compiles nothing.
"""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._ops.eager import is_observed

Function = Callable[..., Any]  # Of tensors alone.

_variants: dict[Hashable, Function] = {}
_failed = False


def has_failed() -> bool:
    """Return whether compiling has failed in this process. It is not tried again."""
    return _failed


def run_compiled(key: Hashable, function: Function, tensors: Sequence[Tensor], fallback: Function) -> Any:
    """Return `function(*tensors)` without gradients, or `fallback(*tensors)` if it cannot be compiled.

    Functions with equal keys must compute the same, since the first of them stands for all.
    """
    # The compiler would otherwise tell tensors apart by their strides and by their place in autograd.
    tensors = [tensor.detach().contiguous() for tensor in tensors]
    with torch.no_grad():
        if _failed or is_observed():
            return fallback(*tensors)
        try:
            return _run_variant(key, function, tensors)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # The tracer and the C++ and Triton compilers raise every kind.
            cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
        result = fallback(*tensors)  # If this raises too, the fault was not the compiler's.
    _give_up(cause)
    return result


def _run_variant(key: Hashable, function: Function, tensors: Sequence[Tensor]) -> Any:
    kinds = [(x.dtype, x.device, *(min(size, 2) for size in x.shape)) for x in tensors]
    variant = (key, *kinds)
    if variant in _variants:
        return _variants[variant](*tensors)
    compiled = torch.compile(_with_own_code(function), fullgraph=True, dynamic=True)
    with _only_sizes_symbolic():
        result = compiled(*tensors)
    _variants[variant] = compiled
    return result


def _with_own_code(function: Function) -> Function:
    """Return a copy of the function. torch compiles each code object only a few times, and then refuses."""
    return FunctionType(function.__code__.replace(), function.__globals__, closure=function.__closure__)


@contextlib.contextmanager
def _only_sizes_symbolic() -> Iterator[None]:
    """Keep floats constant, and do not take sizes that happen to be equal, as in a square, for one size."""
    from torch._dynamo import config as dynamo_config  # These take seconds to import.
    from torch.fx.experimental import _config as shape_config

    distinct_sizes = shape_config.patch(use_duck_shape=False)  # type: ignore[attr-defined]
    with dynamo_config.patch(specialize_float=True), distinct_sizes:
        yield


def _give_up(cause: str) -> None:
    global _failed
    _failed = True
    message = f"torch.compile failed ({cause}), so the slower torch path runs in its place"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
