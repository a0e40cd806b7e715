"""Tells from a column's heading what the column holds, for which direction, and in which unit."""

import re
from functools import lru_cache
from typing import NamedTuple

from miniorbit.files.text import fold
from miniorbit.files.units import BYTES_OR_BITS, MBPS, SECONDS

TIME_UNITS, RATE_UNITS = "|".join(SECONDS), "|".join(MBPS)
DELAY_UNITS = "|".join(unit for unit, s in SECONDS.items() if s <= 1)  # rtt_min is no minutes
SHARES = {"": 1.0, "percent": 0.01, "percentage": 0.01, "pct": 0.01}
HEADINGS = {
    "time": "(?:unix|epoch|utc|local|relative|rel|elapsed|send|sent|tx|start|date)?"
    "(?:time|timestamp|stamp|t|ts|elapsed|start|epoch|unix|utc|(?=sec|millis))"
    f"(?:utc|unix|epoch|iso|local)?(?:in)?({TIME_UNITS})",
    "delay": f"(?:oneway)?(?:delay|latency|owd)(?:oneway)?(?:in)?({DELAY_UNITS})",
    "rtt": "(?:(?:ping)?rtt|(?:roundtrip|twoway|ping|rtt)(?:time|delay|latency)?)"
    f"(?:in)?({DELAY_UNITS})",
    "rate": "(?:rate|bitrate|datarate|bandwidth|bw|throughput|goodput|capacity|speed(?=.*b)|"
    f"(?=.*[bp]))(?:in)?({RATE_UNITS})",
    "loss": "(?:packet|pkt|ping)?(?:loss|drop(?=.)|plr|lost(?=.))"
    "(?:rate|ratio|share|fraction|probability)?(?:in)?(percent|percentage|pct|)",
}
"""The pattern of each quantity's heading, in lower case without punctuation, with its unit."""
MEASURED = ("delay", "rtt", "rate", "loss")
HELPERS = {
    "date": "date|day",
    "sequence": "(?:icmp)?seq(?:uence)?(?:no|nr|num|number)?",
    "lost": "(?:is)?lost|timeout|dropped",
    "index": "|index|idx|id|row|n|no|nr|i|sample|unnamed0",
}
"""Columns that are no quantity themselves."""
DIRECTIONS = {"up": "up(?:link|load|stream)?|ul", "down": "down(?:link|load|stream)?|dl"}
AMOUNT = re.compile(r"(?i)(bytes?|(?<![a-z])(bits?|[kmg]?b))\W*$")
"""The end of a heading such as "bytes" or "sent (kB)", which is an amount and no rate."""
KEYS = (
    *("time", "date", "rtt", "sequence", "lost"),
    *(way + what for way in ("", "uplink_", "downlink_") for what in ("delay", "rate", "loss")),
)
"""What `access.trace_columns` may name. A key may also end in a unit, as a heading does."""
FILLERS = "avg|average|mean|median|measured|link|pop"
"""Words before or after a quantity's name that do not change how it is read."""


class Meaning(NamedTuple):
    """What a column holds."""

    what: str
    way: str | None = None
    unit: str = ""

    @property
    def key(self) -> str:
        """Its name in `access.trace_columns`, such as "uplink_rate"."""
        return f"{self.way}link_{self.what}" if self.way else self.what


@lru_cache(1000)
def meaning(heading: str) -> Meaning | None:
    """Return what a heading says, or None if it is not known."""
    if heading.strip().lower() in ("delays", "rtts", "pings", "times", "timestamps", "ts"):
        heading = heading.strip()[:-1]  # this s is no unit
    folded = fold(heading.replace("%", "percent"))
    for what, pattern in HELPERS.items():
        if re.fullmatch(pattern, folded):
            return Meaning(what)
    if AMOUNT.search(heading) and not re.search("rate|band|bw|through|good|capac|speed", folded):
        return None
    if found := _quantity(folded):
        return found
    words = [word for word in _words(heading) if not re.fullmatch(FILLERS, word)]
    for way, pattern in DIRECTIONS.items():
        rest = [word for word in words if not re.fullmatch(pattern, word)]
        found = _quantity("".join(rest)) if len(rest) < len(words) else None
        if found and found.what not in ("time", "rtt"):
            return found._replace(way=way)
    if words[:1] in (["send"], ["receive"]) and (found := _quantity("".join(words[1:]))):
        way = "up" if words[0] == "send" else "down"  # as irtt calls its delays
        return found._replace(way=way) if found.what == "delay" else None
    if words in (["download"], ["upload"]):
        return Meaning("rate", words[0].removesuffix("load"))
    return _quantity("".join(words))


def unit_in(heading: str, what: str) -> str:
    """Return the unit at the end of any heading, such as "Laufzeit (ms)", or "" if it has none."""
    if (known := meaning(heading)) and known.unit and _units(known.what) is _units(what):
        return known.unit
    words = _words(heading)
    ends = ("".join(words[-count:]) for count in (3, 2, 1))
    unit = next((end for end in ends if end in _units(what)), "")
    return "" if what != "time" and SECONDS.get(unit, 0) > 1 else unit


def factor(what: str, unit: str) -> float:
    """Return what a unit is in seconds, Mbit/s or shares. A delay without a unit is in ms."""
    return _units(what)[unit or ("ms" if what in ("delay", "rtt") else "")]


def may_be_bytes(heading: str) -> bool:
    """Whether a heading has a unit such as MB/s, which people write for both bits and bytes."""
    return bool(re.search(BYTES_OR_BITS.pattern + "(ps|/s|/S|_s|_per)", heading))


def _units(what: str) -> dict[str, float]:
    return {"rate": MBPS, "loss": SHARES}.get(what, SECONDS)


def _quantity(folded: str) -> Meaning | None:
    for what, pattern in HEADINGS.items():
        if found := re.fullmatch(pattern, folded):
            return Meaning(what, None, found[1])
    return None


def _words(heading: str) -> list[str]:
    """Split a heading into words, also where it is written as in "avgRttMs"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading.replace("%", " percent"))
    return [fold(word) for word in re.findall(r"[^\W_]+", spaced)]
