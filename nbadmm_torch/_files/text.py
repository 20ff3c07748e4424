"""Matrices as text, the way spreadsheets, ImageJ, pandas, R and NumPy save them."""

import codecs
import csv
import re
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from pathlib import Path

import numpy as np

from nbadmm_torch._files.lazy import in_memory
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.problems import FileError, NotAnImage, check_claim, warn
from nbadmm_torch._files.source import Source
from nbadmm_torch._files.text_numbers import Row, decimal_mark, is_label, is_number, parse
from nbadmm_torch._files.text_tables import check_not_a_table, check_not_notes

ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".asc")
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|sep=.$)")  # But not a spreadsheet's #DIV/0!
_INDEX_NAMES = ("", "index", "row", "y", "unnamed: 0")


def read(source: Source) -> Picture:
    path, (rows, delimiter) = source.path, pixel_rows(source)
    check_claim(path, (len(rows), len(rows[0].cells)), np.float64, source.max_bytes)
    mark = source.decimal or decimal_mark(path, rows, delimiter)
    return Picture(np.stack([parse(path, row, mark) for row in rows]), "YX")


def pixel_rows(source: Source) -> tuple[list[Row], str]:
    """The pixels as they are spelled, and their separator. Raises `NotAnImage` for other text."""
    path, max_bytes = source.path, source.max_bytes
    if path.stat().st_size > max_bytes:
        raise FileError(path, f"is over the limit of {max_bytes / 2**30:.3g} GiB; raise it with --max-gib")
    lines = {n: line for n, line in enumerate(_decode(path), 1) if line.strip() and not _COMMENT.match(line)}
    delimiter = _delimiter(list(lines.values()), source.decimal)
    return _matrix(source, [Row(n, _split(line, delimiter)) for n, line in lines.items()]), delimiter


def check(path: Path, picture: Picture, dtype: str) -> None:
    if picture.data.ndim != 2:
        raise FileError(path, f"text holds one plane, not {picture.axes} {picture.data.shape}; write a .tif")


def write(draft: Path, picture: Picture, path: Path) -> None:
    # A NumPy scalar prints as the shortest text that reads back as the same value.
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    np.savetxt(draft, in_memory(picture.data), fmt="%s", delimiter=delimiter)


def _decode(path: Path) -> list[str]:
    content = path.read_bytes()
    encoding = next((name for name, marks in _MARKS.items() if content.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # Code pages agree on digits, and the labels are dropped.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise NotAnImage(path, "holds binary data, not text")
    return re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The separator that most of the last lines use; titles come first."""
    sample = [line for line in lines[-20:] if not re.search(r"[^\W\d_]{4}", line)] or lines[-20:]
    for delimiter in ";\t|,":
        # A tab beside a comma is padding.
        pattern = r"(?<![,\s])\s*\t(?!\s*(,|$))" if delimiter == "\t" else re.escape(delimiter)
        if 2 * sum(re.search(pattern, line) is not None for line in sample) > len(sample):
            break
    else:
        return " "
    words = [line.split() for line in sample]
    spaced = all(len(row) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?", word) for word in row) for row in words)
    return " " if delimiter == "," and spaced and decimal != "." else delimiter


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _width(row: Row) -> int:
    """The number of cells, less the empty ones at the end."""
    return len(list(dropwhile(lambda cell: not cell, reversed(row.cells))))


def _is_numeric(row: Row) -> bool:
    return sum(map(is_number, row.cells)) >= max(1, sum(map(is_label, row.cells)))


def _matrix(source: Source, rows: list[Row]) -> list[Row]:
    """The rows of pixels, without titles, column headings, row labels and empty margins."""
    path, last = source.path, next((row for row in reversed(rows) if _is_numeric(row)), None)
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
    check_not_notes(source, body)
    body, headings = _without_labels(path, _rectangle(path, body), above)
    check_not_a_table(source, body, headings)
    return body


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
    headings = [[cells[i] for i in pixels] for cells in headings if pixels[-1] < len(cells) <= width + 1]
    return [Row(line, [cells[i] for i in pixels]) for line, cells in rows], headings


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
