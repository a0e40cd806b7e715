"""Resolves the last hop: from a terminal's area to the satellite that serves the terminal.

Packets first travel towards the *anchor*, the satellite over the destination's area. The anchor's
cluster is the area's *nearest cluster*. The serving satellite may lie outside that cluster, so its
controller sends the terminal's location there, and to the next nearest cluster before the orbits
make that one the nearest. Locations are never sent to all controllers.

A *side* is the northbound or the southbound half of the constellation. With a seam, an area is
served from one side at a time. Without a seam, an area has an anchor and a nearest cluster on each
side, and both clusters get the location. The ingress tries the nearer side. If the terminal is
served from the other side, the flow's first packets take the long way, and the ingress gets a
`Turn` message.
"""

from typing import NamedTuple

from miniorbit.ground.addresses import area_of
from miniorbit.routing.interface.actions import UNLABELLED, Match, Send
from miniorbit.routing.interface.events import Handover
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.reactive.switching_table import (
    FIRST_SATELLITE_LABEL,
    FIRST_SIDE_LABEL,
    GeographicSwitchingTable,
)


class Location(NamedTuple):
    """A message: this satellite, or none, has served the terminal since `since_s`."""

    terminal: int
    satellite: int | None
    since_s: float
    unannounced: bool = False
    """The old satellite may have failed, and so not have told the receiver of the handover."""


class Turn(NamedTuple):
    """A message for a flow's ingress: send packets for `destination` to this side from now on."""

    source: int
    destination: int
    side: int
    relayed: bool = False
    """True once a cluster that knows where the source is has passed the message on."""


class Heading(NamedTuple):
    """Where a cluster routes a flow's packets, and with which label."""

    target: int
    """The serving satellite if that is known, and otherwise the anchor of the terminal's area."""
    label: int
    """The label that the packets get. It names the serving satellite, or else the side."""


