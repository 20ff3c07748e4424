"""Reading the images of a FITS file, with their headers and flags."""

import gzip
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from nbadmm_torch._files.errors import FileError, check_claim, need, warn
from nbadmm_torch._files.fits.coordinates import read_axes, read_steps
from nbadmm_torch._files.fits.hdus import chosen, coordinate_tables, label, measured, role
from nbadmm_torch._files.picture import Hdu, Picture
from nbadmm_torch._files.source import Entry, Source

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header, ImageHDU

ENDINGS = tuple(name + packing for name in (".fits", ".fit", ".fts") for packing in ("", ".gz", ".fz"))
GZIP = b"\x1f\x8b"
_COORDINATES = re.compile(r"(C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA|PDIS)|CD|PC|PV|PS|DP)\d|[AB]P?_(\d|ORDER)")
_REMARKS = r"(?s).*(keyword|card|non-ASCII|padding|truncated)"  # Of Astropy's; `_truncation` tells the last.
_BLOCK = 2880  # Bytes.


def images(source: Source) -> list[Entry]:
    with astropy(source.path):
        hdus = source.opened.enter_context(stored_hdus(source.path, memmap=None if source.mapped else False))
        numbers = chosen(source.path, hdus, source.hdu, source.every_version)
        cut = _truncation(source, hdus)
        entries = []
        for number in numbers:
            history = "".join(map(str, hdus[number].header.get("HISTORY", ())))
            read = partial(_read, source, hdus, number, cut)
            entries.append(Entry(read, label(hdus[number]), history=history))
        return entries


def _truncation(source: Source, hdus: "HDUList") -> str | None:
    """Why the file is refused, if it ends inside an HDU. Weaker signs, and a chosen HDU, get a warning."""
    # In Astropy 7.0, only the table beneath a compressed image knows its place in the file.
    last, extensions = hdus[-1].fileinfo() or hdus[-1]._bintable.fileinfo(), len(hdus) - 1
    file, end = last["file"], last["datLoc"] + last["datSpan"]
    file.seek(0, os.SEEK_END)
    file.seek(min(end, size := file.tell()))
    if size <= end - _BLOCK or (size > end and b"XTENSION".startswith(file.read(8))):
        cut = f"truncated FITS file: HDU {extensions + (size > end)} is cut short, and any after it are lost"
        if source.hdu is None:
            return f"{cut}; to read an earlier one all the same, name it as FILE[HDU]"
        warn(source.path, cut)
    elif size < end:
        warn(source.path, "may be truncated: its last block is incomplete")
    elif extensions and isinstance(planned := hdus[0].header.get("NEXTEND"), int) and planned > extensions:
        warn(source.path, f"may be truncated: it has {extensions} extensions, and NEXTEND says {planned}")
    return None


@contextmanager
def astropy(path: Path) -> Iterator[ModuleType]:
    """`astropy.io.fits`, without its remarks on non-standard cards."""
    fits = need(path, "astropy.io.fits", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        warnings.filterwarnings("ignore", _REMARKS, module="astropy")
        warnings.filterwarnings("ignore", "The indent function")  # Astropy 7.0 warns of its own call.
        yield fits


@contextmanager
def stored_hdus(path: Path, **options: bool | None) -> "Iterator[HDUList]":
    """The HDUs of a file, with their numbers as they are stored."""
    with path.open("rb") as file:
        zipped = file.read(2) == GZIP
    with gzip.open(path) if zipped else path.open("rb") as stream:
        while zipped and stream.read(2**20):  # Astropy hides gzip's errors, and the checksum comes last.
            pass
        stream.seek(0)
        fits = need(path, "astropy.io.fits", "fits")
        with fits.open(stream, do_not_scale_image_data=True, **options) as hdus:
            yield hdus


def _read(source: Source, hdus: "HDUList", number: int, cut: str | None) -> Picture:
    with astropy(source.path):
        data, header = _values(source, hdus[number]), _repaired(hdus[number].header)
        if cut:
            raise FileError(source.path, cut)
        primary, own = _repaired(hdus[0].header), set(map(str, header.cards))
        if number and header.get("INHERIT", True):
            header.extend(_cards_to_inherit(primary, header), unique=True)
        inherited = frozenset(map(str, header.cards)) - own
        tables = coordinate_tables(hdus, header)
        hdu = Hdu(source.path, number, role(hdus[number]), primary, inherited, tables)
        mask = measured(source.path, hdus, number, data, partial(_values, source))
        axes = read_axes(header, data.ndim)
        # Programs keep the card when they turn a mosaic into three colour planes.
        pattern = re.fullmatch("[RGBCMY]{4}|[RGB]{36}", str(header.get("BAYERPAT")).strip().upper())
        mosaic = math.isqrt(len(pattern[0])) if pattern and data.shape[:-2] != (3,) else 1
        steps = read_steps(header, axes)
        return Picture(data, axes, *steps, header=header, hdu=hdu, mask=mask, mosaic=mosaic)


def _cards_to_inherit(primary: "Header", header: "Header") -> "Header":
    """The coordinates of a primary image must not mix with those that an extension has of its own."""
    if not primary.get("NAXIS") or not any(map(_COORDINATES.match, header)):
        return primary
    return type(primary)([card for card in primary.cards if not _COORDINATES.match(card.keyword)])


def _values(source: Source, hdu: "ImageHDU") -> np.ndarray:
    header = _repaired(hdu.header)
    check_claim(source.path, hdu.shape, _decoded_type(header), source.max_bytes)
    try:
        stored = hdu.data
    except TypeError as error:  # NumPy's "buffer is too small for requested array".
        raise FileError(source.path, "truncated FITS file: it ends before its pixels do") from error
    del hdu.data  # Astropy would hold every image that was read until the file is closed.
    return _scaled(stored, header)


def _repaired(header: "Header") -> "Header":
    """A copy in which every card can be read; camera software writes some that cannot."""
    header = header.copy()
    for card in header.cards:
        card.verify("silentfix+ignore")
    return header


def _decoded_type(header: "Header") -> np.dtype:
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    if bits < 0:
        return np.dtype(f"f{-bits // 8}")
    if scale == 1 and "BLANK" not in header:
        if zero == 0:
            return np.dtype("u1" if bits == 8 else f"i{bits // 8}")
        if bits > 8 and zero == 2 ** (bits - 1):  # How FITS stores unsigned integers.
            return np.dtype(f"u{bits // 8}")
    return np.dtype("f4" if bits <= 16 else "f8")


def _scaled(stored: np.ndarray, header: "Header") -> np.ndarray:
    """Apply BSCALE, BZERO and BLANK. Astropy's own scaling overlooks BLANK in unsigned data."""
    dtype, scale, zero = _decoded_type(header), header.get("BSCALE", 1), header.get("BZERO", 0)
    if (scale, zero) == (1, 0) and dtype.kind == stored.dtype.kind:
        return stored
    data = stored.astype(dtype)
    data *= dtype.type(scale)
    data += dtype.type(zero)
    if "BLANK" in header and stored.dtype.kind != "f":
        data[stored == header["BLANK"]] = np.nan
    return data
