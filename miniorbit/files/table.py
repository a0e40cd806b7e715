"""Splits CSV and its relatives into rows, and reads the numbers in them."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError, caution, some_of
from miniorbit.files.text import fold, tidy

DELIMITERS = "\t;|,"  # a comma is last because it may be a decimal mark
SPACES = " "
SAMPLE_ROWS = 50
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
NUMERIC = re.compile(r"[NSEW]? ?[-+\u2212]?\.?\d[\d.,e+\-°º:'\"\u2032\u2033]* ?[NSEW]?")
"""A cell that is a number or an angle."""
_SPREADSHEET_ERROR = re.compile(
    r"#(N/A|N/D|NV|NA|(DIV/0|VALUE|VALEUR|WERT|REF|BEZUG|NUM|ZAHL|NULL|SPILL|CALC|ERROR)!|NAME\?)"
    r"(?!\w)|#{4,}$",
    re.IGNORECASE,
)
"""What a spreadsheet writes in a cell whose value it cannot work out, or has no room to show."""
RawRow = tuple[int, list[str]]
"""A row's first line, and its cells as they stand in the file."""


class Row(NamedTuple):
    """A row of a table, with the number of the line on which it starts."""

    line: int
    cells: list[str]

    def get(self, column: int | None) -> str:
        """Return the cell in this column, or "" if the row has no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def read_rows(path: Path, text: str, most: int) -> list[Row]:
    """Split a table's text into rows, detecting the delimiter and leaving out blank rows.

    `most` limits the number of rows, and `path` is for error messages. Comment rows are kept here,
    and `split_header` removes them.
    """
    return tidied(raw_rows(path, text, most))


def tidied(rows: Iterable[RawRow]) -> list[Row]:
    """Trim every cell, and leave out the blank rows."""
    trimmed = (Row(line, list(map(tidy, cells))) for line, cells in rows)
    return [row for row in trimmed if any(row.cells)]


def too_many_rows(path: Path, most: int) -> InputError:
    """Return the error for a table that is past its limit."""
    return InputError(f"{path}: has more than the limit of {most:,} rows")


def raw_rows(
    path: Path, text: str, most: int, fits: Callable[[list[str]], bool] | None = None
) -> Iterator[RawRow]:
    """Like `read_rows`, but yields one row at a time, and does not trim the cells.

    If `fits` knows the table's headings, the header decides which delimiter it has.
    """
    if text.count("\n") > most + SAMPLE_ROWS and (
        sum(1 for _ in re.finditer(r"\n[^\w#\n]*\w", text)) > most + SAMPLE_ROWS
    ):
        raise too_many_rows(path, most)
    if named := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = named[1], text[named.end() - 1 :]
    else:
        delimiter = (fits and _delimiter_of_header(text, fits)) or _delimiter(text)
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")  # StringIO is larger
    if delimiter == SPACES:
        return enumerate(map(_split_at_spaces, lines), 1)
    return _csv_rows(path, lines, delimiter)


def _csv_rows(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[RawRow]:
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_has_swallowed_rows(c, delimiter) for c in cells):
                raise csv.Error("a quotation mark is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _has_swallowed_rows(cell: str, delimiter: str) -> bool:
    """Whether the later lines of a quoted cell are rows of the table, and not a long note."""
    later = cell.strip().split("\n")[1:]
    like_rows = [line for line in later if sum(map(is_numeric, line.split(delimiter))) >= 2]
    return 2 * len(like_rows) > len(later)


def _split_at_spaces(line: str) -> list[str]:
    """Split a line at its spaces. Words in a row, as in "New York 40.7 -74", are one name."""
    words = [word.strip('"') for word in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    if not any(map(is_numeric, words)):
        return re.split(r"\s\s+", line.strip()) if "  " in line.strip() else words
    if '"' in line:
        return words
    groups = itertools.groupby(words, lambda word: is_numeric(word) or word in ("N", "S", "E", "W"))
    return [cell for apart, group in groups for cell in (group if apart else [" ".join(group)])]


def _delimiter_of_header(text: str, fits: Callable[[list[str]], bool]) -> str | None:
    """Return the delimiter that splits a line into fitting headings, if the rows have it too."""
    lines = [line for line in text[:50_000].split("\n") if line.strip()][: 2 * SAMPLE_ROWS]
    for index, line in enumerate(lines[:SAMPLE_ROWS]):
        below = [other for other in lines[index + 1 :] if not _is_comment([other])]
        for delimiter in DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            alike = sum((delimiter in other) == (len(cells) > 1) for other in below)
            if 2 * alike > len(below) and fits(list(map(tidy, cells))):
                return delimiter
    return None


def _delimiter(text: str) -> str:
    """Return the delimiter that gives consistent columns: the most numbers in rows of one width."""
    lines = [line for line in text[:20_000].split("\n") if line.strip()]
    lines = ([line for line in lines if not _is_comment([line])] or lines)[:SAMPLE_ROWS]

    def merit(delimiter: str) -> tuple[int, int]:
        if delimiter == SPACES:
            rows = list(map(_split_at_spaces, lines))
        else:
            rows = [
                next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                for line in lines
            ]
        numbers: Counter[int] = Counter()
        for row in rows:
            values = (
                [part for cell in row for part in cell.split(", ")] if delimiter == "," else row
            )
            numbers[len(row)] += sum(is_numeric(value.strip()) for value in values) * (len(row) > 1)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if delimiter == SPACES:  # names have spaces too, so only the numbers count
            found = max(numbers.values(), default=0)
            return (found if found > len(rows) / 2 else -1), -1
        return max(numbers.values(), default=0), max(widths.values(), default=0)

    merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS + SPACES}
    best = max(merits, key=merits.__getitem__)
    # "1 Main Street, 48.5" and "500 kbps" have numbers beside spaces, in a table that has columns.
    columns = max(DELIMITERS, key=merits.__getitem__)
    is_table = merits[columns][1] > len(lines) / 2 and (
        columns != "," or merits[","][0] > len(lines)
    )
    return columns if is_table and not _is_within_names(columns, lines) else best


def _is_within_names(delimiter: str, lines: list[str]) -> bool:
    """Whether each line is like "48.5 2.3 Paris; France": two numbers, and a name with the sign."""
    return all(
        any(is_numeric(one) and is_numeric(other) for one, other in itertools.pairwise(cells))
        and [delimiter in cell.strip(delimiter) for cell in cells if delimiter in cell] == [True]
        for cells in map(_split_at_spaces, lines)
    )


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number or an angle."""
    return NUMERIC.fullmatch(cell) is not None


