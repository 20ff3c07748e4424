"""Finding the pixels among the titles and labels of a text file, and telling them from notes and tables."""

import re
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from pathlib import Path

import numpy as np

from nbadmm_torch._files.errors import FileError, NotAnImage, warn
from nbadmm_torch._files.source import Source
from nbadmm_torch._files.text.numbers import Row, is_label, is_number

_INDEX_NAMES = ("", "index", "row", "y", "unnamed: 0")
SMALLEST_SCENE = 5  # Values on a side. Anything smaller may as well be a list.
_WIDEST_LIST = 7
_LONG_COLUMN = 16  # Values, which are then not all whole by chance.
_SAMPLE = 100  # Rows, which are enough to judge by.
_WHOLE = re.compile(r"-?\d+([.,]0+)?")
_COORDINATES = ({"x", "y"}, {"ra", "dec"}, {"row", "col"})


def _width(row: Row) -> int:
    """The number of cells, less the empty ones at the end."""
    return len(list(dropwhile(lambda cell: not cell, reversed(row.cells))))


def _is_numeric(row: Row) -> bool:
    return sum(map(is_number, row.cells)) >= max(1, sum(map(is_label, row.cells)))


def matrix_in(path: Path, rows: list[Row]) -> tuple[list[Row], list[list[str]]]:
    """The rows of pixels, without titles, row labels and empty margins; and the rows of headings."""
    last = next((row for row in reversed(rows) if _is_numeric(row)), None)
    if last is None:
        raise NotAnImage(path, "holds no matrix of numbers")

    def is_prose(row: Row) -> bool:
        if not any(map(is_label, row.cells)):
            return not any(row.cells)
        if not any(map(is_number, row.cells)):
            return True
        if is_label(last.cells[0]):  # Every row has a label, so only its length gives a title away.
            return len(row.cells) != len(last.cells) or not _is_numeric(row)
        return _width(row) != _width(last) and (is_label(row.cells[0]) or not _is_numeric(row))

    body = list(dropwhile(is_prose, rows))
    above = [row for row in rows[: len(rows) - len(body)] if any(row.cells)]
    while body and not any(cell and not is_label(cell) for cell in body[-1].cells):
        body.pop()
    _check_not_notes(path, body)
    try:
        return _without_labels(path, _rectangle(path, body), above)
    except FileError as error:  # In so few numbers, a flaw is no sign of a damaged image.
        raise NotAnImage(*error.args) if is_small(body) else error from None


def _rectangle(path: Path, rows: list[Row]) -> list[Row]:
    width = max(map(_width, rows))
    longest = next(row for row in rows if _width(row) == width)
    for line, cells in rows:
        if not any(cells):
            raise FileError(path, f"line {line} has only empty cells; delete it, or fill it with NaN")
        if len(cells) < width:
            raise FileError(
                path,
                f"line {line} has {len(cells)} values but line {longest.line} has {width}; "
                "the file is truncated or is not a matrix",
            )
    return [Row(line, cells[:width]) for line, cells in rows]


def _without_labels(path: Path, rows: list[Row], above: list[Row]) -> tuple[list[Row], list[list[str]]]:
    """The columns of pixels, and each row of headings that they have."""
    width = len(rows[0].cells)
    headings = [cells for _, cells in above if sum(map(bool, cells)) >= max(2, width - 1)]
    if not headings and len(rows) > 1 and _numbers_the_columns(path, rows):
        headings, rows = [rows[0].cells], rows[1:]
    # R leaves out the corner cell above its row names.
    headings = [
        ["", *cells] if len(cells) < width and all(map(is_label, cells)) else cells for cells in headings
    ]
    indices = {i for cells in headings for i, cell in enumerate(cells) if cell.lower() in _INDEX_NAMES}

    columns = zip(*(row.cells for row in rows), strict=True)
    kept = [
        (i, column)
        for i, column in enumerate(columns)
        if not (all(map(is_label, column)) or (i in indices and _counts_up(column)))
    ]
    pixels = [i for i, _ in dropwhile(lambda item: not any(item[1]), kept)]
    if not pixels:
        raise NotAnImage(path, "holds no matrix of numbers")
    headings = [cells for cells in headings if pixels[-1] < len(cells) <= width + 1]
    if headings:
        pixels = _order_by_heading(pixels, headings[0])
    headings = [[cells[i] for i in pixels] for cells in headings]
    return [Row(line, [cells[i] for i in pixels]) for line, cells in rows], headings


def _order_by_heading(columns: list[int], headings: list[str]) -> list[int]:
    """Return `columns` by number if they are headed X0, X1 and so on: a program may have sorted X10 first."""
    matches = [re.fullmatch(r"([^\W\d]+)(\d+)", headings[column]) for column in columns]
    numbered = {int(match[2]): column for match, column in zip(matches, columns, strict=True) if match}
    if len(numbered) < len(columns) or len({match[1] for match in matches if match}) > 1:
        return columns
    return [numbered[number] for number in sorted(numbered)]


def _numbers_the_columns(path: Path, rows: list[Row]) -> bool:
    """Whether the first row is the 0, 1, 2, … that pandas puts above an array."""
    (line, first), *rest = rows
    if first[0].lower() in _INDEX_NAMES:
        index = [row.cells[0] for row in rest]
        numbered = all(map(str.isdecimal, first[1:])) and _counts_up(first[1:])
        return numbered and (_counts_up(index) or all(map(is_label, index)))
    if len(first) < 3 or first[0] != "0" or not _counts_up(first):
        return False
    if all(_counts_up(row.cells, anywhere=True) for row in rest):  # The whole image is a ramp.
        return False
    if len(first) < 8 and all(cell.isdecimal() for row in rest for cell in row.cells):
        raise FileError(
            path,
            f"line {line}: {', '.join(first)} could be column numbers or pixels; "
            "delete the line, or write its 0 as 0.0 to keep it",
        )
    warn(path, f"line {line} was taken as column numbers; write its 0 as 0.0 if it is pixels")
    return True


