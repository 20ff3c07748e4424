"""D and Dᵀ one row at a time, on (batch, depth, height, width) arrays.

A 2-D image has height 1: its rows are the depth, and the middle component of its gradient is zero.
Threads take bands of `BAND` slices. Dᵀ reaches one slice ahead, so what the last slice of a band
owes the next band waits in a `spill` slice until all threads are done.
"""

from numpy import ndarray

from nbadmm_torch._fused.jit import clear, helper

BAND = 16


@helper
def band_of(task: int, bands: int, depth: int) -> tuple[int, int, range]:
    """The image, band and slices of one task."""
    image, band = divmod(task, bands)
    return image, band, range(band * BAND, min((band + 1) * BAND, depth))


@helper
def differences(image: ndarray, i: int, j: int, weights: ndarray, out: ndarray) -> None:
    """Put the three components of D·image at row (i, j) into the rows of `out`."""
    depth, height, width = image.shape
    here, behind, below = image[i, j], image[(i + 1) % depth, j], image[i, (j + 1) % height]
    first, middle, last, right = out[0], out[1], out[2], here[1:]
    w0, w1, w2 = weights[0], weights[1], weights[2]
    for k in range(width):
        first[k], middle[k] = w0 * (behind[k] - here[k]), w1 * (below[k] - here[k])
    for k in range(width - 1):
        last[k] = w2 * (right[k] - here[k])
    last[width - 1] = w2 * (here[0] - here[width - 1])


@helper
def adjoint(field: ndarray, base: ndarray, j: int, weights: ndarray, spill: ndarray, out: ndarray) -> None:
    """Write `base` plus Dᵀ·field to row j of the slice `out`. Rows must come in order.

    `field` has the three components and a fourth row, zero at first, that remembers the row above.
    """
    height, width = out.shape
    first, middle, last, above, row, owed = field[0], field[1], field[2], field[3], out[j], spill[j]
    w0, w1, w2 = weights[0], weights[1], weights[2]
    base_on, last_on = base[1:], last[1:]
    base[0] += w2 * (last[width - 1] - last[0])
    for k in range(width - 1):
        base_on[k] += w2 * (last[k] - last_on[k])
    for k in range(width):
        row[k] = base[k] + owed[k] - w0 * first[k]
        owed[k] = w0 * first[k]
    if height > 1:
        for k in range(width):
            row[k] += above[k] - w1 * middle[k]
            above[k] = w1 * middle[k]
        if j == height - 1:
            top = out[0]
            for k in range(width):
                top[k] += above[k]
            clear(above)


@helper
def settle(spill: ndarray, out: ndarray) -> None:
    """Add what each band spilled to the first slice of the next, and zero `spill`."""
    batch, bands, height, width = spill.shape
    for b in range(batch):
        for band in range(bands):
            for j in range(height):
                row, owed = out[b, (band + 1) % bands * BAND, j], spill[b, band, j]
                for k in range(width):
                    row[k] += owed[k]
                    owed[k] = 0
