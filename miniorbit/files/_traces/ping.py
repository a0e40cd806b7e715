"""Reads what ping prints on Linux, macOS and Windows, in any language.

A lost ping may have no line at all, so the opening line and the closing statistics say how many
were lost before the first reply and after the last.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.errors import caution
from miniorbit.files._traces import stamps
from miniorbit.files._traces.curves import Pings
from miniorbit.files._traces.probes import check_counts, sending_times, unwrapped

NUMBER = r"\d+(?:[.,]\d+)?"
SEQUENCE = re.compile(r"(?:icmp_[sr]eq|\bseq)[= ](\d{1,9})")
STAMP = re.compile(r"\s*\[?(\d{9,19}(?:[.,]\d+)?)[\]:,;|\s]")
RTT = re.compile(rf"[=<]({NUMBER}) ?(?:ms|мс|мсек)\b")  # the word before it depends on the language
OPENING = re.compile(r"\bPING6?[ (]")
STATISTICS = re.compile(r"(\d+)[^\d,\uff0c]+[,\uff0c]\D*(\d+)([^\d,\uff0c]+)[,\uff0c].*%(.*)")
"""As in "10 packets transmitted, 4 received, 60% packet loss, time 9010ms"."""
WINDOWS_REPLY = re.compile(rf"[:\uff1a][^:]*[^\W\d] ?{RTT.pattern}(?: TTL=\d+| *$)")
WINDOWS_FAILURE = re.compile(r"[.\u3002]\s*$|timed out|unreachable|failure|failed|expired")
"""In every language, a line about a ping that failed is a sentence with a full stop."""
WINDOWS_STATISTICS = re.compile(r"= (\d+)\D+= \d+\D+= \d+(?!\d| ?(?:ms|м))")
CONSOLE_CODE_PAGES = {"cp866": "мс TTL=", "gbk": "时间=", "cp932": "時間 =", "cp850": "ms TTL="}
"""The code pages in which Windows saves ping's output, each with words that give it away."""
MOST_UNSEEN_AT_START = 3600


@dataclass
class Log:
    """What the lines of one run of ping say."""

    replies: dict[int, tuple[float, str]] = field(default_factory=dict)
    """The round trip in ms and the whole line, by sequence number."""
    first: int = 0
    count: int = 0
    """`count` pings were sent, numbered from `first`."""
    interval_s: float | None = None
    is_steady: bool = True
    """Whether pings are sent at a fixed interval. Windows and loops wait for each reply."""


def console_code_page(data: bytes) -> str | None:
    """Return the code page of a file that looks like the output of ping on Windows."""
    return next((p for p, words in CONSOLE_CODE_PAGES.items() if words.encode(p) in data), None)


def parse(path: Path, text: str) -> Pings | None:
    """Return the pings in this text, or None if it is not the output of ping."""
    if not (RTT.search(text) or SEQUENCE.search(text) or OPENING.match(text)):
        return None
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line[:1] not in "#"]
    if (OPENING.match(text) and "bytes" in lines[0][1]) or any(
        SEQUENCE.search(s) for _, s in lines
    ):
        log = _single_pings([line for _, line in lines]) or _numbered(path, lines)
    elif any(WINDOWS_REPLY.search(line) for _, line in lines):
        log = _windows(path, [line for _, line in lines])
    else:
        return None
    check_counts(path, log.count, len(log.replies))
    rtt_ms = np.full(log.count, np.nan)
    for number, (ms, _) in log.replies.items():
        rtt_ms[number - log.first] = ms
    return Pings(_sent_s(path, log, rtt_ms), rtt_ms)


def _numbered(path: Path, lines: list[tuple[int, str]]) -> Log:
    """Read the output of Linux, macOS or BusyBox, whose lines have sequence numbers."""
    log, numbers, repeats = Log(), list[int](), 0
    opening, statistics = "", None
    for count, line in lines:
        sequence = SEQUENCE.search(line)
        begins = not sequence and OPENING.search(line) and re.search(r"\d", line)
        if numbers and (begins or (sequence and statistics)):
            caution(f"{path}, line {count}: another ping begins here, so the rest was skipped")
            break
        if begins:
            opening, statistics = line, None
        elif sequence:
            number = int(sequence[1])
            numbers.append(number := unwrapped(number, numbers[-1]) if numbers else number)
            if (rtt := RTT.search(line)) and number not in log.replies:
                log.replies[number] = float(rtt[1].replace(",", ".")), line
            elif rtt and "DUP" not in line:
                repeats += 1
        elif numbers:
            statistics = STATISTICS.search(line) or statistics
    if repeats:
        caution(f"{path}: skipped {repeats:,} replies whose sequence number had come before")
    if numbers:
        _count_both_ends(path, log, range(min(numbers), max(numbers) + 1), opening, statistics)
    return log


