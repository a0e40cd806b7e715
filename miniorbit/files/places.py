"""Reads ground sites from CSV, TSV, Hypatia's lists, GeoJSON and KML."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from miniorbit.errors import InputError
from miniorbit.files import cities
from miniorbit.files.table import Row, number, read_rows, split_header
from miniorbit.files.text import fold, parse_json, parse_xml, read_text

MAX_PLACES = 100_000
MAX_NAME = 100
UNIT = "(in)?(dd|deg|degrees?|decimal|decimaldegrees|wgs84|n|e|degn|dege)?"
COLUMNS = {
    "latitude": f"(lat|latitude|breite|breitengrad){UNIT}|y",
    "longitude": f"(lon|lng|long|longitude|lange|langengrad){UNIT}|x",
}
NAME_HEADINGS = (
    *(f"{kind}name" for kind in ("", "site", "station", "city", "gateway", "terminal")),
    *("site", "station", "groundstation", "gateway", "terminal", "city", "place", "location"),
    *("label", "title", "id"),
)
DEGREES = re.compile(
    r"([NSEW])?\s*([^°º:\sNSEW]+)\s*[°º:]?\s*(?:([\d.,]+)\s*['\u2032\u2019:]?\s*)??"
    r"(?:(?<=['\u2032\u2019:\s])([\d.,]+)\s*(?:[\"\u2033\u201d]|'')?\s*)?([NSEW])?"
)
Entry = tuple[str, str, str, str]
"""A place before parsing: its position in the file, then name, latitude and longitude as text."""


class Place(NamedTuple):
    """A named point on the Earth."""

    name: str
    latitude_deg: float
    longitude_deg: float


def read_places(path: Path, encoding: str | None = None) -> list[Place]:
    """Read a file of places, and tell its format from its contents. Names must be unique."""
    text = read_text(path, encoding)
    reader = {"{": _geojson, "[": _geojson, "<": _kml}.get(text.lstrip()[:1], _table)
    places: list[Place] = []
    seen: dict[str, str] = {}
    for where, name, latitude, longitude in reader(path, text):
        name = " ".join(name.split())
        try:
            place = Place(name or f"{path.stem}{len(places)}", *locate(name, latitude, longitude))
            if len(name) > MAX_NAME or not name.isprintable():
                raise ValueError(f"a name must be printable and at most {MAX_NAME} characters")
            if place.name.casefold() in seen:
                raise ValueError(f"'{name}' is already the name at {seen[place.name.casefold()]}")
        except ValueError as error:
            raise InputError(f"{path}, {where}: {error}") from None
        seen[place.name.casefold()] = where
        places.append(place)
        if len(places) > MAX_PLACES:
            raise InputError(f"{path}: has more than the limit of {MAX_PLACES:,} places")
    if not places:
        raise InputError(f"{path}: has no places")
    return places


def locate(name: str, latitude: str, longitude: str) -> tuple[float, float]:
    """Parse a latitude and a longitude, or look up the city `name` if both are empty.

    Returns degrees north and east. Raises ValueError for bad or swapped coordinates, and for an
    unknown or ambiguous city.
    """
    if name and not latitude and not longitude:
        return cities.locate(name)
    north, east = _degrees(latitude, "latitude", "NS"), _degrees(longitude, "longitude", "EW")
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


def _degrees(cell: str, what: str, hemispheres: str) -> float:
    """Parse an angle that is written like -52.5, 52,5 S or 52°30'S."""
    if (plain := number(cell)) is not None:
        return plain
    parts = DEGREES.fullmatch(cell.upper())
    values = [number(part or "0") for part in parts.group(2, 3, 4)] if parts else [None]
    if parts is None or None in values or (parts[1] and parts[5]):
        raise ValueError(f"{what} '{cell[:40]}' is not in degrees" if cell else f"no {what}")
    whole, minutes, seconds = (value or 0.0 for value in values)
    letter, negative = parts[1] or parts[5] or "", math.copysign(1, whole) < 0
    if letter not in hemispheres:
        raise ValueError(f"{what} '{cell}' has {letter}; latitude and longitude seem to be swapped")
    if (letter and negative) or not (0 <= minutes < 60 and 0 <= seconds < 60):
        raise ValueError(f"{what} '{cell}' has both a sign and a letter, or minutes beyond 60")
    size = abs(whole) + minutes / 60 + seconds / 3600
    return -size if negative or letter in ("S", "W") else size


