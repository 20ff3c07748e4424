"""What `--resume` does about a result that exists already."""

import re
import warnings
from pathlib import Path

from nbadmm_torch._cli import shared
from nbadmm_torch._cli.restore.fingerprint import Fingerprint, find_fingerprint
from nbadmm_torch._cli.restore.job import Job
from nbadmm_torch._cli.targets import Targets, in_place
from nbadmm_torch._files import FileError, open_images
from nbadmm_torch._files.formats import TEXT, identify, named

# How a line of history begins, without its spaces. The group is the command.
_LINE_START = re.compile(r"nbadmm_torch[^:]*:(restore|simulate|psf)")


def find_finished(job: Job, source: Path, files: Targets) -> Fingerprint | None:
    """Return the fingerprint of the result if it is to be kept, and `None` if `source` is to be restored.

    A result that was made from anything else is an error, or with `--force` is made again. A text file
    records nothing, so `Job.run` restores its source again and compares the two.
    """
    if not files.image.exists():
        return None
    if in_place(source, files.image):
        return _find_finished_in_place(job, source, files)
    if named(files.image) is TEXT:
        return None
    wanted = job.take_fingerprint(source)
    if cause := _explain_difference(files.image, wanted):
        if job.force:
            return None
        raise ValueError(f"{cause}; pass --force to make it again")
    if lacking := _list_lacking_extras(files, wanted):
        if job.force:
            return None
        shared.say("warning", f"{files.image} is kept, but {' and '.join(lacking)}; --force makes it again")
    return wanted


def _find_finished_in_place(job: Job, source: Path, files: Targets) -> Fingerprint | None:
    """Return the same for a file that its own result replaces. It is never restored a second time."""
    if identify(files.image) is TEXT:
        raise FileError(
            source,
            "text does not record whether it was restored already, so --resume cannot replace it in place; "
            "write another file",
        )
    with (
        warnings.catch_warnings(action="ignore"),
        open_images(source, hdu=job.hdu, max_bytes=job.max_bytes, mapped=False) as images,
    ):
        chosen = images if job.series is None else images[job.series : job.series + 1]
        lines = [_find_last_restoration(image.history) for image in chosen]
    if not any(lines):
        return None
    recorded = [find_fingerprint(line) for line in lines]
    options = job.recipe.hash_options([source])
    if recorded[0] is None or not all(found and found.options == options for found in recorded):
        raise FileError(
            source,
            "it is a result already, of other settings or files, and --resume never restores an image "
            "twice; start again from the measurement",
        )
    if lacking := _list_lacking_extras(files, recorded[0]):
        shared.say("warning", f"{files.image} is kept, but {' and '.join(lacking)}")
    return recorded[0]


def _explain_difference(result: Path, wanted: Fingerprint) -> str | None:
    """Return why the file `result` is not the one with the `wanted` fingerprint, or `None` if it is."""
    try:
        with warnings.catch_warnings(action="ignore"), open_images(result, max_bytes=2**62) as images:
            recorded = find_fingerprint(_find_last_restoration(images[0].history))
    except FileError as error:
        return str(error)
    if recorded is None:
        return f"{result} does not record what it was made from"
    if recorded.input != wanted.input:
        return f"{result} was made from another input"
    if recorded.options != wanted.options:
        return f"{result} was made with other settings, or another PSF, map or model"
    return None


def _list_lacking_extras(files: Targets, wanted: Fingerprint) -> list[str]:
    """Return, in words, what is wrong with the picture and the errors that go with a result."""
    lacking = [f"{path} is missing" for path in (files.figure, files.errors) if path and not path.exists()]
    if files.errors and files.errors.exists() and named(files.errors) is not TEXT:
        cause = _explain_difference(files.errors, wanted)
        lacking += [cause] if cause else []
    return lacking


def _find_last_restoration(history: str) -> str:
    """Return our last line in `history`, without spaces, if `restore` wrote it, and otherwise "".

    A FITS header also keeps the lines of the files that it was derived from.
    """
    history = "".join(history.split())
    starts = list(_LINE_START.finditer(history))
    if not starts or starts[-1][1] != "restore":
        return ""
    return history[starts[-1].start() :]
