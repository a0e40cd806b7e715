"""Reads measured round trips: the output of ping, or rows of time, sequence number and RTT."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.errors import InputError, caution
from miniorbit.files.text import read_text

NUMBER = r"\d+(?:[.,]\d+)?"
SEQUENCE = re.compile(r"(?:icmp_[sr]eq|\bseq)[= ](\d+)")
STAMP = re.compile(r"\s*\[?(\d{9,10}(?:[.,]\d+)?)[\]: ]")
RTT = re.compile(rf"[=<]({NUMBER}) ?ms\b")  # the word before it depends on the language
ROW = re.compile(r"\s*(\d+\.?\d*)[\s,;]+(\d+)[\s,;]+(-?\d+\.?\d*)\s*")
WRAP = 1 << 16  # of ICMP's sequence numbers
MOST_PINGS = 10_000_000


class Pings(NamedTuple):
    """A series of pings, in the order in which they were sent."""

    sent_s: Floats
    """Unix times, if the file has them."""
    rtt_ms: Floats
    """NaN for a lost ping."""


def read_pings(path: Path, encoding: str | None = None) -> Pings:
    """Read a file of pings, or raise an InputError."""
    if (pings := parse_pings(path, read_text(path, encoding))) is None:
        raise InputError(f"{path}: is not the output of ping; save that with: ping -D HOST > FILE")
    return pings


def parse_pings(path: Path, text: str) -> Pings | None:
    """Return the pings in this text, or None if it is in some other form."""
    pings = _from_output(path, text) if SEQUENCE.search(text) else _from_rows(path, text)
    if pings is not None and np.isfinite(pings.rtt_ms).sum() < 2:
        raise InputError(f"{path}: has fewer than two answered pings")
    return pings


def _from_rows(path: Path, text: str) -> Pings | None:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if re.match(r"\s*\d", line)]
    first = [ROW.fullmatch(line) for _, line in lines[:20]]
    numbers = [int(row[2]) for row in first if row]
    if len(numbers) < max(len(first), 3) or (np.diff(numbers) != 1).any():
        return None
    rows = []
    for number, line in lines:
        if not (row := ROW.fullmatch(line)):
            raise InputError(f"{path}, line {number}: expected a time, a number and a round trip")
        rows.append((float(row[1]), float(row[3])))
    time_s, rtt_ms = np.array(rows).T
    rtt_ms[rtt_ms < 0] = np.nan
    return Pings(np.maximum.accumulate(time_s), rtt_ms)


def _from_output(path: Path, text: str) -> Pings:
    """A line's time stamp is when the reply came. A lost ping may have no line at all."""
    replies: dict[int, tuple[float, float]] = {}
    numbers: list[int] = []
    for count, line in enumerate(text.split("\n"), 1):
        if line.startswith("PING") and numbers:
            caution(f"{path}, line {count}: another ping begins here, so the rest was skipped")
            break
        if sequence := SEQUENCE.search(line):
            number, last = int(sequence[1]), numbers[-1] if numbers else int(sequence[1])
            numbers.append(number := last + (number - last + WRAP // 2) % WRAP - WRAP // 2)
            if (rtt := RTT.search(line)) and number not in replies:
                rtt_ms, stamp = float(rtt[1].replace(",", ".")), STAMP.match(line)
                came_s = float(stamp[1].replace(",", ".")) if stamp else np.nan
                replies[number] = came_s - rtt_ms / 1000, rtt_ms
    if len(replies) < 2 or max(numbers) - min(numbers) > MOST_PINGS:
        raise InputError(f"{path}: must have 2 to {MOST_PINGS:,} pings that were answered")
    every, answered = np.arange(min(numbers), max(numbers) + 1), np.array(sorted(replies))
    sent_s, rtts = np.array([replies[number] for number in answered.tolist()]).T
    if np.isnan(sent_s).any():
        caution(f"{path}: has no time stamps, so the pings were taken to be 1 s apart; use ping -D")
        sent_s = answered.astype(float)
    interval_s = np.median(np.diff(sent_s) / np.diff(answered))
    outside = every - np.clip(every, answered[0], answered[-1])
    all_rtts = np.full(len(every), np.nan)
    all_rtts[answered - every[0]] = rtts
    times_s = np.interp(every, answered, sent_s) + outside * interval_s
    return Pings(np.maximum.accumulate(times_s), all_rtts)
