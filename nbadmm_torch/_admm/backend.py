"""Choosing between the CPU kernels, the compiled updates and plain PyTorch."""

import functools
import importlib.util
import warnings
from typing import Any

import torch
from torch import Tensor

from nbadmm_torch._admm.problem import Problem
from nbadmm_torch._compiled import compiler
from nbadmm_torch._compiled import updates as compiled_updates
from nbadmm_torch._ops import updates as plain_updates
from nbadmm_torch._ops.eager import is_compiled, is_eager

# A module or an object with the `data`, `prior`, `linear`, `filtered` and `fused` of `_ops.updates`.
Updates = Any
_compiles: dict[tuple[torch.dtype, bool, bool], bool] = {}  # By the arguments of `_kernels_compile`.


def updates_for(
    backend: str, problem: Problem, *others: Tensor, opaque: bool = False, general: bool = False
) -> Updates:
    """Return the fastest updates that `backend` allows for the problem and the other tensors of the run.

    An `opaque` run calls code that may bring in further tensors, and those may need gradients.
    A `general` one is of that model, which has a further kernel for inference.
    """
    counts = problem.likelihood.counts
    tensors = *problem.tensors(), *others
    if (updates := _without_kernels(backend, counts, tensors)) is not None:
        return updates
    compiled = is_compiled(*tensors)
    recording = torch.is_grad_enabled() and (opaque or any(tensor.requires_grad for tensor in tensors))
    if not _kernels_compile(counts.dtype, recording, general and not (recording or compiled)):
        return plain_updates

    from nbadmm_torch._fused.updates import InPlace, Recorded

    # An operator's solve starts from the last Af, which `InPlace` overwrites.
    if compiled or recording or not problem.model.is_local:
        return Recorded()
    return InPlace(counts, (counts.shape[0], *problem.model.grid.shape))


def stateless_updates_for(backend: str, counts: Tensor) -> Updates:
    """Return updates whose `filtered` and `fused` serve the work on `counts` before and after a run."""
    if (updates := _without_kernels(backend, counts, (counts,))) is not None:
        return updates
    if not _kernels_compile(counts.dtype, False, False):
        return plain_updates

    from nbadmm_torch._fused.updates import Recorded

    return Recorded()


def _without_kernels(backend: str, counts: Tensor, tensors: tuple[Tensor, ...]) -> Updates | None:
    """Return the plain or the compiled updates, or `None` if the CPU kernels should run."""
    device = counts.device
    if backend == "fused" and device.type != "cpu":
        raise ValueError(f'backend="fused" runs on the CPU only, but counts is on {device}')
    if backend == "compiled" or (backend == "auto" and device.type == "cuda"):
        usable = is_eager(*tensors) and device.type != "meta" and not compiler.has_failed()
        return compiled_updates if usable and (backend == "compiled" or _has_triton()) else plain_updates
    if backend == "torch" or device.type != "cpu" or not (is_compiled(*tensors) or is_eager(*tensors)):
        return plain_updates
    return None


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def _kernels_compile(dtype: torch.dtype, backward: bool, general: bool) -> bool:
    """Found out beforehand, on a tiny image: a failure within a run would leave its state half updated."""
    if not all(_compiles.values()):
        return False
    if (key := (dtype, backward, general)) not in _compiles:
        try:
            from nbadmm_torch._fused.launch import compile_kernels  # Numba loads on first use.

            compile_kernels(*key)
        except Exception as error:  # Numba and LLVM fail with exceptions of every kind.
            cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
            _compiles[key] = False
            warnings.warn(
                f"the CPU kernels cannot be compiled ({cause}), so the slower torch path runs in their place",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            _compiles[key] = True
    return _compiles[key]


# As `torch.compiler.assume_constant_result` would, without the seconds that importing the compiler takes.
_kernels_compile._dynamo_marked_constant = True  # type: ignore[attr-defined]
