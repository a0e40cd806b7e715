"""Reads traffic: a table with a session in each row, or a matrix of rates between places.

A million rows must be quick, so they are read in chunks, and each chunk column by column.
"""

import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.errors import InputError, caution, note, some_of
from miniorbit.files import matrices, sheets, units
from miniorbit.files.demand_columns import DemandColumns, are_headings, find_columns
from miniorbit.files.selection import EVERYTHING, Selection, warn_of_ignored
from miniorbit.files.table import (
    SAMPLE_ROWS,
    RawRow,
    Row,
    _is_comment,
    raw_rows,
    tidied,
    too_many_rows,
)
from miniorbit.files.text import ZIP, decode, fold, read_bytes, tidy

MAX_DEMANDS = 1_000_000
CHUNK_ROWS = 20_000
LOWEST_MBPS = 1e-3
PROTOCOLS = {"": 0, "udp": 0, "17": 0, "cbr": 0, "tcp": 1, "6": 1}
CLASSES = {"": 0, "1": 1, "2": 2, "3": 3, "ef": 1, "af21": 2, "be": 3, "besteffort": 3}


class Demand(NamedTuple):
    """A traffic session from a user's table. `line` is its line in the file, for error messages."""

    line: int
    source: str
    destination: str
    start_s: float
    duration_s: float
    rate_mbps: float


@dataclass(frozen=True)
class Demands:
    """The rows of a traffic table, as parallel arrays."""

    names: list[str]
    """The places that the table names. `source` and `destination` are indices into this list."""
    unit: str
    """What `line` counts in the file: lines, rows or records."""
    line: Ints
    source: Ints
    destination: Ints
    start_s: Floats
    duration_s: Floats
    """Infinite for a session that lasts until the run ends."""
    rate_mbps: Floats
    is_tcp: Bools
    qos_class: Ints
    """0 where the table gives none."""

    def rows(self) -> list[Demand]:
        """Return one `Demand` for each row."""
        names = np.array(self.names, object)
        columns = (names[self.source], names[self.destination], self.start_s, self.duration_s)
        return list(
            map(Demand, self.line.tolist(), *(c.tolist() for c in columns), self.rate_mbps.tolist())
        )


def read_demands(path: Path, encoding: str | None = None) -> list[Demand]:
    """Read a table of traffic sessions, as a list. `read_traffic` also gives protocol and class."""
    return read_traffic(path, encoding).rows()


def read_traffic(
    path: Path,
    encoding: str | None = None,
    selection: Selection = EVERYTHING,
    places: Collection[str] = (),
) -> Demands:
    """Read a table or a matrix of traffic. The default units are seconds and Mbit/s.

    `places` are the scenario's names in lower case. They help to split a JSON key such as "a_b".
    """
    rows, unit = _rows(path, encoding, selection, places)
    head = list(itertools.islice(rows, 4 * SAMPLE_ROWS))
    top = tidied(head)
    header = next(
        (r for r in top[:SAMPLE_ROWS] if are_headings(r.cells) or selection.heads(r.cells)), None
    )
    if header is None:
        top = [row for row in top if not _is_comment(row.cells)]
        while len(top) > 1 and sum(map(bool, top[0].cells)) == 1:  # skip a title row
            top = top[1:]
        if len(top) > 1 and matrices.is_matrix(*top[:2]):
            body = [row for row in top[1:] + tidied(rows) if not _is_comment(row.cells)]
            rows = matrices.matrix_rows(path, top[0], body)
            header, top = Row(*next(rows)), []
    if header:
        top = top[top.index(header) + 1 :] if top else []
    reader = _Reader(path, unit, find_columns(path, header, selection, unit), selection)
    rows = itertools.chain(top, rows)
    while chunk := list(itertools.islice(rows, CHUNK_ROWS)):
        reader.add(chunk)
    return reader.finish()


def _rows(
    path: Path, encoding: str | None, selection: Selection, places: Collection[str]
) -> tuple[Iterator[RawRow], str]:
    """Return the file's rows, and the word for what their numbers count."""

    def fits(cells: list[str]) -> bool:
        return are_headings(cells) or selection.heads(cells)

    data = read_bytes(path)
    if data.startswith(ZIP) and sheets.unzip(path, data) is None:
        return sheets.workbook_rows(path, data, fits), "row"
    text = decode(path, data, encoding)
    if not re.match(r"\s*[{\[]", text):
        return raw_rows(path, text, MAX_DEMANDS, fits), "line"
    top = sheets.parse_json_or_lines(path, text)
    if records := sheets.json_records(path, top, fits):
        sheet = sheets.Sheet.of(path, records, "record")
        return iter([sheet.header or Row(0, []), *sheet.rows]), "record"
    return matrices.json_matrix_rows(path, top, places), "key"


