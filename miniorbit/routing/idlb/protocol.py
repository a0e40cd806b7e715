"""Independent Distributed Load-balanced routing (Roth, Brandt and Bischl, arXiv:2209.05984).

`network_update` is the paper's Algorithm 1. The handlers below it decide when it runs, and deal
with what cannot wait for an update: handovers, and misses in an ingress's cache of rules.
`tables.py` shows the rules. This is `idlb-plain`: section IV of the paper, with no additions.

In the paper's notation, n_c are the cluster's own satellites, and n_int are its *interface nodes*:
the satellites of neighbouring clusters to which it has links.
"""

from collections.abc import Iterable
from typing import NamedTuple

from miniorbit.ground.addresses import area_of
from miniorbit.ground.seam import EITHER
from miniorbit.routing.building_blocks.failure_flags import OwnFailures
from miniorbit.routing.building_blocks.status import BUSY, BusyLinks, Status
from miniorbit.routing.control.controller import patience_s
from miniorbit.routing.forecast import Failures
from miniorbit.routing.idlb import tables
from miniorbit.routing.idlb._route_order import RouteOrder
from miniorbit.routing.idlb._shortcuts import GivenShortcuts, Shortcut
from miniorbit.routing.idlb._single_flows.adjustment import Adjustment
from miniorbit.routing.idlb._single_flows.flow_rules import FlowRulesDue
from miniorbit.routing.idlb._single_flows.flows import ActiveSession, Flows
from miniorbit.routing.idlb._single_flows.path_search import PathSearch
from miniorbit.routing.idlb._single_flows.tracking import Tracking
from miniorbit.routing.idlb.area_map import next_clusters
from miniorbit.routing.idlb.areas import NearestClusters
from miniorbit.routing.idlb.borders import Borders, GridChange
from miniorbit.routing.idlb.directions import Directions
from miniorbit.routing.idlb.ingress import Ingress
from miniorbit.routing.idlb.routes import Routes
from miniorbit.routing.idlb.sides import SideChanges, Sides
from miniorbit.routing.idlb.terminals import Location, Release, Terminals
from miniorbit.routing.idlb.weights import Weights
from miniorbit.routing.interface import events
from miniorbit.routing.interface.actions import Action, Hello, Send, Wake
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.policy import Actions, Policy
from miniorbit.routing.interface.table_rules import RemoveTableRule, TableRule
from miniorbit.space.ports import GROUND


class UpdateDue(NamedTuple):
    """An alarm: run a network update, without waiting for the next reports."""


class SidesDue(NamedTuple):
    """An alarm: announce the batch of terminals that have changed sides."""


class AnswersDue(NamedTuple):
    """An alarm after a takeover: the other controllers have had time to answer the Hello."""


