"""Reads times and rates with their units, one cell or a whole column at a time."""

import re
from collections.abc import Sequence

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.files.table import number
from miniorbit.files.text import fold, tidy

SECONDS = {"": 1.0} | {
    word: factor
    for factor, words in (
        (1e-9, "ns nanoseconds"),
        (1e-6, "us μs usec microseconds"),
        (1e-3, "ms msec millis milliseconds"),
        (1, "s sec secs second seconds"),
        (60, "min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
    )
    for word in words.split()
}
MBPS = {"": 1.0, "k": 1e-3, "m": 1, "g": 1e3} | {
    prefix + unit + per: factor * bits
    for factor, prefixes in (
        (1e-6, [""]),
        (1e-3, ["k", "kilo"]),
        (1, ["m", "mega"]),
        (1e3, ["g", "giga"]),
    )
    for prefix in prefixes
    for unit, bits in (("b", 1), ("bit", 1), ("bits", 1), ("byte", 8), ("bytes", 8))
    for per in ("", "s", "ps", "sec", "persec", "persecond")
}
BYTES_OR_BITS = re.compile(r"B(?![iIyY])")
"""MB/s means megabytes, but is often written for megabits. So a capital B alone is refused."""
LIMITS = {"start": (0, 1e8), "end": (0, 1e8), "duration": (1e-6, 1e8), "rate": (0, 1e6)}
CELL = re.compile(r"(.*?) ?([A-Za-zµμ][A-Za-z/ ]*|)")


def factor_of(column: str, unit: str) -> float | None:
    """Return what one of these units is in seconds or Mbit/s, or None if it is no such unit."""
    if column != "rate":
        return SECONDS.get(fold(unit))
    return None if BYTES_OR_BITS.search(unit) else MBPS.get(fold(unit))


def decimal_marks(text: str) -> set[str]:
    """Return which of the point and the comma is used where it cannot separate thousands."""
    return {
        mark
        for mark in ".,"
        if mark in text and re.search(rf"[{mark}](?!\d{{3}}\b)|\b0[{mark}]", text)
    }


def _may_be_grouped(digits: str, marks: set[str]) -> bool:
    """Whether a number is like 7,500, in a table whose decimal mark is not known to be that one."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", digits)
    return grouped is not None and grouped[1] not in (marks or {"."})


def quantity(column: str, cell: str, factor: float, marks: set[str]) -> float:
    """Parse a cell into seconds or Mbit/s. `factor` applies if the cell has no unit of its own.

    `marks` are the table's decimal marks. Raises ValueError for a bad cell.
    """
    cell = tidy(cell)
    parts = CELL.fullmatch(cell)
    digits, written = parts.groups() if parts else (cell, "")
    value, scale = number(digits), factor_of(column, written) if written else factor
    if value is None or scale is None:
        expected = "Mbit/s" if column == "rate" else "seconds"
        hint = (
            "; write Mbit/s or Mbyte/s"
            if column == "rate" and BYTES_OR_BITS.search(written)
            else ""
        )
        raise ValueError(f"{column} '{cell[:40]}' is not a number of {expected}{hint}")
    if _may_be_grouped(digits, marks):
        raise ValueError(f"{column} '{cell}' may have a thousands' separator; leave that out")
    lowest, highest = LIMITS[column]
    if not lowest <= value * scale <= highest:
        raise ValueError(f"{column} '{cell}' is not within {lowest:g} to {highest:g}")
    return value * scale


def quantities(
    column: str, cells: Sequence[str], factors: Floats | float, marks: set[str]
) -> Floats | None:
    """Parse a column quickly, if its cells are all good and written alike. Otherwise give None."""
    parts = CELL.fullmatch(cells[0])
    unit = parts[2] if parts else ""
    text = "\n".join(cells) + "\n"
    if unit:
        if (factor := factor_of(column, unit)) is None or text.count(f"{unit}\n") < len(cells):
            return None
        text, factors = text.replace(f"{unit}\n", "\n"), factor
    if "_" in text or any(mark in text for mark in {".", ","} - (marks or {"."})):
        return None
    try:
        values = np.array(text.replace(",", ".").split("\n")[:-1], float)
    except ValueError:
        return None
    lowest, highest = LIMITS[column]
    if len(values) != len(cells):
        return None
    values *= factors
    return values if ((lowest <= values) & (values <= highest)).all() else None
