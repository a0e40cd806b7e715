"""The one entry point of TCP, and the memory of all connections. _tcp_calls.py is its caller.

Each connection keeps its slots in a ring, which doubles when it is full. The rings come from one
pool, and go back to it when their connections are done.
"""

import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from miniorbit.simulator import _sources, _tcp_calls
from miniorbit.simulator._tcp import receiver, sender
from miniorbit.simulator._tcp.records import (
    ACK,
    CLOSED,
    CONNECTION,
    DATA,
    DELAYED_ACK,
    ESTABLISHED,
    NEVER,
    SEGMENT,
    SENDER_ALARM,
    SLOT,
    SYN,
    Connection,
    Ring,
    Segment,
    outstanding,
    slot_of,
)
from miniorbit.simulator._tcp_calls import (
    ARRIVAL,
    CONGESTION_EXPERIENCED,
    CONNECT,
    ECN_CAPABLE,
    STACK,
    TIMERS,
)
from miniorbit.simulator.state import NONE, Records, outlined

SMALLEST_RING = 16


@intrinsic  # type: ignore[untyped-decorator]
def _pointer(_: Any, address: Any) -> Any:
    """Turns an address into a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(numba.int64), generate


@outlined
def _rank(size: int) -> int:
    """The exponent of a power of two."""
    rank = 0
    while size >> rank > 1:
        rank += 1
    return rank


@outlined
def _free_ring(stack: Any, pool: Ring, tcp: Connection) -> None:
    """The free rings of each size form a list, linked through their first slots."""
    if tcp["ring_size"]:
        rank = _rank(tcp["ring_size"])
        pool[tcp["ring_start"]]["later"] = stack["free_rings"][rank]
        stack["free_rings"][rank], tcp["ring_size"] = tcp["ring_start"], 0


@outlined
def _double_ring(stack: Any, pool: Ring, tcp: Connection) -> None:
    size = max(2 * tcp["ring_size"], SMALLEST_RING)
    start = stack["free_rings"][_rank(size)]
    if start == NONE:
        start = stack["slots_used"]
        stack["slots_used"] += size
        stack["needs_room"] = 3 * stack["slots_used"] > len(pool)  # the next ring may be larger
    else:
        stack["free_rings"][_rank(size)] = pool[start]["later"]
    old = pool[tcp["ring_start"] : tcp["ring_start"] + tcp["ring_size"]]
    for number in range(tcp["unacknowledged"], tcp["next"]):
        pool[start + (number & size - 1)] = slot_of(old, number)
    _free_ring(stack, pool, tcp)
    tcp["ring_start"], tcp["ring_size"] = start, size


@outlined
def _handle(
    stack: Any, tcp: Connection, ring: Ring, segment: Segment, request: int, now: int
) -> int:
    """Passes a request to its end. Returns the stream of the segment to send, or NONE."""
    was_marked = stack["ecn"] == CONGESTION_EXPERIENCED
    stack["bytes"], stack["ecn"] = tcp["ack_bytes"], 0
    if request == DELAYED_ACK:
        receiver.acknowledge(tcp, segment, NONE)
        return int(tcp["ack_stream"])
    if request == ARRIVAL and segment["kind"] == DATA:
        answers = receiver.take_data(tcp, ring, segment, was_marked, now)
        return int(tcp["ack_stream"]) if answers else NONE
    if request == ARRIVAL and segment["kind"] == SYN:
        receiver.answer_syn(segment)
        return int(tcp["ack_stream"])

    if request == ARRIVAL and segment["kind"] == ACK:
        sender.take_ack(tcp, ring, segment, now)
    elif request == ARRIVAL:
        sender.take_syn_ack(tcp, segment, now)
    elif request == SENDER_ALARM:
        sender.take_alarm(tcp, ring, now)
    sent = sender.send(tcp, ring, segment, now)
    if sent >= sender.NEW_DATA:
        is_last = segment["number"] == tcp["segments"] - 1
        stack["bytes"] = tcp["last_bytes"] if is_last else tcp["data_bytes"]
    if sent == sender.NEW_DATA and tcp["uses_ecn"]:  # RFC 3168 allows it for nothing else
        stack["ecn"] = ECN_CAPABLE
    return NONE if sent == sender.NOTHING else int(tcp["data_stream"])


@outlined
def _step(stack: Any, pool: Ring, tcp: Connection, segment: Segment, request: int, now: int) -> int:
    """Carries out a request, and looks after the connection's ring and timers.

    The caller cannot cancel a timer. So a timer that is put off goes off in vain and is set again,
    and one that is brought forward leaves an old timer behind, which is ignored.
    """
    for timer in range(TIMERS):
        stack["timers"][timer] = NONE
        if request == CONNECT:
            tcp["due"][timer] = tcp["scheduled"][timer] = NEVER
    if request == CONNECT:
        sender.connect(tcp, now)
    elif request != ARRIVAL and tcp["scheduled"][request] == now:
        tcp["scheduled"][request] = NEVER
    if tcp["phase"] == CLOSED or (now >= tcp["close_at"] and request != CONNECT):
        _free_ring(stack, pool, tcp)
        return NONE
    stream = NONE
    if request >= TIMERS or tcp["due"][request] <= now:
        if outstanding(tcp) == tcp["ring_size"] and request != CONNECT:
            _double_ring(stack, pool, tcp)
        ring = pool[tcp["ring_start"] : tcp["ring_start"] + tcp["ring_size"]]
        stream = _handle(stack, tcp, ring, segment, request, now)
    if tcp["phase"] == ESTABLISHED and not outstanding(tcp):
        _free_ring(stack, pool, tcp)
    for timer in range(TIMERS):
        if tcp["due"][timer] < tcp["scheduled"][timer]:
            stack["timers"][timer] = tcp["scheduled"][timer] = max(tcp["due"][timer], now)
    return stream


@cache
def compiled() -> Any:
    """Compiles TCP into a C function. Its arguments are those that `call_tcp` passes."""
    # As in loop.py, the checksum in the closure makes numba notice a change to any of the sources.
    files = [*_sources.imported_from_folder(Path(__file__)), Path(_tcp_calls.__file__)]
    sources = zlib.crc32(b"".join(map(Path.read_bytes, files)))

    def step(address: int, number: int, row: int, request: int, now: int) -> int:
        if not address:
            return sources
        stack = numba.carray(_pointer(address), 1, STACK)[0]
        pool = numba.carray(_pointer(stack["slots"]), stack["slot_count"], SLOT)
        tcp = numba.carray(_pointer(stack["connections"]), number + 1, CONNECTION)[number]
        segment = numba.carray(_pointer(stack["segments"]), row + 1, SEGMENT)[row]
        return _step(stack, pool, tcp, segment, request, now)

    signature = numba.int64(*[numba.int64] * 5)
    try:
        return numba.cfunc(signature, cache=True)(step)
    except RuntimeError:  # there is no folder for the cache, of which the loop has warned
        return numba.cfunc(signature)(step)


class Stack:
    """Owns the arrays of TCP, whose addresses the compiled code finds in `record`."""

    def __init__(self) -> None:
        self.record = np.zeros(1, STACK)
        self.record["free_rings"] = NONE
        self.connections = np.zeros(0, CONNECTION)
        self.segments = np.zeros(0, SEGMENT)
        """The header of each packet, by the packet's row among the loop's events."""
        self._pool = np.zeros(0, SLOT)

    def add(self, connections: Records) -> None:
        """Appends connections that have only their settings. The first ones compile TCP."""
        self.connections = np.concatenate([self.connections, connections])
        self.record["connections"] = self.connections.ctypes.data
        self.record["code"] = compiled().address
        self.make_room(0)

    def make_room(self, packets: int) -> None:
        """Makes room for the headers of this many packets, and for any ring that may be next."""
        if not len(self.connections):
            return
        if packets > len(self.segments):
            more = np.zeros(packets - len(self.segments), SEGMENT)
            self.segments = np.concatenate([self.segments, more])
        if self.record["needs_room"][0] or not len(self._pool):
            used, old = self.record["slots_used"][0], self._pool
            self._pool = np.zeros(max(6 * used, 4 * SMALLEST_RING), SLOT)
            self._pool[:used] = old[:used]
        self.record["segments"] = self.segments.ctypes.data
        self.record["slots"], self.record["slot_count"] = self._pool.ctypes.data, len(self._pool)
        self.record["needs_room"] = False
