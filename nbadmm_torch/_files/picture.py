"""An image together with what its file said about it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from nbadmm_torch._files.optics import RecordedOptics

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, Header, ImageHDU

# The prefixes of units, as a symbol and as a word, and their powers of ten. Symbols keep their case.
_PREFIXES = (
    ("y", "yocto", -24), ("z", "zepto", -21), ("a", "atto", -18), ("f", "femto", -15), ("p", "pico", -12),
    ("n", "nano", -9), ("u", "micro", -6), ("μ", "micro", -6), ("m", "milli", -3), ("c", "centi", -2),
    ("d", "deci", -1), ("", "", 0), ("da", "deca", 1), ("h", "hecto", 2), ("k", "kilo", 3), ("M", "mega", 6),
    ("G", "giga", 9), ("T", "tera", 12), ("P", "peta", 15), ("E", "exa", 18), ("Z", "zetta", 21),
    ("Y", "yotta", 24),
)  # fmt: skip
_POWERS = {prefix: power for symbol, word, power in _PREFIXES for prefix in (symbol, word)}
# The spellings of the units that files use: of length in micrometres, and of time in seconds.
MICROMETRES = {p + name: 10.0 ** (n + 6) for p, n in _POWERS.items() for name in ("m", "meter", "metre")}
MICROMETRES |= {"micron": 1, "å": 1e-4, "angstrom": 1e-4, "ångström": 1e-4, "in": 25400, "inch": 25400}
SECONDS = {p + name: 10.0**n for p, n in _POWERS.items() for name in ("s", "sec", "second")}
SECONDS |= {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
PSF_PARTS = ("PSFS", "WEIGHTS")  # The names of the two images in the file of a varying PSF.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as in Pillow's "L".


class Hdu(NamedTuple):
    """Where an image lay in a FITS file, and what it needs of the rest."""

    file: Path
    number: int
    role: str  # What its name says that it holds, such as SCI or DQ.
    primary: "Header"
    inherited: frozenset[str]  # The cards that the picture's header has from it.
    tables: "tuple[ImageHDU | BinTableHDU, ...]"  # The HDUs that its coordinates refer to.


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixel values, and the metadata that `write_image` carries over.

    Attributes:
        data: The values as stored, without alpha. May be read-only, memory-mapped or big-endian, or
            from `open_images` a Dask array.
        axes: A letter per axis: T, Z, C, S (colour samples), Q (unknown; may repeat), V (views), Y and X.
        pixel_size: The step along Z, Y and X in `unit`, where the file records one.
        unit: "um" or "deg", or None without a pixel size.
        frame_interval: Seconds between time points.
        frame_times: The time of each in seconds, or none. Those that were never taken may lack one.
        channel_names: One name per channel, or none.
        flavour: The dialect of TIFF that it came from, or that holds its metadata.
        header: The `astropy.io.fits.Header` of the FITS file it came from.
        alpha: The opacity plane, with the axes of `data` other than S.
        alpha_axis: The axis along which `alpha` was the last sample.
        name: What the file calls it, such as a stage position.
        channel_colours: One RRGGBB in hexadecimal per channel, or none.
        display: ImageJ's colour tables, labels, ranges and overlays, under tifffile's names.
        mask: False where the file says that a pixel is no measurement. It broadcasts against `data`.
        hdu: Its place in the FITS file it came from.
        mosaic: The side in pixels of the repeating tile of colour filters: 2 for Bayer's, 1 for none.
        history: A line of ASCII on how it was made, to be added to the file that it is written to.
        optics: The microscope's settings for each channel, or one set for all, or none. They are not written.
    """

    data: np.ndarray
    axes: str
    pixel_size: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    frame_interval: float | None = None
    channel_names: tuple[str, ...] = ()
    flavour: Literal["imagej", "ome"] | None = None
    header: "Header" = field(default=None, repr=False)
    alpha: np.ndarray | None = field(default=None, repr=False)
    alpha_axis: int = -1
    name: str = ""
    channel_colours: tuple[str, ...] = ()
    display: Mapping[str, Any] = field(default_factory=dict, repr=False)
    mask: np.ndarray | None = field(default=None, repr=False)
    hdu: Hdu | None = field(default=None, repr=False)
    frame_times: tuple[float, ...] = field(default=(), repr=False)
    mosaic: int = 1
    history: str = ""
    optics: tuple[RecordedOptics, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if len(self.axes) != self.data.ndim or not set("YX") <= set(self.axes) <= set("TZCSQVYX"):
            raise ValueError(f"the axes {self.axes!r} do not describe an image of shape {self.data.shape}")

    @property
    def samples(self) -> int:
        """The number of colour samples in a pixel."""
        return self.length("S")

    def length(self, axis: str) -> int:
        """The size along `axis`, which is 1 if there is no such axis."""
        return self.data.shape[self.axes.index(axis)] if axis in self.axes else 1

    def calibrated(
        self,
        micrometres: Mapping[str, float | None],
        seconds: float | None = None,
        names: Sequence[str] = (),
        colours: Sequence[str] = (),
        times: Sequence[float] = (),
    ) -> "Picture":
        """With what a file records, as far as it applies. The interval is by default that of the `times`."""
        # Planes that are labelled as something else may yet be depth, so they keep their step.
        applies = "ZYX" if set(self.axes) & set("TZCQ") else "YX"
        sizes = {a: float(s) for a, s in micrometres.items() if a in applies and s and 0 < s < np.inf}
        # A time point that was never taken has a stamp of 0 or NaN.
        times = times[: 1 + int(np.cumprod(np.diff(times) > 0).sum())] if "T" in self.axes else ()
        seconds = seconds or (float(np.median(np.diff(times))) if len(times) > 1 else None)
        return replace(
            self,
            pixel_size=sizes,
            unit="um" if sizes else None,
            frame_interval=float(seconds) if seconds and 0 < seconds < np.inf else None,
            frame_times=tuple(map(float, times)) if len(times) > 1 else (),
            channel_names=tuple(names) if len(names) == self.length("C") and any(names) else (),
            channel_colours=tuple(colours) if len(colours) == self.length("C") and all(colours) else (),
        )

    def with_optics(self, channels: Sequence[RecordedOptics]) -> "Picture":
        """Return it with the settings of its channels. If their number is wrong, what they share stays."""
        if channels and len(channels) != self.length("C"):
            shared = [values[0] if len(set(values)) == 1 else None for values in zip(*channels, strict=True)]
            modes = tuple(mode for channel in channels for mode in channel.modes)
            channels = [RecordedOptics._make(shared)._replace(modes=modes)]
        return replace(self, optics=tuple(channels))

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


def convert(value: str | float | None, unit: object, units: Mapping[str, float]) -> float | None:
    """Return `value` converted by the table `units`, or None unless it is a finite number in a known unit.

    Case tells Mm from mm. A spelling that means nothing as it stands, such as NM, is read in lower case.

    >>> [convert(-2, unit, SECONDS) for unit in ("ms", "Ms", "MS", "Minutes", "frames")]
    [-0.002, -2000000.0, -0.002, -120.0, None]
    """
    name = re.sub(r"\\u([\dA-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))  # ImageJ's escapes.
    name = unicodedata.normalize("NFKC", name).strip()
    if name not in units:
        name = name.lower()
    if len(name) > 3:
        name = name.removesuffix("s")
    if value is None or name not in units:
        return None
    try:
        converted = float(value) * units[name]
    except (TypeError, ValueError):
        return None
    return converted if np.isfinite(converted) else None


def measure(value: str | float | None, unit: object, units: Mapping[str, float]) -> float | None:
    """Return a size or an interval as `convert` does, or None unless it is positive."""
    size = convert(value, unit, units)
    return size if size is not None and size > 0 else None


def grey_planes(picture: Picture) -> np.ndarray:
    """A float32 array of shape (planes, Y, X), with RGB reduced to its luma, less planes never taken."""
    data, axes = np.array(picture.data, np.float32), picture.axes
    within = tuple(i for i, axis in enumerate(axes) if axis in ("YXS" if picture.samples == 3 else "YX"))
    taken = np.broadcast_to(True if picture.mask is None else picture.mask, data.shape).any(within).ravel()
    if "S" in axes and data.shape[axes.index("S")] == 3:
        data, axes = np.moveaxis(data, axes.index("S"), -1) @ _LUMA, axes.replace("S", "")
    data = np.moveaxis(data, (axes.index("Y"), axes.index("X")), (-2, -1))
    return np.ascontiguousarray(data.reshape(-1, *data.shape[-2:])[taken])
