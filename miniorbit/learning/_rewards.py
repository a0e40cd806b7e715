"""What happened to the packets in one step, and the reward that is made of that."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from miniorbit.simulator.simulation import Simulation


class RewardParts(NamedTuple):
    """The figures of one step, for the whole network."""

    drop_rate: float
    """The dropped packets, as a share of those that were dropped or delivered."""
    latency_ms: float
    """The mean latency of the delivered packets, or 0 if there were none."""
    qos_missed: float
    """The share of sessions, flows and pings that missed their class's delay or loss budget."""
    sent: int
    delivered: int
    dropped: int


def default_reward(parts: RewardParts) -> float:
    """The reward in which 1% of drops, 100 ms of latency and 10% of missed budgets cost alike."""
    return -(parts.drop_rate + parts.latency_ms / 10_000 + parts.qos_missed / 10)


class RewardMeter:
    """Reads a simulation's counters. No agent observes them, so they need not be in any report."""

    def __init__(self, simulation: "Simulation") -> None:
        self._network, self._streams = simulation.network, simulation.streams
        classes = simulation.world.scenario.traffic.classes
        budgets = np.array([(qos.delay_ms * 1e6, qos.loss) for qos in classes])
        self._delay_ns, self._loss = budgets[np.array(self._streams._qos_classes, int) - 1].T
        rows = len(self._streams.table)
        self._sent, self._in_flight, self._delivered, self._latency_ns = np.zeros((4, rows), int)
        self._dropped = 0

    def read(self) -> RewardParts:
        """The figures since the last call."""
        table, in_flight = self._streams.table, self._network.in_flight()
        all_sent, all_dropped = table["sent"].copy(), int(self._network.header["drops"].sum())
        rows = np.flatnonzero((all_sent != self._sent) | (self._in_flight > 0))
        sent = all_sent[rows] - self._sent[rows]
        delivered = table["delivered"][rows] - self._delivered[rows]
        latency_ns = table["latency"][rows] - self._latency_ns[rows]
        ended = sent - in_flight[rows] + self._in_flight[rows]
        missed = ended - delivered > self._loss[rows] * ended
        missed |= latency_ns > self._delay_ns[rows] * delivered
        self._delivered[rows] += delivered
        self._latency_ns[rows] += latency_ns
        dropped, arrived = all_dropped - self._dropped, int(delivered.sum())
        self._sent, self._in_flight, self._dropped = all_sent, in_flight, all_dropped
        return RewardParts(
            drop_rate=dropped / max(dropped + arrived, 1),
            latency_ms=int(latency_ns.sum()) / 1e6 / max(arrived, 1),
            qos_missed=int(np.count_nonzero(missed)) / max(int(np.count_nonzero(ended)), 1),
            sent=int(sent.sum()),
            delivered=arrived,
            dropped=dropped,
        )
