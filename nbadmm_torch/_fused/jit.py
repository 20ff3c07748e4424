"""Compiling and launching kernels: threads and forks."""

import contextlib
import os
import threading
from importlib import import_module
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch

# Fusing multiply-adds is the only liberty taken with IEEE arithmetic.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_SMALLEST_THREADED = 8192  # Pixels. Below this, waking a thread costs more than it saves.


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


class _Pool:
    """Who may use Numba's threads.

    Its OpenMP pool kills a forked child that enters it, and its fallback pool aborts when two
    threads do. So a child never does, and a second thread runs the serial kernel meanwhile.
    """

    lock = threading.Lock()
    usable = True
    started = False

    @classmethod
    def run(cls, kernel: Any, threads: int, *arguments: Any) -> None:
        """Numba would otherwise use all of its threads, however few torch may."""
        before = numba.get_num_threads()
        if not cls.started:  # That call started the pool, which reset the OpenMP setting that torch shares.
            torch.set_num_threads(threads)
            cls.started = True
        if before <= threads:
            return kernel(threads, *arguments)
        numba.set_num_threads(threads)
        try:
            return kernel(threads, *arguments)
        finally:
            numba.set_num_threads(before)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Pool, "usable", False))


def compiled(function: Any, **options: bool) -> Any:
    """`function`, compiled on first use and cached on disk where possible."""
    dispatcher = numba.njit(function, **(options or _OPTIONS))
    # Without a folder to write to, or with a Numba whose cache has changed, each process compiles anew.
    with contextlib.suppress(OSError, RuntimeError, ImportError, AttributeError, TypeError):
        import_module("nbadmm_torch._fused.cache").attach(dispatcher)
    return dispatcher


class Kernel:
    """A function `f(thread, threads, *arguments)` that does one thread's share of some work.

    Calling it with the arguments does all of the work, on as many threads as torch uses.
    """

    def __init__(self, function: Any) -> None:
        self._serial = compiled(function)
        # Numba's cache tells functions apart by their names, and never finds a closure over a kernel again.
        spread = FunctionType(_spread.__code__, globals() | {"_kernel": self._serial})
        spread.__qualname__ = f"{function.__module__}.{function.__qualname__}"
        self._threaded = compiled(spread, parallel=True, nogil=True)

    def __call__(self, first: np.ndarray, *arguments: Any) -> None:
        threads = torch.get_num_threads() if _Pool.usable and first.size >= _SMALLEST_THREADED else 1
        if threads > 1 and _Pool.lock.acquire(blocking=False):
            try:
                return _Pool.run(self._threaded, threads, first, *arguments)
            except Exception:  # It cannot be compiled for threads here. No work was done.
                _Pool.usable = False
            finally:
                _Pool.lock.release()
        return self._serial(0, 1, first, *arguments)


_kernel: Any = None  # Each kernel has a copy of `_spread` in which this is its own.


def _spread(threads: int, *arguments: Any) -> None:
    for thread in numba.prange(threads):
        _kernel(np.intp(thread), threads, *arguments)