def _single_pings(lines: list[str]) -> Log | None:
    """Read the output of a loop that runs `ping -c 1` again and again, if that is what this is."""
    log = Log(is_steady=False)
    for line in lines:
        if SEQUENCE.search(line):
            if rtt := RTT.search(line):
                log.replies.setdefault(log.count, (float(rtt[1].replace(",", ".")), line))
        elif statistics := STATISTICS.search(line):
            if statistics[1] != "1":
                return None
            log.count += 1
    log.count += log.count in log.replies
    return log if log.count > 1 else None


def _count_both_ends(
    path: Path, log: Log, seen: range, opening: str, statistics: re.Match[str] | None
) -> None:
    """Work out which pings were sent, from the numbers that were `seen` and the other lines."""
    # Linux's ping counts from 1. BSD's and its relatives count from 0, and word their lines so.
    is_bsd = re.search(r": \d+ data bytes|PING6\(", opening) or (
        statistics and "packets received" in statistics[3]
    )
    first = 0 if is_bsd or seen.start == 0 else 1
    log.first, log.count = seen.start, len(seen)
    if statistics is None:
        if opening and 0 <= seen.start - first <= MOST_UNSEEN_AT_START:
            log.first, log.count = first, seen.stop - first
        ends = "before the first line or " * (log.first > first)
        caution(
            f"{path}: has no closing statistics, so pings that were lost {ends}after the last "
            "line are not counted"
        )
        return
    sent, received = int(statistics[1]), int(statistics[2])
    # Linux ends with the time from the first ping to the last.
    if (elapsed := re.search(r"(\d+) ?(?:ms|мс)", statistics[4])) and sent > 1:
        log.interval_s = int(elapsed[1]) / 1000 / (sent - 1)
    if received == len(log.replies) and first <= seen.start and seen.stop <= first + sent:
        log.first, log.count = first, sent
    else:
        caution(
            f"{path}: its statistics count {received:,} replies to {sent:,} pings, but it has "
            f"{len(log.replies):,} replies; only pings {seen.start} to {seen[-1]} were used, and "
            "those without a reply count as lost"
        )


def _windows(path: Path, lines: list[str]) -> Log:
    """Read the output of Windows, which has a line for every ping, and no sequence numbers."""
    log, totals = Log(is_steady=False), []
    for line in lines:
        if total := WINDOWS_STATISTICS.search(line):
            totals.append(int(total[1]))
        elif reply := RTT.search(line):
            log.replies[log.count] = float(reply[1].replace(",", ".")), line
            log.count += 1
        elif WINDOWS_FAILURE.search(line) and not re.search(r"Microsoft|%|=", line):
            log.count += 1
    if totals and log.count not in (totals[-1], sum(totals)):
        caution(
            f"{path}: its statistics count {totals[-1]:,} pings, but it has lines for "
            f"{log.count:,}; the lines were used"
        )
    return log


def _sent_s(path: Path, log: Log, rtt_ms: Floats) -> Floats:
    """Return when each ping was sent. A line's time stamp is when the reply came."""
    numbers = sorted(log.replies)
    came_s = _stamps_s([log.replies[number][1] for number in numbers])
    known, came_s = np.array(numbers)[np.isfinite(came_s)] - log.first, came_s[np.isfinite(came_s)]
    is_coarse = not (came_s % 1).any()
    if len(known) < 2 or not np.ptp(came_s) or (is_coarse and log.interval_s):
        if not log.interval_s:
            advice = "; use ping -D on Linux, or --apple-time on macOS" * log.is_steady
            also = ", though a lost one takes some seconds" * (not log.is_steady)
            caution(
                f"{path}: has no time stamps, so the pings were taken to be 1 s apart{also}{advice}"
            )
        interval_s = log.interval_s or 1
        start_s = float(came_s[0] - known[0] * interval_s) if len(known) else 0
        return start_s + np.arange(log.count, dtype=np.float64) * interval_s
    if (np.diff(sent_s := came_s - rtt_ms[known] / 1000) < -60).any():
        caution(f"{path}: its clock was set back, so the pings until it caught up were skipped")
    if is_coarse and log.is_steady and not np.diff(came_s).all():  # several pings in a second
        sent_s = came_s[0] + np.polyval(np.polyfit(known, sent_s - came_s[0], 1), known)
    elif is_coarse:
        sent_s = stamps.spread_out(np.maximum.accumulate(came_s))
    return sending_times(log.count, known, sent_s)


def _stamps_s(lines: list[str]) -> Floats:
    found = [STAMP.match(line) for line in lines]
    if not any(found):
        return stamps.clock_times(lines)
    values = np.array([float(stamp[1].replace(",", ".")) if stamp else np.nan for stamp in found])
    values *= stamps.UNIX_UNITS[stamps.unix_unit(np.nanmin(values)) or "seconds"]
    return values
