"""Compiling and launching kernels: threads and forks."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from importlib import import_module
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import overload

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


# Helpers allocate nothing, and without reference counts their row views are free.
helper = numba.njit(
    forceinline=True, **_known(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True), **_OPTIONS
)


def real(like: Any, value: Any) -> Any:
    """`value` in the precision of `like`. A bare literal would turn float32 loops into float64."""
    return type(like)(value)


@overload(real, strict=False, jit_options={"forceinline": True})
def _compile_real(like: Any, value: Any) -> Callable[[Any, Any], Any]:
    cast = np.float32 if like == numba.float32 else np.float64
    return lambda like, value: cast(value)


@helper
def share(total: int, part: int, parts: int) -> range:
    """The indices below `total` that fall to one thread."""
    return range(total * part // parts, total * (part + 1) // parts)


@numba.njit(inline="always")
def row_of(field: np.ndarray, image: int, row: int) -> np.ndarray:
    """A row of a (batch, rows, width) array whose first two axes may be 1, to broadcast."""
    return field[min(image, field.shape[0] - 1), min(row, field.shape[1] - 1)]


@helper
def copy(source: np.ndarray, destination: np.ndarray) -> None:
    for k in range(source.size):
        destination[k] = source[k]


@helper
def clear(row: np.ndarray) -> None:
    for k in range(row.size):
        row[k] = 0


@helper
def drain(row: np.ndarray) -> float:
    """The sum of a row of accumulators, which is left at zero."""
    total = 0.0
    for k in range(row.size):
        total += row[k]
        row[k] = 0
    return total


class _Pool:
    """Who may use Numba's threads.

    Its OpenMP pool kills a forked child that enters it, and its fallback pool aborts when two
    threads do. So a child never does, and a second thread runs the serial kernel meanwhile.
    """

    lock = threading.Lock()
    usable = True
    started = False

    @classmethod
    @contextlib.contextmanager
    def limited_to(cls, threads: int) -> Iterator[None]:
        """Numba would otherwise use all of its threads, however few torch may."""
        before = numba.get_num_threads()
        if not cls.started:  # That call started the pool, which reset the OpenMP setting that torch shares.
            torch.set_num_threads(threads)
            cls.started = True
        numba.set_num_threads(min(threads, before))
        try:
            yield
        finally:
            numba.set_num_threads(before)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Pool, "usable", False))


class Kernel:
    """A function `f(scratch, *arrays)` that loops over `prange(len(scratch))`, one pass per thread.

    It is compiled on first use, threaded or serial as needed, and cached on disk where possible.
    """

    def __init__(self, function: Any) -> None:
        self._threaded = _compile(function, parallel=True)
        self._serial = _compile(function, parallel=False)

    def __call__(self, scratch_rows: int, first: np.ndarray, *arguments: Any) -> None:
        """Run with `scratch_rows` zeroed rows per thread, as wide as those of `first`."""
        threads = torch.get_num_threads() if _Pool.usable and first.size >= _SMALLEST_THREADED else 1
        scratch = np.zeros((threads, scratch_rows, first.shape[-1]), first.dtype)
        if threads > 1 and _Pool.lock.acquire(blocking=False):
            try:
                with _Pool.limited_to(threads):
                    self._threaded(scratch, first, *arguments)
            finally:
                _Pool.lock.release()
        else:
            self._serial(scratch[:1], first, *arguments)


def _compile(function: Any, *, parallel: bool) -> Callable[..., None]:
    # Numba's cache tells functions apart by name, not by options.
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__qualname__}_{'threaded' if parallel else 'serial'}"
    compiled = numba.njit(twin, parallel=parallel, **_OPTIONS)
    # Without a folder to write to, or with a Numba whose cache has changed, each process compiles anew.
    with contextlib.suppress(OSError, RuntimeError, ImportError, AttributeError, TypeError):
        import_module("nbadmm_torch._fused.cache").attach(compiled)
    return compiled
