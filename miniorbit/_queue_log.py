"""Samples the links' queues during a run, for queues.csv and the live view."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Ints

MOST_QUEUES = 50  # in one sample, so that the table stays small however large the network is


class QueueCounts(NamedTuple):
    """An engine's counters, with an item for each link: see world/_queues.py for the order."""

    packets: Ints
    waited_ns: Ints
    """The sum of the sent packets' waits."""
    drops: Ints
    """The drops by congestion, which include the `aqm_drops`."""
    aqm_drops: Ints
    marks: Ints
    longest_wait_ns: Ints
    """The longest wait since the last sample. A sample clears this array of the engine's."""


class QueueSample(NamedTuple):
    """What happened at one queue between the previous sample and `time_s`."""

    time_s: float
    row: int
    packets: int
    delay_ms: float | None
    max_delay_ms: float | None
    buffer_drops: int
    aqm_drops: int
    ecn_marks: int


class QueueLog:
    """The samples of the busy queues: those at which a packet waited, was dropped or was marked."""

    def __init__(self, read: Callable[[], QueueCounts], slowdown: float = 1) -> None:
        self._read, self._ns_per_ms = read, 1e6 * slowdown
        self._before: Ints | int = 0
        self.samples: list[QueueSample] = []

    def sample(self, time_s: float) -> None:
        """Ends an interval."""
        counts = self._read()
        totals, longest_ns = np.array(counts[:-1]), counts.longest_wait_ns.copy()
        counts.longest_wait_ns[np.flatnonzero(longest_ns)] = 0
        self.samples += self._busiest(time_s, totals, longest_ns)
        self._before = totals

    def until(self, end_s: float) -> list[QueueSample]:
        """All samples, with a last one for the interval that has not ended yet."""
        counts = self._read()
        return self.samples + self._busiest(end_s, np.array(counts[:-1]), counts.longest_wait_ns)

    def marks(self) -> int:
        """How often a queue has marked a packet so far."""
        return int(self._read().marks.sum())

    def _busiest(self, time_s: float, totals: Ints, longest_ns: Ints) -> list[QueueSample]:
        """The queues with the most drops and marks come first, then those with the most waiting."""
        added = totals - self._before
        _, waited_ns, drops, _, marks = added
        signals = drops + marks
        busy = np.flatnonzero(signals | waited_ns)
        chosen = np.sort(busy[np.lexsort((-waited_ns[busy], -signals[busy]))[:MOST_QUEUES]])
        samples = []
        for row in chosen.tolist():
            packets, wait_ns, dropped, early, marked = added[:, row].tolist()
            mean_ms = round(wait_ns / packets / self._ns_per_ms, 4) if packets else None
            most_ms = round(longest_ns.item(row) / self._ns_per_ms, 4) or None
            figures = packets, mean_ms, most_ms, max(dropped - early, 0), early, marked
            samples.append(QueueSample(time_s, row, *figures))
        return samples
