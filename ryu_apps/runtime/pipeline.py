"""The whole OpenFlow 1.3 pipeline of a satellite.

    table     priority  match                                 actions
    0         100       in_port, source, destination, label   a policy's `Rule`
    0         21, 20    a path in the header, under `sspf`    follow the path: see _nsh.py
    0         11        any other IPv4 from the ground        set the TTL, go to table 1
    0         10        any other IPv4                        go to table 1
    0         10        ARP from the ground                   to the controller, which answers
    1 to 100  1 and up  a `Pattern`                           a `TableRule`: see table_entries.py
    1 to 100  0         anything else                         to the controller
    200                 one flow                              counts it: see flow_counters.py

The label is a VLAN tag, put on at the ingress and taken off at the last satellite. The hop limit is
the IP TTL, which the ingress sets. A packet is discarded by handing it to the shaper with a
special source address, so that the engine counts it even while the controller is down. The engine
gets such a copy of each table miss too: the switches' own counters are not exact.
"""

import struct
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.ground.addresses import FIRST_IP
from miniorbit.routing.interface._header_routes import HeaderRoute
from miniorbit.routing.interface.actions import UNLABELLED, Match, Rule
from miniorbit.routing.interface.table_rules import TCP, UDP, connection_of
from miniorbit.space.ports import GROUND, ISL_PORTS

from . import _nsh
from .fast_match import PackedMatch

IPV4, ARP, VLAN, LLDP = 0x0800, 0x0806, 0x8100, 0x88CC
FLOW_PRIORITY, MISS_PRIORITY = 100, 10
_HEADER_PRIORITY = 20
ETHERNET_BYTES, LABEL_BYTES = 14, 4
WATCHED = 1  # the lowest bit of a rule's cookie; the others hold its serial number
# Source addresses that report a drop or a table miss: see topology/engine/satellites.c.
NO_ROUTE_SOURCE, HOP_LIMIT_SOURCE, TABLE_MISS_SOURCE = (f"06:00:00:00:00:0{n}" for n in (1, 2, 3))
ARP_FRAME = struct.Struct("!6s6s8sH6sI6sI")
ARP_REQUEST, ARP_REPLY = 1, 2

Switch = Any
OpenFlowMessage = Any


def satellite_of(switch: Switch) -> int:
    """A switch's satellite number, which is its datapath id less 1."""
    return int(switch.id) - 1


def to_bytes(message: OpenFlowMessage, xid: int = 0) -> bytes:
    """Serialises a message with this transaction id."""
    message.set_xid(xid)
    message.serialize()
    return bytes(message.buf)


def initial_messages(switch: Switch, hop_limit: int = 60) -> list[OpenFlowMessage]:
    """What every switch is sent when it connects."""
    to_tables = [parser.OFPInstructionGotoTable(1)]
    set_ttl = apply([parser.OFPActionSetNwTtl(hop_limit + 1)])  # a TTL must not reach 0
    defaults = [
        (MISS_PRIORITY + 1, parser.OFPMatch(in_port=GROUND, eth_type=IPV4), set_ttl + to_tables),
        (MISS_PRIORITY, parser.OFPMatch(eth_type=IPV4), to_tables),
        (MISS_PRIORITY, parser.OFPMatch(in_port=GROUND, eth_type=ARP), _to_controller()),
    ]
    packets = 1 << of.OFPR_NO_MATCH | 1 << of.OFPR_ACTION | 1 << of.OFPR_INVALID_TTL
    return [
        parser.OFPSetAsync(switch, [packets, 0], [0, 0], [1 << of.OFPRR_IDLE_TIMEOUT, 0]),
        table_miss(switch, 1),
        *(
            parser.OFPFlowMod(switch, priority=priority, match=match, instructions=instructions)
            for priority, match, instructions in defaults
        ),
    ]


def _header_rules(switch: Switch) -> list[OpenFlowMessage]:
    """The rules by which every switch follows the path in a packet's header."""
    rules = [(1, _nsh.path_ends_here(), [*_nsh.remove_header(), parser.OFPActionOutput(GROUND)])]
    rules += [(0, _nsh.next_port_is(port), _nsh.advance() + output(port)) for port in ISL_PORTS]
    return [
        parser.OFPFlowMod(
            switch, priority=_HEADER_PRIORITY + rank, match=match, instructions=apply(actions)
        )
        for rank, match, actions in rules
    ]


def table_miss(switch: Switch, table: int) -> OpenFlowMessage:
    """The rule that sends to the controller what nothing else in the table matches."""
    instructions = _to_controller(*note_for_engine(TABLE_MISS_SOURCE))
    return parser.OFPFlowMod(switch, table_id=table, priority=0, instructions=instructions)


