"""Reads a single column of numbers: a Mahimahi trace, or delays at a fixed step."""

import re
from pathlib import Path

import numpy as np

from miniorbit.errors import InputError, caution
from miniorbit.files._traces.curves import WAYS, Curve, Reading
from miniorbit.files.table import _is_comment, number
from miniorbit.files.units import _may_be_grouped, decimal_marks

MAHIMAHI_BITS = 8 * 1500
LONGEST_MS = 10**10
DELAYS = "a column of delays"


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """Return the lines of a text that begins as a column of numbers, and otherwise nothing."""
    first = [line.strip() for line in text[:2000].split("\n")[:-1] or [text]]
    first = [line for line in first if line and not _is_comment([line])][:20]
    if not first or not all(re.fullmatch(r"\d*\.?\d*(e[+-]?\d+)?", line) for line in first):
        return []
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return [(n, line) for n, line in lines if line and (line[0] != "#" or not _is_comment([line]))]


def read(
    path: Path, lines: list[tuple[int, str]], only: str | None, step_ms: float | None
) -> Reading:
    """Read a Mahimahi trace, or with `step_ms` a list of one-way delays that far apart."""
    cells = [cell for _, cell in lines]
    try:
        values = np.array(cells, float)
    except ValueError:
        marks = decimal_marks(" ".join(cells))
        values = np.array([None if _may_be_grouped(c, marks) else number(c) for c in cells], float)
    for bad in np.flatnonzero(~((values >= 0) & (values <= LONGEST_MS)))[:1]:
        raise InputError(f"{path}, line {lines[bad][0]}: expected a number of milliseconds")
    ways = [only] if only else WAYS
    if step_ms is not None:
        delays = Curve(np.arange(len(values) + 1) * step_ms / 1000, values / 1000)
        return Reading(DELAYS, {(way, "delay"): delays for way in ways})
    for bad in np.flatnonzero(np.diff(values) < 0)[:1]:
        raise InputError(
            f"{path}, line {lines[bad + 1][0]}: a Mahimahi trace's times cannot fall; "
            "if these are delays, set access.delay_file"
        )
    if (values % 1).any():
        caution(
            f"{path}: was taken for a Mahimahi trace, though not all its milliseconds are whole; "
            "if these are delays, set access.delay_file"
        )
    # The chances of one millisecond are spread over the millisecond that ends then.
    ends_ms, counts = np.unique(np.maximum(np.ceil(values), 1), return_counts=True)
    edges_ms = np.unique(np.concatenate([[0], ends_ms - 1, ends_ms]))
    mbps = np.zeros(len(edges_ms) - 1)
    mbps[np.searchsorted(edges_ms, ends_ms - 1)] = counts * MAHIMAHI_BITS / 1000
    return Reading(
        "a Mahimahi trace", {(way, "rate"): Curve(edges_ms / 1000, mbps) for way in ways}
    )
