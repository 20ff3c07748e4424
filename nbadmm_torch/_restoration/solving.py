"""Step 4: applying a recipe to a frame, whole or in overlapping tiles, here or on Dask."""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._extras import require
from nbadmm_torch._layer.deep import STRIDE
from nbadmm_torch._restoration.check import Evidence
from nbadmm_torch._restoration.frame import Frame, Window, finer
from nbadmm_torch._restoration.recipe import Recipe, Rendering

TILED_FROM = 1 << 24  # Pixels: above 4096², an image is tiled without being asked.
_THIN = 96  # Planes. In a thicker stack, tiles must be narrower to need no more memory.

Span = tuple[slice | np.ndarray, slice, slice]  # What a tile reads, the part it keeps, and where that goes.


def usual_tile(shape: tuple[int, ...]) -> int:
    return 1024 if len(shape) == 2 else 208 if shape[0] <= _THIN else 160


def solve(recipe: Recipe, frame: Frame, advance: Callable[[float], None]) -> Rendering:
    """The images are lazy if the frame is. The evidence is then that of its middle tile."""
    if recipe.setup.tile is None:
        return recipe.render(frame)
    axes = zip(frame.image.shape, recipe.setup.tile, recipe.overlap(), strict=True)
    spans = [_spans(*axis, recipe.setup.geometry.boundary) for axis in axes]
    if is_lazy(frame.image):
        part, kept, _ = next(_tiles(frame, [[axis[len(axis) // 2]] for axis in spans]))
        scene, fitted, _ = _graph(recipe, frame, spans)
        return Rendering(scene, fitted, recipe.render(part, kept).evidence)
    if "dask" in sys.modules and require("dask.base", "dask").get_scheduler() is not None:
        scene, fitted, parts = require("dask", "dask").compute(*_graph(recipe, frame, spans))
        return Rendering(scene, fitted, Evidence.total(parts))
    # With no cluster, a tile at a time is quickest, since each one uses every core.
    n, dtype = recipe.setup.upsample, recipe.setup.array_dtype
    scene, fitted = (np.empty([k * size for size in frame.image.shape], dtype) for k in (n, 1))
    parts, count = [], np.prod(list(map(len, spans)))
    for part, kept, place in _tiles(frame, spans):
        scene[finer(place, n)], fitted[place], evidence = recipe.render(part, kept)
        parts.append(evidence)
        advance(len(parts) / count)
    return Rendering(scene, fitted, Evidence.total(parts))


def _graph(recipe: Recipe, frame: Frame, spans: list[list[Span]]) -> tuple[Any, Any, list[Any]]:
    """The scene and the expected measurement as Dask arrays, and each tile's delayed evidence."""
    dask, array = require("dask", "dask"), require("dask.array", "dask")
    shared, blocks = dask.delayed(recipe, traverse=False), np.empty([2, *map(len, spans)], object)
    evidence = []
    for at, (part, kept, _) in zip(np.ndindex(blocks.shape[1:]), _tiles(frame, spans), strict=True):
        task = dask.delayed(Recipe.render)(shared, part, kept)
        for index, window in enumerate((finer(kept, recipe.setup.upsample), kept)):
            shape = tuple(span.stop - span.start for span in window)
            blocks[index, *at] = array.from_delayed(task[index], shape, recipe.setup.array_dtype)
        evidence.append(task[2])
    return array.block(blocks[0].tolist()), array.block(blocks[1].tolist()), evidence


def _tiles(frame: Frame, spans: list[list[Span]]) -> Iterator[tuple[Frame, Window, Window]]:
    for choice in itertools.product(*spans):
        read, kept, place = zip(*choice, strict=True)
        part = frame
        for axis, index in enumerate(read):
            part = part[(slice(None),) * axis + (index,)]
        yield part, kept, place


def _spans(size: int, tile: int, overlap: int, boundary: str) -> list[Span]:
    count, spans = -(-size // tile), list[Span]()
    wraps = boundary == "periodic" and count > 1
    # Aligned starts keep the networks' coarse grids in every tile in step with those of the whole.
    for start, stop in itertools.pairwise(
        sorted({size, *(size * i // count // STRIDE * STRIDE for i in range(count))})
    ):
        first = start - overlap if wraps else max(start - overlap, 0)
        read = np.arange(first, stop + overlap) % size if wraps else slice(first, stop + overlap)
        spans.append((read, slice(start - first, stop - first), slice(start, stop)))
    return spans
