"""Turns a table of numbers into rows, whatever its format: text, xlsx, JSON or XML."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from miniorbit.errors import InputError
from miniorbit.files import sheets
from miniorbit.files.sheets import Fits, Sheet
from miniorbit.files.table import SAMPLE_ROWS, RawRow, raw_rows, tidied, too_many_rows
from miniorbit.files.text import ZIP, decode, parse_xml


def text_or_workbook(path: Path, data: bytes, encoding: str | None) -> str | bytes:
    """Decode a file's bytes, unless they are an xlsx workbook."""
    is_workbook = data.startswith(ZIP) and sheets.unzip(path, data) is None
    return data if is_workbook else decode(path, data, encoding)


def all_rows(path: Path, content: str | bytes, fits: Fits, most: int) -> Sheet:
    """Return every row that is not blank: titles, header and comments too.

    `content` is from `text_or_workbook`. The keys of records become a first row.
    """
    raw, unit = _raw(path, content, fits, most)
    rows = tidied(itertools.islice((row for row in raw if any(row[1])), most + SAMPLE_ROWS + 1))
    if len(rows) > most + SAMPLE_ROWS:
        raise too_many_rows(path, most)
    return Sheet(path, None, rows, unit)


def counts_rows(values: list[float | None]) -> bool:
    """Whether a column is an index: it has several numbers, and each is one more than the last."""
    pairs = itertools.pairwise(values)
    return len(values) > 1 and all(one is not None and other == one + 1 for one, other in pairs)


def _raw(path: Path, content: str | bytes, fits: Fits, most: int) -> tuple[Iterable[RawRow], str]:
    if isinstance(content, bytes):
        return sheets.workbook_rows(path, content, fits), "row"
    if re.match(r"\s*<[?\w]", content):
        records = sheets.xml_records(parse_xml(path, content), fits)
    elif re.match(r'\s*(\{\s*["}]|\[\s*[\[\]{])', content):
        top = sheets.parse_json_or_lines(path, content)
        if lists := _as_lists(top):
            return [(n, list(map(sheets._text, row))) for n, row in lists], "record"
        records = sheets.json_records(path, top, fits)
        if not records and isinstance(top, list) and all(isinstance(r, dict) for r in top):
            records = list(enumerate(map(sheets.flatten, top), 1))
    else:
        return raw_rows(path, content, most, fits), "line"
    if not records:
        raise InputError(f"{path}: has no list of records with keys that are known")
    sheet = Sheet.of(path, records, "record")
    return [(0, sheet.header.cells if sheet.header else []), *sheet.rows], "record"


def _as_lists(top: Any) -> list[tuple[int, Iterable[Any]]]:
    """The rows of JSON that is a list of rows, or an object with a list for each column."""
    if isinstance(top, list):
        return list(enumerate(top, 1)) if all(isinstance(row, list) for row in top) else []
    columns = list(top.values())
    if all(isinstance(c, list) and c and not isinstance(c[0], dict | list) for c in columns):
        return list(enumerate([list(top), *itertools.zip_longest(*columns)]))
    return []
