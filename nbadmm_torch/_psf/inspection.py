"""Looking over a given PSF for what its user should know."""

import numpy as np
import torch

from nbadmm_torch._ops.blur import normalised
from nbadmm_torch._psf.base import without_base
from nbadmm_torch._psf.window import displacement, is_off_centre, trimmed

_CUT_RIM = 0.2, 0.9  # Of the peak, at the window's edge. A PSF that is level up to there is a box or a disc.
_CUT_DEPTH = 0.2  # The light in a PSF's outer planes, over that in its brightest.
_DARK_PLANE = 0.1  # The same for the dimmest plane of a stack.


def inspected(psf: np.ndarray, notes: list[str]) -> np.ndarray:
    """One PSF, normalised and without base or padding, with a note on anything doubtful."""
    psf = normalised(torch.from_numpy(without_base(psf, notes)), psf.ndim).numpy()
    if (depth := -psf.min() / psf.max()) > 1e-5:
        notes.append(
            f"the PSF has small negative values (down to {depth:.2%} of its peak); they are kept, "
            "because clipping would turn its noise into a halo"
        )
    if is_off_centre(psf):
        shift = displacement(psf)
        notes.append(
            f"the PSF is off centre by ({', '.join(f'{s:.1f}' for s in shift)}) pixels; "
            "the result shifts the other way, since the origin is at index size // 2"
        )
    rims = [psf.take([0, -1], axis).max() / psf.max() for axis, size in enumerate(psf.shape) if size > 3]
    if _CUT_RIM[0] < (rim := max(rims, default=0)) < _CUT_RIM[1]:
        notes.append(
            f"the PSF is cut off: at the edge of its window it still has {rim:.0%} of its peak, so the "
            "blur beyond that stays in the result; give it a larger window"
        )
    return trimmed(psf)


def note_haze(psf: np.ndarray, planes: int, light: np.ndarray, notes: list[str]) -> None:
    """Of a PSF that is too shallow for a stack of `planes`, some of which have this mean `light`.

    A wide field's light never fades with depth. But a stack with a dark plane has no such haze to remove.
    """
    sums = psf.sum((1, 2))
    share, hazy = sums[[0, -1]].min() / sums.max(), light.min() > _DARK_PLANE * light.max()
    if hazy and 1 < len(psf) < planes and share > _CUT_DEPTH:
        notes.append(
            f"the PSF is cut off in depth: its outer planes still hold {share:.0%} of the light in focus, so "
            f"haze from further away stays in the result; give a PSF as deep as the stack's {planes} planes"
        )
