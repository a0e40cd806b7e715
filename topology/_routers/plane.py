"""The emulation's handle on the routers. It takes the place of the controllers' `ControlPlane`."""

import json
import shlex
import socket
import sys
import time
from collections import defaultdict
from typing import Any

import numpy as np

from miniorbit.apps import App
from miniorbit.arrays import Bools, Ints
from miniorbit.errors import InputError, RunError
from miniorbit.ipc import messages
from miniorbit.ipc.wire import Wire
from miniorbit.routing.interface._causes import Cause
from miniorbit.space.constellation import NOBODY
from miniorbit.world.motion import Motion, News

from ..control.control_plane import ControlPlane
from ..engine._run_clock import RunClock
from ..engine.tables import Tables
from ..options import Options
from ..sandbox import _preload
from ..sandbox.namespaces import GUARDS_DIR
from ..switches.ovs import switch_socket
from .daemons import FRR_NEIGHBOURS, find_program
from .design import design_for, islands, link_costs
from .messages import FOLDER, QUESTIONS, SIGNALLING_KINDS, Change, Converge, Converged, Ports, Setup

ANSWER_S = 5
# Stands before birdc or vtysh on the sandbox's PATH, and leads it to one satellite's daemon.
CLIENT = """#!/bin/sh
node=$MINIORBIT_NODE
case $1 in sat[0-9]*) node=$1 && shift; esac
folder={folder}/$node
if [ -z "$node" ] || [ ! -d "$folder" ]; then
    echo "name one of the satellites first, as in: {name} sat0" >&2
    exit 2
fi
exec {program} {options} "$@"
"""
CLIENTS = {
    "bird": ("birdc", '-s "$folder/bird.ctl"'),
    "frr": ("vtysh", '--vty_socket "$folder" --config_dir "$folder"'),
}


