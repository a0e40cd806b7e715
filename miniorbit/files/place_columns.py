"""Finds the columns of a list of places: by the scenario's word, the headings, or the cells."""

import re
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from miniorbit.errors import InputError, caution
from miniorbit.files.angles import is_coordinate
from miniorbit.files.selection import Selection
from miniorbit.files.sheets import Sheet
from miniorbit.files.table import SAMPLE_ROWS, Row, number
from miniorbit.files.text import fold

UNIT = "(in)?(dd|deg|degrees?|decimal|decimaldegrees|wgs84|n|e|degn|dege|d|dec|geodetic)?"
FACING = "(north|east|south|west|[sw])?"
COLUMNS = {
    "latitude": f"(lat|latitude|latitud|breite|breitengrad){UNIT}{FACING}",
    "longitude": f"(lon|lng|long|longitude|longitud|lange|langengrad){UNIT}{FACING}",
}
LAST_RESORT = {"latitude": "y", "longitude": "x"}
BOTH = "latlo?ng?|latitudelongitude|coordinates?|coords|location|position|gps|geometry|geom|wkt"
NAME_HEADINGS = (
    *(f"{kind}name" for kind in ("", "site", "station", "city", "gateway", "terminal")),
    *("site", "station", "groundstation", "gateway", "terminal", "city", "place", "location"),
    *("label", "title", "id"),
)
NAME_PATTERNS = (
    *NAME_HEADINGS[:-1],
    "(?!country|state|file|region|operator|provider).+name|name.+|nom|nombre|ort|town|gs|pop|key",
    "id|.*(site|station|gs|gateway)(id|code)|code",
    "description",
)
REGIONS = "country(code|name)?|iso[23]?|cc|nation"
HEMISPHERES = {"latitude": "n|s|north|south", "longitude": "e|w|east|west"}
PARTS = ("min|mins|minutes?|m", "sec|secs|seconds?|s")
_PAIRS = (
    r"(\d[^NSEW;]*[NS])[,; ]*(\d[^NSEW;]*[EW])",
    r"([NS] ?\d[^NSEW;]*?)[,; ]*([EW] ?\d[^NSEW;]*)",
    r"([^;]+?) ?; ?([^;]+)",
    r"((?:(?!, ).)+), ((?:(?!, ).)+)",
    r"([-+]?\d+°[^°]*?),? ([-+]?\d+°[^°]*)",
)
"""Ways to write a latitude and a longitude in one cell, where each may have spaces within it."""


class Axis(NamedTuple):
    """Where a latitude or a longitude stands in a row."""

    parts: list[int]
    """The column of the degrees, and then those of the minutes and the seconds, if any."""
    hemisphere: int | None = None
    reversed: bool = False
    """Whether the heading says that it counts southwards or westwards."""

    def text(self, row: Row) -> str:
        """Return the angle as one text, such as "33 30 S"."""
        cells = [row.get(column) for column in self.parts]
        if self.reversed and (value := number(cells[0])) is not None and len(cells) == 1:
            return repr(-value)
        if not cells[0]:
            return ""
        letter = row.get(self.hemisphere)[:1].upper()
        whole = cells[0].removeprefix("-") if letter in ("S", "W") else cells[0]
        if self.reversed and len(cells) > 1 and not letter:
            whole = whole[1:] if whole.startswith("-") else f"-{whole}"
        return " ".join([whole, *(cell or "0" for cell in cells[1:]), letter]).strip()


@dataclass
class PlaceColumns:
    """Where a row has a place's name and coordinates."""

    name: int | None
    axes: list[Axis]
    """The latitude and the longitude. Empty if `both` has them, or if there are only names."""
    both: int | None = None
    country: int | None = None

    def coordinates(self, row: Row) -> tuple[str, str]:
        """Return a row's latitude and longitude as text. Raises ValueError if it cannot."""
        if self.axes:
            return self.axes[0].text(row), self.axes[1].text(row)
        cell = row.get(self.both)
        if point := re.fullmatch(r"(?i)POINT ?Z? ?\( ?(\S+) (\S+)( \S+)? ?\)", cell):
            return point[2], point[1]
        for pattern in _PAIRS:
            if pair := re.fullmatch(pattern, cell.strip("[]()")):
                return pair[1], pair[2]
        parts = re.split(
            r"; ?|, | (?=[-+\d])" if ", " in cell or ";" in cell else r",| ", cell.strip("[]()")
        )
        if cell and len(parts) not in (2, 3):
            raise ValueError(f"'{cell[:40]}' is not a latitude and a longitude")
        return (parts[0], parts[1]) if cell else ("", "")

    @property
    def used(self) -> set[int | None]:
        """The columns that are read."""
        return {self.name, self.both, *(c for a in self.axes for c in (*a.parts, a.hemisphere))}


