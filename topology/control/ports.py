"""Makes a switch tell its controller the true state and speed of its ports.

Open vSwitch does not know them: the links are emulated behind ports that are always up. So the
control proxy corrects every port description that passes, in OpenFlow 1.0 to 1.5, and sends a port
status message when a link changes.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from miniorbit.ipc.messages import PortState
from miniorbit.ipc.openflow import OPENFLOW_HEADER, RawMessage
from miniorbit.space.ports import GROUND, LOCAL_PORT

OPENFLOW_10, OPENFLOW_12, OPENFLOW_13, OPENFLOW_14, OPENFLOW_15 = 1, 3, 4, 5, 6
FEATURES_REPLY, PORT_STATUS = 6, 12
PORT_STATISTICS, PORT_DESCRIPTIONS = 4, 13  # two kinds of multipart reply
PORT_MODIFIED = 2
PORT_DOWN = 1  # a bit of a port's configuration
LINK_DOWN, LIVE = 1, 4  # bits of a port's state
FULL_DUPLEX_BITS = {10**4: 2, 10**5: 8, 10**6: 32, 10**7: 64}  # by speed in kbit/s
OTHER_SPEED = 1 << 10
PORT_CHANGE = struct.Struct("!BBHIB7xI4x6s2x16sII24x")
"""A port status message of OpenFlow 1.3, up to the port's state, for programs that read one."""
WORD, HALF_WORD = struct.Struct("!I"), struct.Struct("!H")


class Layout(NamedTuple):
    """The offsets of the fields in one version's description of a port."""

    size: int
    name: int
    config: int
    """The state follows it."""
    features: int
    """The current features. The advertised and the supported ones follow."""
    speed: int | None
    """The current speed. The highest speed follows. OpenFlow 1.0 has neither."""


def _layout(version: int) -> Layout:
    if version == OPENFLOW_10:
        return Layout(48, 8, 24, 32, None)
    return Layout(64, 16, 32, 40, 56) if version < OPENFLOW_14 else Layout(72, 16, 32, 48, 64)


def port_field(version: int) -> struct.Struct:
    """The format of a port number in this version of OpenFlow."""
    return HALF_WORD if version == OPENFLOW_10 else WORD


