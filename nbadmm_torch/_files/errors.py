"""Saying what is wrong with a file, once and in one line."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from nbadmm_torch._extras import require
from nbadmm_torch._printable import escape_controls

MAX_BYTES = 4 * 2**30
LOSSY = "JPEG compression has altered the values, so they are no longer counts; use the raw file if you can"


class FileError(ValueError):
    """A file that cannot be read or written. The message is one line: the path and the cause."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        path, cause = self.args
        return escape_controls(f"{path}: {' '.join(cause.split())}")


class NotAnImage(FileError):
    """A sound file of another kind, such as notes or a table."""


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a reader raises into a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except ImportError as error:
        raise FileError(path, str(error)) from error
    except MemoryError as error:
        raise FileError(path, "there is not enough memory to read it") from error
    except Exception as error:  # Decoders meet damage with any exception at all.
        raise FileError(path, f"corrupt or truncated {kind} file ({error!s:.200})") from error


def need(path: Path, module: str, extra: str) -> ModuleType:
    """`require`, for writing `path`."""
    try:
        return require(module, extra)
    except ImportError as error:
        raise FileError(path, str(error)) from error


def warn(path: Path, message: str) -> None:
    warnings.warn(escape_controls(f"{path}: {message}"), UserWarning, stacklevel=2)


def check_claim(path: Path, shape: Sequence[int], dtype: DTypeLike, max_bytes: int) -> None:
    """Refuse what a header describes unless it is an image of real numbers within the size limit."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "buif":
        kind = {"O": "pickled Python objects", "c": "complex numbers", "V": "records"}.get(dtype.kind)
        raise FileError(path, f"holds {kind or f'values of type {dtype}'}, not real numbers")
    if len(shape) < 2 or min(shape) < 1:
        raise FileError(path, f"holds an array of shape {tuple(shape)}, which is not an image")
    size = math.prod(map(int, shape)) * dtype.itemsize
    if size > max_bytes:
        raise FileError(
            path,
            f"{'×'.join(map(str, shape))} values would take {size / 2**30:.3g} GiB, "
            f"over the limit of {max_bytes / 2**30:.3g} GiB; raise it with --max-gib",
        )


@contextmanager
def captured_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs instead of letting it print."""
    records: list[logging.LogRecord] = []
    logger = logging.getLogger(name)

    def collect(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    level = logger.level
    logger.setLevel(logging.WARNING)  # Some damage is only ever logged, so a silenced logger would hide it.
    logger.addFilter(collect)
    try:
        yield records
    finally:
        logger.removeFilter(collect)
        logger.setLevel(level)
