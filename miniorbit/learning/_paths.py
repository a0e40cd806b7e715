"""The paths that an action leads to: the cheapest under link weights, or one of k on offer.

In this package, links between satellites are numbered 4 × satellite + port - 1.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from miniorbit.arrays import Floats, Ints, plain
from miniorbit.routing.forecast import LAST_RESORT_MS, Topology
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import ISL_PORTS, PORTS

ISLS = len(ISL_PORTS)
SHARING_HOPS = 4  # an offered path makes a detour of this many hops to avoid an earlier path's link


def delays_ms(topology: Topology) -> Floats:
    """A new array of each link's delay: infinite if it is off, and huge if it is about to be."""
    return np.asarray(topology.weight_ms).reshape(-1, PORTS)[:, :ISLS].flatten()


class Graph:
    """The constellation's wiring, for searches in which a link's directions differ in cost."""

    def __init__(self, knowledge: Knowledge) -> None:
        self.constellation, self.search = knowledge.constellation, knowledge.ephemeris.search
        far = self.constellation.far_link_ids.ravel()
        is_wired = self.constellation.neighbours.ravel() != NOBODY
        self.opposite: Ints = np.where(is_wired, far - far // PORTS, np.arange(len(far)))
        """Each link's other direction. A port with no link is its own opposite."""

    def links_of(self, path: Sequence[int]) -> list[int]:
        """The numbers of a path's links."""
        wiring = self.constellation.wiring
        return [ISLS * near + wiring[near][far] - 1 for near, far in itertools.pairwise(path)]


class Costs:
    """Finds the cheapest paths under one positive cost for each link."""

    def __init__(self, graph: Graph, costs: Floats) -> None:
        self._graph, self._costs = graph, plain(costs)
        # The search starts at a path's end, so it needs each link's cost in the other direction.
        self._search = graph.search(graph.constellation, costs[graph.opposite].reshape(-1, ISLS))
        self._remaining: dict[int, Sequence[float]] = {}

    def cheapest(self, start: int, end: int, current: list[int] | None = None) -> list[int]:
        """The cheapest path between two connected satellites. In a tie, `current` stays."""
        if end not in self._remaining:
            self._remaining[end] = plain(self._search(end))
        remaining, costs, path = self._remaining[end], self._costs, [start]
        if current:
            cost = sum(map(costs.__getitem__, self._graph.links_of(current)))
            if cost <= remaining[start] + 1e-9:
                return current
        wiring = self._graph.constellation.wiring
        while (here := path[-1]) != end:
            before_first = ISLS * here - 1
            options = [(costs[before_first + p] + remaining[n], n) for n, p in wiring[here].items()]
            path.append(min(options)[1])
        return path


@dataclass
class _Offer:
    paths: list[list[int]]
    checked_in: Topology


class Offers:
    """Up to k paths between two satellites: the fastest, and others that share few links.

    The k fastest paths would be of little use, since in a grid they share most of their links.
    An offer stands until its first path is no longer the fastest, or one of its links closes.
    """

    def __init__(self, graph: Graph, k: int) -> None:
        self._graph, self._k = graph, k
        self._offers: dict[tuple[int, int], _Offer] = {}

    def between(self, start: int, end: int, topology: Topology) -> list[list[int]]:
        """The paths on offer. It is the same list for as long as the offer stands."""
        offer = self._offers.get((start, end))
        if not offer or not (offer.checked_in is topology or _stands(offer.paths, topology)):
            offer = self._offers[start, end] = _Offer(self._find(start, end, topology), topology)
        offer.checked_in = topology
        return offer.paths

    def forget_all_but(self, topology: Topology) -> None:
        """Forgets the offers that nobody has asked for under this topology."""
        self._offers = {
            e: offer for e, offer in self._offers.items() if offer.checked_in is topology
        }

    def _find(self, start: int, end: int, topology: Topology) -> list[list[int]]:
        if (path := topology.least_delay_path(start, end)) is None:
            return []
        paths, costs = [path], delays_ms(topology)
        for _ in range(self._k if start != end else 0):  # one search may repeat a path
            if len(paths) == self._k:
                break
            costs[self._graph.links_of(path)] += SHARING_HOPS * topology.typical_hop_ms
            path = Costs(self._graph, costs).cheapest(start, end)
            if path not in paths and topology.path_ms(path) < LAST_RESORT_MS:
                paths.append(path)
        return paths


def _stands(paths: list[list[int]], topology: Topology) -> bool:
    if not paths:
        return False
    path_ms = list(map(topology.path_ms, paths))
    least_ms = topology.remaining_ms(paths[0][-1])[paths[0][0]]
    return max(path_ms) < LAST_RESORT_MS and path_ms[0] <= least_ms + 1e-9
