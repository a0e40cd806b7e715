"""Lets the live view look into a running emulation, and change it."""

import math
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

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

    def received_bytes(self) -> dict[int, int]:
        packets = int(self._emulation.engine.tables.bursts["delivered"].sum())
        received = {SESSIONS: packets * self.world.rates.packet_bytes}
        for terminal in self._metered:
            counters = Path(f"/proc/{self._emulation.hosts[terminal].pid}/net/dev").read_text()
            if found := re.search(r"-eth0: *(\d+) +(\d+)", counters):
                received[terminal] = int(found[1]) - ETHERNET_HEADER_BYTES * int(found[2])
        return received

    def paths(self) -> Sequence[PathChange]:
        emulation = self._emulation
        if emulation.backend.stamps_paths:
            return emulation.engine.paths()
        if self.world.scenario.relays:
            return []
        return self._logged_paths.until(self.now_s() - LOG_LAG_S, emulation.engine.paths())

    def recent_pings(self) -> list[PingResult]:
        begun = [ping for ping in self._traffic.pings if ping.has_begun][-MOST_PING_SERIES:]
        return [ping.result(self._emulation.clock, RECENT_PINGS) for ping in begun]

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
        (self._emulation.orbits.pause if paused else self._emulation.orbits.resume)()

    def set_link(self, near: int, far: int, up: bool) -> None:
        self._emulation.orbits.cut_or_restore(near, far, cut=not up)

    def set_satellite(self, satellite: int, working: bool) -> None:
        ByHand(self._emulation).set_working(satellite, working)

    def start(self, transfer: Flow | Ping) -> None:
        if self._traffic.error:
            raise InputError(f"the run has failed: {self._traffic.error}")
        self._metered.add(self.world.terminals.number(transfer.destination))
        self._traffic.add(transfer, self.ends_s)
