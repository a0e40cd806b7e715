"""Lets an ordinary app connect two hosts that are under the same satellite.

All of a satellite's hosts share its ground port, and a switch never sends a frame back out of the
port that it came in by. So "output to port 5", or flooding, could never connect two such hosts.

The shaper therefore hands their frames to the switch at an extra port, the local port. One
rule looks those frames up as if they had come in at port 5, and the app's rules decide as usual.
The control proxy hides the local port from the app, by rewriting the in-port of packet-ins and
packet-outs.
"""

import struct

from miniorbit.ipc.messages import TrailerLayout
from miniorbit.ipc.openflow import OPENFLOW_HEADER, RawMessage
from miniorbit.space.ports import GROUND, LOCAL_PORT

from .ports import OPENFLOW_13, port_field

PACKET_IN, PACKET_OUT, FLOW_MOD = 10, 13, 14
ADD, DELETE, DELETE_STRICT = 0, 3, 4
COMMAND_AT, ANY = 25, 0xFFFF_FFFF
# By version, the offset of the in-port. Where it is in a match, it is the first field there.
PACKET_IN_PORT_AT = {1: 14, 2: 12, 3: 24, 4: 32, 5: 32, 6: 32}
PACKET_OUT_PORT_AT = {1: 12, 2: 12, 3: 12, 4: 12, 5: 12, 6: 24}


def hide_in_packet_in(message: RawMessage) -> None:
    """Makes a frame from the local port seem to come from the ground port."""
    _replace_port(message, PACKET_IN_PORT_AT[message.version], LOCAL_PORT, GROUND)


def restore_in_packet_out(message: RawMessage, trailer: TrailerLayout) -> None:
    """Gives a frame that came from the local port that in-port again."""
    data, flags_at = message.data, len(message.data) - trailer.flags_at
    is_local = data.endswith(trailer.magic) and data[flags_at] & trailer.local_bit
    port_at = PACKET_OUT_PORT_AT[message.version]
    if is_local and not _replace_port(message, port_at, GROUND, LOCAL_PORT):
        data[flags_at] &= ~trailer.local_bit  # or a flood would deliver it by both ports


def may_delete_the_rule(message: RawMessage) -> bool:
    """Whether this is a controller's message that deletes rules by a wildcard."""
    return message.kind == FLOW_MOD and message.data[COMMAND_AT : COMMAND_AT + 1] == bytes([DELETE])


def rule(version: int, *, wanted: bool) -> bytes:
    """The message that adds or removes `in_port=6, actions=resubmit:5`, at the highest priority.

    Before OpenFlow 1.3 there is none, because a table miss after a resubmit would not reach the
    controller. Rules that match on the ground port then miss, and the controller gets each frame.
    """
    if version < OPENFLOW_13:
        return b""
    command = ADD if wanted else DELETE_STRICT
    fields = struct.pack("!16xBB4xHIII4x", 0, command, 0xFFFF, ANY, ANY, ANY)
    match = struct.pack("!HHII4x", 1, 12, 0x8000_0004, LOCAL_PORT)
    nicira_resubmit = struct.pack("!HHIHH4x", 0xFFFF, 16, 0x2320, 1, GROUND)
    body = fields + match + struct.pack("!HH4x", 4, 24) + nicira_resubmit
    return OPENFLOW_HEADER.pack(version, FLOW_MOD, OPENFLOW_HEADER.size + len(body), 0) + body


def _replace_port(message: RawMessage, at: int, old: int, new: int) -> bool:
    field = port_field(message.version)
    if found := message.data[at : at + field.size] == field.pack(old):
        field.pack_into(message.data, at, new)
    return found
