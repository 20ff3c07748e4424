"""Cutting a bead out of an image, centred to a fraction of a pixel."""

import numpy as np

from nbadmm_torch._psf.spots import FWHM
from nbadmm_torch._psf.window import robust_std

OUTLYING = 4.0  # Standard deviations.
_LANCZOS_LOBES = 4


def align_bead(
    light: np.ndarray, at: np.ndarray, shape: np.ndarray, width: np.ndarray, offset: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bead near the index `at` without its base, in a window of this `shape`, and its top.

    The window's origin lies `offset` pixels from that top. `width` is the bead's, at half maximum.
    """
    reach = _LANCZOS_LOBES + int(np.ceil(np.abs(offset).max()))
    offsets = [np.arange(-(n // 2) - reach, n - n // 2 + reach) for n in shape]
    lines = ((i + steps).clip(0, n - 1) for i, steps, n in zip(at, offsets, light.shape, strict=True))
    cut = light[np.ix_(*lines)]
    rim = take_rim(cut[(slice(reach, -reach),) * cut.ndim])
    typical = np.median(rim)
    cut = np.nan_to_num(cut - rim[np.abs(rim - typical) <= OUTLYING * robust_std(rim)].mean())

    top = np.zeros(len(shape))
    grid = np.ix_(*offsets)
    sigma = (width / FWHM).clip(1)
    for _ in range(20):  # The centroid under a Gaussian that follows it. Noise far out has no say.
        distance = sum(((x - s) / w) ** 2 for x, s, w in zip(grid, top, sigma, strict=True))
        weighted = cut * np.exp(-distance / 2)
        moments = np.array([(x * weighted).sum() for x in grid])
        top = (moments / weighted.sum()).clip(-_LANCZOS_LOBES / 2, _LANCZOS_LOBES / 2)
    for steps, origin in zip(offsets, top + offset, strict=True):
        lag = steps[:, None] - (steps[reach:-reach] + origin)
        kernel = np.sinc(lag) * np.sinc(lag / _LANCZOS_LOBES) * (np.abs(lag) < _LANCZOS_LOBES)
        cut = np.tensordot(cut, kernel / kernel.sum(0), (0, 0))  # This axis goes last, so all come round.
    return cut, at + top


def take_rim(bead: np.ndarray) -> np.ndarray:
    """Return the window's edge in the planes about the focus. In the others the bead's light reaches it."""
    planes = bead.reshape(-1, *bead.shape[-2:])
    focus = planes[max(len(planes) // 2 - 1, 0) : len(planes) // 2 + 2]
    rim = np.concatenate([focus[:, [0, -1]].ravel(), focus[:, 1:-1, [0, -1]].ravel()])
    return rim[np.isfinite(rim)]
