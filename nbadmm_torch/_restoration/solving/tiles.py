"""Restoring a frame whole or in overlapping tiles, in this process or on Dask."""

import math
import sys
from collections.abc import Sequence

import numpy as np
import torch

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._arrays.parts import Tiling, scale_window
from nbadmm_torch._extras import require
from nbadmm_torch._restoration.check import Diagnosis
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.settings import ProgressCallback, Settings, progress_of_step
from nbadmm_torch._restoration.solving.layers import block_side, tile_alignment
from nbadmm_torch._restoration.solving.solver import Piece, Solver

# Sizes on the CPU, in pixels of the scene.
_LARGEST_WHOLE_FRAME = 1 << 24
_PLANE_TILE = 1024
_THIN_STACK = 96  # Planes. In a thicker stack, tiles must be narrower to need no more memory.
_THIN_STACK_TILE = 208
_THICK_STACK_TILE = 160

# The memory that a layer needs on a device, in numbers for each pixel of its grid and each PSF.
_NUMBERS_PER_PIXEL = 256
_USABLE_MEMORY = 0.7  # The share of a device's free memory that a tile may take.

# How far a pixel is noticeably affected by another.
_SMOOTHING_REACH = {2: 40, 3: 24}  # Pixels, by rank.
_REACH_PER_RELATIVE_NOISE = 16  # Pixels. Noisier frames are smoothed further.
_LIGHT_WITHIN_REACH = 0.95  # Of a PSF's light along one axis.


def restore_frame(solver: Solver, views: Sequence[Frame], progress: ProgressCallback) -> Piece:
    """Return the result for a whole frame. For a Dask array it is lazy, and checks only the middle tile."""
    settings = solver.settings
    image = views[0].image
    overlaps = [_choose_overlap(solver, axis) for axis in range(-settings.ndim, 0)]
    sides = _choose_tile(image, len(views), overlaps, settings)
    if sides is None:
        return solver.restore(views, tuple(slice(0, size) for size in image.shape), progress)
    tiling = Tiling(image.shape, sides, overlaps, settings.boundary == "periodic", tile_alignment(settings))
    if len(tiling.tiles) > 1:
        solver = solver.prepare_for_tiles(views, math.prod(map(len, tiling.tiles[tiling.middle].read)))
    if is_lazy(image) or _has_dask_scheduler():
        return _restore_on_dask(solver, views, tiling)
    return _restore_in_turn(solver, views, tiling, progress)


def _restore_in_turn(
    solver: Solver, views: Sequence[Frame], tiling: Tiling, progress: ProgressCallback
) -> Piece:
    """Restore one tile at a time. Without a cluster that is quickest, since each tile uses every core."""
    whole = Piece.zeros(views, solver.settings)
    diagnoses = []
    for number, tile in enumerate(tiling.tiles):
        parts = [view.part(tile.read) for view in views]
        piece = solver.restore(parts, tile.kept, progress_of_step(progress, number, len(tiling.tiles)))
        whole.scenes[:, *scale_window(tile.place, solver.settings.upsample)] = piece.scenes
        whole.fitted[:, *tile.place] = piece.fitted
        diagnoses.append(piece.diagnosis)
    return whole._replace(diagnosis=Diagnosis.combine(diagnoses))


def _has_dask_scheduler() -> bool:
    """Return whether the program has set up a Dask scheduler, such as a `distributed.Client`."""
    return "dask" in sys.modules and require("dask.base", "dask").get_scheduler() is not None


def _restore_on_dask(solver: Solver, views: Sequence[Frame], tiling: Tiling) -> Piece:
    """Restore each tile as a Dask task. The tasks are computed now, unless the frame is a Dask array."""
    dask = require("dask", "dask")
    settings = solver.settings
    shared_solver = dask.delayed(solver, traverse=False)
    jobs = [([view.part(tile.read) for view in views], tile.kept) for tile in tiling.tiles]
    tasks = [dask.delayed(Solver.restore)(shared_solver, *job) for job in jobs]
    scenes = tiling.assemble_lazily(
        (task.scenes for task in tasks), settings.dtype, (1 + settings.bootstrap,), settings.upsample
    )
    fitted = tiling.assemble_lazily((task.fitted for task in tasks), settings.dtype, (len(views),))
    if is_lazy(views[0].image):
        return Piece(scenes, fitted, solver.restore(*jobs[tiling.middle]).diagnosis)
    scenes, fitted, diagnoses = dask.compute(scenes, fitted, [task.diagnosis for task in tasks])
    return Piece(scenes, fitted, Diagnosis.combine(diagnoses))