class PortReporter:
    """Corrects what one switch says about its ports on one connection."""

    def __init__(self, satellite: int, states: Mapping[int, PortState], disabled: set[int]) -> None:
        """The caller keeps `states` up to date. `disabled` holds the ports that a controller has
        set down; it is changed here, and outlives the connection."""
        self._satellite, self._states, self._disabled = satellite, states, disabled
        self._last_said: dict[int, bytes] = {}

    def correct(self, message: RawMessage) -> bytes:
        """Returns the switch's message as the controller should get it, or nothing to drop it."""
        version, kind, _, data = message
        subject, body_at = _multipart(message)
        if kind == PORT_STATUS:
            port = port_field(version).unpack_from(data, 16)[0]
            before = self._last_said.get(port)
            described = self._describe(version, data[16:])
            return (
                b"" if port == LOCAL_PORT or described == before else bytes(data[:16]) + described
            )
        if kind == FEATURES_REPLY and version <= OPENFLOW_12:
            body_at = 32
        elif subject == PORT_STATISTICS:
            return _with_body(data, body_at, _statistics_but_local(version, data[body_at:]))
        elif subject != PORT_DESCRIPTIONS:
            return bytes(data)
        ports = _split(version, data[body_at:], _layout(version).size, length_at=4)
        shown = (p for p in ports if port_field(version).unpack_from(p)[0] != LOCAL_PORT)
        return _with_body(data, body_at, b"".join(self._describe(version, p) for p in shown))

    def status(self, version: int, port: int) -> bytes:
        """Returns a port status message, or nothing if the controller knows the state already."""
        before = self._last_said.get(port)
        described = self._describe(version, bytearray(before or self._blank(version, port)))
        header = OPENFLOW_HEADER.pack(version, PORT_STATUS, 16 + len(described), 0)
        return b"" if described == before else header + bytes([PORT_MODIFIED, *[0] * 7]) + described

    def take_port_mod(self, message: RawMessage) -> tuple[int, bool] | None:
        """Takes the "port down" bit out of a controller's port-mod, since OVS would ignore it.

        If the bit changes, this returns the port and whether it is now enabled.
        """
        version, kind, _, data = message
        port_mod, config_at = (15, 16) if version == OPENFLOW_10 else (16, 24)
        if kind != port_mod or len(data) < config_at + 8:
            return None
        port = port_field(version).unpack_from(data, 8)[0]
        config, mask = struct.unpack_from("!II", data, config_at)
        if port not in self._states or not mask & PORT_DOWN:
            return None
        struct.pack_into("!II", data, config_at, config & ~PORT_DOWN, mask & ~PORT_DOWN)
        if bool(config & PORT_DOWN) == (port in self._disabled):
            return None
        self._disabled ^= {port}
        return port, port not in self._disabled

    def _describe(self, version: int, description: bytearray) -> bytes:
        port, layout = port_field(version).unpack_from(description)[0], _layout(version)
        if state := self._states.get(port):
            config = WORD.unpack_from(description, layout.config)[0] & ~PORT_DOWN
            config |= PORT_DOWN * (port in self._disabled)
            when_up = 0 if version == OPENFLOW_10 else LIVE
            is_up = state.up and port not in self._disabled
            struct.pack_into(
                "!II", description, layout.config, config, when_up if is_up else LINK_DOWN
            )
            features = _features(version, state.kbps)
            struct.pack_into("!III", description, layout.features, *[features] * 3)
            if layout.speed:
                struct.pack_into("!II", description, layout.speed, state.kbps, state.kbps)
        elif layout.speed and (ground := self._states.get(GROUND)):
            # The kernel gives the bridge's own port, OFPP_LOCAL, no speed. Apps divide by it.
            kbps = WORD.unpack_from(description, layout.speed)[0] or ground.kbps
            struct.pack_into("!II", description, layout.speed, kbps, kbps)
        self._last_said[port] = bytes(description)
        return self._last_said[port]

    def _blank(self, version: int, port: int) -> bytes:
        """A description for a controller that has never asked for the ports."""
        layout, name = _layout(version), f"sat{self._satellite}-eth{port}".encode()
        description = bytearray(layout.size)
        port_field(version).pack_into(description, 0, port)
        description[layout.name : layout.name + len(name)] = name
        if version >= OPENFLOW_14:  # the whole length, and that of its one Ethernet property
            HALF_WORD.pack_into(description, 4, layout.size)
            HALF_WORD.pack_into(description, 42, 32)
        return bytes(description)


def _features(version: int, kbps: int) -> int:
    """OpenFlow 1.0 can name only standard speeds, so it gets the nearest of those."""
    if version != OPENFLOW_10:
        return FULL_DUPLEX_BITS.get(kbps, OTHER_SPEED)
    return FULL_DUPLEX_BITS[min(FULL_DUPLEX_BITS, key=lambda speed: abs(math.log(speed / kbps)))]


def _split(version: int, body: bytearray, size: int, length_at: int) -> Iterator[bytearray]:
    """Cuts a list into its entries. From OpenFlow 1.4 on, each entry states its own length."""
    start = 0
    while start < len(body):
        if version >= OPENFLOW_14:
            size = HALF_WORD.unpack_from(body, start + length_at)[0]
        yield body[start : start + size]
        start += size


def _multipart(message: RawMessage) -> tuple[int | None, int]:
    """The kind of a multipart reply, or None for any other message; and where its body begins."""
    kind, body_at = (17, 12) if message.version == OPENFLOW_10 else (19, 16)
    return HALF_WORD.unpack_from(message.data, 8)[0] if message.kind == kind else None, body_at


def _statistics(version: int, body: bytearray) -> Iterator[bytearray]:
    """Cuts the body of a reply with port statistics into its entries."""
    return _split(version, body, 112 if version == OPENFLOW_13 else 104, length_at=0)


def _statistics_but_local(version: int, body: bytearray) -> bytes:
    entries = _statistics(version, body)
    field, port_at = port_field(version), 4 * (version >= OPENFLOW_14)
    return b"".join(e for e in entries if field.unpack_from(e, port_at)[0] != LOCAL_PORT)


def _with_body(message: bytearray, body_at: int, body: bytes) -> bytes:
    start = message[:body_at]
    HALF_WORD.pack_into(start, 2, body_at + len(body))
    return bytes(start) + body
