"""The OpenFlow 1.3 connection to a router's own switch, and that switch's whole pipeline.

    table  priority  match                        actions
    0      11        IPv4 from the ground         set the TTL, go to table 1
    0      10        other IPv4                   go to table 1
    1      300       a terminal with a beam here  to the ground
    1      200       a TTL of 1                   report the hop limit
    1      100       a terminal with a route      to one of the route's ports, by the flow's hash
    1      0         anything else                report that there is no route

A rule knows a terminal by the number in its MAC address. That names the end of the packet's present
leg, even where gateways relay. ryu_apps/runtime/pipeline.py explains the TTL and the reports. The
messages are packed here, because os-ken takes too long for the rules of a thousand routers.
"""

import asyncio
import struct
from collections.abc import Callable
from functools import cache, lru_cache

from miniorbit.ground.addresses import LOCAL_UNICAST, SERIAL_SHIFT
from miniorbit.ipc.openflow import OPENFLOW_HEADER, Splitter
from miniorbit.space.ports import GROUND

from ..control.channel import Endpoint
from ..engine.tables import NOTE_PREFIX

VERSION = 4
HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, FLOW_MOD, BARRIER, BARRIER_REPLY = 0, 1, 2, 3, 14, 20, 21
ADD, DELETE_STRICT, ANY = 0, 4, 0xFFFFFFFF
BEAM_PRIORITY, TTL_PRIORITY, ROUTE_PRIORITY = 300, 200, 100
NO_ROUTE, HOP_LIMIT = 1, 2  # `enum report` in engine/satellites.c
TERMINAL_MASK = 0xFF << 40 | (1 << SERIAL_SHIFT) - 1
# The headers of match fields, and of Open vSwitch's own actions.
IN_PORT, MASKED_ETH_DST, ETH_SRC, ETH_TYPE = 0x80000004, 0x8000070C, 0x80000806, 0x80000A02
NX_IN_PORT, NX_TTL, NICIRA, REG_LOAD, BUNDLE = 0x00000002, 0x00013A01, 0x2320, 7, 12
HIGHEST_RANDOM_WEIGHT, ADDRESSES_AND_PORTS = 1, 3
IPV4 = struct.pack("!IH", ETH_TYPE, 0x0800)
TO_TABLE_1 = struct.pack("!HHB3x", 1, 8, 1)
DECREMENT_TTL = struct.pack("!HH4x", 24, 8)
# A switch sends nothing back out of the input port, unless it forgets which port that was.
FORGET_IN_PORT = struct.pack("!HHIHHIQ", 0xFFFF, 24, NICIRA, REG_LOAD, 15, NX_IN_PORT, 0)


class Bridge(Endpoint):
    """Writes one switch's rules. They wait for `flush`, since each write costs OVS a whole pass."""

    def __init__(
        self,
        satellite: int,
        hop_limit: int,
        joined: Callable[[], None],
        fail: Callable[[str], None],
    ) -> None:
        self._satellite, self._joined, self._fail = satellite, joined, fail
        self._splitter, self._unsent = Splitter(), [_message(HELLO), _fixed_rules(hop_limit)]
        self._barriers: list[asyncio.Future[None]] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.flush()

    def connection_lost(self, error: Exception | None) -> None:
        self._fail(f"the switch sat{self._satellite} closed the connection to its router")

    def received(self, data: bytes) -> None:
        for _, kind, xid, body in self._splitter.feed(data):
            if kind == HELLO:
                self._joined()
            elif kind == ECHO_REQUEST:
                self.write(_message(ECHO_REPLY, bytes(body[OPENFLOW_HEADER.size :]), xid))
            elif kind == BARRIER_REPLY:
                self._barriers.pop(0).set_result(None)
            elif kind == ERROR:
                self._fail(f"the switch sat{self._satellite} refused a rule: {body.hex()}")

    def set_beam(self, terminal: int, *, present: bool) -> None:
        """Adds or removes the rule that sends a terminal's packets down."""
        actions = _apply(_output(GROUND)) if present else None
        self._unsent.append(_flow_mod(1, BEAM_PRIORITY, _match_terminal(terminal), actions))

    def set_route(self, terminal: int, ports: tuple[int, ...]) -> None:
        """Sends a terminal's packets out of these ports. Without any, removes the rule."""
        actions = _forward(ports, self._satellite) if ports else None
        self._unsent.append(_flow_mod(1, ROUTE_PRIORITY, _match_terminal(terminal), actions))

    def flush(self) -> None:
        """Sends the messages that have been queued."""
        if self._unsent:
            self.write(b"".join(self._unsent))
            self._unsent.clear()

    async def confirm(self) -> None:
        """Returns when the switch has carried out all the messages so far."""
        self._barriers.append(answered := asyncio.get_running_loop().create_future())
        self._unsent.append(_message(BARRIER))
        self.flush()
        await answered


def _message(kind: int, body: bytes = b"", xid: int = 0) -> bytes:
    return OPENFLOW_HEADER.pack(VERSION, kind, OPENFLOW_HEADER.size + len(body), xid) + body


def _flow_mod(table: int, priority: int, fields: bytes, instructions: bytes | None) -> bytes:
    command = DELETE_STRICT if instructions is None else ADD
    head = struct.pack("!16xBB4xHIII4x", table, command, priority, ANY, ANY, ANY)
    match = struct.pack("!HH", 1, 4 + len(fields)) + fields + bytes(-(4 + len(fields)) % 8)
    return _message(FLOW_MOD, head + match + (instructions or b""))


@cache
def _fixed_rules(hop_limit: int) -> bytes:
    set_ttl = _apply(struct.pack("!HHB3x", 23, 8, hop_limit + 1))
    rules = (
        (0, 11, struct.pack("!II", IN_PORT, GROUND) + IPV4, set_ttl + TO_TABLE_1),
        (0, 10, IPV4, TO_TABLE_1),
        (1, TTL_PRIORITY, IPV4 + struct.pack("!IB", NX_TTL, 1), _report(HOP_LIMIT)),
        (1, 0, b"", _report(NO_ROUTE)),
    )
    return b"".join(_flow_mod(*rule) for rule in rules)


@cache
def _match_terminal(terminal: int) -> bytes:
    address = (LOCAL_UNICAST | terminal).to_bytes(6)
    return struct.pack("!I6s6s", MASKED_ETH_DST, address, TERMINAL_MASK.to_bytes(6)) + IPV4


@lru_cache(1 << 16)
def _forward(ports: tuple[int, ...], satellite: int) -> bytes:
    """Each satellite hashes differently. Otherwise a flow would make the same choice at each."""
    if len(ports) == 1:
        return _apply(DECREMENT_TTL + _output(ports[0]))
    hashing = HIGHEST_RANDOM_WEIGHT, ADDRESSES_AND_PORTS, satellite
    head = struct.pack("!HHIH3HIH10x", 0xFFFF, 40, NICIRA, BUNDLE, *hashing, NX_IN_PORT, len(ports))
    members = struct.pack(f"!{len(ports)}H", *ports).ljust(8, b"\0")
    return _apply(DECREMENT_TTL + FORGET_IN_PORT + head + members)


def _report(kind: int) -> bytes:
    set_source = struct.pack("!HHI5sB2x", 25, 16, ETH_SRC, NOTE_PREFIX, kind)
    return _apply(set_source + _output(GROUND))


def _output(port: int) -> bytes:
    return FORGET_IN_PORT + struct.pack("!HHI8x", 0, 16, port)


def _apply(actions: bytes) -> bytes:
    return struct.pack("!HH4x", 4, 8 + len(actions)) + actions
