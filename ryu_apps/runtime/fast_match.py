"""Writes and reads OpenFlow 1.3 matches several times faster than Ryu's OFPMatch does.

Every second, all controllers change rules and read counters at the same instant. OFPMatch, which
takes each MAC address through the netaddr library twice, was a fifth of that work.
"""

import struct
from collections.abc import Mapping
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

FIELDS = {  # each field's number and bytes, in the order that satisfies their prerequisites
    "in_port": (of.OFPXMT_OFB_IN_PORT, 4),
    "metadata": (of.OFPXMT_OFB_METADATA, 8),
    "eth_dst": (of.OFPXMT_OFB_ETH_DST, 6),
    "eth_src": (of.OFPXMT_OFB_ETH_SRC, 6),
    "eth_type": (of.OFPXMT_OFB_ETH_TYPE, 2),
    "vlan_vid": (of.OFPXMT_OFB_VLAN_VID, 2),
    "vlan_pcp": (of.OFPXMT_OFB_VLAN_PCP, 1),
    "ip_proto": (of.OFPXMT_OFB_IP_PROTO, 1),
    "tcp_src": (of.OFPXMT_OFB_TCP_SRC, 2),
    "tcp_dst": (of.OFPXMT_OFB_TCP_DST, 2),
    "udp_src": (of.OFPXMT_OFB_UDP_SRC, 2),
    "udp_dst": (of.OFPXMT_OFB_UDP_DST, 2),
}
NAMES = {number: name for name, (number, _) in FIELDS.items()}
MATCH_HEADER = struct.Struct("!HH")  # type, length without padding
FIELD_HEADER = struct.Struct("!HBB")  # class, number and whether it has a mask, length


class PackedMatch(parser.OFPMatch):  # type: ignore[misc]
    """A match that can only be sent. A value is a number, a (number, mask) pair, or None."""

    def __init__(self, fields: Mapping[str, int | tuple[int, int] | None]) -> None:
        body = b""
        for name, (number, size) in FIELDS.items():
            if (value := fields.get(name)) is None:
                continue
            if masked := isinstance(value, tuple):
                data = int(value[0] & value[1]).to_bytes(size) + int(value[1]).to_bytes(size)
            else:
                data = int(value).to_bytes(size)
            body += FIELD_HEADER.pack(of.OFPXMC_OPENFLOW_BASIC, number << 1 | masked, len(data))
            body += data
        length = MATCH_HEADER.size + len(body)
        self._packed = MATCH_HEADER.pack(of.OFPMT_OXM, length) + body + bytes(-length % 8)

    def serialize(self, buf: bytearray, offset: int) -> int:
        """Writes the match at `offset`, where the buffer ends, and returns its length."""
        buf[offset:] = self._packed
        return len(self._packed)


def read_match(match: bytes) -> dict[str, Any]:
    """The values in a match, as OFPMatch would give them, but without their masks."""
    fields: dict[str, Any] = {}
    at = MATCH_HEADER.size
    while at < len(match):
        kind, number, length = FIELD_HEADER.unpack_from(match, at)
        at += FIELD_HEADER.size + length
        if kind == of.OFPXMC_OPENFLOW_BASIC and (name := NAMES.get(number >> 1)):
            value = match[at - length : at - length + FIELDS[name][1]]
            fields[name] = value.hex(":") if len(value) == 6 else int.from_bytes(value)
    return fields