def output(port: int) -> list[Any]:
    """The actions that send a packet out of a port, even the port that it came in by.

    A switch sends nothing back out of the input port, so the first action clears `in_port`.
    """
    forget_in_port = parser.NXActionRegLoad(ofs_nbits=15, dst="in_port_nxm", value=0)  # bits 0-15
    return [forget_in_port, parser.OFPActionOutput(port)]


def note_for_engine(source: str) -> list[Any]:
    """The actions that report a drop or a table miss to the shaper. `source` says which."""
    return [parser.OFPActionSetField(eth_src=source), *output(GROUND)]


def install(
    switch: Switch, rule: Rule, serial: int, idle_timeout_s: int, hop_limit: int
) -> OpenFlowMessage:
    """The flow-mod that adds an exact-match rule to table 0."""
    if isinstance(rule, HeaderRoute):
        actions = _header_actions(rule, hop_limit)
    else:
        actions = _label_actions(rule, hop_limit)
    return parser.OFPFlowMod(
        switch,
        cookie=serial << 1 | rule.watched,
        priority=FLOW_PRIORITY,
        idle_timeout=idle_timeout_s,
        flags=of.OFPFF_SEND_FLOW_REM,
        match=_openflow_match(rule.match),
        instructions=apply(actions),
    )


def _header_actions(rule: HeaderRoute, hop_limit: int) -> list[Any]:
    """The IP TTL is hidden behind the header, so the ingress takes all the links off at once."""
    if not rule.ports:
        return note_for_engine(HOP_LIMIT_SOURCE)
    return [
        parser.OFPActionSetNwTtl(hop_limit + 1 - len(rule.ports)),
        *_nsh.add_header(rule.match, rule.ports),
        parser.OFPActionOutput(rule.out_port),
    ]


def _label_actions(rule: Rule, hop_limit: int) -> list[Any]:
    match, actions = rule.match, []
    label = UNLABELLED if rule.out_port == GROUND else rule.label
    if match.in_port == GROUND:
        actions.append(parser.OFPActionSetNwTtl(hop_limit + 1))
    if rule.out_port != GROUND:
        actions.append(parser.OFPActionDecNwTtl())
    if label != match.label:
        actions += relabel(label, labelled=match.label != UNLABELLED)
    turns_back = rule.out_port == match.in_port
    actions.append(parser.OFPActionOutput(of.OFPP_IN_PORT if turns_back else rule.out_port))
    return actions


def remove(switch: Switch, match: Match) -> OpenFlowMessage:
    """The flow-mod that deletes an exact-match rule."""
    return delete_entry(switch, 0, FLOW_PRIORITY, _openflow_match(match))


def delete_entry(switch: Switch, table: int, priority: int, fields: Any) -> OpenFlowMessage:
    """The flow-mod that deletes the entry with exactly this table, priority and match."""
    return parser.OFPFlowMod(
        switch,
        table_id=table,
        command=of.OFPFC_DELETE_STRICT,
        priority=priority,
        out_port=of.OFPP_ANY,
        out_group=of.OFPG_ANY,
        match=fields,
    )


def resubmit(switch: Switch, in_port: int, frame: bytes) -> OpenFlowMessage:
    """The packet-out that runs a frame through the tables as if it had come in at `in_port`."""
    actions = [parser.OFPActionOutput(of.OFPP_TABLE)]
    return parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, in_port, actions, frame)


def discard(switch: Switch, frame: bytes, source: str = NO_ROUTE_SOURCE) -> OpenFlowMessage:
    """The packet-out that hands a frame to the shaper, to be counted as dropped."""
    actions = note_for_engine(source)
    return parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, actions, frame)


def relabel(label: int, *, labelled: bool) -> list[Any]:
    """The actions that set or remove a label. `labelled` says whether the packet has one now.

    A label's low 12 bits are the tag's VLAN id, and the next 3 its priority field.
    """
    if label == UNLABELLED:
        return [parser.OFPActionPopVlan()] * labelled
    return [
        *[parser.OFPActionPushVlan(VLAN)] * (not labelled),
        parser.OFPActionSetField(vlan_vid=of.OFPVID_PRESENT | label & 0xFFF),
        parser.OFPActionSetField(vlan_pcp=label >> 12),
    ]


def label_in(fields: Any) -> int:
    """The label in the fields of a match, or in those that a rule's actions set."""
    vlan_id = fields["vlan_vid"]
    vlan_id = vlan_id[0] if isinstance(vlan_id, tuple) else vlan_id
    return int(vlan_id & 0xFFF | fields.get("vlan_pcp", 0) << 12)


