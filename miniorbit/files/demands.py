"""Reads traffic sessions from a table of source, destination, start, duration and rate."""

import re
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError
from miniorbit.files.table import Row, number, read_rows, split_header
from miniorbit.files.text import fold, read_text

MAX_DEMANDS = 1_000_000
SECONDS = {"": 1.0, "s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "min": 60, "minutes": 60, "h": 3600}
MBPS = {"": 1.0} | {
    prefix + unit: factor
    for prefix, factor in (("", 1e-6), ("k", 1e-3), ("m", 1), ("g", 1e3))
    for unit in ("bps", "bits")
}
COLUMNS = {
    "source": "source|src|from|sender",
    "destination": "destination|dest|dst|to|target|receiver",
    "start": f"(?:start|starttime|time|begin)({'|'.join(SECONDS)})",
    "duration": f"(?:duration|length)({'|'.join(SECONDS)})",
    "rate": f"(?:rate|bitrate|datarate|bandwidth)({'|'.join(MBPS)})",
}


class Demand(NamedTuple):
    """A traffic session from a user's table. `line` is its line in the file, for error messages."""

    line: int
    source: str
    destination: str
    start_s: float
    duration_s: float
    rate_mbps: float


def read_demands(path: Path, encoding: str | None = None) -> list[Demand]:
    """Read a table of traffic sessions, with or without a header.

    A unit may be given in a column's heading or in a cell. The defaults are seconds and Mbit/s.
    """
    rows = read_rows(path, read_text(path, encoding), MAX_DEMANDS)
    columns, header, rows = split_header(path, rows, COLUMNS, 2)
    units = dict.fromkeys(COLUMNS, "")
    if header:
        for column, pattern in COLUMNS.items():
            if column not in columns:
                raise InputError(f"{path}, line {header.line}: has no column '{column}'")
            heading = header.cells[columns[column]]
            if re.search("B(ps|/s)", heading):
                raise InputError(f"{path}, line {header.line}: give '{heading}' in bits, not bytes")
            units[column] = "".join(re.findall(f"^(?:{pattern})$", fold(heading)))
    else:
        columns = {column: place for place, column in enumerate(COLUMNS)}
        while len(rows) > 1 and sum(map(bool, rows[0].cells)) == 1:  # skip a title row
            rows = rows[1:]
    if not rows:
        raise InputError(f"{path}: has no traffic")
    width, demands = len(header.cells) if header else len(COLUMNS), []
    marks = {mark for row in rows for mark in _decimal_marks(row, columns)}
    for row in rows:
        try:
            if any(row.cells[width:]):
                raise ValueError(f"has {len(row.cells)} cells, not {width}")
            start, duration, rate = (
                _quantity(column, row.get(columns[column]), units[column], marks)
                for column in ("start", "duration", "rate")
            )
        except ValueError as error:
            raise InputError(f"{path}, line {row.line}: {error}") from None
        ends = row.get(columns["source"]), row.get(columns["destination"])
        demands.append(Demand(row.line, *ends, start, duration, rate))
    return demands


def _decimal_marks(row: Row, columns: dict[str, int]) -> list[str]:
    """Return the points and commas in a row's numbers that cannot be thousands separators."""
    cells = " ".join(row.get(columns[column]) for column in ("start", "duration", "rate"))
    return ["".join(found) for found in re.findall(r"([.,])(?!\d{3}\b)|\b0([.,])", cells)]


def _quantity(column: str, cell: str, unit: str, decimal_marks: set[str]) -> float:
    """Parse a cell into seconds or Mbit/s. `unit` applies if the cell has no unit of its own."""
    units = MBPS if column == "rate" else SECONDS
    digits, written = re.findall(r"^(.*?) ?([A-Za-z/]*)$", cell)[0]
    value, unit = number(digits), fold(written) or unit
    if value is None or unit not in units or "B" in written[1:2]:
        expected = "Mbit/s" if column == "rate" else "seconds"
        raise ValueError(f"{column} '{cell[:40]}' is not a number of {expected}")
    grouped = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", digits)
    if grouped and grouped[1] not in (decimal_marks or {"."}):
        raise ValueError(f"{column} '{cell}' may have a thousands' separator; leave that out")
    value *= units[unit]
    lowest, highest = {"start": (0, 1e8), "duration": (1e-6, 1e8), "rate": (1e-3, 1e6)}[column]
    if not lowest <= value <= highest:
        raise ValueError(f"{column} '{cell}' is not within {lowest:g} to {highest:g}")
    return value
