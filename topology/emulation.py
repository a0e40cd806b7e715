"""One emulation, from the empty sandbox to the moving network."""

import gc
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from miniorbit.apps import App
from miniorbit.arrays import Bools
from miniorbit.ground.addresses import FIRST_IP
from miniorbit.ipc.clock import Clock
from miniorbit.routing import Policy
from miniorbit.routing.control.notices import warm_up_s
from miniorbit.world import World
from miniorbit.world.motion import Motion

from ._onboard import cpu_limits, real_cpu_share
from ._routers.plane import RouterPlane
from .control._following import HostFollower
from .control._late_switches import LateSwitches
from .control._where import WhereService
from .control.control_plane import ControlPlane
from .control.orbits import Orbits
from .engine._run_clock import RunClock
from .engine.process import LinkEngine, _lowest_altitude_ms
from .measure.capture import capturing
from .network import ConstellationNet
from .options import Options
from .parts import EmulationParts
from .sandbox._host_names import publish_names
from .sandbox.namespaces import Sandbox
from .sandbox.stolen_time import StealMeter
from .switches import ovs
from .switches.backend import Backend
from .switches.trunk import engine_end
from .switches.userspace import VHOST_USER
from .topo import ConstellationTopo

START_NOTICE_S = 0.1  # time 0 is set this far ahead, so that every process learns of it first
_MOST_HIDDEN_MS, _LATE_S = 5, 0.0004


@contextmanager
def _without_collections(stack: ExitStack) -> Iterator[None]:
    """Keeps Python's garbage collector off the objects that a block makes, until the stack closes.

    There are hundreds for each switch. Scanning them slows the start, and later delays the orbits.
    """
    was_enabled = gc.isenabled()
    stack.callback(gc.unfreeze)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


