"""Huge pages for torch's arrays. This is a setting of the whole process, so only the command makes it."""

import os
from contextlib import suppress
from pathlib import Path

_POLICY = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def ask_for_huge_pages() -> None:
    """Call this before torch is imported.

    Each large array gets fresh memory, and faulting it in 4 KiB at a time can take as long as the work
    on it. Under Linux's other policies there is nothing to ask for, and without one torch would warn.
    """
    with suppress(OSError):
        if "[madvise]" in _POLICY.read_text():
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
