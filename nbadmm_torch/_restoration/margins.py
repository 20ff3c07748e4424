"""How much of the scene beyond a volume's faces is solved for."""

from dataclasses import replace

import torch
from torch import Tensor

from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._restoration.setup import Setup

_CHEAP = 8  # Pixels. No margin is trimmed further.
_MOST_NEGLECTED = 0.2  # Of the PSF's light. Its outskirts give a smooth haze, which nearer voxels can mimic.
_BY_GRAIN = 4.0  # Nor is more neglected than this many times the relative noise, which hides the difference.


def trimmed(setup: Setup, scale: Scale) -> Setup:
    """Opposite faces share what lies further out. From half the PSF's reach on, they stay apart.

    Depth keeps the whole reach: a wide field's planes all hold the same light, however far out of focus.
    In a plane, margins cost too little to trim.
    """
    if (psf := setup.psf) is None or setup.ndim == 2:
        return setup
    kept = 1 - min(_MOST_NEGLECTED, _BY_GRAIN * (scale.grain / scale.clarity).item())
    margins = len(psf) // 2, _margin(psf.sum((0, 2)), kept), _margin(psf.sum((0, 1)), kept)
    return replace(setup, geometry=setup.geometry._replace(margins=margins))


def _margin(profile: Tensor, kept: float) -> int:
    reach = len(profile) // 2
    distance = (torch.arange(len(profile), device=profile.device) - reach).abs()
    needed = int((torch.bincount(distance, profile).cumsum(0) < kept * profile.sum()).sum())
    return min(reach, max(needed, (reach + 1) // 2, _CHEAP))
