"""The second half of the geographic switching table: from a cluster to a direction.

The clusters form a grid. The direction towards a target cluster is the set of interface nodes in
the neighbouring clusters that are nearer to the target on that grid. So a packet gets nearer at
every border. Each satellite has a rule for each other cluster, which marks the packet with the
direction. `routes.py` then takes the packet to one of the direction's interface nodes.

The code says *part* for a node of the grid. On a first reading, take a part to be a cluster: the
two differ only while a cluster is split, which `_split_clusters.py` deals with.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.routing.graphs.cluster_grid import ClusterGrid
from miniorbit.routing.idlb._split_clusters import (
    borders_to_cluster,
    reachable_parts,
    satellites_with_own_rules,
)
from miniorbit.routing.idlb.tables import DIRECTION, GENERAL, ROUTE, SPECIFIC, Labels
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import FlowKey, Pattern, RemoveTableRule, TableRule
from miniorbit.space.ports import GROUND


class Direction(NamedTuple):
    """A way out of a cluster: one border, or several if the target is diagonal on the grid."""

    interface_nodes: tuple[int, ...]
    extra_hops: tuple[float, ...]
    """For each interface node, how much further than the best of them it is on average from the
    satellites that lie in this direction."""
    mark: int
    """The direction's number in the switches: a checksum, so that it survives a takeover."""


class Change(NamedTuple):
    """A new direction for one pattern, in the satellites of one part."""

    due_s: float
    pattern: Pattern
    satellites: list[int]
    direction: Direction | None