class LastHop:
    """One controller's record of where terminals are, and of the clusters that it has told."""

    def __init__(self, knowledge: Knowledge, cluster: int, table: GeographicSwitchingTable) -> None:
        self._cluster, self._table = cluster, table
        self._cluster_of, self._has_seam = knowledge.cluster_of, knowledge.has_seam
        self._serving: dict[int, Location] = {}  # the terminals that this cluster serves
        self._leaving: dict[int, int] = {}  # during a handover to another cluster: old satellite
        self._heard: dict[int, Location] = {}  # the latest known location of each terminal
        self._told: dict[int, set[int]] = {}  # for each served terminal, the clusters told of it
        self._failed: set[int] = set()
        self.side_of: dict[int, int] = {}
        """Without a seam: the side on which each terminal was last found."""

    def set_failed(self, satellites: set[int]) -> None:
        """Records the cluster's failed satellites, whose terminals count as lost.

        A failed satellite cannot report that loss itself.
        """
        self._failed = satellites

    def heading(self, entry: Match) -> Heading | None:
        """The heading for packets at this entry. None if their terminal has no known satellite."""
        terminal, label = entry.destination, entry.label
        if (served := self._serving.get(terminal)) and served.satellite not in self._failed:
            return _resolved(served.satellite)
        # Follow the label, to a satellite or to an anchor, as long as it leads to another cluster.
        if label >= FIRST_SATELLITE_LABEL:
            target = label - FIRST_SATELLITE_LABEL
            if self._cluster_of[target] != self._cluster:
                return Heading(target, label)
        elif terminal not in self._leaving:
            area, topology = area_of(terminal), self._table.topology
            side = label - FIRST_SIDE_LABEL
            if label == UNLABELLED:
                side = self._side_to_try(terminal, entry.satellite)
            anchor = self._table.anchor(area, side, entry.satellite, topology)
            if self._cluster_of[anchor] != self._cluster:
                return Heading(anchor, FIRST_SIDE_LABEL + side)
        # The search ends in this cluster. Use the old link while a handover leaves it up, and
        # otherwise the last known location.
        if terminal in self._leaving:
            return _resolved(self._leaving[terminal])
        heard = self._heard.get(terminal)
        return _resolved(heard.satellite if heard else None)

    def _side_to_try(self, terminal: int, ingress: int) -> int:
        """The side to which an ingress sends packets for the terminal."""
        if self._has_seam:
            return self._table.side(area_of(terminal), self._table.topology.step)
        if terminal not in self.side_of:
            self.side_of[terminal] = self._table.nearest_side(area_of(terminal), ingress)
        return self.side_of[terminal]

    def correct_side(self, entry: Match, heading: Heading) -> list[Send]:
        """Tells a flow's ingress if it chose the wrong side. Call when a flow gets a new heading.

        Without this message all of the flow's packets would take the long way.
        """
        # Only the cluster that replaces a side's label with a satellite's can see the mistake.
        if self._has_seam or not UNLABELLED < entry.label < FIRST_SATELLITE_LABEL <= heading.label:
            return []
        table, step = self._table, self._table.topology.step
        side = table.nearest_side(area_of(entry.destination), heading.target)
        if side == entry.label - FIRST_SIDE_LABEL:
            return []
        # The ingress is not known here, but the nearest cluster of the source's area knows it.
        source_cluster = table.nearest_cluster(area_of(entry.source), side, entry.satellite, step)
        return [Send([source_cluster], Turn(entry.source, entry.destination, side))]

    def turn(self, turn: Turn) -> list[Send]:
        """Records the destination's side, and forwards the message once to the source's cluster."""
        self.side_of[turn.destination], source = turn.side, self._heard.get(turn.source)
        if turn.relayed or not source or source.satellite is None:
            return []
        return [Send([self._cluster_of[source.satellite]], turn._replace(relayed=True))]

    def repeat_to(self, cluster: int) -> list[Send]:
        """Repeats the locations sent to a cluster, for a controller that has taken over there."""
        return [
            Send([cluster], self._serving[t]) for t, told in self._told.items() if cluster in told
        ]

    def handover(self, event: Handover) -> list[Send]:
        """Records a handover, and returns the messages for the clusters that must know of it."""
        terminal = event.terminal
        location = Location(terminal, event.new, event.time_s)
        if event.time_s < self._heard.get(terminal, location).since_s:
            # Old news: a recovered satellite reports a terminal that has since turned up elsewhere.
            if terminal in self._serving and self._serving[terminal].since_s <= event.time_s:
                del self._serving[terminal], self._told[terminal]
            return []
        self.hear(location)
        self._leaving.pop(terminal, None)
        self._serving.pop(terminal, None)
        told = self._told.pop(terminal, set())
        if event.new is None:
            return self._tell(told, location)
        if self._cluster_of[event.new] != self._cluster:
            if event.overlap_s and event.old is not None:
                self._leaving[terminal] = event.old
            return []
        self._serving[terminal] = location
        table, area, step = self._table, area_of(terminal), event.step
        told = self._told[terminal] = self._nearest_clusters(terminal, event.new, step)
        # Until the next Tick, other controllers still route by an earlier step's nearest clusters.
        for earlier in range(table.topology.step, step):
            for side in table.sides(area, step):
                told.add(table.nearest_cluster(area, side, event.new, earlier))
        if event.old is not None and not event.overlap_s:
            # With no overlap the old satellite may have failed, and told its controller nothing.
            old_cluster = self._cluster_of[event.old]
            to_old_cluster = self._tell({old_cluster}, location._replace(unannounced=True))
            return to_old_cluster + self._tell(told - {old_cluster}, location)
        return self._tell(told, location)

    def release(self, terminal: int) -> None:
        """Stop using the satellite that the terminal is leaving."""
        self._leaving.pop(terminal, None)

    def hear(self, location: Location) -> None:
        """Records a terminal's location, unless a later location is already known."""
        if location.since_s >= self._heard.get(location.terminal, location).since_s:
            self._heard[location.terminal] = location
            served = self._serving.get(location.terminal)
            if served and (location.unannounced or served.satellite in self._failed):
                del self._serving[location.terminal], self._told[location.terminal]

    def keep_told(self) -> list[Send]:
        """Sends each served terminal's location to its new nearest clusters. Call at each step."""
        messages, step = [], self._table.topology.step
        changing = self._table.changing_areas(step)
        for terminal, location in self._serving.items():
            if changing is None or area_of(terminal) in changing:
                assert location.satellite is not None
                nearest = self._nearest_clusters(terminal, location.satellite, step)
                messages += self._tell(nearest - self._told[terminal], location)
                self._told[terminal] = nearest
        return messages

    def _nearest_clusters(self, terminal: int, satellite: int, step: int) -> set[int]:
        """The nearest clusters of the terminal's area, during this step and the next.

        If the area changes sides between the two steps, both sides count.
        """
        area, table = area_of(terminal), self._table
        return {
            table.nearest_cluster(area, side, satellite, when)
            for when in (step, step + 1)
            for side in {*table.sides(area, step), *table.sides(area, when)}
        }

    def _tell(self, clusters: set[int], location: Location) -> list[Send]:
        others = sorted(clusters - {self._cluster})
        return [Send(others, location)] if others else []


def _resolved(satellite: int | None) -> Heading | None:
    """The heading straight to a terminal's serving satellite, if there is such a satellite."""
    return None if satellite is None else Heading(satellite, FIRST_SATELLITE_LABEL + satellite)
