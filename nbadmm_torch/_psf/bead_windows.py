"""The pixels about each bead that a fit must explain."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nbadmm_torch._psf.microscope import Microscope
from nbadmm_torch._psf.selection import Field
from nbadmm_torch._psf.spots import NEIGHBOUR_HEIGHT

_WIDE_FIELD_REACH = (4.0, 8.0, 8.0)  # Half a window: in axial periods along Z, and in Airy radii across.
_CONFOCAL_REACH = (2.5, 4.0, 4.0)
_LEAST_REACH = 2  # Pixels.
_FINEST_PIXEL = (1 / 4, 1 / 3, 1 / 3)  # In the units of the reach. Finer pixels are binned up to this size.
_HOT = 8.0  # The height of a hot pixel over that of its neighbours, or over the noise.


class Windows(NamedTuple):
    """Every array has the axes (beads, Z, Y, X). A plane counts as a volume with one plane."""

    values: np.ndarray  # Zero where a pixel is not valid.
    valid: np.ndarray
    middles: np.ndarray  # The image's coordinates of each window's middle, as (beads, 3).
    binning: np.ndarray  # How many of the image's pixels make one here, along each axis.

    def take(self, beads: np.ndarray | list[int]) -> "Windows":
        """Return the windows of some beads, given by their indices or by a mask."""
        return Windows(self.values[beads], self.valid[beads], self.middles[beads], self.binning)


def cut_windows(
    field: Field, used: list[int], microscope: Microscope, pixel_size: np.ndarray, masks_neighbours: bool
) -> Windows:
    """Return a window about each of the `used` spots. `pixel_size` is (Z, Y, X).

    A window may reach beyond the image, or towards another spot. Those pixels are not valid.
    """
    missing = 3 - field.light.ndim
    light = field.light[(None,) * missing]
    places = np.pad(field.spots.at, ((0, 0), (missing, 0)))
    width = np.pad(field.spots.width, (missing, 0), constant_values=1)

    units = np.array([microscope.axial_period, microscope.airy_radius, microscope.airy_radius]) / pixel_size
    reach = units * (_WIDE_FIELD_REACH if microscope.pinhole is None else _CONFOCAL_REACH)
    room = np.maximum(places[used], np.array(light.shape) - 1 - places[used]).max(0)
    reach = np.minimum(np.maximum(reach, _LEAST_REACH), room)
    binning = np.minimum(units * _FINEST_PIXEL, light.shape).astype(int).clip(1)
    shape = 2 * np.ceil(reach / binning).astype(int) + 1
    offsets = [np.arange(n) - n // 2 for n in shape * binning]

    windows = []
    for index in used:
        lines = [at + steps for at, steps in zip(places[index], offsets, strict=True)]
        clipped = [line.clip(0, n - 1) for line, n in zip(lines, light.shape, strict=True)]
        window = light[np.ix_(*clipped)]
        window[_find_hot_pixels(window, field.noise)] = np.nan
        for axis, (line, inside) in enumerate(zip(lines, clipped, strict=True)):
            np.moveaxis(window, axis, 0)[line != inside] = np.nan
        if masks_neighbours:
            others = field.spots.heights > NEIGHBOUR_HEIGHT * field.spots.heights[index]
            window[_find_foreign_pixels(offsets, places[others] - places[index], width)] = np.nan
        windows.append(window.reshape(np.column_stack([shape, binning]).ravel()).mean((1, 3, 5)))
    values = np.stack(windows)
    middles = places[used] + [steps.mean() for steps in offsets]
    return Windows(np.nan_to_num(values), np.isfinite(values), middles, binning)


def _find_hot_pixels(window: np.ndarray, noise: float) -> np.ndarray:
    """Return a mask of the pixels that stand far above all their neighbours but one."""
    around = ndimage.rank_filter(np.nan_to_num(window), -3, (1, 3, 3), mode="mirror")
    return window > _HOT * np.maximum(around, noise)


def _find_foreign_pixels(offsets: list[np.ndarray], neighbours: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels that are nearer to one of the `neighbours` than to the bead at 0."""
    grid = np.ix_(*offsets)
    foreign = np.zeros([len(steps) for steps in offsets], bool)
    for neighbour in neighbours[(np.abs(neighbours) <= foreign.shape).all(1)]:
        towards = neighbour / width**2
        foreign |= (
            sum(steps * part for steps, part in zip(grid, towards, strict=True)) > towards @ neighbour / 2
        )
    return foreign
