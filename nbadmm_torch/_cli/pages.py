"""Huge pages for torch's arrays. This is a setting of the whole process, so only the command makes it."""

import ctypes
import os
import platform
from contextlib import suppress
from pathlib import Path

_POLICY = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def ask_for_huge_pages() -> None:
    """Call this before torch is imported.

    Each large array gets fresh memory, and faulting it in 4 KiB at a time can take as long as the work
    on it. Under Linux's other policies there is nothing to ask for, and without one torch would warn.
    """
    with suppress(OSError):
        if "[madvise]" in _POLICY.read_text() and os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1") == "1":
            _return_large_arrays_to_the_system()


def _return_large_arrays_to_the_system() -> None:
    """In the heap they leave gaps, which add a third to the memory that a volume takes: see mallopt(3)."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 6 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)  # Smaller ones stay at hand.