class Directions:
    """Keeps the direction in which each other cluster lies, and writes the rules for it.

    When the grid changes, the clusters next to a target turn first and the others follow in order
    of their distance, so that none sends packets to a neighbour that would still send them back.
    """

    def __init__(self, knowledge: Knowledge, cluster: int, labels: Labels) -> None:
        self._knowledge, self._cluster, self._labels = knowledge, cluster, labels
        self._grid: ClusterGrid | None = None
        self._held: dict[Pattern, dict[int, Direction]] = {}  # by pattern, then by satellite
        self._pending: list[Change] = []
        self._plan_at_s: float | None = None  # when to work out the changes for a new grid
        self._found: dict[int, dict[int, Direction]] = {}  # for `of`: by label and satellite
        self._direction = lru_cache(64)(self._new_direction)
        self.in_use: tuple[Direction, ...] = ()

    def update(
        self, grid: ClusterGrid, agreed_s: float, now: float
    ) -> list[TableRule | RemoveTableRule]:
        """Plans the changes for a new grid, and returns the rules that are due now.

        All controllers know of this grid by `agreed_s`.
        """
        if grid is not self._grid:
            at_once = self._grid is None or now < 0  # no packet is under way before time 0
            self._grid, self._pending = grid, []
            self._plan_at_s = -math.inf if at_once else agreed_s
        # In a storm of failures, the next grid often comes before any change would have been due.
        if self._plan_at_s is not None and self._plan_at_s <= now + 1e-6:
            self._pending, self._plan_at_s = self._plan(grid, self._plan_at_s), None
        due = self._pending and [change for change in self._pending if change.due_s <= now + 1e-6]
        if not due:
            return []
        self._pending = [change for change in self._pending if change.due_s > now + 1e-6]
        rules, self._found = list(map(self._apply, due)), {}
        self.in_use = tuple(sorted({d for held in self._held.values() for d in held.values()}))
        return rules

    @property
    def next_change_s(self) -> float | None:
        """When the next pending change of direction is due, if there is any."""
        return min(c.due_s for c in self._pending) if self._pending else self._plan_at_s

    # Step 1: which labels need a direction, and where does each lead?

    def _targets(self, grid: ClusterGrid, part: int) -> Iterator[tuple[Pattern, int]]:
        """Each pattern that this part needs a direction for, and the part that it leads to."""
        for cluster in range(len(grid.parts)):
            parts = reachable_parts(grid, part, cluster)
            if parts and cluster != self._cluster:
                yield self._whole_cluster(self._labels.of_cluster(cluster)), parts[0]
            for satellite in satellites_with_own_rules(grid, part, parts):
                label = self._labels.of_satellite[satellite]
                yield self._one_satellite(label), grid.part_of[satellite]

    def _whole_cluster(self, label: int) -> Pattern:
        high_bits = self._labels.high_bits
        return Pattern(DIRECTION, GENERAL, label=label & high_bits, label_mask=high_bits)

    def _one_satellite(self, label: int) -> Pattern:
        return Pattern(DIRECTION, SPECIFIC, label=label)

    # Step 2: which interface nodes lead there?

    def _directions(self, grid: ClusterGrid, part: int, targets: set[int]) -> dict[int, Direction]:
        """The direction from this part to each target. Targets with the same exits share one."""
        beyond = self._beyond(grid, part)
        behind: dict[tuple[int, ...], list[int]] = {}  # by exits: the targets
        for target in sorted(targets):
            nearer = grid.next_parts(part, target)
            exits = tuple(node for node in beyond if grid.part_of[node] in nearer)
            behind.setdefault(exits, []).append(target)
        directions: dict[int, Direction] = {}
        for exits, parts in behind.items():
            # Whole clusters count, so that one that splits far away changes nothing here.
            clusters = {self._knowledge.cluster_of[grid.members[target][0]] for target in parts}
            directions |= dict.fromkeys(parts, self._direction(exits, frozenset(clusters)))
        return directions

    def _new_direction(self, exits: tuple[int, ...], clusters: frozenset[int]) -> Direction:
        """The direction that leaves by these interface nodes, for these clusters."""
        members = self._knowledge.clusters.members
        hops = self._mean_hops(exits, np.concatenate([members[c] for c in sorted(clusters)]))
        extra_hops = tuple(round(mean - min(hops), 2) for mean in hops)
        return Direction(exits, extra_hops, zlib.crc32(repr((exits, extra_hops)).encode()))

    def _beyond(self, grid: ClusterGrid, part: int) -> list[int]:
        """The satellites that are wired to the part."""
        wiring = self._knowledge.constellation.wiring
        return sorted({other for satellite in grid.members[part] for other in wiring[satellite]})

    def _mean_hops(self, nodes: Sequence[int], satellites: Ints | list[int]) -> list[float]:
        hops_from, count = self._knowledge.grids.hops_from, len(satellites)
        return [float(hops_from(node)[satellites].sum()) / count for node in nodes]

    # Step 3: which rules must change, and when?

    def _plan(self, grid: ClusterGrid, agreed_s: float) -> list[Change]:
        holders = set[int]().union(*self._held.values())
        return [
            change._replace(due_s=agreed_s + change.due_s)
            for part in grid.parts[self._cluster]
            # A part that is cut off, such as a failed satellite, only has to lose its rules.
            if grid.borders[part] or not holders.isdisjoint(grid.members[part])
            for change in self._changes(grid, part)
        ]

    def _changes(self, grid: ClusterGrid, part: int) -> Iterator[Change]:
        """The changes that a part needs. Their `due_s` counts from when all know of the grid."""
        satellites, turn_s = grid.members[part], self._knowledge.cluster_delay_s
        targets = dict(self._targets(grid, part))
        directions = self._directions(grid, part, set(targets.values()))
        for pattern in dict.fromkeys([*targets, *self._held]):
            target = targets.get(pattern)
            direction = None if target is None else directions[target]
            held = self._held.get(pattern, {})
            if list(map(held.get, satellites)) == [direction] * len(satellites):
                continue
            if target is not None and pattern.priority == SPECIFIC:
                borders = grid.borders_between(part, target)
            elif self._labels.satellite(pattern.label) in satellites:
                borders = 0  # the satellite has joined this part
            else:
                borders = borders_to_cluster(grid, part, self._labels.cluster(pattern.label))
            yield Change(borders * turn_s, pattern, satellites, direction)

    def _apply(self, change: Change) -> TableRule | RemoveTableRule:
        _, pattern, satellites, direction = change
        held = self._held.setdefault(pattern, {})
        if direction:
            held.update(dict.fromkeys(satellites, direction))
            return TableRule(satellites, pattern, next_table=ROUTE, mark=direction.mark)
        for satellite in satellites:
            held.pop(satellite, None)
        if not held:
            del self._held[pattern]
        return RemoveTableRule(satellites, pattern)

    # What the adjustment of single flows asks.

    def of(self, satellite: int, label: int) -> Direction | None:
        """The direction in which the satellite sends this label. None if it stays in the part."""
        if label not in self._found:
            patterns = self._whole_cluster(label), self._one_satellite(label)
            self._found[label] = {s: d for p in patterns for s, d in self._held.get(p, {}).items()}
        return self._found[label].get(satellite)

    def turns_back(self, entry: FlowKey, direction: Direction) -> bool:
        """Whether the flow comes from a cluster that lies in its direction."""
        satellite, in_port = entry[:2]
        neighbours = self._knowledge.constellation.neighbour_lists[satellite]
        return in_port != GROUND and neighbours[in_port - 1] in direction.interface_nodes

    def proposed(self, entry: FlowKey, direction: Direction) -> Direction:
        """The interface nodes that a single flow may use: n_proposed in Algorithm 1."""
        return direction
