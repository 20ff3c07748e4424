"""What a file records of the microscope that took it."""

from collections.abc import Iterable
from typing import NamedTuple

# Refractive indices, by the first letters of an immersion's name.
_IMMERSIONS = {"air": 1.0, "dry": 1.0, "wat": 1.333, "sil": 1.406, "gly": 1.46, "oil": 1.515}
_CONFOCAL_MODES = ("laserscanningconfocal", "laserscanconfocal", "spinningdiskconfocal", "sweptfieldconfocal")
_OTHER_MODES = (
    "airyscan", "multiphoton", "sted", "structuredillumination", "sim", "spim", "lightsheet", "palm", "storm",
    "secondharmonic", "slitscan", "brightfield",
)  # fmt: skip


class RecordedOptics(NamedTuple):
    """The settings of one channel. Those that the file lacks are `None`."""

    na: float | None = None
    refractive_index: float | None = None  # Of the immersion.
    wavelength: float | None = None  # Of the emission, in nanometres.
    excitation: float | None = None  # In nanometres.
    pinhole: float | None = None  # The diameter of its image in the specimen, in micrometres.
    pinhole_is_rough: bool = False  # Whether only the objective's magnification was known for that.
    modes: tuple[str, ...] = ()  # The file's words for the kind of microscopy.

    @property
    def is_confocal(self) -> bool:
        """Whether the file says so, or has a pinhole and does not call itself wide-field."""
        if _find_mode(self.modes, _CONFOCAL_MODES):
            return True
        return self.pinhole is not None and not _find_mode(self.modes, ["widefield", "camera"])

    @property
    def other_mode(self) -> str | None:
        """The name of a kind of microscopy whose PSF is neither wide-field nor confocal, if it is one."""
        return _find_mode(self.modes, _OTHER_MODES)


def parse_positive(value: str | float | None) -> float | None:
    """Return `value` as a number, or `None` unless it is positive. Writers put 0 or −1 for what they lack."""
    try:
        number = float(value or 0)
    except ValueError:
        return None
    return number if 0 < number < float("inf") else None


def find_index(recorded: str | float | None, immersion: str | None) -> float | None:
    """Return the `recorded` refractive index, or else the usual one of the `immersion` that is named.

    >>> find_index("1.518", "Oil"), find_index(None, "WaterDipping"), find_index("0", "Other")
    (1.518, 1.333, None)
    """
    return parse_positive(recorded) or _IMMERSIONS.get((immersion or "").strip()[:3].lower())


def convert_airy_units(size: float | None, nanometres: float | None, na: float | None) -> float | None:
    """Return in micrometres a diameter that is given in Airy units at this wavelength."""
    if size is None or nanometres is None or na is None:
        return None
    return size * 1.22 * nanometres / 1000 / na


def project_pinhole(micrometres: float | None, magnification: float | None) -> float | None:
    """Return the diameter in the specimen of a pinhole that lies behind this magnification."""
    if micrometres is None or magnification is None:
        return None
    return micrometres / magnification


def _find_mode(modes: Iterable[str], beginnings: Iterable[str]) -> str | None:
    return next((mode for mode in modes if mode.lower().startswith(tuple(beginnings))), None)
