"""Reads a measured link's rate, delay and loss over time. docs/access.md lists the formats."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.errors import InputError, caution
from miniorbit.files.pings import Pings, parse_pings
from miniorbit.files.selection import warn_of_ignored
from miniorbit.files.table import Row, number, read_rows
from miniorbit.files.text import fold, read_text
from miniorbit.files.units import BYTES_OR_BITS, MBPS, SECONDS

MAHIMAHI_BITS = 8 * 1500
TCP_PAYLOAD, UDP_PAYLOAD = 1448 / 1500, 1472 / 1500  # iperf3 counts only these shares of a packet
MOST_ROWS, LONGEST_MS = 2_000_000, 10**10
TIME_UNITS, RATE_UNITS = "|".join(SECONDS), "|".join(MBPS)
HEADINGS = {
    "time": f"(?:time|timestamp|t|elapsed|start)(?:in)?({TIME_UNITS})",
    "delay": f"(?:oneway)?(?:delay|latency|owd)(?:in)?({TIME_UNITS})",
    "rtt": f"(?:rtt|roundtrip(?:time)?|ping)(?:in)?({TIME_UNITS})",
    "rate": f"(?:rate|bitrate|bandwidth|bw|throughput|capacity|(?=.*[bp]))(?:in)?({RATE_UNITS})",
    "loss": "(?:packet)?loss(?:rate|ratio|share)?(percent|pct|)",
}
LIMITS = {"time": np.inf, "delay": 100, "rtt": 200, "rate": 1e6, "loss": 1}


class Curve(NamedTuple):
    """A value that changes in steps. After the last of `times_s`, it starts again from 0."""

    times_s: Floats
    """When each value begins, and then when the last one ends."""
    values: Floats


Trace = dict[tuple[str, str], Curve]
"""By direction ("up", "down") and quantity: "rate" in Mbit/s, "delay" in seconds, or "loss"."""


def read_trace(
    path: Path, encoding: str | None = None, only: str | None = None, step_ms: float | None = None
) -> Trace:
    """Read a trace, and tell its format from its contents.

    It is for `only` one direction, if that is given. A single column of numbers is a Mahimahi
    trace, or with `step_ms` a list of one-way delays that far apart.
    """
    text, ways = read_text(path, encoding), [only] if only else ["up", "down"]
    if re.search(r'"intervals"|"event"\s*:', text):
        is_download, rate = _iperf(path, text)
        return {(only or ("down" if is_download else "up"), "rate"): rate}
    if pings := parse_pings(path, text):
        return {key: curve for key, curve in _from_pings(pings, ways[0]).items() if key[0] in ways}
    if re.match(r"(\s*(#.*|[\d.,]+)[ \t]*(\n|$)){1,20}", text + "\n") and _is_one_column(text):
        curves = _one_column(path, text, step_ms)
    else:
        curves = _table(path, read_rows(path, text, MOST_ROWS))
    return {(way, quantity): curve for way in ways for quantity, curve in curves.items()}


def _steps(times_s: Floats, values: Floats) -> Curve:
    """Makes a curve that starts at time 0. The last value lasts as long as most others do."""
    usual_s = max(float(np.median(np.diff(times_s))), 1e-3) if len(times_s) > 1 else 1.0
    return Curve(np.append(times_s, times_s[-1] + usual_s) - times_s[0], values)


def _is_one_column(text: str) -> bool:
    lines = [line.strip() for line in text[:2000].split("\n")[:-1] or [text]]
    return all(re.fullmatch(r"#.*|\d*\.?\d*", line) for line in lines[:20])


def _one_column(path: Path, text: str, step_ms: float | None) -> dict[str, Curve]:
    lines = text.split("\n")
    used = [n for n, line in enumerate(lines) if line.strip()[:1] not in ("", "#")]
    try:
        values = np.array([lines[n] for n in used], float)
    except ValueError:
        values = np.array([np.nan if (v := number(lines[n].strip())) is None else v for n in used])
    if not len(values):
        raise InputError(f"{path}: is empty")
    for bad in np.flatnonzero(~((values >= 0) & (values <= LONGEST_MS)))[:1]:
        raise InputError(f"{path}, line {used[bad] + 1}: expected a number of milliseconds")
    if step_ms is not None:
        return {"delay": Curve(np.arange(len(values) + 1) * step_ms / 1000, values / 1000)}
    for bad in np.flatnonzero(np.diff(values) < 0)[:1]:
        raise InputError(
            f"{path}, line {used[bad + 1] + 1}: a Mahimahi trace's times cannot fall; "
            "if these are delays, set access.delay_file"
        )
    # The chances of one millisecond are spread over the millisecond that ends then.
    ends_ms, counts = np.unique(np.maximum(np.ceil(values), 1), return_counts=True)
    edges_ms = np.unique(np.concatenate([[0], ends_ms - 1, ends_ms]))
    mbps = np.zeros(len(edges_ms) - 1)
    mbps[np.searchsorted(edges_ms, ends_ms - 1)] = counts * MAHIMAHI_BITS / 1000
    return {"rate": Curve(edges_ms / 1000, mbps)}


def _from_pings(pings: Pings, losing: str) -> Trace:
    """Each direction gets half of a round trip. A lost ping closes the `losing` direction for one
    usual interval."""
    answered, (sent_s, rtt_ms) = np.isfinite(pings.rtt_ms), pings
    (times_s, _), usual_s = _steps(sent_s, rtt_ms), np.median(np.diff(sent_s))
    half_s = np.interp(sent_s, sent_s[answered], rtt_ms[answered]) / 2000
    turned_s = np.minimum(np.maximum.accumulate(times_s[:-1] + half_s), times_s[-1])
    open_again_s = np.minimum(times_s[:-1] + usual_s, times_s[1:])
    edges_s = np.append(np.column_stack([times_s[:-1], open_again_s]), times_s[-1])
    return {
        ("up", "delay"): Curve(times_s, half_s),
        ("down", "delay"): Curve(np.concatenate([[0], turned_s[1:], times_s[-1:]]), half_s),
        (losing, "loss"): Curve(edges_s, np.column_stack([~answered, 0 * half_s]).ravel()),
    }


def _iperf(path: Path, text: str) -> tuple[bool, Curve]:
    """Return whether iperf3 measured a download, and its rate in bits of whole IP packets."""
    documents: list[Any] = []
    at = text.find("{")  # warnings may stand before it
    try:
        while at >= 0 and not (documents and "intervals" in documents[0]):
            document, end = json.JSONDecoder().raw_decode(text, at)
            documents.append(document)
            at = text.find("{", end)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not whole iperf3 JSON: {error}") from None
    if at >= 0:
        caution(f"{path}: holds more than one run of iperf3, and only the first was used")
    try:
        report = documents[0]
        if "event" in report:  # from --json-stream
            intervals = [item["data"] for item in documents if item["event"] == "interval"]
            report = {"start": report["data"], "intervals": intervals}
        if not report["intervals"]:
            raise InputError(
                f"{path}: iperf3 measured nothing: {report.get('error', 'no intervals')}"
            )
        test, sums = report["start"]["test_start"], [item["sum"] for item in report["intervals"]]
        seconds, bps = np.array([(s["seconds"], s["bits_per_second"]) for s in sums], float).T
        mbps = bps / 1e6 / (UDP_PAYLOAD if test["protocol"] == "UDP" else TCP_PAYLOAD)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is not the JSON that iperf3 writes: {error!r}") from None
    if not ((seconds >= 0) & (mbps >= 0) & (mbps <= LIMITS["rate"])).all() or not seconds.sum():
        raise InputError(f"{path}: has an interval with an impossible length or rate")
    if test.get("bidir"):
        caution(f"{path}: measures both directions, and only the client's sending was used")
    return bool(test.get("reverse")), Curve(np.append(0, np.cumsum(seconds)), mbps)


def _table(path: Path, rows: list[Row]) -> dict[str, Curve]:
    header = next((row for row in rows[:50] if len(_columns(path, row)) > 1), None)
    if header is None:
        rows = [row for row in rows if not row.cells[0].startswith("#")]
        if not rows or len(rows[0].cells) != 4 or number(rows[0].cells[0]) is None:
            raise InputError(
                f"{path}: is no Mahimahi trace, no output of ping or iperf3 -J, and no table with "
                "a header such as time_s,delay_ms,rate_mbps,loss"
            )
        header = Row(0, ["time_s", "delay_ms", "rate_mbps", "loss"])
        caution(f"{path}: has no header, so its columns were taken for {', '.join(header.cells)}")
    columns = _columns(path, header)
    if "time" not in columns or {"delay", "rtt"} <= columns.keys():
        raise InputError(f"{path}, line {header.line}: needs a time, and not both delay and RTT")
    rows = [
        r
        for r in rows
        if r.line > header.line and r.cells != header.cells and r.cells[0][:1] != "#"
    ]
    if not rows:
        raise InputError(f"{path}: has no rows")
    filled = {n for row in rows for n, cell in enumerate(row.cells) if cell}
    warn_of_ignored(path, header.cells, filled, {column for column, _ in columns.values()})
    values = {what: _numbers(path, rows, what, *place) for what, place in columns.items()}
    times_s = values.pop("time")
    for bad in np.flatnonzero(np.diff(times_s) < 0)[:1]:
        raise InputError(f"{path}, line {rows[bad + 1].line}: its time is before the last row's")
    if "rtt" in values:
        values["delay"] = values.pop("rtt") / 2
    return {what: _steps(times_s, column) for what, column in values.items()}


def _columns(path: Path, header: Row) -> dict[str, tuple[int, float]]:
    """Each quantity's column, and what the unit in its heading is in seconds, Mbit/s or shares."""
    columns: dict[str, tuple[int, float]] = {}
    for index, heading in enumerate(header.cells):
        for what, pattern in HEADINGS.items():
            if what in columns or not (found := re.fullmatch(pattern, fold(heading))):
                continue
            if what == "rate" and re.search(BYTES_OR_BITS.pattern + "(ps|/s)", heading):
                raise InputError(f"{path}, line {header.line}: give '{heading}' in bits")
            if what == "loss":
                columns[what] = index, 0.01 if found[1] or "%" in heading else 1
            else:
                unit = found[1] or ("ms" if what in ("delay", "rtt") else "")
                columns[what] = index, (MBPS if what == "rate" else SECONDS)[unit]
    return columns


def _numbers(path: Path, rows: list[Row], what: str, column: int, factor: float) -> Floats:
    values = []
    for row in rows:
        cell = row.get(column)
        is_percent = what == "loss" and cell.endswith("%")
        value = number(cell.removesuffix("%").strip() if is_percent else cell)
        if (
            value is None
            or not 0 <= (value := value * (0.01 if is_percent else factor)) <= LIMITS[what]
        ):
            hint = "; write a percentage with %" if what == "loss" and value else ""
            raise InputError(f"{path}, line {row.line}: '{cell[:40]}' is no possible {what}{hint}")
        values.append(value)
    return np.array(values)
