"""Looking over a measured PSF for what its user should know."""

import torch
from torch import Tensor

from nbadmm_torch._ops.blur import normalised
from nbadmm_torch._psf.base import without_base
from nbadmm_torch._psf.window import displacement, trimmed


def inspected_psf(psf: Tensor, notes: list[str]) -> Tensor:
    """One PSF, normalised and without base or padding, with a note on anything doubtful."""
    values = normalised(torch.from_numpy(without_base(psf.numpy(), notes)), psf.ndim).numpy()
    if (depth := -values.min() / values.max()) > 1e-5:
        notes.append(
            f"the PSF has small negative values (down to {depth:.2%} of its peak); they are kept, "
            "because clipping would turn its noise into a halo"
        )
    if abs(shift := displacement(values)).max() > 1.0 + 1e-3:
        notes.append(
            f"the PSF is off centre by ({', '.join(f'{s:.1f}' for s in shift)}) pixels; "
            "the result shifts the other way, since the origin is at index size // 2"
        )
    return torch.from_numpy(trimmed(values).copy())