def _table(path: Path, text: str) -> Iterator[Entry]:
    """Yield the places in a table of coordinates, or in a plain list of city names."""
    rows = read_rows(path, text, MAX_PLACES)
    columns, header, rows = split_header(path, rows, COLUMNS, 2)
    if header is None and not any(_is_coordinate(cell) for row in rows for cell in row.cells):
        for row in rows[fold(rows[0].cells[0]) in NAME_HEADINGS :] if rows else ():
            yield f"line {row.line}", ", ".join(filter(None, row.cells)), "", ""
        return
    name: int | None
    if header:
        headings = [fold(cell) for cell in header.cells]
        name = next((headings.index(word) for word in NAME_HEADINGS if word in headings), None)
        latitude, longitude, width = columns["latitude"], columns["longitude"], len(headings)
    else:
        while sum(map(bool, rows[0].cells)) == 1 and len(rows) > 1:  # skip a title row
            rows = rows[1:]
        (name, latitude, longitude), width = _guess_columns(path, rows[0]), len(rows[0].cells)
    for row in rows:
        if row is rows[-1] and fold(row.cells[0]) in ("total", "sum"):
            raise InputError(f"{path}, line {row.line}: looks like a row of totals; remove it")
        if any(row.cells[width:]):
            raise InputError(
                f"{path}, line {row.line}: has {len(row.cells)} cells, not {width}; "
                "put a name or number that has a comma in quotes"
            )
        yield f"line {row.line}", row.get(name), row.get(latitude), row.get(longitude)


def _is_coordinate(cell: str) -> bool:
    return number(cell) is not None or bool(
        re.fullmatch(r"[NSEW] ?\d+[.,°].*|[+-]?\d[\d.,]* ?([°º].*|[NSEW])", cell.upper())
    )


def _guess_columns(path: Path, row: Row) -> tuple[int | None, int, int]:
    """Guess the columns of the name, latitude and longitude in a table without a header.

    The coordinates are the first two numbers after the name, or else the row's only two numbers.
    """
    numbers = [place for place, cell in enumerate(row.cells) if _is_coordinate(cell)]
    name = next((n for n, cell in enumerate(row.cells) if cell and n not in numbers), None)
    after = [place for place in numbers if name is not None and place > name]
    whole = all(re.fullmatch(r"-?\d+", row.cells[place]) for place in after)
    if (len(after) >= 2 and not (whole and len(after) >= 4)) or len(numbers) == 2:
        return name, *(after if len(after) >= 2 else numbers)[:2]  # type: ignore[return-value]
    raise InputError(
        f"{path}, line {row.line}: cannot tell which cells are the latitude and the longitude; "
        "add a header such as name,latitude,longitude"
    )


def _geojson(path: Path, text: str) -> Iterator[Entry]:
    top = parse_json(path, text)
    features = top.get("features", [top]) if isinstance(top, dict) else top
    if isinstance(top, dict) and not re.search("CRS84|4326", str(top.get("crs") or "CRS84")):
        raise InputError(f"{path}: its crs is not WGS84 degrees; export it as EPSG:4326")
    for count, feature in enumerate(features if isinstance(features, list) else [{}], 1):
        try:
            geometry: Any = feature.get("geometry", feature)
            longitude, latitude, *_ = geometry["coordinates"]
            if geometry["type"].lower() != "point" or isinstance(geometry["coordinates"], str):
                raise TypeError
            notes = {fold(key): value for key, value in (feature.get("properties") or {}).items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{path}, feature {count}: is not a GeoJSON Point") from None
        names = [notes.get(word) for word in NAME_HEADINGS] + [feature.get("id"), ""]
        name = next(name for name in names if name is not None)
        yield f"feature {count}", str(name), str(latitude).strip(), str(longitude).strip()


def _kml(path: Path, text: str) -> Iterator[Entry]:
    for count, mark in enumerate(parse_xml(path, text).iter("Placemark"), 1):
        parts = (mark.findtext(".//Point/coordinates") or "").split(",")
        if len(parts) not in (2, 3):
            raise InputError(f"{path}, placemark {count}: is not a Point with longitude,latitude")
        yield f"placemark {count}", mark.findtext("name") or "", parts[1].strip(), parts[0].strip()
