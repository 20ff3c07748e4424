"""Between an image's own units and the counts that the solver sees."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement, measurement
from nbadmm_torch._restoration.blocks import block_means
from nbadmm_torch._restoration.correlation import Correlation
from nbadmm_torch._restoration.frame import Frame
from nbadmm_torch._restoration.setup import Setup

_ROUND_OFF = 0.01  # Counts.


@dataclass(frozen=True)
class Counting:
    # Counts added to both the data and the background, so that pixels below the offset keep their value.
    pedestal: float
    # Counts that the scene cannot fall below. Read noise lowers the offset, and where that passes zero,
    # an image that only noise takes below zero should get no negative pixel.
    darkest: float
    correlation: Correlation

    @staticmethod
    def of(sample: Frame, observed: np.ndarray, correlation: Correlation, notes: list[str]) -> "Counting":
        return Counting(_pedestal(sample, observed, notes), _darkest(sample, observed), correlation)

    def measurement(self, frame: Frame, setup: Setup) -> Measurement:
        """`frame` in counts. Pixels that are not finite, or lie below the pedestal, are unobserved."""
        counts = (_counts(frame) + self.pedestal).astype(setup.array_dtype)
        mask = frame.observed() & (counts > -_ROUND_OFF)
        background = 0.0 if frame.background is None else frame.background / frame.gain
        seen = measurement(
            torch.from_numpy(counts.clip(0)).to(setup.device),
            None,
            frame.r,
            ndim=setup.ndim,
            mask=None if mask.all() else mask,
            background=background + self.pedestal + self.darkest,
            exposure=frame.exposure / np.float64(frame.unit) if np.ndim(frame.exposure) else None,
            relative=True,
            upsample=setup.upsample,
        )
        return replace(seen, correlation=seen.counts.new_tensor([self.correlation]))

    def in_units(self, scene: Tensor, mean: Tensor, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """A scene and its expected counts, in the units of `frame`."""
        n, dtype = len(scene) // len(mean), mean.new_empty(0, device="cpu").numpy().dtype
        # The darkest counts are those that lift the offset to zero. A finer grid shares the offset out.
        floor = 0.0 if self.darkest else frame.offset / n**scene.ndim
        image = scene.cpu().numpy() * _finer(frame.gain / frame.unit, n) + _finer(floor, n)
        fitted = (mean - self.pedestal).relu().cpu().numpy() * frame.gain + frame.offset
        fitted = fitted.clip(0) if self.darkest else fitted  # Only round-off is cut.
        return image.astype(dtype, copy=False), fitted.astype(dtype, copy=False)


def _finer(values: Any, n: int) -> Any:
    for axis in range(np.ndim(values)) if n > 1 else ():
        values = values.repeat(n, axis)
    return values


def _counts(frame: Frame) -> np.ndarray:
    return (np.asarray(frame.image, np.float64) - frame.offset) / frame.gain


def _pedestal(sample: Frame, observed: np.ndarray, notes: list[str]) -> float:
    """Enough counts to lift the pixels below the offset to zero, far outliers apart."""
    counts = _counts(sample)[observed]
    if counts.min() >= -_ROUND_OFF:
        return 0.0
    lowest, low = np.quantile(counts, [1e-3, 0.1]).tolist()
    pedestal = min(-float(counts.min()), max(-2 * lowest, 1.5 * (low - lowest) - lowest, 0.0))
    if (lost := np.mean(counts + pedestal <= -_ROUND_OFF)) > 0:
        notes.append(f"{lost:.3%} of the pixels lie far below the offset; they are treated as unobserved")
    return pedestal


def _darkest(sample: Frame, observed: np.ndarray) -> float:
    if np.ndim(sample.offset) or np.ndim(sample.gain) or sample.offset >= 0:
        return 0.0
    zero = -sample.offset / sample.gain
    if sample.image[observed].min() < 0:
        means = block_means(sample.image, observed) / sample.gain
        if len(means) == 0 or np.mean(means < -(zero**0.5) / 2) > 0.01:  # Four standard errors.
            return 0.0
    return zero
