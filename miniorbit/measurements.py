"""The measurements that an engine returns, which `miniorbit.results` turns into a run folder.

This module is at the top of the package because several layers share it: both engines, the results
and the report.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from miniorbit._queue_log import QueueSample
from miniorbit.arrays import Floats, Ints
from miniorbit.ground.handover import Change
from miniorbit.routing.interface._records import Record
from miniorbit.scenario._programs import ProgramResult
from miniorbit.world._tcp import TcpBursts
from miniorbit.world.shaping import ShapeChange

CAUSES = (
    "isl_buffer",
    "downlink",
    "uplink",
    "no_route",
    "link_down",
    "hop_limit",
    "no_coverage",
    "random_loss",
    "flow_setup",
    "aqm",
)
"""The causes for which a packet may be dropped."""
ROUTING_CAUSES = slice(3, 6)  # of CAUSES: no_route, link_down and hop_limit
LATENCY_BIN_MS = 0.1
LATENCY_BINS = 100_000
LOAD_SAMPLES = 240
IP_AND_UDP_BYTES = 28  # iperf3's rates leave these headers out
REPLY_PATIENCE_S = 2  # a ping that has been unanswered this long is lost, wherever it may be

Progress = Callable[[str, float], None]
"""A callback that gets what a run is doing, and how many scenario seconds are done."""


def quiet(doing: str, done_s: float) -> None:
    """Show no progress. This is the default `Progress` callback."""


def load_interval_s(run_s: float) -> float:
    """Return the seconds between samples of the link loads, in a run of this length."""
    return float(max(1, math.ceil(run_s / LOAD_SAMPLES)))


def quantile(histogram: Ints, bin_width: float, share: float) -> float | None:
    """Return a quantile of a histogram, such as the median for a `share` of 0.5.

    The result is the middle of the bin that holds the quantile, or None for an empty histogram.
    """
    total = np.cumsum(histogram)
    if not total[-1]:
        return None
    return round((int(np.searchsorted(total, share * total[-1])) + 0.5) * bin_width, 6)


class PathChange(NamedTuple):
    """A record that packets between two terminals began to take a new path of satellites."""

    time_s: float
    """When the first packet to arrive by this path was sent."""
    source: int
    destination: int
    satellites: list[int]

    @property
    def stops(self) -> list[int]:
        """The satellites and the gateways on the path. The gateway with number n appears as ~n."""
        return self.satellites


class RelayedPath(PathChange):
    """A path that passes gateways."""

    stops: list[int] = []  # noqa: RUF012


class PathLog:
    """Puts paths together from the legs that an engine logs.

    A packet carries only a digest of its earlier legs. So a gateway logs each leg that it has not
    seen before, under the digest that the packet then gets.
    """

    def __init__(self) -> None:
        self._stops: dict[int, list[int]] = {0: []}
        self.changes: list[PathChange] = []

    def add_leg(self, digest: int, earlier: int, satellites: list[int], gateway: int) -> None:
        """Records a leg that follows the `earlier` legs, and ends at a gateway."""
        self._stops[digest] = [*self._stops[earlier], *satellites, ~gateway]

    def add_arrival(self, last_leg: PathChange, earlier: int) -> None:
        """Records a new path, which ends with the satellites of `last_leg`."""
        if earlier:
            stops = self._stops[earlier] + last_leg.satellites
            last_leg = RelayedPath(*last_leg[:3], [stop for stop in stops if stop >= 0])
            last_leg.stops = stops
        self.changes.append(last_leg)


class Succession(NamedTuple):
    """A controller failover: when a cluster lost its controller, and when a successor took over."""

    cluster: int
    lost_s: float
    resumed_s: float


@dataclass
class BurstCounts:
    """The packet counts and delays of the traffic sessions, with one array item for each burst.

    A burst is a period in which a session sends. Delays and hops are sums over the burst's
    delivered packets.
    """

    sent: Ints
    in_flight: Ints
    delivered: Ints
    latency_ms: Floats
    propagation_ms: Floats
    transmission_ms: Floats
    queueing_ms: Floats
    hops: Ints | Floats
    last_sent_s: Floats | None = None
    """When the last of the burst's delivered packets was sent."""


@dataclass
class LinkCounts:
    """The traffic counters of all links.

    Each array has a row for each satellite. Its columns are the four inter-satellite links, the
    downlink and the uplink.
    """

    packets: Ints
    bytes: Ints
    drops: Ints


@dataclass
class FlowResult:
    """The result of an iperf3 flow, in iperf3's own figures. A missing figure is None."""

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
    congestion_control: str | None = None
    tcp_samples: list[tuple[float, int, float, int]] = field(default_factory=list)
    """At a TCP sender: time_s, the congestion window in bytes, the smoothed RTT in ms, and the
    retransmissions since the previous sample."""
    _sending_s: float = 0
    """In the simulator: the seconds over which `received_mbps` is the mean."""
    _counts: bool = True

    def _end_in_warm_up(self) -> None:
        """Leaves a flow that ended in the warm-up without figures."""
        self.received_mbps = self.datagrams = self.datagrams_lost = None
        self.out_of_order = self.retransmits = None
        self._counts = False


@dataclass
class PingResult:
    """The result of one series of pings between two sites."""

    source: str
    destination: str
    duplicates: int
    samples: list[tuple[float, float | None]]
    """(time_s when sent, rtt_ms) for each echo request. The RTT is None for a lost ping."""


@dataclass
class Measurements:
    """Everything that the emulator or the simulator measured in one run.

    The totals and the flows' figures leave the warm-up out. The bursts, and all that has a time,
    cover the whole run: `miniorbit.results` picks what counts.
    """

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
    """Figures that only this engine has. They go into the summary unchanged."""
    signalling_bytes: dict[str, int] = field(default_factory=dict)
    """The control messages' bytes times their hops, by kind."""
    unrouted: list[tuple[float, int]] = field(default_factory=list)
    """(time_s, count) samples of the running total of drops with one of the ROUTING_CAUSES."""
    link_changes: list[ShapeChange] = field(default_factory=list)
    """The changes to links' rates, delays, loss and buffers, by the scenario or by hand."""
    skipped: list[tuple[float, float]] = field(default_factory=list)
    """The start and end of each stretch without traffic that the simulator left out."""
    out_of_reach_s: dict[int, float] = field(default_factory=dict)
    """By terminal: how long it had a satellite, but no way to its PoP or to a gateway."""
    _islands: dict[str, Any] | None = None
    """The traffic whose ends were on satellites that no links join, as the summary gives it."""
    _actions: list[dict[str, Any]] = field(default_factory=list)
    """What was done by hand, from the live view, the prompt or a script: actions.csv's rows."""
    _records: list[Record] = field(default_factory=list)
    """The figures that the policy has recorded."""
    _reads: list[tuple[str, str]] = field(default_factory=list)
    """The files and variables that the policy has used in the emulator's controllers."""
    _convergence: list[tuple[float, str, int | None, int, float]] | None = None
    """The rows of convergence.csv. None if the app is not a policy."""
    _programs: list[ProgramResult] = field(default_factory=list)
    """A result for each of the scenario's programs. The simulator runs none."""
    _queues: list[QueueSample] = field(default_factory=list)
    _ecn_marks: int = 0
    _tcp_bursts: TcpBursts | None = None

    def without_skips(self, time_s: float) -> float:
        """Return how much of the run up to this time was really run."""
        skipped = self.skipped[: bisect.bisect(self.skipped, (time_s,))]
        return time_s - sum(min(until_s, time_s) - from_s for from_s, until_s in skipped)
