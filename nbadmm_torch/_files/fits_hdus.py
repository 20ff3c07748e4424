"""What each HDU of a FITS file is for: an image to restore, its flags, or a table for its coordinates."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nbadmm_torch._files.problems import FileError, warn

FLAGS = ("DQ", "MASK", "BPM")
LOOK_UP_TABLES = ("WCSDVARR", "D2IMARR")


def chosen(path: Path, hdus: Any, wanted: int | str | None) -> list[int]:
    """The HDU that is wanted, or else the first image and all of its kind."""
    images = [number for number, hdu in enumerate(hdus) if _is_image(hdu)]
    if not images:
        raise FileError(path, "holds no image: it has only headers, tables or spectra, or is truncated")
    if wanted is not None:
        if (number := _find(hdus, str(wanted))) not in images:
            raise FileError(path, f"has no image in HDU {wanted}; --hdu can be {_listed(hdus, images)}")
        return [number]
    images = [number for number in images if hdus[number].name not in FLAGS + LOOK_UP_TABLES] or images
    if (kin := _kin(hdus, images[0])) != images:
        names = ", ".join(dict.fromkeys(hdus[number].name or str(number) for number in kin))
        warn(
            path,
            f"of the image HDUs {_listed(hdus, images)}, only {names} is read; "
            "choose another with FILE[HDU] or --hdu",
        )
    return kin


def label(hdu: Any) -> str:
    """As it would be written in brackets."""
    return f"{hdu.name},{hdu.ver}" if "EXTVER" in hdu.header else str(hdu.header.get("EXTNAME", ""))


def companions(hdus: Any, number: int) -> list[Any]:
    """The HDUs that go with an image: those of its version, or failing that, those that follow it."""
    kin = _kin(hdus, number)
    if len({hdus[other].ver for other in kin}) == len(kin):
        return [hdu for other, hdu in enumerate(hdus) if hdu.ver == hdus[number].ver and other != number]
    return list(hdus[number + 1 : min((other for other in kin if other > number), default=None)])


def coordinate_tables(hdus: Any, header: Any) -> tuple[Any, ...]:
    """Copies of the distortion tables, and of those that a -TAB axis names."""
    names = {str(header[key]).upper() for key in header if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
    return tuple(hdu.copy() for hdu in hdus[1:] if hdu.name.upper() in {*LOOK_UP_TABLES, *names})


def _is_image(hdu: Any) -> bool:
    return hdu.is_image and len(hdu.shape) >= 2 and 0 not in hdu.shape


def _kin(hdus: Any, number: int) -> list[int]:
    """The images whose name differs only in its digits, as do those of a mosaic's chips."""
    names = [re.sub(r"\d", "", hdu.name.upper()) for hdu in hdus]
    return [other for other, hdu in enumerate(hdus) if _is_image(hdu) and names[other] == names[number]]


def _find(hdus: Any, wanted: str) -> Any:
    name, _, version = (part.strip() for part in wanted.partition(","))
    try:
        if version:
            return hdus.index_of((name, int(version)))
        return int(name) if name.isdecimal() else hdus.index_of(name)
    except (KeyError, ValueError):
        return None


def _listed(hdus: Any, numbers: Iterable[int]) -> str:
    return ", ".join(f"{n} ({label(hdus[n]) or hdus[n].name})" if hdus[n].name else str(n) for n in numbers)
