"""Finds a trace's columns: by the scenario's word, by the header, or without one by a guess."""

from typing import NamedTuple

import numpy as np

from miniorbit.errors import InputError, caution, note, some_of
from miniorbit.files._rows import counts_rows
from miniorbit.files._traces import headings, stamps
from miniorbit.files._traces.headings import HEADINGS, MEASURED, Meaning, meaning
from miniorbit.files.selection import Selection, warn_of_ignored
from miniorbit.files.sheets import Sheet
from miniorbit.files.table import number
from miniorbit.files.text import fold

GUESSES = {"pings": "time seq rtt_ms", "link": "time delay_ms rate_mbps loss"}
"""The two orders of columns that a table without a header may have."""
FLAGS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
ADVICE = "name the columns in access.trace_columns, such as { time = 1, rtt_ms = 2 }"


class NoSuchColumn(InputError):
    """`access.trace_columns` names a column that this file does not have."""


class Column(NamedTuple):
    """A column that is read."""

    place: int
    holds: Meaning
    name: str
    """Its heading in quotes, or its number, for messages."""
    is_named: bool = False


def find_columns(sheet: Sheet, selection: Selection, needs_time: bool) -> dict[str, Column]:
    """Return the columns to read, by their names in `access.trace_columns`."""
    cells = sheet.header.cells if sheet.header else []
    columns = _named(sheet, selection)
    known = [(n, found) for n, cell in enumerate(cells) if (found := meaning(cell))]
    if not columns and not any(found.what in MEASURED for _, found in known):
        return _guessed(sheet)
    is_dish = any(fold(cell).startswith(("popping", "meanpopping")) for cell in cells)
    taken, carried = {column.place for column in columns.values()}, []
    # Of two columns with the same meaning, the one with a unit is the clearer.
    for place, found in sorted(known, key=lambda item: not item[1].unit):
        if is_dish and found.what == "rate" and place not in taken:
            carried.append(f'{found.key} = "{cells[place]}"')
        elif place not in taken and _is_wanted(sheet, place, found, columns):
            columns[found.key] = Column(place, found, f"'{cells[place]}'")
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")._replace(holds=Meaning("time"))
    if "delay" in columns and "rtt" in columns and not columns["rtt"].is_named:
        del columns["rtt"]  # which says less than the delay of one direction
    _settle_latency(sheet, columns)
    _check(sheet, columns, needs_time)
    if carried:
        caution(
            f"{sheet.path}: a dish's throughput is the traffic that it carried, and not its "
            "capacity, so it sets no rate; if the link was kept full, set access.trace_columns = "
            f"{{ {', '.join(carried)} }}"
        )
    used = {column.place for column in columns.values()}
    used |= {n for n, found in known if found.what in ("index", "sequence")}
    filled = {n for row in sheet.rows for n, cell in enumerate(row.cells) if cell}
    if is_dish and (others := [cells[n] for n in sorted(filled - used) if n < len(cells)]):
        note(f"{sheet.path}: is a dish's status; these columns are not used: {some_of(others)}")
    elif sheet.header:
        is_counting = 0 not in used and counts_rows([number(row.cells[0]) for row in sheet.rows])
        warn_of_ignored(sheet.path, cells, filled, used | ({0} if is_counting else set()))
    return columns


def _named(sheet: Sheet, selection: Selection) -> dict[str, Column]:
    cells = sheet.header.cells if sheet.header else []
    try:
        places = selection.named(sheet.path, cells, max(len(cells), len(sheet.rows[0].cells)))
    except InputError as error:
        raise NoSuchColumn(f"{error} (in access.trace_columns)") from None
    columns = {}
    for key, place in places.items():
        found, heading = meaning(key), cells[place] if cells else ""
        assert found is not None  # the scenario has checked its keys
        if found.unit:  # the key's unit settles a heading such as MB/s
            name = f"column {place + 1}" if headings.may_be_bytes(heading) else ""
        else:
            found, name = found._replace(unit=headings.unit_in(heading, found.what)), ""
        name = name or (f"'{heading}'" if heading else f"column {place + 1}")
        columns[found.key] = Column(place, found, name, is_named=True)
    return columns


