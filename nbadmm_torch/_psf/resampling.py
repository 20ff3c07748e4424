"""A PSF at another pixel size."""

import math
from collections.abc import Sequence

import numpy as np

from nbadmm_torch._psf.window import displacement


def resampled(psf: np.ndarray, factors: Sequence[float]) -> np.ndarray:
    """`psf` on pixels that are `factors` times as large. Each holds the light that falls on it.

    An even window may be centred on its origin or half a pixel before it. Whichever is nearer to the
    centroid becomes the new origin.

    >>> resampled(np.array([[0, 1, 2, 2, 1, 0]]), (1, 2))
    array([[1., 4., 1.]])
    """
    shifts = displacement(psf)
    for axis, (n, factor, shift) in enumerate(zip(psf.shape, factors, shifts, strict=True)):
        if factor != 1:
            centre = n // 2 + (0.0 if n % 2 == 0 and shift < -0.25 else 0.5)  # From the first pixel's edge.
            half = math.ceil(max(centre, n - centre) / factor - 0.5 - 1e-6)
            edges = centre + factor * (np.arange(-half, half + 2) - 0.5)
            light = _light_before(np.moveaxis(psf, axis, -1).astype(np.float64), edges.clip(0, n))
            psf = np.moveaxis(np.diff(light), -1, axis)
    return psf


def _light_before(lines: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The running sum between pixel edges, by a cubic that is limited so as to invent no negative light."""
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(2, 2)], "edge")
    a, b, c, d = (padded[..., i : i + lines.shape[-1] + 1] for i in range(4))
    at_edges = ((7 * (b + c) - (a + d)) / 12).clip(0, 3 * np.minimum(b, c).clip(0))
    index = np.minimum(positions.astype(int), lines.shape[-1] - 1)
    t, left, right = positions - index, at_edges[..., index], at_edges[..., index + 1]
    inside = lines[..., index] * t**2 * (3 - 2 * t) + t * (1 - t) * (left * (1 - t) - right * t)
    return (lines.cumsum(-1) - lines)[..., index] + inside
