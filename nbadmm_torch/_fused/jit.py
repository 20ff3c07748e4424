"""Compiling kernels with Numba, and calling them."""

import contextlib
from importlib import import_module
from typing import Any

import numba
import numpy as np
import torch

from nbadmm_torch._fused.threads import run_shares

# Fusing multiply-adds is the only liberty taken with IEEE arithmetic.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_SMALLEST_SHARE = 1 << 15  # Pixels for one thread. Below this, waking a thread costs more than it saves.


def _known(**options: bool) -> dict[str, bool]:
    """Those of some undocumented options that this Numba has. They change only the speed."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Kernels allocate nothing, and without reference counts their row views are free.
_OPTIONS |= _known(_nrt=False)
helper = numba.njit(forceinline=True, **_known(no_cpython_wrapper=True, no_cfunc_wrapper=True), **_OPTIONS)


@helper
def share(total: int, part: int, parts: int) -> range:
    """The indices below `total` that fall to one of several equal parts."""
    return range(total * part // parts, total * (part + 1) // parts)


def compiled(function: Any) -> Any:
    """`function`, compiled on first use and cached on disk where possible."""
    dispatcher = numba.njit(function, **_OPTIONS)
    # Without a folder to write to, or with a Numba whose cache has changed, each process compiles anew.
    with contextlib.suppress(OSError, RuntimeError, ImportError, AttributeError, TypeError):
        import_module("nbadmm_torch._fused.cache").attach(dispatcher)
    return dispatcher


class Kernel:
    """A function `f(thread, threads, *arguments)` that does one thread's share of some work.

    Calling it with the arguments does all of the work, on at most as many threads as torch uses. The size
    of the first argument decides how many.
    """

    def __init__(self, function: Any) -> None:
        self._function = compiled(function)

    def __call__(self, first: np.ndarray, *arguments: Any) -> None:
        threads = min(torch.get_num_threads(), first.size // _SMALLEST_SHARE)
        if threads > 1:
            run_shares(lambda thread: self._function(thread, threads, first, *arguments), threads)
        else:
            self._function(0, 1, first, *arguments)
