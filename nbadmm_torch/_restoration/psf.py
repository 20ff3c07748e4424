"""Looking over a measured PSF for what its user should know."""

import torch
from torch import Tensor

from nbadmm_torch._ops.blur import normalised


def inspected_psf(psf: Tensor, notes: list[str]) -> Tensor:
    """One PSF, normalised but otherwise unchanged, with a note on anything doubtful."""
    psf = normalised(psf, psf.ndim)
    if (depth := -(psf.min() / psf.max()).item()) > 1e-5:
        notes.append(
            f"the PSF has small negative values (down to {depth:.2%} of its peak); they are kept, "
            "because clipping would turn its noise into a halo"
        )
    if (share := _share_of_offset(psf)) > 0.2:
        notes.append(
            f"the PSF stands on a level base that holds {share:.0%} of its sum; if that is a camera offset, "
            "subtract it, or the result will be over-sharpened"
        )
    core = psf.where(psf > max(0.02, depth) * psf.max(), 0)
    axes = torch.meshgrid([torch.arange(n) - n // 2 for n in psf.shape], indexing="ij")
    shift = [((axis * core).sum() / core.sum()).item() for axis in axes]
    if max(map(abs, shift)) > 1.0 + 1e-3:
        notes.append(
            f"the PSF is off centre by ({', '.join(f'{s:.1f}' for s in shift)}) pixels; "
            "the result shifts the other way, since the origin is at index size // 2"
        )
    return psf


def _share_of_offset(psf: Tensor) -> float:
    """Real wings fall towards the corners. An offset leaves the whole rim level, far below the peak."""
    if min(psf.shape[-2:]) < 9:
        return 0.0
    rim = torch.cat([psf[..., [0, -1], :].flatten(), psf[..., [0, -1]].flatten()])
    base = rim.median()
    level = rim.quantile(0.1) > 0.8 * base and base < 0.3 * psf.max()
    return base.item() * psf.numel() if level else 0.0
