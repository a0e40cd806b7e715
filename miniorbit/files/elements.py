"""Reads orbital elements from two-line element (TLE) and Orbit Mean-Elements Message (OMM) files.

OMM may be CSV, JSON, XML, or KVN, which has a line of KEY = VALUE for each field.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from sgp4 import omm
from sgp4.api import WGS72, Satrec
from sgp4.io import compute_checksum

from miniorbit.errors import InputError
from miniorbit.files.table import number, read_rows, split_header
from miniorbit.files.text import fold, parse_json, parse_xml, read_text

MAX_OBJECTS = 100_000
LINE_1 = re.compile(
    r"1 [ \dA-Z][ \d]{4}. .{8} [ \d]{5}\.\d{8} [ +-0]\.\d{8}( [ +-0][ \d]{5}[ +-]\d){2} . [ \d]{5}"
)
LINE_2 = re.compile(
    r"2 [ \dA-Z][ \d]{4}( [ \d]{3}\.\d{4}){2} [ \d]{7}( [ \d]{3}\.\d{4}){2} [ \d]{2}\.\d{8}[ \d]{6}"
)
_SMALL_TERMS = slice(43, 52), slice(52, 61)
"""Where line 1 has the second derivative and the drag term, each with the space before it."""
_LONG_EXPONENT = re.compile(r"(?=.{9}$) ?([ +-])(\d{4,5})(-\d\d)")
_SGP4_EPOCH_JD = 2433281.5  # sgp4init counts its days from here
LIMITS = {
    "MEAN_MOTION": (0.01, 20),
    "ECCENTRICITY": (0, 0.9999),
    "INCLINATION": (0, 180),
    "RA_OF_ASC_NODE": (-360, 360),
    "ARG_OF_PERICENTER": (-360, 360),
    "MEAN_ANOMALY": (-360, 360),
}
DRAG = ("BSTAR", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT")
FOR_SGP4 = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4"),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "CENTER_NAME": ("EARTH",),
    "EPHEMERIS_TYPE": ("0", "2", "3"),  # 4 is SGP4-XP, whose elements mean something else
}
"""The values that these fields may have, if they are given at all."""
FIRST_YEAR, LAST_YEAR = 1957, 2200
# Placeholders for fields that sgp4 requires but that do not affect the orbit.
UNUSED = {
    "CLASSIFICATION_TYPE": "U",
    "OBJECT_ID": "",
    "EPHEMERIS_TYPE": 0,
    "ELEMENT_SET_NO": 0,
    "REV_AT_EPOCH": 0,
    "NORAD_CAT_ID": 0,  # sgp4 cannot hold catalogue numbers beyond the Alpha-5 format's range
}


@dataclass(frozen=True)
class Elements:
    """The name and orbit of one object in an orbits file."""

    name: str
    catalogue_number: str
    where: str
    """The object's position in the file, such as "line 4", for messages."""
    orbit: Any
    """An SGP4 record."""


@dataclass(frozen=True)
class Catalogue:
    """The contents of an orbits file."""

    objects: list[Elements]
    grid: tuple[int, int] | None = None
    """(planes, slots), if the first line gives them as in Hypatia. Objects are then in order."""


def read_catalogue(path: Path, encoding: str | None = None) -> Catalogue:
    """Read an orbits file, and tell from its contents whether it is TLE or OMM."""
    text = read_text(path, encoding)
    if re.search(r"^\s*[12] [ \dA-Z][ \d]{4}", text, re.MULTILINE):
        catalogue = _tles(path, text)
    else:
        objects = []
        for where, fields in _omm_records(path, text):
            objects.append(_from_omm(path, where, fields))
            _check_count(path, len(objects))
        catalogue = Catalogue(objects)
    if not catalogue.objects:
        raise InputError(f"{path}: has no TLE or OMM elements")
    return catalogue


def _check_count(path: Path, count: int) -> None:
    if count > MAX_OBJECTS:
        raise InputError(f"{path}: has more than the limit of {MAX_OBJECTS:,} objects")


