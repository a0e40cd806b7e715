"""Starts the control proxy and the controllers, and passes the satellites' notices to them."""

import contextlib
import dataclasses
import itertools
import pickle
import select
import socket
import sys
import time
from collections import Counter
from collections.abc import Iterable

import numpy as np

from miniorbit._control_channel import ControlChannel
from miniorbit.apps import App
from miniorbit.errors import RunError, some_of
from miniorbit.ipc import messages
from miniorbit.ipc.clock import Clock
from miniorbit.ipc.orders import ControllerOrders
from miniorbit.ipc.wire import Wire
from miniorbit.measurements import Succession
from miniorbit.routing import Event, Handover
from miniorbit.routing.control import message_sizes as sizes
from miniorbit.routing.control._convergence import Ledger, Progress
from miniorbit.routing.control._impairments import RETRANSMISSIONS, channel_settings, times_hops
from miniorbit.routing.control.notices import Briefing, briefing, notices, warm_up_s
from miniorbit.routing.control.signalling import KINDS
from miniorbit.space.ports import GROUND
from miniorbit.world import World
from miniorbit.world.motion import Motion, News

from ..engine._run_clock import Stopwatch
from ..engine.layout import TRAILER, TRAILER_BYTES
from ..engine.tables import Tables
from ..options import Options
from ..sandbox._preload import preloading
from ..sandbox.namespaces import RUN_DIR, Sandbox, raise_priority
from ..switches.ovs import switch_socket
from ._port_counters import ETHERNET_BYTES
from .inspection import inspect_app
from .rest import open_rest_ports, url_of

FIRST_PORT = 6653  # on the sandbox's own loopback
SETTLING_ROUNDS = 5  # after these the run starts, even if the controllers are still sending
HANDSHAKE_S = 15
WIRE_SOCKET = RUN_DIR / "controllers.wire"
ORDERS = RUN_DIR / "controllers.orders"
# By OpenFlow type: packet-in, flow-removed, packet-out and flow-mod, as the simulator sizes them.
_POLICY_BYTES = {
    10: sizes.HELD_PACKET,
    11: sizes.RULE_EXPIRY,
    13: sizes.HELD_PACKET,
    14: sizes.RULE,
}


class NoAnswerError(RunError):
    """The control proxy or a controller has not answered in time."""


def _put_off(event: Event, behind_s: float) -> Event:
    """The event with its times by the run's clock, which the orbits are this far behind."""
    if not behind_s:
        return event
    if isinstance(event, Handover):
        event = dataclasses.replace(event, time_s=event.time_s + behind_s)
    causes = tuple(cause._replace(time_s=cause.time_s + behind_s) for cause in event._causes)
    return dataclasses.replace(event, _causes=causes)


