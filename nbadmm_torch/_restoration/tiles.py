"""Applying a recipe to overlapping tiles, on Dask."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from nbadmm_torch._extras import require
from nbadmm_torch._restoration.frame import Frame, Window
from nbadmm_torch._restoration.recipe import Recipe

TILED_FROM = 1 << 24  # Pixels: above 4096², an image is tiled without being asked.
USUAL_TILE = {2: 1024, 3: 192}


def tiled(recipe: Recipe, frame: Frame, tile: tuple[int, ...], dtype: type) -> Any:
    """A lazy array with the scene and the expected measurement on its first axis."""
    dask, array = require("dask", "dask"), require("dask.array", "dask")
    shape, shared = frame.image.shape, dask.delayed(recipe, traverse=False)
    spans = [_spans(*axis, recipe.setup.boundary) for axis in zip(shape, tile, recipe.overlap(), strict=True)]
    blocks = np.empty([len(axis) for axis in spans], object)
    for at in itertools.product(*map(range, blocks.shape)):
        outer, inner = zip(*(axis[i] for axis, i in zip(spans, at, strict=True)), strict=True)
        part = frame
        for axis, index in enumerate(outer):
            part = part[(slice(None),) * axis + (index,)]
        task = dask.delayed(_render)(shared, vars(part), inner)
        blocks[at] = array.from_delayed(task, (2, *(s.stop - s.start for s in inner)), dtype)
    return array.block(blocks.tolist())


def computed(lazy: Any, advance: Callable[[float], None]) -> np.ndarray:
    """Compute on the active cluster; without one, a tile at a time, since each uses every core."""
    if require("dask.base", "dask").get_scheduler() is not None:
        return np.asarray(lazy.compute())
    result = np.empty(lazy.shape, lazy.dtype)
    windows = require("dask.array.core", "dask").slices_from_chunks(lazy.chunks)
    for done, window in enumerate(windows, 1):
        result[window] = lazy[window].compute(scheduler="synchronous")
        advance(done / len(windows))
    return result


def _spans(size: int, tile: int, overlap: int, boundary: str) -> list[tuple[slice | np.ndarray, slice]]:
    """Along one axis: what each tile reads, and the part of that which it keeps."""
    count = -(-size // tile)
    spans: list[tuple[slice | np.ndarray, slice]] = []
    # Even starts keep the half-resolution τ map of every tile in step with that of the whole.
    for start, stop in itertools.pairwise(
        sorted({size, *(size * i // count // 2 * 2 for i in range(count))})
    ):
        if boundary == "periodic" and count > 1:
            first = start - overlap
            spans.append((np.arange(first, stop + overlap) % size, slice(overlap, stop - first)))
        else:
            first = max(start - overlap, 0)
            spans.append((slice(first, stop + overlap), slice(start - first, stop - first)))
    return spans


def _render(recipe: Recipe, part: dict[str, Any], inner: Window) -> np.ndarray:
    return np.stack([image[inner] for image in recipe.render(Frame(**part))])
