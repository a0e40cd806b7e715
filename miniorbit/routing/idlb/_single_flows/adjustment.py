"""Decides which flows get paths of their own.

Moving all of a direction's traffic at once would only move a hot spot. So the controller decides
flow by flow which ones leave an overloaded link. When a route changes, the flows that are better
off where they are stay there, and only the others and all new flows take the new route.
"""

from collections.abc import Iterable, Iterator, Mapping, Set

from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.idlb._route_order import SWITCH_S
from miniorbit.routing.idlb._single_flows.flow_rules import FlowRules
from miniorbit.routing.idlb._single_flows.flows import ActiveSession, Flow, Flows
from miniorbit.routing.idlb._single_flows.path_search import PathSearch
from miniorbit.routing.idlb.directions import Direction, Directions
from miniorbit.routing.idlb.routes import Routes, Target
from miniorbit.routing.idlb.tables import Labels
from miniorbit.routing.interface.actions import Action
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import FlowKey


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
        """New flows that must not be left to the cluster's routes."""
        self.routes_are_in_place = True
        """False while some of the routes' new rules are held back. The policy sets it."""

    def measure(self, rates_bps: Mapping[FlowKey, float], now: float) -> None:
        """Takes in the flows' counters. A new flow is taken to follow the cluster's routes."""
        arrived, ended = self._flows.measure(rates_bps, now)
        for flow in ended:
            self._rules.retire(flow, now)
        for flow in arrived:
            self._rules.retire(flow, now, hop_by_hop=True)
            target, path = self._default(flow)
            self._flows.move(flow, path, self._search.links_of(path))
            flow.exit = path[-2:]
            if self._must_have_rules(flow, target):
                self._unchecked.append(flow)

    def update(
        self, overloaded: Set[int], now: float, *, routes_changed: bool, new_step: bool
    ) -> Iterator[Action]:
        """Reconsiders the flows that cross a flagged link, or every flow if routes have changed.

        With `new_step`, each flow with rules of its own is also offered a return to the cluster's
        routes. That has nothing to do with the orbits' steps.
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
        return self._adjust(flows, now)

    def release(self, now: float) -> Iterator[Action]:
        """The changes of flows' rules that have waited for this time."""
        return self._rules.release(now)

    def expect(self, session: ActiveSession, now: float) -> Iterator[Action]:
        """Finds a path for an announced flow, before the counters show it at its new entry."""
        counted_s = session.from_s + self._knowledge.settings.update_interval_s / 2
        flow = self._flows.expect(session.entry, session.load, counted_s)
        flow.enters_s = session.from_s
        if self._must_have_rules(flow, self._default(flow)[0]):
            # A slow flow's first packet may be long in coming, and must still find its rules.
            flow.kept_until_s = counted_s + self._knowledge.settings.idle_timeout_s
        self._rules.retire(flow, now, hop_by_hop=True)
        return self._adjust([flow], now)

    def follow_handovers(
        self, satellite_of: Mapping[int, int], terminals: Set[int], now: float
    ) -> Iterator[Action]:
        """Reroutes the flows to `terminals` that have moved between this cluster's satellites.

        Packets for such a terminal now get the label of its new satellite.
        """
        for flow in self._flows.towards(terminals):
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
            old_path, path, wait_s = flow.path, self._choose(flow, target, default), 0.0
            if path != old_path:
                wait_s = self._wait_s(flow, path, target)
                self._flows.move(flow, path, self._search.links_of(path))
            is_default = path == default and not self._must_have_rules(flow, target)
            if flow in self._rules:
                needs_rules = path != old_path
            else:  # retired rules would keep the flow on its old path until they are removed
                is_diverted = bool(old_path) and path != old_path and now < flow.rules_until_s
                needs_rules = is_diverted or not is_default
            if path and needs_rules:
                yield from self._rules.install(flow, now, wait_s, old_path)
            if is_default and (self.routes_are_in_place or not path):
                self._rules.retire(flow, now)
            yield from self._announce(flow, target, max(now + wait_s, flow.enters_s))
            flow.exit = path[-2:]
        yield from self.release(now)

    def _choose(self, flow: Flow, target: Target | None, default: Path) -> Path:
        if target is None or not default:
            return default
        proposed = target
        if isinstance(target, Direction):
            proposed = self._directions.proposed(flow.entry, target)
        self._flows.book(flow, -1)
        path = self._search.choose(flow, target, proposed, default)
        self._flows.book(flow, +1)
        return path

    def _wait_s(self, flow: Flow, path: Path, target: Target | None) -> float:
        """How long the flow stays on its present path, while the new path's rules are installed.

        A switch that is late with its rule uses the cluster's route, which may lead back. If the
        present path is cut, waiting would only lose packets.
        """
        if target is None or not self._search.is_up(flow.path):
            return 0
        for place in range(1, len(path) - 1):
            if not set(path[:place]).isdisjoint(self._routes.path(path[place], target)):
                return SWITCH_S
        return 0

    # The additions in `idlb` override these two.

    def _must_have_rules(self, flow: Flow, target: Target | None) -> bool:
        """Whether the flow needs rules of its own even while it follows the cluster's route."""
        return False

    def _announce(self, flow: Flow, target: Target | None, from_s: float) -> Iterable[Action]:
        """The messages to other clusters about the path that the flow takes from this time on."""
        return ()
