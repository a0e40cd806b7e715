"""What an engine hands back. `results` turns it into a run folder."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.ground.handover import Change

CAUSES = ("isl_buffer", "downlink", "uplink", "no_route", "link_down", "hop_limit", "no_coverage")
ROUTING_CAUSES = slice(3, 6)  # of CAUSES: no_route, link_down and hop_limit
LATENCY_BIN_MS = 0.1
LATENCY_BINS = 100_000
LOAD_SAMPLES = 240
IP_AND_UDP_BYTES = 28  # iperf3's rates leave them out
REPLY_PATIENCE_S = 2  # a ping is lost only when it has been unanswered this long

Progress = Callable[[str, float], None]
"""Told what a run is doing, and how many scenario seconds are done."""


def quiet(doing: str, done_s: float) -> None:
    """The Progress that shows nothing."""


def load_interval_s(run_s: float) -> float:
    """How often link loads are recorded."""
    return float(max(1, math.ceil(run_s / LOAD_SAMPLES)))


def quantile(histogram: Ints, bin_width: float, share: float) -> float | None:
    """The middle of the bin that holds it; None for an empty histogram."""
    total = np.cumsum(histogram)
    if not total[-1]:
        return None
    return round((int(np.searchsorted(total, share * total[-1])) + 0.5) * bin_width, 6)


class PathChange(NamedTuple):
    time_s: float
    """When the first packet to arrive by this path was sent."""
    source: int
    destination: int
    satellites: list[int]


class Succession(NamedTuple):
    cluster: int
    lost_s: float
    resumed_s: float


@dataclass
class BurstCounts:
    """A value per burst of a session. Times and hops are sums over its delivered packets."""

    sent: Ints
    in_flight: Ints
    delivered: Ints
    latency_ms: Floats
    propagation_ms: Floats
    transmission_ms: Floats
    queueing_ms: Floats
    hops: Ints | Floats
    last_sent_s: Floats | None = None
    """When the last of its delivered packets was sent."""


@dataclass
class LinkCounts:
    """A row per satellite; a column for each of its five ports and one for its uplink."""

    packets: Ints
    bytes: Ints
    drops: Ints


@dataclass
class FlowResult:
    """An iperf3 flow, in iperf3's own figures. None where it gave none."""

    source: str
    destination: str
    protocol: str
    received_mbps: float | None = None
    datagrams: int | None = None
    datagrams_lost: int | None = None
    out_of_order: int | None = None
    retransmits: int | None = None
    error: str | None = None
    throughput: list[tuple[float, float]] = field(default_factory=list)
    """(time_s, Mbit/s) at the receiver."""


@dataclass
class PingResult:
    source: str
    destination: str
    duplicates: int
    samples: list[tuple[float, float | None]]
    """(time_s when sent, rtt_ms or None if lost)"""


@dataclass
class Measurements:
    engine: str
    complete: bool
    duration_s: float
    """Scenario seconds that were run."""
    setup_s: float
    packets_sent: int
    packets_delivered: int
    packets_in_flight: int
    drops: dict[str, int]
    packet_hops: int
    latency_sum_ms: float
    latency_histogram: Ints
    bursts: BurstCounts
    links: LinkCounts
    link_bytes: list[tuple[float, Ints]]
    """`links.bytes` as it stood at each of these times."""
    handovers: list[Change]
    paths: list[PathChange]
    signalling: dict[str, int]
    """Control messages times their hops, by kind."""
    takeovers: list[Succession]
    flows: list[FlowResult] = field(default_factory=list)
    pings: list[PingResult] = field(default_factory=list)
    error: str | None = None
    details: dict[str, Any] = field(default_factory=dict)
    """What only this engine knows; it goes into the summary as it is."""
    signalling_bytes: dict[str, int] = field(default_factory=dict)
    """The control messages' bytes times their hops, by kind."""
    unrouted: list[tuple[float, int]] = field(default_factory=list)
    """The drops with one of the ROUTING_CAUSES, as they stood at each of these times."""
