"""A reactive variant of IDLB. It is not the paper's protocol, which is in `routing/idlb`.

Each cluster sets a flow up when its first packet arrives, and picks the exit by the predicted delay
through the whole constellation. Every failure is sent to every controller.

A *flow* is all traffic from one terminal to another. A *segment* is a flow's path through this
cluster from one entry: a satellite, an input port and a label. *Siblings* are segments of the same
flow, which exist around a handover, or if the flow leaves the cluster and comes back. A segment's
*heading* is the satellite that it is routed towards, and the label that its packets get. An area's
*side* says whether northbound or southbound satellites serve the area.
"""

from collections.abc import Iterable, Mapping
from typing import ClassVar, NamedTuple

from miniorbit.ground.handover import RELEASE_SHARE
from miniorbit.routing.building_blocks.failure_flags import FailureFlags, Flagged
from miniorbit.routing.building_blocks.status import BusyLinks, Status
from miniorbit.routing.control.controller import patience_s
from miniorbit.routing.interface import events
from miniorbit.routing.interface.actions import (
    Hello,
    Match,
    Remove,
    Rule,
    Send,
    Wake,
    follow_rules,
    rules_along,
)
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.policy import Actions, Policy
from miniorbit.routing.reactive.balancer import Balancer
from miniorbit.routing.reactive.last_hop import LastHop, Location, Turn
from miniorbit.routing.reactive.min_cut import MinCutBalancer
from miniorbit.routing.reactive.segments import Segment, Segments
from miniorbit.routing.reactive.switching_table import GeographicSwitchingTable
from miniorbit.space.ports import GROUND, link_id

FLAG_BATCH_S = 0.02  # one failure raises flags at several satellites; they share one update


class ActiveSession(NamedTuple):
    """A message: the source of a running flow is being handed over to the receiver's cluster."""

    entry: Match
    load: float
    side: int | None


class ReleaseTerminal(NamedTuple):
    """An alarm: a terminal that was handed to another cluster has now given up its old link."""

    terminal: int


class AdoptRules(NamedTuple):
    """An alarm after a takeover: the other controllers have had time to answer the Hello."""

    rules: Mapping[Match, Rule]


class ApplyFlags(NamedTuple):
    """An alarm: update the routes for the failure flags that have gathered."""


