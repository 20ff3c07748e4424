"""A PSF as the mean of isolated beads or stars."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._psf.alignment import OUTLYING, align_bead, take_rim
from nbadmm_torch._psf.base import denoised_wings
from nbadmm_torch._psf.selection import (
    FEW_BEADS,
    WELL_MEASURED,
    Field,
    describe_selection,
    select_beads,
    weigh_spots,
)
from nbadmm_torch._psf.spots import Box
from nbadmm_torch._psf.window import displacement, robust_std, widths

_UNDERSAMPLED = 2.0  # Pixels at half maximum.
_VARIATION = 0.1  # The share by which beads differ at a pixel.
_CENTRED = 0.05  # Pixels between the centroid and the origin.
_CENTRING_ROUNDS = 4


class Average(NamedTuple):
    psf: np.ndarray
    centres: np.ndarray  # Of the beads in it.
    rejected: dict[str, int]  # The number of others, by cause.

    def __str__(self) -> str:
        return describe_selection(len(self.centres), self.rejected)


def psf_from_beads(
    image: Tensor | np.ndarray, *, size: int | Sequence[int] | None = None, saturation: float | None = None
) -> Tensor:
    """Return the mean of the isolated beads or stars in a plane or a volume.

    It sums to 1, and its centroid is at index `size // 2`.
    Each bead is freed of its own base and aligned to a fraction of a pixel. Those that are crowded, cut off,
    saturated or unlike the sharpest shape that several share, as clumps and galaxies are, are left out. The
    result includes the beads' own size, so they should be under half as wide as the PSF.

    Args:
        image: As recorded, offset included. A bead with NaN or masked pixels in its core is left out.
        size: The shape of the result, in which a bead must be alone. By default it is 3 to 12 times
            the bead's width, according to the room in the field.
        saturation: The value at which the detector clips. By default, flat tops reveal it.
    """
    return torch.tensor(average_of_beads(image, size, saturation).psf, dtype=torch.get_default_dtype())


def average_of_beads(
    image: Tensor | np.ndarray,
    size: int | Sequence[int] | None,
    saturation: float | None,
    within: Box | None = None,
) -> Average:
    """Return the PSF of `psf_from_beads` and the beads in it, from the spots `within` a box if given."""
    within = within or Box()
    field = Field.survey(image, saturation, within)
    used, shape, rejected = select_beads(field, size, within)
    if not used:
        advice = (
            "use a sparser field, with the beads well inside it" if size is None else "try a smaller size"
        )
        raise ValueError(
            f"{describe_selection(0, rejected)} can be used in a window of {tuple(shape.tolist())}; {advice}"
        )

    # Beads are aligned by their tops, which noise moves least. Under coma, the centroid lies elsewhere.
    offset = np.zeros(len(shape))
    for _ in range(_CENTRING_ROUNDS):
        aligned = [
            align_bead(field.light, at, shape, field.spots.width, offset) for at in field.spots.at[used]
        ]
        beads, centres = zip(*aligned, strict=True)
        psf = _average(np.stack(beads))
        if np.abs(displacement(psf)).max() < _CENTRED:
            break
        offset += displacement(psf)
    average = Average(psf / psf.sum(), np.array(centres), rejected)
    if len(average.centres) < FEW_BEADS:
        warnings.warn(f"the PSF rests on only {average}, so a clump would go unnoticed", stacklevel=3)
    if np.linalg.norm([bead.max() for bead in beads]) < WELL_MEASURED * field.noise:
        warnings.warn(
            "the spots used are too faint to be told from galaxies or clumps, so the PSF may be too wide",
            stacklevel=3,
        )
    if (narrowest := widths(average.psf).min()) < _UNDERSAMPLED:
        warnings.warn(
            f"the spots are only {narrowest:.1f} pixels wide, too few to align them exactly; the PSF may be "
            "a tenth too wide",
            stacklevel=3,
        )
    return average


def _average(beads: np.ndarray) -> np.ndarray:
    """Return the beads' weighted sum, without outlying pixels in their wings."""
    rows = beads.reshape(len(beads), -1)
    noise = float(np.median([robust_std(take_rim(bead)) for bead in beads]))
    peaks = rows.max(1, keepdims=True)
    typical = np.median((rows / peaks)[peaks[:, 0] >= np.median(peaks) / 2], axis=0)
    expected = (rows @ typical / (typical @ typical))[:, None] * typical
    tolerance = OUTLYING * (noise + _VARIATION * np.abs(expected))
    trusted = (typical > 0.02) | (np.abs(rows - expected) <= tolerance)
    weights = weigh_spots(peaks[:, 0], noise)
    total = weights @ np.where(trusted, rows, expected)
    return denoised_wings(total.reshape(beads.shape[1:]), noise * float(np.linalg.norm(weights)))
