"""Carries a path in a packet's Network Service Header (NSH, RFC 8300), on Open vSwitch.

The header lies between the Ethernet header and the IP packet. Its 128 bits of context list the
port that each satellite still to come must use, less 1, in two bits each and from the left. Its TTL
is the number of links left, including the link that the packet is on.

A satellite sends the packet out at the port in the first two bits, and shifts those bits out. So
every switch needs the same five rules, however many flows pass it.
"""

import itertools
import struct
from collections.abc import Mapping, Sequence
from typing import Any

from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.ground.addresses import mac
from miniorbit.routing import Match

NSH = 0x894F  # the EtherType
CONTEXT = ("nsh_c1", "nsh_c2", "nsh_c3", "nsh_c4")
WORD_BITS, PORT_BITS, ADDRESS_BITS = 32, 2, 48
CONTEXT_BITS = len(CONTEXT) * WORD_BITS
# os-ken cannot write these actions of Open vSwitch, so they are sent as plain bytes.
ENCAP, DECAP, DEC_NSH_TTL = 46, 47, 48
# The packet types that ENCAP and DECAP take.
ETHERNET_PACKET, NSH_PACKET, INNER_PACKET = 0, 1 << 16 | NSH, 0xFFFE
SAVED_ADDRESSES = {"eth_src": "xxreg0", "eth_dst": "xxreg1"}


def add_header(match: Match, ports: Sequence[int]) -> list[Any]:
    """The ingress's actions that put the header on. It does not hold the ingress's own port."""
    bits = sum(port - 1 << CONTEXT_BITS - PORT_BITS * hop for hop, port in enumerate(ports[1:], 1))
    words = struct.unpack("!4I", bits.to_bytes(CONTEXT_BITS // 8))
    return [
        _change_packet_type(DECAP, INNER_PACKET),
        _change_packet_type(ENCAP, NSH_PACKET),
        parser.OFPActionSetField(nsh_ttl=len(ports)),
        *(parser.OFPActionSetField(**{c: word}) for c, word in zip(CONTEXT, words, strict=True)),
        _change_packet_type(ENCAP, ETHERNET_PACKET),
        parser.OFPActionSetField(eth_src=mac(match.source)),
        parser.OFPActionSetField(eth_dst=mac(match.destination)),
    ]


def later_ports(written: Mapping[str, int]) -> list[int]:
    """The ports after the first, from the fields that the actions of `add_header` write."""
    bits = int.from_bytes(struct.pack("!4I", *(written[name] for name in CONTEXT)))
    hops = range(1, written["nsh_ttl"])
    return [(bits >> CONTEXT_BITS - PORT_BITS * hop & 3) + 1 for hop in hops]


def next_port_is(port: int) -> Any:
    """The match for packets whose header names this port next.

    `ovs-ofctl` shows the context only in a match that also names the header's type.
    """
    place = WORD_BITS - PORT_BITS
    return parser.OFPMatch(eth_type=NSH, nsh_mdtype=1, nsh_c1=(port - 1 << place, 3 << place))


def path_ends_here() -> Any:
    """The match for packets that have crossed their last link."""
    return parser.OFPMatch(eth_type=NSH, nsh_ttl=1)


def advance() -> list[Any]:
    """The actions that count a link, and shift the context two bits to the left."""
    kept, actions = WORD_BITS - PORT_BITS, [parser.NXActionUnknown(DEC_NSH_TTL, bytes(6))]
    for word, following in itertools.zip_longest(CONTEXT, CONTEXT[1:]):
        actions.append(parser.NXActionRegMove(word, word, kept, dst_ofs=PORT_BITS))
        if following:  # the last two bits stay 0, because no path fills the context
            actions.append(parser.NXActionRegMove(following, word, PORT_BITS, src_ofs=kept))
    return actions


def remove_header() -> list[Any]:
    """The last satellite's actions, which restore the frame that came up from the ground."""
    saved = SAVED_ADDRESSES.items()
    return [
        *(parser.NXActionRegMove(field, register, ADDRESS_BITS) for field, register in saved),
        _change_packet_type(DECAP, INNER_PACKET),  # the Ethernet header
        _change_packet_type(DECAP, INNER_PACKET),  # the NSH
        _change_packet_type(ENCAP, ETHERNET_PACKET),
        *(parser.NXActionRegMove(register, field, ADDRESS_BITS) for field, register in saved),
    ]


def _change_packet_type(action: int, packet_type: int) -> Any:
    return parser.NXActionUnknown(action, struct.pack("!HI", 0, packet_type))
