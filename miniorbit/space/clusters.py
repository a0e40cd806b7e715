"""Cuts the constellation into rectangles of satellites, each with one controller."""

import math

import numpy as np
from scipy.sparse.csgraph import dijkstra

from miniorbit.arrays import Ints
from miniorbit.scenario import model
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.graph import link_matrix


class Clusters:
    """The division of the constellation into clusters, and each cluster's controller.

    A cluster lies in one shell. Where the cluster size does not divide the shell, the rectangles
    shrink evenly.
    """

    def __init__(self, constellation: Constellation, size: model.Clusters) -> None:
        cells = np.concatenate([_cells(part, size) for part in constellation.parts])
        cells += constellation.shell * (cells.max() + 1)
        self.of: Ints = np.unique(cells, return_inverse=True)[1]
        """The cluster of each satellite."""
        self.count = int(self.of.max()) + 1
        self.members: list[Ints] = [np.flatnonzero(self.of == c) for c in range(self.count)]
        self.controller: Ints = np.array([_centre(constellation, m) for m in self.members])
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


def _cells(shell: Constellation, size: model.Clusters) -> Ints:
    """A number for the rectangle that each of a shell's satellites lies in."""
    columns, rows = math.ceil(shell.planes / size.planes), math.ceil(shell.slots / size.slots)
    return shell.plane * columns // shell.planes * rows + shell.slot * rows // shell.slots


def _centre(constellation: Constellation, members: Ints) -> int:
    """A cluster's middle satellite. A tie goes to the satellite further from the seam."""
    plane, slot = constellation.plane[members], constellation.slot[members]
    off_centre = abs(plane - plane.mean()) + abs(slot - slot.mean())
    towards_seam = abs(plane - (constellation.planes - 1) / 2)
    return int(members[np.lexsort((towards_seam, off_centre))[0]])
