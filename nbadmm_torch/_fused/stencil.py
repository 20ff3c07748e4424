"""D and Dᵀ on the lanes from column k of one row, in (batch, depth, height, width) arrays.

A 2-D image has height 1: its rows are the depth, and the middle component of its gradient is zero.
Fields of vectors have a further first axis, of two or three components.

Threads take bands of slices. Dᵀ reaches one slice ahead, so what the last slice of a band owes the
next band waits in a `spill` slice until all threads are done.
"""

import numpy as np
from numpy import ndarray

from nbadmm_torch._fused.jit import compiled, helper, share
from nbadmm_torch._fused.lanes import WIDTH, Lanes, filled, is_lane, shifted, total, where
from nbadmm_torch._fused.memory import load, store

Row = tuple[int, int, int]  # The image, the slice and the row in it.
Vector = tuple[Lanes, Lanes, Lanes]


def spill_for(images: ndarray) -> ndarray:
    """Bands have up to 16 slices, and come in fours, for threads to share evenly."""
    batch, depth, height, width = images.shape
    return np.zeros((batch, min(depth, 4 * -(-depth // 64)), height, width), images.dtype)


@compiled
def settle(spill: ndarray, out: ndarray) -> None:
    """Add what each band spilled to the first slice of the next."""
    batch, bands, height, width = spill.shape
    for b, band, j in np.ndindex(batch, bands, height):
        row, owed = out[b, share(out.shape[1], (band + 1) % bands, bands).start, j], spill[b, band, j]
        for k in range(0, width, WIDTH):
            store(row, k, load(row, k) + load(owed, k))


@helper
def dot(x: Vector, y: Vector) -> Lanes:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@helper
def load_vector(field: ndarray, at: Row, k: int) -> Vector:
    middle = load(field[1][at], k) if len(field) == 3 else filled(field, 0)
    return load(field[0][at], k), middle, load(field[-1][at], k)


@helper
def store_vector(field: ndarray, at: Row, k: int, vector: Vector) -> None:
    store(field[0][at], k, vector[0])
    if len(field) == 3:
        store(field[1][at], k, vector[1])
    store(field[-1][at], k, vector[2])


@helper
def differences(image: ndarray, at: Row, k: int, weights: ndarray) -> tuple[Lanes, Vector]:
    """The lanes of the image, and those of D·image."""
    (b, i, j), (_, depth, height, width), row = at, image.shape, image[at]
    here = load(row, k)
    behind = load(image[b, i + 1 if i + 1 < depth else 0, j], k)
    below = load(image[b, i, j + 1 if j + 1 < height else 0], k)
    right = where(is_lane(width - 1 - k), row[0], load(row, k + 1))
    return here, (weights[0] * (behind - here), weights[1] * (below - here), weights[2] * (right - here))


@helper
def cut(vector: Vector, shape: tuple[int, int, int, int], at: Row, k: int) -> Vector:
    """Zero the differences that wrap around the grid."""
    first, middle, last = vector
    zero = filled(first, 0)
    return (
        first if at[1] + 1 < shape[1] else zero,
        middle if at[2] + 1 < shape[2] else zero,
        where(is_lane(shape[3] - 1 - k), zero, last),
    )


@helper
def adjoint(
    base: Lanes, vector: Vector, before: Lanes, j: int, k: int, weights: ndarray, spill: ndarray, out: ndarray
) -> Lanes:
    """Write `base` plus Dᵀ·vector to the slice `out`. Lanes, rows and slices must come in order.

    Each pixel hands its components on to the neighbours ahead. Along a row that goes by way of the
    result, which is the next call's `before`. Between rows and slices it goes by way of `spill`.
    """
    height, width = out.shape
    first, middle, last = weights[0] * vector[0], weights[1] * vector[1], weights[2] * vector[2]
    store(out[j], k, base - first - middle - last + shifted(before, last) + load(spill[j], k))
    store(spill[j], k, first)
    if height > 1:
        below = spill[j + 1] if j + 1 < height else out[0]
        store(below, k, load(below, k) + middle)
    if k + WIDTH >= width:
        out[j, 0] += total(where(is_lane(width - 1 - k), last, 0))
    return last
