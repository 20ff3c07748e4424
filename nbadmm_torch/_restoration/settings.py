"""What the caller fixed about a restoration."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._arrays.parts import Indices
from nbadmm_torch._checks import Boundary
from nbadmm_torch._layer.layer import NBADMM
from nbadmm_torch._ops.bins import through_pixel
from nbadmm_torch._ops.varying import VaryingPSF

ProgressCallback: TypeAlias = Callable[[float], None]  # It is called with the fraction done.


class FramePSF(NamedTuple):
    """The PSF of a whole frame, which may differ between its views and across its field."""

    psfs: Tensor  # Of shape (PSFs, views, *window), on the CPU. Only a varying blur has several PSFs.
    weights: np.ndarray | None  # The share of each PSF at each pixel of the scene: (PSFs, *scene).
    upsample: int  # How many times finer the grid of the PSFs is than the detector's.

    def for_part(self, indices: Indices) -> Tensor | VaryingPSF:
        """Return the PSF, as a layer takes it, for the detector's pixels at these indices."""
        if self.weights is None:
            return self.psfs[0]
        subpixels = np.arange(self.upsample)
        scene_indices = [(self.upsample * index[:, None] + subpixels).ravel() for index in indices]
        return VaryingPSF(self.psfs, self.weights[:, *np.ix_(*scene_indices)])

    def sharpest_point_image(self) -> np.ndarray:
        """Return what the detector records of a point of flux 1, where that point looks sharpest.

        That is the highest peak over all the PSFs, and over all positions of the point within a pixel.
        """
        images = through_pixel(self.psfs.flatten(0, 1), self.upsample).numpy()
        sharpest, *peak = np.unravel_index(images.argmax(), images.shape)
        detector_pixels = tuple(slice(index % self.upsample, None, self.upsample) for index in peak)
        return self.upsample ** len(peak) * images[sharpest][detector_pixels]


class Settings(NamedTuple):
    """The arguments of `restore` that are not maps, after they were checked."""

    ndim: int
    psf: FramePSF | None = None
    given: frozenset[str] = frozenset()  # The fields of a `Frame` that are not to be estimated.
    regulariser: str | NBADMM = "auto"
    boundary: Boundary = "open"
    spacing: tuple[float, ...] | None = None  # The pixel size along each axis, in units of the finest.
    saturation: float | None = None
    repeats: np.ndarray | None = None  # The argument `frames`: exposures of a still scene.
    tile: tuple[int, ...] | None = None
    upsample: int = 1
    bootstrap: int = 0
    dtype: type[np.floating] = np.float32
    device: torch.device = torch.device("cpu")  # Where the layer runs. All else happens on the CPU.


def progress_of_step(progress: ProgressCallback, step: int, steps: int) -> ProgressCallback:
    """Return a callback for one of several equal steps, which tells `progress` the fraction of the whole."""
    return lambda done: progress((step + done) / steps)
