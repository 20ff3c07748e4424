"""Refusing sizes that would exhaust the machine, before any work is done."""

import os

import numpy as np

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import is_lazy

_MOST_REPLICATES = 1000
_MOST_SUBPIXELS = 1024  # In one pixel of the detector.
_SMALLEST_TILE = 16  # Pixels. A tile reads at least 24 more on each side, so a smaller one is all overlap.
_ASSUMED_MEMORY = 32 << 30  # Bytes, where the system does not tell.


def check_bootstrap(bootstrap: int) -> int:
    """Return the number of replicates, which is 0 or enough for a standard deviation."""
    if bootstrap == 0:
        return 0
    return checks.whole_number(bootstrap, "bootstrap", 2, _MOST_REPLICATES)


def check_upsample(upsample: int, ndim: int) -> None:
    """Refuse a grid so fine that even the smallest tile would be too large."""
    if upsample**ndim > _MOST_SUBPIXELS:
        most = int(_MOST_SUBPIXELS ** (1 / ndim))
        raise ValueError(f"upsample must be at most {most} in {ndim}-D, got {upsample}; 2 to 4 is usual")


def check_tile(tile: int | tuple[int, ...], space: tuple[int, ...]) -> tuple[int, ...]:
    """Return the size of a tile along each axis of an image of shape `space`."""
    sides = tuple(tile) if isinstance(tile, tuple | list) else (tile,) * len(space)
    if len(sides) != len(space):
        raise ValueError(f"tile must be one size, or one for each of {len(space)} spatial axes; got {tile}")
    return tuple(
        checks.whole_number(side, "tile", min(_SMALLEST_TILE, size))
        for side, size in zip(sides, space, strict=True)
    )


def check_result_size(image: np.ndarray, ndim: int, upsample: int, bootstrap: int, itemsize: int) -> None:
    """Refuse an `upsample` or a `bootstrap` whose result would take over half of the machine's memory."""
    if is_lazy(image) or (upsample == 1 and bootstrap == 0):
        return
    needed = itemsize * image.size * upsample**ndim * (1 + bootstrap)
    limit = _physical_memory() // 2
    if needed <= limit:
        return
    causes = []
    if upsample > 1:
        causes.append(f"upsample={upsample}")
    if bootstrap:
        causes.append(f"bootstrap={bootstrap}")
    raise ValueError(
        f"with {' and '.join(causes)} the result would take {needed / 2**30:.3g} GiB, over the limit of "
        f"{limit / 2**30:.3g} GiB, which is half of the memory; ask for less, or give a Dask array"
    )


def _physical_memory() -> int:
    """Return the machine's memory in bytes."""
    if not hasattr(os, "sysconf"):  # Windows.
        return _ASSUMED_MEMORY
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
