"""The control proxy: a process that delays everything between satellites and controllers.

Each switch's OpenFlow connection passes through it, so the delay holds for any app. It also
carries what OpenFlow has no message for: notices from satellites, messages between controllers,
and their alarms.
"""

import asyncio
import gc
import math
import pickle
import socket
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, get_args

from miniorbit._control_channel import ControlChannel, Retransmissions
from miniorbit.ipc import messages
from miniorbit.ipc._named_messages import from_name
from miniorbit.ipc._waiting import clock_waits, make_clock_wait_for_this_thread
from miniorbit.ipc.clock import Clock
from miniorbit.ipc.wire import Unpacker, pack

from ..engine.tables import Tables
from ._announcements import Announcements
from ._causes import Causes
from ._host_rules import HostRules
from ._listening import SwitchListener
from ._meters import Meters
from ._ofctl_channel import serve_ofctl
from ._outside_probes import OutsideProbes
from ._port_counters import PortCounters
from .channel import ChannelState, DelayLine, Endpoint, SwitchEnd
from .ordinary_channel import OrdinarySwitchEnd
from .polls import IdleSwitches, PollRound

NOBODY = -1


class WireEnd(Endpoint):
    """The control proxy's end of a connection to a controller process or to the emulation."""

    def __init__(self, relay: "Relay") -> None:
        self._relay, self._unpacker = relay, Unpacker()
        self.cluster = NOBODY

    def send(self, message: object) -> None:
        """Sends one of the types in `ipc.messages` at once."""
        self._send_due(message, time.monotonic())

    def _send_due(self, message: object, due: float) -> None:
        if self.cluster != NOBODY:
            self._relay.channels._causes.delivered(self.cluster, due)
        self.write(pack(message))

    def received(self, data: bytes) -> None:
        for message in self._unpacker.feed(data):
            self._relay.handle(self, message)

    def connection_lost(self, error: Exception | None) -> None:
        self._relay.lost(self)


