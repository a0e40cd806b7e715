"""The flows that the switches' counters show in a cluster, and the load they put on its links."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.interface.table_rules import FlowKey
from miniorbit.space.ports import GROUND, link_id

STEADY = 0.9  # a counter that keeps this share of its rate still has the whole flow
FlowId = tuple[int, int, int]
"""Source, destination and connection."""


class ActiveSession(NamedTuple):
    """A message: a running flow is about to enter the receiver's cluster at a new place."""

    entry: FlowKey
    load: float
    from_s: float


@dataclass(slots=True, eq=False)
class Flow:
    """One flow's way through the cluster."""

    entry: FlowKey
    """Where the flow enters the cluster, and the label that it has from there on."""
    load: float = 0.0
    """The flow's rate, as a share of a link's rate."""
    path: Path = ()
    """Ends at the serving satellite or at an interface node. Empty until it has been placed."""
    links: list[int] = field(default_factory=list)
    exit: Path = ()
    """The last link of its path, as the next cluster knows it."""
    enters_s: float = 0.0
    """When the flow starts to use an entry that was announced in advance."""
    expected_until_s: float = 0.0
    """Until this time the counters do not yet show the announced entry, and are ignored."""
    kept_until_s: float = 0.0
    """Until this time the flow has not ended, even if no counter shows it."""
    rules_until_s: float = 0.0
    """Until this time the switches hold some of its retired rules."""

    def is_flagged(self, overloaded: Set[int]) -> bool:
        """Whether the flow crosses an overloaded link, or ends at a node that has one."""
        if not overloaded.isdisjoint(self.links):
            return True
        end = self.path[-1] if self.path else -1
        return not overloaded.isdisjoint(range(link_id(end, 1), link_id(end, GROUND)))


class Flows:
    """A cluster's flows, and the load that they put on each link.

    A link's load is the sum of its flows' rates. Unlike a port's counter, that sum is right again
    the moment a flow is moved.
    """

    def __init__(self, link_bps: float, overload: float) -> None:
        self._link_bps, self._overload = link_bps, overload + 1e-9
        self._limits: dict[int, float] = {}  # the overload thresholds of links with another rate
        self._last_bps: Mapping[FlowKey, float] = {}
        self._by_id: dict[FlowId, Flow] = {}
        self._by_entry: dict[FlowKey, Flow] = {}
        self._once_overloaded: set[int] = set()
        self.link_load: defaultdict[int, float] = defaultdict(float)

    def __iter__(self) -> Iterator[Flow]:
        return iter(self._by_id.values())

    def towards(self, terminals: Set[int]) -> list[Flow]:
        """The flows whose destination is one of these terminals."""
        return [flow for key, flow in self._by_id.items() if key[1] in terminals]

    def overloaded(self) -> set[int]:
        """The links whose flows add up to more than the overload threshold."""
        if self._once_overloaded or self._limits:
            load, limits = self.link_load, self._limits
            self._once_overloaded = {
                link
                for link in (*self._once_overloaded, *limits)
                if load[link] > limits.get(link, self._overload)
            }
        return self._once_overloaded

    def set_capacity(self, link: int, share: float) -> None:
        """Records that a link's rate is this share of the usual rate."""
        self._limits[link] = share * self._overload

    def measure(
        self, rates_bps: Mapping[FlowKey, float], now: float
    ) -> tuple[list[Flow], list[Flow]]:
        """Updates the loads. Returns the flows that are new at their entry, and the ended flows."""
        last_bps, self._last_bps = self._last_bps, rates_bps
        by_entry, link_bps, counted = self._by_entry, self._link_bps, 0
        elsewhere, changed = [], []
        for key, bps in rates_bps.items():
            if (flow := by_entry.get(key)) is not None:
                counted += 1
                if abs(bps / link_bps - flow.load) > 0.03 * flow.load:
                    changed.append(flow)
            elif bps:
                elsewhere.append(key)
        missing = [f for f in self if f.entry not in rates_bps] if counted < len(by_entry) else []
        arrived = []
        for key in elsewhere:  # a new flow, or one that has moved and left its old counter behind
            flow = self._by_id.get(_flow_id(key))
            if flow is None or (
                now >= flow.expected_until_s
                and _liveliness(key, rates_bps, last_bps)
                > _liveliness(flow.entry, rates_bps, last_bps)
            ):
                # A new counter has missed some packets, so a flow's known load may be the truer.
                load = max(rates_bps[key] / link_bps, flow.load if flow else 0)
                arrived.append(self.expect(key, load, now))
        for flow in changed:
            if now > flow.expected_until_s:
                self.book(flow, -1)
                flow.load = rates_bps[flow.entry] / link_bps
                self.book(flow, +1)
        ended = [f for f in missing if now > max(f.expected_until_s, f.kept_until_s)]
        for flow in ended:
            self.book(flow, -1)
            del by_entry[flow.entry], self._by_id[_flow_id(flow.entry)]
        return arrived, ended

    def expect(self, entry: FlowKey, load: float, until_s: float) -> Flow:
        """Records that a flow enters at `entry`, whatever the counters say before `until_s`."""
        flow = self._by_id.setdefault(_flow_id(entry), Flow(entry))
        self.move(flow, (), [])
        self._by_entry.pop(flow.entry, None)
        self._by_entry[entry] = flow
        flow.entry, flow.load, flow.expected_until_s = entry, load, until_s
        return flow

    def move(self, flow: Flow, path: Path, links: list[int]) -> None:
        """Puts the flow, and its load, on another path."""
        self.book(flow, -1)
        flow.path, flow.links = path, links
        self.book(flow, +1)

    def book(self, flow: Flow, sign: int) -> None:
        """Adds the flow's load to its links, or with a sign of -1 takes it off."""
        load, link_load = sign * flow.load, self.link_load
        overload = self._overload
        for link in flow.links:
            link_load[link] = total = link_load[link] + load
            if total > overload:
                self._once_overloaded.add(link)


def _flow_id(key: FlowKey) -> FlowId:
    return key.source, key.destination, key.connection


def _liveliness(
    key: FlowKey, rates_bps: Mapping[FlowKey, float], last_bps: Mapping[FlowKey, float]
) -> tuple[int, float]:
    """Ranks a flow's counters, to tell at which entry the flow is now.

    A steady counter ranks highest, then a new counter, then a falling one, then an idle one.
    """
    bps, before = rates_bps.get(key, 0), last_bps.get(key, 0)
    return (0 if not bps else 2 if not before else 3 if bps >= STEADY * before else 1), bps
