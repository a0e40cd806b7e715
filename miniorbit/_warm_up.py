"""Leaves the scenario's `warmup_s` out of an engine's counters.

An engine counts from time 0, reads its counters when the warm-up ends, and subtracts that reading
at the end of the run. So a packet belongs to the time at which it arrives or is dropped, and the
warm-up changes nothing in the network. docs/results.md has the rules for all figures.
"""

from collections.abc import Mapping
from typing import NamedTuple

from miniorbit.arrays import Ints
from miniorbit.measurements import LinkCounts, Measurements


class Reading(NamedTuple):
    """An engine's counters at one instant."""

    drops: dict[str, int]
    packet_hops: int
    loops: int
    latency_sum_ms: float
    latency_histogram: Ints
    links: LinkCounts
    ecn_marks: int


def subtract(measured: Measurements, warm_up: Reading) -> None:
    """Takes the warm-up's share out of a run's totals.

    A packet that is under way when the warm-up ends stays among those sent, so the books balance.
    """
    delivered, drops = int(warm_up.latency_histogram.sum()), less(measured.drops, warm_up.drops)
    measured.packets_sent -= delivered + sum(measured.drops.values()) - sum(drops.values())
    measured.packets_delivered -= delivered
    measured.drops = drops
    measured.packet_hops -= warm_up.packet_hops
    measured._ecn_marks -= warm_up.ecn_marks
    measured.latency_sum_ms -= warm_up.latency_sum_ms
    measured.latency_histogram = measured.latency_histogram - warm_up.latency_histogram
    pairs = zip(vars(measured.links).values(), vars(warm_up.links).values(), strict=True)
    measured.links = LinkCounts(*((total - earlier).clip(0) for total, earlier in pairs))
    if measured.details["loops"] is not None:
        measured.details["loops"] -= warm_up.loops


def less(counts: Mapping[str, int], earlier: Mapping[str, int]) -> dict[str, int]:
    """Each count less its earlier value. A count falls if drops turn out to have another cause."""
    return {name: max(0, count - earlier.get(name, 0)) for name, count in counts.items()}
