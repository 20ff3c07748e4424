"""What a reader is asked, and what it answers."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from nbadmm_torch._files.errors import MAX_BYTES
from nbadmm_torch._files.picture import Picture


@dataclass(frozen=True)
class Source:
    """A file, and how to read it.

    Attributes:
        max_bytes: Pixels that would take more memory than this are refused before they are decoded.
        hdu: For FITS, the HDU as a number, a name, or a name and version such as "SCI,2".
        every_version: Whether `hdu` as a bare name stands for all HDUs of that name, and not the first.
        decimal: For text, the decimal mark, "." or ",". By default it is told from the numbers.
        mapped: Whether the pixels may be mapped from the file, which then stays in use while they are.
        lazy: Whether a large image may be a Dask array, which reads from the open file.
        thin: Whether text may be only a few values across, as a PSF or a map can be and a scene cannot.
        opened: Where a reader leaves what is to be closed once its images have been used.
    """

    path: Path
    max_bytes: int = MAX_BYTES
    hdu: int | str | None = None
    every_version: bool = False
    decimal: str | None = None
    mapped: bool = True
    lazy: bool = False
    thin: bool = False
    opened: ExitStack = field(default_factory=ExitStack)


@dataclass(frozen=True)
class Entry:
    """One image of an open file, not yet read.

    Attributes:
        name: What the file calls it.
        size: Its number of values, in formats where a preview may precede the image that matters.
        files: For an image that is spread over several files, those files in the order of its planes.
        history: What the file says of how it was made.
        metadata_file: Another file that holds its axes and calibration, as in a set of OME-TIFF files.
    """

    read: Callable[[], Picture]
    name: str = ""
    size: int = 0
    files: tuple[Path, ...] = ()
    history: str = ""
    metadata_file: Path | None = None
