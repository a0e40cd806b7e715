"""Reads a list of places: a table, a workbook, JSON, XML, GeoJSON, KML or KMZ."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from miniorbit.errors import InputError, caution, note, some_of
from miniorbit.files import cities, maps, sheets
from miniorbit.files.angles import degrees, is_coordinate
from miniorbit.files.place_columns import (
    NAME_HEADINGS,
    are_headings,
    find_columns,
    has_pair_heading,
)
from miniorbit.files.selection import EVERYTHING, Selection, warn_of_ignored
from miniorbit.files.sheets import Sheet
from miniorbit.files.table import (
    SAMPLE_ROWS,
    RawRow,
    Row,
    _is_comment,
    raw_rows,
    tidied,
    too_many_rows,
    without_comments,
)
from miniorbit.files.text import ZIP, decode, fold, is_printable, parse_xml, read_bytes

MAX_PLACES = 100_000
MAX_NAME = 100
Entry = tuple[str, str, str, str]
"""A place before parsing: its position in the file, then name, latitude and longitude as text."""


class Place(NamedTuple):
    """A named point on the Earth."""

    name: str
    latitude_deg: float
    longitude_deg: float


def read_places(
    path: Path, encoding: str | None = None, selection: Selection = EVERYTHING
) -> list[Place]:
    """Read a file of places, and tell its format from its contents.

    Whatever is skipped, ignored, renamed or guessed gets an InputWarning.
    """
    sheet = _read_sheet(path, encoding, selection)
    if not sheet.rows:
        raise InputError(f"{path}: has no places")
    if len(sheet.rows) > MAX_PLACES:
        raise InputError(f"{path}: has more than the limit of {MAX_PLACES:,} places")
    places: list[Place] = []
    for where, name, latitude, longitude in _entries(sheet, selection):
        try:
            if len(name) > MAX_NAME or not is_printable(name):
                raise ValueError(f"a name must be printable and at most {MAX_NAME} characters")
            places.append(
                Place(name or f"{path.stem}{len(places)}", *locate(name, latitude, longitude))
            )
        except ValueError as error:
            raise InputError(f"{path}, {where}: {error}") from None
    if not places:
        raise InputError(f"{path}: has no places with a latitude and a longitude")
    return _told_apart(path, places)


def locate(name: str, latitude: str, longitude: str) -> tuple[float, float]:
    """Parse a latitude and a longitude, or look up the city `name` if both are empty.

    Returns degrees north and east. Raises ValueError for bad or swapped coordinates, and for an
    unknown or ambiguous city.
    """
    if name and not latitude and not longitude:
        return cities.locate(name)
    north, east = degrees(latitude, "latitude", "NS"), degrees(longitude, "longitude", "EW")
    if abs(north) > 90:
        hint = "; latitude and longitude seem to be swapped" if abs(east) <= 90 else ""
        raise ValueError(f"latitude {north:g} is not within ±90{hint}")
    if not -180 <= east <= 360:
        raise ValueError(f"longitude {east:g} is not within -180 to 360")
    known = cities.namesakes(name) if name and abs(east) <= 90 else []
    if any(math.dist(city, (east, north)) < 0.5 for city in known) and all(
        math.dist(city, (north, east)) > 2 for city in known
    ):
        raise ValueError(f"{name} is at {east:g}, {north:g}; latitude and longitude are swapped")
    return north, east - 360 if east > 180 else east


def _read_sheet(path: Path, encoding: str | None, selection: Selection) -> Sheet:
    def fits(cells: list[str]) -> bool:
        return (
            are_headings(cells)
            or selection.heads(cells)
            or (len(cells) > 1 and has_pair_heading(cells))
        )

    data = read_bytes(path)
    text = sheets.unzip(path, data) if data.startswith(ZIP) else decode(path, data, encoding)
    if text is None:
        return _table(path, sheets.workbook_rows(path, data, fits), selection, "row")
    if text.lstrip()[:1] == "<":
        root = parse_xml(path, text)
        if root.tag == "kml" or root.find(".//Placemark") is not None:
            return maps.kml_sheet(path, root)
        records = sheets.xml_records(root, lambda keys: are_headings(keys) or selection.heads(keys))
        return Sheet.of(path, records or sheets.xml_records(root, fits), "record")
    if text.lstrip()[:1] in ("{", "["):
        top = sheets.parse_json_or_lines(path, text)
        if maps.is_geojson(top):
            return maps.geojson_sheet(path, top)
        if records := sheets.json_records(path, top, fits):
            return Sheet.of(path, records, "record")
        return _table(path, _json_rows(path, top), selection, "record")
    return _table(path, raw_rows(path, text, MAX_PLACES, fits), selection, "line")


def _json_rows(path: Path, top: Any) -> Iterable[RawRow]:
    """Yield the rows of JSON like [["Alder", 48.5, 11.5]] or {"Alder": [48.5, 11.5]}."""
    rows = (
        [[key, *row] if isinstance(row, list) else row for key, row in top.items()]
        if isinstance(top, dict)
        else top
    )
    for count, row in enumerate(rows, 1):
        if not isinstance(row, list | str):
            raise InputError(
                f"{path}: has no records with a latitude and a longitude; if their keys have "
                "other names, give those in the scenario's table of columns"
            )
        yield count, [row] if isinstance(row, str) else list(map(str, row))


def _table(path: Path, raw: Iterable[RawRow], selection: Selection, unit: str) -> Sheet:
    """Find a table's header, if it has one, and leave out the titles above it."""
    rows = tidied(itertools.islice((r for r in raw if any(r[1])), 2 * MAX_PLACES))
    if len(rows) == 2 * MAX_PLACES:
        raise too_many_rows(path, MAX_PLACES)
    for index, (line, cells) in enumerate(rows[:SAMPLE_ROWS]):
        is_commented_header = cells[0] == "#" and not any(map(is_coordinate, cells))
        if is_commented_header and len(cells) > 2 and _is_wider(cells, rows):
            rows[index] = Row(line, cells[1:])
    top = list(
        itertools.takewhile(lambda r: sum(map(is_coordinate, r.cells)) < 2, rows[:SAMPLE_ROWS])
    )
    header = next((r for r in top if are_headings(r.cells) or selection.heads(r.cells)), None)
    header = header or next(
        (r for r in top if len(r.cells) > 1 and has_pair_heading(r.cells)), None
    )
    named = [row for row in top if not _is_comment(row.cells)]
    if not header and named and len(top) < len(rows[:SAMPLE_ROWS]):  # words, and then numbers
        width = len(rows[len(top)].cells)
        header = named[-1] if sum(map(bool, named[-1].cells)) == width else None
        rows = rows[len(top) :]
        if header and not selection.columns and not selection.filter:
            caution(f"{path}, {unit} {header.line}: no heading here is known, so it was skipped")
            header = None
    if header:
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    return Sheet(path, header, without_comments(path, rows), unit)