class Relay:
    """Passes messages between the emulation and the controllers, each after its proper delay.

    `ipc.messages` says what each message means.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._controllers: dict[int, WireEnd] = {}
        self._vacant_until: dict[int, float] = {}  # by cluster: no successor starts before this
        self._switches: dict[int, SwitchEnd] = {}
        self._lines: dict[tuple[int, int], DelayLine] = {}  # by sending and receiving cluster
        self._report_lines: dict[tuple[int, int], DelayLine] = {}  # these wait for no computing
        self._clock: Clock | None = None
        self._early_wakes: list[tuple[WireEnd, messages.WakeAt]] = []  # asked for before the start
        self._orbit_time = messages.OrbitTime()
        self._outside_probes: OutsideProbes | None = None
        self.configured: asyncio.Future[None] = self._loop.create_future()
        self._handlers: dict[type, Callable[[WireEnd, Any], None]] = {
            messages.Configure: self.on_configure,
            messages.Delays: self.on_delays,
            messages.Prepare: self.on_prepare,
            messages.Start: self.on_start,
            messages.OrbitTime: self.on_orbit_time,
            messages.Deliver: self.on_broadcast,
            messages._RunEnds: self._on_run_ends,
            messages.Finish: self._on_finish,
            messages.Notices: self.on_notices,
            messages.PortChanges: self.on_ports,
            messages.SharedSatellites: self.on_shared,
            messages._HostMoved: self._on_host_moved,
            messages.CountReturned: self.on_count_returned,
            messages.KillController: self.on_kill,
            messages.Register: self.on_hello,
            messages.SendToPeers: self.on_send,
            messages.WakeAt: self.on_wake,
            messages.PollCounters: self.on_poll,
            **dict.fromkeys(get_args(messages.ControllerReport), self.on_tell),
        }

    def handle(self, sender: WireEnd, message: object) -> None:
        """Calls the method for this type of message."""
        if type(message) is tuple:  # from an app that was written for release 0.1
            message = from_name(*message)
        self._handlers[type(message)](sender, message)

    def delay_s(self, satellite: int) -> float:
        """The real time that a message now takes between a satellite and its controller."""
        return self.channels.delays.satellites_s[satellite]

    def joined(self, switch: SwitchEnd) -> None:
        """Notes that a switch has reached its controller, and reports when all have."""
        first_time = switch.satellite not in self._switches
        self._switches[switch.satellite] = switch
        settings = self.channels.settings
        if (
            first_time
            and len(self._switches) == len(settings.cluster_of) - settings.absent_switches
        ):
            self.emulation.send(messages.AllJoined())

    def lost(self, end: WireEnd) -> None:
        """Notes that a connection has closed. If it was a controller's, that controller died."""
        if self._controllers.get(end.cluster) is end:
            del self._controllers[end.cluster]
            now = time.monotonic()
            if self._vacant_until.get(end.cluster, 0) < now:
                self._vacant_until[end.cluster] = now + self.channels.settings.takeover_s
            self.on_tell(end, messages.Lost(self._clock.at(now) if self._clock else 0.0))

    # From the emulation.

    def on_configure(self, emulation: WireEnd, settings: messages.Configure) -> None:
        """Stores the run's settings, which lets `serve` open the listening sockets."""
        self.emulation, self.channels = (
            emulation,
            ChannelState(settings, self.joined, emulation.send),
        )
        self.channels._causes = Causes(is_on=clock_waits() and not settings.for_ordinary_app)
        tables = settings.engine_tables
        self._idle_switches = IdleSwitches(Tables(*tables)) if tables else None
        self.channels._meters = Meters(*settings.meter_factors)
        if settings.counter_tables:
            counted = Tables(*settings.counter_tables)
            self.channels._counters = PortCounters(counted, shapes_isls=bool(tables))
        if settings.follows_hosts:
            rules = HostRules(self._send_as_controller)
            self.channels._announcements = Announcements(rules, settings.cluster_of)
        self.configured.set_result(None)

    def on_delays(self, _: WireEnd, delays: messages.Delays) -> None:
        """Applies new control delays to all later messages."""
        self.channels.delays = delays
        self._disconnect_failed()

    def on_prepare(self, sender: WireEnd, message: messages.Prepare) -> None:
        """Adopts the clock that is held before time 0, and passes it to the controllers."""
        self._clock, self.channels.links_ready = message.clock, True
        for switch in self._ordinary_switches(self._switches):
            switch.links_ready()
        self.on_broadcast(sender, message)

    def on_start(self, sender: WireEnd, message: messages.Start) -> None:
        """Adopts the running clock, sets the timers that waited, and tells the controllers."""
        self._clock = message.clock
        if settings := self.channels.settings.channel:
            self.channels._channel = ControlChannel(settings, "proxy")
            self.channels._channel.counts_from_s = self._monotonic(settings.warmup_s)
        self.channels._announcements.start_ns = round(1e9 * message.clock.zero)
        while self._early_wakes:
            self.on_wake(*self._early_wakes.pop(0))
        self._disconnect_failed()
        if run_s := self.channels.settings.probes_over_s:
            report = partial(self.on_tell, sender)
            self._outside_probes = OutsideProbes(self._switches, message.clock, run_s, report)
            self.channels._takes_echo_reply = self._outside_probes.answered
        gc.freeze()  # a full collection over all the connections would delay messages
        self.on_broadcast(sender, message)

    def _on_run_ends(self, sender: WireEnd, end: messages._RunEnds) -> None:
        if channel := self.channels._channel:
            channel.counts_until_s = -math.inf
        self.on_broadcast(sender, messages.Deliver(pickle.dumps(end)))

    def _on_finish(self, sender: WireEnd, message: messages.Finish) -> None:
        clock, due = self._clock, self.channels._last_rules_due
        last_rules_s = {causes: clock.at(at) for causes, at in due.items()} if clock else {}
        channel = self.channels._channel
        retransmissions = channel.retransmissions if channel else Retransmissions()
        self.emulation.send(messages._ChannelTotals(last_rules_s, retransmissions))
        if self._outside_probes:
            self._outside_probes.finish()
        self.on_broadcast(sender, message)

    def on_orbit_time(self, sender: WireEnd, orbit_time: messages.OrbitTime) -> None:
        """Passes a pause or resumption on to the controllers, and keeps it for successors."""
        self._orbit_time = orbit_time
        self.on_broadcast(sender, orbit_time)

    def on_broadcast(self, _: WireEnd, message: object) -> None:
        """Sends a message to every controller at once."""
        for controller in self._controllers.values():
            controller.send(message)

    def on_notices(self, _: WireEnd, notices: messages.Notices) -> None:
        """Delivers each of the satellites' notices to its controller when it is due."""
        # Notices that are due together must keep their order. A sort and a delay line keep it,
        # but asyncio's timers do not.
        lines: dict[int, DelayLine] = {}
        for due_s, cluster, event in sorted(notices.events, key=lambda notice: notice[0]):
            line = lines.get(cluster) or lines.setdefault(cluster, self._line_to(cluster))
            line.put(self._monotonic(due_s), pack(messages.Deliver(event)))

    def on_ports(self, _: WireEnd, ports: messages.PortChanges) -> None:
        """Sends a port status message for each changed port of a working satellite."""
        for (satellite, port), state in ports.states.items():
            self.channels.ports[satellite][port] = state
            if satellite in self._switches and satellite not in self.channels.delays.dead:
                self._switches[satellite].report_port(port, state.up)

    def on_shared(self, _: WireEnd, message: messages.SharedSatellites) -> None:
        """Keeps the local port's rule in just the satellites that serve several hosts."""
        changed, self.channels.shared = (
            self.channels.shared ^ message.satellites,
            message.satellites,
        )
        for switch in self._ordinary_switches(changed):
            switch.update_local_rule()

    def _on_host_moved(self, _: WireEnd, move: messages._HostMoved) -> None:
        switch = self._switches[move.satellite]
        switch.write(self.channels._announcements.make_up_for(move, switch.version))

    def on_count_returned(self, _: WireEnd, question: messages.CountReturned) -> None:
        """Answers how many table misses of the given satellites came back from a controller."""
        returned = self.channels.returned
        self.emulation.send(messages.Returned(sum(returned[s] for s in question.satellites)))

    def on_kill(self, _: WireEnd, kill: messages.KillController) -> None:
        """Tells a controller to die, and keeps its successor out until the failure ends."""
        planned = self._vacant_until.get(kill.cluster, 0)
        self._vacant_until[kill.cluster] = max(planned, self._monotonic(kill.until_s))
        self._write(kill.cluster, pack(messages.Die()))

    # From the controllers.

    def on_hello(self, controller: WireEnd, request: messages.Register) -> None:
        """Gives a controller its cluster, as soon as the cluster is free to be taken over."""
        cluster = request.cluster
        if cluster in self._controllers or time.monotonic() < self._vacant_until.get(cluster, 0):
            self._loop.call_later(0.01, self.on_hello, controller, request)  # a successor waits
        elif not controller.transport.is_closing():
            controller.cluster, self._controllers[cluster] = cluster, controller
            controller.send(messages.Go(self._clock, self._orbit_time))

    def on_send(self, sender: WireEnd, message: messages.SendToPeers) -> None:
        """Forwards an event to other controllers, each after its propagation delay."""
        sent = self.channels._causes.sent_at(sender.cluster, time.monotonic())
        data = pack(messages.Deliver(message.event))
        is_apart = self.channels._channel and message.deadline_s is not None
        lines = self._report_lines if is_apart else self._lines
        for cluster in message.clusters:
            pair = (sender.cluster, cluster)
            if pair not in lines:
                lines[pair] = self._line_to(cluster)
            if (due := self._arrival(pair, sent, message)) is not None:
                lines[pair].put(due, data)

    def _arrival(
        self, pair: tuple[int, int], sent: float, message: messages.SendToPeers
    ) -> float | None:
        """When one controller's message reaches another. None for reports that come too late."""
        channel, delay_s = self.channels._channel, self.channels.delays.peers_s[pair[0]][pair[1]]
        if channel is None:
            return sent + delay_s
        size = len(message.event) if message.size is None else message.size
        if message.deadline_s is None:
            return channel.to_peer(*pair, sent, delay_s, size)
        due = channel.pass_on_reports(*pair, sent, delay_s, size)
        return due if due <= max(self._monotonic(message.deadline_s), sent + delay_s) else None

    def on_wake(self, sender: WireEnd, wake: messages.WakeAt) -> None:
        """Sets a timer that hands an event back to the controller that asked for it."""
        if wake.at_s >= 0 and self._clock and self._clock.held:
            self._early_wakes.append((sender, wake))
        else:
            due = self._monotonic(wake.at_s)
            self._loop.call_at(due, sender._send_due, messages.Deliver(wake.event), due)

    def on_poll(self, sender: WireEnd, poll: messages.PollCounters) -> None:
        """Starts a round of polls, which answers by itself."""
        idle = self._idle_switches.among(poll) if self._idle_switches else set()
        sent_at = self.channels._causes.sent_at(sender.cluster, time.monotonic())
        this_round: PollRound = PollRound(
            poll,
            self._switches,
            lambda answer: sender._send_due(answer, this_round._due),
            idle - self.channels.delays.dead,
            sent_at if clock_waits() else None,
            self.channels._channel,
        )

    def on_tell(self, sender: WireEnd, report: messages.ControllerReport) -> None:
        """Forwards a controller's report to the emulation at once."""
        self.emulation.send(messages.FromCluster(sender.cluster, report))

    def _send_as_controller(self, satellite: int, data: bytes) -> bool:
        """Sends a message behind those that the switch's controller has sent, if it can."""
        switch = self._switches[satellite]
        if is_open := not switch.transport.is_closing():
            switch.line.put(time.monotonic() + switch.delay_s, data)
        return is_open

    def _ordinary_switches(self, satellites: Iterable[int]) -> list[OrdinarySwitchEnd]:
        switches = map(self._switches.get, satellites)
        return [switch for switch in switches if isinstance(switch, OrdinarySwitchEnd)]

    def _disconnect_failed(self) -> None:
        """Before time 0 every switch must connect, even if it has failed from the start."""
        channels = self.channels
        if channels.settings.disconnects_failed and self._clock and not self._clock.held:
            for satellite in channels.delays.dead - channels.offline:
                self._switches[satellite].transport.close()
            channels.offline = channels.delays.dead

    def _monotonic(self, time_s: float) -> float:
        return self._clock.monotonic(time_s) if self._clock else 0.0

    def _line_to(self, cluster: int) -> DelayLine:
        line = DelayLine(partial(self._write, cluster))
        line._note_due = partial(self.channels._causes.delivered, cluster)
        return line

    def _write(self, cluster: int, data: bytes) -> None:
        if controller := self._controllers.get(cluster):
            controller.write(data)


async def serve(emulation: socket.socket) -> None:
    """Runs the control proxy until it is ended. `emulation` is connected to the main process."""
    loop, relay = asyncio.get_running_loop(), Relay()
    await loop.create_unix_connection(lambda: WireEnd(relay), sock=emulation)
    make_clock_wait_for_this_thread("the control proxy (relay.py)")
    await relay.configured
    settings = relay.channels.settings
    await loop.create_unix_server(lambda: WireEnd(relay), settings.wire_socket)
    switch_end = OrdinarySwitchEnd if settings.for_ordinary_app else SwitchEnd
    for satellite, path in enumerate(settings.switch_sockets):
        SwitchListener(path, partial(switch_end, relay.channels, satellite))
    await serve_ofctl(relay.channels)
    relay.emulation.send(messages.Listening())
    await loop.create_future()


if __name__ == "__main__":
    asyncio.run(serve(socket.socket(fileno=int(sys.argv[1]))))
