"""Checksums of all that a result is made from, so that `--resume` goes by content and not by names."""

import glob
import hashlib
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from nbadmm_torch._files import open_images, split_hdu
from nbadmm_torch._files.formats import TIFF, identify

_DIGITS = 24  # Hexadecimal ones, of SHA-256.
_RECORDED = re.compile(rf"checksumsinput:([0-9a-f]{{{_DIGITS}}})options:([0-9a-f]{{{_DIGITS}}})")


class Fingerprint(NamedTuple):
    """The checksum of a result's input, and that of its options with the files that they name."""

    input: str
    options: str

    def __str__(self) -> str:
        return f"checksums input:{self.input} options:{self.options}"


def find_fingerprint(history: str) -> Fingerprint | None:
    """Return the fingerprint in a line of history, or `None`. Spaces do not count: FITS wraps the line."""
    found = _RECORDED.findall("".join(history.split()))
    return Fingerprint(*found[-1]) if found else None


class Recipe:
    """The options of a run that shape its results. Each file is read once, however often it is asked for.

    Args:
        values: The options that are not at their defaults, by name.
        files: For those that name files, the paths. They count by their content alone.
    """

    def __init__(self, values: Mapping[str, object], files: Mapping[str, Sequence[Path]]) -> None:
        self.values = values
        self.files = files
        self._checksums: dict[Path, str] = {}

    def take_fingerprint(self, inputs: Sequence[Path]) -> Fingerprint:
        """Return the fingerprint of the result of `inputs`, which are one file or the views of one scene."""
        contents = [self._describe(path, images=True) for path in inputs]
        return Fingerprint(_hash_values(contents), self.hash_options(inputs))

    def hash_options(self, inputs: Sequence[Path]) -> str:
        """Return the checksum of the options.

        A map in the input's own file counts by its HDU only. The input's checksum covers its content,
        and that file changes when it is restored in place.
        """
        own_files = {split_hdu(path)[0].resolve() for path in inputs}
        options = dict(self.values)
        for name, paths in self.files.items():
            contents = []
            for path in paths:
                file, hdu = split_hdu(path)
                if len(own_files) == 1 and file.resolve() in own_files:
                    contents.append(["the input", hdu])
                else:
                    contents.append(self._describe(path, images=name != "model"))
            options[name] = contents
        return _hash_values(options)

    def _describe(self, path: Path, images: bool) -> list[str | None]:
        """Return the checksum of what `path` holds, and the HDU that it names in brackets, if any."""
        file, hdu = split_hdu(path)
        parts = _list_image_files(file) if images and file.suffix.lower() != ".json" else [file]
        for part in parts:
            if part not in self._checksums:
                self._checksums[part] = _hash_content(part)
        return [_hash_values([self._checksums[part] for part in parts]), hdu]


def _list_image_files(file: Path) -> list[Path]:
    """Return `file`, and for a set of TIFF files the others that hold its planes or its metadata."""
    files = [file]
    if identify(file) is TIFF:
        # Warnings and the size limit belong to the reading of the pixels.
        with warnings.catch_warnings(action="ignore"), open_images(file, max_bytes=2**62) as images:
            for image in images:
                files += image.files
                files += [image.metadata_file] if image.metadata_file else []
    return list(dict.fromkeys(path.resolve() for path in files))


def _hash_content(path: Path) -> str:
    """Return the checksum of a file's bytes, or of all files of a Zarr store with their places in it."""
    if path.is_dir():
        # Unlike `Path.rglob`, this follows links to folders, as Zarr does.
        names = glob.glob("**", root_dir=path, recursive=True, include_hidden=True)  # noqa: PTH207
        files = [Path(name) for name in names if (path / name).is_file()]
        return _hash_values({file.as_posix(): _hash_content(path / file) for file in files})
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hash_values(values: object) -> str:
    """Return the checksum of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:_DIGITS]
