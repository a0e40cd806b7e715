"""The last hop: from a terminal's area to the satellite that serves it.

That satellite may lie just outside the area's nearest cluster. Its controller then tells the
nearest cluster, and tells the next one a step before the orbits make that the nearest. Both the
serving and the nearest cluster hold a rule for the terminal in each satellite on their border, so
packets get the serving satellite's label as they enter. Clusters that lie between the two get such
a rule as well: see `_shortcuts.py`.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from miniorbit.ground.addresses import area_of
from miniorbit.ground.handover import RELEASE_SHARE
from miniorbit.routing.idlb._shortcuts import HeldShortcuts
from miniorbit.routing.idlb.areas import NearestClusters
from miniorbit.routing.idlb.tables import COUNT, GENERAL, LABEL, SPECIFIC, WHOLE_CLUSTER, Labels
from miniorbit.routing.interface.actions import Action, Send, Wake
from miniorbit.routing.interface.events import Handover
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import Pattern, RemoveTableRule, TableRule

KEEP_S = 1  # a location that no longer concerns the cluster is kept for the packets under way
INHERITED_S = -math.inf  # as `since_s`: read from the rules that a failed controller left


class Location(NamedTuple):
    """A message: the terminal is served by this satellite."""

    terminal: int
    satellite: int
    since_s: float
    release_s: float
    """Until then packets may still go to the satellite that served it before."""


class Release(NamedTuple):
    """An alarm: the terminal's old satellite must no longer be used."""

    terminal: int


