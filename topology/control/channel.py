"""One switch's OpenFlow connection, as it passes through the control proxy."""

import asyncio
import math
import struct
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from miniorbit._control_channel import ControlChannel
from miniorbit.ipc._marks import CAUSES_MARK, is_probe
from miniorbit.ipc.messages import Configure, ControllerClosed, Delays, PortState
from miniorbit.ipc.openflow import OPENFLOW_HEADER, POLL_XID, RawMessage, Splitter

from ._announcements import Announcements
from ._causes import Causes
from ._meters import Meters
from ._port_counters import PortCounters

PACKET_IN, PACKET_OUT, MULTIPART_REQUEST, MULTIPART_REPLY = 10, 13, 18, 19
MULTIPART_MORE = 1  # a flag: the reply has further parts
PORT_STATS = b"\0\4"
STAMP = struct.Struct("=q")  # a time in a frame's trailer
REASON_OFFSET, INVALID_TTL = 14, 2  # in a packet-in
CLOSING_S = 0.05  # for a switch to read its last messages
_RETRY_S, _ECHO_REPLY, _FLOW_MOD = 0.1, 3, 14


@dataclass
class ChannelState:
    """What all the switches' connections share. The control proxy keeps it up to date."""

    settings: Configure
    on_joined: Callable[["SwitchEnd"], None]
    """Called when a switch has first heard from its controller."""
    report: Callable[[object], None]
    """Sends a message to the emulation."""
    delays: Delays = field(default_factory=lambda: Delays([], [], set()))
    returned: Counter[int] = field(default_factory=Counter)
    """By satellite: the packets that missed its tables and came back from a controller."""
    ports: defaultdict[int, dict[int, PortState]] = field(default_factory=lambda: defaultdict(dict))
    disabled: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    """By satellite: the ports that a controller has set down."""
    shared: set[int] = field(default_factory=set)
    """The satellites that serve more than one host."""
    links_ready: bool = False
    offline: set[int] = field(default_factory=set)
    """The failed satellites that may not connect."""
    _causes: Causes = field(default_factory=Causes)
    _takes_echo_reply: Callable[[int], bool] = lambda xid: False
    _announcements: Announcements = field(default_factory=Announcements)
    _counters: PortCounters | None = None
    _meters: Meters = field(default_factory=Meters)
    _channel: ControlChannel | None = None
    """Set from the start of the run, if the scenario makes the control channel slow or lossy."""
    _last_rules_due: dict[bytes, float] = field(default_factory=dict)
    """By pickled causes: when the last rule that followed from them is due at its switch."""
    _connecting: defaultdict[tuple[str, int], asyncio.Lock] = field(
        default_factory=lambda: defaultdict(asyncio.Lock)
    )


class DelayLine:
    """A FIFO queue that writes data when it is due, and keeps the order even if the delay falls."""

    def __init__(self, write: Callable[[bytes], None]) -> None:
        self._write = write
        self._queue: deque[tuple[float, bytes]] = deque()
        self._note_due: Callable[[float], None] = lambda due: None

    @property
    def last_due(self) -> float | None:
        """The latest due time in the queue, or None if the queue is empty."""
        return max((due for due, _ in self._queue), default=None)

    def put(self, due: float, data: bytes) -> None:
        """Queues data to be written at `due`, a time of the monotonic clock."""
        self._queue.append((due, data))
        if len(self._queue) == 1:
            asyncio.get_running_loop().call_at(due, self._release)

    def _release(self) -> None:
        queue, now = self._queue, time.monotonic()
        ready = [queue.popleft()]
        while queue and queue[0][0] <= now:
            ready.append(queue.popleft())
        self._note_due(max(due for due, _ in ready))
        self._write(b"".join(data for _, data in ready))
        if queue:
            asyncio.get_running_loop().call_at(queue[0][0], self._release)


