"""The links' loads as one controller has heard of them: from its own reports, and from others'."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.routing.interface.events import Reports
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import PORTS, link_id

SMALLEST_SHARED = 0.005  # a message leaves out emptier links, and the receiver takes them for idle


class ClusterLoads(NamedTuple):
    """A message: the loads in the sender's cluster, from the reports that it got at `time_s`."""

    time_s: float
    loads: dict[int, float]
    """By link_id."""
    silent: tuple[int, ...]
    """The cluster's satellites that did not report."""


class Loads:
    """The latest load of each link that this controller has heard of.

    A load is the traffic offered to a link in one update interval, over the link's rate. It is
    above 1 if the link had to drop packets. A link that was never heard of has the load 0.

    Attributes:
        by_port: The loads, with a row for each satellite, and a column for each of ports 1 to 5.
        reported_s: For each satellite, when its loads reached the first controller that got them.
            It is minus infinity for a satellite that was never heard of.
    """

    def __init__(self, knowledge: Knowledge, cluster: int) -> None:
        size = knowledge.constellation.size
        self._wiring, self._members = knowledge.constellation.wiring, knowledge.clusters.members
        self._cluster = cluster
        self.by_port: Floats = np.zeros((size, PORTS))
        self.reported_s: Floats = np.full(size, -math.inf)

    def of(self, near: int, far: int) -> float:
        """The load of the link from one satellite to its neighbour."""
        load: float = self.by_port.item(near, self._wiring[near][far] - 1)
        return load

    def highest(self, path: Sequence[int]) -> float:
        """The highest load among a path's links between satellites."""
        return max(itertools.starmap(self.of, itertools.pairwise(path)), default=0.0)

    def _hear_reports(self, reports: Reports, now: float) -> None:
        self._take(reports.satellites, reports.load, now)

    def _message(self, now: float) -> ClusterLoads:
        """What to tell other controllers of the reports that have come at this time."""
        members = self._members[self._cluster]
        has_reported = self.reported_s[members] == now
        loads = {
            link_id(satellite, port): load
            for satellite in members[has_reported].tolist()
            for port, load in enumerate(self.by_port[satellite].tolist(), 1)
            if load >= SMALLEST_SHARED
        }
        return ClusterLoads(now, loads, tuple(members[~has_reported].tolist()))

    def _hear_cluster(self, sender: int, message: ClusterLoads) -> None:
        members = self._members[sender]
        satellites = np.setdiff1d(members, message.silent) if message.silent else members
        rows = {satellite: row for row, satellite in enumerate(satellites.tolist())}
        load = np.zeros((len(rows), PORTS))
        for link, value in message.loads.items():
            load[rows[link // PORTS], link % PORTS] = value
        self._take(satellites, load, message.time_s)

    def _take(self, satellites: Ints, load: Floats, time_s: float) -> None:
        is_newer = self.reported_s[satellites] <= time_s
        self.by_port[satellites[is_newer]] = load[is_newer]
        self.reported_s[satellites[is_newer]] = time_s
