"""Reads measured round trips, from any form of trace that has them."""

import re
from pathlib import Path

from miniorbit.errors import InputError, _holding_cautions, caution
from miniorbit.files import traces
from miniorbit.files._traces.curves import Pings
from miniorbit.files.selection import EVERYTHING

__all__ = ["Pings", "parse_pings", "read_pings"]

ROW = re.compile(r"\s*(\d+\.?\d*)[\s,;]+(\d+)[\s,;]+(-?\d+\.?\d*)\s*")
"""A row of time, sequence number and round trip."""


def read_pings(path: Path, encoding: str | None = None) -> Pings:
    """Read the output of ping or irtt, or a table of round trips. Raises InputError."""
    reading = traces._read(path, encoding)
    if reading.pings is None:
        raise InputError(f"{path}: is not the output of ping; save that with: ping -D HOST > FILE")
    for warning in reading.warnings:
        caution(warning)
    return reading.pings


def parse_pings(path: Path, text: str) -> Pings | None:
    """Return the pings in this text, or None if it is in some other form."""
    try:
        with _holding_cautions() as warnings:
            pings = traces._from_content(path, text, None, None, EVERYTHING).pings
    except InputError:
        if "icmp_seq" in text or all(map(ROW.fullmatch, text.split("\n")[:3])):
            raise  # these are pings, but something is wrong with them
        return None
    for warning in warnings if pings else ():
        caution(warning)
    return pings
