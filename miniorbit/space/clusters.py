"""Cuts the constellation into rectangles of satellites, each with one controller."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from miniorbit.arrays import Ints
from miniorbit.scenario import Scenario, model
from miniorbit.space._placement import divide, place_controllers
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.graph import link_matrix


class Clusters:
    """The division of the constellation into clusters, and each cluster's controller.

    A cluster lies in one shell. Where the cluster size does not divide the shell, the rectangles
    shrink evenly.
    """

    def __init__(
        self, constellation: Constellation, size: model.Clusters, scenario: Scenario | None = None
    ) -> None:
        """`size` is the `scenario`'s table. A placement rule needs its seed and its start."""
        self.of: Ints = divide(constellation, size)
        """The cluster of each satellite."""
        self.count = int(self.of.max()) + 1
        self.members: list[Ints] = [np.flatnonzero(self.of == c) for c in range(self.count)]
        self.controller: Ints = place_controllers(
            scenario or Scenario(clusters=size), constellation, self.of
        )
        """The satellite that carries each cluster's controller."""
        self.shell: Ints = constellation.shell[self.controller]
        """The shell of each cluster."""
        self.interface_nodes: list[Ints] = [
            np.setdiff1d(constellation.neighbours[members], [NOBODY, *members])
            for members in self.members
        ]
        """The satellites of other clusters that are wired to each cluster."""
        wiring = link_matrix(constellation, np.ones(constellation.neighbours.shape))
        hops = dijkstra(wiring, indices=self.controller)
        self.hops: Ints = np.where(np.isfinite(hops), hops, 0).astype(np.int64)
        """(clusters, satellites): hops from each controller, with every link on."""

    def neighbours(self, cluster: int) -> list[int]:
        """The clusters that have a link to this cluster."""
        return sorted(set(self.of[self.interface_nodes[cluster]].tolist()))

    def surrounding(self, cluster: int) -> list[int]:
        """The cluster's neighbours, and the clusters that touch it at a corner."""
        beside = self.neighbours(cluster)
        second = [other for neighbour in beside for other in self.neighbours(neighbour)]
        return sorted(
            {*beside, *(other for other in second if second.count(other) > 1)} - {cluster}
        )
