"""Reads the text and the JSON of irtt, which measures the delay of each direction.

Its client is taken to be at the dish, so its "send delay" is the uplink's.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Bools, Floats
from miniorbit.errors import InputError, caution
from miniorbit.files._traces.curves import Pings, Reading
from miniorbit.files._traces.probes import check_counts, replay
from miniorbit.files.text import parse_json

UNITS_MS = {"ns": 1e-6, "ms": 1, "s": 1e3, "m": 6e4, "h": 3.6e6}
SIZE, UNIT = r"\d+(?:\.\d+)?", r"[^\d\s.=]{0,2}s|m|h"  # a console may garble the µ of µs
PART = re.compile(f"({SIZE})({UNIT})")
DURATION = f"-?(?:{SIZE}(?:{UNIT}))+"
"""A duration as Go prints it, such as 41.5ms or 1m2.5s."""
REPLY = re.compile(rf"\bseq=(\d{{1,9}}) rtt=({DURATION})(?: rd=({DURATION}))?(?: sd=({DURATION}))?")


class Probes(NamedTuple):
    """Every packet that irtt's client sent."""

    sent_s: Floats
    delays_ms: Floats
    """A row for each packet: the round trip, the delay down, and the delay up. NaN if unknown."""
    lost_on: dict[str, Bools]
    """The packets that are known to have been lost in each direction."""


def read(path: Path, text: str, only: str | None) -> Reading | None:
    """Read irtt's output, or return None if this text is something else."""
    if re.search(r'"round_trips"\s*:', text):
        form, probes = "irtt's JSON", _from_json(path, text)
    elif REPLY.search(text):
        form, probes = "irtt's text", _from_text(path, text)
    else:
        return None
    rtt_ms, down_ms, up_ms = probes.delays_ms.T
    answered = np.isfinite(rtt_ms)
    check_counts(path, len(rtt_ms), int(answered.sum()))
    up_ms = np.where(np.isnan(up_ms), rtt_ms - down_ms, up_ms)
    down_ms = np.where(np.isnan(down_ms), rtt_ms - up_ms, down_ms)
    if np.isnan(up_ms[answered]).any():
        caution(f"{path}: has no one-way delays, so each direction gets half of a round trip")
        up_ms = down_ms = rtt_ms / 2
    elif min(np.nanmin(up_ms), np.nanmin(down_ms)) < 0:
        offset_ms = (np.nanmin(up_ms) - np.nanmin(down_ms)) / 2
        caution(
            f"{path}: has negative one-way delays, so the two hosts' clocks differed; they were "
            f"taken to be {abs(offset_ms):,.1f} ms apart, which makes the two least delays equal"
        )
        up_ms = np.clip(up_ms - offset_ms, 0, rtt_ms)
        down_ms = rtt_ms - up_ms
    pings = Pings(probes.sent_s, rtt_ms)
    return Reading(form, replay(path, pings, only, (up_ms, down_ms), probes.lost_on), pings)


def _from_json(path: Path, text: str) -> Probes:
    try:
        trips = parse_json(path, text)["round_trips"] or []
        check_counts(path, len(trips), len(trips))
        fates = np.array([str(trip["lost"]).lower() for trip in trips])
        delays = [trip.get("delay") or {} for trip in trips]
        delays_ns = np.array(
            [[d.get(k) for k in ("rtt", "receive", "send")] for d in delays], float
        )
        sent = [trip["timestamps"]["client"]["send"] for trip in trips]
        clock = "monotonic" if all("monotonic" in stamp for stamp in sent) else "wall"
        since_ns = np.array([stamp[clock] - sent[0][clock] for stamp in sent], float)
        sent_s = (sent[0].get("wall", 0) + np.maximum.accumulate(since_ns)) / 1e9
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is not the JSON that irtt writes: {error!r}") from None
    delays_ns[fates != "false"] = np.nan
    return Probes(sent_s, delays_ns / 1e6, {way: fates == f"true_{way}" for way in ("up", "down")})


def _from_text(path: Path, text: str) -> Probes:
    """The text has no times, but its closing statistics give the length and the count."""
    if closing := re.search(r"packets sent/received: (\d+)/(\d+).*(\n.*)?", text):
        if REPLY.search(text, closing.end()) and REPLY.search(text, 0, closing.start()):
            caution(f"{path}: holds more than one run of irtt, and only the first was used")
        text = text[: closing.end()]
    found = REPLY.findall(text)
    replies = {int(seq): list(map(_milliseconds, delays)) for seq, *delays in reversed(found)}
    check_counts(path, 0, len(replies))
    if len(found) > len(replies):
        caution(f"{path}: skipped replies whose sequence number had come before")
    first, count, interval_s = min(replies), max(replies) + 1 - min(replies), 1.0
    length = re.search(rf"duration: ({DURATION}) \(wait ({DURATION})\)", text)
    if closing and int(closing[2]) == len(replies) and max(replies) < int(closing[1]):
        first, count = 0, int(closing[1])
    else:
        if "[Connected]" in text:
            first, count = 0, max(replies) + 1
        caution(
            f"{path}: has no closing statistics that match its lines, so packets that were lost "
            "at its ends may not be counted"
        )
    if closing and length and int(closing[1]) > 1:
        sending_ms = _milliseconds(length[1]) - _milliseconds(length[2])
        interval_s = sending_ms / 1000 / (int(closing[1]) - 1)
    else:
        caution(f"{path}: has no times, so the packets were taken to be 1 s apart; use irtt -o")
    check_counts(path, count, len(replies))
    delays_ms = np.full((count, 3), np.nan)
    delays_ms[np.array(list(replies)) - first] = list(replies.values())
    lost = np.isnan(delays_ms[:, 0])
    return Probes(
        np.arange(count, dtype=np.float64) * interval_s, delays_ms, _lost_on(path, text, lost)
    )


def _lost_on(path: Path, text: str, lost: Bools) -> dict[str, Bools]:
    """The text says only how many packets reached the server, and not which."""
    shares = re.search(r"\(([\d.]+)%/([\d.]+)% loss up/down", text)
    up, down = (bool(shares and shares[n].strip("0.")) for n in (1, 2))
    if up and down:
        caution(
            f"{path}: does not say which packets were lost in which direction, so all losses "
            "were put in one; the JSON of irtt -o says it"
        )
    return {"up": lost & (up and not down), "down": lost & (down and not up)}


def _milliseconds(duration: str) -> float:
    total = sum(float(size) * UNITS_MS.get(unit, 1e-3) for size, unit in PART.findall(duration))
    return np.nan if not duration else -total if duration.startswith("-") else total
