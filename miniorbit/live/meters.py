"""Turns a run's counters into rates: the links' loads, and the series of the page's charts."""

import bisect
import itertools
import math
from collections import deque
from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.live._senders import Senders
from miniorbit.live._series import Series, choose, round_trips, series
from miniorbit.measurements import PathChange, load_interval_s
from miniorbit.probe import SESSIONS, Probe
from miniorbit.results._queues import busiest_queues, queue_rows
from miniorbit.space.ports import GROUND, PORTS

KEPT_SAMPLES, MOST_SERIES = 120, 6
LEAST_MBPS = 0.02  # a host that gets less, such as only pings, has no series
_MOST_QUEUE_SERIES, _MOST_QUEUE_ROWS = 4, 2000
_LATEST_SAMPLES = 3  # a host that got nothing in these counts as idle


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
        self._from_s, self._senders, self._sent = self._time_s, Senders(probe), probe._sent_bytes()
        # When each link last carried a packet, and each host last sent one and received one:
        self._carried_s = np.full(self.loads.shape, -math.inf)
        self._sent_s: dict[int, float] = {}
        self._received_s: dict[int, float] = {}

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
        if len(self._samples) == KEPT_SAMPLES:
            self._from_s = self._samples[0][0]
        # The count of `flow_setup` falls when such losses turn out to have been congestion.
        dropped = {cause: max(0, n - self._drops[cause]) / span_s for cause, n in drops.items()}
        self._samples.append((now_s, mbps, dropped))
        sent, since_s = probe._sent_bytes(), self._time_s
        self._carried_s[counts.packets > self.counts.packets] = since_s
        self._sent_s |= {n: since_s for n, size in sent.items() if size > self._sent.get(n, size)}
        self._received_s |= {n: since_s for n, rate in mbps.items() if rate > 0}
        self._sent = sent
        self._time_s, self.counts, self._received, self._drops = now_s, counts, received, drops

    def _last_used_s(self, path: PathChange) -> float:
        """The latest time at which the counters show that packets can have taken this path."""
        wiring, links = self._probe.world.constellation.wiring, itertools.pairwise(path.stops)
        return min(
            self._sent_s.get(path.source, -math.inf),
            self._received_s.get(path.destination, -math.inf),
            *(self._carried_s.item(a, wiring[a][b] - 1) for a, b in links if min(a, b) >= 0),
        )

    def charts(self) -> dict[str, Any]:
        """The recent round trips, throughputs, drops and queues. Each series has a name, x and y.

        The `notes` say, for each chart, what it leaves out.
        """
        times_s = [sample[0] for sample in self._samples]
        rtt, rtt_note = round_trips(self._probe, self._senders, self._from_s)
        throughput, throughput_note = self._throughput(times_s)
        queues, queues_note = self._queues()
        drops = {c: [s[2][c] for s in self._samples] for c, total in self._drops.items() if total}
        return {
            "span": [round(self._from_s, 2), round(self._time_s, 2)],
            "rtt": rtt,
            "throughput": throughput,
            "drops": [
                series(c.replace("_", " ").replace("isl", "ISL").replace("aqm", "AQM"), times_s, y)
                for c, y in drops.items()
            ],
            "queues": queues,
            "notes": {"rtt": rtt_note, "throughput": throughput_note, "queues": queues_note},
        }

    def _queues(self) -> tuple[list[Series], str]:
        """The busiest queues' delays. Each series also has its `drops` and `marks`."""
        world, samples = self._probe.world, self._probe._queue_samples()[-_MOST_QUEUE_ROWS:]
        from_s = samples[0].time_s if len(samples) == _MOST_QUEUE_ROWS else 0
        samples = samples[
            bisect.bisect(samples, max(from_s, self._from_s), key=lambda s: s.time_s) :
        ]
        # The emulator samples a little after each of these times, and perhaps not yet the last.
        every_s = load_interval_s(world.scenario.run_s)
        busy = {sample.time_s // every_s for sample in samples}
        turns = range(int(max(from_s, self._from_s) // every_s) + 1, int(self._time_s // every_s))
        quiet_s = [turn * every_s for turn in turns if turn not in busy]
        found, left_out = busiest_queues(queue_rows(world, samples), quiet_s, _MOST_QUEUE_SERIES)
        shown = [
            series(queue.name, queue.times_s, queue.delay_ms)
            | {"drops": queue.drops, "marks": queue.marks}
            for queue in found
        ]
        return shown, f"Left out: {left_out:,} more." if left_out else ""

    def _throughput(self, times_s: list[float]) -> tuple[list[Series], str]:
        """What the hosts receive: first from the user's flows, then the busiest of the moment."""
        places, now_s = self._probe.world.terminals.names, self._senders.now_s()
        flows = [
            flow
            for flow in self._senders.all()
            if flow.protocol != "ping" and flow.start_s <= now_s and flow.end_s > self._from_s
        ]
        started = [flow.ends[1] for flow in flows if flow.by_hand and flow.end_s > now_s]
        awaiting = {flow.ends[1] for flow in flows}  # these count even if nothing gets through
        mbps = {n: [s[1].get(n, 0) for s in self._samples] for n in {*self._received, *awaiting}}
        busy = [n for n in mbps if n in awaiting or max(mbps[n], default=0) > LEAST_MBPS]
        running = {flow.ends[1] for flow in flows if flow.end_s > now_s}

        def rank(host: int) -> tuple[bool, float]:
            receives = host in running or max(mbps[host][-_LATEST_SAMPLES:], default=0) > LEAST_MBPS
            return not receives, -sum(mbps[host])

        names = {n: "sessions" if n == SESSIONS else f"to {places[n]}" for n in busy}
        shown, note = choose(names, started, sorted(busy, key=rank), MOST_SERIES)
        return [series(names[n], times_s, mbps[n]) for n in shown], note

    def totals(self) -> dict[str, int]:
        """How often a packet has crossed a link between satellites, and how many were dropped."""
        packets = self.counts.packets
        return {"hops": int(packets[:, : GROUND - 1].sum()), "dropped": sum(self._drops.values())}
