"""Reads the tables of a sweep's folder, and puts the result of a search into words."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from miniorbit.errors import InputError

Row = dict[str, Any]
RUNS_FILE, MEANS_FILE, FOUND_FILE = "sweep.csv", "means.csv", "found.csv"
TEXT_COLUMNS = {"app", "verdict", "error", "folder", "key", "figure", "setting", "outcome", "note"}
FOUND_COLUMNS = (
    *("app", "key", "figure", "target", "setting", "outcome"),
    *("value", "low", "high", "seeds", "runs", "note"),
)


def read_rows(file: Path, required: Sequence[str]) -> list[Row]:
    """Return the rows of one of a sweep's CSV files. A file that does not exist has none."""
    if not file.exists():
        return []
    try:
        with file.open(encoding="utf-8-sig", newline="") as text:
            header, *lines = list(csv.reader(text)) or [[]]
        if missing := [name for name in required if name not in header]:
            raise ValueError(f"it has no column '{missing[0]}'")
        for number, line in enumerate(lines, 2):
            if any(line) and len(line) != len(header):
                raise ValueError(f"line {number} has {len(line)} cells, not {len(header)}")
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{file}: is damaged: {error}") from None
    return [
        {
            name: (cell.removeprefix("'") or None) if name in TEXT_COLUMNS else cell_value(cell)
            for name, cell in zip(header, line, strict=True)
        }
        for line in lines
        if any(line)
    ]


def cell_value(text: str) -> Any:
    """Return a cell as None, a truth value, a number, or else text."""
    if text in ("", "True", "False"):
        return {"": None, "True": True, "False": False}[text]
    try:
        number = json.loads(text)
    except ValueError:
        number = None
    return number if type(number) in (int, float) else text.removeprefix("'")


def read_runs(folder: Path) -> list[Row]:
    """Return the rows of sweep.csv."""
    return read_rows(folder / RUNS_FILE, ("app", "seed", "complete", "folder"))


def read_found(folder: Path) -> list[Row]:
    """Return the rows of found.csv: the result of each search for each app."""
    return read_rows(folder / FOUND_FILE, FOUND_COLUMNS)


def varied_keys(row: Mapping[str, Any]) -> list[str]:
    """Return the scenario keys among the columns of sweep.csv. They come between app and seed."""
    columns = list(row)
    return columns[columns.index("app") + 1 : columns.index("seed")]


def short(number: float) -> str:
    """Return a number with four significant digits, or as a whole number if it has more."""
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"


def found_in_words(found: Mapping[str, Any]) -> str:
    """Return a row of found.csv as one or more sentences."""
    who = found["app"] + f" with {found['setting']}" * bool(found["setting"])
    figure, target, note = found["figure"], f"{found['target']:g}", found["note"]
    if found["value"] is None:
        return f"Under {who}, no {found['key']} was found at which {figure} is {target}. {note}"
    # Enough decimals to tell the ends of the interval apart, and to give the value three digits.
    width = min(found["high"] - found["low"], abs(found["value"]) / 10 or math.inf) or 1
    decimals = max(0, 1 - math.floor(math.log10(width)))
    value, low, high = (f"{found[name]:,.{decimals}f}" for name in ("value", "low", "high"))
    interval = f"95% confidence interval {low} to {high}, {found['seeds']} seeds"
    return (
        f"Under {who}, {figure} crosses {target} at {found['key']} = {value} "
        f"({interval if found['seeds'] > 1 else f'between {low} and {high}'})."
    ) + f" {note}" * bool(note)
