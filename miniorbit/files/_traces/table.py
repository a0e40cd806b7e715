"""Reads a trace that is a table, with a row for each time."""

import re
from pathlib import Path

import numpy as np

from miniorbit.arrays import Bools, Floats
from miniorbit.errors import InputError, caution, some_of
from miniorbit.files._rows import all_rows
from miniorbit.files._traces import header, one_column, probes, stamps
from miniorbit.files._traces.cells import Cells
from miniorbit.files._traces.columns import ADVICE, FLAGS, Column, find_columns
from miniorbit.files._traces.curves import WAYS, Pings, Reading, Trace, mean, steps, usual_step_s
from miniorbit.files._traces.headings import MEASURED
from miniorbit.files.selection import Selection
from miniorbit.files.sheets import Sheet
from miniorbit.files.table import number
from miniorbit.files.text import fold

MOST_ROWS = 2_000_000


def read(
    path: Path, content: str | bytes, only: str | None, step_ms: float | None, selection: Selection
) -> Reading:
    """Read a table. With `step_ms`, it needs no column of times: its rows are that far apart."""

    def fits(cells: list[str]) -> bool:
        return header.are_headings(cells, step_ms is None) or selection.heads(cells)

    sheet = all_rows(path, content, fits, MOST_ROWS)
    text = content if sheet.unit == "line" and isinstance(content, str) else ""
    last_line = text[-2000:].rstrip().rpartition("\n")[2]
    has_commas = "," in last_line and not re.search(r"[;\t|]", last_line)
    sheet = header.with_header(sheet, selection, has_commas)
    if not sheet.rows:
        raise InputError(f"{path}: is empty")
    is_one_column = not sheet.header and not any(any(row.cells[1:]) for row in sheet.rows)
    if is_one_column and number(sheet.rows[0].cells[0]) is not None:
        return one_column.read(path, [(r.line, r.cells[0]) for r in sheet.rows], only, step_ms)
    columns = find_columns(sheet, selection, needs_time=step_ms is None)
    cells = Cells(sheet, columns.values(), has_semicolons=";" in last_line)
    measured = {
        key: cells.values(column)
        for key, column in _for_direction(path, columns, only).items()
        if column.holds.what in MEASURED
    }
    if "time" in columns:
        form, times_s = "a table", cells.times_s(columns["time"], columns.get("date"))
        times_s = _checked_times(sheet, times_s, np.column_stack(list(measured.values())))
    else:
        form, times_s = one_column.DELAYS, np.arange(len(sheet.rows)) * (step_ms or 0) / 1000
    reading = _curves(sheet, cells, columns, times_s, measured, only)
    in_order = sorted(cells.descriptions, key=lambda key: columns[key].place)
    reading.form, reading.columns = form, {key: cells.descriptions[key] for key in in_order}
    return reading


def _for_direction(path: Path, columns: dict[str, Column], only: str | None) -> dict[str, Column]:
    """Leave out the other direction's columns, if the file is for `only` one."""
    kept = {key: c for key, c in columns.items() if only is None or c.holds.way in (None, only)}
    if not any(c.holds.what in MEASURED for c in kept.values()):
        raise InputError(f"{path}: has no column for the {only}link; {ADVICE}")
    return kept


def _checked_times(sheet: Sheet, times_s: Floats, values: Floats) -> Floats:
    """Spread out rows that share a time, and warn of a long pause."""
    path, gaps_s = sheet.path, np.diff(times_s)
    if len(gaps_s) and not gaps_s.any():
        raise InputError(f"{path}: all its rows have the same time")
    # In the outline of steps, such as 0,5 1,5 1,8 2,8, a time's first row ends the step before.
    twins = np.flatnonzero(gaps_s == 0)
    is_harmless = (values[twins] == values[twins + 1]).all(axis=1) | (
        (twins > 0) & (values[twins] == values[twins - 1]).all(axis=1) & (gaps_s[twins - 1] > 0)
    )
    if not is_harmless.all():
        where = sheet.where(sheet.rows[twins[~is_harmless][0] + 1])
        caution(f"{path}, {where}: rows share a time, so they were spread until the next time")
        return stamps.spread_out(times_s)
    if len(gaps_s) >= 20 and gaps_s.max() > max(60, 100 * usual_step_s(times_s)):
        where = sheet.where(sheet.rows[gaps_s.argmax()])
        caution(f"{path}, {where}: no row follows for {gaps_s.max():,.0f} s, so its values stay")
    return times_s


