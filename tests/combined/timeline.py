"""Values over the time of a run, as arrays with an item for each twentieth of a second."""

import math

import numpy as np

TICK_S = 0.05
TICKS = 400  # longer than any drawn run


def constant(value):
    return np.full(TICKS, value, dtype=bool if isinstance(value, bool) else float)


def during(from_s, until_s=math.inf):
    """The slice of all ticks that this stretch of time touches."""
    last = math.ceil(min(until_s / TICK_S, TICKS) - 1e-6)
    return slice(max(0, math.floor(from_s / TICK_S + 1e-6)), max(0, last))


def while_in_force(event):
    """The ticks of a link change or a fade."""
    return during(event.at_s, event.at_s + (event.duration_s or math.inf))


def backlog_bits(offered_bps, rate_bps):
    """What waits at the end of each tick, in a queue without a limit that is served at a rate."""
    surplus = np.cumsum(offered_bps - rate_bps) * TICK_S
    return surplus - np.minimum.accumulate(np.minimum(surplus, 0))


def rows(run, name):
    """A table of the run, as a dictionary for each row."""
    table = run.tables[name]
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
