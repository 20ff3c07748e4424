"""Choosing the format: by content when reading, by name when writing."""

from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from nbadmm_torch._atomic import atomic_write
from nbadmm_torch._files import fits, npy, raster, text, tiff
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.problems import MAX_BYTES, FileError
from nbadmm_torch._files.values import DTYPES, convert

# Each has ENDINGS, check(path, picture, dtype) and write(draft, picture, name).
_WRITERS = (tiff, fits, npy, text, raster)
_ENDINGS = {
    "TIFF": tiff.ENDINGS,
    "FITS": fits.ENDINGS,
    "NPY": npy.ENDINGS,
    "PNG": raster.ENDINGS,
    "JPEG": (".jpg", ".jpeg"),
    "text": text.ENDINGS,
}
_SIGNATURES = {
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "FITS": (b"SIMPLE  =",),
    "NPY": (b"\x93NUMPY",),
    "PNG": (b"\x89PNG\r\n\x1a\n",),
    "JPEG": (b"\xff\xd8\xff",),
}
READABLE = tuple(ending for endings in _ENDINGS.values() for ending in endings)


def read_image(
    path: Path,
    *,
    max_bytes: int = MAX_BYTES,
    hdu: int | str | None = None,
    decimal: str | None = None,
    mapped: bool = True,
) -> Picture:
    """Read an image, or raise `FileError`.

    Args:
        path: The file.
        max_bytes: A file whose pixels would take more than this is refused before it is decoded.
        hdu: For FITS, the number or name of the HDU. By default, the first that holds an image.
        decimal: For text, the decimal mark, "." or ",". By default it is told from the numbers.
        mapped: Whether the pixels may be mapped from the file, which then stays in use while they are.
    """
    if decimal not in (None, ".", ","):
        raise FileError(path, f"--decimal must be '.' or ',', not {decimal!r}")
    kind = _identify(path)
    try:
        match kind:
            case "TIFF":
                picture = tiff.read(path, max_bytes, mapped)
            case "FITS":
                picture = fits.read(path, max_bytes, hdu, mapped)
            case "NPY":
                picture = npy.read(path, max_bytes, mapped)
            case "PNG":
                picture = raster.read_png(path, max_bytes)
            case "JPEG":
                picture = raster.read_jpeg(path, max_bytes)
            case _:
                picture = text.read(path, max_bytes, decimal)
    except FileError:
        raise
    except MemoryError as error:
        raise FileError(path, "there is not enough memory to read it") from error
    except Exception as error:  # Decoders meet damage with any exception at all.
        raise FileError(path, f"corrupt or truncated {kind} file ({error!s:.200})") from error
    return replace(picture, data=picture.data.astype(np.uint8)) if picture.data.dtype == bool else picture


def check_writable(path: Path, picture: Picture, dtype: str = "float32") -> None:
    """Raise `FileError` if the format that `path` names cannot hold a picture like this one as `dtype`.

    The values are not looked at, so the input can stand in for a result that does not exist yet.
    """
    if dtype not in DTYPES:
        raise FileError(path, f"cannot write {dtype} values; choose from {', '.join(DTYPES)}")
    writer = _writer(path)
    writer.check(path, picture, dtype)
    alpha = picture.alpha if writer in (tiff, npy, raster) else None
    if alpha is not None and np.dtype(dtype).kind == "u" and alpha.max() > np.iinfo(dtype).max:
        raise FileError(path, f"the alpha plane does not fit {dtype}; write a wider type")


def write_image(path: Path, picture: Picture, *, force: bool = False, dtype: str = "float32") -> None:
    """Write `picture` atomically, in the format that `path` names.

    Raises `FileError` if the format or `dtype` cannot hold it, and `OSError` if the path cannot be written
    or exists without `force`.
    """
    check_writable(path, picture, dtype)
    with atomic_write(path, force=force) as draft:
        converted = replace(picture, data=convert(path, picture.data, dtype))
        _writer(path).write(draft, converted, path.name.lower())


def default_output_name(path: Path) -> str:
    """The name of `path` if its format holds float32, and otherwise that name as a TIFF.

    >>> default_output_name(Path("in/m31.fits.gz")), default_output_name(Path("in/cell.png"))
    ('m31.fits.gz', 'cell.tif')
    """
    holds_floats = path.name.lower().endswith(tiff.ENDINGS + fits.ENDINGS + npy.ENDINGS + text.ENDINGS)
    return path.name if holds_floats else f"{path.stem}.tif"


def _identify(path: Path) -> str:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from error
    if not start:
        raise FileError(path, "the file is empty")
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    named = next((kind for kind, endings in _ENDINGS.items() if path.name.lower().endswith(endings)), None)
    if named == "text" or (named == "FITS" and start.startswith(fits.GZIP)):
        return named
    if named:
        raise FileError(path, f"not a {named} file despite its name, or its first bytes are corrupt")
    raise FileError(path, "unsupported format; convert it to TIFF, FITS, NPY, PNG or CSV")


def _writer(path: Path) -> ModuleType:
    for writer in _WRITERS:
        if path.name.lower().endswith(writer.ENDINGS):
            return writer
    raise FileError(path, "cannot write this format; end the name in .tif, .fits, .npy, .csv, .txt or .png")


def images_in(folder: Path, *, recursive: bool = False) -> list[Path]:
    """The readable files of a folder, in order of name. Hidden files are passed over."""
    if not folder.is_dir():
        raise FileNotFoundError(f"there is no folder {folder}")
    paths = sorted(folder.rglob("*") if recursive else folder.iterdir())
    found = [
        p for p in paths if p.is_file() and p.name.lower().endswith(READABLE) and not p.name.startswith(".")
    ]
    if not found:
        raise FileError(folder, "holds no image that can be read")
    return found
