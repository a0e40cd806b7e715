"""Runs a simulation at a chosen pace, in short slices, and serves the live view between them."""

import time
from collections import deque
from collections.abc import Callable, Sequence

from miniorbit._queue_log import QueueSample
from miniorbit.errors import InputError
from miniorbit.measurements import CAUSES, LinkCounts, PathChange, PingResult, Progress
from miniorbit.probe import (
    MOST_PING_SERIES,
    RECENT_PINGS,
    SESSIONS,
    FlowEntry,
    Health,
    Probe,
    Watcher,
)
from miniorbit.routing import Policy
from miniorbit.scenario.model import Flow, Ping
from miniorbit.simulator.rule_words import _header_entries, flow_entry
from miniorbit.simulator.simulation import Simulation
from miniorbit.world._tcp import why_left_out
from miniorbit.world.hosts import interactive_hosts

SLICE_S = 0.05  # in real time
MOST_BEHIND_S = 0.5  # in real time; a longer stall is not made up for
LONGEST_SLICE_NS = 10**9
_MS = 10**6  # slices are whole milliseconds, so that actions.csv holds an action's exact time


class PacedRun(Probe):
    """A simulation that someone watches. Pausing stops its clock, and so the traffic too."""

    pace: float

    def __init__(self, simulation: Simulation, policy: type[Policy]) -> None:
        self._simulation, self._network, self.policy = simulation, simulation.network, policy
        self.world, self.motion = simulation.world, simulation.motion
        self.hosts, self.ends_s = interactive_hosts(self.world), self.world.scenario.run_s
        self.takeovers = simulation.control_plane.takeovers
        self.pace, self._paused = 1.0, False
        self._network.header["counts_every_rule"] = True
        self._slices: deque[tuple[float, float]] = deque(maxlen=40)  # scenario and real seconds
        self._actions = simulation._actions
        self._calls: deque[tuple[int, Callable[[], None]]] = deque()

    def run(self, watcher: Watcher, progress: Progress) -> None:
        """Simulates to the scenario's end."""
        simulation, timeline = self._simulation, self._simulation.timeline
        end_ns, owed_s = round(self.ends_s * 1e9), 0.0
        simulation.run_until(0)
        watcher.attach(self)
        try:
            while timeline.now_ns < end_ns:
                began = time.monotonic()
                watcher.serve(max(SLICE_S - owed_s / self.pace, 0))
                while self._calls and self._calls[0][0] <= timeline.now_ns:
                    self._calls.popleft()[1]()
                if self._paused:
                    owed_s = 0
                    continue
                due_ns = max(round(max(owed_s, SLICE_S * self.pace) * 1e3), 1) * _MS
                stop_ns = min(self._calls[0][0], end_ns) if self._calls else end_ns
                slice_ns = min(due_ns, LONGEST_SLICE_NS, stop_ns - timeline.now_ns)
                simulation.run_until(timeline.now_ns + slice_ns)
                progress("simulating", self.now_s())
                self._slices.append((slice_ns / 1e9, time.monotonic() - began))
                owed_s += self._slices[-1][1] * self.pace - slice_ns / 1e9
                owed_s = min(owed_s, MOST_BEHIND_S * self.pace)
        finally:
            watcher.detach()

    def now_s(self) -> float:
        return self._simulation.timeline.now_ns / 1e9

    def link_counts(self) -> LinkCounts:
        return self._network.link_counts()

    def drops(self) -> dict[str, int]:
        return dict(zip(CAUSES, self._network.header["drops"].tolist(), strict=True))

    def _queue_samples(self) -> Sequence[QueueSample]:
        return self._simulation._queue_log.samples

    def received_bytes(self) -> dict[int, int]:
        streams = self._simulation.streams
        return {SESSIONS: streams.session_bytes(), **streams.flow_bytes()}

    def paths(self) -> Sequence[PathChange]:
        return self._network.paths()

    def recent_pings(
        self, numbers: Sequence[int] | None = None, most: int = RECENT_PINGS
    ) -> list[PingResult]:
        series = self._simulation.streams.pings(self.now_s(), most, numbers=numbers)
        return [p for p in series if p.samples][-MOST_PING_SERIES:] if numbers is None else series

    def flow_table(self, satellite: int) -> list[FlowEntry]:
        entries = [flow_entry(*counted) for counted in self._network.counted_rules(satellite)]
        if self.policy and self.policy._writes_paths_into_packets:
            switch = self._network.state.switches[satellite]
            entries += _header_entries(switch["bytes_by_header"].tolist())
        return entries

    def health(self) -> Health:
        real_s = sum(real_s for _, real_s in self._slices)
        reached = sum(scenario_s for scenario_s, _ in self._slices) / (real_s or 1)
        if real_s < 1 or reached > 0.9 * self.pace:
            return Health(True, "The simulator keeps its pace.")
        words = f"The simulator reaches a pace of {reached:.3g}. That changes none of its results."
        return Health(False, words)

    def is_paused(self) -> bool:
        return self._paused

    def pause(self, paused: bool) -> None:
        self._paused = paused
        self._record("pause" if paused else "resume")

    def set_link(self, near: int, far: int, up: bool) -> None:
        self._simulation.change(lambda m, now: m.cut_or_restore(now, (near, far), cut=not up))
        self._record("restore" if up else "cut", satellite=near, neighbour=far)

    def set_satellite(self, satellite: int, working: bool) -> None:
        self._simulation.change(lambda m, now: m.fail_or_repair(now, satellite, fail=not working))
        self._record("repair" if working else "fail", satellite=satellite)

    def start(self, transfer: Flow | Ping) -> None:
        if isinstance(transfer, Flow) and (reason := why_left_out(self.world.scenario, transfer)):
            raise InputError(reason)
        streams = self._simulation.streams
        self._network.start_stream(streams, streams.add(transfer), self.motion)
        self._record_start(transfer)

    def _call_at(self, time_s: float, call: Callable[[], None]) -> None:
        self._calls.append((round(time_s * 1e9), call))
