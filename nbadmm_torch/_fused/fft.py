"""Kernels of the real FFT, laid out as `torch.fft.rfftn` lays it out.

Libraries transform a line at a time, which leaves wide registers mostly idle on lines as short as an
image's. Here neighbouring lines go through Stockham's algorithm together, as lanes of alternate real and
imaginary parts. Only the forward transform exists: the inverse is the same with its indices negated.

A `plan` has the radices of a length n, and the n roots of unity as rows of (cos, −sin). Each thread has two
rows of `scratch`, with room for n lanes, rounded up to whole squares.
"""

import numpy as np
from numpy import ndarray

from nbadmm_torch._fused.jit import Kernel, compiled, helper, share
from nbadmm_torch._fused.lanes import WIDTH, Lanes, filled, is_even_lane, swapped, where
from nbadmm_torch._fused.memory import get, load, put, store, transpose


@helper
def _times_i(x: Lanes) -> Lanes:
    return swapped(x) * where(is_even_lane(), filled(x, -1), 1)


@helper
def _turned(x: Lanes, roots: ndarray, index: int) -> Lanes:
    return x * roots[np.uint64(index), 0] + _times_i(x) * roots[np.uint64(index), 1]


@helper
def _butterfly(
    radix: int, x: ndarray, y: ndarray, roots: ndarray, twiddle: int, offset: int, stride: int
) -> None:
    """One short transform, from lanes of x that lie far apart to lanes of y that lie `stride` apart."""
    gap, read, write = len(roots) // radix, twiddle + offset, radix * twiddle + offset
    first = get(x, read)
    if radix == 2:
        put(y, write, first + get(x, read + gap))
        put(y, write + stride, _turned(first - get(x, read + gap), roots, twiddle))
    elif radix == 4:
        second, third, fourth = get(x, read + gap), get(x, read + 2 * gap), get(x, read + 3 * gap)
        a, b, c, d = first + third, second + fourth, first - third, _times_i(second - fourth)
        put(y, write, a + b)
        put(y, write + stride, _turned(c - d, roots, twiddle))
        put(y, write + 2 * stride, _turned(a - b, roots, 2 * twiddle))
        put(y, write + 3 * stride, _turned(c + d, roots, 3 * twiddle))
    else:  # For an odd radix, the outputs k and −k share their sums of cosines and of sines.
        for k in range(1, radix // 2 + 1):
            total, cosines, sines = first, first, filled(x, 0)
            for m in range(1, radix // 2 + 1):
                a, b = get(x, read + m * gap), get(x, read + (radix - m) * gap)
                root = np.uint64(k * m % radix * gap)
                total += a + b
                cosines += roots[root, 0] * (a + b)
                sines += roots[root, 1] * (a - b)
            if k == 1:
                put(y, write, total)
            ahead, behind = cosines + _times_i(sines), cosines - _times_i(sines)
            if twiddle:
                ahead = _turned(ahead, roots, k * twiddle)
                behind = _turned(behind, roots, (radix - k) * twiddle)
            put(y, write + k * stride, ahead)
            put(y, write + (radix - k) * stride, behind)


@helper
def _pass(radix: int, x: ndarray, y: ndarray, roots: ndarray, stride: int) -> None:
    for twiddle in range(0, len(roots) // radix, stride):
        for offset in range(stride):
            _butterfly(radix, x, y, roots, twiddle, offset, stride)


@compiled
def transform(scratch: ndarray, row: int, radices: ndarray, roots: ndarray) -> int:
    """Transform one row of `scratch`, and return the index of the row that has the result."""
    stride = 1
    for radix in radices:
        x, y = scratch[row], scratch[1 - row]
        # LLVM unrolls each copy for its radix. For a bare literal, Numba would compile the helpers anew.
        if radix == 4:
            _pass(np.intp(4), x, y, roots, stride)
        elif radix == 3:
            _pass(np.intp(3), x, y, roots, stride)
        elif radix == 5:
            _pass(np.intp(5), x, y, roots, stride)
        elif radix == 7:
            _pass(np.intp(7), x, y, roots, stride)
        else:
            _pass(radix, x, y, roots, stride)
        stride, row = stride * radix, 1 - row
    return row


@helper
def transform_columns(plane: ndarray, k: int, scratch: ndarray, radices: ndarray, roots: ndarray) -> int:
    """The same for the lanes from column k of a plane."""
    for j in range(len(plane)):
        put(scratch[0], j, load(plane[j], k))
    return transform(scratch, np.intp(0), radices, roots)


@helper
def write_columns(plane: ndarray, k: int, line: ndarray, inverse: bool) -> None:
    for j in range(len(plane)):
        store(plane[j], k, get(line, len(plane) - j if inverse and j else j))


@Kernel
def columns(
    thread: int,
    threads: int,
    spectrum: ndarray,
    inverse: bool,
    radices: ndarray,
    roots: ndarray,
    scratch: ndarray,
) -> None:
    """In place, along the middle one of three axes. The last has real and imaginary parts."""
    count, _, parts = spectrum.shape
    own, chunks = scratch[thread], -(-parts // WIDTH)
    for task in share(count * chunks, thread, threads):
        plane, k = spectrum[task // chunks], task % chunks * WIDTH
        write_columns(plane, k, own[transform_columns(plane, k, own, radices, roots)], inverse)


@compiled
def _gather(rows: ndarray, line: ndarray, squares: ndarray) -> None:
    """Turn up to WIDTH rows into a line of lanes, one row in each lane. Memory is read in its order."""
    starts = range(0, rows.shape[1], WIDTH)
    for j in range(WIDTH):
        for k in starts:
            put(squares, k + j, load(rows[j], k) if j < len(rows) else filled(squares, 0))
    for k in starts:
        transpose(squares[k * WIDTH :], line[k * WIDTH :])


@compiled
def _scatter(rows: ndarray, line: ndarray, squares: ndarray) -> None:
    """The inverse of `_gather`."""
    starts = range(0, rows.shape[1], WIDTH)
    for k in starts:
        transpose(line[k * WIDTH :], squares[k * WIDTH :])
    for j in range(len(rows)):
        for k in starts:
            store(rows[j], k, get(squares, k + j))


@Kernel
def rows(
    thread: int,
    threads: int,
    image: ndarray,
    spectrum: ndarray,
    radices: ndarray,
    roots: ndarray,
    scratch: ndarray,
) -> None:
    """Along the last axis of (batch, rows, width), for as many frequencies as `spectrum` has room.

    Two neighbouring rows travel as one complex one, and their symmetries part them again.
    """
    batch, height, n = image.shape
    own, blocks = scratch[thread], -(-height // WIDTH)
    for task in share(batch * blocks, thread, threads):
        b, j = task // blocks, task % blocks * WIDTH
        _gather(image[b, j : j + WIDTH], own[0], own[1])
        row = transform(own, np.intp(0), radices, roots)
        both, parted = own[row], own[1 - row]
        for k in range(spectrum.shape[2] // 2):
            here, opposite = get(both, k), get(both, n - k if k else 0)
            put(parted, 2 * k, 0.5 * (opposite + here))
            put(parted, 2 * k + 1, 0.5 * _times_i(opposite - here))
        _scatter(spectrum[b, j : j + WIDTH], parted, both)


@Kernel
def inverse_rows(
    thread: int,
    threads: int,
    image: ndarray,
    spectrum: ndarray,
    scale: float,
    radices: ndarray,
    roots: ndarray,
    scratch: ndarray,
) -> None:
    """The way back, times `scale`. Frequencies that `spectrum` lacks are zero."""
    batch, height, n = image.shape
    own, blocks, zero = scratch[thread], -(-height // WIDTH), filled(image, 0)
    for task in share(batch * blocks, thread, threads):
        b, j = task // blocks, task % blocks * WIDTH
        both, parted = own[0], own[1]
        _gather(spectrum[b, j : j + WIDTH], parted, both)
        for k in range(n // 2 + 1):
            real = imaginary = zero
            if 2 * k < spectrum.shape[2]:
                real, imaginary = scale * get(parted, 2 * k), scale * _times_i(get(parted, 2 * k + 1))
            if 0 < 2 * k < n:
                put(both, k, real - imaginary)
                put(both, n - k, real + imaginary)
            else:
                put(both, k, real)
        row = transform(own, np.intp(0), radices, roots)
        _scatter(image[b, j : j + WIDTH], own[row], own[1 - row])
