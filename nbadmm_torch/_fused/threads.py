"""The threads on which kernels run. Kernels release the interpreter's lock, so plain Python threads serve.

Numba's own pool belongs to the user's program: once it has started, it kills any forked child that enters it,
such as a DataLoader's worker with parallel Numba code.
"""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_OPENMP_PAUSE_SOFT = 1  # It keeps every setting.


def run_shares(work: Callable[[int], None], shares: int) -> None:
    """Call `work` once with each index below `shares`, side by side, and return when all calls have.

    The caller takes every share that no worker has begun, so it never waits for a pool that is busy. It also
    takes a share that raised in a worker, and so raises the same exception itself.
    """
    locks = [threading.Lock() for _ in range(shares)]
    pending = dict.fromkeys(range(shares), work)  # A worker that comes late keeps no arguments alive.

    def run_once(index: int) -> None:
        with locks[index]:
            if index in pending:
                pending[index](index)
                del pending[index]

    pool = _pool(max(torch.get_num_threads() - 1, 1))
    with contextlib.suppress(RuntimeError):  # A pool takes no work once the interpreter has begun to exit.
        for index in range(1, shares):
            pool.submit(run_once, index)
    run_once(0)
    for index in reversed(range(1, shares)):  # The workers start from the other end.
        run_once(index)


@functools.lru_cache(maxsize=1)
def _pool(workers: int) -> ThreadPoolExecutor:
    """Return the pool. When torch's number of threads changes, a new one replaces it and its threads end."""
    return ThreadPoolExecutor(workers, thread_name_prefix="nbadmm")


def _release_idle_openmp_threads() -> None:
    """End the threads that torch's operations left waiting. They start again with its next large operation.

    Under GNU OpenMP a forked child would wait for them for ever in its first parallel loop, and on Linux
    Numba's loops run on torch's copy of that library. OpenMP 5 has this call for use before a fork.
    """
    with contextlib.suppress(OSError, AttributeError):  # There is no GNU OpenMP here, or an older one.
        ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).omp_pause_resource_all(_OPENMP_PAUSE_SOFT)


if hasattr(os, "register_at_fork"):  # A forked child inherits both pools, but none of their threads.
    os.register_at_fork(before=_release_idle_openmp_threads, after_in_child=_pool.cache_clear)
