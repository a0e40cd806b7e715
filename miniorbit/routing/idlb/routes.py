"""Routes from every satellite of a cluster: to each of its satellites, and in each direction."""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from miniorbit.arrays import Floats, Ints
from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.idlb.directions import Direction
from miniorbit.routing.idlb.tables import DIRECTION, GENERAL, ROUTE, Labels
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import ANY_LABEL, Pattern, RemoveTableRule, TableRule
from miniorbit.space.ports import GROUND

NO_ROUTE = 0
Target = int | Direction
"""A satellite of the cluster, or a direction."""
TIE_HOPS = 0.02  # routes that differ by less than this are equally good


class Routes:
    """Keeps a tree of shortest paths for each target. A switch holds one rule for each tree."""

    def __init__(self, knowledge: Knowledge, cluster: int, labels: Labels) -> None:
        clusters, constellation = knowledge.clusters, knowledge.constellation
        self._labels, self._neighbours = labels, constellation.neighbour_lists
        self._members: Ints = clusters.members[cluster]
        self._nodes: list[int] = [
            *self._members.tolist(),
            *clusters.interface_nodes[cluster].tolist(),
        ]
        self._place = {node: place for place, node in enumerate(self._nodes)}
        self._size = len(self._members)
        # A port without a link leads back to its own satellite here. Its weight is infinite.
        self._ends = np.array(
            [
                [self._place.get(other, place) for other in self._neighbours[node]]
                for place, node in enumerate(self._nodes[: self._size])
            ]
        )
        self._weights: Floats = np.zeros(0)
        self._directions: tuple[Direction, ...] = ()
        self._ports: dict[Target, list[int]] = {}
        self._table = np.zeros((0, self._size), np.int64)
        self._targets: list[Target] = []
        self._tie_breaks_of = lru_cache(self._size + 64)(self._draw_tie_breaks)
        self._graph, self._tie_breaks = self._reversed_graph(), np.zeros(0)

    def update(
        self, weights: Floats, directions: tuple[Direction, ...]
    ) -> tuple[list[TableRule], list[RemoveTableRule]]:
        """Recomputes the routes. Returns the rules that have changed, and the removals.

        `weights` has a row for each of the cluster's satellites and a column for each ISL port.
        """
        same_weights = weights is self._weights or np.array_equal(weights, self._weights)
        if same_weights and (directions is self._directions or directions == self._directions):
            self._weights, self._directions = weights, directions
            return [], []
        gone = [direction for direction in self._directions if direction not in directions]
        removals = [RemoveTableRule(self._nodes[: self._size], self._pattern(d)) for d in gone]
        for direction in gone:
            del self._ports[direction]
        if directions != self._directions or not self._targets:
            self._directions, self._targets = directions, [*self._nodes[: self._size], *directions]
            self._graph = self._reversed_graph()
            self._tie_breaks = np.array([self._tie_breaks_of(t) for t in self._targets])
            unknown = [NO_ROUTE] * self._size
            self._table = np.array([self._ports.get(target, unknown) for target in self._targets])
        self._weights, before = weights, self._table
        self._table, distances = self._shortest_paths()
        rows, places = np.nonzero(self._table != before)
        # The far end of each route is listed first. `_route_order.py` spaces the rules out in time.
        order = np.lexsort((distances[rows, places], rows))
        rows, places = rows[order], places[order]
        turning: dict[tuple[int, int], list[int]] = {}
        changes = zip(rows.tolist(), self._table[rows, places].tolist(), strict=True)
        for change, satellite in zip(changes, self._members[places].tolist(), strict=True):
            turning.setdefault(change, []).append(satellite)
        for row in {row for row, _ in turning}:
            self._ports[self._targets[row]] = self._table[row].tolist()
        for direction in directions:
            self._ports.setdefault(direction, [NO_ROUTE] * self._size)
        rules = []
        for (row, port), satellites in turning.items():
            pattern = self._pattern(self._targets[row])
            if port == NO_ROUTE:
                removals.append(RemoveTableRule(satellites, pattern))
            else:
                rules.append(TableRule(satellites, pattern, port))
        return rules, removals

    def path(self, start: int, target: Target) -> Path:
        """The path on which the rules take a packet, to the satellite or to an interface node.

        The path is empty if the target cannot be reached.
        """
        ports, path = self._ports.get(target), [start]
        if ports is None:
            return ()
        here, place_of, size, neighbours = start, self._place, self._size, self._neighbours
        while (place := place_of[here]) < size and NO_ROUTE < (port := ports[place]) < GROUND:
            path.append(here := neighbours[here][port - 1])
        ends = target.interface_nodes if isinstance(target, Direction) else (target,)
        return tuple(path) if here in ends else ()

    def _pattern(self, target: Target) -> Pattern:
        if isinstance(target, Direction):
            return Pattern(ROUTE, GENERAL, label_mask=ANY_LABEL, mark=target.mark)
        return Pattern(DIRECTION, GENERAL, label=self._labels.of_satellite[target])

    def _draw_tie_breaks(self, target: Target) -> Floats:
        """Each satellite picks among equal routes by lot, which spreads them over the links."""
        seed = target.mark if isinstance(target, Direction) else target
        return TIE_HOPS * np.random.default_rng(seed).random(self._ends.shape)

    def _reversed_graph(self) -> csr_matrix:
        """The links backwards, so that one search from a target finds the routes of all satellites.

        Each direction is one more node, with a link to each of its interface nodes.
        """
        self._link_order = np.argsort(self._ends.ravel(), kind="stable")
        counts = [*np.bincount(self._ends.ravel(), minlength=len(self._nodes))]
        columns, weights = [*self._link_order // 4], [math.inf] * self._ends.size
        for direction in self._directions:
            counts.append(len(direction.interface_nodes))
            columns += [self._place[node] for node in direction.interface_nodes]
            weights += [1 + hops for hops in direction.extra_hops]
        starts = np.cumsum([0, *counts], dtype=np.int32)
        return csr_matrix((weights, np.array(columns, np.int32), starts), (len(counts),) * 2)

    def _shortest_paths(self) -> tuple[Ints, Floats]:
        """The port to take and the distance, with a row per target and a column per node."""
        size, nodes = self._size, len(self._nodes)
        self._graph.data[: self._ends.size] = self._weights.ravel()[self._link_order]
        sources = np.r_[:size, nodes : nodes + len(self._directions)]
        distances = dijkstra(self._graph, indices=sources)
        by_port = distances[:, self._ends] + self._weights + self._tie_breaks
        ports = np.where(np.isfinite(distances[:, :size]), by_port.argmin(axis=2) + 1, NO_ROUTE)
        ports[range(size), range(size)] = GROUND
        for row, direction in enumerate(self._directions, size):
            inside = [p for node in direction.interface_nodes if (p := self._place[node]) < size]
            ports[row, inside] = NO_ROUTE  # in a split cluster, a direction may end in another part
        return ports, distances
