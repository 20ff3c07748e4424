"""What the caller fixed about a restoration."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Geometry
from nbadmm_torch._layer.module import NBADMM


@dataclass(frozen=True)
class Setup:
    psf: Tensor | None  # On the CPU.
    ndim: int
    geometry: Geometry
    regulariser: str  # One kind, or "auto" or "classical" to choose.
    model: NBADMM | None  # In place of the shipped layer.
    saturation: float | None
    repeats: np.ndarray | None
    tile: tuple[int, ...] | None
    dtype: torch.dtype
    device: torch.device

    @property
    def array_dtype(self) -> type:
        return np.float64 if self.dtype == torch.float64 else np.float32

    @property
    def psf_shape(self) -> tuple[int, ...]:
        return (1,) * self.ndim if self.psf is None else tuple(self.psf.shape)
