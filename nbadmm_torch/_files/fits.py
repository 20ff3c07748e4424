"""FITS, through the optional Astropy."""

import gzip
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from nbadmm_torch._extras import require
from nbadmm_torch._files.fits_axes import axis_cards, read_axes, read_pixel_size
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.problems import FileError, check_claim, warn

ENDINGS = tuple(name + packing for name in (".fits", ".fit", ".fts") for packing in ("", ".gz", ".fz"))
GZIP = b"\x1f\x8b"
# Cards that describe the stored numbers, and would be false of any others.
_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "INHERIT", "NEXTEND")


def read(path: Path, max_bytes: int, hdu: int | str | None, mapped: bool) -> Picture:
    with path.open("rb") as file:
        zipped = file.read(2) == GZIP
    with (
        _astropy(path) as fits,
        gzip.open(path) if zipped else path.open("rb") as stream,
        fits.open(stream, memmap=None if mapped else False, do_not_scale_image_data=True) as hdus,
    ):
        chosen = _choose(path, hdus, hdu)
        header = _repaired(chosen.header)
        check_claim(path, chosen.shape, _decoded_type(header), max_bytes)
        try:
            data = _scaled(chosen.data, header)
        except TypeError as error:  # NumPy's "buffer is too small for requested array".
            raise FileError(path, "truncated FITS file: it ends before its pixels do") from error
        if hdu is None and len(images := _images(hdus)) > 1:
            warn(path, f"only the first of the image HDUs {', '.join(images)} was read; choose with --hdu")
        if chosen is not hdus[0] and header.get("INHERIT", True):
            header.extend(_repaired(hdus[0].header), unique=True)
        if zipped:  # Astropy hides gzip's errors, and the checksum comes last.
            with gzip.open(path) as whole:
                while whole.read(2**20):
                    pass
        axes = read_axes(header, data.ndim)
        return Picture(data, axes, *read_pixel_size(header, axes), header=header)


def check(path: Path, picture: Picture, dtype: str) -> None:
    with _astropy(path):
        pass


def write(draft: Path, picture: Picture, name: str) -> None:
    order = sorted(range(picture.data.ndim), key=lambda i: "YX".find(picture.axes[i]))
    data, axes = picture.data.transpose(order), "".join(picture.axes[i] for i in order)
    with _astropy(draft) as fits:
        header = fits.Header(axis_cards(picture, axes)) if picture.header is None else picture.header.copy()
        header.strip()
        for key in _STALE:
            header.remove(key, ignore_missing=True, remove_all=True)
        if name.endswith(".fz"):  # Lossless: Astropy's default would quantise floats.
            image = fits.CompImageHDU(data, header, compression_type="GZIP_2", quantize_level=0)
            hdus = fits.HDUList([fits.PrimaryHDU(), image])
        else:
            hdus = fits.HDUList([fits.PrimaryHDU(data, header)])
        with draft.open("wb") as file:
            if name.endswith(".gz"):  # An empty name keeps the draft's out of the gzip header.
                with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file) as stream:
                    hdus.writeto(stream, output_verify="silentfix+ignore")
            else:
                hdus.writeto(file, output_verify="silentfix+ignore")


@contextmanager
def _astropy(path: Path) -> Iterator[ModuleType]:
    """`astropy.io.fits`, without its remarks on non-standard cards."""
    try:
        fits = require("astropy.io.fits", "fits")
    except ImportError as error:
        raise FileError(path, str(error)) from error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", require("astropy.utils.exceptions", "fits").AstropyWarning)
        yield fits


def _repaired(header: Any) -> Any:
    """A copy in which every card can be read; camera software writes some that cannot."""
    header = header.copy()
    for card in header.cards:
        card.verify("silentfix+ignore")
    return header


def _is_image(hdu: Any) -> bool:
    return hdu.is_image and len(hdu.shape) >= 2 and 0 not in hdu.shape


def _images(hdus: Any) -> list[str]:
    return [f"{i} ({hdu.name})" if hdu.name else str(i) for i, hdu in enumerate(hdus) if _is_image(hdu)]


def _choose(path: Path, hdus: Any, wanted: int | str | None) -> Any:
    if wanted is None:
        chosen = next(filter(_is_image, hdus), None)
    else:
        try:
            chosen = hdus[int(wanted) if str(wanted).isdecimal() else wanted]
        except LookupError:
            chosen = None
    if chosen is not None and _is_image(chosen):
        return chosen
    if images := _images(hdus):
        raise FileError(path, f"has no image in HDU {wanted}; --hdu can be {', '.join(images)}")
    raise FileError(path, "holds no image: it has only headers, tables or spectra, or is truncated")


def _decoded_type(header: Any) -> np.dtype:
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    if bits < 0:
        return np.dtype(f"f{-bits // 8}")
    if scale == 1 and "BLANK" not in header:
        if zero == 0:
            return np.dtype("u1" if bits == 8 else f"i{bits // 8}")
        if bits > 8 and zero == 2 ** (bits - 1):  # How FITS stores unsigned integers.
            return np.dtype(f"u{bits // 8}")
    return np.dtype("f4" if bits <= 16 else "f8")


def _scaled(stored: np.ndarray, header: Any) -> np.ndarray:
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