def _curves(
    sheet: Sheet,
    cells: Cells,
    columns: dict[str, Column],
    times_s: Floats,
    measured: dict[str, Floats],
    only: str | None,
) -> Reading:
    ways, reading = [only] if only else WAYS, Reading("", Trace())
    has_loss = any(columns[key].holds.what == "loss" for key in measured)
    flags = cells.texts(columns["lost"]) if "lost" in columns else [""] * len(times_s)
    flagged = np.array([FLAGS.get(fold(flag.removesuffix(".0")), False) for flag in flags])
    is_out = flagged | (measured.get("loss", flagged) == 1)
    if "rtt" in measured:
        rtt_ms = np.where((measured["rtt"] < 0) | is_out, np.nan, 1000 * measured["rtt"])
        reading.pings = Pings(times_s, rtt_ms)
        if not has_loss and "sequence" in columns:
            reading.pings = _with_missing(sheet, reading.pings, cells.counts(columns["sequence"]))
        if not has_loss and (np.isnan(reading.pings.rtt_ms).any() or "sequence" in columns):
            if (blank := np.isnan(measured["rtt"]) & ~flagged).any():
                rows = _rows(sheet, blank)
                caution(f"{sheet.path}: took rows without a round trip for lost pings: {rows}")
            reading.trace = probes.replay(sheet.path, reading.pings, only)
            del measured["rtt"]
    if not has_loss and not reading.trace and "lost" in columns:
        measured["loss"], columns = flagged.astype(float), columns | {"loss": columns["lost"]}
    # A column for one direction comes last, so that it wins over a column for both.
    for key in sorted(measured, key=lambda key: columns[key].holds.way is not None):
        column, what = columns[key], key.rpartition("_")[2]
        values = _filled(sheet, column, measured[key], is_out)
        if what == "rtt":
            what, values = "delay", values / 2
        elif key == "loss" and not only and ("rtt" in columns or "ping" in fold(column.name)):
            reading.round_trip_loss = mean(steps(times_s, values))
            values = 1 - np.sqrt(1 - values)  # so that a round trip has the measured loss
        for way in [column.holds.way] if column.holds.way else ways:
            reading.trace[way, what] = steps(times_s, values)
    return reading


def _with_missing(sheet: Sheet, pings: Pings, numbers: Floats) -> Pings:
    """Add a lost ping for each sequence number that has no row."""
    gaps = np.diff(numbers) % probes.WRAP
    if not len(gaps) or (gaps % 1).any() or gaps.min() != 1 or gaps.max() > probes.WRAP / 2:
        return pings
    if gaps.max() == 1:
        return pings
    places = np.append(0, np.cumsum(gaps)).astype(np.int64)
    probes.check_counts(sheet.path, count := int(places[-1]) + 1, len(places))
    missing = count - len(places)
    caution(f"{sheet.path}: took {missing:,} sequence numbers without a row for lost pings")
    rtt_ms = np.full(count, np.nan)
    rtt_ms[places] = pings.rtt_ms
    return Pings(probes.sending_times(count, places, pings.sent_s), rtt_ms)


def _filled(sheet: Sheet, column: Column, values: Floats, is_out: Bools) -> Floats:
    """Give a row without a value the one before it. While all is lost, no delay is expected."""
    known = values >= 0
    if not known.any():
        raise InputError(f"{sheet.path}: {column.name} has no values")
    if (unexpected := ~known & ~(is_out & (column.holds.what != "rate"))).any():
        rows = _rows(sheet, unexpected)
        caution(f"{sheet.path}: {column.name} has no value, so the one before stays, in {rows}")
    last_known = np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))
    return values[last_known]


def _rows(sheet: Sheet, chosen: Bools) -> str:
    lines = [sheet.rows[index].line for index in np.flatnonzero(chosen)]
    return f"{sheet.unit}{'s' * (len(lines) > 1)} {some_of(lines)}"
