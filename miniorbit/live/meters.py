"""Turns a run's counters into rates: the links' loads, and the series of the page's charts."""

from collections import deque
from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.probe import SESSIONS, Probe
from miniorbit.space.ports import GROUND, PORTS

KEPT_SAMPLES, MOST_SERIES = 120, 6
LEAST_MBPS = 0.02  # a host that gets less, such as only pings, has no series


class Meters:
    """The loads and rates between one sample and the next."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._time_s = probe, probe.now_s()
        self.counts = probe.link_counts()
        self.loads: Floats = np.zeros(self.counts.bytes.shape)
        """A row for each satellite: its four links to others, its downlink and its uplink."""
        self._received, self._drops = probe.received_bytes(), probe.drops()
        self._samples: deque[tuple[float, dict[int, float], dict[str, float]]]
        self._samples = deque(maxlen=KEPT_SAMPLES)

    def sample(self) -> None:
        """Reads the counters, unless the scenario's clock has stood still."""
        probe, rates = self._probe, self._probe.world.rates
        if (span_s := (now_s := probe.now_s()) - self._time_s) <= 0:
            return
        counts, received, drops = probe.link_counts(), probe.received_bytes(), probe.drops()
        bps = np.full(counts.bytes.shape, float(rates.downlink_bps))
        bps[:, : GROUND - 1], bps[:, PORTS] = probe.motion.link_bps, rates.uplink_bps
        self.loads = 8 * (counts.bytes - self.counts.bytes) / span_s / bps
        to_mbps = 8 / span_s / rates.bps(1)
        mbps = {n: (size - self._received.get(n, size)) * to_mbps for n, size in received.items()}
        dropped = {cause: (count - self._drops[cause]) / span_s for cause, count in drops.items()}
        self._samples.append((now_s, mbps, dropped))
        self._time_s, self.counts, self._received, self._drops = now_s, counts, received, drops

    def charts(self) -> dict[str, Any]:
        """The recent round trips, throughputs and drops. Each series has a name, x and y."""
        times_s = [round(sample[0], 2) for sample in self._samples]
        names = self._probe.world.terminals.names
        mbps = {n: [s[1].get(n, 0) for s in self._samples] for n in self._received}
        busy = [n for n, values in mbps.items() if max(values, default=0) > LEAST_MBPS]
        busiest = sorted(sorted(busy, key=lambda n: -sum(mbps[n]))[:MOST_SERIES])
        drops = {c: [s[2][c] for s in self._samples] for c, total in self._drops.items() if total}
        return {
            "span": times_s[:1] + times_s[-1:],
            "rtt": [
                _series(f"{ping.source} to {ping.destination}", *zip(*ping.samples, strict=True))
                for ping in self._probe.recent_pings()
                if ping.samples
            ],
            "throughput": [
                _series("sessions" if n == SESSIONS else f"to {names[n]}", times_s, mbps[n])
                for n in busiest
            ],
            "drops": [
                _series(c.replace("_", " ").replace("isl", "ISL"), times_s, y)
                for c, y in drops.items()
            ],
        }

    def totals(self) -> dict[str, int]:
        """How often a packet has crossed a link between satellites, and how many were dropped."""
        packets = self.counts.packets
        return {"hops": int(packets[:, : GROUND - 1].sum()), "dropped": sum(self._drops.values())}


def _series(name: str, times_s: Any, values: Any) -> dict[str, Any]:
    rounded = [None if value is None else round(value, 2) for value in values]
    return {"name": name, "x": [round(time_s, 2) for time_s in times_s], "y": rounded}
