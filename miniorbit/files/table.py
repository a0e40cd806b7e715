"""Splits CSV and its relatives into rows, and reads the numbers in them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError
from miniorbit.files.text import fold

DELIMITERS = "\t;|,"  # a comma is last because it may be a decimal mark
SAMPLE_ROWS = 50
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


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
    if text.count("\n") > 2 * most + SAMPLE_ROWS:
        raise InputError(f"{path}: has more than the limit of {most:,} rows")
    if named := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = named[1], text[named.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for raw in reader:
            cells = [" ".join(cell.replace("\u200b", "").split()) for cell in raw]
            if reader.line_num > line and any(cell.count("\n") > 2 for cell in raw):
                raise csv.Error("a quotation mark is not closed")
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None
    if len(rows) > most + SAMPLE_ROWS:
        raise InputError(f"{path}: has more than the limit of {most:,} rows")
    return rows


def _delimiter(text: str) -> str:
    """Return the first of DELIMITERS that is in nearly as many lines as the commonest one."""
    lines = [line for line in text[:20_000].split("\n") if line.strip() and line[0] != "#"]
    unquoted = [re.sub('"[^"]*"', "", line) for line in lines[:SAMPLE_ROWS]]
    seen = Counter(mark for line in unquoted for mark in DELIMITERS if mark in line)
    most = max(seen.values(), default=0)
    return next(mark for mark in DELIMITERS if seen[mark] >= 0.7 * most)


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


def _uncommented(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not row.cells[0].startswith("#")]


def number(cell: str) -> float | None:
    """Parse a number with a decimal point or a decimal comma. Return None for any other text."""
    cell = cell.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None