def _is_wider(cells: list[str], rows: list[Row]) -> bool:
    """Whether the # in "# name lat lon" is a mark before the headings, and no heading itself."""
    return len(cells) > len(rows[-1].cells)


def _entries(sheet: Sheet, selection: Selection) -> Iterable[Entry]:
    """Yield the places in a table of coordinates, or in a plain list of city names."""
    path, rows = sheet.path, sheet.rows
    if sheet.header is None and not any(is_coordinate(c) for row in rows for c in row.cells):
        for row in rows[fold(rows[0].cells[0]) in NAME_HEADINGS :]:
            yield sheet.where(row), ", ".join(filter(None, row.cells)), "", ""
        if selection != EVERYTHING:
            raise InputError(f"{path}: has only names, and no columns to choose or filter by")
        return
    headings = sheet.header.cells if sheet.header else []
    columns, width = find_columns(sheet, selection), len(headings or rows[0].cells)
    tests = selection.tests(path, headings, width)
    rows = [row for row in rows if all(test(row.get(n)) for n, test in tests.items())]
    if not rows:
        values = {"'" + row.get(column) + "'" for row in sheet.rows for column in tests}
        raise InputError(
            f"{path}: no row has {selection}; the values are {some_of(sorted(values), 12)}"
        )
    if tests:
        note(f"{path}: {len(rows):,} of {len(sheet.rows):,} places have {selection}")
    looked_up, skipped = [], []
    for row in rows:
        try:
            if row is rows[-1] and fold(row.cells[0]) in ("total", "sum"):
                raise ValueError("looks like a row of totals; remove it")
            if any(row.cells[width:]):
                raise ValueError(
                    f"has {len(row.cells)} cells, not {width}; "
                    "put a name or number that has a comma in quotes"
                )
            name, (latitude, longitude) = row.get(columns.name), columns.coordinates(row)
        except ValueError as error:
            raise InputError(f"{path}, {sheet.where(row)}: {error}") from None
        if not latitude and not longitude:
            try:
                city = cities.locate(", ".join(filter(None, [name, row.get(columns.country)])))
            except ValueError:
                skipped.append(f"{sheet.where(row)} ({name or 'no name'})")
                continue
            latitude, longitude = map(str, city)
            looked_up.append(f"{name} ({latitude}, {longitude})")
        yield sheet.where(row), name, latitude, longitude
    if looked_up:
        caution(f"{path}: no latitude and longitude, so looked up by name: {some_of(looked_up)}")
    if skipped:
        caution(f"{path}: no latitude and longitude, so skipped: {some_of(skipped)}")
    if columns.name is None:
        note(f"{path}: has no names, so its places are called {path.stem}0, {path.stem}1 and so on")
    filled = {n for row in rows for n, cell in enumerate(row.cells) if cell}
    used = columns.used | tests.keys() | {columns.country if looked_up else None}
    warn_of_ignored(path, headings, filled, {column for column in used if column is not None})


def _told_apart(path: Path, places: list[Place]) -> list[Place]:
    """Number the later places of one name, and leave out a place that is listed twice."""
    distinct = list({(p.name.casefold(), *p[1:]): p for p in reversed(places)}.values())
    first_seen = {place: n for n, place in reversed(list(enumerate(places)))}
    distinct.sort(key=first_seen.__getitem__)
    if twice := len(places) - len(distinct):
        caution(f"{path}: skipped {twice:,} rows that repeat an earlier place, name and all")
    taken, counts, renamed = {place.name.casefold() for place in distinct}, dict[str, int](), []
    for index, place in enumerate(distinct):
        key = place.name.casefold()
        counts[key] = counts.get(key, 0) + 1
        if counts[key] > 1:
            while f"{key} {counts[key]}" in taken:
                counts[key] += 1
            distinct[index] = place._replace(name=f"{place.name} {counts[key]}")
            renamed.append(f"'{distinct[index].name}'")
    if renamed:
        caution(f"{path}: some places share a name, so the later ones became {some_of(renamed)}")
    return distinct
