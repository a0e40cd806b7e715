"""Reads latitudes and longitudes, as people write them."""

import math
import re

from miniorbit.files.table import number

DEGREES = re.compile(
    r"([NSEW])?\s*([^°º:\sNSEW]+)\s*[°º:]?\s*"
    r"(?:(?<=[°º:\s])([\d.,]+)(?![\d.,]|\s*(?:[\"\u2033\u201d]|''))\s*['\u2032\u2019:]?\s*)?"
    r"(?:(?<=[°º'\u2032\u2019:\s])([\d.,]+)\s*(?:[\"\u2033\u201d]|'')?\s*)?([NSEW])?"
)
"""A hemisphere, degrees, minutes, seconds and a hemisphere. A number after the degrees is the
minutes, unless it has the mark of seconds."""
_WITH_LETTERS = re.compile(r"(\d) ?d(?:eg)? ?(?:([\d.,]+) ?m(?:in)? ?(?:([\d.,]+) ?s(?:ec)?)?)?")
"""An angle such as 48d15m30s. Only a capital S means south there."""


def is_coordinate(cell: str) -> bool:
    """Whether a cell is a number, or looks like an angle."""
    return number(cell) is not None or bool(
        re.fullmatch(r"[NSEW] ?\d+[.,°].*|[+-]?\d[\d.,]* ?([°º].*|[NSEW])", cell.upper())
        or re.fullmatch(r"[NSEW]? ?[+-]?\d+(?:[ :]\d[\d.,]*){1,2} ?[NSEW]", cell)
        or re.fullmatch(r"[NSEW]? ?[+-]?\d+d ?\d[\d.,]*m[\d.,s ]*[NSEW]?", cell)
    )


def degrees(cell: str, what: str, hemispheres: str) -> float:
    """Parse an angle that is written like -52.5, 52,5 S or 52°30'S."""
    if (plain := number(cell)) is not None:
        return plain
    marked = _WITH_LETTERS.sub(lambda m: f"{m[1]}°{m[2] or 0}'{m[3] or 0}\"", cell)
    parts = DEGREES.fullmatch(marked.upper())
    values = [number(part or "0") for part in parts.group(2, 3, 4)] if parts else [None]
    if parts is None or None in values or (parts[1] and parts[5]):
        raise ValueError(f"{what} '{cell[:40]}' is not in degrees" if cell else f"no {what}")
    whole, minutes, seconds = (value for value in values if value is not None)  # keeps -0
    letter, negative = parts[1] or parts[5] or "", math.copysign(1, whole) < 0
    if letter not in hemispheres:
        raise ValueError(f"{what} '{cell}' has {letter}; latitude and longitude seem to be swapped")
    if (letter and negative) or not (0 <= minutes < 60 and 0 <= seconds < 60):
        raise ValueError(f"{what} '{cell}' has both a sign and a letter, or minutes beyond 60")
    if (whole % 1 and (minutes or seconds)) or (minutes % 1 and seconds):
        raise ValueError(f"{what} '{cell}' has a fraction before its minutes or seconds")
    size = abs(whole) + minutes / 60 + seconds / 3600
    return -size if negative or letter in ("S", "W") else size