def _is_wanted(sheet: Sheet, place: int, found: Meaning, chosen: dict[str, Column]) -> bool:
    """Whether to read a column with a known heading, beside those that are chosen already."""
    cells = [row.get(place) for row in sheet.rows]
    if found.key in chosen or found.what == "index":
        return False
    if not any(cells):
        if found.what in HEADINGS:
            caution(f"{sheet.path}: ignored the column of the {found.key}, which is empty")
        return False
    if found.what == "lost":  # a flag for each ping, and not a count of packets
        return {fold(cell.removesuffix(".0")) for cell in cells} <= {*FLAGS, ""}
    rival = chosen.get({"delay": "rtt", "rtt": "delay"}.get(found.key, ""))
    return not (rival and rival.is_named)


def _settle_latency(sheet: Sheet, columns: dict[str, Column]) -> None:
    """A "latency" may be a delay or a round trip. Beside sequence numbers, it is a ping's."""
    column = columns.get("delay")
    heading = fold(column.name) if column else ""
    if not column or column.is_named or "latency" not in heading or "oneway" in heading:
        return
    taken, other, key = "the delay of one direction", "a round trip", "rtt"
    if "sequence" in columns:
        columns["rtt"] = columns.pop("delay")._replace(holds=column.holds._replace(what="rtt"))
        taken, other, key = other, taken, "delay"
    caution(
        f"{sheet.path}: took {column.name} for {taken}; if it is {other}, set "
        f"access.trace_columns = {{ {key} = {column.name} }}"
    )


def _check(sheet: Sheet, columns: dict[str, Column], needs_time: bool) -> None:
    where = f"{sheet.path}, {sheet.where(sheet.header or sheet.rows[0])}"
    if needs_time and "time" not in columns:
        raise InputError(f"{where}: has no column of times; {ADVICE}")
    if not any(c.holds.what in MEASURED for c in columns.values()):
        raise InputError(f"{where}: has no column of delays, round trips, rates or loss; {ADVICE}")
    if {"delay", "rtt"} <= columns.keys():
        raise InputError(f"{where}: access.trace_columns names both a delay and a round trip")
    for column in columns.values():
        if column.holds.what == "rate" and headings.may_be_bytes(column.name):
            raise InputError(f"{where}: give {column.name} in bits, or write Mbyte/s")


def _guessed(sheet: Sheet) -> dict[str, Column]:
    """Guess the columns of a table with no known heading. A first column may count the rows."""
    sample = sheet.rows[:20]
    width = max(n + 1 for row in sample for n, cell in enumerate(row.cells) if cell)
    values = [[number(row.get(n)) for row in sample] for n in range(width)]
    has_index = counts_rows(values[0]) and (width == 5 or (width == 4 and counts_rows(values[2])))
    kind = {4: "link"}.get(width - has_index)
    if width - has_index == 3 and len(sample) >= 3 and _is_sequence(values[-2]):
        kind = "pings"
    # Under a header, which may well mean something else, only unmistakable pings are guessed.
    if sheet.header and not (
        kind == "pings" and (values[-2][0] in (0, 1) or stamps.unix_unit(values[-3][0] or 0))
    ):
        where = f"{sheet.path}, {sheet.where(sheet.header)}"
        raise InputError(f"{where}: no heading here is known as a delay, rate or loss; {ADVICE}")
    if kind is None:
        raise InputError(
            f"{sheet.path}: is no Mahimahi trace, no output of ping, irtt or iperf3, and no table "
            f"with a header such as time_s,delay_ms,rate_mbps,loss; add a header, or {ADVICE}"
        )
    names = ["index"] * has_index + GUESSES[kind].split()
    caution(
        f"{sheet.path}: has no {'known ' * bool(sheet.header)}header, so its columns were taken "
        f"for {', '.join(names)}; access.trace_columns can name them"
    )
    found = [(n, meaning(name)) for n, name in enumerate(names)][has_index:]
    return {m.key: Column(n, m, f"column {n + 1}") for n, m in found if m}


def _is_sequence(values: list[float | None]) -> bool:
    """Whether these numbers count pings: up by one, but for a few that are missing."""
    gaps = np.diff(np.array(values, float)) % (1 << 16)
    return bool(np.isin(gaps, range(1, 1000)).all() and np.median(gaps) == 1)
