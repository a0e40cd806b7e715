"""Reads a measured link's rate, delay and loss over time. docs/access.md lists the formats."""

import gzip
import io
import zlib
from pathlib import Path

from miniorbit.errors import InputError, _holding_cautions, caution
from miniorbit.files._rows import text_or_workbook
from miniorbit.files._traces import iperf, irtt, one_column, ping, probes, table
from miniorbit.files._traces.curves import Curve, Reading, Trace
from miniorbit.files.selection import EVERYTHING, Selection
from miniorbit.files.text import MAX_BYTES, read_bytes

__all__ = ["Curve", "Trace", "read_trace"]


def read_trace(
    path: Path, encoding: str | None = None, only: str | None = None, step_ms: float | None = None
) -> Trace:
    """Read a trace, and tell its format from its contents.

    It is for `only` one direction, if that is given. A single column of numbers is a Mahimahi
    trace, or with `step_ms` a list of one-way delays that far apart. Whatever is guessed, assumed
    or ignored gets an InputWarning.
    """
    reading = _read(path, encoding, only, step_ms)
    for warning in reading.warnings:
        caution(warning)
    return reading.trace


def _read(
    path: Path,
    encoding: str | None = None,
    only: str | None = None,
    step_ms: float | None = None,
    selection: Selection = EVERYTHING,
) -> Reading:
    """Like `read_trace`, but also returns how it was read. The warnings are kept, not issued."""
    with _holding_cautions() as warnings:
        data = _unpacked(path, read_bytes(path))
        content = text_or_workbook(path, data, encoding or ping.console_code_page(data))
        reading = _from_content(path, content, only, step_ms, selection)
    reading.warnings = warnings
    return reading


def _from_content(
    path: Path, content: str | bytes, only: str | None, step_ms: float | None, selection: Selection
) -> Reading:
    if isinstance(content, str):
        if lines := one_column.numbered_lines(content):
            return one_column.read(path, lines, only, step_ms)
        if reading := iperf.read(path, content, only) or irtt.read(path, content, only):
            return reading
        if pings := ping.parse(path, content):
            return Reading("ping's output", probes.replay(path, pings, only), pings)
    return table.read(path, content, only, step_ms, selection)


def _unpacked(path: Path, data: bytes) -> bytes:
    """Unpack a gzip file, which is how irtt saves its JSON."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"{path}: is a damaged archive: {error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES >> 20} MiB")
    return data
