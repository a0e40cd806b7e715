"""Reads a list of links between satellites, such as the Hypatia simulator's isls.txt."""

import re
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError, caution, some_of
from miniorbit.files.table import read_rows
from miniorbit.files.text import read_text

MAX_LINKS = 64_000  # every link of the largest constellation, listed in both directions


class ListedLink(NamedTuple):
    """A link between two satellites, and the line of the file that lists it."""

    line: int
    near: int
    far: int


def read_isls(path: Path, encoding: str | None = None) -> list[ListedLink]:
    """Read the numbers of two satellites from each row. A link may be listed in both directions."""
    links: dict[frozenset[int], ListedLink] = {}
    headings, is_wider = [], False
    for line, cells in read_rows(path, read_text(path, encoding), MAX_LINKS):
        cells = [word for cell in cells for word in cell.split()]
        if cells[0].startswith("#"):
            continue
        numbers = [int(cell) for cell in cells[:2] if re.fullmatch("[0-9]{1,9}", cell)]
        if not numbers and not links:
            headings.append(f"line {line}")
        elif len(set(numbers)) < 2:
            raise InputError(f"{path}, line {line}: expected the numbers of two satellites")
        else:
            links.setdefault(frozenset(numbers), ListedLink(line, *numbers))
            is_wider |= len(cells) > 2
    if not links:
        raise InputError(f'{path}: has no links; for none, set constellation.isls = "none"')
    if len(headings) > 1:
        caution(f"{path}: no satellite numbers, so skipped: {some_of(headings)}")
    if is_wider:
        caution(f"{path}: ignored the columns after the second")
    return list(links.values())