class Endpoint(asyncio.BufferedProtocol):
    """A connection that reads into a shared buffer, where a Protocol allocates 256 KB per read."""

    transport: asyncio.Transport
    _scratch = memoryview(bytearray(1 << 16))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        self.received(bytes(self._scratch[:nbytes]))

    def received(self, data: bytes) -> None:
        """Handles bytes that have arrived. Subclasses implement it."""
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        """Sends the bytes at once, unless the connection is closing."""
        if not self.transport.is_closing():
            self.transport.write(data)


class OpenFlowEnd(Endpoint):
    """One side of a proxied OpenFlow connection. It passes messages to the other side, delayed."""

    _faces_controller = False

    def __init__(self, relay: ChannelState, satellite: int) -> None:
        self.relay, self.satellite = relay, satellite
        self.other: OpenFlowEnd | None = None
        self.line = DelayLine(self.write)
        self.version = 0
        self._splitter = Splitter()
        self._last_rule_due = -math.inf
        self._early = b""  # what the switch sent before the controller's side was connected

    @property
    def delay_s(self) -> float:
        """The real time that a message now takes between this switch and its controller."""
        return self.relay.delays.satellites_s[self.satellite]

    def received(self, data: bytes) -> None:
        if self.other is None:
            self._early += data
            return
        now = time.monotonic()
        trailer, usual = self.relay.settings.trailer, self._sent_at(now)
        passed: dict[float, bytearray] = {}  # by the time of arrival, in the order of the messages
        latest = -math.inf
        for message in self._splitter.feed(data):
            self.version, kind, _, body = message
            if kind == CAUSES_MARK:
                self._note_causes(bytes(body[OPENFLOW_HEADER.size :]))
                continue
            # A probe measures the machine, so it skips every delay of the model. Its switch has
            # a delay too, once a failure has moved the controller to another satellite.
            if is_probe(message) and (self.relay._channel or self.delay_s):
                self.other.write(bytes(body))
                continue
            sent, due = usual, None
            if kind == PACKET_IN and body.endswith(trailer.magic):
                due_ns = STAMP.unpack_from(body, len(body) - trailer.due_at)[0]
                sent = self.relay._causes.backdated(due_ns / 1e9, now)
                self._record_detour(message, -sent)
            elif kind == PACKET_OUT and body.endswith(trailer.magic):
                due = self._arrival(sent, kind, len(body))
                self._record_detour(message, due)
            if onward := self.pass_on(message):
                latest = max(latest, self._arrival(sent, kind, len(body)) if due is None else due)
                passed.setdefault(latest, bytearray()).extend(onward)
                if kind == _FLOW_MOD:
                    self._last_rule_due = max(self._last_rule_due, latest)
        for due, together in passed.items():
            self.other.line.put(due, bytes(together))

    def _arrival(self, sent: float, kind: int, size: int) -> float:
        """When a message that this side has received is due at the other side."""
        if (channel := self.relay._channel) is None:
            return sent + self.delay_s
        carry = channel.to_switch if self._faces_controller else channel.from_switch
        size = (self.relay.settings.message_bytes or {}).get(kind, size)
        return carry(self.satellite, sent, self.delay_s, size)

    def _note_causes(self, causes: bytes) -> None:
        """Records that the rules so far on this connection follow from these causes."""
        noted = self.relay._last_rules_due
        noted[causes] = max(noted.get(causes, -math.inf), self._last_rule_due)

    def _sent_at(self, now: float) -> float:
        """The model's time for the messages that this side receives now."""
        return now

    def pass_on(self, message: RawMessage) -> bytes | bytearray:
        """Returns what the other side gets for a message that this side has received."""
        return message.data

    def _record_detour(self, message: RawMessage, shift_s: float) -> None:
        """Adds a packet's trip to the controller to the model's time in the packet's trailer.

        The packet-in subtracts the time at which the packet left the switch, and the packet-out
        adds the time at which it will be back.
        """
        trailer, body = self.relay.settings.trailer, message.data
        due_at, flags_at = len(body) - trailer.due_at, len(body) - trailer.flags_at
        STAMP.pack_into(body, due_at, STAMP.unpack_from(body, due_at)[0] + round(1e9 * shift_s))
        body[flags_at] |= trailer.detoured_bit
        if body[flags_at] & trailer.counted_bit:
            expired = message.kind == PACKET_IN and body[REASON_OFFSET] == INVALID_TTL
            self.relay.returned[self.satellite] += (message.kind == PACKET_OUT) - expired

    def connection_lost(self, error: Exception | None) -> None:
        """Closes the other side too, once the messages that are on their way have arrived."""
        if self.other and (last_due := self.other.line.last_due):
            asyncio.get_running_loop().call_at(last_due + CLOSING_S, self.other.transport.close)
        elif self.other:
            self.other.transport.close()


