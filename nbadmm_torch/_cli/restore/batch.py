"""The run over the files: taking up an earlier one, carrying on past bad files, and reporting on all."""

import time
from collections.abc import Mapping
from pathlib import Path

import typer

from nbadmm_torch._cli import shared
from nbadmm_torch._cli.restore.job import Job
from nbadmm_torch._cli.restore.report import Record, read_report, write_report
from nbadmm_torch._cli.restore.resume import find_finished
from nbadmm_torch._cli.targets import Targets

_REPORT_EVERY = 10.0  # Seconds. A run that is killed outright leaves a report at most this stale.


def run_all(job: Job, targets: Mapping[Path, Targets], report: Path | None, *, folder: bool) -> None:
    """In a `folder`, a bad file is reported and the others are still restored."""
    earlier = read_report(report, job.force) if report and job.resume else {}
    pending = {path: {"input": str(path), "error": "the run was interrupted"} for path in targets}
    records: dict[Path, Record] = {
        path: earlier.get(path.name, pending[path]) if files.image.exists() else pending[path]
        for path, files in targets.items()
    }
    replace, last_saved = job.force or job.resume, time.monotonic()

    def save() -> None:
        nonlocal replace, last_saved
        if report is not None and records:
            write_report(report, list(records.values()) if folder else next(iter(records.values())), replace)
            replace, last_saved = True, time.monotonic()

    try:
        for path, files in targets.items():
            try:
                with shared.naming_option_files(job.recipe.files), shared.naming_errors(path):
                    fingerprint = find_finished(job, path, files) if job.resume else None
                    if fingerprint is not None:
                        shared.show(f"kept {files.image}")
                        records[path] = _record_kept(path, files, str(fingerprint), records[path])
                        continue
                    records[path] = pending[path]
                    if record := job.run(path, files):
                        records[path] = record
                    else:
                        del records[path]
            except shared.USER_ERRORS as error:
                if not folder:
                    raise
                message = shared.name_file(path, error)
                shared.say("error", message + ", or --resume to keep it" * isinstance(error, FileExistsError))
                records[path] = {"input": str(path), "error": str(error)}
            if time.monotonic() - last_saved > _REPORT_EVERY:
                save()
    except BaseException as error:
        if folder or isinstance(error, KeyboardInterrupt):
            save()
        if folder:
            shared.say("note", f"{_tally(records)}; the same command with --resume does the rest")
        raise
    save()
    if any("error" in record for record in records.values()):
        shared.show(_tally(records))
        raise typer.Exit(1)


def _record_kept(source: Path, files: Targets, fingerprint: str, earlier: Record) -> Record:
    """Return the record of a result that was kept, with the `earlier` estimates if they are this result's."""
    known = earlier if earlier.get("fingerprint") == fingerprint else {}
    paths = {"input": str(source), "output": str(files.image)}
    return known | paths | {"fingerprint": fingerprint, "resumed": True}


def _tally(records: Mapping[Path, Record]) -> str:
    return f"restored {sum('error' not in record for record in records.values())} of {len(records)} files"