def are_headings(cells: list[str]) -> bool:
    """Whether these are the headings of a list of places."""
    folded = list(map(fold, cells))
    return all(_candidates(folded, axis) for axis in COLUMNS)


def has_pair_heading(cells: list[str]) -> bool:
    """Whether one of these headings is of a column that may hold both coordinates."""
    return any(re.fullmatch(BOTH, fold(cell)) for cell in cells)


def find_columns(sheet: Sheet, selection: Selection) -> PlaceColumns:
    """Find the columns of the name and the coordinates, or raise an InputError."""
    headings = sheet.header.cells if sheet.header else []
    folded, width = list(map(fold, headings)), max(len(headings), len(sheet.rows[0].cells))
    named = selection.named(sheet.path, headings, width)
    found = {a: named.get(a, _by_heading(sheet, folded, a)) for a in COLUMNS}
    name, both, axes = named.get("name"), None, []
    if None not in found.values():
        axes = [_axis(sheet, folded, axis, column or 0) for axis, column in found.items()]
    elif sheet.header and (both := _pair_column(sheet, folded)) is None:
        missing = next(axis for axis, column in found.items() if column is None)
        raise InputError(
            f"{sheet.path}: has no column of the {missing}; name it in the scenario's table of "
            "columns"
        )
    elif not sheet.header:
        axes = _guess_axes(sheet)
    columns = PlaceColumns(name, axes, both, _first(folded, REGIONS))
    if name is None:
        free = ["" if n in columns.used else heading for n, heading in enumerate(folded)]
        by_heading = (_first(free, pattern) for pattern in NAME_PATTERNS)
        columns.name = next((column for column in by_heading if column is not None), None)
    if columns.name is None:
        columns.name = _first_text_column(sheet, columns.used | {columns.country})
    return columns


def _first(folded: list[str], pattern: str) -> int | None:
    return next((n for n, heading in enumerate(folded) if re.fullmatch(pattern, heading)), None)


def _candidates(folded: list[str], axis: str) -> list[int]:
    """The columns whose headings best fit the latitude or the longitude."""
    for pattern in (axis, COLUMNS[axis], f"[a-z]{{1,12}}{COLUMNS[axis]}", LAST_RESORT[axis]):
        if found := [n for n, heading in enumerate(folded) if re.fullmatch(pattern, heading)]:
            return found
    return []


def _by_heading(sheet: Sheet, folded: list[str], axis: str) -> int | None:
    found = [n for n in _candidates(folded, axis) if not _holds(sheet, n, HEMISPHERES[axis])]
    if len(found) > 1 and sheet.header and len({folded[n] for n in found}) < len(found):
        raise InputError(f"{sheet.path}, {sheet.where(sheet.header)}: two columns give the {axis}")
    return found[0] if found else None


def _axis(sheet: Sheet, folded: list[str], axis: str, column: int) -> Axis:
    """Add the columns of minutes, seconds and hemisphere to that of the degrees."""
    parts = [column]
    prefixes = "lon|lng|long|longitude" if axis == "longitude" else "lat|latitude"
    for pattern in PARTS:
        whose = rf"({prefixes})?({pattern})\d?"
        following = parts[-1] + 1
        if following < len(folded) and re.fullmatch(whose, folded[following]):
            parts.append(following)
        elif (apart := _first(folded, f"({prefixes})({pattern})")) is not None and (
            "deg" in "".join(folded[column : column + 1])  # beside "lat", lat_min may be a bound
        ):
            parts.append(apart)
        else:
            break
    width = max(len(folded), len(sheet.rows[0].cells))
    letters = [n for n in range(width) if _holds(sheet, n, HEMISPHERES[axis])]
    beside = [n for n in letters if n in (parts[-1] + 1, column - 1)]
    titled = [
        n for n in letters if folded[n:] and re.search("ns|ew|hem|dir|ref|lat|lon", folded[n])
    ]
    heading = folded[column] if column < len(folded) else ""
    facing_away = re.search(
        "(south|west)$|(de|lat|lon|deg|long)[sw]$", heading
    ) and not heading.endswith("degrees")
    return Axis(parts, next(iter(beside + titled), None), bool(facing_away))


