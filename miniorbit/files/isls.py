"""Reads a list of links between satellites, such as the Hypatia simulator's isls.txt."""

import re
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError, caution, some_of
from miniorbit.files._rows import all_rows, counts_rows, text_or_workbook
from miniorbit.files.selection import warn_of_ignored
from miniorbit.files.sheets import Sheet
from miniorbit.files.table import Row, _is_comment, number, without_comments
from miniorbit.files.text import fold, read_bytes

MAX_LINKS = 64_000  # every link of the largest constellation, listed in both directions
_SIDE = "(?:[012abijuv]|src|source|from|near|first|dst|dest|destination|target|to|far|second)"
_END = re.compile(
    rf"{_SIDE}(?:id)?|{_SIDE}?(?:sat|satellite|node|end|endpoint)(?:id|index|number)?{_SIDE}?(?:id)?"
    r"|id[012ab]|(?:neighbou?r|peer)(?:id)?"
)
"""The heading of a column of satellites."""
_FAR_END = re.compile(r"^(dst|dest|target|to|far|second)|[2bjv]$")
_ROW_NUMBER = re.compile(r"|(?:link|isl|edge|row)?(?:id|index|idx|number|no|nr)?|unnamed0")


class ListedLink(NamedTuple):
    """A link between two satellites, and the line of the file that lists it."""

    line: int
    near: int
    far: int


def read_isls(path: Path, encoding: str | None = None) -> list[ListedLink]:
    """Read the numbers of two satellites from each row. A link may be listed in both directions."""
    content = text_or_workbook(path, read_bytes(path), encoding)
    sheet = _with_header(all_rows(path, content, _are_headings, MAX_LINKS))
    ends = _end_columns(sheet)
    has_fractions = all(re.search("[.,]", row.get(n)) for row in sheet.rows for n in ends)
    links: dict[frozenset[int], ListedLink] = {}
    for row in sheet.rows:
        if fold(row.cells[0]) in ("total", "sum"):
            raise InputError(f"{path}, {sheet.where(row)}: looks like a row of totals; remove it")
        near, far = (_satellite(row.get(column), has_fractions) for column in ends)
        if near is None or far is None or near == far:
            raise InputError(f"{path}, {sheet.where(row)}: expected the numbers of two satellites")
        links.setdefault(frozenset((near, far)), ListedLink(row.line, near, far))
    return list(links.values())


def _are_headings(cells: list[str]) -> bool:
    named = [cell for cell in cells if number(cell) is None and _END.fullmatch(fold(cell))]
    return len(named) >= 2


def _satellite(cell: str, has_fractions: bool) -> int | None:
    """Parse 7, 7.0 or 7e+00. Among whole numbers, 1.000 may mean a thousand, so it is refused."""
    value = number(cell)
    if value is None or (not has_fractions and re.fullmatch(r"[1-9]\d*[.,]000", cell)):
        return None
    return int(value) if value.is_integer() and 0 <= value < 1e9 else None


def _with_header(sheet: Sheet) -> Sheet:
    """Leave out the titles and comments, and find the header if there is one."""
    path = sheet.path
    rows = [  # a list with tabs may have a line with spaces
        Row(line, cells[0].split() if len(cells) == 1 and cells[0][0].isdigit() else cells)
        for line, cells in sheet.rows
    ]
    first = next((n for n, row in enumerate(rows) if _may_be_link(row, is_first=n == 0)), None)
    if first is None:
        raise InputError(f'{path}: has no links; for none, set constellation.isls = "none"')
    width = len(rows[first].cells)
    while first and _is_damaged_link(rows[first - 1], width):
        first -= 1
    above = rows[:first]
    plain = [row for row in above if not _is_comment(row.cells)]
    header = next((row for row in above[::-1] if _are_headings(row.cells)), None)
    header = header or (plain[-1] if plain and len(plain[-1].cells) == width else None)
    if titles := [sheet.where(row) for row in plain if row is not header][not header :]:
        caution(f"{path}: no satellite numbers, so skipped: {some_of(titles)}")
    body = [row for row in rows[first:] if not header or row.cells != header.cells]
    if header and header.cells[0] == "#" and len(header.cells) > width:
        header = Row(header.line, header.cells[1:])
    if header and len(header.cells) > width and all(len(row.cells) == width for row in body):
        header = None  # such as "first satellite second satellite", split at its spaces
    return Sheet(path, header, without_comments(path, body), sheet.unit)


