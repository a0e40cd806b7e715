"""One switch's OpenFlow connection, as it passes through the relay."""

import asyncio
import struct
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from miniorbit.wire import OPENFLOW_HEADER, POLL_XID

if TYPE_CHECKING:
    from .relay import Relay

OPENFLOW_13 = 4
PACKET_IN, PORT_STATUS, PACKET_OUT, MULTIPART_REQUEST, MULTIPART_REPLY = 10, 12, 13, 18, 19
PORT_STATS = b"\0\4"
PORT_CHANGE = struct.Struct("!BBHIB7xI4x6s2x16sII24x")
PORT_MODIFIED, LINK_DOWN, LIVE = 2, 1, 4
STAMP = struct.Struct("=q")  # the end of a trailer: see engine/engine.h
STAMP_OFFSET, FLAGS_OFFSET, COUNTED, DETOURED = 16, 25, 1, 2
REASON_OFFSET, INVALID_TTL = 14, 2  # in a packet-in
CLOSING_S = 0.05  # for a switch to read its last messages


class DelayLine:
    """Writes later, and in order even when the delay falls."""

    def __init__(self, write: Callable[[bytes], None]) -> None:
        self._write = write
        self._queue: deque[tuple[float, bytes]] = deque()

    @property
    def last_due(self) -> float | None:
        """None if nothing is waiting."""
        return max((due for due, _ in self._queue), default=None)

    def put(self, due: float, data: bytes) -> None:
        self._queue.append((due, data))
        if len(self._queue) == 1:
            asyncio.get_running_loop().call_at(due, self._release)

    def _release(self) -> None:
        queue, now = self._queue, time.monotonic()
        ready = [queue.popleft()[1]]
        while queue and queue[0][0] <= now:
            ready.append(queue.popleft()[1])
        self._write(b"".join(ready))
        if queue:
            asyncio.get_running_loop().call_at(queue[0][0], self._release)


class Endpoint(asyncio.BufferedProtocol):
    """A plain Protocol would allocate 256 KB for every read."""

    transport: asyncio.Transport
    _scratch = memoryview(bytearray(1 << 16))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        self.received(bytes(self._scratch[:nbytes]))

    def received(self, data: bytes) -> None:
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)


class OpenFlowEnd(Endpoint):
    """One side of the connection. What it receives goes to the other side, delayed."""

    def __init__(self, relay: "Relay", satellite: int) -> None:
        self.relay, self.satellite = relay, satellite
        self.other: OpenFlowEnd | None = None
        self.line, self.counter_line = DelayLine(self.write), DelayLine(self.write)
        self.version = 0
        self._buffer = bytearray()

    def received(self, data: bytes) -> None:
        buffer, now, end = self._buffer, time.monotonic(), 0
        buffer += data
        if self.other is None:
            return
        delay_s, silent = self.relay.delay_s(self.satellite), self.satellite in self.relay.dead
        messages, polls, counters = bytearray(), bytearray(), bytearray()
        while len(buffer) - end >= OPENFLOW_HEADER.size:
            self.version, kind, length, xid = OPENFLOW_HEADER.unpack_from(buffer, end)
            if len(buffer) - end < length:
                break
            start, end = end, end + max(length, OPENFLOW_HEADER.size)
            message = buffer[start:end]
            if silent and kind == MULTIPART_REPLY and message[8:10] == PORT_STATS:
                continue  # a failed satellite sends no reports
            # A packet's trip to the controller is part of its journey: add it to the time stamp.
            if kind in (PACKET_IN, PACKET_OUT) and message.endswith(self.relay.magic):
                shift_ns = round(1e9 * (-now if kind == PACKET_IN else now + delay_s))
                at = length - STAMP_OFFSET
                STAMP.pack_into(message, at, STAMP.unpack_from(message, at)[0] + shift_ns)
                message[length - FLAGS_OFFSET] |= DETOURED
                if message[length - FLAGS_OFFSET] & COUNTED:
                    expired = kind == PACKET_IN and message[REASON_OFFSET] == INVALID_TTL
                    self.relay.returned[self.satellite] += (kind == PACKET_OUT) - expired
            if xid != POLL_XID:
                messages += message
            else:
                (polls if kind == MULTIPART_REQUEST else counters).extend(message)
        del buffer[:end]
        if messages:
            self.other.line.put(now + delay_s, bytes(messages))
        # A poll's reply takes the delay of both ways. A daemon then gets all its polls together,
        # and answers them in one pass over its bridges.
        if polls:
            self.other.write(bytes(polls))
        if counters:
            self.other.counter_line.put(now + 2 * delay_s, bytes(counters))

    def connection_lost(self, error: Exception | None) -> None:
        """What is already on its way still arrives."""
        if self.other and (last_due := self.other.line.last_due):
            asyncio.get_running_loop().call_at(last_due + CLOSING_S, self.other.transport.close)
        elif self.other:
            self.other.transport.close()


class SwitchEnd(OpenFlowEnd):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._task = asyncio.ensure_future(self._connect())

    def report_port(self, port: int, up: bool) -> None:
        """OVS cannot set a patch port down, so this message comes from here."""
        if self.other and self.version == OPENFLOW_13:
            name = f"sat{self.satellite}-eth{port}".encode()
            fields = PORT_MODIFIED, port, bytes(6), name, 0, LIVE if up else LINK_DOWN
            message = PORT_CHANGE.pack(OPENFLOW_13, PORT_STATUS, PORT_CHANGE.size, 0, *fields)
            self.other.line.put(time.monotonic() + self.relay.delay_s(self.satellite), message)

    async def _connect(self) -> None:
        cluster = self.relay.cluster_of[self.satellite]
        far_end = OpenFlowEnd(self.relay, self.satellite)
        far_end.other = self
        while not self.transport.is_closing():
            try:
                loop = asyncio.get_running_loop()
                await loop.create_connection(lambda: far_end, *self.relay.addresses[cluster])
            except OSError:
                await asyncio.sleep(0.1)  # the controller is still starting
            else:
                self.other = far_end
                self.received(b"")
                self.relay.joined(self)
                return
