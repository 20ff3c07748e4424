"""What the commands have in common: options, messages and progress."""

import functools
import inspect
import io
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Annotated

import typer

import nbadmm_torch as nb
from nbadmm_torch._printable import escape_controls

Output = Annotated[Path, typer.Option("--output", "-o", help="Where to write the result.")]
Force = Annotated[bool, typer.Option("--force", help="Replace existing files.")]
PsfFile = Annotated[Path | None, typer.Option("--psf", help="A file with the point spread function.")]
PsfSigma = Annotated[
    str | None, typer.Option(help="A Gaussian PSF instead: its width in pixels, or one per axis as Z,Y,X.")
]
Device = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, mps and so on.")]
Axes = Annotated[
    str | None,
    typer.Option(help="The file's axes in order, if it has them wrong: ZYX, TCYX, or VYX for views."),
]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the random numbers.")]

# What bad input raises. Anything else is a fault of ours, and keeps its traceback.
USER_ERRORS = (ValueError, OSError, ImportError, FloatingPointError, MemoryError)
_NO_MEMORY = "there is not enough memory"


def say(kind: str, message: object) -> None:
    """Print one line on standard error, such as a warning."""
    typer.echo(escape_controls(f"{kind}: {' '.join(str(message).split())}"), err=True)


def show(*lines: str) -> None:
    """Print lines on standard output. Names from files may be in them, so control characters are escaped."""
    for line in lines:
        typer.echo(escape_controls(line))


def name_file(path: Path | str, message: object) -> str:
    """Return `message`, with `path` in front unless it names that file already."""
    text = " ".join(str(message).split())
    name = " ".join(str(path).split())
    for spelling in (name, escape_controls(str(path))):
        if re.search(rf"(?<![\w.-]){re.escape(spelling)}(?![\w-])", text):
            return text
    return f"{name}: {text}"


@contextmanager
def naming_errors(path: Path | str) -> Iterator[None]:
    """A block whose errors are about the file `path`, and say so."""
    try:
        yield
    except (ValueError, FloatingPointError, MemoryError) as error:
        raise ValueError(name_file(path, str(error) or _NO_MEMORY)) from error


@contextmanager
def naming_option_files(files: Mapping[str, Sequence[Path | None]]) -> Iterator[None]:
    """A block whose errors name the `files` of each option that they mention, such as "psf" or "gain".

    The library is given arrays, so its errors can only name the argument.
    """
    try:
        yield
    except ValueError as error:
        message = str(error)
        for name, paths in files.items():
            option = name.replace("_", "-")
            mentioned = re.search(rf"\b({name}|{option})\b(?![./]\w)", str(error), re.IGNORECASE)
            given = [str(path) for path in paths if path is not None]
            if mentioned and given and not any(path in str(error) for path in given):
                message += f" (--{option} is {', '.join(given)})"
        if message == str(error):
            raise
        raise ValueError(message) from error


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Show each warning, an error and an interruption as one line."""

    @functools.wraps(command)
    def wrapped(**arguments: object) -> None:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # A file's name need not be in the terminal's encoding.
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings(), _ending_like_ctrl_c():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            try:
                command(**arguments)
            except USER_ERRORS as error:
                say("error", str(error) or _NO_MEMORY)
                raise typer.Exit(1) from error
            except KeyboardInterrupt as stop:
                say("error", "interrupted")
                raise typer.Exit(128 + (stop.number if isinstance(stop, _Terminated) else 2)) from stop

    return wrapped


class _Terminated(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def _ending_like_ctrl_c() -> Iterator[None]:
    """A scheduler's SIGTERM, and a closed terminal, raise an exception, so that drafts are removed."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise _Terminated(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [number for number in numbers if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def select_given(
    command: Callable[..., None], arguments: Mapping[str, object], *, omit: Collection[str]
) -> dict[str, object]:
    """Return the `arguments` of `command` that are not at their defaults, by name."""
    parameters = inspect.signature(command).parameters
    return {
        name: arguments[name]
        for name, parameter in parameters.items()
        if name not in omit and arguments[name] != parameter.default
    }


def typed(command: Callable[..., None], arguments: Mapping[str, object], *, omit: Collection[str]) -> str:
    """The options of `command` that are not at their defaults, as they would be typed, without folders."""
    words = []
    for name, given in select_given(command, arguments, omit=omit).items():
        for value in given if isinstance(given, list) else [given]:
            words.append(f"--{name.replace('_', '-')}")
            if value is not True:
                words.append(Path(str(value)).name or str(value))
    return " ".join(words)


def history(text: str) -> str:
    """The line that an output records of how it was made."""
    return ascii_only(f"nbadmm_torch {nb.__version__}: {text}")


def ascii_only(text: str) -> str:
    """With escapes for all else, since FITS cards and TIFF tags take only printable ASCII."""
    return text.encode("unicode_escape").decode().replace("\\\\", "\\")


def photographs_expected() -> None:
    """A clean scene to degrade need not be counts, so JPEG is no cause for a warning."""
    warnings.filterwarnings("ignore", message=".*JPEG.*")


@contextmanager
def progress_bar(label: str, after: float = 0) -> Iterator[Callable[[float], None]]:
    """A bar on the terminal, and a function that takes the fraction done.

    Logs get every tenth instead, once the work has lasted `after` seconds.
    """
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(escape(escape_controls(label)), total=1)
            yield lambda done: bar.update(task, completed=done)
        return
    shown, start = 0, time.monotonic()

    def log(done: float) -> None:
        nonlocal shown
        if shown < int(done * 10) < 10 and time.monotonic() - start >= after:
            shown = int(done * 10)
            say(label, f"{done:.0%}")

    yield log


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers separated by commas, got {text!r}") from None
