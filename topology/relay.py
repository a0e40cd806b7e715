"""The control channel: a process that delays everything between satellites and controllers.

Each switch's OpenFlow connection passes through it, so the delay holds for any app. It also
carries what OpenFlow has no message for: notices from satellites, messages between controllers,
and their alarms.
"""

import asyncio
import gc
import socket
import sys
import time
from collections import Counter
from functools import partial
from typing import Any

from miniorbit.clock import Clock
from miniorbit.wire import Unpacker, pack

from .channel import DelayLine, Endpoint, SwitchEnd

NOBODY = -1


class WireEnd(Endpoint):
    """A connection to a controller or to the emulation. A message names a method of the relay."""

    def __init__(self, relay: "Relay") -> None:
        self._relay, self._unpacker = relay, Unpacker()
        self.cluster = NOBODY

    def received(self, data: bytes) -> None:
        for name, *arguments in self._unpacker.feed(data):
            getattr(self._relay, f"on_{name}")(self, *arguments)

    def connection_lost(self, error: Exception | None) -> None:
        self._relay.lost(self)


class Relay:
    """Holds every control connection, and the delays that apply to them now."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._controllers: dict[int, WireEnd] = {}
        self._vacant_until: dict[int, float] = {}
        self._switches: dict[int, SwitchEnd] = {}
        self._lines: dict[tuple[int, int], DelayLine] = {}
        self._clock: Clock | None = None
        self._early_wakes: list[tuple[WireEnd, float, bytes]] = []  # asked for before the start
        self._orbit_time: tuple[float, float | None] = (0.0, None)
        self.returned: Counter[int] = Counter()
        """By satellite: the packets that missed its tables and came back from a controller."""
        self.configured: asyncio.Future[None] = self._loop.create_future()

    def delay_s(self, satellite: int) -> float:
        return self._delays_s[satellite]

    def joined(self, switch: SwitchEnd) -> None:
        first_time = switch.satellite not in self._switches
        self._switches[switch.satellite] = switch
        if first_time and len(self._switches) == len(self.cluster_of):
            self.emulation.write(pack((NOBODY, "joined")))

    def lost(self, end: WireEnd) -> None:
        if self._controllers.get(end.cluster) is end:
            del self._controllers[end.cluster]
            now = time.monotonic()
            if self._vacant_until.get(end.cluster, 0) < now:
                self._vacant_until[end.cluster] = now + self._takeover_s
            self.on_tell(end, "lost", self._clock.at(now) if self._clock else 0.0)

    # From the emulation.

    def on_configure(self, emulation: WireEnd, settings: dict[str, Any]) -> None:
        self.emulation = emulation
        self.cluster_of: list[int] = settings["cluster_of"]
        self.addresses: list[tuple[str, int]] = settings["addresses"]
        self.magic: bytes = settings["magic"]
        self.switch_sockets: list[str] = settings["switch_sockets"]
        self.wire_socket: str = settings["wire_socket"]
        self._takeover_s: float = settings["takeover_s"]
        self.configured.set_result(None)

    def on_delays(
        self, _: WireEnd, satellites_s: list[float], peers_s: list[list[float]], dead: set[int]
    ) -> None:
        self._delays_s, self._peer_delays_s, self.dead = satellites_s, peers_s, dead

    def on_prepare(self, sender: WireEnd, clock: Clock) -> None:
        self._clock = clock
        self.on_broadcast(sender, "prepare", clock)

    def on_start(self, sender: WireEnd, clock: Clock) -> None:
        self._clock = clock
        while self._early_wakes:
            self.on_wake(*self._early_wakes.pop(0))
        gc.freeze()  # a full collection over all the connections would delay messages
        self.on_broadcast(sender, "start", clock)

    def on_orbit_time(self, sender: WireEnd, behind_s: float, paused_at_s: float | None) -> None:
        self._orbit_time = behind_s, paused_at_s
        self.on_broadcast(sender, "orbit_time", self._orbit_time)

    def on_broadcast(self, _: WireEnd, *message: object) -> None:
        for controller in self._controllers.values():
            controller.write(pack(message))

    def on_notices(self, _: WireEnd, notices: list[tuple[float, int, bytes]]) -> None:
        """The sort is stable; asyncio's timers are not."""
        lines: dict[int, DelayLine] = {}
        for due_s, cluster, event in sorted(notices, key=lambda notice: notice[0]):
            line = lines.setdefault(cluster, DelayLine(partial(self._write, cluster)))
            line.put(self._monotonic(due_s), pack(("event", event)))

    def on_ports(self, _: WireEnd, changes: list[tuple[int, int, bool]]) -> None:
        for satellite, port, up in changes:
            if satellite not in self.dead:
                self._switches[satellite].report_port(port, up)

    def on_count_returned(self, _: WireEnd, satellites: list[int]) -> None:
        self.emulation.write(pack((NOBODY, "returned", sum(self.returned[s] for s in satellites))))

    def on_kill(self, _: WireEnd, cluster: int, until_s: float) -> None:
        planned = self._vacant_until.get(cluster, 0)
        self._vacant_until[cluster] = max(planned, self._monotonic(until_s))
        self._write(cluster, pack(("die",)))

    # From the controllers.

    def on_hello(self, controller: WireEnd, cluster: int) -> None:
        """A successor may start only when its time has come."""
        if cluster in self._controllers or time.monotonic() < self._vacant_until.get(cluster, 0):
            self._loop.call_later(0.01, self.on_hello, controller, cluster)
        elif not controller.transport.is_closing():
            controller.cluster, self._controllers[cluster] = cluster, controller
            controller.write(pack(("go", self._clock, self._orbit_time)))

    def on_send(self, sender: WireEnd, clusters: list[int], event: bytes) -> None:
        now, message = time.monotonic(), pack(("event", event))
        for cluster in clusters:
            pair = (sender.cluster, cluster)
            if pair not in self._lines:
                self._lines[pair] = DelayLine(partial(self._write, cluster))
            self._lines[pair].put(now + self._peer_delays_s[sender.cluster][cluster], message)

    def on_wake(self, sender: WireEnd, at_s: float, event: bytes) -> None:
        if at_s >= 0 and self._clock and self._clock.held:
            self._early_wakes.append((sender, at_s, event))
        else:
            self._loop.call_at(self._monotonic(at_s), sender.write, pack(("event", event)))

    def on_tell(self, sender: WireEnd, *message: object) -> None:
        self.emulation.write(pack((sender.cluster, *message)))

    def _monotonic(self, time_s: float) -> float:
        return self._clock.monotonic(time_s) if self._clock else 0.0

    def _write(self, cluster: int, data: bytes) -> None:
        if controller := self._controllers.get(cluster):
            controller.write(data)


async def serve(emulation: socket.socket) -> None:
    loop, relay = asyncio.get_running_loop(), Relay()
    await loop.create_unix_connection(lambda: WireEnd(relay), sock=emulation)
    await relay.configured
    await loop.create_unix_server(lambda: WireEnd(relay), relay.wire_socket)
    for satellite, path in enumerate(relay.switch_sockets):
        await loop.create_unix_server(partial(SwitchEnd, relay, satellite), path)
    relay.emulation.write(pack((NOBODY, "listening")))
    await loop.create_future()


if __name__ == "__main__":
    asyncio.run(serve(socket.socket(fileno=int(sys.argv[1]))))
