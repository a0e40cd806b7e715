"""Remembers which of an ordinary app's rules name which host, so that they can be deleted.

Only rules that forward count. A rule that drops a host's packets, as a firewall's does, or only
sends them to the controller, is right wherever the host is.
"""

import contextlib
import struct
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

from miniorbit.ground.addresses import terminal_of
from miniorbit.ipc.openflow import OPENFLOW_HEADER, RawMessage

from .local_port import ANY, DELETE, DELETE_STRICT, FLOW_MOD
from .ports import HALF_WORD, OPENFLOW_10, OPENFLOW_12, OPENFLOW_14, WORD, port_field

EXPERIMENTER, BUNDLE_ADD = 4, 34
ONF_BUNDLE_ADD = struct.pack("!II", 0x4F4E4600, 2301)  # OpenFlow 1.3's extension
OUTPUT, GOTO_TABLE, ACTION_LISTS = 0, 1, (3, 4)
OTHER_WAYS_OUT = {True: (11, 0xFFFF), False: (22, 0xFFFF)}  # in 1.0 or not: enqueue or group; OVS's
CONTROLLER = 0xFFFD  # the low 16 bits of that port's number
# A match field's class and number. OpenFlow's own come first, then Open vSwitch's older names.
MAC_FIELDS = {(0x8000, 3), (0x8000, 4), (0x8000, 24), (0x8000, 25), (0, 1), (0, 2)}
IP_FIELDS = {(0x8000, 11), (0x8000, 12), (0x8000, 22), (0x8000, 23), (0, 7), (0, 8)}
TYPE_AND_LENGTH = struct.Struct("!HH")

Host = tuple[str, int]
"""`("terminal", number)` for any of a terminal's MAC addresses, or `("ip", address)`."""


class Rule(NamedTuple):
    """What a flow-mod says."""

    hosts: list[Host]
    forwards: bool
    deletion: bytes
    """The flow-mod that deletes just this rule."""


class HostRules:
    """The rules of all switches, by the hosts that they name."""

    def __init__(self, send: Callable[[int, bytes], bool]) -> None:
        """`send` gives messages to a satellite's switch, and says whether it was connected."""
        self._send = send
        self._deletions: defaultdict[Host, defaultdict[int, set[bytes]]]
        self._deletions = defaultdict(lambda: defaultdict(set))
        self._owed: defaultdict[int, bytes] = defaultdict(bytes)  # to satellites that have failed

    def note(self, satellite: int, message: RawMessage) -> None:
        """Takes a message on its way from a controller to a switch."""
        if message.kind and satellite in self._owed:
            self._delete(satellite, b"")
        with contextlib.suppress(struct.error, IndexError):  # the switch will refuse that message
            if rule := _rule_in(message):
                for host in rule.hosts:
                    known = self._deletions[host][satellite]
                    (known.add if rule.forwards else known.discard)(rule.deletion)

    def forget(self, terminal: int, ip: int, satellites: Container[int] | None = None) -> None:
        """Deletes a host's rules in these satellites, or in all."""
        for host in (("terminal", terminal), ("ip", ip)):
            by_satellite = self._deletions[host]
            for satellite in [s for s in by_satellite if satellites is None or s in satellites]:
                if deletions := by_satellite.pop(satellite):
                    self._delete(satellite, b"".join(deletions))

    def _delete(self, satellite: int, deletions: bytes) -> None:
        deletions = self._owed.pop(satellite, b"") + deletions
        if not self._send(satellite, deletions):
            self._owed[satellite] = deletions


def _rule_in(message: RawMessage) -> Rule | None:
    version, kind, _, data = message
    if kind == BUNDLE_ADD and version >= OPENFLOW_14:
        data = data[16:]
    elif kind == EXPERIMENTER and data[8:16] == ONF_BUNDLE_ADD:
        data = data[24:]
    _, kind, length, _ = OPENFLOW_HEADER.unpack_from(data)
    if kind != FLOW_MOD:
        return None
    if version == OPENFLOW_10:
        return _rule_of_version_10(data[:length])
    return _rule_with_fields(version, data[:length]) if version >= OPENFLOW_12 else None


def _rule_of_version_10(data: bytearray) -> Rule:
    wildcards, command = WORD.unpack_from(data, 8)[0], HALF_WORD.unpack_from(data, 56)[0]
    macs = [data[at : at + 6] for at, bit in ((14, 4), (20, 8)) if not wildcards & bit]
    ips = [
        data[at : at + 4] for at, bits in ((36, 63 << 8), (40, 63 << 14)) if not wildcards & bits
    ]
    rest = struct.pack("!8xH4x2sIH2x", DELETE_STRICT, data[62:64], ANY, 0xFFFF)
    forwards = command < DELETE and _leads_on(OPENFLOW_10, data[72:])
    return Rule(_hosts(macs, ips), forwards, _flow_mod(OPENFLOW_10, data[8:48] + rest))


def _rule_with_fields(version: int, data: bytearray) -> Rule:
    """Reads a flow-mod of OpenFlow 1.2 or later, whose match is a list of fields."""
    length = HALF_WORD.unpack_from(data, 50)[0]
    match_end, at, macs, ips = 48 + length + -length % 8, 52, [], []
    while at < 48 + length:
        family, code, size = struct.unpack_from("!HBB", data, at)
        value, at = data[at + 4 : at + 4 + size], at + 4 + size
        if code & 1:  # a mask follows the value, and must hide nothing
            value = value[: size // 2] * (set(value[size // 2 :]) == {0xFF})
        if value and (family, code >> 1) in MAC_FIELDS:
            macs.append(value)
        elif value and (family, code >> 1) in IP_FIELDS:
            ips.append(value)
    forwards = data[25] < DELETE and any(
        kind == GOTO_TABLE or (kind in ACTION_LISTS and _leads_on(version, instruction[8:]))
        for kind, instruction in _parts(data[match_end:])
    )
    fields = struct.pack("!16xBB4x2sIII4x", data[24], DELETE_STRICT, data[30:32], ANY, ANY, ANY)
    return Rule(_hosts(macs, ips), forwards, _flow_mod(version, fields + data[48:match_end]))


def _leads_on(version: int, actions: bytearray) -> bool:
    """Whether these actions may send a packet anywhere but to the controller."""
    return any(
        kind in OTHER_WAYS_OUT[version == OPENFLOW_10]
        or (kind == OUTPUT and port_field(version).unpack_from(action, 4)[0] & 0xFFFF != CONTROLLER)
        for kind, action in _parts(actions)
    )


def _parts(data: bytearray) -> Iterator[tuple[int, bytearray]]:
    """Cuts up a list of instructions or actions, and gives each with its type."""
    while data:
        kind, length = TYPE_AND_LENGTH.unpack_from(data)
        yield kind, data[:length]
        data = data[max(length, 8) :]


def _hosts(macs: list[bytearray], ips: list[bytearray]) -> list[Host]:
    terminals = [("terminal", terminal_of(int.from_bytes(mac))) for mac in macs if mac[0] == 2]
    return terminals + [("ip", int.from_bytes(ip)) for ip in ips]


def _flow_mod(version: int, body: bytes | bytearray) -> bytes:
    return OPENFLOW_HEADER.pack(version, FLOW_MOD, OPENFLOW_HEADER.size + len(body), 0) + body