class PlainIdlb(Policy):
    """The paper's IDLB, as one cluster's controller. It installs routes before traffic comes."""

    monitors = "interfaces"

    @classmethod
    def switching_table(
        cls, knowledge: Knowledge, cluster: int, step: int, failures: Failures
    ) -> list[tuple[int, ...]]:
        return next_clusters(knowledge, cluster, step, failures)

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        super().__init__(knowledge, cluster)
        self.labels = labels = tables.Labels(knowledge)
        self.status = Status(knowledge, self.monitored(knowledge.clusters, cluster).tolist())
        self.failures = OwnFailures(knowledge)
        self.borders = Borders(knowledge, cluster)
        self.weights = Weights(knowledge, cluster)
        self.areas = NearestClusters(knowledge)
        directions_class, adjustment_class = self._classes()
        self.directions = directions_class(knowledge, cluster, labels)
        self.routes = Routes(knowledge, cluster, labels)
        self._route_order = RouteOrder(knowledge, self.weights)
        self.terminals = Terminals(knowledge, cluster, labels, self.areas)
        self._shortcuts = GivenShortcuts(knowledge, cluster, self.areas)
        self.sides = Sides(self.others)
        self.ingress = Ingress(knowledge, cluster, labels, self.areas, self.terminals, self.sides)
        self.flows = Flows(knowledge.rates.isl_bps, knowledge.settings.overload)
        search = PathSearch(knowledge, cluster, self.weights, self.status, self.flows.link_load)
        self.adjustment = adjustment_class(
            knowledge, cluster, labels, self.directions, self.routes, self.flows, search
        )
        self._tracking = Tracking(self.flows, self.adjustment, self.ingress, self.terminals)
        self._surrounding = knowledge.clusters.surrounding(cluster)
        self._step, self._tick_s, self._started = 0, 0.0, False
        self._updates_due_s: list[float] = []  # the alarms that are set, the earliest last

    def network_update(self, now: float, reports: events.Reports | None = None) -> Actions:
        """Runs Algorithm 1, the network update. Without reports, only topology changes count."""
        # Check status, of the cluster's nodes (n_c) and its interface nodes (n_int). A node with
        # no update is no longer active and gets the failure flag. Overload flags come from the
        # reports, and inter-plane warnings from the orbits. Then update the topology.
        if reports is not None:
            self.status.check(reports)
            self.failures.silent = {node for node in self.status.inactive if self.owns(node)}
            self.adjustment.measure(reports.flows_bps, now)
        dead = self.failures.dead_satellites(self.owns)
        failed = self.failures.links(dead)
        topology_changed = self.weights.update(self._step, failed, self.status.inactive)
        yield from self.terminals.set_dead(dead)
        yield from self.borders.check(self._step, failed, dead, now)

        # Update inter-cluster: the geographic switching table. It gives each area's nearest
        # cluster, and each cluster's direction, which is a set of interface nodes.
        if self.areas.update(self._step, self.borders.failures):
            yield from self.terminals.follow_areas(now)
            yield from self._update_shortcuts(self.terminals.satellite_of)
            yield from self.ingress.refresh()
        agreed_s = max(self._tick_s, self.borders.known_to_all_s)
        table_changes = self.directions.update(self.areas.grid, agreed_s, now)

        # Update intra-cluster: weighted shortest paths from every active node (n_src) to the set of
        # n_dst from the geographic switching table. Single flows get the flow-specific interface
        # adjustment instead: the best of the weighted k-shortest paths to n_proposed.
        weights = self.weights.with_flags(self.status.overloaded)
        routes, old_routes = self.routes.update(weights, self.directions.in_use)
        changed = topology_changed or bool(table_changes or routes)
        flow_rules = self._tracking.update(
            self.status.overloaded, now, has_reports=reports is not None, routes_changed=changed
        )

        # Set instructions and distribute them. No rule is sent before the rules that it leads to,
        # and a route that turns round changes from its far end, in several rounds.
        routes = self._route_order.release(routes, old_routes, now, self.status.overloaded)
        self.adjustment.routes_are_in_place = self._route_order.next_round_s is None
        yield from (*flow_rules, *routes, *table_changes, *old_routes)
        if self.terminals.changed:
            yield from self._follow_terminals(now)
        for due_s in (self.directions.next_change_s, self._route_order.next_round_s):
            if due_s is not None:
                yield from self._update_at(due_s)

    def look_ahead(self, step: int) -> None:
        self.knowledge.forecast.prepare_areas(step)
        for when in (step, step + 1):
            self.knowledge.grids.grid(when, self.borders.failures)

    def on_reports(self, event: events.Reports, now: float) -> Actions:
        yield from self.network_update(now, event)
        if self.knowledge.settings.share_loads:
            busy = {link: load for link, load in self.flows.link_load.items() if load > BUSY}
            yield Send(self._surrounding, BusyLinks(busy))

    def on_tick(self, event: events.Tick, now: float) -> Actions:
        self._step, self._tick_s = event.step, now
        self.failures.tick(event.step)
        if self._started:
            return self.network_update(now)
        # The first update waits for the initial state, whose events come with the first Tick.
        self._started = True
        self.areas.update(event.step, self.borders.failures)
        return [*tables.fixed_rules(self.knowledge, self.cluster), *self._update_at(now)]

    def on_link_change(self, event: events.LinkChange, now: float) -> Actions:
        """Schedules an update after a failure or a repair.

        One failure makes several satellites report, so the update waits for the furthest of them.
        """
        if self.failures.link_changed(event):
            return self._update_at(now + self.knowledge.cluster_delay_s)
        return ()

    def on_capacity_change(self, event: events.CapacityChange, now: float) -> Actions:
        link = self.status.set_capacity(event)
        self.flows.set_capacity(link, self.status.capacity[link])
        self._tracking.capacity_changed = True
        return self._update_at(now)

    def on_new_flow(self, event: events.NewFlow, now: float) -> Actions:
        if event.match.in_port == GROUND:
            return self.ingress.fill(event.match.satellite, event.match.destination)
        return ()

    def on_table_rule_expired(self, event: events.TableRuleExpired, now: float) -> Actions:
        self.ingress.forget(event.satellite, event.pattern)
        return ()

    def on_handover(self, event: events.Handover, now: float) -> Actions:
        terminal, new = event.terminal, event.new
        yield from self._follow_terminals(now, self.terminals.handover(event, now))
        if new is None:
            return
        if self.owns(new) and self.areas.side(area_of(terminal)) == EITHER:
            side = self.areas.side_served_by(area_of(terminal), new, event.step)
            if self.sides.note(terminal, side, event.time_s):
                yield Wake(now + self.knowledge.cluster_delay_s, SidesDue())
        for session in self._tracking.sessions_of(event, new):
            yield Send([self.knowledge.cluster_of[new]], session)

    def on_message(self, event: events.Message, now: float) -> Actions:
        content, sender = event.content, event.sender
        if isinstance(content, Location):
            yield from self._follow_terminals(now, self.terminals.hear(content, now))
        elif isinstance(content, ActiveSession):
            yield from self._tracking.expect(content, now)
        elif isinstance(content, Shortcut):
            yield from self._take_shortcut(sender, content)
        elif isinstance(content, SideChanges):
            self.sides.hear(content)
            yield from self.ingress.refresh(map(area_of, content.terminals))
        elif isinstance(content, BusyLinks):
            self.status.shared[sender] = content.loads
        elif isinstance(content, GridChange):
            # No direction changes before all have heard, so one update serves all news until then.
            self.borders.hear(sender, content)
            yield from self._update_at(max(now, self.borders.known_to_all_s))
        elif isinstance(content, Hello):
            yield from self.borders.repeat_to(sender, now)
            yield from self.terminals.repeat_to(sender)
            yield from self.sides.repeat_to(sender, self.terminals.served())
            yield from self._shortcuts.repeat_to([sender])
            for terminal in self.terminals.shortcuts.given_by(sender):  # the sender gives new ones
                yield from self._take_shortcut(sender, Shortcut(terminal, None))

    def on_alarm(self, event: events.Alarm, now: float) -> Actions:
        reason = event.reason
        if isinstance(reason, UpdateDue):
            del self._updates_due_s[-1:]
            yield from self.network_update(now)
        elif isinstance(reason, FlowRulesDue):
            yield from self.adjustment.release(max(now, reason.due_s))
        elif isinstance(reason, Release):
            yield from self._follow_terminals(now, self.terminals.use_latest(reason.terminal))
        elif isinstance(reason, SidesDue):
            yield self.sides.announce()
        elif isinstance(reason, AnswersDue):
            yield from self.terminals.forget_departed()
            yield from self.ingress.refresh()

    def on_takeover(self, event: events.Takeover, now: float) -> Actions:
        """Computes the routes afresh, and removes the failed controller's rules that are obsolete.

        The routes mostly come out as they were. The old rules for terminals are trusted until the
        other controllers have repeated where the terminals are.
        """
        actions = list(self.network_update(now))
        yield from actions
        needed = {(s, a.pattern) for a in actions if type(a) is TableRule for s in a.satellites}
        for rule in event.table_rules:
            (satellite,), pattern = rule.satellites, rule.pattern
            if pattern.priority == tables.DEFAULT or pattern.table == tables.COUNT:
                continue
            if pattern.table != tables.LABEL:
                keep = (satellite, pattern) in needed
            elif keep := pattern.in_port == GROUND:
                self.ingress.note(satellite, pattern)
            else:
                keep = self.terminals.adopt(rule, now)
            if not keep:
                yield RemoveTableRule(rule.satellites, pattern)
        yield self.borders.announce(now)
        yield Send(self.others, Hello())
        yield from self._shortcuts.repeat_to(self.others)
        yield from self._update_shortcuts(self.terminals.satellite_of)
        yield Wake(now + patience_s(self.knowledge.ephemeris), AnswersDue())

    def _classes(self) -> tuple[type[Directions], type[Adjustment]]:
        """The two parts that the additions in `idlb` replace."""
        return Directions, Adjustment

    def _follow_terminals(self, now: float, changes: Iterable[Action] = ()) -> list[Action]:
        """Returns `changes`, with the rules and shortcuts that moved terminals need."""
        actions, terminals = list(changes), self.terminals
        if not terminals.changed:
            return actions
        changed, terminals.changed = terminals.changed, set()
        flow_rules = self.adjustment.follow_handovers(terminals.satellite_of, changed, now)
        actions += self._update_shortcuts(sorted(changed))
        return [*flow_rules, *actions, *self.ingress.refresh(map(area_of, changed))]

    def _update_shortcuts(self, terminals: Iterable[int]) -> Actions:
        return self._shortcuts.update(self.terminals.satellite_of, terminals)

    def _take_shortcut(self, sender: int, shortcut: Shortcut) -> Actions:
        yield self.terminals.shortcuts.hear(sender, shortcut)
        yield from self.ingress.refresh([area_of(shortcut.terminal)])

    def _update_at(self, due_s: float) -> Actions:
        """Schedules a network update, unless another is already due by that time."""
        if not self._updates_due_s or due_s < self._updates_due_s[-1]:
            self._updates_due_s.append(due_s)
            yield Wake(due_s, UpdateDue())