def _may_be_link(row: Row, is_first: bool) -> bool:
    """Whether a row has more numbers than words. The header ",0,1" of a pandas table is no link."""
    if _is_comment(row.cells) or (is_first and row.cells == ["", "0", "1"]):
        return False
    is_number = [bool(re.fullmatch(r"[-+]?\d[\d.,eE+ -]*", cell)) for cell in row.cells if cell]
    return is_number[0] or row.cells[0].startswith("#") or is_number[1:3] == [True, True]


def _is_damaged_link(row: Row, width: int) -> bool:
    """Whether a row above the first link is like "n/a,7", and so no header."""
    is_data = row.cells[0] and not _is_comment(row.cells) and len(row.cells) == width
    return bool(is_data) and any(number(cell) is not None for cell in row.cells)


def _end_columns(sheet: Sheet) -> list[int]:
    """Return the two columns of satellites, and say which other columns are ignored."""
    path, rows, headings = sheet.path, sheet.rows, sheet.header.cells if sheet.header else []
    filled = sorted({n for row in rows for n, cell in enumerate(row.cells) if cell})
    if sheet.header and (wide := next((r for r in rows if any(r.cells[len(headings) :])), None)):
        if counts_rows([number(row.cells[0]) for row in rows]):
            raise _unclear(sheet, wide)
        caution(f"{path}, {sheet.where(wide)}: has more cells than the header")
    folded = dict(enumerate(map(fold, headings)))
    indexes = [n for n, heading in folded.items() if _ROW_NUMBER.fullmatch(heading)]
    ends = [n for n, heading in folded.items() if _END.fullmatch(heading)]
    ends.sort(key=lambda n: bool(_FAR_END.search(folded[n])))
    if len(ends) != 2 and len(filled) <= 2:
        if len(filled) == 2 and indexes == filled[:1] and len(headings) > 2:
            raise _unclear(sheet, rows[0])
        return filled if len(filled) == 2 else [0, 1]
    if len(ends) != 2:
        ends = _guessed(sheet, [n for n in filled if n not in indexes], list(folded.values()))
    warn_of_ignored(path, headings, filled, {*ends, *indexes})
    return ends


def _guessed(sheet: Sheet, columns: list[int], headings: list[str]) -> list[int]:
    """Take the first two columns of numbers, unless the first may just as well count the rows."""
    cells = {n: [number(row.get(n)) for row in sheet.rows] for n in columns}
    numeric = [n for n in columns if cells[n][0] is not None]
    whole = [n for n in numeric if all(v is not None and v.is_integer() for v in cells[n])]
    has_index = (
        len(whole) > 2
        and whole[:3] == numeric[:3]
        and counts_rows(cells[whole[0]])
        and len(set(cells[whole[2]])) > 1
    )
    if len(numeric) < 2 or has_index or any(re.search("plane|slot|orbit", h) for h in headings[:2]):
        raise _unclear(sheet, sheet.rows[0])
    if len(numeric) > 2:
        near, far = numeric[:2]
        caution(f"{sheet.path}: columns {near + 1} and {far + 1} were taken for the satellites")
    return numeric[:2]


def _unclear(sheet: Sheet, row: Row) -> InputError:
    return InputError(
        f"{sheet.path}, {sheet.where(row)}: cannot tell which two columns have the satellites' "
        "numbers; give every column a heading, and call those two 'from' and 'to'"
    )
