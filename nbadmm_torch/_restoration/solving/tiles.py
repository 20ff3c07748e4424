"""Restoring a frame whole or in overlapping tiles, here or on Dask."""

import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._arrays.parts import Tiling, finer_window
from nbadmm_torch._extras import require
from nbadmm_torch._layer.unet import STRIDE
from nbadmm_torch._restoration.check import Diagnosis
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.settings import Progress, progress_of_step
from nbadmm_torch._restoration.solving.solver import Piece, Solver

_TILED_FROM = 1 << 24  # Pixels: above 4096², an image is tiled without being asked.
_THIN_STACK = 96  # Planes. In a thicker stack, tiles must be narrower to need no more memory.
_SMOOTHING, _LIGHT_WITHIN_REACH = {2: 40, 3: 24}, 0.95  # Pixels, by rank; and of a PSF's light along an axis.


def restore_frame(solver: Solver, views: Sequence[Frame], progress: Progress) -> Piece:
    """The images are lazy if the frame is. The diagnosis is then that of its middle tile."""
    settings, shape, lazy = solver.caller.settings, views[0].image.shape, is_lazy(views[0].image)
    n, wraps = settings.upsample, settings.geometry.boundary == "periodic"
    if settings.tile is None and not lazy and math.prod(shape) * n ** len(shape) <= _TILED_FROM:
        return solver.restore(views, tuple(slice(0, size) for size in shape), progress)
    side = 1024 if len(shape) == 2 else 208 if shape[0] <= _THIN_STACK else 160
    # Aligned starts keep the networks' coarse grids in every tile in step with those of the whole.
    tiling = Tiling(shape, settings.tile or (-(-side // n),) * len(shape), _overlaps(solver), wraps, STRIDE)
    parts = [([view.part(tile.read) for view in views], tile.kept) for tile in tiling.tiles]
    if lazy or ("dask" in sys.modules and require("dask.base", "dask").get_scheduler() is not None):
        dask = require("dask", "dask")
        shared = dask.delayed(solver, traverse=False)
        tasks = [dask.delayed(Solver.restore)(shared, *part) for part in parts]
        scenes = tiling.lazily((task[0] for task in tasks), settings.dtype, (1 + settings.bootstrap,), n)
        fitted = tiling.lazily((task[1] for task in tasks), settings.dtype, (len(views),))
        if lazy:
            return Piece(scenes, fitted, solver.restore(*parts[tiling.middle]).diagnosis)
        scenes, fitted, diagnoses = dask.compute(scenes, fitted, [task[2] for task in tasks])
        return Piece(scenes, fitted, Diagnosis.total(diagnoses))
    # With no cluster, a tile at a time is quickest, since each one uses every core.
    (scenes, fitted, _), diagnoses = Piece.blank(views, settings), []
    for done, (part, tile) in enumerate(zip(parts, tiling.tiles, strict=True)):
        piece = solver.restore(*part, progress_of_step(progress, done, len(parts)))
        scenes[:, *finer_window(tile.place, n)], fitted[:, *tile.place] = piece.scenes, piece.fitted
        diagnoses.append(piece.diagnosis)
    return Piece(scenes, fitted, Diagnosis.total(diagnoses))


def _overlaps(solver: Solver) -> Iterator[int]:
    """How far along each axis a pixel is noticeably affected by another: by smoothing, and by the blur."""
    settings, noise = solver.caller.settings, solver.caller.statistics.relative_noise.item()
    for axis in range(-settings.ndim, 0):
        profile = settings.blur.psfs.movedim(axis, 0).flatten(1).sum(1) if settings.blur else [1.0]
        light = np.bincount(abs(np.arange(len(profile)) - len(profile) // 2), profile).cumsum()
        reach = _SMOOTHING[settings.ndim] + 16 * noise + 2 * np.sum(light < _LIGHT_WITHIN_REACH * light[-1])
        yield STRIDE * math.ceil(reach / settings.upsample / STRIDE)
