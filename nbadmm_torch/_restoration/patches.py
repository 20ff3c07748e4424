"""The few patches of a sample on which the search runs."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nbadmm_torch._restoration.frame import Frame, Window
from nbadmm_torch._restoration.setup import Setup

_SIDES = {2: (128, 128), 3: (32, 48, 48)}
_SHARE = 0.25  # Of the sample, so that choosing takes about as long as solving.
_FEWEST, _MOST = 1 << 16, 1 << 18  # Pixels of the scene. More would fix τ better than it matters.
_MOST_FOLDS = 4
_WORTH_CUTTING = 1.5  # Times the budget. Below that, the patches' margins would cost what cutting saves.


class Patch(NamedTuple):
    window: int  # Which of the sample's.
    part: Window

    def of(self, array: np.ndarray) -> np.ndarray:
        return array[self.window][self.part]


def patches_in(sample: Frame, observed: np.ndarray, setup: Setup) -> list[Patch]:
    """Of one size, from the most contrasted to the flattest, and as many as the budget allows."""
    budget = np.clip(_SHARE * observed.size * setup.shares, _FEWEST, _MOST) / setup.shares
    spans = [[slice(None)]] * setup.ndim
    if observed.size > _WORTH_CUTTING * budget:
        sides = map(max, _SIDES[setup.ndim], setup.psf_shape)
        spans = list(map(_pieces, observed.shape[1:], sides))
    patches = [Patch(window, part) for window in range(len(observed)) for part in itertools.product(*spans)]
    sizes = [patch.of(observed).sum() for patch in patches]
    usable = [patch for patch, size in zip(patches, sizes, strict=True) if size >= max(sizes) / 4]
    usable.sort(key=lambda patch: -_contrast(patch.of(sample.image), patch.of(observed)))
    count = min(len(usable), math.ceil(budget / max(sizes)))
    return [usable[rank * len(usable) // count] for rank in range(count)]


def folds_of(patches: list[Patch], observed: np.ndarray, setup: Setup) -> int:
    """How many times to use each patch. In a small image, one hold-out would choose by chance."""
    pixels = len(patches) * patches[0].of(observed).size * setup.shares
    return int(np.clip(round(_FEWEST / pixels), 1, _MOST_FOLDS))


def gathered(array: np.ndarray, patches: list[Patch]) -> np.ndarray:
    return np.stack([patch.of(array) for patch in patches])


def _contrast(values: np.ndarray, observed: np.ndarray) -> float:
    """The range of the means of 3×3 pixels, in which one faint star on an empty sky stands out."""
    values = np.where(observed, values, values[observed].mean(dtype=np.float64))
    for axis in (-2, -1):
        values = values + np.roll(values, 1, axis) + np.roll(values, -1, axis)
    return float(np.ptp(values))


def _pieces(size: int, side: int) -> list[slice]:
    side = size // max(round(size / side), 1)
    return [slice(start, start + side) for start in range(0, size - side + 1, side)]
