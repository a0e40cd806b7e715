"""Resolves the last hop: from a terminal's area to the satellite that serves it.

That satellite may lie outside the area's nearest cluster. Its controller then tells the nearest
cluster, and tells the next one before the orbits make that the nearest. Nobody else is told.

Without a seam an area has two nearest clusters, one under the northbound planes and one under the
southbound, and both are told. The ingress tries the nearer. If the terminal is served from the
other side, the flow's first packets take the long way, and its ingress is told to turn.
"""

from typing import NamedTuple

from miniorbit.ground.addresses import area_of
from miniorbit.routing.actions import UNLABELLED, Match, Send
from miniorbit.routing.events import Handover
from miniorbit.routing.knowledge import Knowledge
from miniorbit.routing.reactive.switching_table import (
    FIRST_SATELLITE_LABEL,
    FIRST_SIDE_LABEL,
    GeographicSwitchingTable,
)


class Location(NamedTuple):
    terminal: int
    satellite: int | None
    since_s: float
    unannounced: bool = False
    """Its old satellite may have failed, and so not have told its own controller."""


class Turn(NamedTuple):
    source: int
    destination: int
    side: int
    relayed: bool = False
    """It goes by way of a cluster that knows where the source is."""


class Heading(NamedTuple):
    target: int
    """The satellite to make for."""
    label: int
    """What packets carry when they leave the cluster."""


class LastHop:
    def __init__(self, knowledge: Knowledge, cluster: int, table: GeographicSwitchingTable) -> None:
        self._cluster, self._table = cluster, table
        self._cluster_of, self._has_seam = knowledge.cluster_of, knowledge.constellation.has_seam
        self._serving: dict[int, Location] = {}
        self._leaving: dict[int, int] = {}  # terminals that still hear their old satellite here
        self._heard: dict[int, Location] = {}
        self._told: dict[int, set[int]] = {}
        self._failed: set[int] = set()
        self.side_of: dict[int, int] = {}
        """Without a seam: the side on which each terminal was last found."""

    def set_failed(self, satellites: set[int]) -> None:
        """A failed satellite cannot say that it has lost its terminals, so assume it has."""
        self._failed = satellites

    def heading(self, entry: Match) -> Heading | None:
        """Where packets that enter here should go. None if their terminal has no satellite."""
        terminal, label = entry.destination, entry.label
        if (served := self._serving.get(terminal)) and served.satellite not in self._failed:
            return _resolved(served.satellite)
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
        if terminal in self._leaving:
            return _resolved(self._leaving[terminal])
        heard = self._heard.get(terminal)
        return _resolved(heard.satellite if heard else None)

    def _side_to_try(self, terminal: int, ingress: int) -> int:
        if self._has_seam:
            return self._table.side(area_of(terminal), self._table.topology.step)
        if terminal not in self.side_of:
            self.side_of[terminal] = self._table.nearest_side(area_of(terminal), ingress)
        return self.side_of[terminal]

    def correct_side(self, entry: Match, heading: Heading) -> list[Send]:
        """Call when a flow gets a new heading."""
        if self._has_seam or not UNLABELLED < entry.label < FIRST_SATELLITE_LABEL <= heading.label:
            return []
        table, step = self._table, self._table.topology.step
        side = table.nearest_side(area_of(entry.destination), heading.target)
        if side == entry.label - FIRST_SIDE_LABEL:
            return []
        asked = table.nearest_cluster(area_of(entry.source), side, entry.satellite, step)
        return [Send([asked], Turn(entry.source, entry.destination, side))]

    def turn(self, turn: Turn) -> list[Send]:
        self.side_of[turn.destination], source = turn.side, self._heard.get(turn.source)
        if turn.relayed or not source or source.satellite is None:
            return []
        return [Send([self._cluster_of[source.satellite]], turn._replace(relayed=True))]

    def repeat_to(self, cluster: int) -> list[Send]:
        """What its controller was told, for the successor."""
        return [
            Send([cluster], self._serving[t]) for t, told in self._told.items() if cluster in told
        ]

    def handover(self, event: Handover) -> list[Send]:
        terminal = event.terminal
        location = Location(terminal, event.new, event.time_s)
        if event.time_s < self._heard.get(terminal, location).since_s:
            # A satellite that had failed tells of a terminal that has been found elsewhere since.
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
        for earlier in range(table.topology.step, step):  # others route by it until their Tick
            for side in table.sides(area, step):
                told.add(table.nearest_cluster(area, side, event.new, earlier))
        if event.old is not None and not event.overlap_s:
            old_cluster = self._cluster_of[event.old]
            sudden = self._tell({old_cluster}, location._replace(unannounced=True))
            return sudden + self._tell(told - {old_cluster}, location)
        return self._tell(told, location)

    def release(self, terminal: int) -> None:
        """Stop using the satellite that the terminal is leaving."""
        self._leaving.pop(terminal, None)

    def hear(self, location: Location) -> None:
        if location.since_s >= self._heard.get(location.terminal, location).since_s:
            self._heard[location.terminal] = location
            served = self._serving.get(location.terminal)
            if served and (location.unannounced or served.satellite in self._failed):
                del self._serving[location.terminal], self._told[location.terminal]

    def keep_told(self) -> list[Send]:
        """Call at each step."""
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
        """During this step and the next, in which the area may change sides."""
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
    return None if satellite is None else Heading(satellite, FIRST_SATELLITE_LABEL + satellite)
