"""The formats, and telling them apart: by content when reading, by name when writing."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from nbadmm_torch._atomic import is_store
from nbadmm_torch._files import fits, fits_writing, npy, raster, text, tiff, tiff_writing
from nbadmm_torch._files.instruments import czi, lif, mrc, nd2, ome_zarr
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.problems import FileError, NotAnImage
from nbadmm_torch._files.source import Entry, Source


class Format(NamedTuple):
    name: str
    endings: tuple[str, ...]
    images: Callable[[Source], list[Entry]]
    signatures: tuple[bytes, ...] = ()
    at: int = 0  # Where in the file a signature is.
    # With check(path, picture, dtype) and write(draft, picture, path), and if a file holds several images,
    # write_several(draft, pictures, path).
    writer: ModuleType | None = None


def _one(read: Callable[[Source], Picture]) -> Callable[[Source], list[Entry]]:
    return lambda source: [Entry(partial(read, source))]


TIFF = Format(
    "TIFF", tiff.ENDINGS, tiff.images, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), writer=tiff_writing
)
FITS = Format("FITS", fits.ENDINGS, fits.images, (b"SIMPLE  =",), writer=fits_writing)
PNG = Format("PNG", raster.ENDINGS, _one(raster.read_png), (b"\x89PNG\r\n\x1a\n",), writer=raster)
JPEG = Format("JPEG", (".jpg", ".jpeg"), _one(raster.read_jpeg), (b"\xff\xd8\xff",))
TEXT = Format("text", text.ENDINGS, _one(text.read), writer=text)
ZARR = Format("OME-Zarr", (".zarr",), ome_zarr.images, writer=ome_zarr)
MRC = Format("MRC", (".mrc", ".mrcs", ".mrc.gz", ".map.gz"), _one(mrc.read_mrc), (b"MAP ",), at=208)
FORMATS = (
    TIFF,
    FITS,
    Format("NPY", npy.ENDINGS, _one(npy.read), (b"\x93NUMPY",), writer=npy),
    PNG,
    JPEG,
    Format("ND2", (".nd2",), nd2.images, (b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP  ")),
    Format("CZI", (".czi",), czi.images, (b"ZISRAWFILE",)),
    Format("LIF", (".lif",), lif.images, (b"\x70\0\0\0",)),
    TEXT,
    Format("DeltaVision", (".dv", ".r3d"), _one(mrc.read_deltavision), (b"\xa0\xc0", b"\xc0\xa0"), at=96),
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
    by_name = named(path)
    if not start:
        raise (NotAnImage if by_name is TEXT else FileError)(path, "the file is empty")
    for kind in FORMATS:
        # Text has no signature, but outranks the short ones that lie inside a header.
        if start.startswith(kind.signatures, kind.at) or kind is by_name is TEXT:
            return kind
    if by_name is MRC or (by_name is FITS and start.startswith(fits.GZIP)):  # Old MRC has no signature.
        return by_name
    if by_name:
        raise FileError(path, f"not a {by_name.name} file despite its name, or its first bytes are corrupt")
    raise FileError(path, "unsupported format; convert it to TIFF, FITS, NPY, PNG or CSV")
