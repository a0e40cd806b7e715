"""One simulated run: its parts, and the loop that alternates between packets and controllers."""

import gc
import heapq
import time
from collections.abc import Callable, Sequence
from typing import Any

from miniorbit._queue_log import QueueLog
from miniorbit.arrays import Ints
from miniorbit.measurements import CAUSES, ROUTING_CAUSES, Measurements, load_interval_s
from miniorbit.routing import Policy
from miniorbit.routing.control.notices import warm_up_s
from miniorbit.simulator._warm_up import leave_out
from miniorbit.simulator.control_plane import ControlPlane, Timeline
from miniorbit.simulator.idle import idle_stretches
from miniorbit.simulator.network import Network
from miniorbit.simulator.search import compiled_search
from miniorbit.simulator.streams import Streams
from miniorbit.world import World
from miniorbit.world.motion import Motion, News


class Simulation:
    """One simulated run: the moving world, the traffic, the network and its controllers."""

    def __init__(
        self, world: World, policy: type[Policy], hosts: Sequence[int] | None = None
    ) -> None:
        """With `hosts`, traffic may be added between those at any time, so no time is skipped."""
        began, self.world = time.monotonic(), world
        world.ephemeris.search = compiled_search
        self._skipped = idle_stretches(world) if hosts is None else []
        self._resume_s = {round(from_s, 6): until_s for from_s, until_s in self._skipped}
        skipped_ns = [
            (round(from_s * 1e9), round(until_s * 1e9)) for from_s, until_s in self._skipped
        ]
        self.timeline = Timeline(-round(warm_up_s(world) * 1e9), skipped_ns)
        self._warm_up: Measurements | None = None
        if world.scenario.warmup_s:
            self.timeline.at(round(world.scenario.warmup_s * 1e9), self._end_warm_up)
        self.motion = Motion(world, policy.gateway_choice(), hosts or ())
        self.streams = Streams(world)
        self.network = Network(
            world, self.streams, self.timeline.now_ns, connections=policy.tells_connections_apart
        )
        self.control_plane = ControlPlane(world, self.motion, policy, self.network, self.timeline)
        self._link_bytes: list[tuple[float, Ints]] = []
        self._unrouted: list[tuple[float, int]] = []
        self._queue_log = QueueLog(self.network._queue_counts)
        self._sample_every_ns = round(load_interval_s(world.scenario.run_s) * 1e9)
        self.timeline.at(self._sample_every_ns, self._sample)
        self.streams._tcp.start_sampling(self.streams.table, self.timeline.at)
        self._changes = 0
        self._actions: list[dict[str, Any]] = []  # the rows of actions.csv
        self._move(0)
        self._setup_s = time.monotonic() - began

    def run_until(self, end_ns: int) -> None:
        """Advances to `end_ns`, alternating between the compiled loop and the Python timeline."""
        timeline, run, missed = self.timeline, self.network.run, self.control_plane.missed
        calls, thresholds = timeline.calls, gc.get_threshold()
        gc.set_threshold(100_000)  # events make no cycles, so frequent collections find nothing
        try:
            while True:
                due_ns = calls[0][0]
                if miss := run(due_ns if due_ns < end_ns else end_ns):
                    missed(*miss)
                elif due_ns > end_ns:
                    timeline.now_ns = end_ns
                    return
                else:
                    timeline.now_ns, _, function, arguments = heapq.heappop(calls)
                    function(*arguments)
        finally:
            gc.set_threshold(*thresholds)

    def change(self, make_change: Callable[[Motion, float], News]) -> None:
        """Changes the world by hand. `make_change` gets the motion and the time."""
        self.control_plane.announce(make_change(self.motion, self.timeline.now_ns / 1e9))
        self.network.update(self.motion)
        self._changes += 1  # the next move may be due sooner now, so it is planned again
        self.timeline.at(round(self.motion.next_s * 1e9), self._move, self._changes)

    def _move(self, changes: int) -> None:
        if changes != self._changes:
            return
        if news := self.motion.advance():
            self.control_plane.announce(news)
        self.network.update(self.motion)
        if news and news.begins_step and (until_s := self._resume_s.get(round(news.time_s, 6))):
            self.motion.skip_to(until_s)
        self.timeline.at(round(self.motion.next_s * 1e9), self._move, changes)

    def _sample(self) -> None:
        now_ns = self.timeline.now_ns
        self._link_bytes.append((now_ns / 1e9, self.network.link_counts().bytes))
        self._unrouted.append(
            (now_ns / 1e9, int(self.network.header["drops"][ROUTING_CAUSES].sum()))
        )
        self.streams.sample(now_ns / 1e9)
        self._queue_log.sample(now_ns / 1e9)
        self.timeline.at(now_ns + self._sample_every_ns, self._sample)

    def _end_warm_up(self) -> None:
        self._warm_up = self._totals()
        self._warm_up.latency_histogram = self._warm_up.latency_histogram.copy()
        # Otherwise a later overflow could count these drops of the warm-up anew, as congestion.
        self.network.state.links["setup_drops"] = 0

    def measure(self, error: str | None = None) -> Measurements:
        """Collects the measurements so far. An `error` marks the run as incomplete."""
        measured = self._totals(error)
        if self.world.scenario.warmup_s:  # a run may be stopped before its warm-up has ended
            leave_out(measured, self._warm_up or self._totals())
        return measured

    def _totals(self, error: str | None = None) -> Measurements:
        """The measurements from time 0 on."""
        network, streams, end_s = self.network, self.streams, max(0, self.timeline.now_ns / 1e9)
        header, in_flight = network.header, network.in_flight()
        return Measurements(
            engine="simulate",
            complete=error is None,
            error=error,
            duration_s=end_s,
            setup_s=self._setup_s,
            packets_sent=int(streams.table["sent"].sum()),
            packets_delivered=int(streams.table["delivered"].sum()),
            packets_in_flight=int(in_flight.sum()),
            drops=dict(zip(CAUSES, header["drops"].tolist(), strict=True)),
            packet_hops=int(header["hops"]),
            latency_sum_ms=float((streams.table["latency"] / 1e6).sum()),
            latency_histogram=network.state.latency,
            bursts=streams.bursts(in_flight),
            takeovers=self.control_plane.takeovers,
            links=network.link_counts(),
            link_bytes=self._link_bytes,
            unrouted=self._unrouted,
            handovers=[change for change in self.motion.handovers if change.time_s < end_s],
            paths=network.paths(),
            signalling=self.control_plane.signalling(),
            signalling_bytes=self.control_plane.signalling_bytes(),
            flows=streams.flows(in_flight, end_s),
            pings=streams.pings(end_s, events=network.state.events),
            link_changes=[c for c in self.motion.shapes.history if c.time_s < end_s],
            details={"loops": network.loops()},
            out_of_reach_s=self.motion.out_of_reach_s(end_s, self.world.scenario.warmup_s),
            _islands=self.motion._islands.findings(end_s),
            _actions=self._actions,
            _records=self.control_plane._records,
            _convergence=self.control_plane._ledger.rows(end_s),
            _queues=self._queue_log.until(end_s),
            _ecn_marks=self._queue_log.marks(),
            _tcp_bursts=streams._tcp.bursts(end_s),
            skipped=[
                (from_s, min(until_s, end_s)) for from_s, until_s in self._skipped if from_s < end_s
            ],
        )
