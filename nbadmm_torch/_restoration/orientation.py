"""Turning a frame to a standard orientation, so that its result does not depend on how it was stored.

A layer is not quite symmetric: its differences point one way, and its networks are not mirrored. So at sharp
edges a flipped frame would give a slightly different scene. All flips and right-angle turns of a frame have
the same standard orientation, and therefore give the same scene once that is turned back.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.noise.calibration import Calibration
from nbadmm_torch._restoration.noise.correlation import Correlation
from nbadmm_torch._restoration.settings import FramePSF, Settings
from nbadmm_torch._restoration.solving.solver import Piece

Value = TypeVar("Value")


class Orientation(NamedTuple):
    """Flips of some spatial axes, and then possibly an exchange of the rows and the columns."""

    flipped_axes: tuple[int, ...] = ()  # Counted from the end.
    is_transposed: bool = False

    @staticmethod
    def standard_for(frame: Frame) -> "Orientation":
        """Return the turn that puts the centre of the frame's light after the middle of each axis.

        It also makes the frame wider than high. If the frame is square, the larger displacement decides.
        """
        sample = frame.load_sample()
        observed = sample.observed()
        if not observed.any():
            return Orientation()
        light = np.where(observed, sample.image - sample.image[observed].mean(dtype=float), 0)
        moments = {}
        for axis in range(-light.ndim, 0):
            profile = np.moveaxis(light, axis, 0).reshape(light.shape[axis], -1).sum(1)
            moments[axis] = float(profile @ np.linspace(-1, 1, len(profile)))
        height, width = frame.image.shape[-2:]
        return Orientation(
            flipped_axes=tuple(axis for axis, moment in moments.items() if moment < 0),
            is_transposed=(height, abs(moments[-2])) > (width, abs(moments[-1])),
        )

    def turn_frame(self, frame: Frame) -> Frame:
        """Return the frame and its maps in this orientation, without copying them."""
        return frame.updated({name: self._turn(array) for name, array in frame.maps().items()})

    def turn_calibration(self, calibration: Calibration) -> Calibration:
        """Return the calibration for frames in this orientation."""
        return replace(calibration, correlation=Correlation(*self._reorder(calibration.correlation)))

    def turn_settings(self, settings: Settings) -> Settings:
        """Return the settings for frames in this orientation."""
        return settings._replace(
            psf=settings.psf and self._turn_psf(settings.psf, settings.ndim),
            spacing=settings.spacing and self._reorder(settings.spacing),
            tile=settings.tile and self._reorder(settings.tile),
        )

    def turn_back(self, piece: Piece) -> Piece:
        """Return the result for a turned frame in the frame's own orientation."""
        fitted = self._turn_back(piece.fitted)
        source = piece.diagnosis.missed_source
        if source.place:
            place = list(self._reorder(source.place))
            for axis in self.flipped_axes:
                place[axis] = fitted.shape[axis] - 1 - place[axis]
            source = source._replace(place=tuple(place))
        return Piece(self._turn_back(piece.scenes), fitted, piece.diagnosis._replace(missed_source=source))

    def _turn(self, array: np.ndarray) -> np.ndarray:
        array = self._flip(array)
        return array.swapaxes(-2, -1) if self.is_transposed else array

    def _turn_back(self, array: np.ndarray) -> np.ndarray:
        if self == Orientation():
            return array
        array = self._flip(array.swapaxes(-2, -1) if self.is_transposed else array)
        return array if is_lazy(array) else array.copy()  # A tensor cannot have negative strides.

    def _flip(self, array: np.ndarray) -> np.ndarray:
        for axis in self.flipped_axes:
            array = np.flip(array, axis)
        return array

    def _reorder(self, by_axis: tuple[Value, ...]) -> tuple[Value, ...]:
        """Return one value for each spatial axis, with the last two exchanged if the axes are."""
        return (*by_axis[:-2], by_axis[-1], by_axis[-2]) if self.is_transposed else by_axis

    def _turn_psf(self, psf: FramePSF, ndim: int) -> FramePSF:
        """Return the PSF turned about its origin. That is at index size // 2, so even sizes are made odd."""
        if self == Orientation():
            return psf
        padding = [(0, 0), (0, 0), *((0, 1 - size % 2) for size in psf.psfs.shape[-ndim:])]
        psfs = torch.from_numpy(self._turn(np.pad(psf.psfs.numpy(), padding)).copy())
        return psf._replace(psfs=psfs, weights=None if psf.weights is None else self._turn(psf.weights))
