"""What the command line tells every part of the benchmarks."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.methods import Method, parse_method
from benchmarks.protocols import load_folder, middle


class MissingDataError(Exception):
    """A part needs something that the data folder does not hold."""


@dataclass(frozen=True)
class Options:
    """The options of `python -m benchmarks`, whose help describes each."""

    data: Path | None
    methods: Sequence[Method]
    peers: bool
    pictures: bool
    quick: bool
    output: Path
    first_seed: int
    cases: int

    def choose_methods(self, *usual: str) -> Sequence[Method]:
        """Return the methods that the user named, or else the part's `usual` ones."""
        return self.methods or [parse_method(name) for name in usual]

    def find(self, name: str) -> Path:
        """Return the path of a file or a folder in the data folder."""
        if self.data is None:
            raise MissingDataError(f"this part reads DATA/{name}, so give --data DATA")
        path = self.data / name
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            raise MissingDataError(f"{path} is missing or empty")
        return path

    def load_photographs(self, folder: str = "bsds/paper") -> list[Tensor]:
        """Return grey photographs with a maximum of 1. A quick run gets the middle 48×48 of two."""
        photographs = list(load_folder(self.find(folder)).values())
        if self.quick:
            return [middle(photograph, 48) for photograph in photographs[:2]]
        return photographs

    def save_figure(self, figure: Figure, name: str, dpi: int = 96) -> str:
        """Write a picture to the output folder, and return a sentence that says where it is."""
        self.output.mkdir(parents=True, exist_ok=True)
        path = self.output / f"{name}.png"
        figure.savefig(path, dpi=dpi)
        return f"The picture is in {path}"

    def remember(self, name: str, inputs: Iterable[np.ndarray], compute: Callable[[], Any]) -> Any:
        """Return `compute()`, which is kept as JSON, so that it runs once for this name and these inputs.

        Nothing that depends on a layer or on `restore` may be kept, or a change to them would go unseen.
        """
        digest = hashlib.sha256(name.encode())
        for array in inputs:
            digest.update(array.tobytes())
        readable = re.sub(r"\W+", "_", name, flags=re.ASCII)
        path = self.output / "kept" / f"{readable}-{digest.hexdigest()[:12]}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".draft")
            draft.write_text(json.dumps(compute()))
            draft.replace(path)
        return json.loads(path.read_text())
