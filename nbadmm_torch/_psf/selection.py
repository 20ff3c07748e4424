"""Choosing the beads or stars that show the PSF, and the window in which they stand alone."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import as_array
from nbadmm_torch._psf.alignment import align_bead
from nbadmm_torch._psf.spots import NEIGHBOUR_HEIGHT, Box, Spots, spots_in
from nbadmm_torch._psf.window import robust_std, widths, window_shape

FEW_BEADS = 3
WELL_MEASURED = 50.0  # The height over the noise at which a spot counts half.
_HALF_WINDOW = {2: 4.0, 3: 6.0}  # Half the largest window across, in widths. Defocused light spreads far.
_HALF_DEPTH = 4.0  # The same along Z.
_CORE = 1.5  # Half the smallest window, in which shapes are compared.
_ENOUGH_BEADS = 20  # A window is not made smaller to gain more beads than this.
_MOST_BEADS = 200
_FULL_SCALES = (2**8 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
_MOST_MISSING = 0.1  # Of the pixels in a window.
_TOLERANCE = (0.1, 0.25)  # The limits of the misfit between alike spots. A tenth more width makes about 0.1.
_QUORUM = 1.5  # Well-measured spots that must share a shape for it to be the PSF.
_COSMIC_RAY = 1.5  # Pixels at half maximum, below which a shape is not trusted for being the sharpest.


@dataclass(frozen=True)
class Field:
    """An image of beads or stars, and the spots in it."""

    light: np.ndarray  # The image less its median. Missing pixels are NaN.
    noise: float  # The standard deviation of a pixel of the background.
    spots: Spots
    clipped: np.ndarray  # Whether each pixel is at the level at which the detector may clip.
    flat_top: int  # How many such pixels show that a spot is saturated.

    @staticmethod
    def survey(image: Tensor | np.ndarray, saturation: float | None, within: Box) -> "Field":
        """Return the field of a plane or a volume. Its spots have the width of those `within` a box."""
        values = np.asarray(as_array(image, "image"))
        if values.ndim not in (2, 3) or not np.isfinite(values).any():
            raise ValueError(
                f"image must be one plane or one volume, with finite values; got shape {values.shape}"
            )
        ceiling, flat_top = _find_clipping(values, saturation)
        light = np.where(np.isfinite(values), values - np.nanmedian(values), np.nan).astype(np.float32)
        spots = spots_in(np.nan_to_num(light), within)
        return Field(light, _measure_noise(light), spots, values >= ceiling, flat_top)

    def find_fault(self, index: int, shape: np.ndarray) -> str | None:
        """Return why a spot cannot be used in a window of this `shape`, or `None` if it can."""
        first = self.spots.at[index] - shape // 2
        window = tuple(map(slice, first, first + shape))
        outside = (first < 0).any() or (first + shape > self.light.shape).any()
        if outside or _has_gaps(self.light[window], self.spots.width):
            return "cut off"
        reach = np.ceil(self.spots.width).astype(int)  # A hot pixel further out does not saturate the spot.
        top = tuple(map(slice, (self.spots.at[index] - reach).clip(0), self.spots.at[index] + reach + 1))
        if self.clipped[top].sum() >= self.flat_top:
            return "saturated"
        if _is_crowded(self.spots, index, shape):
            return "crowded"
        return None


class Selection(NamedTuple):
    used: list[int]  # Indices of the field's spots, from the brightest down.
    shape: np.ndarray  # Of the window in which each of them is alone.
    rejected: dict[str, int]  # The number of other spots, by cause.


def select_beads(field: Field, size: int | Sequence[int] | None, within: Box) -> Selection:
    """Return the spots `within` a box that are whole, alone and shaped like a point source, if any.

    Without a `size`, the window is chosen to suit the field.
    """
    spots = field.spots
    if size is None:
        shapes = _list_shapes(spots, field.light.shape)
    else:
        shapes = [np.array(window_shape(size, field.light.ndim))]
    core = np.minimum(2 * np.ceil(_CORE * spots.width).astype(int) + 1, shapes[-1])

    # A spot without room for the whole window can still tell which shape is a point source's.
    indices = np.flatnonzero(within.holds(spots.at)).tolist()
    compared = [index for index in indices if not field.find_fault(index, core)][:_MOST_BEADS]
    cores = [align_bead(field.light, spots.at[index], core, spots.width)[0] for index in compared]
    alike = np.compress(_find_point_sources(np.stack(cores), field.noise), compared).tolist() if cores else []

    # A smaller window gains beads, and loses the PSF's wings.
    usable = [[index for index in alike if not field.find_fault(index, shape)] for shape in shapes]
    merits = [min(len(used), _ENOUGH_BEADS) * shape[-1] for used, shape in zip(usable, shapes, strict=True)]
    best = int(np.argmax(merits)) if any(merits) else -1
    rejected = Counter[str]()
    for index in indices:
        if fault := field.find_fault(index, shapes[best]):
            rejected[fault] += 1
        elif index in compared and index not in alike:
            rejected["unlike the rest"] += 1
    return Selection(usable[best], shapes[best], dict(rejected))


def describe_selection(used: int, rejected: Mapping[str, int]) -> str:
    """Return how many spots were used, and why the others were not.

    >>> describe_selection(4, {"crowded": 2})
    '4 of 6 spots (2 crowded)'
    """
    causes = ", ".join(f"{count} {cause}" for cause, count in rejected.items() if count)
    counted = f"{used} of {used + sum(rejected.values())} spots"
    return f"{counted} ({causes})" if causes else counted


def _list_shapes(spots: Spots, extent: tuple[int, ...]) -> list[np.ndarray]:
    """Return odd windows, from the widest to the narrowest. All are as deep as most bright beads allow."""
    half_depth = []
    width = spots.width[-2:]
    if len(extent) == 3:
        width = np.full(2, width.max())  # Under astigmatism, the long axis turns with the focus.
        planes = spots.at[spots.heights > NEIGHBOUR_HEIGHT * np.median(spots.heights[:FEW_BEADS]), 0]
        room = np.quantile(np.minimum(planes, extent[0] - 1 - planes), 0.25, method="lower")
        half_depth.append(np.clip(room, spots.width[0] / 2, _HALF_DEPTH * spots.width[0]))
    reaches = np.geomspace(_HALF_WINDOW[len(extent)], _CORE, 10)
    return [2 * np.round([*half_depth, *reach * width]).astype(int) + 1 for reach in reaches]


def _find_clipping(values: np.ndarray, saturation: float | None) -> tuple[float, int]:
    """Return the level at which a bead may be clipped, and how many pixels there show that it is."""
    if saturation is not None:
        return saturation if saturation == np.inf else checks.number(saturation, "saturation"), 1
    top = float(values[np.isfinite(values)].max())
    return top, 1 if top in _FULL_SCALES else 2**values.ndim + 1


def _measure_noise(light: np.ndarray) -> float:
    """Return the noise of a pixel, from differences between neighbours, so that a slope does not count."""
    lines = light.reshape(-1, light.shape[-1])
    steps = np.diff(lines[:: lines.size // 2**18 + 1])
    return robust_std(steps[np.isfinite(steps)]) / np.sqrt(2)


def _has_gaps(bead: np.ndarray, width: np.ndarray) -> bool:
    """A few missing pixels do no harm in the wings, where the other beads outvote them."""
    gaps = np.argwhere(np.isnan(bead)) - np.array(bead.shape) // 2
    return len(gaps) > _MOST_MISSING * bead.size or bool((np.abs(gaps) <= 1.5 * width).all(1).any())


def _is_crowded(spots: Spots, index: int, shape: np.ndarray) -> bool:
    near = (np.abs(spots.at - spots.at[index]) <= shape // 2 + spots.width).all(1)
    return int((near & (spots.heights > NEIGHBOUR_HEIGHT * spots.heights[index])).sum()) > 1


def _find_point_sources(cores: np.ndarray, noise: float) -> np.ndarray:
    """Return which of the aligned spots have the sharpest shape that several share.

    Galaxies, clumps and saturated stars are all wider than the PSF, and may outnumber or outshine the stars.
    """
    rows = cores.reshape(len(cores), -1)
    weights = weigh_spots(rows.max(1), noise)
    misfits = _measure_misfits(rows, rows, noise)
    # Photon noise and coarse pixels make even true points differ. The closest pairs show by how much.
    clear = weights >= min(0.5, weights.max() / 2)
    closest = np.where(np.eye(len(rows), dtype=bool), np.inf, misfits)[clear].min(1).clip(max=1)
    tolerance = np.clip(3 * np.quantile(closest, 0.25), *_TOLERANCE)

    support = (weights * clear) @ (misfits <= tolerance)
    resolved = np.array([np.nanmin([np.inf, *widths(core)[-2:]]) >= _COSMIC_RAY for core in cores])
    shared = (clear & resolved & (support >= min(_QUORUM, 0.9 * support.max()))) | (support == support.max())
    sharpness = np.square(rows).sum(1) / np.square(rows.sum(1))
    alike = misfits[:, np.argmax(np.where(shared, sharpness, 0))] <= tolerance
    for _ in range(3):  # Mean shift, from the sharpest of a kind to its middle.
        nearer = _measure_misfits(rows, weights[None, alike] @ rows[alike], noise)[:, 0] <= tolerance
        alike = nearer if nearer.any() else alike
    return alike


def _measure_misfits(spots: np.ndarray, shapes: np.ndarray, noise: float) -> np.ndarray:
    """Return the residual of each spot (a row) beyond its noise, relative to each fitted shape (a column)."""
    explained = np.square(spots @ shapes.T) / np.square(shapes).sum(1)
    residual = np.square(spots).sum(1, keepdims=True) - explained - spots.shape[1] * noise**2
    return np.sqrt(residual.clip(0) / explained.clip(np.finfo(float).tiny))


def weigh_spots(heights: np.ndarray, noise: float) -> np.ndarray:
    """Return weights in proportion to the height for faint spots, and near 1 for all bright ones."""
    heights = heights.clip(np.finfo(float).tiny)
    return heights / (heights + WELL_MEASURED * noise)
