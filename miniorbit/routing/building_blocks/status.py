"""The flags that a controller keeps for its own satellites and its interface nodes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import plain
from miniorbit.routing.interface.events import CapacityChange, Reports
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import PORTS, link_id

IDLE = (0.0,) * PORTS
SILENT_UPDATES = 2  # one missing report may just be late
BUSY = 0.3  # an emptier link would cost nobody a detour, so its load is not shared


class BusyLinks(NamedTuple):
    """A message, with `routing.share_loads`: the sender's loads above BUSY, by link_id."""

    loads: dict[int, float]


class Status:
    """What the latest reports say of each monitored node: its loads, overload, or silence."""

    def __init__(self, knowledge: Knowledge, monitored: list[int]) -> None:
        self._knowledge, self._monitored = knowledge, monitored
        self._silence: dict[int, int] = {}
        self._reporters = np.empty(0, np.int64)
        self._rows: dict[int, int] = {}
        self._loads: Sequence[float] = ()
        self.shared: dict[int, Mapping[int, float]] = {}
        """From each surrounding cluster that shares them: its busy links' loads, by link_id."""
        self.inactive: set[int] = set()
        """Monitored satellites that have stopped reporting."""
        self.closing: set[int] = set()
        """Own links, by link_id, that are off or have given an inter-plane warning."""
        self.overloaded: set[int] = set()
        """The monitored links whose load is above the overload threshold, by link_id."""
        self.capacity: defaultdict[int, float] = defaultdict(lambda: 1.0)
        """Each own link's rate, by link_id, as a share of the scenario's rate for such links."""

    def set_capacity(self, change: CapacityChange) -> int:
        """Records a link's new rate, and returns the link's id."""
        link = link_id(change.satellite, change.port)
        self.capacity[link] = change.rate_bps / self._knowledge.rates.isl_bps
        return link

    def check(self, reports: Reports) -> None:
        """Updates the loads and flags from the latest reports: "check status" in Algorithm 1."""
        if reports.satellites is not self._reporters:
            self._reporters = reports.satellites
            self._rows = {node: row for row, node in enumerate(reports.satellites.tolist())}
        self._loads = plain(reports.load)
        if not len(reports.satellites):
            return  # more likely this controller has stalled than every satellite failed
        if self._silence or len(reports.satellites) < len(self._monitored):
            silent = set(self._monitored) - self._rows.keys()
            self._silence = {node: self._silence.get(node, 0) + 1 for node in silent}
            self.inactive = {node for node, n in self._silence.items() if n >= SILENT_UPDATES}
        threshold = self._knowledge.settings.overload + 1e-9
        self.overloaded = {
            link_id(int(reports.satellites[cell // PORTS]), cell % PORTS + 1)
            for cell in (reports.load.ravel() > threshold).nonzero()[0].tolist()
        }

    def load_of(self, satellite: int) -> Sequence[float]:
        """The last reported load of each of the satellite's ports."""
        row = self._rows.get(satellite)
        return IDLE if row is None else self._loads[row * PORTS : (row + 1) * PORTS]


def has_room(load: float, flow_load: float, capacity: float) -> bool:
    """Whether a flow fits on a link, or is alone on a link that is as fast as the usual ones."""
    return load + flow_load <= capacity or (load < 0.01 and capacity >= 1)
