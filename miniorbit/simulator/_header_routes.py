"""Paths in packets' headers, in the compiled loop: see routing/interface/_header_routes.py.

A packet's `path` records the port of each hop that it has taken, in two bits. A path in a header
has the same form. So the ingress writes the whole path there in advance, and sets `route_hops`.
"""

import struct
from collections.abc import Sequence

from miniorbit.routing.interface._header_routes import HEADER_BYTES
from miniorbit.simulator import rule_store
from miniorbit.simulator.state import (
    EXACT_SHAPE,
    FLOW_SHIFT,
    PORT_SHIFT,
    SATELLITE_SHIFT,
    SHAPE_SHIFT,
    State,
    inlined,
    outlined,
    unsigned,
)
from miniorbit.space.ports import GROUND


def route_words(ports: Sequence[int]) -> list[int]:
    """Packs a path's ports into two signed 64-bit words, as in a packet's `path`."""
    bits = sum(port - 1 << 2 * hop for hop, port in enumerate(ports))
    return list(struct.unpack("<2q", bits.to_bytes(16, "little")))


def route_ports(words: Sequence[int], hops: int) -> list[int]:
    """The reverse of `route_words`."""
    return [(words[hop >> 5] >> (hop & 31) * 2 & 3) + 1 for hop in range(hops)]


@outlined
def add_header(state: State, index: int, satellite: int) -> int:
    """Writes the path from its flow's rule into a packet. Returns the path's number of links."""
    packet = state.events[index]
    flow = state.flows[packet["key"] >> FLOW_SHIFT]
    head = EXACT_SHAPE << SHAPE_SHIFT | satellite << SATELLITE_SHIFT | GROUND << PORT_SHIFT
    rule = state.rules[rule_store.find(state, head, flow["source"], flow["destination"], 0, 0)]
    if rule["route_hops"]:
        packet["path"][0], packet["path"][1] = rule["new_mark"], rule["rest_of_route"]
        packet["route_hops"] = rule["route_hops"]
        packet["bytes"] += HEADER_BYTES
    return int(rule["route_hops"])


@inlined
def follow_header(state: State, index: int, satellite: int) -> int:
    """The port that the packet's header names. The last satellite takes the header off."""
    packet = state.events[unsigned(index)]
    hop, port = packet["hops"], GROUND
    if hop < packet["route_hops"]:
        port = (packet["path"][unsigned(hop >> 5)] >> (hop & 31) * 2 & 3) + 1
    if hop and state.header[0]["counts_every_rule"]:
        state.switches[satellite]["bytes_by_header"][port - 1] += packet["bytes"]
    if port == GROUND:
        packet["route_hops"] = 0
        packet["bytes"] -= HEADER_BYTES
    return port
