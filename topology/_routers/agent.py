"""The routers' agent: one process that makes all the routers of a run, and looks after them.

It stands where the control proxy and the controllers stand under other apps. It decides no route,
and it passes nothing from one router to another.
"""

import asyncio
import gc
import json
import os
import pickle
import socket
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Coroutine, Iterable
from contextlib import closing
from typing import Any

from miniorbit.errors import InputError, RunError
from miniorbit.ground.addresses import ip
from miniorbit.ipc import messages
from miniorbit.ipc._probes import ProbeSchedule
from miniorbit.ipc.clock import Clock
from miniorbit.ipc.wire import Unpacker, pack
from miniorbit.routing.control._convergence import Ledger
from miniorbit.routing.interface._causes import Cause

from ..control.channel import Endpoint
from ..engine.tables import Tables
from ..sandbox import _preload
from .bridge import Bridge
from .daemons import Bird, Frr
from .kernel import call_libc
from .messages import FOLDER, QUESTIONS, SIGNALLING_KINDS, Change, Converge, Converged, Setup
from .router import Router

CLONE_NEWNS = 0x20000
QUIET_S = 6
"""The routers have converged when no route has changed for this long. BIRD may hold an LSA back for
5 s, and FRR waits that long before it repeats one."""
PATIENCE_S, LONGEST_START_S = 30, 300  # for a missing route, and for routes that keep changing
SETTLED_S = 1  # a change counts as over if none of its routes changed this close to the run's end


