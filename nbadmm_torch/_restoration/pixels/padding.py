"""Telling the zeros that registration and stitching leave from zeros that were measured.

Light fades to zero through single counts. Padding ends in a step, up to a level that no noise takes to zero.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from nbadmm_torch._arrays.parts import spread_runs
from nbadmm_torch._restoration.frame import Frame

_PIXELS_READ = 1 << 15  # Along each axis of a frame.
_PROFILE = 6  # Pixels after a zero. The last two lie beyond the reach of cubic interpolation.
_FEWEST_PROFILES = 4
_NOISY_STEP = 0.3  # The mean step between neighbours over their level, when that is four standard deviations.
_STILL_CLIMBING = 0.7  # The second pixel over the last, as at a blurred edge on true darkness.
_MIXED_STEP = 2.0  # The mean step at the rim over that further in, from which the rim is mixed with padding.


def padding_fringe(frames: Sequence[Frame]) -> int | None:
    """`None` if zeros are measurements. Otherwise, how many pixels next to them interpolation spoiled."""
    profiles = np.concatenate([np.empty((0, _PROFILE)), *(p for frame in frames for p in _profiles(frame))])
    steps = np.abs(np.diff(profiles))
    if len(profiles) < _FEWEST_PROFILES or not (inner := steps[:, -1]).any():
        return None
    noise, level = inner + inner[inner > 0].min(), np.abs(profiles[:, -2:]).mean(1)
    climbing = np.median(np.abs(profiles[:, 1]) - _STILL_CLIMBING * np.abs(profiles[:, -1])) < 0
    if climbing or np.mean(noise / np.maximum(level, noise)) > _NOISY_STEP:
        return None
    return int((steps.mean(0) > _MIXED_STEP * inner.mean())[:3].cumprod().sum())


def find_padding(fringe: int, part: Frame) -> np.ndarray:
    """The zeros, and their fringe within each plane."""
    return ndimage.maximum_filter(part.image == 0, 2 * fringe + 1, axes=(-2, -1))


def _profiles(frame: Frame) -> Iterator[np.ndarray]:
    """What follows a zero, on lines that cross the whole frame in each direction."""
    shape = frame.image.shape
    stride = math.ceil((math.prod(shape) / _PIXELS_READ) ** (1 / (len(shape) - 1)))
    across = [spread_runs(size, 1, size // stride + 2)[:, 0] for size in shape]
    for axis in (axis for axis, size in enumerate(shape) if size > _PROFILE):
        part = frame.part((*across[:axis], np.arange(shape[axis]), *across[axis + 1 :])).load()
        if part.image.all():
            continue
        lines = np.moveaxis(np.where(part.observed(), part.image, np.nan), axis, -1)
        for direction in (lines, lines[..., ::-1]):
            runs = sliding_window_view(direction, _PROFILE + 1, axis=-1)
            found = runs[(runs[..., 0] == 0) & (runs[..., 1] != 0)][:, 1:]
            yield found[np.isfinite(found).all(1)]
