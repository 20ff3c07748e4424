"""Parts of NumPy and Dask arrays: samples, overlapping tiles, and finer or coarser grids."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._extras import require

Map: TypeAlias = float | np.ndarray  # One number, or an array of an image's shape.
Window: TypeAlias = tuple[slice, ...]
Indices: TypeAlias = tuple[np.ndarray, ...]  # One array of indices for each axis.


def spread_runs(size: int, length: int, count: int) -> np.ndarray:
    """Return about `count` runs of `length` consecutive indices, spread over an axis, as rows of an array.

    The runs lie symmetrically, so flipping the axis selects the same pixels.
    """
    last_start = max(size - length, 0)
    first_half = np.linspace(0, last_start, count)[: (count + 1) // 2].astype(int)
    starts = np.union1d(first_half, last_start - first_half)
    return starts[:, None] + np.arange(min(length, size))


def select(array: np.ndarray, indices: Indices) -> np.ndarray:
    """Return the entries at every combination of `indices`: lazily for Dask, and as a view where possible."""
    if all((np.diff(index) == 1).all() for index in indices):
        return array[tuple(slice(int(index[0]), int(index[-1]) + 1) for index in indices)]
    if not is_lazy(array):
        return array[np.ix_(*indices)]
    for axis, index in enumerate(indices):  # Dask takes one array of indices at a time.
        array = np.take(array, index, axis)
    return array


def repeat_pixels(values: Map, factor: int) -> np.ndarray:
    """Return `values` on a grid `factor` times finer, each pixel repeated as a square or a cube."""
    array = np.asarray(values)
    if factor == 1:
        return array
    return np.kron(array, np.ones((factor,) * array.ndim, array.dtype))


def sum_blocks(values: np.ndarray, factor: int) -> np.ndarray:
    """Return `values` on a grid `factor` times coarser, each pixel being the sum of a square or a cube."""
    if factor == 1:
        return values
    split_shape = [part for size in values.shape for part in (size // factor, factor)]
    return values.reshape(split_shape).sum(tuple(range(1, len(split_shape), 2)))


def scale_window(window: Window, factor: int) -> Window:
    """Return the same window on a grid `factor` times finer."""
    return tuple(slice(factor * span.start, factor * span.stop) for span in window)


class Tile(NamedTuple):
    """One tile of an image."""

    read: Indices  # The pixels of the image that it reads, its overlap included.
    kept: Window  # The part of those pixels that goes into the result.
    place: Window  # Where that part lies in the image.


class Tiling:
    """Overlapping tiles that cover an image.

    Args:
        shape: The shape of the image.
        sides: The size that a tile should have along each axis, without its overlap.
        overlaps: The pixels that a tile reads beyond each of its edges, along each axis.
        wraps: Whether an overlap goes on at the opposite edge of the image.
        stride: Tiles start at multiples of this.
    """

    def __init__(
        self,
        shape: Sequence[int],
        sides: Sequence[int],
        overlaps: Iterable[int],
        wraps: bool = False,
        stride: int = 1,
    ) -> None:
        spans = [_split_axis(*axis, wraps, stride) for axis in zip(shape, sides, overlaps, strict=True)]
        self._grid_shape = tuple(map(len, spans))
        self.tiles = [Tile(*zip(*tile, strict=True)) for tile in itertools.product(*spans)]
        self.middle = int(np.ravel_multi_index([count // 2 for count in self._grid_shape], self._grid_shape))

    def assemble_lazily(
        self, tasks: Iterable[object], dtype: DTypeLike, leading: tuple[int, ...] = (), upsample: int = 1
    ) -> np.ndarray:
        """Return one Dask array of shape (*leading, *image), on a grid `upsample` times finer.

        `tasks` has a delayed computation for each tile, which gives that tile's kept part.
        """
        dask_array = require("dask.array", "dask")
        blocks = np.empty(self._grid_shape, object)
        for position, tile, task in zip(np.ndindex(self._grid_shape), self.tiles, tasks, strict=True):
            shape = leading + tuple(upsample * (span.stop - span.start) for span in tile.kept)
            blocks[position] = dask_array.from_delayed(task, shape, dtype)
        return dask_array.block(blocks.tolist())


def _split_axis(
    size: int, side: int, overlap: int, wraps: bool, stride: int
) -> list[tuple[np.ndarray, slice, slice]]:
    """Return the three fields of a `Tile` along one axis, for each tile on that axis."""
    count = math.ceil(size / side)
    starts = {size * i // count // stride * stride for i in range(count)}
    spans = []
    for start, stop in itertools.pairwise(sorted({*starts, size})):
        read = np.arange(start - overlap, stop + overlap)
        if not wraps or count == 1:
            read = read[(read >= 0) & (read < size)]
        first = int(read[0])
        spans.append((read % size, slice(start - first, stop - first), slice(start, stop)))
    return spans
