"""The state of a cluster's links as weights, in hops: "update topology" in Algorithm 1."""

import math

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.routing.forecast import Failures
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import OPPOSITE, PORTS

CLOSING = 1e6  # a link that is about to shut down is the last resort
SILENT = 1e4  # an interface node that sends no reports may have lost only its controller
OVERLOADED = 2.5  # a flagged link is worth the shortest detour, which adds two hops
OVERLOADED_INTERFACE = 0.5  # decides among equal routes; the next cluster balances its own links


class Weights:
    """The weights of a cluster's links.

    A working link weighs 1, so on an idle network routes have the fewest hops.
    """

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        self._knowledge, self._members = knowledge, knowledge.clusters.members[cluster]
        self._row = {satellite: row for row, satellite in enumerate(self._members.tolist())}
        self._neighbours = knowledge.constellation.neighbours[self._members]
        self._state: tuple[object, ...] = ()
        self.step = 0
        self.unloaded: Floats = np.zeros(0)
        """A row for each of the cluster's satellites, and a column for each ISL port."""
        self.links: dict[int, dict[int, tuple[int, float]]] = {}
        """For each of the cluster's satellites: its usable neighbours, each with the link id and
        the unloaded weight."""

    def update(self, step: int, failed: Failures, silent: set[int]) -> bool:
        """Takes in shutdowns, inter-plane warnings and failures. Returns whether any is new."""
        if step == self.step and self._state[2:] == (failed, silent):
            return False
        up, closing = (links[self._members] for links in self._knowledge.grids.links(step))
        before, self._state = self._state, (up.tobytes(), closing.tobytes(), failed, silent)
        self.step = step
        if self._state == before:
            return False
        weights = np.where(up, 1 + CLOSING * closing, math.inf)
        if silent:
            weights += SILENT * np.isin(self._neighbours, list(silent))
        for satellite, port in failed:
            other = self._knowledge.constellation.neighbour_lists[satellite][port - 1]
            for end, end_port in ((satellite, port), (other, OPPOSITE[port])):
                if end in self._row:
                    weights[self._row[end], end_port - 1] = math.inf
        if np.array_equal(weights, self.unloaded):
            return False
        self.unloaded, outgoing = weights, self._knowledge.constellation.outgoing
        self.links = {
            satellite: {
                other: (link, row[link % PORTS])
                for other, link in outgoing[satellite]
                if row[link % PORTS] < math.inf
            }
            for satellite, row in zip(self._row, weights.tolist(), strict=True)
        }
        return True

    def with_flags(self, overloaded: set[int]) -> Floats:
        """The weights with a penalty for each overloaded link, given by link id.

        An interface node with an overloaded link is flagged as a whole.
        """
        if not overloaded:
            return self.unloaded
        weights = self.unloaded.copy()
        for link in overloaded:
            satellite, column = divmod(link, PORTS)
            if column == PORTS - 1:
                continue  # no route avoids a full downlink
            if satellite in self._row:
                weights[self._row[satellite], column] += OVERLOADED
            elif self._knowledge.constellation.neighbour_lists[satellite][column] not in self._row:
                weights[self._neighbours == satellite] += OVERLOADED_INTERFACE
        return weights
