"""The grid of clusters: which cluster borders on which, and how many borders lie between two.

This is the paper's "internal network representation based on the clusters". No link crosses the
seam, so the clusters on its two sides are not neighbours here, and no direction leads across it.

A polar shutdown or a failure can split a cluster. The nodes of the grid are therefore *parts*: the
sets of a cluster's satellites that reach each other inside it. Nearly always a cluster is one part.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.routing.forecast import Failures
from miniorbit.space.clusters import Clusters
from miniorbit.space.ephemeris import Ephemeris
from miniorbit.space.graph import link_matrix

CLOSING_BORDER = 100_000  # the weight of a border whose links are all about to shut down


class ClusterGrid:
    """One state of the grid. Equal states are one object, so `is` compares them."""

    def __init__(self, clusters: Clusters, part_of: Ints, borders: Ints) -> None:
        """`borders` has a row for each border and direction: two parts, and the weight."""
        self.part_of: list[int] = part_of.tolist()
        """The part that each satellite belongs to."""
        self.members: list[list[int]] = [[] for _ in range(max(self.part_of) + 1)]
        """The satellites of each part."""
        for satellite, part in enumerate(self.part_of):
            self.members[part].append(satellite)
        self.parts: list[list[int]] = [[] for _ in range(clusters.count)]
        """The parts of each cluster, the largest first."""
        for part, members in sorted(enumerate(self.members), key=lambda item: -len(item[1])):
            self.parts[clusters.of[members[0]]].append(part)
        self.borders: list[dict[int, int]] = [{} for _ in self.members]
        """For each part: its neighbours, each with the weight of the border."""
        for part, neighbour, weight in borders.tolist():
            self.borders[part][neighbour] = weight
        size = len(self.members)
        self._matrix = csr_matrix((borders[:, 2], (borders[:, 0], borders[:, 1])), (size, size))
        self.island: list[int] = connected_components(self._matrix)[1].tolist()
        """The island of each part. Parts with the same number can reach each other."""
        self.clusters_in: list[set[int]] = [set() for _ in range(max(self.island) + 1)]
        """For each island, the clusters that have a part in it."""
        for cluster, parts in enumerate(self.parts):
            for part in parts:
                self.clusters_in[self.island[part]].add(cluster)

    def island_of(self, satellite: int) -> int:
        """The satellite's island. Satellites on the same island can reach each other."""
        return self.island[self.part_of[satellite]]

    def next_parts(self, part: int, target: int) -> list[int]:
        """The part's neighbours that lie on a shortest way to the target part."""
        distance = self._distances[target]
        if distance[part] == math.inf:
            return []
        borders = self.borders[part].items()
        return [other for other, weight in borders if weight + distance[other] == distance[part]]

    def distance(self, part: int, target: int) -> float:
        """The sum of the borders' weights on a shortest way; infinite if there is none."""
        return float(self._distances[target][part])

    def borders_between(self, part: int, target: int) -> int:
        """How many borders a shortest way from the part to the target part crosses."""
        return sum(divmod(int(self.distance(part, target)), CLOSING_BORDER))

    @cached_property
    def _distances(self) -> Floats:
        distances: Floats = dijkstra(self._matrix)
        return distances


class GridForecast:
    """Predicts the grid from the orbits. Controllers in one process may share it."""

    def __init__(self, ephemeris: Ephemeris, clusters: Clusters, unwarned_steps: int) -> None:
        """A link counts as closing for `unwarned_steps` steps before its warning too."""
        self._ephemeris, self._clusters = ephemeris, clusters
        self._constellation, self._unwarned_steps = ephemeris.constellation, unwarned_steps
        self._inside: Bools = clusters.of[self._constellation.neighbours] == clusters.of[:, None]
        self.links = lru_cache(8)(self._links)
        self.grid = lru_cache(64)(self._grid)
        self._hops = lru_cache(4096)(self._hops_from)
        self._from_links = lru_cache(64)(self._grid_from_links)
        self._unique = lru_cache(64)(self._new_grid)

    def _links(self, step: int) -> tuple[Bools, Bools]:
        """(satellites, 4): the links that are up, and those of them about to shut down."""
        links = self._ephemeris.links(step)
        closing = links.warned.copy()
        for later in range(step + 1, step + 1 + self._unwarned_steps):
            closing |= links.up & self._ephemeris.links(later).warned
        return links.up, closing

    def _grid(self, step: int, failures: Failures) -> ClusterGrid:
        """The grid during a step, with the failed links left out."""
        up, closing = self.links(step)
        return self._from_links(up.tobytes(), closing.tobytes(), failures)

    def hops_from(self, satellite: int) -> Floats:
        """The hops from this satellite to each satellite, with every link on."""
        return self._hops(satellite).astype(float)

    def _hops_from(self, satellite: int) -> Ints:
        """Each controller of an emulation caches these rows, so they get the smallest type."""
        hops = np.minimum(dijkstra(self._wiring, indices=satellite), self._constellation.size)
        compact: Ints = hops.astype(np.min_scalar_type(int(hops.max())))
        return compact

    @cached_property
    def _wiring(self) -> object:
        return link_matrix(self._constellation, np.ones(self._constellation.neighbours.shape))

    def _grid_from_links(
        self, up_bytes: bytes, closing_bytes: bytes, failed: Failures
    ) -> ClusterGrid:
        constellation = self._constellation
        up, closing = (np.frombuffer(b, bool).reshape(-1, 4) for b in (up_bytes, closing_bytes))
        up = up.copy()
        for satellite, port in failed:
            up[satellite, port - 1] = False
            other = constellation.neighbour_lists[satellite][port - 1]
            up[other, constellation.wiring[other][satellite] - 1] = False
        sound_inside = np.where(up & ~closing & self._inside, 1.0, np.inf)
        part_of = connected_components(link_matrix(constellation, sound_inside))[1].astype(np.int64)
        near, column = np.nonzero(up & (part_of[constellation.neighbours] != part_of[:, None]))
        far = constellation.neighbours[near, column]
        weights = np.where(closing[near, column], CLOSING_BORDER, 1)
        borders: dict[tuple[int, int], int] = {}
        ends = zip(part_of[near].tolist(), part_of[far].tolist(), strict=True)
        for pair, weight in zip(ends, weights.tolist(), strict=True):
            borders[pair] = min(weight, borders.get(pair, weight))
        rows = np.array([(*pair, weight) for pair, weight in sorted(borders.items())], np.int64)
        return self._unique(part_of.tobytes(), rows.tobytes())

    def _new_grid(self, part_of: bytes, borders: bytes) -> ClusterGrid:
        parts, rows = (np.frombuffer(data, np.int64) for data in (part_of, borders))
        return ClusterGrid(self._clusters, parts, rows.reshape(-1, 3))
