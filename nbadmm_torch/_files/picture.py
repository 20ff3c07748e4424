"""An image together with what its file said about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

# Lower-case spellings of the length units that files use, in micrometres.
MICROMETRES = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"], 1.0),
    **{"å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6},
}


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixel values, and the metadata that `write_image` carries over.

    Attributes:
        data: The values as stored, without alpha. May be read-only, memory-mapped or big-endian.
        axes: A letter per axis: T, Z, C, S (colour samples), Q (unknown; may repeat), Y and X.
        pixel_size: The step along Z, Y and X in `unit`, for the axes where the file records one.
        unit: "um" or "deg", or None without a pixel size.
        frame_interval: Seconds between time points.
        channel_names: One name per channel, or none.
        flavour: The dialect of the TIFF file it came from.
        header: The `astropy.io.fits.Header` of the FITS file it came from.
        alpha: The opacity plane, with the axes of `data` other than S.
        alpha_axis: The axis along which `alpha` was the last sample.
    """

    data: np.ndarray
    axes: str
    pixel_size: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    frame_interval: float | None = None
    channel_names: tuple[str, ...] = ()
    flavour: Literal["imagej", "ome"] | None = None
    header: Any = field(default=None, repr=False)
    alpha: np.ndarray | None = field(default=None, repr=False)
    alpha_axis: int = -1

    def __post_init__(self) -> None:
        if len(self.axes) != self.data.ndim or not set("YX") <= set(self.axes) <= set("TZCSQYX"):
            raise ValueError(f"the axes {self.axes!r} do not describe an image of shape {self.data.shape}")

    @property
    def samples(self) -> int:
        """The number of colour samples in a pixel."""
        return self.data.shape[self.axes.index("S")] if "S" in self.axes else 1

    def split_alpha(self) -> "Picture":
        """Set the last sample aside as alpha. Grey with alpha loses its S axis."""
        axis = self.axes.index("S")
        planes = np.moveaxis(self.data, axis, 0)
        if len(planes) == 2:
            data, axes = planes[0], self.axes.replace("S", "")
        else:
            data, axes = np.moveaxis(planes[:-1], 0, axis), self.axes
        return replace(self, data=data, axes=axes, alpha=planes[-1], alpha_axis=axis - self.data.ndim)

    def join_alpha(self) -> tuple[np.ndarray, str]:
        """The data and axes with any alpha back in its place."""
        if self.alpha is None:
            return self.data, self.axes
        data, axes = self.data, self.axes
        if "S" not in axes:
            at = self.alpha_axis % (data.ndim + 1)
            data, axes = np.expand_dims(data, at), f"{axes[:at]}S{axes[at:]}"
        at = axes.index("S")
        alpha = np.expand_dims(self.alpha, at)
        return np.concatenate([data, alpha], axis=at, dtype=data.dtype, casting="unsafe"), axes


def name_axes(letters: str) -> str:
    """Turn letters that `Picture` does not know, and repeats, into Q."""
    return "".join(a if a in "TZCSYX" and a not in letters[i + 1 :] else "Q" for i, a in enumerate(letters))


def measure(value: Any, unit: Any, units: Mapping[str, float]) -> float | None:
    """`value` converted by the table `units`, or None unless it is a positive number in a known unit."""
    try:
        size = float(value) * units[str(unit).strip().lower()]
    except (KeyError, TypeError, ValueError):
        return None
    return size if 0 < size < np.inf else None
