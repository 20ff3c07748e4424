"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbadmm_torch._files.errors import FileError

MISSING = frozenset(["", "nan", "na", "n/a", "#n/a", "null", "none"])
_NUMBER = re.compile(r"[-+−]?((?=[.,]?\d)[\d.,'’\s]+(e[-+−]?\d+)?|inf(inity)?)", re.IGNORECASE)
# 1,234 and 1.234 can each be read in two ways. No other spelling can.
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_TWO_NUMBERS = re.compile(r"\d+ \d{3}")  # Thousands, or the decimals of one number and the start of the next.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'’\s]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_label(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def check_commas_separate(path: Path, rows: list[Row]) -> None:
    """Refuse rows that were split at commas if those could be decimal marks, as in `1,5 200,5 300,5`."""
    spaced = [row for row in rows if len(row.cells) > 2 and all(map(_TWO_NUMBERS.fullmatch, row.cells[1:-1]))]
    spaced = [row for row in spaced if " " not in row.cells[-1]]
    if 2 * len(spaced) > len(rows):
        line, cells = spaced[0]
        raise FileError(
            path,
            f"line {line}: in {','.join(cells[:3])!r} the commas could be decimal marks or separators; "
            "give the decimal mark with --decimal , or --decimal .",
        )


def decimal_mark(path: Path, rows: list[Row], delimiter: str) -> str:
    """Tell the decimal mark from the first number that can be read in one way only."""
    doubts: dict[str, tuple[int, str]] = {}
    whole_numbers = False
    for line, cell in _numbers(rows):
        marks = re.findall("[.,]", cell)
        if not marks:
            whole_numbers = True
        elif _AMBIGUOUS.fullmatch(cell):
            doubts.setdefault(marks[0], (line, cell))
        elif marks.count(marks[-1]) == 1:
            return marks[-1]
        else:
            return "." if marks[-1] == "," else ","
    if not doubts:
        return "."
    line, cell = doubts.get(",") or doubts["."]
    # Only spreadsheets group thousands with points. They use semicolons or tabs, and leave 999 bare.
    if "." in cell and (delimiter in ", " or (delimiter == "\t" and not whole_numbers)):
        return "."
    raise FileError(
        path,
        f"line {line}: {cell!r} could be a fraction or thousands; "
        "give the decimal mark with --decimal . or --decimal ,",
    )


def parse(path: Path, row: Row, mark: str) -> np.ndarray:
    values = np.empty(len(row.cells))
    for i, cell in enumerate(row.cells):
        try:
            values[i] = _value(cell, mark)
        except ValueError:
            fix = (
                f"the decimal mark is taken as {mark!r} (--decimal)"
                if is_number(cell)
                else "correct it or write NaN"
            )
            raise FileError(path, f"line {row.line}: {cell[:40]!r} is not a number; {fix}") from None
    return values


def _numbers(rows: list[Row]) -> Iterator[tuple[int, str]]:
    return ((line, cell) for line, cells in rows for cell in cells if is_number(cell))


def _value(cell: str, mark: str) -> float:
    if cell.isdecimal():
        return float(cell)
    if cell.lower() in MISSING:
        return np.nan
    cell = cell.replace("−", "-")
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    if "_" in cell or (mark == "," and "." in cell):
        raise ValueError(cell)
    return float(cell.replace(mark, "."))