class RouterPlane(ControlPlane):
    """Starts the routers' agent, and tells it of each change to the links and the beams."""

    _signalling_kinds = SIGNALLING_KINDS

    def _start(
        self,
        app: App,
        options: Options,
        log_rules: bool,
        engine_tables: Tables | None,
        counter_tables: Tables | None,
        _absent: frozenset[int],
    ) -> None:
        world, sandbox, scenario = self._world, self._sandbox, self._world.scenario
        assert app._protocol and engine_tables
        self.controllers, self.rest_urls, self._channel = 0, [], None
        # As under a policy, the hosts need not announce themselves, and every drop is counted.
        self.runs_only_a_policy, self.has_policy, self._follows_hosts = True, True, False
        self._design = design_for(world, app._protocol)
        self._converged: Converged | None = None
        self._up: Bools = np.zeros(world.constellation.neighbours.shape, bool)
        self._failed, self._closing = self._up, self._up
        self._costs: Ints | None = None
        self._attached = self._announced = np.full((world.terminals.size, 2), NOBODY)
        engine_tables.header["captures_routers"] = options.captures_links
        _preload.offer(sandbox.pid, _preload.ROUTER_LINK)
        self._write_clients()
        (logs := sandbox.logs.resolve() / "routers").mkdir()
        near, far = socket.socketpair()
        with far:
            command = [sys.executable, "-P", "-m", f"{__package__}.agent", str(far.fileno())]
            watched = ["env", "MINIORBIT_PART=the routers' agent"]  # a waiting clock waits for it
            command = [*watched, *_preload.preloading(sandbox.pid), *command]
            sandbox.daemon("routers", command, pass_fds=[far.fileno(), engine_tables.file])
        self._wire = Wire(near)
        self._send(
            Setup(
                self._design,
                switch_sockets=[switch_socket(s) for s in range(world.constellation.size)],
                tables=engine_tables.arguments,
                logs=logs,
                terminals=world.terminals.size,
                hop_limit=scenario.links.hop_limit,
                slowdown=options.slowdown,
                overlap_s=scenario.ground.handover_overlap_s,
                warmup_s=scenario.warmup_s,
                run_s=scenario.run_s,
            )
        )

    def converge(self, motion: Motion, run_clock: RunClock) -> None:
        """Starts the daemons on the links of time 0, and waits until their routes are complete."""
        world, began = self._world, time.monotonic()
        self._follow(motion, 0)
        start_s = world.scenario.random("routers").uniform(0, 1, world.constellation.size)
        self._send(Converge(start_s.tolist(), islands(world, motion.link_up).tolist()))
        while not self._converged:
            self.listen(0.05)
            self._sandbox.check()
            run_clock.check()
        self._converging_s = time.monotonic() - began

    def summary(self) -> dict[str, Any]:
        """The summary's `routers`."""
        assert self._converged
        return {
            "protocol": self._design.protocol,
            "daemon": self._design.daemon,
            "areas": len(set(self._design.areas)),
            "first_routes": self._converged.routes,
            "first_convergence_s": round(self._converged.after_s, 3),
            "first_convergence_wall_s": round(self._converging_s, 3),
        }

    @property
    def example_command(self) -> str:
        """The command that lists a router's neighbours."""
        if self._design.daemon == "bird":
            return "birdc show ospf neighbors"
        return f"vtysh -c '{FRR_NEIGHBOURS[self._design.protocol]}'"

    def describe(self, satellite: int) -> dict[str, Any]:
        """A router's neighbours in its daemon's words, and the ports of each terminal's route."""
        try:
            with socket.socket(socket.AF_UNIX) as agent:
                agent.settimeout(ANSWER_S)
                agent.connect(str(self._sandbox.path(QUESTIONS)))
                agent.sendall(b"%d\n" % satellite)
                with agent.makefile() as answer:
                    return {"daemon": self._design.daemon, **json.load(answer)}
        except (OSError, ValueError):
            raise InputError(f"the router of satellite {satellite} does not answer") from None

    def _follow(self, motion: Motion, time_s: float) -> None:
        """A router announces a terminal from the start of a handover until the terminal sends
        through its next satellite. Its switch delivers for as long as the beam lasts."""
        ports, of_links = self._changed_ports(motion, time_s)
        beams, serving = motion.beams.satellite.copy(), np.array(motion.beams._serving, np.int64)
        in_use = (np.arange(2) == motion.beams.sending[:, None]) | (beams == serving[:, None])
        announced = np.where(in_use, beams, NOBODY)
        is_new = ((announced != self._announced) & (announced != NOBODY)).any(axis=1)
        is_lost = (announced == NOBODY).all(axis=1) & (self._announced != NOBODY).any(axis=1)
        of_terminals = {}
        for terminal in np.flatnonzero(is_new | is_lost).tolist() if time_s else ():
            has_failed = any(s != NOBODY and not motion.alive[s] for s in self._attached[terminal])
            of_terminals[terminal] = Cause(time_s, "failure" if has_failed else "handover")
        by_satellite = _changed(self._attached, beams), _changed(self._announced, announced)
        self._attached, self._announced = beams, announced
        if ports or any(by_satellite):
            self._send(Change(ports, *by_satellite, of_links if time_s else None, of_terminals))

    def _changed_ports(
        self, motion: Motion, time_s: float
    ) -> tuple[dict[int, Ports], Cause | None]:
        up, failed, closing = motion.link_up.copy(), motion.link_failed, motion.link_warned.copy()
        costs = link_costs(self._world.scenario.routers, motion.link_delay_ms, closing, self._costs)
        if self._costs is not None:
            costs = np.where(up, costs, self._costs)  # nobody hears the cost of a link that is down
        switched = up != self._up
        kinds = {
            "failure": switched & failed,
            "repair": switched & self._failed,
            "shutdown": switched | (closing != self._closing),
            "step": costs != self._costs,
        }
        changed = np.flatnonzero((switched | kinds["step"]).any(axis=1)).tolist()
        self._up, self._failed, self._closing, self._costs = up, failed, closing, costs
        cause = next((Cause(time_s, kind) for kind, links in kinds.items() if links.any()), None)
        return {s: Ports(up[s].tolist(), costs[s].tolist()) for s in changed}, cause

    def _write_clients(self) -> None:
        name, options = CLIENTS[self._design.daemon]
        program, script = shlex.quote(find_program(name) or ""), GUARDS_DIR / name
        text = CLIENT.format(folder=FOLDER, name=name, program=program, options=options)
        self._sandbox.path(script).write_text(text)
        self._sandbox.path(script).chmod(0o755)

    def _hear(self, message: object) -> None:
        if isinstance(message, messages.Failed):
            raise RunError(message.traceback.rstrip())
        if isinstance(message, Converged):
            self._converged = message
        super()._hear(message)

    def _relay_gone(self) -> RunError:
        return RunError(
            f"the routers' agent ended; its log is {self._sandbox.logs / 'routers.log'}"
        )

    def wait_until_listening(self) -> None:
        self._wait_for(messages.Listening, 1, "the routers' agent did not start")

    def wait_until_connected(self) -> None:
        self._wait_for(messages.AllJoined, 1, "not every switch connected")

    # Routers have no controllers to delay, to kill or to tell of the orbits.

    def set_delays(self, motion: Motion) -> None:
        pass

    def fail_controllers(self, news: News, behind_s: float) -> None:
        pass

    def set_orbit_time(self, behind_s: float, paused_at_s: float | None) -> None:
        pass

    def announce(self, motion: Motion, news: News, behind_s: float) -> None:
        pass


def _changed(before: Ints, after: Ints) -> dict[int, set[int]]:
    """Both arrays have each terminal's two satellites. Returns all the terminals that are now
    under each satellite which has gained or lost any."""
    differs = before != after
    satellites = np.setdiff1d(np.union1d(before[differs], after[differs]), [NOBODY])
    terminals: dict[int, set[int]] = defaultdict(set)
    for terminal, beam in np.argwhere(np.isin(after, satellites)).tolist():
        terminals[after.item(terminal, beam)].add(terminal)
    return {satellite: terminals[satellite] for satellite in satellites.tolist()}
