"""The thread that starts a scenario's flows, pings and programs, and watches over the emulation."""

import math
import threading
import time
from pathlib import Path

from miniorbit.errors import RunError
from miniorbit.routing.control.controller import patience_s
from miniorbit.scenario.model import Flow, Ping
from miniorbit.space.constellation import NOBODY

from ..control.control_plane import NoAnswerError
from ..engine._run_clock import SCHEDULE, done_until
from ..parts import EmulationParts
from ._programs import RunningProgram
from .overload import HOPELESS_S, OverloadWatch
from .transfers import IperfFlow, PingSeries, Transfer

POLL_S = 0.05
OVERTIME_S = 15  # for iperf3 to exchange its results, which congestion can hold up
DRAIN_S = 10
BACKLOG_S = 20  # for an overloaded machine to work off the control messages


class Traffic:
    """Runs the scenario's flows and pings from a thread, which also checks for failures."""

    def __init__(
        self,
        emulation: EmulationParts,
        logs: Path,
        *,
        may_give_up: bool = False,
        _attached: int = 0,
    ) -> None:
        """With `may_give_up`, the traffic ends early if the machine falls hopelessly behind.

        The last `_attached` programs use the user's terminal and folder.
        """
        self._overload, self._may_give_up = OverloadWatch(emulation), may_give_up
        self.needed_slowdown: int | None = None
        """Set if the run has ended because the machine was too slow."""
        self._emulation, world, hosts = emulation, emulation.world, emulation.hosts
        traffic, self._run_s = world.scenario.traffic, world.scenario.run_s
        self.flows = [
            IperfFlow(world, number, hosts, logs)
            for number, flow in enumerate(world.flows)
            if flow.start_s < self._run_s
        ]
        self.pings = [
            PingSeries(world, number, hosts, logs)
            for number, ping in enumerate(traffic.pings)
            if ping.start_s < self._run_s
        ]
        self._transfers: list[Transfer] = [*self.flows, *self.pings]
        for flow in self.flows:
            self._mark_control_port(flow)
        self._programs = [
            RunningProgram(
                program,
                hosts[world.terminals.number(program.host)],
                logs.parent / "programs" / str(number),
                self._run_s,
                attached=number >= len(traffic.programs) - _attached,
            )
            for number, program in enumerate(traffic.programs)
        ]
        self.error: str | None = None
        self.ended = threading.Event()
        """Set when the scenario's traffic is over, or something has failed."""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="traffic", daemon=True)
        self._thread.start()

    def add(self, transfer: Flow | Ping, run_s: float) -> None:
        """Adds a flow or a series of pings, which ends by `run_s`. Any thread may call this."""
        world, hosts = self._emulation.world, self._emulation.hosts
        logs = self._emulation.sandbox.logs
        if isinstance(transfer, Flow):
            number = len(self.flows) + sum(flow.start_s >= self._run_s for flow in world.flows)
            self.flows.append(IperfFlow(world, number, hosts, logs, transfer, run_s))
            self._mark_control_port(self.flows[-1])
            self._transfers.append(self.flows[-1])
        else:
            number = len(self.pings) + sum(
                p.start_s >= self._run_s for p in world.scenario.traffic.pings
            )
            self.pings.append(PingSeries(world, number, hosts, logs, transfer, run_s))
            self._transfers.append(self.pings[-1])

    def _mark_control_port(self, flow: IperfFlow) -> None:
        """A UDP flow's iperf3 talks TCP too, but none of the flow's figures rests on that."""
        if flow._flow.protocol == "udp":
            self._emulation.engine.tables.header["is_control_port"][int(flow._port)] = True

    @property
    def _programs_have_ended_run(self) -> bool:
        """Whether the scenario has programs with `ends_run`, and all of those have ended."""
        deciding = [running for running in self._programs if running.program.ends_run]
        return bool(deciding) and all(running.is_over for running in deciding)

    def _interrupt_programs(self) -> None:
        """Notes that the user has ended the last program, which has had Ctrl-C's signal too."""
        if self._programs[-1].is_running or self._programs[-1].is_over:
            self._programs[-1].expect_end()
        else:
            self.error = "interrupted"

    def _stop_programs(self) -> None:
        """Stops the clients first, so that a server's end does not look like their failure."""
        now = self._emulation.clock.now()
        for are_servers in (False, True):
            chosen = [
                running for running in self._programs if running.program.server == are_servers
            ]
            while chosen := [running for running in chosen if running.is_running]:
                for running in chosen:
                    running.stop(now)
                time.sleep(0.01)
        for running in self._programs:
            running.tidy_up()

    def finish(self, _end_s: float | None = None) -> None:
        """Ends the traffic and waits for packets in flight, so that missing packets are lost."""
        emulation = self._emulation
        self._stopping.set()
        self._thread.join()
        self._stop_programs()
        emulation.engine.tables.header["closed"] = 1
        for transfer in self._transfers:
            transfer.stop()
        clock, quiet_s = emulation.clock, 1.5 * patience_s(emulation.world.ephemeris)
        quiet_since = began = clock.now()
        try:
            emulation.check()  # a control proxy that hangs would take no message
            emulation.control_plane._stop_counting(began if _end_s is None else _end_s)
            while clock.now() < min(quiet_since + quiet_s, began + DRAIN_S):
                emulation.check()
                if emulation.backend.totals()["held"]:
                    quiet_since = clock.now()
                time.sleep(0.01)
            self._collect()
        except (RunError, KeyboardInterrupt) as failure:
            self.error = self.error or str(failure) or "interrupted"
            clock.source.release()

    def _collect(self) -> None:
        if not self._overload.has_been_late:
            self._emulation.control_plane.collect()
            return
        try:
            self._emulation.control_plane.collect(BACKLOG_S)
        except NoAnswerError:  # on an overloaded machine, that is not the controller's fault
            self._give_up("the controllers' last counts never came")

    def _give_up(self, outcome: str) -> None:
        if not self.error:
            self.needed_slowdown = self._overload.needed_slowdown()
            self.error = f"the machine fell hopelessly behind, so {outcome}"
        self.ended.set()

    def _works(self, host: str) -> bool:
        """Whether a host can compute. A computer on board cannot while its satellite is down."""
        terminals = self._emulation.world.terminals
        number = terminals.number(host)
        attached_to = self._emulation.engine.tables.terminals["satellite"][number, 0]
        return bool(attached_to != NOBODY or not terminals._is_computer[number])

    def _watch(self) -> None:
        emulation, clock = self._emulation, self._emulation.clock
        bursts = emulation.engine.tables.bursts
        try:
            while not self._stopping.is_set():
                emulation.check()
                for transfer in self._transfers:
                    transfer.poll(clock)
                now = clock.now()
                for running in self._programs:
                    running.poll(now, host_works=self._works(running.program.host))
                done_until(clock, SCHEDULE, now + 2 * POLL_S / clock.slowdown)
                if self._overload.is_hopeless() and self._may_give_up:
                    clock.source.check(stuck_s=HOPELESS_S)  # no slowdown would help with that
                    reached_s = min(now, self._run_s)
                    self._give_up(f"the run stopped at {reached_s:.0f} s of {self._run_s:g}")
                    return
                if now >= self._run_s and (bursts["sent"] == bursts["packets"]).all():
                    overdue = now > self._run_s + OVERTIME_S
                    if overdue or all(transfer.finished for transfer in self._transfers):
                        self.ended.set()
                self._stopping.wait(POLL_S)
        except Exception as failure:
            self.error = str(failure) if isinstance(failure, RunError) else repr(failure)
            clock.source.release()
            self.ended.set()
        finally:
            done_until(clock, SCHEDULE, math.inf)