class ControlPlane:
    """The emulation's handle on the control proxy and the controllers.

    It starts their processes, tells the controllers what happens, and gathers their reports.
    """

    _signalling_kinds: tuple[str, ...] = KINDS

    def __init__(
        self,
        world: World,
        sandbox: Sandbox,
        app: App,
        options: Options,
        *,
        log_rules: bool,
        engine_tables: Tables | None = None,
        counter_tables: Tables | None = None,
        _absent: frozenset[int] = frozenset(),
    ) -> None:
        """`engine_tables` is given if the shaper sees every frame that a switch sends.
        `counter_tables` are the same tables on any back end, for the ports' statistics.
        The switches of the `_absent` satellites are started late, or never."""
        self._world, self._sandbox, self._slowdown = world, sandbox, options.slowdown
        self._heard: Counter[type] = Counter()  # how many messages of each type have come
        self._any_acted = False
        self._lost_s: dict[int, float] = {}
        self._ever_lost: set[int] = set()
        self._finished: set[int] = set()  # the clusters whose last counts have come
        self.orphaned: list[int] = []
        """The satellites whose controller has failed at some time. `collect` sets it."""
        self.returned = 0
        """How many table misses of the `orphaned` satellites came back from a controller."""
        self.counts: Counter[str] = Counter()
        """What the controllers have counted, once `collect` has returned."""
        self._ledger = Ledger()
        channel = channel_settings(world)
        self._channel = ControlChannel(channel, "notices") if channel else None
        if self._channel and world.scenario.warmup_s:
            self._channel.counts_from_s = world.scenario.warmup_s
        self.lag_ms: list[float] = []
        """Samples of what the machine adds to a controller's round trip to a switch."""
        self.takeovers: list[Succession] = []
        self.awaiting_briefing: list[int] = []
        self.port_requests: list[messages.PortEnabled] = []
        """The controllers' port-mods that still have to be carried out."""
        self.closed_at: dict[int, float] = {}
        """By satellite: when a controller first closed its connection, by the monotonic clock."""
        self._shared: set[int] = set()
        self._hosts: list[int] = []
        self._start(app, options, log_rules, engine_tables, counter_tables, _absent)

    def _start(
        self,
        app: App,
        options: Options,
        log_rules: bool,
        engine_tables: Tables | None,
        counter_tables: Tables | None,
        _absent: frozenset[int],
    ) -> None:
        """Starts the control proxy and the controllers."""
        world, sandbox, channel = self._world, self._sandbox, channel_settings(self._world)
        clusters, external = world.clusters, options.controller_address()
        self.controllers = 0 if external else clusters.count
        self.runtime, facts = inspect_app(world, app, options)
        self.runs_only_a_policy = not (external or app.ryu_parts or facts.observes_links)
        self.has_policy = len(app.parts) > len(app.ryu_parts)
        self._follows_hosts = options.follow_hosts and not self.has_policy
        frame_bytes = world.rates.packet_bytes + ETHERNET_BYTES
        rest = open_rest_ports(facts.rest_port, clusters.count) if facts.rest_port else []
        self.rest_urls = list(map(url_of, rest))
        """Where each controller's REST interface is reached from outside, if it has one."""
        addresses = [external or ("127.0.0.1", FIRST_PORT + c) for c in range(clusters.count)]

        near, far = socket.socketpair()
        with far:
            command = [sys.executable, "-P", "-m", f"{__package__}.relay", str(far.fileno())]
            command = [*preloading(sandbox.pid), *command]
            files = [
                far.fileno(),
                *{tables.file for tables in (engine_tables, counter_tables) if tables},
            ]
            relay = sandbox.daemon("relay", command, pass_fds=files, own_network=not external)
        raise_priority(relay.pid)
        self._wire = Wire(near)
        self._send(
            messages.Configure(
                cluster_of=clusters.of.tolist(),
                addresses=addresses,
                trailer=TRAILER,
                switch_sockets=[switch_socket(s) for s in range(world.constellation.size)],
                wire_socket=str(WIRE_SOCKET),
                takeover_s=world.scenario.routing.takeover_s * options.slowdown,
                for_ordinary_app=not self.runs_only_a_policy,
                disconnects_failed=not self.has_policy,
                engine_tables=engine_tables.arguments if engine_tables else None,
                probes_over_s=world.scenario.run_s if external else None,
                counter_tables=counter_tables.arguments if counter_tables else None,
                follows_hosts=self._follows_hosts,
                absent_switches=len(_absent),
                meter_factors=(1 + TRAILER_BYTES / frame_bytes, options.slowdown),
                channel=channel.slowed(options.slowdown) if channel else None,
                message_bytes=_POLICY_BYTES if self.runs_only_a_policy else None,
            )
        )
        orders = ControllerOrders(
            scenario=world.scenario,
            app=app,
            directory=world.terminals.addresses,
            addresses=addresses,
            wire_socket=str(WIRE_SOCKET),
            logs=sandbox.logs.resolve(),
            trailer_bytes=TRAILER_BYTES,
            log_rules=log_rules,
            ryu_arguments=options.ryu_arguments,
            keep_going=options.keep_going,
            rest_sockets=tuple(listener.fileno() for listener in rest),
            _follows_hosts=self._follows_hosts,
            _names=tuple(world.terminals.names),
            _flow_classes=tuple(flow.qos_class for flow in world.flows),
            _absent=_absent,
        )
        if not external:
            sandbox.path(ORDERS).write_bytes(pickle.dumps(orders))
            command = [*preloading(sandbox.pid), *self.runtime.launcher, str(ORDERS)]
            sandbox.daemon("controllers", command, pass_fds=orders.rest_sockets)
        for listener in rest:
            listener.close()

    @property
    def counts_every_drop(self) -> bool:
        """Whether every drop is counted. An ordinary Ryu app can drop and flood unnoticed."""
        return self.runs_only_a_policy

    def wait_until_listening(self) -> None:
        """Waits until the control proxy accepts connections from switches."""
        self._wait_for(messages.Listening, 1, "the control proxy (relay.py) did not start")

    def wait_until_connected(self) -> None:
        """Waits until every switch is connected to its controller."""
        if self.controllers:
            self._wait_for(messages.AllJoined, 1, "not every switch connected")
        else:
            patience_s = HANDSHAKE_S + self._world.constellation.size / 10
            complaint = "no OpenFlow handshake: the controller did not answer every switch"
            self._wait_for(messages.AllJoined, 1, complaint, patience_s * self._slowdown)
        self._wait_for(messages.Connected, self.controllers, "not every switch connected")

    def set_delays(self, motion: Motion) -> None:
        """Gives the control proxy the current delays, and the satellites that have failed."""
        clusters, delays_s = self._world.clusters, motion.control_delay_ms * self._slowdown / 1000
        own = delays_s[clusters.of, np.arange(len(clusters.of))]
        dead = set(np.flatnonzero(~motion.alive).tolist())
        self._send(messages.Delays(own.tolist(), delays_s[:, motion.controller_at].tolist(), dead))

    def describe_ports(self, motion: Motion, hosts: Iterable[int]) -> None:
        """Gives the control proxy each port's first state, and the terminals that are hosts."""
        if not self.runs_only_a_policy:
            self._hosts, size = list(hosts), self._world.constellation.size
            self._send_ports(motion, itertools.product(range(size), range(1, GROUND + 1)))

    def _send_ports(self, motion: Motion, ports: Iterable[tuple[int, int]]) -> None:
        states = {}
        for satellite, port in ports:
            up, bps = True, self._world.rates.downlink_bps
            if port != GROUND:
                up = motion.link_up.item(satellite, port - 1)
                bps = motion.link_bps.item(satellite, port - 1)
            states[satellite, port] = messages.PortState(up, max(1, round(bps / 1000)))
        self._send(messages.PortChanges(states))
        served = Counter(motion.beams.satellite[self._hosts].ravel().tolist())
        shared = {satellite for satellite, hosts in served.items() if hosts > 1 and satellite >= 0}
        if shared != self._shared and not self.has_policy:
            self._shared = shared
            self._send(messages.SharedSatellites(shared))

    def prepare(self, motion: Motion, news: News) -> None:
        """Announces step 0, and waits until the switches hold the rules that follow from it.

        In the model that takes the warm-up time. The machine may need much longer for a proactive
        policy's rules, so the clock is held meanwhile.
        """
        slowdown, crossing_s = self._slowdown, self._world.ephemeris.crossing_s
        held = Clock(time.monotonic() + warm_up_s(self._world) * slowdown, slowdown, held=True)
        self._send(messages.Prepare(held))
        self.announce(motion, dataclasses.replace(news, lost_controllers=[]), 0)
        time.sleep(max(0.0, held.zero - time.monotonic()))
        for attempt in range(1, SETTLING_ROUNDS + 1):
            self._any_acted = False
            self._send(messages.Deliver(pickle.dumps(messages.Settle())))
            complaint = "the switches did not take their first rules"
            self._wait_for(messages.Settled, attempt * self.controllers, complaint)
            if not self._any_acted:
                return
            time.sleep(crossing_s * slowdown)  # for messages between controllers

    def fail_controllers(self, news: News, behind_s: float) -> None:
        """Kills the controllers that fail in `news`. The orbits are `behind_s` behind the clock."""
        for cluster, until_s in news.lost_controllers:
            self._send(messages.KillController(cluster, until_s + behind_s))

    def begin(self, clock: Clock) -> None:
        """Tells the control proxy and the controllers when time 0 is."""
        self._clock = clock
        self._send(messages.Start(clock))

    def set_orbit_time(self, behind_s: float, paused_at_s: float | None) -> None:
        """Tells the controllers how far the orbits are behind the clock, and if they are paused."""
        self._send(messages.OrbitTime(behind_s, paused_at_s))

    def announce(self, motion: Motion, news: News, behind_s: float) -> None:
        """Passes a step's news to the controllers. The orbits are `behind_s` behind the clock."""
        self.set_delays(motion)
        self.fail_controllers(news, behind_s)
        packed = []
        for due_s, cluster, event in notices(self._world, motion, news, self._channel):
            packed.append((due_s + behind_s, cluster, pickle.dumps(_put_off(event, behind_s))))
        self._send(messages.Notices(packed))
        if not self.runs_only_a_policy:
            switched = [(s, column + 1) for s, column in np.argwhere(news.switched).tolist()]
            self._send_ports(motion, [*switched, *news.new_rates])

    def _follow(self, motion: Motion, time_s: float) -> None:
        """Called after every update of the links and beams. Controllers need only the news."""

    def brief(self, cluster: int, motion: Motion, now: float) -> None:
        """Sends a replacement controller the events that describe the present state."""
        events = Briefing(briefing(self._world, motion, cluster, now, self._lost_s.get(cluster)))
        self._send(messages.Notices([(now, cluster, pickle.dumps(events))]))

    def _stop_counting(self, end_s: float) -> None:
        """Tells the controllers when the run ended, so that they count no later signalling."""
        if self._channel:
            self._channel.counts_until_s = end_s
        self._send(messages._RunEnds(end_s))

    def collect(self, patience_s: float = 5) -> None:
        """Asks the controllers for their final counts, and waits that many scenario seconds."""
        self._send(messages.Finish())
        # If the run has no controllers of its own, the control proxy alone answers.
        present = self.controllers - len(self._lost_s) if self.controllers else 1
        complaint = "a controller does not answer, although the machine was never far behind"
        try:
            self._wait_for(messages.Counts, present, complaint, patience_s * self._slowdown)
        except NoAnswerError as error:
            silent = sorted(set(range(self.controllers)) - self._finished - self._lost_s.keys())
            named = f"; it is that of cluster {some_of(silent)}" if silent else ""
            raise NoAnswerError(f"{error}{named}") from None
        if self.runs_only_a_policy and self._ever_lost:
            members = self._world.clusters.members
            self.orphaned = [int(s) for cluster in self._ever_lost for s in members[cluster]]
            self._send(messages.CountReturned(self.orphaned))
            complaint = "the control proxy (relay.py) does not answer"
            self._wait_for(messages.Returned, 1, complaint, 5 * self._slowdown)

    def listen(self, timeout_s: float = 0) -> None:
        """Handles the control proxy's messages. Raises RunError if a controller has failed."""
        while select.select([self._wire.connection], [], [], timeout_s)[0]:
            timeout_s = 0
            try:
                received = self._wire.receive()
            except (EOFError, OSError):
                raise self._relay_gone() from None
            for message in received:
                self._hear(message)

    def close(self) -> None:
        """Closes the connection to the control proxy."""
        self._wire.connection.close()

    def _hang_up(self) -> None:
        """Ends the connection to the control proxy, even while another thread is writing to it."""
        with contextlib.suppress(OSError):
            self._wire.connection.shutdown(socket.SHUT_RDWR)

    def _hear(self, message: object) -> None:
        if isinstance(message, messages.FromCluster):
            self._hear_from(message.cluster, message.report)
            return
        self._heard[type(message)] += 1
        if isinstance(message, messages.Returned):
            self.returned = message.packets
        elif isinstance(message, messages._ChannelTotals):
            self._take_totals(message)
        elif isinstance(message, messages.PortEnabled):
            self.port_requests.append(message)
        elif isinstance(message, messages.ControllerClosed):
            self.closed_at.setdefault(message.satellite, message.monotonic)

    def _take_totals(self, totals: messages._ChannelTotals) -> None:
        for causes, time_s in totals.last_rules_s.items():
            self._ledger.add(dict.fromkeys(pickle.loads(causes), Progress(last_rule_s=time_s)))
        if self._channel and self.has_policy:  # an ordinary app's signalling is not counted
            counted = totals.retransmissions, self._channel.retransmissions
            count, in_bytes = times_hops(self._world.clusters, counted)
            self.counts.update({RETRANSMISSIONS: count, f"{RETRANSMISSIONS}_bytes": in_bytes})

    def _hear_from(self, cluster: int, report: messages.ControllerReport) -> None:
        match report:
            case messages.Failed(traceback):
                raise RunError(f"the controller of cluster {cluster} failed:\n{traceback.rstrip()}")
            case messages.Counts(counts, is_last, ledger):
                self.counts.update(counts)
                self._ledger.add(pickle.loads(ledger) if ledger else {})
                if not is_last:
                    return  # `collect` waits only for the last counts
                self._finished.add(cluster)
            case messages.Settled(has_acted):
                self._any_acted |= has_acted
            case messages.Lag(lag_ms):
                self.lag_ms.append(lag_ms)
            case messages.Lost(time_s):
                self._lost_s.setdefault(cluster, time_s)
                self._ever_lost.add(cluster)
            case messages.BriefMe():
                self.awaiting_briefing.append(cluster)
            case messages.Resumed(time_s) if cluster in self._lost_s:
                self.takeovers.append(Succession(cluster, self._lost_s.pop(cluster), time_s))
        self._heard[type(report)] += 1

    def _send(self, message: object) -> None:
        try:
            self._wire.send_message(message)
        except OSError:
            raise self._relay_gone() from None

    def _relay_gone(self) -> RunError:
        log = self._sandbox.logs / "relay.log"
        return RunError(f"the control proxy (relay.py) ended; its log is {log}")

    def _wait_for(self, kind: type, times: int, complaint: str, patience_s: float = 600) -> None:
        waiting = Stopwatch()
        while self._heard[kind] < times:
            self.listen(0.05)
            self._sandbox.check()
            if waiting.elapsed_s() > patience_s:
                raise NoAnswerError(f"{complaint}; the logs are in {self._sandbox.logs}")