def _choose_overlap(solver: Solver, axis: int) -> int:
    """Return how many detector pixels a tile reads beyond its edges: as far as smoothing and blur reach."""
    settings = solver.settings
    reach = _SMOOTHING_REACH[settings.ndim] + _REACH_PER_RELATIVE_NOISE * solver.runner.relative_noise
    reach *= block_side(settings)
    if settings.psf is not None:
        profile = settings.psf.psfs.movedim(axis, 0).flatten(1).sum(1)
        distance = abs(np.arange(len(profile)) - len(profile) // 2)
        enclosed_light = np.bincount(distance, profile).cumsum()
        reach += 2 * np.sum(enclosed_light < _LIGHT_WITHIN_REACH * enclosed_light[-1])
    alignment = tile_alignment(settings)
    return alignment * math.ceil(reach / settings.upsample / alignment)


def _choose_tile(
    image: np.ndarray, view_count: int, overlaps: Sequence[int], settings: Settings
) -> tuple[int, ...] | None:
    """Return the size of a tile in detector pixels, or `None` to restore the frame whole."""
    if settings.tile is not None:
        return settings.tile
    if image.size * settings.upsample**image.ndim <= _LARGEST_WHOLE_FRAME and not is_lazy(image):
        side = max(image.shape)
    elif image.ndim == 2:
        side = math.ceil(_PLANE_TILE / settings.upsample)
    elif len(image) <= _THIN_STACK:
        side = math.ceil(_THIN_STACK_TILE / settings.upsample)
    else:
        side = math.ceil(_THICK_STACK_TILE / settings.upsample)

    free_bytes = measure_free_memory(settings.device)
    if free_bytes is not None:
        side = _shrink_to_fit(side, _USABLE_MEMORY * free_bytes, image.shape, view_count, overlaps, settings)
    if side >= max(image.shape) and not is_lazy(image):
        return None
    return (side,) * image.ndim


def _shrink_to_fit(
    side: int,
    usable_bytes: float,
    shape: tuple[int, ...],
    view_count: int,
    overlaps: Sequence[int],
    settings: Settings,
) -> int:
    """Return `side`, halved until a tile with its overlap and the layer's margins fits in `usable_bytes`."""
    blurs = view_count * (len(settings.psf.psfs) if settings.psf else 1)
    bytes_per_pixel = _NUMBERS_PER_PIXEL * np.dtype(settings.dtype).itemsize * blurs
    margins = settings.psf.psfs.shape[-len(shape) :] if settings.psf else (0,) * len(shape)
    while True:
        pixels = 1
        for size, overlap, margin in zip(shape, overlaps, margins, strict=True):
            pixels *= settings.upsample * min(side + 2 * overlap, size) + margin
        if pixels * bytes_per_pixel <= usable_bytes:
            return side
        if side <= 2 * tile_alignment(settings):
            raise ValueError(
                f"device {settings.device} has {usable_bytes / 2**30:.2g} GiB to spare, and the smallest "
                f"tile needs about {pixels * bytes_per_pixel / 2**30:.2g} GiB; free some, or use the CPU"
            )
        side = math.ceil(side / 2)


def measure_free_memory(device: torch.device) -> int | None:
    """Return the bytes that new tensors can take on an accelerator, or `None` if the device cannot tell."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if device.type not in ("cuda", "xpu"):
        return None
    backend = getattr(torch, device.type)
    free_bytes, _ = backend.mem_get_info(device)
    cached_bytes = backend.memory_reserved(device) - backend.memory_allocated(device)
    return free_bytes + cached_bytes