class Agent(Endpoint):
    """Handles the emulation's messages. `messages.py` says what each means."""

    def __init__(self) -> None:
        self._unpacker, self._routers = Unpacker(), list[Router]()
        self._tasks: set[asyncio.Task[None]] = set()
        self._clock: Clock | None = None
        self._joined, self._last_route_at = 0, 0.0
        self._ledger = Ledger()
        self._of_links: Cause | None = None
        self._of_terminals: dict[int, Cause] = {}
        self._in_warm_up: dict[str, int] | None = None
        self._at_end: dict[str, int] | None = None

    def received(self, data: bytes) -> None:
        for message in self._unpacker.feed(data):
            match message:
                case Setup():
                    self._run(self._set_up(message))
                case Change():
                    self._change(message)
                case Converge():
                    self._run(self._converge(message))
                case messages.Start(clock):
                    self._begin(clock)
                case messages._RunEnds(at_s) if not self._at_end or at_s > self._setup.run_s:
                    self._at_end = self._signalling()
                case messages.Finish():
                    self._finish()

    def fail(self, words: str) -> None:
        """Ends the run with this message."""
        self._tell(messages.Failed(words))

    def _tell(self, message: object) -> None:
        self.write(pack(message))

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        async def reporting_failure() -> None:
            try:
                await work
            except (RunError, InputError) as error:
                self.fail(str(error))
            except Exception:
                self.fail(f"the routers' agent failed:\n{traceback.format_exc()}")

        self._tasks.add(task := asyncio.create_task(reporting_failure()))
        task.add_done_callback(self._tasks.discard)

    async def _set_up(self, setup: Setup) -> None:
        self._setup, self._tables, design = setup, Tables(*setup.tables), setup.design
        self._probes = ProbeSchedule(0, 1, setup.run_s)
        os.chdir(setup.logs)
        FOLDER.mkdir()
        if design.daemon == "frr":  # each of its processes makes a folder in /var/tmp
            call_libc("unshare", CLONE_NEWNS)
            call_libc("mount", b"tmpfs", b"/var/tmp", b"tmpfs", 0, None)
        preload = {"LD_PRELOAD": str(_preload.ROUTER_LINK)}
        for satellite, path in enumerate(setup.switch_sockets):
            whose = {"MINIORBIT_ROUTER": f"{satellite + 1} {setup.slowdown}"}
            folder, environment = FOLDER / f"sat{satellite}", os.environ | preload | whose
            kind = Bird if design.daemon == "bird" else Frr
            daemon = kind(satellite, design.protocol, folder, environment, self.fail)
            bridge = Bridge(satellite, setup.hop_limit, self._note_switch, self.fail)
            router = Router(satellite, design, setup.terminals, daemon, bridge, self._book)
            self._routers.append(router)
            for port, file in router.kernel.taps.items():
                self._tables._ports["tap_file"][satellite, port - 1] = file
            self._run(self._connect(bridge, socket.create_server(path, family=socket.AF_UNIX)))
        self._tables.header["router_agent"] = os.getpid()
        self._questions = await asyncio.start_unix_server(self._describe, QUESTIONS)
        self._tell(messages.Listening())

    async def _connect(self, bridge: Bridge, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with listener:
            listener.setblocking(False)
            connection, _ = await loop.sock_accept(listener)
        await loop.connect_accepted_socket(lambda: bridge, connection)

    def _note_switch(self) -> None:
        self._joined += 1
        if self._joined == len(self._setup.switch_sockets):
            self._tell(messages.AllJoined())

    def _change(self, change: Change) -> None:
        self._of_links = change.of_links or self._of_links
        self._of_terminals |= change.of_terminals
        for satellite, terminals in change.attached.items():
            self._routers[satellite].attach(terminals)
        for satellite, ports in change.ports.items():
            if self._routers[satellite].set_ports(ports):
                self._run(self._routers[satellite].reconfigure())
        for satellite, terminals in change.announced.items():
            self._routers[satellite].announce(terminals)

    def _book(self, terminals: Iterable[int]) -> None:
        """Books each new rule to its terminal's last handover, unless a link has changed since."""
        self._last_route_at = time.monotonic()
        if self._clock is None:
            return
        now_s = self._clock.at(self._last_route_at)
        for terminal in terminals:
            cause, moved = self._of_links, self._of_terminals.get(terminal)
            if moved and (not cause or cause.time_s <= moved.time_s + self._setup.overlap_s):
                cause = moved
            if cause:
                progress = self._ledger[cause]
                progress.rules += 1
                progress.last_rule_s, progress.busy_until_s = now_s, now_s + SETTLED_S

    async def _converge(self, order: Converge) -> None:
        design, clock = self._setup.design, Clock(time.monotonic(), self._setup.slowdown)

        async def start(router: Router, at_s: float) -> None:
            await asyncio.sleep(clock.monotonic(at_s) - time.monotonic())
            await router.start()

        await asyncio.gather(*map(start, self._routers, order.start_s))
        self._last_route_at = time.monotonic()
        while True:
            await asyncio.sleep(0.1 * clock.slowdown)
            quiet_s = clock.now() - clock.at(self._last_route_at)
            if quiet_s > QUIET_S:
                if not (missing := self._missing_route(order.island)):
                    break
                if quiet_s > PATIENCE_S + 3 * design.hello_s:
                    raise self._no_convergence(
                        f"{missing}, and for {quiet_s:.0f} s none has changed"
                    )
            elif clock.now() > LONGEST_START_S + 3 * design.hello_s:
                raise self._no_convergence(f"after {clock.now():.0f} s their routes still change")
        await asyncio.gather(*(router.bridge.confirm() for router in self._routers))
        gc.freeze()  # a full collection over all the tables would hold the run up
        routes = sum(len(router.table.ports) for router in self._routers)
        self._tell(Converged(clock.at(self._last_route_at), routes))

    def _no_convergence(self, why: str) -> RunError:
        logs = self._setup.logs
        return RunError(f"the routers do not converge: {why}; their configurations are in {logs}")

    def _missing_route(self, island: list[int]) -> str | None:
        within_reach: dict[int, set[int]] = defaultdict(set)
        for number, router in zip(island, self._routers, strict=True):
            within_reach[number] |= router.announced
        for satellite, router in enumerate(self._routers):
            wanted = within_reach[island[satellite]] - router.attached
            if missing := wanted - router.table.ports.keys():
                return f"sat{satellite} has no route to {ip(min(missing))}"
        return None

    def _begin(self, clock: Clock) -> None:
        def end_warm_up() -> None:
            self._in_warm_up = self._signalling()

        def end_scenario() -> None:
            self._at_end = self._at_end or self._signalling()

        self._clock, loop = clock, asyncio.get_running_loop()
        loop.call_at(clock.monotonic(self._setup.warmup_s), end_warm_up)
        loop.call_at(clock.monotonic(self._setup.run_s), end_scenario)
        self._run(self._keep_probing(clock))

    def _signalling(self) -> dict[str, int]:
        header, counts = self._tables.header, {}
        for number, kind in enumerate(SIGNALLING_KINDS):
            counts[kind] = int(header["router_packets"][number])
            counts[f"{kind}_bytes"] = int(header["router_bytes"][number])
        return counts

    async def _keep_probing(self, clock: Clock) -> None:
        """Times a question to a daemon and then to its switch. In the model that takes no time."""

        async def probe(number: int, router: Router) -> None:
            await router.daemon.answer()
            await router.bridge.confirm()
            if (due_s := self._probes.pending.pop(number, None)) is not None:
                self._report_lag(1000 * (clock.now() - due_s))

        due_s = 0.0
        for number in range(sys.maxsize):
            due_s = self._probes.after(due_s)
            await asyncio.sleep(clock.monotonic(due_s) - time.monotonic())
            self._probes.pending[number] = due_s
            self._run(probe(number, self._routers[number % len(self._routers)]))

    def _report_lag(self, lag_ms: float) -> None:
        self._tell(messages.FromCluster(0, messages.Lag(lag_ms)))

    def _finish(self) -> None:
        assert self._clock
        at_end = self._at_end or self._signalling()
        counts = {kind: at_end[kind] - n for kind, n in (self._in_warm_up or at_end).items()}
        counts["unanswered_probes"] = self._probes.give_up(self._clock.now(), self._report_lag)
        self._tell(
            messages.FromCluster(0, messages.Counts(counts, True, pickle.dumps(self._ledger)))
        )

    async def _describe(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer):
            router = self._routers[int(await reader.readline())]
            facts = {
                "neighbours": await router.daemon.neighbours(),
                "routes": sorted(router.table.ports.items()),
            }
            writer.write(json.dumps(facts).encode())


async def serve(emulation: socket.socket) -> None:
    """Runs the agent until it is ended. `emulation` is connected to the main process."""
    loop, agent = asyncio.get_running_loop(), Agent()

    def report(_: object, context: dict[str, Any]) -> None:
        error = context.get("exception")
        words = "".join(traceback.format_exception(error)) if error else context["message"]
        agent.fail(f"the routers' agent failed:\n{words}")

    loop.set_exception_handler(report)
    await loop.create_unix_connection(lambda: agent, sock=emulation)
    await loop.create_future()


if __name__ == "__main__":
    asyncio.run(serve(socket.socket(fileno=int(sys.argv[1]))))