def _tles(path: Path, text: str) -> Catalogue:
    _check_count(path, text.count("\n2 "))
    stripped = (line.replace("\xa0", " ").strip() for line in text.split("\n"))
    lines = [(n, line) for n, line in enumerate(stripped, 1) if line and not line.startswith("#")]
    objects, name, at = [], "", 0
    while at < len(lines):
        line_number, line = lines[at]
        if not re.match(r"[12] [ \dA-Z][ \d]{4}", line) or len(line) < 25:
            name, at = line.removeprefix("0 "), at + 1
            continue
        second_number, second = lines[min(at + 1, len(lines) - 1)]
        _check_line(path, line_number, line, "1", LINE_1)
        _check_line(path, second_number, second, "2", LINE_2)
        if line[2:7] != second[2:7]:
            raise InputError(f"{path}, line {second_number}: is for another object than line 1")
        if line[62].strip() not in ("", *FOR_SGP4["EPHEMERIS_TYPE"]):
            raise InputError(
                f"{path}, line {line_number}: has ephemeris type {line[62]}, which is not for SGP4"
            )
        orbit = _orbit(line, second)
        catalogued = str(orbit.satnum)
        objects.append(Elements(name or catalogued, catalogued, f"line {line_number}", orbit))
        name, at = "", at + 2
    if not (grid := re.fullmatch(r"(\d{1,6})\s+(\d{1,6})", lines[0][1])):
        return Catalogue(objects)
    if int(grid[1]) * int(grid[2]) != len(objects):
        raise InputError(
            f"{path}, line {lines[0][0]}: announces {grid[1]} planes of {grid[2]}, "
            f"but {len(objects)} objects follow"
        )
    return Catalogue(objects, (int(grid[1]), int(grid[2])))


def _without_long_exponents(line: str) -> str:
    """Put 0 for a term such as 87000-10. CelesTrak writes those, and sgp4 would read 0.87."""
    for term in _SMALL_TERMS:
        if _LONG_EXPONENT.fullmatch(line[term]):
            line = f"{line[: term.start]}  00000+0{line[term.stop :]}"
    return line


def _orbit(first: str, second: str) -> Any:
    """Make the SGP4 record of a TLE's two lines."""
    read = Satrec.twoline2rv(_without_long_exponents(first), second)
    if not (drag := _LONG_EXPONENT.fullmatch(first[_SMALL_TERMS[1]])):
        return read  # SGP4 does not use the second derivative
    orbit, days = Satrec(), read.jdsatepoch - _SGP4_EPOCH_JD + read.jdsatepochF
    orbit.sgp4init(
        *(WGS72, "i", read.satnum, days, float(f"{drag[1]}0.{drag[2]}e{drag[3]}")),
        *(read.ndot, read.nddot, read.ecco, read.argpo, read.inclo, read.mo, read.no_kozai),
        read.nodeo,
    )
    return orbit


def _check_line(path: Path, line_number: int, line: str, kind: str, form: re.Pattern[str]) -> None:
    if not line.startswith(f"{kind} "):
        cause = f"line {kind} of a TLE is missing here"
    elif len(line) != 69:
        cause = f"has {len(line)} characters; a TLE line has 69"
    elif not (line.isascii() and form.fullmatch(_without_long_exponents(line))):
        cause = f"is not laid out as line {kind} of a TLE"
    elif (expected := compute_checksum(line)) != int(line[68].strip() or -1):
        cause = f"its checksum is {line[68]}, but its digits give {expected}; the line is damaged"
    else:
        return
    raise InputError(f"{path}, line {line_number}: {cause}")


