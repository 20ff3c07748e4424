"""NumPy's .npy files. A result's history is a second array in the file, which `numpy.load` passes over."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from nbadmm_torch._arrays import ends_in_colour
from nbadmm_torch._files.errors import FileError, check_claim
from nbadmm_torch._files.lazy import in_memory
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.source import Entry, Source

ENDINGS = (".npy",)
_LONGEST_HISTORY = 2**20  # Bytes.


def images(source: Source) -> list[Entry]:
    return [Entry(partial(_read, source), history=_read_history(source.path))]


def _read_header(file: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the type of the array that begins at the file's position."""
    # Version 3 differs from 2 only in the encoding of field names, and records are refused anyway.
    if npy_format.read_magic(file) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(file)
    return shape, dtype


def _read_history(path: Path) -> str:
    """Return the text that follows the image, or "" if there is none."""
    with path.open("rb") as file, suppress(ValueError, OSError, OverflowError):
        shape, dtype = _read_header(file)
        file.seek(file.tell() + math.prod(shape) * dtype.itemsize)
        shape, dtype = _read_header(file)
        if shape == () and dtype.kind == "S":
            return file.read(min(dtype.itemsize, _LONGEST_HISTORY)).decode("ascii")
    return ""


def _read(source: Source) -> Picture:
    path = source.path
    with path.open("rb") as file:
        shape, dtype = _read_header(file)
        check_claim(path, shape, dtype, source.max_bytes)
        if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise FileError(path, "truncated NPY file: it ends before its pixels do")
    data = np.load(path, mmap_mode="r" if source.mapped else None, allow_pickle=False)

    if not ends_in_colour(shape):
        return Picture(data, "YX".rjust(data.ndim, "Q"))
    picture = Picture(data, "YXS".rjust(data.ndim, "Q"))
    has_alpha = shape[-1] == 4 and data[..., 3].min() == data[..., 3].max()
    return picture.split_alpha() if has_alpha else picture


def check(path: Path, picture: Picture, dtype: str) -> None:
    """NPY holds any picture."""


def write(draft: Path, picture: Picture, path: Path) -> None:
    with draft.open("wb") as file:
        np.save(file, in_memory(picture.join_alpha()[0]), allow_pickle=False)
        if picture.history:
            np.save(file, np.bytes_(picture.history), allow_pickle=False)
