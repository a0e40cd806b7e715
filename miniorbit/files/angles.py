"""Reads latitudes and longitudes, as people write them."""

import math
import re

from miniorbit.files.table import number

DEGREES = re.compile(
    r"([NSEW])?\s*([^°º:\sNSEW]+)\s*[°º:]?\s*(?:([\d.,]+)\s*['\u2032\u2019:]?\s*)??"
    r"(?:(?<=['\u2032\u2019:\s])([\d.,]+)\s*(?:[\"\u2033\u201d]|'')?\s*)?([NSEW])?"
)


def is_coordinate(cell: str) -> bool:
    """Whether a cell is a number, or looks like an angle."""
    return number(cell) is not None or bool(
        re.fullmatch(r"[NSEW] ?\d+[.,°].*|[+-]?\d[\d.,]* ?([°º].*|[NSEW])", cell.upper())
    )


def degrees(cell: str, what: str, hemispheres: str) -> float:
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
