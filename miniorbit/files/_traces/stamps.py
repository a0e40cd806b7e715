"""Reads time stamps: dates, times of day, and Unix times in any unit."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.files._traces.curves import usual_step_s

DAY_S = 86_400
UNIX_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
UNIX_TIMES_S = (5e8, 5e9)  # from 1985 to 2128
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
CLOCK = re.compile(
    r"(?<![\d:a-f])(\d{1,2}):([0-5]\d)(?::((?:[0-5]\d|60)(?:[.,]\d+)?))?(?!:?\d|[.,]\d)"
    r"(?: ?([ap])\.?m\b\.?)?(?: ?(?:utc|gmt)?([+-])(\d\d):?(\d\d)?(?![\d.]))?(?!:?[\da-f]|::)",
    re.IGNORECASE,
)
"""Hours, minutes, seconds, AM or PM, and the zone's offset. It avoids parts of IPv6 addresses."""
NUMERIC_DATE = re.compile(r"(?<![\d.:/-])(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?!\.?\d)")
MONTH = rf"({'|'.join(MONTHS)})[a-z]*\.?"
NAMED_DATE = re.compile(
    rf"\b(?:(\d\d?)\.?[ -]{MONTH}|{MONTH} +(\d\d?)\b).*?\b((?:19|20)\d\d)\b", re.IGNORECASE
)


def unix_unit(value: float) -> str | None:
    """Return the unit in which this number is a Unix time of our age, if there is one."""
    first_s, last_s = UNIX_TIMES_S
    return next((unit for unit, s in UNIX_UNITS.items() if first_s <= value * s <= last_s), None)


def clock_times(texts: Sequence[str]) -> Floats:
    """Return the time in each text, in seconds, or NaN. With a date, that is the Unix time.

    Times without a date go on past midnight. A date such as 03/01/2025 may have its day or its
    month first: the order that makes the shorter trace is taken.
    """
    of_day_s, dates = np.full(len(texts), np.nan), []
    for index, text in enumerate(texts):
        if clock := CLOCK.search(text):
            of_day_s[index] = _seconds(clock)
            text = f"{text[: clock.start()]} {text[clock.end() :]}"
        dates.append(_date(text))
    if not any(dates):
        known = np.flatnonzero(np.isfinite(of_day_s))
        of_day_s[known[1:]] += DAY_S * np.cumsum(np.diff(of_day_s[known]) < -DAY_S / 2)
        return of_day_s
    readings: list[Floats] = []
    for is_swapped in (False, True):
        days = {parts: _days(parts, is_swapped) for parts in set(dates)}
        readings.append(of_day_s + DAY_S * np.array([days[parts] for parts in dates]))
    return min(readings, key=lambda s: (np.isnan(s).sum(), np.nansum(np.abs(np.diff(s)))))


def spread_out(times_s: Floats) -> Floats:
    """Spread the rows that share a time evenly, until the next time or for one usual step."""
    distinct_s, first, counts = np.unique(times_s, return_index=True, return_counts=True)
    usual_s = usual_step_s(distinct_s)
    room_s = np.minimum(np.diff(distinct_s, append=np.inf), usual_s)
    place = np.arange(len(times_s)) - np.repeat(first, counts)
    spread_s: Floats = times_s + place * np.repeat(room_s / counts, counts)
    return spread_s


def _seconds(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = clock.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    offset_s = 3600 * int(zone_hours or 0) + 60 * int(zone_minutes or 0)
    local_s = 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    return local_s + (offset_s if sign == "-" else -offset_s)


def _date(text: str) -> tuple[int, int, int, bool] | None:
    """The year, the month and the day in a text, and whether the last two may be swapped."""
    if found := NUMERIC_DATE.search(text):
        first, second, third = int(found[1]), int(found[3]), int(found[4])
        if first > 1000:
            return first, second, third, False
        return third + 2000 * (third < 100), second, first, True
    if found := NAMED_DATE.search(text):
        month = MONTHS.index((found[2] or found[3]).lower()) + 1
        return int(found[5]), month, int(found[1] or found[4]), False
    return None


def _days(parts: tuple[int, int, int, bool] | None, is_swapped: bool) -> float:
    if parts is None:
        return np.nan
    year, month, day, may_swap = parts
    try:
        read = date(year, day, month) if is_swapped and may_swap else date(year, month, day)
    except ValueError:
        return np.nan
    return (read - date(1970, 1, 1)).days
