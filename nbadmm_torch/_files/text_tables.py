"""Telling an image from the other things that are kept as text: notes, lists and tables."""

import re
from collections.abc import Sequence

from nbadmm_torch._files.problems import NotAnImage
from nbadmm_torch._files.source import Source
from nbadmm_torch._files.text_numbers import Row, is_label, is_number

_SMALLEST_SCENE = 5  # Values on a side.
_WIDEST_LIST = 7
_LONG_COLUMN = 16  # Values, which are then not all whole by chance.
_WHOLE = re.compile(r"-?\d+([.,]0+)?")


def check_not_notes(source: Source, rows: list[Row]) -> None:
    """Rows that are too few or too wordy for a flaw in them to be damage to an image."""
    words, numbers = (sum(sum(map(test, row.cells)) for row in rows[:100]) for test in (is_label, is_number))
    if not numbers or words > numbers:
        raise NotAnImage(source.path, "holds no matrix of numbers")
    _check_size(source, len(rows), max(sum(not is_label(cell) for cell in row.cells) for row in rows[:100]))


def check_not_a_table(source: Source, rows: list[Row], headings: list[list[str]]) -> None:
    """The columns of an image are all one quantity, and those of a table are not."""
    columns = list(zip(*(row.cells for row in rows), strict=True))
    short, long = sorted([len(rows), len(columns)])
    if names := next(filter(_name_quantities, headings), None):
        cause = f"its columns are headed {', '.join(names[:4])}"
    elif 1 < short <= _WIDEST_LIST and long >= short * (short if source.thin else 2):
        cause = f"it has {long} entries of {short} values, as a list of coordinates does"
    elif len(rows) >= max(_LONG_COLUMN, len(columns)) and _mixes_kinds(columns):
        cause = "some columns hold whole numbers and others fractions"
    else:
        return _check_size(source, len(rows), len(columns))
    raise NotAnImage(
        source.path, f"is a table and not an image: {cause}. If it is an image, save it as TIFF or NPY"
    )


def _check_size(source: Source, height: int, width: int) -> None:
    if not source.thin and min(height, width) < _SMALLEST_SCENE:
        raise NotAnImage(
            source.path,
            f"is a list or a note and not an image, which as text has at least {_SMALLEST_SCENE} rows and "
            f"{_SMALLEST_SCENE} columns of pixels",
        )


def _name_quantities(headings: Sequence[str]) -> bool:
    """Unlike X0, X1, X2 or a spreadsheet's A, B, C, which only count the columns."""
    lettered = all(re.fullmatch("[A-Z]{1,3}", name) for name in headings) and headings[0] == "A"
    stems = {re.sub(r"[\d\W_]", "", name) for name in headings}
    return len(stems) > max(1, len(headings) / 4) and all(map(is_label, headings)) and not lettered


def _mixes_kinds(columns: list[tuple[str, ...]]) -> bool:
    """Whole numbers that vary, as a dead column's do not, beside a column without one whole number."""
    counts = (all(map(_WHOLE.fullmatch, column)) and 2 * len(set(column)) > len(column) for column in columns)
    return any(counts) and any(map(_is_fractional, columns))


def _is_fractional(column: Sequence[str]) -> bool:
    """Three digits after a mark may be thousands, so some cell must show otherwise."""
    fractions = all(is_number(cell) and not _WHOLE.fullmatch(cell) for cell in column)
    return fractions and any(re.fullmatch(r"-?\d+[.,](\d{1,2}|\d{4,})", cell) for cell in column)