class ControllerEnd(OpenFlowEnd):
    """The side that faces the controller."""

    _faces_controller = True

    def __init__(self, switch: "SwitchEnd") -> None:
        super().__init__(switch.relay, switch.satellite)
        self.other = self._switch = switch
        self._cluster = self.relay.settings.cluster_of[self.satellite]
        self.line._note_due = partial(self.relay._causes.delivered, self._cluster)

    def _sent_at(self, now: float) -> float:
        return self.relay._causes.sent_at(self._cluster, now)

    def received(self, data: bytes) -> None:
        if not self.version:
            self.relay.on_joined(self._switch)
        super().received(data)

    def pass_on(self, message: RawMessage) -> bytes | bytearray:
        if message.kind == _ECHO_REPLY and self.relay._takes_echo_reply(message.xid):
            return b""
        return self._switch.to_switch(message)

    def connection_lost(self, error: Exception | None) -> None:
        if not self._switch.transport.is_closing():
            self.relay.report(ControllerClosed(self.satellite, time.monotonic()))
        super().connection_lost(error)


class SwitchEnd(OpenFlowEnd):
    """The side that faces the switch. It opens the connection to the switch's controller.

    Messages pass unchanged, which is right for a policy. `OrdinarySwitchEnd` changes some.
    """

    _when_closed: Callable[[], None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._polls: deque[Callable[[SwitchEnd, bytearray, bool], None]] = deque()
        self._task = asyncio.ensure_future(self._connect())

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        if self._when_closed:
            self._when_closed()

    def poll(
        self, requests: bytes, count: int, take: Callable[["SwitchEnd", bytearray, bool], None]
    ) -> None:
        """Sends `count` requests for counters now. `take` gets this end, each part of each reply,
        and whether the satellite is silent because it has failed."""
        self._polls.extend([take] * count)
        self.write(requests)

    def pass_on(self, message: RawMessage) -> bytes | bytearray:
        body, is_reply = message.data, message.kind == MULTIPART_REPLY
        is_silent = (
            is_reply and self.satellite in self.relay.delays.dead and body[8:10] == PORT_STATS
        )
        if is_reply and message.xid == POLL_XID and self._polls:
            take = self._polls[0] if body[11] & MULTIPART_MORE else self._polls.popleft()
            take(self, body, is_silent)
            return b""
        return b"" if is_silent else self.to_controller(message)

    def to_controller(self, message: RawMessage) -> bytes | bytearray:
        """Returns what the controller gets for the switch's message."""
        return message.data

    def to_switch(self, message: RawMessage) -> bytes | bytearray:
        """Returns what the switch gets for the controller's message."""
        return message.data

    def report_port(self, port: int, up: bool) -> None:
        """Tells the controller the port's present state, unless a policy hears of it by notice."""

    async def _connect(self) -> None:
        settings, far_end = self.relay.settings, ControllerEnd(self)
        address = settings.addresses[settings.cluster_of[self.satellite]]
        while not self.transport.is_closing():
            if self.satellite in self.relay.offline:
                await asyncio.sleep(_RETRY_S)
                continue
            # While a controller is still starting, only one of its switches keeps trying.
            async with self.relay._connecting[address]:
                if self.transport.is_closing() or self.satellite in self.relay.offline:
                    continue
                try:
                    await asyncio.get_running_loop().create_connection(lambda: far_end, *address)
                except OSError:
                    await asyncio.sleep(_RETRY_S)
                    continue
            self.other = far_end
            self.received(self._early)
            if self.transport.is_closing():  # the switch gave up meanwhile
                far_end.transport.close()
            return
