"""What the caller fixed about a restoration."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Geometry
from nbadmm_torch._layer.module import NBADMM
from nbadmm_torch._ops.bins import through_pixel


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
    upsample: int = 1

    @property
    def array_dtype(self) -> type:
        return np.float64 if self.dtype == torch.float64 else np.float32

    @property
    def psf_shape(self) -> tuple[int, ...]:
        """In the detector's pixels."""
        return (1,) * self.ndim if self.psf is None else tuple(-(-n // self.upsample) for n in self.psf.shape)

    @property
    def shares(self) -> int:
        """The scene's pixels in one of the detector's."""
        return self.upsample**self.ndim

    def whole_blur(self) -> Tensor:
        """On the scene's grid: the PSF, seen through one of the detector's pixels."""
        psf = torch.ones((1,) * self.ndim, device="cpu") if self.psf is None else self.psf
        return through_pixel(psf[None], self.upsample)[0]

    def detected_psf(self) -> Tensor | None:
        """What the detector records of a point, where that falls to look sharpest."""
        if self.psf is None or self.upsample == 1:
            return self.psf
        blur, n = self.whole_blur(), self.upsample
        peak = np.unravel_index(int(blur.argmax()), blur.shape)
        return self.shares * blur[tuple(slice(int(at) % n, None, n) for at in peak)]