class ReactiveIdlb(Policy):
    """One cluster's controller. It routes a flow when the flow's first packet enters."""

    monitors = "interfaces"
    first_guess: ClassVar[float] = 0.0
    """The load assumed for new flows until any is measured, as a share of a link's rate."""

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        super().__init__(knowledge, cluster)
        monitored = self.monitored(knowledge.clusters, cluster).tolist()
        self.status = Status(knowledge, monitored)
        self.flags = FailureFlags(knowledge, cluster)
        self.table = GeographicSwitchingTable(knowledge)
        self.last_hop = LastHop(knowledge, cluster, self.table)
        self.segments = Segments(self.first_guess)
        self.balancer = self.balancer_class()(
            knowledge, cluster, self.table, self.status, self.segments
        )
        self._surrounding = knowledge.clusters.surrounding(cluster)
        self._step, self._flags_pending = 0, False
        self._warned: set[int] = set()

    def balancer_class(self) -> type[Balancer]:
        """The class that chooses paths. A subclass overrides this to choose them differently."""
        return MinCutBalancer if self.knowledge.settings.path_selection == "min_cut" else Balancer

    def network_update(self, reports: events.Reports | None = None) -> Actions:
        """Takes in any reports, and reroutes the flows that overload or a change affects."""
        # Check status: failure flags for silent nodes, overload flags for busy links.
        if reports is not None:
            inactive = self.status.inactive
            self.status.check(reports)
            if self.status.inactive != inactive:
                silent = set(filter(self.owns, self.status.inactive))
                self.last_hop.set_failed(silent)
                yield from self.flags.set_silent(silent)
            for entry, rate_bps in reports.rates_bps.items():
                self.segments.measure(entry, rate_bps / self.knowledge.rates.isl_bps)
            if self.knowledge.settings.share_loads:
                yield Send(self._surrounding, BusyLinks(self.segments.busy_links()))

        # Update inter-cluster: the geographic switching table.
        topology_changed = self.table.update(self._step, self.flags.links)
        if topology_changed:
            yield from self.last_hop.keep_told()

        # Update intra-cluster: weighted k-shortest paths for the flows that may need new ones.
        if topology_changed:
            yield from self._reroute(self.segments)
        elif self.status.overloaded:
            yield from self._reroute(filter(self._is_flagged, self.segments))

    def on_reports(self, event: events.Reports, now: float) -> Actions:
        return self.network_update(event)

    def on_tick(self, event: events.Tick, now: float) -> Actions:
        self._step = event.step
        self.status.closing |= self._warned
        self._warned.clear()
        yield from self.flags.tick(event.step)
        yield from self.network_update()

    def on_shutdown_warning(self, event: events.ShutdownWarning, now: float) -> Actions:
        """Moves flows off a link that is about to shut down.

        If there is time, the move waits for the next Tick, when all clusters reroute together. A
        cluster that acted alone would send the flows over the pole, and its neighbours would send
        them back.
        """
        link = link_id(event.satellite, event.port)
        if self.knowledge.tick_precedes_shutdown:
            self._warned.add(link)
            return ()
        self.status.closing.add(link)
        return self._reroute(segment for segment in self.segments if link in segment.links)

    def on_link_change(self, event: events.LinkChange, now: float) -> Actions:
        mark = self.status.closing.discard if event.up else self.status.closing.add
        mark(link := link_id(event.satellite, event.port))
        self._warned.discard(link)
        yield from self.flags.link_changed(event)
        yield from self.network_update()

    def on_capacity_change(self, event: events.CapacityChange, now: float) -> Actions:
        link = self.status.set_capacity(event)
        return self._reroute(segment for segment in self.segments if link in segment.links)

    def on_new_flow(self, event: events.NewFlow, now: float) -> Actions:
        return self._route(self.segments.open(event.match), reinstall=True)

    def on_rule_expired(self, event: events.RuleExpired, now: float) -> Actions:
        self.segments.close(event.match)
        return ()

    def on_handover(self, event: events.Handover, now: float) -> Actions:
        yield from self.last_hop.handover(event)
        if not self.owns(event.new):
            release_s = event.time_s + event.overlap_s * RELEASE_SHARE
            yield Wake(release_s, ReleaseTerminal(event.terminal))
        for segment in self.segments:
            entry = segment.entry
            if entry.destination == event.terminal:
                yield from self._reroute([segment])
            elif entry[:3] == (event.old, GROUND, event.terminal) and event.new is not None:
                side = self.last_hop.side_of.get(entry.destination)
                session = ActiveSession(entry._replace(satellite=event.new), segment.load, side)
                yield Send([self.knowledge.cluster_of[event.new]], session)

    def on_takeover(self, event: events.Takeover, now: float) -> Actions:
        """Asks the other controllers where the terminals are. Meanwhile the old rules stay."""
        yield self.flags.announce_anew()
        yield Send(self.others, Hello())
        yield Wake(now + patience_s(self.knowledge.ephemeris), AdoptRules(event.rules))

    def on_alarm(self, event: events.Alarm, now: float) -> Actions:
        match event.reason:
            case AdoptRules(rules):
                return self._adopt(rules)
            case ReleaseTerminal(terminal):
                self.last_hop.release(terminal)
                return self._reroute_to(terminal)
            case _:  # ApplyFlags, or a subclass's Wake without a reason
                self._flags_pending = False
                return self.network_update()

    def on_message(self, event: events.Message, now: float) -> Actions:
        content = event.content
        if isinstance(content, Location):
            self.last_hop.hear(content)
            return self._reroute_to(content.terminal)
        if isinstance(content, ActiveSession):
            if content.side is not None:
                self.last_hop.side_of[content.entry.destination] = content.side
            return self._route(self.segments.open(content.entry, content.load))
        if isinstance(content, BusyLinks):
            self.status.shared[event.sender] = content.loads
        if isinstance(content, Turn):
            return [*self.last_hop.turn(content), *self._reroute_to(content.destination)]
        if isinstance(content, Flagged):
            self.flags.hear(event.sender, content)
            waiting, self._flags_pending = self._flags_pending, True
            return () if waiting else [Wake(now + FLAG_BATCH_S, ApplyFlags())]
        if isinstance(content, Hello):
            return self.flags.repeat_to(event.sender) + self.last_hop.repeat_to(event.sender)
        return ()

    def _adopt(self, rules: Mapping[Match, Rule]) -> Actions:
        """Rebuilds the segments from the rules that a failed controller left in the switches.

        Each flow keeps its installed path, if that path is still good.
        """
        for entry, rule in rules.items():
            if rule.watched and entry not in self.segments.by_entry:
                segment = self.segments.open(entry)
                segment.path = follow_rules(self.knowledge.constellation, rules, entry)
                segment.links = self.balancer.links_of(segment.path)
                self.segments.book(segment, +1)
                yield from self._route(segment, reinstall=True)

    def _is_flagged(self, segment: Segment) -> bool:
        """Whether the segment crosses an overloaded link, or ends at a node that has one."""
        overloaded, end = self.status.overloaded, segment.path[-1]
        return not overloaded.isdisjoint(segment.links) or not overloaded.isdisjoint(
            range(link_id(end, 1), link_id(end, GROUND))
        )

    def _reroute_to(self, terminal: int) -> Actions:
        return self._reroute(s for s in self.segments if s.entry.destination == terminal)

    def _reroute(self, segments: Iterable[Segment]) -> Actions:
        for segment in segments:
            if segment.entry in self.segments.by_entry:
                yield from self._route(segment)

    def _route(self, segment: Segment, *, reinstall: bool = False) -> Actions:
        """Chooses the segment's path, and installs the rules if the path or the label has changed.

        `reinstall` issues the rules in any case. A segment for which there is no path is closed.
        """
        heading = self.last_hop.heading(segment.entry)
        siblings = self.segments.of_flow(segment.entry)
        # Take the whole flow's load off the links during the search. Otherwise the flow would
        # avoid links that only its own traffic fills. `siblings` includes `segment`.
        for sibling in siblings:
            self.segments.book(sibling, -1)
        old_heading, segment.heading = segment.heading, heading
        path = self.balancer.choose(segment, heading.target) if heading else None
        changed = path != segment.path or not (
            heading and old_heading and heading.label == old_heading.label
        )
        if changed:
            segment.path, segment.links = path or (), self.balancer.links_of(path or ())
            self._merge_siblings(segment)
        for sibling in siblings:
            self.segments.book(sibling, +1)
        if heading and heading != old_heading:
            yield from self.last_hop.correct_side(segment.entry, heading)
        if not path:
            self.segments.close(segment.entry)
            yield Remove(segment.entry)
        elif changed or reinstall:
            yield from self._instructions(segment)
            # The new rules may have diverted a sibling (see `_merge_siblings`) to an exit that is
            # no nearer to the target than the sibling's entry, so its packets could loop. Such a
            # sibling entered nearer to the target than this segment did. Routing the sibling last
            # therefore leaves both with an exit that is nearer than their entries.
            for sibling in list(siblings):
                if sibling.heading and not self.balancer.leads_on(sibling, sibling.heading.target):
                    yield from self._route(sibling)

    def _merge_siblings(self, segment: Segment) -> None:
        """Updates the recorded paths of the siblings that the segment's new rules will divert.

        A rule matches on the input port, the flow and the label. Once two segments with the same
        label have crossed the same link, the switches cannot tell their packets apart, and both
        follow the rules that were installed last. Without this step a sibling's load would be
        booked on links that it no longer uses, and `_route` could not check its real exit.
        """
        for sibling in self.segments.of_flow(segment.entry):
            if sibling is segment or not (sibling.heading and segment.heading):
                continue
            if sibling.heading.label == segment.heading.label:
                for index, link in enumerate(sibling.links):
                    if link in segment.links:
                        shared_at = segment.links.index(link)
                        sibling.path = sibling.path[:index] + segment.path[shared_at:]
                        sibling.links = sibling.links[:index] + segment.links[shared_at:]
                        break

    def _instructions(self, segment: Segment) -> Actions:
        """The rules for the segment's path. A rule at any segment's entry reports its rate."""
        assert segment.heading is not None
        path, label = segment.path, segment.heading.label
        constellation, entries = self.knowledge.constellation, self.segments.by_entry
        deliver = self.owns(path[-1])
        for rule in rules_along(constellation, segment.entry, path, label, deliver=deliver):
            yield rule._replace(watched=True) if rule.match in entries else rule


Idlb = ReactiveIdlb  # its name in release 0.1