def _counts_up(cells: Sequence[str], *, anywhere: bool = False) -> bool:
    """Whether the cells are consecutive integers, starting at 0 or 1 unless they may start `anywhere`."""
    cells = [cell.removesuffix(".0") for cell in cells]
    if not cells or not all(map(str.isdecimal, cells)):
        return False
    return (anywhere or int(cells[0]) <= 1) and all(b == a + 1 for a, b in pairwise(map(int, cells)))


def is_small(rows: list[Row]) -> bool:
    width = max(sum(not is_label(cell) for cell in row.cells) for row in rows[:_SAMPLE])
    return min(len(rows), width) < SMALLEST_SCENE


def _check_not_notes(path: Path, rows: list[Row]) -> None:
    """Rows that are too wordy for a flaw in them to be damage to an image."""
    cells = [cell for row in rows[:_SAMPLE] for cell in row.cells]
    if sum(map(is_number, cells)) < max(1, sum(map(is_label, cells))):
        raise NotAnImage(path, "holds no matrix of numbers")


def check_not_a_table(
    source: Source, rows: list[Row], headings: list[list[str]], comments: list[str]
) -> None:
    """The columns of an image are all one quantity, and those of a table are not."""
    columns = list(zip(*(row.cells for row in rows), strict=True))
    height, width = len(rows), len(columns)
    values = np.array([[_roughly(cell) for cell in row.cells] for row in rows[:_SAMPLE]])
    remarks = [re.split(r"[\s,;]+", comment.strip("# \t")) for comment in comments]
    headings = headings + [words for words in remarks if len(words) == width and _name_a_position(words)]
    if names := next(filter(_name_quantities, headings), None):
        cause = f"its columns are headed {', '.join(names[:4])}"
    elif _is_list(height, width, source.thin):
        cause = f"it has {height} rows of {width} values, as a list of coordinates may"
    elif height >= max(_LONG_COLUMN, width) and _mixes_kinds(columns):
        cause = "some columns hold whole numbers and others fractions"
    elif not is_small(rows) and _numbers_its_rows(values):
        cause = "its first column numbers the rows"
    elif not is_small(rows) and (_mixes_scales(values) or _mixes_scales(values.T)):
        cause = "neighbouring columns or rows hold values of unrelated sizes"
    else:
        return
    raise NotAnImage(
        source.path, f"is a table and not an image: {cause}. If it is an image, save it as TIFF or NPY"
    )


def _is_list(height: int, width: int, thin: bool) -> bool:
    """By its shape. Entries are mostly rows; only the shortest, such as x, y and a value, come as columns."""
    short, long = sorted([height, width])
    if short > (_WIDEST_LIST if height > width else SMALLEST_SCENE - 1):
        return False
    if thin:
        return short > 1 and long >= short**2
    return short == 1 or long >= 2 * short or width < min(height, SMALLEST_SCENE)


def _name_a_position(words: Sequence[str]) -> bool:
    """A comment is otherwise as likely to be a sentence."""
    stems = {re.split(r"[\W\d_]|centroid", word.lower())[0] for word in words}
    return any(pair <= stems for pair in _COORDINATES)


def _name_quantities(headings: Sequence[str]) -> bool:
    """Unlike X0, X1, X2 or a spreadsheet's A, B, C, which only count the columns."""
    lettered = all(re.fullmatch("[A-Z]{1,3}", name) for name in headings) and headings[0] == "A"
    stems = {re.sub(r"[\d\W_]", "", name) for name in headings}
    return len(stems) > max(1, len(headings) / 4) and all(map(is_label, headings)) and not lettered


def _roughly(cell: str) -> float:
    """Before the decimal mark is known."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _numbers_its_rows(values: np.ndarray) -> bool:
    """In a ramp, the other columns rise too."""
    steps = np.diff(np.nan_to_num(values, posinf=0, neginf=0), axis=0)
    return bool(
        len(values) >= 8 and values[0, 0] in (0, 1) and (steps[:, 0] == 1).all() and (steps < 0).any()
    )


def _mixes_scales(values: np.ndarray) -> bool:
    """Half the columns share no value with the next. In an image they would be a ramp, waves or bars."""
    low, high = values.min(axis=0), values.max(axis=0)
    steps = (low[1:] > high[:-1]).astype(int) - (high[1:] < low[:-1])
    steps = steps[steps != 0]
    three_levels = ((low > high.min()) & (high < low.max())).any()
    turns = np.diff(steps)
    erratic, varied = (
        (turns > 0).any() and 3 * (turns != 0).sum() >= len(steps),
        2 * (low < high).sum() > len(low),
    )
    return bool(2 * len(steps) >= len(low) - 1 and three_levels and erratic and varied)


def _mixes_kinds(columns: list[tuple[str, ...]]) -> bool:
    """Whole numbers that vary, as a dead column's do not, beside a column without one whole number."""
    counts = (all(map(_WHOLE.fullmatch, column)) and 2 * len(set(column)) > len(column) for column in columns)
    return any(counts) and any(map(_is_fractional, columns))


def _is_fractional(column: Sequence[str]) -> bool:
    """Three digits after a mark may be thousands, so some cell must show otherwise."""
    fractions = all(is_number(cell) and not _WHOLE.fullmatch(cell) for cell in column)
    return fractions and any(re.fullmatch(r"-?\d+[.,](\d{1,2}|\d{4,})", cell) for cell in column)
