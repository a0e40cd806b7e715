"""The second half of the geographic switching table: from a cluster to a direction.

A *part* is a set of a cluster's satellites that reach each other inside the cluster. A cluster is
one part unless a shutdown or a failure has split it: see `cluster_grid.py`.
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from miniorbit.routing.graphs.cluster_grid import ClusterGrid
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

    A direction leads to the neighbours that are nearer to the target on the grid of clusters.

    A packet therefore gets nearer at every border, and cannot loop. When the grid changes, the
    clusters next to a target turn first and the others follow in order of their distance, so that
    none sends packets to a neighbour that would still send them back.
    """

    def __init__(self, knowledge: Knowledge, cluster: int, labels: Labels) -> None:
        self._knowledge, self._cluster, self._labels = knowledge, cluster, labels
        self._grid: ClusterGrid | None = None
        self._held: dict[Pattern, dict[int, Direction]] = {}
        self._pending: list[Change] = []
        self._sideways: dict[tuple[int, int, int], Direction] = {}
        self._found: dict[int, dict[int, Direction]] = {}  # for `of`: by label and satellite
        self.in_use: tuple[Direction, ...] = ()

    @property
    def next_change_s(self) -> float | None:
        """When the next pending change of direction is due, if there is any."""
        return min(change.due_s for change in self._pending) if self._pending else None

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
        """The interface nodes that a single flow may use: n_proposed in Algorithm 1.

        Where a flow comes up from the ground, which happens once, it may also leave sideways: to a
        neighbouring cluster that has a way to the target that does not lead back. That neighbour in
        turn leaves out the interface nodes that would send the flow back.
        """
        if entry.in_port != GROUND and not self.turns_back(entry, direction):
            return direction
        assert self._grid is not None
        part_of, nodes = self._grid.part_of, dict(zip(*direction[:2], strict=True))
        if entry.in_port == GROUND:
            key = direction.mark, part_of[entry.satellite], self._labels.cluster(entry.label)
            if key not in self._sideways:
                nodes |= self._sideways_exits(self._grid, *key[1:], direction)
                self._sideways[key] = Direction(tuple(nodes), tuple(nodes.values()), 0)
            return self._sideways[key]
        behind = self._knowledge.constellation.neighbour_lists[entry.satellite][entry.in_port - 1]
        nodes = {node: hops for node, hops in nodes.items() if part_of[node] != part_of[behind]}
        return Direction(tuple(nodes), tuple(nodes.values()), 0) if nodes else direction

    def update(
        self, grid: ClusterGrid, agreed_s: float, now: float
    ) -> list[TableRule | RemoveTableRule]:
        """Plans the changes for a new grid, and returns the rules that are due now.

        All controllers know of this grid by `agreed_s`.
        """
        if grid is not self._grid:
            at_once = self._grid is None or now < 0  # no packet is under way before time 0
            self._grid, self._sideways = grid, {}
            self._pending = [
                change._replace(due_s=now if at_once else agreed_s + change.due_s)
                for part in grid.parts[self._cluster]
                for change in self._changes(grid, part)
            ]
        due = self._pending and [change for change in self._pending if change.due_s <= now + 1e-6]
        if not due:
            return []
        self._pending = [change for change in self._pending if change.due_s > now + 1e-6]
        rules, self._found = list(map(self._apply, due)), {}
        self.in_use = tuple(sorted({d for held in self._held.values() for d in held.values()}))
        return rules

    def _sideways_exits(
        self, grid: ClusterGrid, part: int, cluster: int, direction: Direction
    ) -> dict[int, float]:
        """The interface nodes for leaving sideways, each with the hops that it adds.

        There are none if the target cluster is split or cannot be reached.
        """
        target, *other_parts = grid.parts[cluster]
        if other_parts or not (nearer := grid.next_parts(part, target)):
            return {}
        sideways = {
            neighbour
            for neighbour in grid.borders[part]
            if neighbour not in nearer and neighbour not in grid.parts[self._cluster]
            if set(grid.next_parts(neighbour, target)) - set(grid.parts[self._cluster])
        }
        exits = [node for node in self._beyond(grid, part) if grid.part_of[node] in sideways]
        best = min(self._mean_hops(direction.interface_nodes, grid.members[target]))
        hops = self._mean_hops(exits, grid.members[target])
        return {node: max(mean - best, 0) for node, mean in zip(exits, hops, strict=True)}

    def _beyond(self, grid: ClusterGrid, part: int) -> list[int]:
        """The satellites that are wired to the part."""
        wiring = self._knowledge.constellation.wiring
        return sorted({other for satellite in grid.members[part] for other in wiring[satellite]})

    def _mean_hops(self, nodes: Sequence[int], satellites: list[int]) -> list[float]:
        return [float(self._knowledge.grids.hops_from(node)[satellites].mean()) for node in nodes]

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

    def _changes(self, grid: ClusterGrid, part: int) -> Iterator[Change]:
        """The changes that a part needs. Their `due_s` counts from when all know of the grid."""
        satellites, turn_s = grid.members[part], self._knowledge.cluster_delay_s
        targets = dict(self._targets(grid, part))
        directions = self._directions(grid, part, set(targets.values()))
        for pattern in dict.fromkeys([*targets, *self._held]):
            target = targets.get(pattern)
            direction = None if target is None else directions[target]
            held = self._held.get(pattern, {})
            if all(held.get(satellite) == direction for satellite in satellites):
                continue
            if target is None and (satellite := self._labels.satellite(pattern.label)) is not None:
                target = grid.part_of[satellite]  # its packets go back to the general rule
            reachable = target is not None and grid.island[target] == grid.island[part]
            borders = grid.borders_between(part, target or 0) if reachable else 0
            yield Change(borders * turn_s, pattern, satellites, direction)

    def _targets(self, grid: ClusterGrid, part: int) -> Iterator[tuple[Pattern, int]]:
        """Each pattern that this part needs a direction for, and the part that it leads to.

        A cluster's labels lead to its nearest part. If the cluster is split, the labels of its
        other satellites get rules of their own, but only between its parts. So a split changes
        nothing further away.
        """
        for cluster, all_parts in enumerate(grid.parts):
            parts = [other for other in all_parts if grid.island[other] == grid.island[part]]
            if not parts:
                continue
            nearest = min(parts, key=lambda other: grid.distance(part, other))
            if cluster != self._cluster:
                yield self._whole_cluster(self._labels.of_cluster(cluster)), nearest
            for target in parts:
                if target != nearest and part in _on_the_way(grid, parts, target):
                    for satellite in grid.members[target]:
                        yield self._one_satellite(self._labels.of_satellite[satellite]), target

    def _directions(self, grid: ClusterGrid, part: int, targets: set[int]) -> dict[int, Direction]:
        """The direction from this part to each of the target parts."""
        beyond = self._beyond(grid, part)
        behind: dict[tuple[int, ...], list[int]] = {}
        for target in sorted(targets):
            next_parts = grid.next_parts(part, target)
            exits = tuple(node for node in beyond if grid.part_of[node] in next_parts)
            behind.setdefault(exits, []).append(target)
        directions: dict[int, Direction] = {}
        for exits, parts in behind.items():
            # Whole clusters count, so that one that splits far away changes nothing here.
            clusters = {self._knowledge.cluster_of[grid.members[target][0]] for target in parts}
            satellites = [s for c in sorted(clusters) for s in self._knowledge.clusters.members[c]]
            hops = self._mean_hops(exits, satellites)
            extra_hops = tuple(round(mean - min(hops), 2) for mean in hops)
            mark = zlib.crc32(repr((exits, extra_hops)).encode())
            directions |= dict.fromkeys(parts, Direction(exits, extra_hops, mark))
        return directions

    def _whole_cluster(self, label: int) -> Pattern:
        high_bits = self._labels.high_bits
        return Pattern(DIRECTION, GENERAL, label=label & high_bits, label_mask=high_bits)

    def _one_satellite(self, label: int) -> Pattern:
        return Pattern(DIRECTION, SPECIFIC, label=label)


def _on_the_way(grid: ClusterGrid, starts: list[int], target: int) -> set[int]:
    """The parts on any shortest way from the starts to the target."""
    found, waiting = set(starts), list(starts)
    while waiting:
        fresh = set(grid.next_parts(waiting.pop(), target)) - found
        found |= fresh
        waiting += fresh
    return found
