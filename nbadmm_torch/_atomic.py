"""Writing a file so that it is either whole or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def is_store(path: Path) -> bool:
    """Whether `path` is a Zarr store: a folder that stands for one file."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def check_output(path: Path, *, force: bool) -> None:
    """Raise the `OSError` that writing `path` would end in, before any work is spent on it."""
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_store(path)):
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; pass --force to replace it")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    probe = _draft_of(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error
    probe.unlink()


@contextmanager
def atomic_write(path: Path, *, force: bool) -> Iterator[Path]:
    """Yield a draft path beside `path`, and move it into place if the block succeeds.

    The draft ends as `path` does, for writers that choose a format by the name. A file that is
    replaced keeps its permissions, and a link is written through. The draft may be made a store.
    """
    check_output(path, force=force)
    draft = _draft_of(path)
    path = path.resolve() if path.is_symlink() else path
    try:
        yield draft
        for part in filter(Path.is_file, [draft, *draft.rglob("*")]):
            with part.open("rb+") as file:
                os.fsync(file.fileno())
        check_output(path, force=force)  # The name may have been taken in the meantime.
        if path.exists() and path.is_dir() == draft.is_dir():
            shutil.copymode(path, draft)
        if path.exists() and (path.is_dir() or draft.is_dir()):
            _swap(draft, path)
        else:
            draft.replace(path)
    finally:
        _remove(draft)


def _swap(draft: Path, path: Path) -> None:
    """No rename replaces a folder, so the old one stands aside until the new one is in place."""
    old = path.rename(_draft_of(path))
    try:
        draft.rename(path)
    except BaseException:
        old.rename(path)
        raise
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _draft_of(path: Path) -> Path:
    return path.resolve().with_name(f".{secrets.token_hex(6)}{''.join(path.suffixes[-2:])}")
