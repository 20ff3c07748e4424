"""Writing a file so that it is either whole or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_output(path: Path, *, force: bool) -> None:
    """Raise the `OSError` that writing `path` would end in, before any work is spent on it."""
    if path.is_dir():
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
    replaced keeps its permissions, and a link is written through.
    """
    check_output(path, force=force)
    draft = _draft_of(path)
    path = path.resolve() if path.is_symlink() else path
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        check_output(path, force=force)  # The name may have been taken in the meantime.
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _draft_of(path: Path) -> Path:
    return path.resolve().with_name(f".{secrets.token_hex(6)}{''.join(path.suffixes[-2:])}")
