"""What the commands have in common: options, messages and progress."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

Output = Annotated[Path, typer.Option("--output", "-o", help="Where to write the result.")]
Force = Annotated[bool, typer.Option("--force", help="Replace existing files.")]
PsfFile = Annotated[Path | None, typer.Option("--psf", help="A file with the point spread function.")]
PsfSigma = Annotated[
    str | None, typer.Option(help="A Gaussian PSF instead: its width in pixels, or one per axis as Z,Y,X.")
]
Device = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, mps and so on.")]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the random numbers.")]

# What bad input raises. Anything else is a fault of ours, and keeps its traceback.
USER_ERRORS = (ValueError, OSError, ImportError, FloatingPointError, MemoryError)


def say(kind: str, message: object) -> None:
    typer.echo(f"{kind}: {' '.join(str(message).split())}", err=True)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Show each warning, and an error, as one line."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            try:
                command(**arguments)
            except USER_ERRORS as error:
                say("error", error)
                raise typer.Exit(1) from error

    return wrapped


def photographs_expected() -> None:
    """A clean scene to degrade need not be counts, so JPEG is no cause for a warning."""
    warnings.filterwarnings("ignore", message=".*JPEG.*")


@contextmanager
def progress_bar(label: str, after: float = 0) -> Iterator[Callable[[float], None]]:
    """A bar on the terminal, and a function that takes the fraction done.

    Logs get every tenth instead, once the work has lasted `after` seconds.
    """
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(label.replace("[", r"\["), total=1)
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


def space_last(axes: str, ndim: int) -> list[int]:
    """The order that puts a file's spatial axes last. An unnamed axis is depth if there is no Z."""
    space = [axes.index("Y"), axes.index("X")]
    if ndim == 3:
        depth = axes.find("Z") if "Z" in axes else axes.rfind("Q")
        if depth < 0:
            raise ValueError(f"the PSF or --ndim is 3-D, but the image has no Z axis: its axes are {axes}")
        space.insert(0, depth)
    return [axis for axis in range(len(axes)) if axis not in space] + space
