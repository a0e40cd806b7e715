"""What the access links can take in an interval, and what they lose, by their curves over time."""

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.scenario.model import QOS_CLASSES
from miniorbit.world import World

RATE, _DELAY, LOSS, TRACED_LOSS, SHARE = range(5)  # world/access.py explains the curves


class AccessLimits:
    """Follows the access links. A link is named by its row of `world.access.links`.

    These are the only links whose buffers count. An access link holds its packets through each
    outage, so without its buffer it would lose traffic that no run loses.
    """

    def __init__(self, world: World) -> None:
        self._links, self._packet_bytes = world.access.links, world.rates.packet_bytes
        self._times, self._areas = (world.access.points[n].copy() for n in ("time_ns", "area"))
        queues = QOS_CLASSES if world.scenario.links.priority_queues else 1
        self._buffer = queues * self._links["buffer_bytes"] / self._packet_bytes + 1
        self._empty_at = np.zeros(len(self._links))  # the `_sendable` at which a queue is empty

    def capacities(self, rows: Ints, rates: Floats, from_s: float, until_s: float) -> Floats:
        """The packets a second that each link can send or queue. `rates` are offered to them."""
        before, after = (np.array([self._sendable(r, s) for r in rows]) for s in (from_s, until_s))
        start, limit = np.maximum(self._empty_at[rows], before), after + self._buffer[rows]
        self._empty_at[rows] = np.minimum(start + rates * (until_s - from_s), limit)
        capacities: Floats = (limit - start).clip(0) / (until_s - from_s)
        return capacities

    def mean_loss(self, row: int, from_s: float, until_s: float) -> float:
        """At least this share of an even stream is lost. The two curves' losses may coincide."""
        from_ns, until_ns = from_s * 1e9, until_s * 1e9
        lost_ns = max(
            self._integral(row, curve, until_ns) - self._integral(row, curve, from_ns)
            for curve in (LOSS, TRACED_LOSS)
        )
        return min(max(lost_ns / (until_ns - from_ns), 0), 1)

    def _sendable(self, row: int, time_s: float) -> float:
        """The packets that the link could have sent since time 0."""
        unfaded_bytes = self._integral(row, RATE, time_s * 1e9)
        return self._integral(row, SHARE, unfaded_bytes) / self._packet_bytes

    def _integral(self, row: int, curve: int, until: float) -> float:
        points = slice(self._links["first"][row, curve], self._links["last"][row, curve] + 1)
        times, areas = self._times[points], self._areas[points]
        loops, rest = divmod(until, times[-1])
        return float(loops * areas[-1] + np.interp(rest, times, areas))