class Terminals:
    """Tracks the terminals that a cluster serves, and those in the areas that it is nearest to."""

    def __init__(
        self, knowledge: Knowledge, cluster: int, labels: Labels, areas: NearestClusters
    ) -> None:
        self._knowledge, self._cluster = knowledge, cluster
        self._labels, self._areas, self._cluster_of = labels, areas, knowledge.cluster_of
        self._members: list[int] = knowledge.clusters.members[cluster].tolist()
        self._border = [
            satellite
            for satellite in self._members
            if any(
                self._cluster_of[s] != cluster for s in knowledge.constellation.wiring[satellite]
            )
        ]
        self._locations: dict[int, Location] = {}
        self._told: dict[int, set[int]] = {}  # for each terminal served here
        self._check_at_s: dict[int, float] = {}  # when to see if a location is still needed
        self._dead: set[int] = set()
        self.shortcuts = HeldShortcuts(labels, self._border)
        self.satellite_of: dict[int, int] = {}
        """Where packets for each known terminal are sent now."""
        self.in_area: dict[int, set[int]] = {}
        """The known terminals of each area."""
        self.changed: set[int] = set()
        """Terminals whose entry in `satellite_of` has changed. The reader empties the set."""

    def served(self) -> Iterable[int]:
        """The terminals that this cluster's satellites serve."""
        return self._told.keys()

    def label_on_entry(self, terminal: int, label: int) -> int:
        """The label that a packet for this terminal has after the rules on the border."""
        satellite, labels = self.satellite_of.get(terminal), self._labels
        if labels.satellite(label) is not None:
            return label
        nearest = labels.cluster(label)
        if satellite is not None and self._cluster in (nearest, self._cluster_of[satellite]):
            return labels.of_satellite[satellite]
        return self.shortcuts.label(terminal, nearest)

    def handover(self, event: Handover, now: float) -> Iterator[Action]:
        """Records a handover, and tells the nearest clusters if the new satellite is here."""
        terminal, known = event.terminal, self._locations.get(event.terminal)
        if event.new is None:
            if known and known.satellite == event.old and known.since_s <= event.time_s:
                yield from self._forget(terminal)
            return
        release_s = event.time_s + event.overlap_s * RELEASE_SHARE
        location = Location(terminal, event.new, event.time_s, release_s)
        yield from self.hear(location, now)
        if self._cluster_of[event.new] == self._cluster:
            last_step = max(event.step, self._areas.step) + 1
            told = self._areas.all_nearest(area_of(terminal), event.new, last_step)
            self._told[terminal] = told
            if event.old is not None and not event.overlap_s:  # the old satellite may have failed
                told = told | {self._cluster_of[event.old]}
            yield from self._tell(told, location)

    def hear(self, location: Location, now: float) -> Iterator[Action]:
        """Records a terminal's location, and updates the terminal's rules.

        While a terminal has two links, the cluster uses whichever satellite is nearer to the
        cluster.
        """
        terminal, new, since_s, release_s = location
        known = self._locations.get(terminal)
        if known and (known.since_s > since_s or known == location):
            return
        if not known:
            self.in_area.setdefault(area_of(terminal), set()).add(terminal)
        self._locations[terminal] = location
        old = self.satellite_of.get(terminal)
        if not self._is_own(new):
            self._told.pop(terminal, None)
            self._check_at_s[terminal] = max(now, release_s) + KEEP_S
            hops = self._knowledge.clusters.hops[self._cluster]
            if old is not None and release_s > now and (self._is_own(old) or hops[old] < hops[new]):
                yield Wake(release_s, Release(terminal))
                return
        yield from self.use_latest(terminal)

    def use_latest(self, terminal: int) -> Iterator[Action]:
        """Points the terminal's rules at its newest known satellite."""
        location, old = self._locations.get(terminal), self.satellite_of.get(terminal)
        new = location.satellite if location and location.satellite not in self._dead else None
        if new == old:
            return
        self.changed.add(terminal)
        if new is None:
            del self.satellite_of[terminal]
        else:
            self.satellite_of[terminal] = new
            label = self._labels.of_satellite[new]
            yield TableRule(self._border, self._pattern(terminal, new), None, COUNT, label)
        if old is not None and (new is None or self._is_own(old) != self._is_own(new)):
            yield RemoveTableRule(self._border, self._pattern(terminal, old))

    def set_dead(self, satellites: set[int]) -> Iterator[Action]:
        """Records the cluster's failed satellites, and stops sending packets to their terminals.

        A failed satellite cannot report that it has lost its terminals.
        """
        if changed := satellites ^ self._dead:
            self._dead = set(satellites)
            for terminal, location in self._locations.items():
                if location.satellite in changed or self.satellite_of.get(terminal) in changed:
                    yield from self.use_latest(terminal)

    def follow_areas(self, now: float) -> Iterator[Action]:
        """Tells new nearest clusters of the terminals served here, and forgets unneeded locations.

        Call this whenever the nearest cluster of an area may have changed.
        """
        areas, following = self._areas, self._areas.step + 1
        changing = areas.changing(self._members)
        for area in self.in_area if changing is None else changing & self.in_area.keys():
            for terminal in self.in_area[area]:
                if (told := self._told.get(terminal)) is None:
                    self._check_at_s.setdefault(terminal, now + KEEP_S)
                    continue
                location = self._locations[terminal]
                self._told[terminal] = areas.all_nearest(area, location.satellite, following)
                yield from self._tell(self._told[terminal] - told, location)
        viewpoints = [areas.grid.members[part][0] for part in areas.grid.parts[self._cluster]]
        for terminal in [t for t, at_s in self._check_at_s.items() if at_s <= now]:
            del self._check_at_s[terminal]
            area = area_of(terminal)
            if terminal in self._told or any(
                self._cluster in areas.all_nearest(area, satellite, following)
                for satellite in viewpoints
            ):
                continue
            if changing is not None and area in changing:  # it was the nearest until just now
                self._check_at_s[terminal] = now + KEEP_S
            else:
                yield from self._forget(terminal)

    def repeat_to(self, cluster: int) -> list[Send]:
        """Repeats the locations sent to a cluster, for a controller that has taken over there."""
        told = self._told.items()
        return [Send([cluster], self._locations[t]) for t, clusters in told if cluster in clusters]

    def adopt(self, rule: TableRule, now: float) -> bool:
        """Learns from a rule that a failed controller left. Returns whether to keep the rule."""
        terminal, satellite = rule.pattern.destination, self._labels.satellite(rule.label or 0)
        assert terminal is not None
        assert satellite is not None
        if rule.pattern != self._pattern(terminal, satellite):
            return False  # a shortcut, which its nearest cluster will repeat
        if terminal not in self._locations:
            self._locations[terminal] = Location(terminal, satellite, INHERITED_S, INHERITED_S)
            self.in_area.setdefault(area_of(terminal), set()).add(terminal)
            self.satellite_of[terminal] = satellite
            self._check_at_s[terminal] = now + KEEP_S
        current = self.satellite_of.get(terminal)
        return current is not None and rule.pattern == self._pattern(terminal, current)

    def forget_departed(self) -> Iterator[Action]:
        """Forgets the terminals that left the cluster while it had no controller.

        The inherited rules place these terminals here, but nobody has mentioned them since. Call
        this when the other controllers have had time to answer the Hello.
        """
        for terminal, location in list(self._locations.items()):
            if location.since_s == INHERITED_S and self._is_own(location.satellite):
                yield from self._forget(terminal)

    def _forget(self, terminal: int) -> Iterator[Action]:
        area = area_of(terminal)
        del self._locations[terminal]
        self._told.pop(terminal, None)
        self._check_at_s.pop(terminal, None)
        self.in_area[area].remove(terminal)
        if not self.in_area[area]:
            del self.in_area[area]
        return self.use_latest(terminal)

    def _pattern(self, terminal: int, satellite: int) -> Pattern:
        """The pattern of a terminal's rule on the border.

        A cluster takes packets for its own terminals whichever cluster they were heading for.
        """
        if self._is_own(satellite):
            low_bits = self._labels.low_bits
            return Pattern(LABEL, SPECIFIC, None, None, terminal, None, WHOLE_CLUSTER, low_bits)
        own_label = self._labels.of_cluster(self._cluster)
        return Pattern(LABEL, GENERAL, destination=terminal, label=own_label)

    def _is_own(self, satellite: int) -> bool:
        return self._cluster_of[satellite] == self._cluster

    def _tell(self, clusters: set[int], location: Location) -> list[Send]:
        others = sorted(clusters - {self._cluster})
        return [Send(others, location)] if others else []
