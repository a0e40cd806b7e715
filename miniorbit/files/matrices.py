"""Turns a traffic matrix into rows of source, destination and rate."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from miniorbit.errors import InputError
from miniorbit.files.table import RawRow, Row, is_numeric

NO_TRAFFIC = ("", "-", "\u2013", "\u2014", "x", "na", "n/a", "nan", "none", "null")
JOINS = re.compile(r"\s*(?:->|→|[_,:|>-])\s*| to | ")


def is_matrix(first: Row, second: Row) -> bool:
    """Whether a row has destinations, and the next row a source and then rates."""
    destinations, rates = first.cells[len(first.cells) >= len(second.cells) :], second.cells[1:]
    return (
        len(destinations) == len(rates) > 1
        and not is_numeric(second.cells[0])
        and not any(map(is_numeric, destinations))
        and all(
            cell[:1].isdigit() or is_numeric(cell) or cell.lower() in NO_TRAFFIC for cell in rates
        )
    )


def matrix_rows(path: Path, header: Row, rows: list[Row]) -> Iterator[RawRow]:
    """Yield a header, and a row for each cell of a matrix with a row for each source.

    The corner of the matrix may give the unit, as in "kbit/s" or "from/to (Gbps)".
    """
    has_corner = len(header.cells) >= len(rows[0].cells)
    destinations = header.cells[has_corner:]
    unit = re.search(r"(?i)\b[kmg]?(b|bit|byte)s?(ps|/s|/sec)\b", header.cells[0] * has_corner)
    yield header.line, ["source", "destination", f"rate {unit[0] if unit else ''}"]
    for line, (source, *rates) in rows:
        if any(rates[len(destinations) :]):
            raise InputError(f"{path}, line {line}: has more rates than there are destinations")
        for destination, rate in zip(destinations, rates, strict=False):
            if rate.lower() not in NO_TRAFFIC:
                yield line, [source, destination, rate]


def json_matrix_rows(path: Path, top: Any, places: Collection[str]) -> Iterator[RawRow]:
    """Yield a header, and a row for each rate in one of these forms:

    {"a_b": 5}, {"a": {"b": 5}}, or {"places": ["a", "b"], "rates": [[0, 5], [2, 0]]}.
    """
    lists = (
        [value for value in top.values() if isinstance(value, list) and value]
        if isinstance(top, dict)
        else []
    )
    names = next((value for value in lists if isinstance(value[0], str)), None)
    table = next((value for value in lists if isinstance(value[0], list)), None)
    if names and table:
        if len(table) != len(names) or any(
            not isinstance(r, list) or len(r) != len(names) for r in table
        ):
            raise InputError(f"{path}: the matrix must have a row and a column for each place")
        top = {
            str(a): dict(zip(map(str, names), row, strict=True))
            for a, row in zip(names, table, strict=True)
        }
    elif lists or not isinstance(top, dict):
        raise InputError(f"{path}: is no traffic matrix, and no list of sources and destinations")
    yield 0, ["source", "destination", "rate"]
    for count, (key, value) in enumerate(top.items(), 1):
        pairs = value.items() if isinstance(value, dict) else [(None, value)]
        for destination, rate in pairs:
            if str(rate).lower() not in NO_TRAFFIC:
                ends = _ends(path, key, places) if destination is None else (key, destination)
                yield count, [*ends, str(rate)]


def _ends(path: Path, key: str, places: Collection[str]) -> tuple[str, str]:
    """Split a key such as "new_york_tokyo" where that gives two of the scenario's places."""
    splits = [(key[: join.start()], key[join.end() :]) for join in JOINS.finditer(key)]
    if not splits:
        raise InputError(f"{path}: the key '{key[:60]}' does not name two places, as a_b would")
    return max(splits, key=lambda ends: sum(end.casefold() in places for end in ends))