class Emulation(EmulationParts):
    """A running emulation, as a context manager.

    Entering it builds the network and sets the orbits moving. Leaving it removes everything.
    """

    def __init__(
        self,
        world: World,
        app: App,
        backend: type[Backend],
        logs: Path,
        options: Options,
        hosts: Iterable[int] | None = None,
        *,
        backend_reason: str = "as asked",
        _started: Bools | None = None,
        _by_hand: bool = True,
    ) -> None:
        """`_started` marks the satellites whose switches are started before time 0, if not all.

        `_by_hand` is true if a prompt or a script may use Open vSwitch's tools on the switches.
        """
        super().__init__()
        self._began = time.monotonic()
        self.world, self.options, self.backend_reason = world, options, backend_reason
        self._app, self._backend_class, self._logs = app, backend, logs
        self._started = np.ones(world.constellation.size, bool) if _started is None else _started
        self._by_hand = _by_hand
        self.topo = ConstellationTopo(world, hosts)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            with _without_collections(stack):
                self._bring_up(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._stack.close()

    def _bring_up(self, stack: ExitStack) -> None:
        world, slowdown = self.world, self.options.slowdown
        if cpu_share := real_cpu_share(world, slowdown):
            limits = cpu_limits(world, self.topo.host_names)
            stack.callback(limits.close)
            self._cgroups = limits.cgroups
        self.sandbox = sandbox = Sandbox(self._logs)
        stack.callback(sandbox.close)
        publish_names(sandbox, self.topo.host_names)
        waits = self.options.clock == "waiting"
        self._run_clock = RunClock(sandbox, waits=waits, slowdown=slowdown)
        self.engine = LinkEngine(world, slowdown)
        stack.callback(self.engine.close)
        self.backend = self._backend_class(world, sandbox, self.engine)
        self.backend._absent = absent = frozenset(np.flatnonzero(~self._started).tolist())
        sees_every_hop = self.backend.stamps_paths
        self.backend._warn_of_hidden_flows(self._app.policy())
        self.control_plane = control = (RouterPlane if self._app._protocol else ControlPlane)(
            world,
            sandbox,
            self._app,
            self.options,
            log_rules=not sees_every_hop,
            engine_tables=self.engine.tables if sees_every_hop else None,
            counter_tables=self.engine.tables,
            _absent=absent,
        )
        stack.callback(control.close)
        choice = (self._app.policy() or Policy).gateway_choice() if world.scenario.relays else None
        motion = Motion(world, choice, self.topo.host_names)
        radios = [*self.topo.host_names, *world.terminals.antennas.ravel().tolist()]
        first_news = motion.advance()
        assert first_news is not None
        control.set_delays(motion)
        control.describe_ports(motion, dict.fromkeys(radios))

        policy = self._app.policy()
        polls = waits and policy is not None and policy.monitors != "nothing"
        self.backend._splits_for_sessions = (
            polls and control.runs_only_a_policy and not self._by_hand
        )
        instances = self.backend.wire()
        stack.callback(self.backend.close)
        if not control.runs_only_a_policy:
            local_ports = not control.has_policy and len(radios) > 1
            self.backend.fit_for_ordinary_apps(instances, local_ports=local_ports)
        self.databases = dict.fromkeys(absent, instances[0].socket) | {
            bridge.satellite: instance.socket
            for instance in instances
            for bridge in instance.bridges
            if bridge.satellite is not None
        }
        for instance in instances:
            ovs.start_database(sandbox, instance)
        control.wait_until_listening()
        for instance in instances:
            if waits and control.runs_only_a_policy:  # only a policy's polls need fresh counters
                instance = replace(instance, settings={**instance.settings, **ovs._RARE_REFRESHES})
            ovs.start_switches(sandbox, instance, slowdown, len(instances))
        self.net = ConstellationNet(self)
        stack.callback(self.net.stop)
        self.hosts = {terminal: self.net[name] for terminal, name in self.topo.host_names.items()}
        trunks = [engine_end(instance.number) for instance in instances]
        self.engine.start(sandbox, trunks, self.net.medium_interfaces)
        self.backend.engine_started()
        control.wait_until_connected()
        self.backend.switches_started(instances)
        self.engine.wait_for_trunks(sandbox)
        self.backend.update(motion)
        stack.enter_context(capturing(self))
        self.connected_s = time.monotonic() - self._began
        if not self._app._protocol and any(o.kind == "controller" for o in world.outages):
            self._outlast_backoff()
        if isinstance(control, RouterPlane):
            self._routers = control
            self._run_clock.expect_routers(self._frame_patience_s())
            control.converge(motion, self._run_clock)
        else:
            control.prepare(motion, first_news)
        if not control.runs_only_a_policy:
            self._announce_hosts(radios)
        if cpu_share:  # only now, or the hosts' own set-up would be slow
            limits.limit(cpu_share)
        self.setup_s = time.monotonic() - self._began

        self.clock = self._run_clock.start(START_NOTICE_S * slowdown, self._frame_patience_s())
        if polls:
            self._run_clock.expect_polls(self.clock, world.scenario.routing.update_interval_s)
        self.steal = StealMeter()
        control.begin(Clock(self.clock.zero, slowdown))
        control.fail_controllers(first_news, 0)
        self.engine.begin(self.clock)
        if control._follows_hosts:
            self._follower = HostFollower(world, self.engine, control)
        self.orbits = Orbits(world, motion, self.backend, control, self.clock)
        stack.callback(self.orbits.stop)
        stack.callback(control._hang_up)  # the orbits may be writing to a control proxy that hangs
        where = WhereService(world, sandbox, self.engine, self.hosts, self._times_s)
        stack.callback(where.stop)
        if absent:
            start = partial(self.backend._start_late, instances[0])
            self._late = LateSwitches(world, self._started, lambda: self.orbits.time_s, start)
            stack.callback(self._late.stop)
        while (left_s := -self.clock.now() * slowdown) > 0:
            self.check()
            time.sleep(min(max(left_s, 0.0005), 0.05))

    def _times_s(self) -> tuple[float, float]:
        return self.clock.now(), self.orbits.time_s

    def _outlast_backoff(self) -> None:
        """Waits until the switches have forgotten how often they tried to connect during set-up.

        A switch doubles its backoff after each attempt, and resets it only once a connection has
        lasted that long. An early takeover would otherwise be the later, the slower the machine.
        """
        time.sleep(min(self.connected_s + 1, ovs._LONGEST_BACKOFF_S))

    def _frame_patience_s(self) -> float:
        """How long the switches may take for a frame before the clock waits for them.

        The way down to the ground hides that much, so no packet arrives late by more than a little.
        The shaper and the switches also need two naps for a frame, or three without a doorbell.
        """
        naps = 2 if self.backend.trunk == VHOST_USER else 3
        naps_s = naps * int(self.engine.tables.header["nap_ns"]) / 1e9
        hidden_ms = min(_lowest_altitude_ms(self.world), _MOST_HIDDEN_MS)
        return max(hidden_ms * self.options.slowdown / 1000, naps_s) + _LATE_S

    def _announce_hosts(self, terminals: list[int]) -> None:
        """Has each host announce itself, now and after each handover, and gives the apps time to
        react before the traffic starts."""
        self.engine.announced_ips |= {terminal: FIRST_IP + terminal for terminal in terminals}
        self.engine.announce_moved_hosts()
        time.sleep(warm_up_s(self.world) * self.options.slowdown)