def fields_set_by(actions: list[Any]) -> dict[str, Any]:
    """The fields and values that the set-field actions in this list write."""
    return {a.key: a.value for a in actions if isinstance(a, parser.OFPActionSetField)}


def address_in(field: str) -> int:
    """The number that routing uses for a MAC address."""
    return int(field.replace(":", ""), 16)


def is_exact_rule(entry: Any) -> bool:
    """Whether a flow entry, or a notice of its removal, comes from `install`."""
    return bool(entry.table_id == 0 and entry.priority == FLOW_PRIORITY and entry.cookie)


def match_of_rule(switch: Switch, fields: Any) -> Match:
    """Converts the OpenFlow match of a flow entry into a Match."""
    source, destination = address_in(fields["eth_src"]), address_in(fields["eth_dst"])
    return Match(satellite_of(switch), fields["in_port"], source, destination, label_in(fields))


def rule_of(switch: Switch, entry: Any) -> tuple[Rule, int]:
    """What `install` was given for this entry of a switch's table: the rule and its serial."""
    match, actions = match_of_rule(switch, entry.match), entry.instructions[0].actions
    port = match.in_port if actions[-1].port == of.OFPP_IN_PORT else actions[-1].port
    written = fields_set_by(actions)
    if "eth_src" in written:  # only the actions of a HeaderRoute write an address
        ports = [] if port == GROUND else [port, *_nsh.later_ports(written)]
        return HeaderRoute(match, ports), entry.cookie >> 1
    label = label_in(written) if written else match.label
    label = UNLABELLED if port == GROUND else label
    return Rule(match, port, label, bool(entry.cookie & WATCHED)), entry.cookie >> 1


def match_of_frame(switch: Switch, in_port: int, frame: bytes) -> Match:
    """The Match of a frame that came into a switch at `in_port`."""
    tag = int.from_bytes(frame[14:16]) if ethertype(frame) == VLAN else 0
    source, destination = int.from_bytes(frame[6:12]), int.from_bytes(frame[:6])
    return Match(satellite_of(switch), in_port, source, destination, tag >> 13 << 12 | tag & 0xFFF)


def connection_of_frame(frame: bytes) -> int:
    """The number that identifies a frame's IP protocol and ports.

    As in Open vSwitch, no fragment of a packet has ports.
    """
    packet = frame[ETHERNET_BYTES + LABEL_BYTES * (ethertype(frame) == VLAN) :]
    protocol, is_fragment = int.from_bytes(packet[9:10]), int.from_bytes(packet[6:8]) & 0x3FFF
    if protocol not in (TCP, UDP) or is_fragment:
        return connection_of(protocol)
    ports = packet[4 * (packet[0] & 0xF) :]
    return connection_of(protocol, int.from_bytes(ports[:2]), int.from_bytes(ports[2:4]))


def ethertype(frame: bytes) -> int:
    """A frame's outermost EtherType, which is VLAN if the frame has a label."""
    return int.from_bytes(frame[12:14])


def answer_arp(switch: Switch, frame: bytes, directory: list[int]) -> OpenFlowMessage | None:
    """The packet-out that answers an ARP request, or None if the frame needs no answer.

    The reply gives the terminal's layer 2 address, which includes its area.
    """
    if len(frame) < ARP_FRAME.size:
        return None
    _, asker, kinds, operation, _, asker_ip, _, wanted_ip = ARP_FRAME.unpack_from(frame)
    if operation != ARP_REQUEST or not 0 <= wanted_ip - FIRST_IP < len(directory):
        return None
    wanted = directory[wanted_ip - FIRST_IP].to_bytes(6)
    if wanted == asker:
        return None
    reply = ARP_FRAME.pack(asker, wanted, kinds, ARP_REPLY, wanted, wanted_ip, asker, asker_ip)
    actions = [parser.OFPActionOutput(GROUND)]
    return parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, actions, reply)


def apply(actions: list[Any]) -> list[Any]:
    """The instructions that carry out these actions at once."""
    return [parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, actions)]


def _to_controller(*more: Any) -> list[Any]:
    return apply([parser.OFPActionOutput(of.OFPP_CONTROLLER, of.OFPCML_NO_BUFFER), *more])


def _openflow_match(match: Match) -> Any:
    fields = {"eth_type": IPV4, "eth_src": match.source, "eth_dst": match.destination}
    tag = {"vlan_vid": of.OFPVID_PRESENT | match.label & 0xFFF, "vlan_pcp": match.label >> 12}
    tag = tag if match.label else {"vlan_vid": of.OFPVID_NONE}
    return PackedMatch({"in_port": match.in_port, **fields, **tag})
