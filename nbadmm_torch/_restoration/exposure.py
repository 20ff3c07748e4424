"""The exposure's own unit, and keeping its pattern from being taken for noise."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nbadmm_torch._restoration.blocks import blocks_of
from nbadmm_torch._restoration.frame import Frame


def with_unit(frame: Frame, psf_shape: tuple[int, ...]) -> Frame:
    """`frame` with the mean of its exposure as the unit, which all its windows and tiles then share."""
    if np.ndim(frame.exposure) == 0:
        return replace(frame, unit=frame.exposure or 1.0)
    sample = frame.sample(psf_shape)
    exposures = sample.exposure[sample.observed()]
    return replace(frame, unit=float(exposures.mean(dtype=np.float64)) if len(exposures) else 1.0)


class Levelled(NamedTuple):
    """Blocks of pixels, each as if it had been exposed evenly."""

    values: np.ndarray
    valid: np.ndarray
    spread: float = 1.0  # The mean square of the exposure within a block. It multiplies the apparent 1/r.


def levelled(
    values: np.ndarray, valid: np.ndarray, exposure: np.ndarray, background: Any, offset: float | None
) -> Levelled:
    """Subtract the pattern that the exposure prints on each block's light. Dividing would change the noise.

    An unknown offset is the level at which the finest detail shows none of the pattern.
    """
    planes = (np.where(valid, x, 0).astype(np.float64) for x in (values, exposure, background))
    (values, exposure, background), valid = map(blocks_of, planes), blocks_of(valid)
    if not valid.any():
        return Levelled(values, valid)

    def mean(blocks: np.ndarray) -> np.ndarray:
        return blocks.sum((1, 2), keepdims=True) / valid.sum((1, 2), keepdims=True).clip(1)

    pattern = valid * (exposure / mean(exposure).clip(1e-300) - 1)
    level = mean(values - background)
    if offset is None:
        rest, fine = (np.diff(x, axis=2) for x in (values - background - level * (valid + pattern), pattern))
        whole = valid.all((1, 2))
        rest, fine = (np.diff(x[whole], axis=1) for x in (rest, fine))
        lowest = min(values[valid].min(), 0.0)
        found = -(rest * fine).sum() / max(np.square(fine).sum(), 1e-300)
        offset = float(np.clip(found, lowest, max(level[valid.any((1, 2))].min(), lowest)))
    varies = mean(valid * np.square(values - mean(values))) > 0  # Padding and clipping have no pattern.
    light = varies * (level - offset).clip(0)
    return Levelled(values - light * pattern, valid, 1 + float(np.square(pattern[valid]).mean()))
