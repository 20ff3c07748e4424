"""Applying a recipe to overlapping tiles: one after another, or on Dask."""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nbadmm_torch._extras import require
from nbadmm_torch._restoration.frame import Frame, Window
from nbadmm_torch._restoration.inputs import is_lazy
from nbadmm_torch._restoration.recipe import Recipe

TILED_FROM = 1 << 24  # Pixels: above 4096², an image is tiled without being asked.
USUAL_TILE = {2: 1024, 3: 192}

Span = tuple[slice | np.ndarray, slice, slice]  # What a tile reads, the part it keeps, and where that goes.


def render_tiled(
    recipe: Recipe, frame: Frame, tile: tuple[int, ...], advance: Callable[[float], None]
) -> Any:
    """The scene and the expected measurement, stacked. Lazy if the image is."""
    axes = zip(frame.image.shape, tile, recipe.overlap(), strict=True)
    spans = [_spans(*axis, recipe.setup.boundary) for axis in axes]
    if is_lazy(frame.image):
        return _graph(recipe, frame, spans)
    if "dask" in sys.modules and require("dask.base", "dask").get_scheduler() is not None:
        return np.asarray(_graph(recipe, frame, spans).compute())
    # With no cluster, a tile at a time is quickest, since each one uses every core.
    result, count = (
        np.empty((2, *frame.image.shape), recipe.setup.array_dtype),
        np.prod(list(map(len, spans))),
    )
    for done, (part, kept, place) in enumerate(_tiles(frame, spans), 1):
        result[:, *place] = _render(recipe, vars(part), kept)
        advance(done / count)
    return result


def _graph(recipe: Recipe, frame: Frame, spans: list[list[Span]]) -> Any:
    dask, array = require("dask", "dask"), require("dask.array", "dask")
    shared, blocks = dask.delayed(recipe, traverse=False), np.empty([len(axis) for axis in spans], object)
    for at, (part, kept, _) in zip(np.ndindex(blocks.shape), _tiles(frame, spans), strict=True):
        task = dask.delayed(_render)(shared, vars(part), kept)
        blocks[at] = array.from_delayed(
            task, (2, *(s.stop - s.start for s in kept)), recipe.setup.array_dtype
        )
    return array.block(blocks.tolist())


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
    # Even starts keep the half-resolution τ map of every tile in step with that of the whole.
    for start, stop in itertools.pairwise(
        sorted({size, *(size * i // count // 2 * 2 for i in range(count))})
    ):
        first = start - overlap if wraps else max(start - overlap, 0)
        read = np.arange(first, stop + overlap) % size if wraps else slice(first, stop + overlap)
        spans.append((read, slice(start - first, stop - first), slice(start, stop)))
    return spans


def _render(recipe: Recipe, part: dict[str, Any], kept: Window) -> np.ndarray:
    return np.stack([image[kept] for image in recipe.render(Frame(**part))])
