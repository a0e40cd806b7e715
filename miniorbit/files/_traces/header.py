"""Finds the header of a trace's table, and lines it up with the rows below it."""

import re

from miniorbit.errors import InputError, caution, some_of
from miniorbit.files._rows import counts_rows
from miniorbit.files._traces import headings, stamps
from miniorbit.files._traces.headings import HEADINGS, MEASURED, meaning
from miniorbit.files.selection import Selection
from miniorbit.files.sheets import Sheet
from miniorbit.files.table import SAMPLE_ROWS, Row, _is_comment, number, without_comments
from miniorbit.files.text import fold
from miniorbit.files.units import MBPS, SECONDS


def are_headings(cells: list[str], needs_time: bool = True) -> bool:
    """Whether these are the headings of a trace: a time, and something that was measured."""
    kinds = {found.what for cell in cells if (found := meaning(cell))}
    has_time = not needs_time or not kinds.isdisjoint({"time", "date"})
    return has_time and not kinds.isdisjoint(MEASURED)


def with_header(sheet: Sheet, selection: Selection, has_commas: bool) -> Sheet:
    """Find the header, and leave out titles and comments. Every row must fit the header."""
    rows = sheet.rows
    above = rows[: next((n for n, r in enumerate(rows[:SAMPLE_ROWS]) if _is_data(r, rows)), 0)]
    if len(above) > 1 and _are_units(above[-1].cells) and are_headings(above[-2].cells):
        above = above[:-1]
    plain = [row for row in above if not _is_comment(row.cells)]
    if not above and not any(_is_data(row, rows) for row in rows[:SAMPLE_ROWS]):
        above = plain = rows[:1]
    header = next((r for r in above[::-1] if selection.heads(_joined(r.cells))), None)
    header = header or next((r for r in above[::-1] if are_headings(_joined(r.cells))), None)
    body = rows[len(above) :] or ([] if header else rows)
    if not header and plain and len(above) < len(rows) and 2 * _width(plain[-1]) > _width(body[0]):
        header = plain[-1]
    if header is None:
        return Sheet(sheet.path, None, _without_remarks(sheet, body), sheet.unit)
    body = [row for row in rows[above.index(header) + 1 :] if row.cells != header.cells]
    if any(row.cells[0].startswith("#") for row in body):
        body = without_comments(sheet.path, body)
    cells = _joined(header.cells)
    if body and _are_units(body[0].cells):
        cells = [_with_unit(cell, body[0].get(n)) for n, cell in enumerate(cells)]
        body = body[1:]
    if not body:
        raise InputError(f"{sheet.path}: has no rows")
    return _lined_up(Sheet(sheet.path, Row(header.line, cells), body, sheet.unit), has_commas)


def _without_remarks(sheet: Sheet, rows: list[Row]) -> list[Row]:
    """Leave out the comments of a table without a header, and lines of words among its rows."""
    rows = without_comments(sheet.path, rows)
    if not rows or _width(rows[0]) < 3:
        return rows
    words = {row.line for row in rows if not re.search(r"\d", "".join(row.cells))}
    if words:
        caution(f"{sheet.path}: no numbers, so skipped: {sheet.unit}s {some_of(sorted(words))}")
    return [row for row in rows if row.line not in words]


def _width(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_data(row: Row, rows: list[Row]) -> bool:
    """Whether a row has numbers or times, and is no title above the header."""
    if _is_comment(row.cells) or are_headings(row.cells):
        return False
    values = sum(bool(re.match(r"[-+'\[]?\.?\d", c) or stamps.CLOCK.search(c)) for c in row.cells)
    later = rows[rows.index(row) + 1 : SAMPLE_ROWS] if values else []
    has_header_below = any(are_headings(r.cells) and not _is_comment(r.cells) for r in later)
    has_header_above = any(are_headings(r.cells) for r in rows[: rows.index(row)])
    return bool(values) and (has_header_above or not has_header_below)


def _joined(cells: list[str]) -> list[str]:
    """Put a unit back with its heading, where "rtt (ms)" was split at its space."""
    joined: list[str] = []
    for cell in cells:
        if joined and re.fullmatch(r"[(\[].*[)\]]", cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _are_units(cells: list[str]) -> bool:
    """Whether this is a second row of the header, such as "s,ms,Mbit/s"."""
    units = SECONDS.keys() | MBPS.keys() | {"utc"}
    return all(fold(cell) in units for cell in cells)


def _with_unit(heading: str, unit: str) -> str:
    """Add a unit from the header's second row, unless the heading says the same already."""
    known, joined = meaning(heading), f"{heading} {unit}"
    if known and known.unit and known.what in HEADINGS:
        written = headings.unit_in(joined, known.what)
        if not written or len({headings.factor(known.what, u) for u in (written, known.unit)}) == 1:
            return heading
    return joined if fold(unit) or "%" in unit else heading


def _lined_up(sheet: Sheet, has_commas: bool) -> Sheet:
    """Mend the ways in which a header can be out of step with its rows, and refuse the others."""
    assert sheet.header is not None
    cells, rows = sheet.header.cells, sheet.rows
    if re.fullmatch("[#%]+", cells[0]) and len(cells) > len(_with_whole_date(rows[0]).cells):
        cells = cells[1:]
    if any(len(row.cells) < len(cells) for row in rows):  # "NaN NaN" is split like a name
        rows = [_with_words_apart(row, len(cells)) for row in rows]
    if len(rows[0].cells) > len(cells):
        rows = list(map(_with_whole_date, rows))
    # R and pandas can write an index without a heading. But 1,7,5 may be a decimal comma.
    is_wider = all(len(row.cells) == len(cells) + 1 and row.cells[-1] for row in rows)
    if is_wider and not has_commas and counts_rows([number(row.cells[0]) for row in rows]):
        caution(f"{sheet.path}: has a heading too few, so column 1 was taken for an index")
        cells = ["", *cells]
    for row in rows if has_commas else ():
        last_cells = row.cells[len(cells) - 1 :]  # a remark may have commas, and do no harm
        if any(last_cells[1:]) and any(number(cell) is not None for cell in last_cells):
            raise InputError(
                f"{sheet.path}, {sheet.where(row)}: has {len(row.cells)} cells, not {len(cells)}; "
                "put a number that has a comma in quotes"
            )
    return Sheet(sheet.path, Row(sheet.header.line, cells), rows, sheet.unit)


def _with_words_apart(row: Row, width: int) -> Row:
    words = [word for cell in row.cells for word in _split_words(cell)]
    return Row(row.line, words) if len(row.cells) < len(words) == width else row


def _split_words(cell: str) -> list[str]:
    return [cell] if not cell or re.search(r"\d", cell) else cell.split()


def _with_whole_date(row: Row) -> Row:
    """Join a date and a time of day, which a table with spaces has in two cells."""
    for n, cell in enumerate(row.cells[:-1]):
        if stamps.NUMERIC_DATE.fullmatch(cell) and stamps.CLOCK.match(row.cells[n + 1]):
            return Row(
                row.line, [*row.cells[:n], f"{cell} {row.cells[n + 1]}", *row.cells[n + 2 :]]
            )
    return row
