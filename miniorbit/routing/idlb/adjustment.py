"""The flow-specific interface adjustment of Algorithm 1: single flows get paths of their own.

Moving all of a direction's traffic at once would only move a hot spot. So the controller decides
flow by flow which ones leave an overloaded link. When a route changes, the flows that are better
off where they are stay there, and only the others and all new flows take the new route.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import NamedTuple

from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.idlb.directions import Direction, Directions
from miniorbit.routing.idlb.flow_rules import FlowRules
from miniorbit.routing.idlb.flows import Flow, Flows
from miniorbit.routing.idlb.path_search import PathSearch
from miniorbit.routing.idlb.routes import Routes, Target
from miniorbit.routing.idlb.tables import Labels
from miniorbit.routing.interface.actions import Action, Send
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import FlowKey


class ActiveSession(NamedTuple):
    """A message: a running flow is about to enter the receiver's cluster at a new place."""

    entry: FlowKey
    load: float
    from_s: float


class Adjustment:
    """Knows the path of each flow in the cluster, and changes it where that pays."""

    def __init__(
        self,
        knowledge: Knowledge,
        cluster: int,
        labels: Labels,
        directions: Directions,
        routes: Routes,
        flows: Flows,
        search: PathSearch,
    ) -> None:
        self._knowledge, self._cluster, self._labels = knowledge, cluster, labels
        self._directions, self._routes, self._search = directions, routes, search
        self._flows, self._rules = flows, FlowRules(knowledge)
        self._unchecked: list[Flow] = []
        """New flows that the cluster's routes would send back to their previous cluster."""

    def measure(self, rates_bps: Mapping[FlowKey, float], now: float) -> None:
        """Takes in the flows' counters. A new flow is taken to follow the cluster's routes."""
        arrived, ended = self._flows.measure(rates_bps, now)
        for flow in ended:
            self._rules.retire(flow, now)
        for flow in arrived:
            self._rules.retire(flow, now)
            target, path = self._default(flow)
            self._flows.move(flow, path, self._search.links_of(path))
            flow.exit = path[-2:]
            if isinstance(target, Direction) and self._directions.turns_back(flow.entry, target):
                self._unchecked.append(flow)

    def update(
        self, overloaded: Set[int], now: float, *, routes_changed: bool, new_step: bool
    ) -> Iterator[Action]:
        """Reconsiders the flows that cross a flagged link, or every flow if routes have changed.

        Once a step, each flow with rules of its own is also offered a return to the cluster's
        routes.
        """
        flows, self._unchecked = self._unchecked, []
        if routes_changed:
            flows = list(self._flows)
        elif (booked := self._flows.overloaded()) or overloaded or (new_step and self._rules):
            flagged = booked | overloaded
            flows += [
                flow
                for flow in self._flows
                if (flagged and flow.is_flagged(flagged)) or (new_step and flow in self._rules)
            ]
        if flows:
            yield from self._adjust(flows, now)
        yield from self._rules.remove_retired(now)

    def expect(self, session: ActiveSession, now: float) -> Iterator[Action]:
        """Finds a path for an announced flow, before the counters show it at its new entry."""
        counted_s = session.from_s + self._knowledge.settings.update_interval_s / 2
        flow = self._flows.expect(session.entry, session.load, counted_s)
        flow.enters_s = session.from_s
        self._rules.retire(flow, now)
        return self._adjust([flow], now)

    def follow_handovers(
        self, satellite_of: Mapping[int, int], terminals: Set[int], now: float
    ) -> Iterator[Action]:
        """Reroutes the flows to `terminals` that have moved between this cluster's satellites.

        Packets for such a terminal now get the label of its new satellite.
        """
        for flow in [flow for flow in self._flows if flow.entry.destination in terminals]:
            satellite = satellite_of.get(flow.entry.destination)
            if satellite is not None and self._knowledge.cluster_of[satellite] == self._cluster:
                old = self._labels.satellite(flow.entry.label)
                if (
                    old != satellite
                    and old is not None
                    and self._knowledge.cluster_of[old] == self._cluster
                ):
                    entry = flow.entry._replace(label=self._labels.of_satellite[satellite])
                    yield from self.expect(ActiveSession(entry, flow.load, now), now)

    def _default(self, flow: Flow) -> tuple[Target | None, Path]:
        """The flow's target by the geographic switching table, and the cluster's route to it."""
        satellite, _, _, _, label, _ = flow.entry
        target: Target | None = self._directions.of(satellite, label)
        if target is None:
            target = self._labels.satellite(label)
            if target is None or self._knowledge.cluster_of[target] != self._cluster:
                return None, ()
        return target, self._routes.path(satellite, target)

    def _adjust(self, flows: Iterable[Flow], now: float) -> Iterator[Action]:
        """Chooses each flow's path, and gives the flow its own rules if that is not the default."""
        for flow in flows:
            target, default = self._default(flow)
            path, proposed = default, target
            if isinstance(target, Direction):
                proposed = self._directions.proposed(flow.entry, target)
            if default and proposed is not None and target is not None:
                self._flows.book(flow, -1)
                path = self._search.choose(flow, target, proposed, default)
                self._flows.book(flow, +1)
            moved, has_rules = path != flow.path, flow in self._rules
            if moved:
                self._flows.move(flow, path, self._search.links_of(path))
                yield from self._hand_on(flow, max(now, flow.enters_s))
            if path and (moved if has_rules else path != default):
                yield from self._rules.install(flow, now)
            if path == default:
                self._rules.retire(flow, now)

    def _hand_on(self, flow: Flow, from_s: float) -> Iterator[Send]:
        """Tells the next cluster when a running flow changes the link by which it enters there.

        That cluster's rules for the flow start at the old entry. Without the message it would take
        an update to notice the change, and so would each later cluster.
        """
        before, flow.exit = flow.exit, flow.path[-2:]
        if flow.exit != before and len(flow.exit) == 2:
            near, far = flow.exit
            if (cluster := self._knowledge.cluster_of[far]) != self._cluster:
                in_port = self._knowledge.constellation.wiring[far][near]
                entry = flow.entry._replace(satellite=far, in_port=in_port)
                yield Send([cluster], ActiveSession(entry, flow.load, from_s))
