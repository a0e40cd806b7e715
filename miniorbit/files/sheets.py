"""Reads a list of records into rows and columns, whatever its format: text, xlsx, JSON or XML."""

import io
import itertools
import json
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from miniorbit.errors import InputError, caution, some_of
from miniorbit.files.table import RawRow, Row
from miniorbit.files.text import MAX_BYTES, decode, parse_json, tidy

DEEPEST = 4  # how far records, and the values in them, are looked for inside other things
MOST_COLUMNS = 500
Record = dict[str, str]
Fits = Callable[[list[str]], bool]
"""Says whether these headings are those of the records that are wanted."""
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError)


@dataclass
class Sheet:
    """Rows of cells, and their headings if the file has any."""

    path: Path
    header: Row | None
    rows: list[Row]
    unit: str = "line"
    """What a row's number counts in the file: lines, rows, records, features or placemarks."""

    def where(self, row: Row) -> str:
        """Return a row's position, for a message."""
        return f"{self.unit} {row.line}"

    @classmethod
    def of(cls, path: Path, records: Iterable[tuple[int, Record]], unit: str) -> "Sheet":
        """Make a column of each key that any of the numbered records has."""
        records = list(records)
        keys = list(dict.fromkeys(key for _, record in records for key in record))
        if len(keys) > MOST_COLUMNS:
            raise InputError(f"{path}: its records have more than {MOST_COLUMNS} different keys")
        rows = [Row(n, [tidy(record.get(key, "")) for key in keys]) for n, record in records]
        return cls(path, Row(1, keys), rows, unit)


def unzip(path: Path, data: bytes) -> str | None:
    """Return the KML text in a KMZ file, or None if the archive is an xlsx workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than {4 * MAX_BYTES >> 20} MiB")
        if "xl/workbook.xml" in archive.namelist():
            return None
        maps = [name for name in archive.namelist() if name.lower().endswith(".kml")]
        if not maps:
            raise InputError(f"{path}: is compressed, but no xlsx or KMZ file; unpack it")
        first = "doc.kml" if "doc.kml" in maps else maps[0]
        if others := [name for name in maps if name != first]:
            caution(f"{path}: read {first}, and ignored {some_of(others)}")
        return decode(path, archive.read(first))
    except (*ZIP_FAULTS, OSError, ValueError) as error:
        raise InputError(f"{path}: is a damaged archive: {error}") from None


def workbook_rows(path: Path, data: bytes, fits: Fits) -> Iterator[RawRow]:
    """Yield the rows of the first worksheet with fitting headings, or else of the first one."""
    import openpyxl  # slow to import, and seldom needed

    def rows_of(sheet: Any) -> Iterator[RawRow]:
        sheet.reset_dimensions()  # some programs write a wrong size
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield line, [_text(value) for value in values]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        heads = [
            (s, [cells for _, cells in itertools.islice(rows_of(s), 50)]) for s in book.worksheets
        ]
        used = [sheet for sheet, head in heads if any(map(any, head))]
        fitting = [sheet for sheet, head in heads if any(map(fits, head))]
        for sheet in (fitting or used)[:1]:
            if others := [f"'{other.title}'" for other in used if other is not sheet]:
                caution(f"{path}: read the sheet '{sheet.title}', and ignored {some_of(others)}")
            yield from rows_of(sheet)
    except (*ZIP_FAULTS, LookupError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is a damaged workbook: {error}") from None


def parse_json_or_lines(path: Path, text: str) -> Any:
    """Parse JSON. A file with one JSON object on each line gives a list of them."""
    lines = [line.strip() for line in text.strip().split("\n")]
    if len(lines) > 1 and all(line[:1] + line[-1:] in ("{}", "") for line in lines):
        return parse_json(path, "[" + ",\n".join(filter(None, lines)) + "]")
    return parse_json(path, text)


def json_records(path: Path, top: Any, fits: Fits) -> list[tuple[int, Record]]:
    """Find the records in parsed JSON: the objects with fitting keys, wherever they are.

    In an object of objects, each key is its record's name. Where there are several lists of
    records, each record gets its list's key in a column `group`.
    """
    groups = list(_json_groups(top, fits, "", 0))
    records = [
        {"group": key, **record} if len(groups) > 1 else record
        for key, group in groups
        for record in group
    ]
    if len(groups) > 1:
        names = some_of(f"'{key}'" for key, _ in groups)
        caution(f"{path}: has the lists {names}; filter by the column 'group' to take only one")
    return list(enumerate(records, 1))


def _json_groups(
    value: Any, fits: Fits, key: str, depth: int
) -> Iterator[tuple[str, list[Record]]]:
    if depth > DEEPEST or not isinstance(value, dict | list):
        return
    if isinstance(value, dict) and fits([k for k, v in value.items() if not isinstance(v, dict)]):
        yield key, [flatten(value)]
        return
    named = list(value.items()) if isinstance(value, dict) else [(key, item) for item in value]
    records = [
        ({"key": name} if isinstance(value, dict) else {}) | flatten(item, DEEPEST - 1)
        for name, item in named
        if isinstance(item, dict)
    ]
    if any(fits(list(record)) and len(record) < MOST_COLUMNS for record in records) and not any(
        _holds_several(item, fits) for _, item in named
    ):
        yield key, records
        return
    for name, item in named:
        yield from _json_groups(item, fits, name, depth + 1)


def _holds_several(item: Any, fits: Fits) -> bool:
    """Whether an object is no record itself, but has several records under their names."""
    inner = [v for v in item.values() if isinstance(v, dict)] if isinstance(item, dict) else []
    return sum(fits(list(record)) for record in inner) > 1


def flatten(item: Mapping[str, Any], depth: int = 0) -> Record:
    """Turn a JSON object into a record. The keys of objects inside it become keys of its own."""
    record = {key: _text(value) for key, value in item.items() if not isinstance(value, dict)}
    for key, value in item.items():
        if isinstance(value, dict) and depth < DEEPEST:
            for inner, text in flatten(value, depth + 1).items():
                record[f"{key}.{inner}" if inner in record else inner] = text
    return record


def xml_records(root: Element, fits: Fits) -> list[tuple[int, Record]]:
    """Find the records in XML: the elements whose attributes or children have fitting names.

    If an element holds just one of them, as a site holds its location, that is the record.
    """
    parent = {child: element for element in root.iter() for child in element}
    found = [element for element in root.iter() if fits(list(_fields(element)))]
    known, records = set(found), []
    for element in found:
        record, outer = _fields(element), parent.get(element)
        if (
            outer is not None
            and outer is not root
            and len(outer) < MOST_COLUMNS
            and sum(child in known for child in outer) == 1
        ):
            record = _fields(outer) | record
        records.append(record)
    return list(enumerate(records, 1))


def _fields(element: Element) -> Record:
    leaves = {child.tag: child.text for child in element if not len(child) and child.text}
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()} | leaves


def _text(value: object) -> str:
    if isinstance(value, list):
        return (
            json.dumps(value[:4], default=str)
            if all(not isinstance(v, dict | list) for v in value)
            else ""
        )
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
