"""Reading and writing a matrix: its encoding, its separator and its rows."""

import csv
import math
import re
from pathlib import Path

import charset_normalizer
import numpy as np

from nbadmm_torch._files.errors import FileError, NotAnImage, check_claim, warn
from nbadmm_torch._files.lazy import in_memory
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.source import Source
from nbadmm_torch._files.text.layout import SMALLEST_SCENE, check_not_a_table, is_small, matrix_in
from nbadmm_torch._files.text.numbers import Row, check_commas_separate, decimal_mark, parse

ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".asc")
# Other code pages agree with Latin-1 on all that numbers are made of, and labels are dropped.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SEPARATORS = ";\t| ,"  # In order of preference. A comma beside any of the others is a decimal mark.
_PADDING = re.compile(r"\s*(,)\s*| *([^\W\d]) *| (?=\d{3}\b)")  # Beside a comma or a word, or in 1 200.
_LAST_LINES = 5
_PLAIN = {0xFEFF: None} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # No marks or wide digits.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|sep=.$)")  # But not a spreadsheet's #DIV/0!


def read(source: Source) -> Picture:
    path, (rows, delimiter) = source.path, _pixel_rows(source)
    height, width = len(rows), len(rows[0].cells)
    check_claim(path, (height, width), np.float64, source.max_bytes)
    if not source.thin and is_small(rows):
        warn(path, f"its {height}×{width} numbers are taken for an image, but could be a list or a note")
    mark = source.decimal or decimal_mark(path, rows, delimiter)
    return Picture(np.stack([parse(path, row, mark) for row in rows]), "YX")


def why_passed_over(path: Path) -> str | None:
    """In a folder, a few numbers are more likely a note than an image. Raises as `read` does."""
    small = is_small(_pixel_rows(Source(path))[0])
    return f"has under {SMALLEST_SCENE} rows or columns; name it alone if it is an image" if small else None


def _pixel_rows(source: Source) -> tuple[list[Row], str]:
    """The pixels as they are spelled, and their separator. Raises `NotAnImage` for other text."""
    path, max_bytes = source.path, source.max_bytes
    if path.stat().st_size > max_bytes:
        raise FileError(path, f"is over the limit of {max_bytes / 2**30:.3g} GiB; raise it with --max-gib")
    text = {n: line for n, line in enumerate(_read_lines(path), 1) if line.strip()}
    lines = {n: line for n, line in text.items() if not _COMMENT.match(line)}
    delimiter = _find_separator(list(lines.values()), source.decimal)
    rows = [Row(n, _split(line, delimiter)) for n, line in lines.items()]
    if delimiter == "," and source.decimal is None:
        check_commas_separate(path, rows)
    rows, headings = matrix_in(path, rows)
    comments = [line for n, line in text.items() if n < rows[0].line and n not in lines]
    check_not_a_table(source, rows, headings, comments)
    return rows, delimiter


def check(path: Path, picture: Picture, dtype: str) -> None:
    if picture.data.ndim != 2:
        raise FileError(path, f"text holds one plane, not {picture.axes} {picture.data.shape}; write a .tif")


def write(draft: Path, picture: Picture, path: Path) -> None:
    # A NumPy scalar prints as the shortest text that reads back as the same value.
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    np.savetxt(draft, in_memory(picture.data), fmt="%s", delimiter=delimiter)


def _read_lines(path: Path) -> list[str]:
    """Return the lines of a text file, whatever its encoding and its line ends."""
    match = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    if match is None or "\0" in str(match):
        raise NotAnImage(path, "holds binary data, not text")
    return re.split(r"\r\n|\r|\n", str(match).translate(_PLAIN).rstrip("\x1a"))


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """Return the character between the cells, as the standard library finds it in one row of numbers."""
    # Titles come first, and notes at the end have more letters than digits.
    row = max(lines[-_LAST_LINES:], key=_count_digits_less_letters, default="")
    # A decimal comma can be the separator too only where cells are in quotes.
    candidates = [character for character in _SEPARATORS if character != decimal or '"' in row]
    sniffer = csv.Sniffer()
    sniffer.preferred = candidates
    try:
        return sniffer.sniff(_PADDING.sub(r"\1\2", row.strip()), "".join(candidates)).delimiter
    except csv.Error:  # The row has no separator but padding.
        return " "


def _count_digits_less_letters(line: str) -> int:
    return sum(map(str.isdigit, line)) - sum(map(str.isalpha, line))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != "\t":  # Then a tab is only padding.
        line = line.strip().replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