class _Reader:
    """Turns chunks of rows into arrays, and keeps count of what it has had to leave out."""

    def __init__(self, path: Path, unit: str, columns: DemandColumns, selection: Selection) -> None:
        self._path, self._unit, self._columns, self._selection = path, unit, columns, selection
        self._tests = selection.tests(path, columns.headings, columns.width)
        self._names: dict[str, int] = {}
        self._chunks: list[list[Any]] = []
        self._marks: set[str] = set()
        self._filled: set[int] = set()
        self._commented: list[int] = []
        self._unknown: dict[str, set[str]] = {"protocol": set(), "class": set()}
        self._count = 0

    def add(self, chunk: list[RawRow]) -> None:
        """Read these rows."""
        width, headings = self._columns.width, self._columns.headings
        plain = [
            row
            if len(row[1]) == width and row[1][0][:1] not in "# " and row[1] != headings
            else self._mend(row)
            for row in chunk
        ]
        rows = [row for row in plain if row]
        self._count += len(rows)
        if self._count > MAX_DEMANDS:
            raise too_many_rows(self._path, MAX_DEMANDS)
        for column, test in self._tests.items():
            passes = lru_cache(None)(test)
            rows = [row for row in rows if passes(row[1][column])]
        if not rows:
            return
        lines = [row[0] for row in rows]
        table = [[row[1][column] for row in rows] for column in range(width)]
        self._filled |= {column for column in range(width) if any(table[column])}
        cells = {what: table[column] for what, column in self._columns.index.items()}
        for what in cells.keys() & units.LIMITS.keys():
            self._marks |= units.decimal_marks(" ".join(cells[what]))
        start_s = self._numbers("start", cells, lines, 0.0)
        duration_s = self._numbers("duration", cells, lines, math.inf)
        if "end" in cells:
            duration_s = self._numbers("end", cells, lines, 0.0) - start_s
            for row in np.flatnonzero(duration_s <= 0)[:1]:
                raise self._fault(lines[row], "the end is not after the start")
        self._chunks.append(
            [
                np.array(lines),
                *(_coded(cells[end], self._number_of) for end in ("source", "destination")),
                start_s,
                duration_s,
                self._numbers("rate", cells, lines, 0.0),
                self._words("protocol", PROTOCOLS, cells).astype(bool),
                self._words("class", CLASSES, cells),
            ]
        )

    def finish(self) -> Demands:
        """Return all rows, and warn of everything that was left out."""
        path, columns = self._path, self._columns
        if not self._chunks:
            raise InputError(
                f"{path}: has no traffic" + f" with {self._selection}" * bool(self._tests)
            )
        arrays = [np.concatenate(parts) for parts in zip(*self._chunks, strict=True)]
        whole = Demands(list(self._names), self._unit, *arrays)
        if self._tests:
            note(f"{path}: {len(whole.line):,} of {self._count:,} rows have {self._selection}")
        if "start" not in columns.index or not {"duration", "end"} & columns.index.keys():
            note(f"{path}: where it gives no start or duration, a rate holds for the whole run")
        warn_of_ignored(
            path, columns.headings, self._filled, {*columns.index.values(), *self._tests}
        )
        for what, advice in (("protocol", "is sent as UDP"), ("class", "gets one by chance")):
            if words := sorted(self._unknown[what]):
                caution(f"{path}: ignored the {what} {some_of(words)}; such a session {advice}")
        too_slow = whole.rate_mbps < LOWEST_MBPS
        to_itself = (whole.source == whole.destination) & np.isinf(whole.duration_s)
        for why, lines in (
            ("start with #", self._commented),
            ("have a rate under 1 kbit/s", whole.line[too_slow & (whole.rate_mbps > 0)]),
            ("have the same place at both ends", whole.line[to_itself & ~too_slow]),
        ):
            if len(lines):
                caution(f"{path}: skipped sessions that {why}: {self._unit}s {some_of(lines)}")
        kept = ~too_slow & ~to_itself
        if not kept.any():
            raise InputError(f"{path}: has no traffic")
        return Demands(
            whole.names, self._unit, *(getattr(whole, f.name)[kept] for f in fields(whole)[2:])
        )

    def _mend(self, row: RawRow) -> RawRow | None:
        """Bring an unusual row to the table's width. None is for a row with no session."""
        line, cells, width = row[0], list(map(tidy, row[1])), self._columns.width
        if not any(cells) or cells == self._columns.headings:
            return None
        if _is_comment(cells) and not re.match(r"#\d+ \D", cells[0]):
            self._commented += [line] * (len(cells) == width)
            return None
        if any(cells[width:]):
            raise self._fault(line, f"has {len(cells)} cells, not {width}")
        return line, [*cells, *[""] * width][:width]

    def _numbers(
        self, what: str, cells: dict[str, list[str]], lines: list[int], usual: float
    ) -> Floats:
        if what not in cells:
            return np.full(len(lines), usual)
        factors = np.full(len(lines), self._columns.factors[what])
        if what == "rate" and "unit" in cells:
            for word in set(cells["unit"]) - {""}:
                chosen = np.array([cell == word for cell in cells["unit"]])
                if (factor := units.factor_of("rate", word)) is None:
                    raise self._fault(
                        lines[chosen.argmax()], f"the unit '{word[:40]}' is none like Mbit/s"
                    )
                factors[chosen] = factor
        if (values := units.quantities(what, cells[what], factors, self._marks)) is not None:
            return values
        known: dict[tuple[str, float], float] = {}
        for line, key in zip(lines, zip(cells[what], factors.tolist(), strict=True), strict=True):
            try:
                known[key] = known[key] if key in known else units.quantity(what, *key, self._marks)
            except ValueError as error:
                raise self._fault(line, str(error)) from None
        return np.array([known[key] for key in zip(cells[what], factors.tolist(), strict=True)])

    def _words(self, what: str, meanings: dict[str, int], cells: dict[str, list[str]]) -> Ints:
        def meaning(cell: str) -> int:
            word = fold(cell.removesuffix(".0")).removeprefix("class")
            if word not in meanings:
                self._unknown[what].add(f"'{tidy(cell)[:40]}'")
            return meanings.get(word, 0)

        return (
            _coded(cells[what], meaning)
            if what in cells
            else np.zeros(len(cells["source"]), np.int64)
        )

    def _number_of(self, cell: str) -> int:
        return self._names.setdefault(tidy(cell), len(self._names))

    def _fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._path}, {self._unit} {line}: {cause}")


def _coded(cells: Sequence[str], code: Callable[[str], int]) -> Ints:
    """Give each cell its number, and call `code` only once for each distinct cell."""
    codes = {cell: code(cell) for cell in dict.fromkeys(cells)}
    return np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
