"""Lets the live view look into a running emulation, and change it."""

import math
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from miniorbit._queue_log import QueueSample
from miniorbit.errors import InputError
from miniorbit.measurements import CAUSES, LinkCounts, PathChange, PingResult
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

from .by_hand import ByHand
from .measure.fidelity import fidelity
from .parts import EmulationParts
from .switches.rule_log import LoggedPaths
from .topo import switch_name
from .traffic.schedule import Traffic

ETHERNET_HEADER_BYTES = 14
MOST_METERED_HOSTS = 64
_RECEIVED_COLUMN, _SENT_COLUMN = 0, 8  # of /proc/net/dev: bytes, with the packets in the next
LOG_LAG_S = 0.2  # by then, every controller has written its rule log
USUAL_PRIORITY = 32768  # ovs-ofctl leaves this one out
RULE = re.compile(r"table=(\d+), n_packets=(\d+), n_bytes=(\d+),(.*) actions=(.*)")
NO_MATCH = re.compile(r"\w+_(?:timeout|age)=\d+,|priority=\d+,?|send_flow_rem|reset_counts")


class EmulationProbe(Probe):
    """A running emulation. Its methods may be called beside the prompt and the run's threads."""

    def __init__(
        self,
        emulation: EmulationParts,
        traffic: Traffic,
        policy: type[Policy] | None,
        *,
        endless: bool,
    ) -> None:
        self._emulation, self._traffic, self.policy = emulation, traffic, policy
        self.world, self.motion = emulation.world, emulation.orbits.motion
        self.hosts, self.takeovers = list(emulation.hosts), emulation.control_plane.takeovers
        self.ends_s = math.inf if endless else self.world.scenario.run_s
        self._by_hand, self._actions = ByHand(emulation), emulation._actions
        self._has_routers = emulation._routers is not None
        self._metered = set(self.hosts[:MOST_METERED_HOSTS])
        self._metered |= {self.world.terminals.number(f.destination) for f in self.world.flows}
        self._logged_paths = LoggedPaths(
            self.world.constellation, emulation.sandbox.logs, self.world.terminals.addresses
        )

    @contextmanager
    def watched_by(self, watcher: Watcher) -> Iterator[None]:
        """Serves the watcher from a thread, for the length of a `with` block."""
        stopping = threading.Event()

        def serve() -> None:
            while not stopping.is_set():
                watcher.serve(0.1)

        watcher.attach(self)
        thread = threading.Thread(target=serve, name="probe", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join()
            watcher.detach()

    def now_s(self) -> float:
        return self._emulation.clock.now()

    def orbit_time_s(self) -> float:
        return self._emulation.orbits.time_s

    def link_counts(self) -> LinkCounts:
        return self._emulation.backend.link_counts()

    def drops(self) -> dict[str, int]:
        totals = self._emulation.backend.totals()
        return {cause: totals[cause] for cause in CAUSES}

    def _queue_samples(self) -> Sequence[QueueSample]:
        return self._emulation.backend._queue_log.samples

    def received_bytes(self) -> dict[int, int]:
        packets = int(self._emulation.engine.tables.bursts["delivered"].sum())
        received = {SESSIONS: packets * self.world.rates.packet_bytes}
        return received | self._host_bytes(_RECEIVED_COLUMN)

    def _sent_bytes(self) -> dict[int, int]:
        return self._host_bytes(_SENT_COLUMN)

    def _host_bytes(self, column: int) -> dict[int, int]:
        """The IP bytes that each host's interface has counted in this column of /proc/net/dev."""
        counted = {}
        for terminal in list(self._metered):
            counters = Path(f"/proc/{self._emulation.hosts[terminal].pid}/net/dev").read_text()
            if found := re.search(r"-eth0:(.*)", counters):
                size, packets = map(int, found[1].split()[column : column + 2])
                counted[terminal] = size - ETHERNET_HEADER_BYTES * packets
        return counted

    def paths(self) -> Sequence[PathChange]:
        emulation = self._emulation
        if emulation.backend.stamps_paths:
            return emulation.engine.paths()
        if self.world.scenario.relays:
            return []
        return self._logged_paths.until(self.now_s() - LOG_LAG_S, emulation.engine.paths())

    def recent_pings(
        self, numbers: Sequence[int] | None = None, most: int = RECENT_PINGS
    ) -> list[PingResult]:
        pings = self._traffic.pings
        if numbers is None:
            numbers = [n for n, ping in enumerate(pings) if ping.has_begun][-MOST_PING_SERIES:]
        return [pings[number].result(self._emulation.clock, most) for number in numbers]

    def flow_table(self, satellite: int) -> list[FlowEntry]:
        ask = ["ovs-ofctl", "--timeout=5", "--no-names", "-O", "OpenFlow13", "dump-flows"]
        entries = []
        for rule in RULE.finditer(self._emulation.sandbox.run([*ask, switch_name(satellite)])):
            table, packets, size = map(int, rule.groups()[:3])
            given = re.search(r"priority=(\d+)", rule[4])
            priority = int(given[1]) if given else USUAL_PRIORITY
            match = NO_MATCH.sub("", rule[4]).strip()
            entries.append(FlowEntry(table, priority, match, rule[5], packets, size))
        return entries

    def _router(self, satellite: int) -> dict[str, Any]:
        routers = self._emulation._routers
        return routers.describe(satellite) if routers else super()._router(satellite)

    def health(self) -> Health:
        sent = int(self._emulation.engine.tables.header["sent"])
        said = fidelity(self._emulation, sent, None)
        if said["verdict"] == "no evidence":
            return Health(True, "There is nothing to judge the machine by yet.")
        if said["reasons"]:
            return Health(False, f"The machine has fallen behind: {'; '.join(said['reasons'])}.")
        return Health(True, "The machine has kept up so far.")

    def is_paused(self) -> bool:
        return self._emulation.orbits.is_paused

    def pause(self, paused: bool) -> None:
        self._by_hand._pause(paused)

    def set_link(self, near: int, far: int, up: bool) -> None:
        self._by_hand._set_isl(near, far, up=up)

    def set_satellite(self, satellite: int, working: bool) -> None:
        self._by_hand.set_working(satellite, working)

    def start(self, transfer: Flow | Ping) -> None:
        if self._traffic.error:
            raise InputError(f"the run has failed: {self._traffic.error}")
        self._metered.add(self.world.terminals.number(transfer.destination))
        self._traffic.add(transfer, self.ends_s)
        self._record_start(transfer)

    def _change_link(self, row: Mapping[str, Any]) -> None:
        self._by_hand._repeat(row)

    def _call_at(self, time_s: float, call: Callable[[], None]) -> None:
        self._emulation.orbits._call_at(time_s, call)

    def _wait_for_end(self, wait_s: float) -> bool:
        """Waits for up to `wait_s` real seconds. Returns whether the run is over, or has failed."""
        if not self._traffic.ended.wait(wait_s):
            return False
        is_due = self.now_s() >= self.ends_s and not self._emulation.orbits._calls
        if not (is_over := is_due or self._traffic.error is not None):
            time.sleep(wait_s)  # the repeat of a run at the prompt outlasts the scenario's traffic
        return is_over