def split_header(
    path: Path, rows: list[Row], names: Mapping[str, str], needed: int
) -> tuple[dict[str, int], Row | None, list[Row]]:
    """Find a table's header: the first row with `needed` known columns. Rows above it are titles.

    `names` maps each column to a pattern for its headings, in lower case without punctuation.
    Returns each column's index, the header and the data rows. Without a header, all rows are
    data. Comment rows, which start with #, are left out of the data.
    """
    for index, row in enumerate(rows[:SAMPLE_ROWS]):
        found = [
            (column, place)
            for place, cell in enumerate(row.cells)
            for column, pattern in names.items()
            if re.fullmatch(pattern, fold(cell))
        ]
        if len(dict(found)) >= needed:
            for column, count in Counter(column for column, _ in found).items():
                if count > 1:
                    raise InputError(f"{path}, line {row.line}: two columns give the {column}")
            data = [other for other in rows[index + 1 :] if other.cells != row.cells]
            return dict(found), row, _uncommented(data)
    return {}, None, _uncommented(rows)


def _is_comment(cells: list[str]) -> bool:
    """Whether a row starts with #. A spreadsheet's #N/A before further cells is no comment."""
    first = cells[0]
    if not first.startswith("#"):
        return False
    return not _SPREADSHEET_ERROR.match(first) or (first[1] == "#" and not any(cells[1:]))


def _uncommented(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not _is_comment(row.cells)]


def without_comments(path: Path, rows: list[Row]) -> list[Row]:
    """Leave out the rows that start with #, and say so if they look like data.

    A name such as "#1 Alder" is no comment. Nor is "#1" if every row is numbered in that way.
    """
    with_numbers = [row for row in rows if sum(map(is_numeric, row.cells)) >= 2]
    numbered = all(re.match(r"#\d", row.cells[0]) for row in with_numbers)
    named = {r.line for r in with_numbers if numbered or re.match(r"#\d+ \D", r.cells[0])}
    comments = {row.line for row in rows if _is_comment(row.cells)} - named
    if skipped := [row.line for row in with_numbers if row.line in comments]:
        caution(f"{path}: skipped as comments, since they start with #: lines {some_of(skipped)}")
    return [row for row in rows if row.line not in comments]


def number(cell: str) -> float | None:
    """Parse a number with a decimal point or a decimal comma. Return None for any other text."""
    cell = cell.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None
