"""Telling the zeros that registration and stitching leave from zeros that were measured.

Light fades to zero through single counts. Padding ends in a step, up to a level that no noise takes to zero.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nbadmm_torch._restoration.frame import Frame

_PIXELS = 1 << 15  # Read along each axis of a frame.
_DEPTH = 6  # Pixels of a profile. The last two lie beyond the reach of cubic interpolation.
_FEWEST = 4  # Profiles.
_NOISY = 0.3  # The mean step between neighbours over their level, when that is four standard deviations.
_LEVEL = 0.7  # The second pixel over the last. A blurred edge on true darkness is still climbing.
_RAGGED = 2.0  # The mean step at the rim over that further in, from which the rim is mixed with padding.


def fringe_of_padding(frames: Sequence[Frame]) -> int | None:
    """`None` if zeros are measurements. Otherwise, how many pixels next to them interpolation spoiled."""
    profiles = np.concatenate([np.empty((0, _DEPTH)), *(p for frame in frames for p in _profiles(frame))])
    steps = np.abs(np.diff(profiles))
    if len(profiles) < _FEWEST or not steps[:, -1].any():
        return None
    count, level = steps[:, -1][steps[:, -1] > 0].min(), np.abs(profiles[:, -2:]).mean(1)
    noisy = np.mean((steps[:, -1] + count) / np.maximum(level, steps[:, -1] + count)) > _NOISY
    if noisy or np.median(np.abs(profiles[:, 1]) - _LEVEL * np.abs(profiles[:, -1])) < 0:
        return None
    ragged = steps.mean(0) > _RAGGED * steps[:, -1].mean()
    return int(ragged[:3].cumprod().sum())


def padding_in(image: np.ndarray, fringe: int) -> np.ndarray:
    """The zeros, and their fringe within each plane."""
    padding = image == 0
    for axis in (-2, -1) * fringe:
        lines = np.moveaxis(padding, axis, 0)
        lines[1:] |= lines[:-1]
        lines[:-1] |= lines[1:]
    return padding


def _profiles(frame: Frame) -> Iterator[np.ndarray]:
    """What follows a zero, on lines that cross the whole frame in each direction."""
    shape = frame.image.shape
    stride = math.ceil((math.prod(shape) / _PIXELS) ** (1 / (len(shape) - 1)))
    for axis in (axis for axis, size in enumerate(shape) if size > _DEPTH):
        across = [slice(min(stride, size) // 2, None, stride) for size in shape]
        part = frame[(*across[:axis], slice(None), *across[axis + 1 :])].in_memory()
        if part.image.all():
            continue
        lines = np.moveaxis(np.where(part.observed(), part.image, np.nan), axis, -1)
        for direction in (lines, lines[..., ::-1]):
            runs = sliding_window_view(direction, _DEPTH + 1, axis=-1)
            found = runs[(runs[..., 0] == 0) & (runs[..., 1] != 0)][:, 1:]
            yield found[np.isfinite(found).all(1)]
