"""The options that describe a PSF. Nothing here imports torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

from nbadmm_torch._cli import shared

_WAVELENGTHS = (100.0, 20_000.0)  # Nanometres. A wavelength in micrometres falls below.


def _optics(text: str, *names: str) -> OptionInfo:
    return typer.Option(*names, help=text, rich_help_panel="A PSF from the optics")


Files = Annotated[
    list[Path] | None,
    typer.Option(
        "--psf",
        help="A file with the PSF, or with fitted optics. Repeat it for each channel or view.",
    ),
]
PixelSize = Annotated[
    str | None,
    typer.Option(help="The image's, in µm or arcseconds: one size, or Z,Y,X. The file's by default."),
]
PsfPixelSize = Annotated[str | None, typer.Option(help="The same for the --psf files.")]
Aperture = Annotated[float | None, _optics("The objective's numerical aperture.", "--na")]
Wavelength = Annotated[str | None, _optics("Of the emission, in nm: one, or one per channel as 460,520.")]
Index = Annotated[float | None, _optics("Of the immersion: 1 for air, 1.33 for water, 1.515 for oil.")]
Pinhole = Annotated[float | None, _optics("For a confocal microscope: its diameter in Airy units.")]
Excitation = Annotated[str | None, _optics("The confocal laser's wavelengths, in nm.")]
SpecimenIndex = Annotated[float | None, _optics("The specimen's refractive index, if not the immersion's.")]
Depth = Annotated[float | None, _optics("Of the objects below the coverslip, in µm, with --specimen-index.")]
TowardsCoverslip = Annotated[
    bool, _optics("The stack's planes run towards the coverslip, not away from it.", "--towards-coverslip")
]
FromFile = Annotated[
    bool,
    _optics("Take what is not given here from ND2, CZI, LIF or OME metadata.", "--optics-from-file"),
]


@dataclass(frozen=True)
class Optics:
    """The optics as the options give them. With `from_file`, any of them may be `None`."""

    na: float | None
    refractive_index: float | None
    pinhole: float | None
    wavelengths: Sequence[float | None]  # In nanometres: one, or one for each channel.
    excitations: Sequence[float | None]  # The same.
    specimen_index: float | None
    depth: float  # Micrometres.
    towards_coverslip: bool
    from_file: bool

    @staticmethod
    def given(
        na: float | None,
        wavelength: str | None,
        refractive_index: float | None,
        pinhole: float | None,
        excitation: str | None,
        specimen_index: float | None,
        depth: float | None,
        towards_coverslip: bool,
        from_file: bool,
    ) -> "Optics | None":
        """Return the options checked, or `None` if none is given."""
        if (specimen_index is None) != (depth is None) or (towards_coverslip and depth is None):
            raise ValueError("a specimen of another index needs both --specimen-index and --depth")
        needed = {"--na": na, "--wavelength": wavelength, "--refractive-index": refractive_index}
        missing = [name for name, value in needed.items() if value is None]
        if missing and not from_file:
            if all(value is None for value in (*needed.values(), pinhole, excitation, depth)):
                return None
            raise ValueError(
                f"a PSF from the optics also needs {' and '.join(missing)}, or --optics-from-file"
            )
        return Optics(
            na=na,
            refractive_index=refractive_index,
            pinhole=pinhole,
            wavelengths=[None] if wavelength is None else _nanometres(wavelength, "--wavelength"),
            excitations=[None] if excitation is None else _nanometres(excitation, "--excitation"),
            specimen_index=specimen_index,
            depth=depth or 0.0,
            towards_coverslip=towards_coverslip,
            from_file=from_file,
        )


def shape(text: str | None, option: str) -> int | list[int] | None:
    if text is None:
        return None
    sides = shared.numbers(text, option)
    if not all(side.is_integer() and side > 0 for side in sides):
        raise ValueError(f"{option} takes whole numbers above 0, got {text!r}")
    return int(sides[0]) if len(sides) == 1 else list(map(int, sides))


def pixel_sizes(text: str | None, option: str) -> dict[str, float]:
    """The size along each axis that `text` speaks of."""
    if text is None:
        return {}
    sizes = shared.numbers(text, option)
    sizes *= 2 if len(sizes) == 1 else 1
    if len(sizes) > 3 or not all(0 < size < math.inf for size in sizes):
        raise ValueError(f"{option} takes one positive size, or Y,X or Z,Y,X; got {text!r}")
    return dict(zip("ZYX"[-len(sizes) :], sizes, strict=True))


def _nanometres(text: str, option: str) -> list[float]:
    values = shared.numbers(text, option)
    if not all(_WAVELENGTHS[0] <= value <= _WAVELENGTHS[1] for value in values):
        raise ValueError(f"{option} is in nanometres, such as 520; got {text}")
    return values
