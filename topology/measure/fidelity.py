"""How closely the machine kept to the model, and whether that is close enough."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.measurements import quantile

from ..engine.tables import LATENESS_BIN_MS
from ..parts import EmulationParts

MOST_LOST = 1e-5
# The share of packets that may come too late for their place in a queue. Their lateness is not in
# the percentiles, so the limit is a tenth of the 1% that p99 leaves out.
MOST_MISSED_TURNS = 1e-3
NOTABLE_STEAL = 0.01  # this share of stolen CPU time can alone make 1% of the packets late
SHARES = {"p50": 0.5, "p99": 0.99, "max": 1}
LIMITS_MS = (
    ("packet_lateness_ms", "p50", 0.5, "half the packets were late by"),
    ("packet_lateness_ms", "p99", 10, "1% of the packets were late by"),
    ("host_packet_lateness_ms", "p50", 0.5, "half the hosts' packets were late by"),
    ("host_packet_lateness_ms", "p99", 10, "1% of the hosts' packets were late by"),
    ("link_update_lateness_ms", "p99", 50, "1% of the link updates were late by"),
    ("control_lag_ms", "p50", 50, "half the control round trips were slowed by"),
    ("control_lag_ms", "p99", 250, "1% of the control round trips were slowed by"),
)


def fidelity(
    emulation: EmulationParts, sent: int, lost_by_machine: int | None, surplus: int = 0
) -> dict[str, Any]:
    """The figures of how late the machine ran, together with the verdict on them.

    Times are in scenario milliseconds, except `link_update_work_ms`, which is real time.
    """
    slowdown, header = emulation.options.slowdown, emulation.engine.tables.header
    bin_ms = LATENESS_BIN_MS / slowdown
    figures = {
        "packets_lost_by_machine": lost_by_machine,
        "surplus_packets": surplus,
        "packets_that_missed_their_turn": int(header["missed_turns"]),
        "packet_lateness_ms": _binned_spread(header["lateness"], bin_ms),
        "host_packet_lateness_ms": _binned_spread(header["host_lateness"], bin_ms),
        "link_update_lateness_ms": _spread(emulation.orbits.lateness_ms),
        "link_update_work_ms": _spread(emulation.orbits.work_ms),
        "control_lag_ms": _spread(emulation.control_plane.lag_ms),
        "processor_time_stolen": emulation.steal.share(),
    }
    return verdict(figures, sent, slowdown) | figures


def verdict(figures: dict[str, Any], sent: int, slowdown: float) -> dict[str, Any]:
    """Judges whether the machine kept up. If not, gives the reasons and suggests a slowdown."""
    reasons, excess = [], 1.0
    if (lost := figures["packets_lost_by_machine"] or 0) > MOST_LOST * sent:
        reasons.append(f"the machine lost {lost:,} of {sent:,} packets")
    # With an ordinary app the machine's losses are unknown, and copies may be the app's own.
    surplus = figures.get("surplus_packets", 0)
    if surplus > MOST_LOST * sent and figures["packets_lost_by_machine"] is not None:
        reasons.append(f"{surplus:,} more packets arrived or were dropped than were sent")
    if (missed := figures.get("packets_that_missed_their_turn", 0)) > MOST_MISSED_TURNS * sent:
        reasons.append(f"{missed:,} of {sent:,} packets were too late for their turn in a queue")
    for figure, statistic, limit_ms, words in LIMITS_MS:
        if (value_ms := figures[figure][statistic] or 0) > limit_ms:
            reasons.append(f"{words} {value_ms:.3g} ms or more (limit {limit_ms:g})")
            excess = max(excess, value_ms / limit_ms)
    if reasons and (stolen := figures["processor_time_stolen"]) >= NOTABLE_STEAL:
        reasons.append(f"this virtual machine's host took {stolen:.0%} of its processor time")
    # Lateness grows much faster than the shortage of time, so a modest step is usually enough.
    suggested = (
        math.ceil(slowdown * (1.5 if excess < 10 else 2 if excess < 100 else 3))
        if reasons
        else None
    )
    return {
        "verdict": "fell behind" if reasons else "kept up",
        "reasons": reasons,
        "suggested_slowdown": suggested,
    }


def _spread(values: Sequence[float]) -> dict[str, float | None]:
    return {
        name: round(float(np.quantile(values, share)), 3) if values else None
        for name, share in SHARES.items()
    }


def _binned_spread(counts: Ints, bin_ms: float) -> dict[str, float | None]:
    return {name: quantile(counts, bin_ms, share) for name, share in SHARES.items()}
