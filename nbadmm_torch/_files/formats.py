"""The formats, and telling them apart: by content when reading, by name when writing."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from nbadmm_torch._atomic import is_store
from nbadmm_torch._files import npy, raster
from nbadmm_torch._files.errors import FileError, NotAnImage
from nbadmm_torch._files.fits import reading as fits
from nbadmm_torch._files.fits import writing as fits_writing
from nbadmm_torch._files.instruments import czi, lif, mrc, nd2, ome_zarr
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.source import Entry, Source
from nbadmm_torch._files.text import matrix as text
from nbadmm_torch._files.tiff import reading as tiff
from nbadmm_torch._files.tiff import writing as tiff_writing
from nbadmm_torch._files.tiff.ome import COMPANION


class Format(NamedTuple):
    name: str
    endings: tuple[str, ...]
    images: Callable[[Source], list[Entry]]
    signature: bytes | None = None  # A pattern for how the file begins.
    # With check(path, picture, dtype) and write(draft, picture, path), and if a file holds several images,
    # write_several(draft, pictures, path).
    writer: ModuleType | None = None


def _one(read: Callable[[Source], Picture]) -> Callable[[Source], list[Entry]]:
    return lambda source: [Entry(partial(read, source))]


TIFF = Format("TIFF", tiff.ENDINGS, tiff.images, b"II[*+]\0|MM\0[*+]", tiff_writing)
FITS = Format("FITS", fits.ENDINGS, fits.images, b"SIMPLE  =", fits_writing)
PNG = Format("PNG", raster.ENDINGS, raster.png_images, b"\x89PNG\r\n\x1a\n", raster)
JPEG = Format("JPEG", (".jpg", ".jpeg"), _one(raster.read_jpeg), b"\xff\xd8\xff")
TEXT = Format("text", text.ENDINGS, _one(text.read), writer=text)
MRC = Format("MRC", (".mrc", ".mrcs", ".mrc.gz", ".map.gz"), _one(mrc.read_mrc), b".{208}MAP ")
ZARR = Format("OME-Zarr", (".zarr",), ome_zarr.images, writer=ome_zarr)
FORMATS = (
    TIFF,
    FITS,
    Format("NPY", npy.ENDINGS, npy.images, b"\x93NUMPY", npy),
    PNG,
    JPEG,
    Format("ND2", (".nd2",), nd2.images, b"\xda\xce\xbe\x0a|\0\0\0\x0cjP  "),
    Format("CZI", (".czi",), czi.images, b"ZISRAWFILE"),
    Format("LIF", (".lif",), lif.images, b"p\0\0\0.{4}[*].{4}<\0"),
    TEXT,  # Its name outranks the signatures below, which are short and lie inside a header.
    Format("DeltaVision", (".dv", ".r3d"), _one(mrc.read_deltavision), b".{96}(\xa0\xc0|\xc0\xa0)"),
    MRC,
    ZARR,
)


def named(path: Path) -> Format | None:
    return next((kind for kind in FORMATS if path.name.lower().endswith(kind.endings)), None)


def identify(path: Path) -> Format:
    if is_store(path):
        return ZARR
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from error
    if path.name.lower().endswith(COMPANION):
        raise NotAnImage(
            path, "holds only the metadata of an OME set, which is read with the set's TIFF files"
        )
    by_name = named(path)
    if not start:
        raise (NotAnImage if by_name is TEXT else FileError)(path, "the file is empty")
    if by_name and by_name in (FITS, MRC) and start.startswith(fits.GZIP):
        return by_name
    for kind in FORMATS:
        if kind is by_name is TEXT or (kind.signature and re.match(kind.signature, start, re.DOTALL)):
            return kind
    if by_name is MRC:  # Old ones have no signature.
        return MRC
    if by_name:
        raise FileError(path, f"not a {by_name.name} file despite its name, or its first bytes are corrupt")
    raise FileError(path, "unsupported format; convert it to TIFF, FITS, NPY, PNG or CSV")