def _omm_records(path: Path, text: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield each OMM record's position in the file and its fields, from any form of OMM."""
    start = text.lstrip()[:1]
    if start in ("[", "{"):
        top = parse_json(path, text)
        for count, record in enumerate(top if isinstance(top, list) else [top], 1):
            yield f"object {count}", record if isinstance(record, dict) else {}
    elif start == "<":
        for count, segment in enumerate(parse_xml(path, text).iter("segment"), 1):
            yield f"object {count}", {part.tag: part.text for part in segment.iter()}
    elif re.search(r"(?m)^\s*(CCSDS_OMM_VERS|MEAN_MOTION)\s*=", text):
        yield from _kvn_records(path, text)
    else:
        names = {name: fold(name) for name in (*LIMITS, "EPOCH")}
        _, header, rows = split_header(path, read_rows(path, text, MAX_OBJECTS), names, 2)
        for row in rows if header else ():
            assert header is not None
            if any(row.cells[len(header.cells) :]):
                raise InputError(f"{path}, line {row.line}: has more cells than the header")
            yield f"line {row.line}", dict(zip(header.cells, row.cells, strict=False))


def _kvn_records(path: Path, text: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the messages of a KVN file. A key that comes again begins the next message."""
    record: dict[str, str] = {}
    for line_number, line in enumerate(text.split("\n"), 1):
        if re.match(r"\s*(COMMENT|#|META_ST(ART|OP)|$)", line):
            continue
        key, equals, value = (part.strip() for part in line.partition("="))
        if not equals:
            raise InputError(f"{path}, line {line_number}: is not KEY = VALUE")
        if key in record:
            yield record["where"], record
            record = {}
        record.setdefault("where", f"the message at line {line_number}")
        record[key] = value if key == "OBJECT_NAME" else re.sub(r"\s*\[.*\]$", "", value)
    yield record["where"], record


def _epoch(text: str) -> datetime:
    """Parse a time in UTC, whose date may be a year and its day. Raises ValueError."""
    if day := re.fullmatch(r"(\d{4})-(\d{3})([T ].*)?", text):
        date = datetime(int(day[1]), 1, 1) + timedelta(int(day[2]) - 1)
        text = f"{date:%Y-%m-%d}{day[3] or ''}" if date.year == int(day[1]) else ""
    epoch = datetime.fromisoformat(text)
    if not FIRST_YEAR <= epoch.year <= LAST_YEAR:
        raise ValueError(text)
    return epoch.astimezone(UTC).replace(tzinfo=None) if epoch.tzinfo else epoch


def _from_omm(path: Path, where: str, record: Mapping[str, Any]) -> Elements:
    given = {fold(key): str(value).strip() for key, value in record.items() if value is not None}
    for key, allowed in FOR_SGP4.items():
        if (said := given.get(fold(key), "")) and said.upper().removesuffix(".0") not in allowed:
            raise InputError(
                f"{path}, {where}: {key} is '{said[:40]}', not {allowed[0]}, so SGP4 cannot use "
                "these elements"
            )
    fields: dict[str, object] = dict(UNUSED)
    for key in (*LIMITS, *DRAG):
        text = given.get(fold(key)) or ("0" if key in DRAG else "")
        value, (lowest, highest) = number(text), LIMITS.get(key, (-math.inf, math.inf))
        if value is None or not lowest <= value <= highest:
            cause = f"'{text[:40]}' is not a number from {lowest:g} to {highest:g}"
            raise InputError(f"{path}, {where}: {key} {cause if text else 'is missing'}")
        fields[key] = value
    try:
        epoch = _epoch(given.get("epoch", ""))
    except (OverflowError, ValueError):
        raise InputError(
            f"{path}, {where}: EPOCH '{given.get('epoch', '')[:40]}' is not a time "
            "like 2026-04-27T10:38:42.298"
        ) from None
    fields["EPOCH"] = epoch.isoformat(timespec="microseconds")
    orbit = Satrec()
    omm.initialize(orbit, fields)
    catalogued = given.get("noradcatid", "").lstrip("0").removesuffix(".0")
    name = given.get("objectname") or catalogued or where
    return Elements(name, catalogued or where, where, orbit)
