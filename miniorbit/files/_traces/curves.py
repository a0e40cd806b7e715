"""What every reader of a trace returns: curves of rate, delay and loss over time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Floats

WAYS = ("up", "down")
LIMITS = {"time": np.inf, "delay": 100, "rtt": 200, "rate": 1e6, "loss": 1}
"""The largest values that are believed, in seconds, Mbit/s and shares."""


class Curve(NamedTuple):
    """A value that changes in steps. After the last of `times_s`, it starts again from 0."""

    times_s: Floats
    """When each value begins, and then when the last one ends."""
    values: Floats


Trace = dict[tuple[str, str], Curve]
"""By direction ("up", "down") and quantity: "rate" in Mbit/s, "delay" in seconds, or "loss"."""


class Pings(NamedTuple):
    """A series of pings, in the order in which they were sent."""

    sent_s: Floats
    """Unix times, if the file has them."""
    rtt_ms: Floats
    """NaN for a lost ping."""


@dataclass
class Reading:
    """A trace, and how it was read."""

    form: str
    """The kind of file, in words for the user."""
    trace: Trace
    pings: Pings | None = None
    """The round trips, if the file has any."""
    round_trip_loss: float | None = None
    """The share of round trips that a table's column of losses gives."""
    columns: dict[str, str] = field(default_factory=dict)
    """For a table: the column and the unit of each quantity, in words for the user."""
    warnings: list[str] = field(default_factory=list)
    """What was guessed, assumed or ignored."""


def steps(times_s: Floats, values: Floats) -> Curve:
    """Make a curve that starts at time 0. The last value lasts as long as most others do."""
    times_s = times_s - times_s[0]
    return Curve(np.append(times_s, times_s[-1] + usual_step_s(times_s)), values)


def usual_step_s(times_s: Floats) -> float:
    """Return the median time between rows that have different times, or 1 s for a single row."""
    gaps_s = np.diff(times_s)
    return float(np.median(gaps_s[gaps_s > 0])) if (gaps_s > 0).any() else 1.0


def mean(curve: Curve) -> float:
    """Return a curve's mean over time."""
    return float(curve.values @ np.diff(curve.times_s) / curve.times_s[-1])
