"""Keeps packets from going to an area's nearest cluster only to come back the same way.

A packet heads for the nearest cluster, and gets the label of the serving satellite there. If that
satellite lies in a diagonal neighbour, or in another part of a split cluster, the way on leads
through other clusters, which the packet may have crossed already. So the nearest cluster asks all
those clusters to relabel the terminal's packets in its place: it gives them a *shortcut*.

A packet is then relabelled in the first of these clusters that it enters, and never leaves them
again. Its ways before and after the relabelling therefore share no link.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from miniorbit.ground.addresses import area_of
from miniorbit.ground.seam import EITHER
from miniorbit.routing.graphs.cluster_grid import ClusterGrid
from miniorbit.routing.idlb.areas import NearestClusters
from miniorbit.routing.idlb.tables import COUNT, GENERAL, LABEL, Labels
from miniorbit.routing.interface.actions import Action, Send
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import Pattern, RemoveTableRule, TableRule

NOBODY: frozenset[int] = frozenset()


class Shortcut(NamedTuple):
    """A message: the sender passes this terminal's packets to this satellite. None withdraws it."""

    terminal: int
    satellite: int | None


class GivenShortcuts:
    """The shortcuts that a nearest cluster has given to other clusters."""

    def __init__(self, knowledge: Knowledge, cluster: int, areas: NearestClusters) -> None:
        self._cluster, self._cluster_of, self._areas = cluster, knowledge.cluster_of, areas
        self._given: dict[int, tuple[int | None, frozenset[int]]] = {}  # by terminal
        self._grid = areas.grid
        self._between: dict[int, frozenset[int]] = {}  # on that grid, by the serving part

    def update(self, satellite_of: Mapping[int, int], terminals: Iterable[int]) -> Iterator[Send]:
        """Brings the shortcuts for these terminals up to date."""
        if self._areas.grid is not self._grid:
            self._grid, self._between = self._areas.grid, {}
        given, between, part_of = self._given, self._between, self._grid.part_of
        for terminal in terminals:
            clusters = NOBODY
            if (satellite := satellite_of.get(terminal)) is not None:
                if (part := part_of[satellite]) not in between:
                    between[part] = self._clusters_between(self._grid, satellite)
                if between[part] and self._is_nearest(terminal, satellite):
                    clusters = between[part]
            if not clusters and terminal not in given:
                continue  # as for nearly all terminals
            old_satellite, old_clusters = given.pop(terminal, (None, NOBODY))
            if clusters:
                given[terminal] = satellite, clusters
            if withdrawn := old_clusters - clusters:
                yield Send(sorted(withdrawn), Shortcut(terminal, None))
            if untold := clusters - old_clusters if satellite == old_satellite else clusters:
                yield Send(sorted(untold), Shortcut(terminal, satellite))

    def repeat_to(self, clusters: Iterable[int]) -> Iterator[Send]:
        """Repeats the shortcuts for controllers that have forgotten them."""
        for terminal, (satellite, told) in self._given.items():
            if receivers := told.intersection(clusters):
                yield Send(sorted(receivers), Shortcut(terminal, satellite))

    def _is_nearest(self, terminal: int, satellite: int) -> bool:
        """Whether the terminal's packets head for this cluster, at this step or an adjacent one."""
        areas = self._areas
        # The nearest cluster on the other side of the seam also knows the terminal, but hardly
        # gets its packets. Shortcuts from there would go to half of the constellation.
        area, now = area_of(terminal), areas.step
        if (side := areas.side(area)) == EITHER:
            side = areas.side_served_by(area, satellite, now)
        steps = range(max(now - 1, 0), now + 2)
        return any(areas.nearest(area, side, satellite, s) == self._cluster for s in steps)

    def _clusters_between(self, grid: ClusterGrid, satellite: int) -> frozenset[int]:
        """The other clusters that a packet can cross once it has the satellite's label."""
        island, ends = grid.island_of(satellite), {self._cluster, self._cluster_of[satellite]}

        def parts_of(cluster: int) -> list[int]:
            return [part for part in grid.parts[cluster] if grid.island[part] == island]

        targets, found, waiting = parts_of(self._cluster_of[satellite]), set(ends), list(ends)
        while waiting:
            onward = {
                self._cluster_of[grid.members[neighbour][0]]
                for part in parts_of(waiting.pop())
                for target in targets
                for neighbour in grid.next_parts(part, target)
            }
            waiting += onward - found
            found |= onward
        return frozenset(found - ends)


class HeldShortcuts:
    """The shortcuts that a cluster has been given. Each is a rule in its border's satellites."""

    def __init__(self, labels: Labels, border: list[int]) -> None:
        self._labels, self._border = labels, border
        self._held: dict[int, dict[tuple[int, int], int]] = {}
        """By area, then by terminal and nearest cluster: the serving satellite."""

    def label(self, terminal: int, nearest: int) -> int:
        """The label for a packet to the terminal that is heading for this nearest cluster."""
        satellite = self._held.get(area_of(terminal), {}).get((terminal, nearest))
        labels = self._labels
        return labels.of_cluster(nearest) if satellite is None else labels.of_satellite[satellite]

    def terminals_in(self, area: int) -> set[int]:
        """The terminals of the area that have a shortcut."""
        return {terminal for terminal, _ in self._held.get(area, ())}

    def given_by(self, cluster: int) -> list[int]:
        """The terminals for which this cluster has given a shortcut."""
        return [t for held in self._held.values() for t, nearest in held if nearest == cluster]

    def hear(self, nearest: int, shortcut: Shortcut) -> Action:
        """Records a shortcut from a nearest cluster, and returns the change of rules."""
        terminal, satellite = shortcut
        held = self._held.setdefault(area_of(terminal), {})
        label = self._labels.of_cluster(nearest)
        pattern = Pattern(LABEL, GENERAL, destination=terminal, label=label)
        if satellite is None:
            held.pop((terminal, nearest), None)
            return RemoveTableRule(self._border, pattern)
        held[terminal, nearest] = satellite
        return TableRule(self._border, pattern, None, COUNT, self._labels.of_satellite[satellite])