def _holds(sheet: Sheet, column: int, pattern: str) -> bool:
    """Whether a column has values, and all of them match the pattern."""
    cells = filter(None, (row.get(column).casefold() for row in sheet.rows))
    first = next(cells, None)
    return first is not None and all(re.fullmatch(pattern, c) for c in chain([first], cells))


def _pair_column(sheet: Sheet, folded: list[str]) -> int | None:
    """Find a column that holds both coordinates, and say if their order is a guess."""
    for column, heading in enumerate(folded):
        sample = [cell for row in sheet.rows[:SAMPLE_ROWS] if (cell := row.get(column))]
        if (
            re.fullmatch(BOTH, heading)
            and sample
            and all(re.search(r"\d.*[ ,;].*\d", c) for c in sample)
        ):
            if not heading.startswith("lat") and not sample[0].upper().startswith("POINT"):
                caution(f"{sheet.path}: read '{sample[0]}' as latitude first, and then longitude")
            return column
    return None


def _first_text_column(sheet: Sheet, taken: set[int | None]) -> int | None:
    """The first column of words. Under a heading, it must also have no value twice."""
    for column, cell in enumerate(sheet.rows[0].cells):
        if column not in taken and cell and not is_coordinate(cell):
            if sheet.header is None:
                return column
            if sheet.unit in ("line", "row") and len({r.get(column) for r in sheet.rows}) == len(
                sheet.rows
            ):
                caution(
                    f"{sheet.path}: took the names from '{sheet.header.get(column) or column + 1}'"
                )
                return column
    return None


def _guess_axes(sheet: Sheet) -> list[Axis]:
    """Guess the coordinates' columns in a table without a header.

    They are the first two numbers after the name. Whole numbers before two fractions are passed
    over, since they are likely to be ids.
    """
    first, sample = sheet.rows[0], sheet.rows[: 20 * SAMPLE_ROWS]
    numbers = [n for n, cell in enumerate(first.cells) if is_coordinate(cell)]
    if axes := _before_hemispheres(sheet, numbers):
        return axes
    name = next((n for n, cell in enumerate(first.cells) if cell and n not in numbers), -1)
    after = [n for n in numbers if n > name]
    options = after if len(after) >= 2 else numbers
    whole = [all(re.fullmatch(r"-?\d*", row.get(n)) for row in sample) for n in options]
    if len(options) < 2 or (all(whole) and len(options) >= (4 if name >= 0 else 3)):
        raise InputError(
            f"{sheet.path}, {sheet.where(first)}: cannot tell which cells are the latitude and the "
            "longitude; add a header such as name,latitude,longitude"
        )
    ids = next((n for n, is_whole in enumerate(whole) if not is_whole), 0)
    ids = ids if whole[ids : ids + 2] == [False, False] else 0
    north, east = options[ids : ids + 2]
    if len(options) > 2:
        caution(
            f"{sheet.path}: has no header, so columns {north + 1} and {east + 1} were taken for "
            f"the latitude and the longitude, as in {first.cells[north]}, {first.cells[east]}"
        )
    return [Axis([north]), Axis([east])]


def _before_hemispheres(sheet: Sheet, numbers: list[int]) -> list[Axis]:
    """Find coordinates that are written like 33,30,S,70,30,W. The list is empty if they are not."""
    runs = []
    for letters in HEMISPHERES.values():
        columns = range(len(sheet.rows[0].cells))
        letter = next((n for n in columns if n - 1 in numbers and _holds(sheet, n, letters)), None)
        if letter is None:
            return []
        start = min(
            n for n in range(max(0, letter - 3), letter) if {*range(n, letter)} <= {*numbers}
        )
        runs.append(range(start, letter))
    parts = min(map(len, runs))  # so that an id before the first angle is left out
    return [Axis(list(run)[-parts:], run.stop) for run in runs]
