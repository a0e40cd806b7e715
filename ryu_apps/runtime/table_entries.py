"""Turns a policy's table rules into OpenFlow 1.3 flow entries, and entries back into rules."""

from typing import Any

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.errors import RunError
from miniorbit.ground.addresses import address, area_of
from miniorbit.routing.control.flow_tables import Installation
from miniorbit.routing.interface.table_rules import (
    DROP,
    TCP,
    UDP,
    UNLABELLED,
    Pattern,
    TableRule,
    connection_of,
    protocol_and_ports,
)
from miniorbit.space.ports import GROUND

from . import pipeline
from .fast_match import PackedMatch
from .pipeline import OpenFlowMessage, Switch

COUNTER_TABLE = 200
AREA_MASK = "ff:ff:ff:00:00:00"
PORT_FIELDS = {TCP: ("tcp_src", "tcp_dst"), UDP: ("udp_src", "udp_dst")}
ABOVE_MISS = 1  # added to a pattern's priority, as the table's miss rule has 0
VLAN_ID_BITS, PRIORITY_BITS = 0x0FFF, 0x7000  # a label's parts


def install(switch: Switch, rule: TableRule, serial: int, idle_timeout_s: int) -> OpenFlowMessage:
    """The flow-mod that adds a table rule. It is the same for each of the rule's satellites."""
    pattern, actions = rule.pattern, []
    labelled = pattern.label != UNLABELLED or pattern.label_mask is not None
    if rule.label is not None:
        actions += pipeline.relabel(rule.label, labelled=labelled)
        labelled = rule.label != UNLABELLED
    if rule.counts_flows:
        actions.append(parser.NXActionResubmitTable(table_id=COUNTER_TABLE))
    if rule.out_port is not None:
        actions += _output(rule.out_port, labelled)
    instructions = pipeline.apply(actions) if actions else []
    if rule.mark is not None:
        instructions.append(parser.OFPInstructionWriteMetadata(rule.mark, 2**64 - 1))
    if rule.next_table is not None:
        instructions.append(parser.OFPInstructionGotoTable(rule.next_table))
    return parser.OFPFlowMod(
        switch,
        cookie=serial << 1,
        table_id=pattern.table,
        priority=pattern.priority + ABOVE_MISS,
        idle_timeout=idle_timeout_s,
        flags=of.OFPFF_SEND_FLOW_REM * rule.expires,
        match=_openflow_match(pattern),
        instructions=instructions,
    )


def remove(switch: Switch, pattern: Pattern) -> OpenFlowMessage:
    """The flow-mod that deletes the table rule with this pattern."""
    priority = pattern.priority + ABOVE_MISS
    return pipeline.delete_entry(switch, pattern.table, priority, _openflow_match(pattern))


def is_table_rule(entry: Any) -> bool:
    """Whether a flow entry, or a notice of its removal, comes from `install`."""
    return bool(0 < entry.table_id < COUNTER_TABLE and entry.cookie)


def pattern_of(entry: Any) -> Pattern:
    """Recovers a table rule's Pattern from its flow entry, or from a flow-removed message."""
    fields: Any = dict(entry.match.items())
    source, destination, area = fields.get("eth_src"), fields.get("eth_dst"), None
    if isinstance(destination, tuple):
        area, destination = area_of(pipeline.address_in(destination[0])), None
    vlan_id, label_mask = fields["vlan_vid"], None
    if vlan_id != of.OFPVID_NONE and (isinstance(vlan_id, tuple) or "vlan_pcp" not in fields):
        label_mask = vlan_id[1] & VLAN_ID_BITS if isinstance(vlan_id, tuple) else VLAN_ID_BITS
        label_mask |= PRIORITY_BITS * ("vlan_pcp" in fields)
    return Pattern(
        entry.table_id,
        entry.priority - ABOVE_MISS,
        fields.get("in_port"),
        source and pipeline.address_in(source),
        destination and pipeline.address_in(destination),
        area,
        pipeline.label_in(fields),
        label_mask,
        fields.get("metadata"),
        connection_in(fields),
    )


def connection_in(fields: Any) -> int | None:
    """The connection (IP protocol and ports) that a match names, or None if it has no protocol."""
    if (protocol := fields.get("ip_proto")) is None:
        return None
    return connection_of(protocol, *(fields.get(name, 0) for name in PORT_FIELDS.get(protocol, ())))


def rule_of(switch: Switch, entry: Any) -> Installation:
    """Recovers the table rule and its serial number from an entry of a switch's table."""
    actions: list[Any] = []
    next_table = mark = out_port = label = None
    for instruction in entry.instructions:
        actions += getattr(instruction, "actions", [])
        mark = getattr(instruction, "metadata", mark)
        next_table = getattr(instruction, "table_id", next_table)
    written = pipeline.fields_set_by(actions)
    if next_table is None:
        out_port = DROP if "eth_src" in written else actions[-1].port
    if "vlan_vid" in written:
        label = pipeline.label_in(written)
    elif out_port != GROUND and any(isinstance(a, parser.OFPActionPopVlan) for a in actions):
        label = UNLABELLED
    counts_flows = any(isinstance(action, parser.NXActionResubmitTable) for action in actions)
    effect = out_port, next_table, label, mark, entry.idle_timeout > 0, counts_flows
    satellites = (pipeline.satellite_of(switch),)
    return TableRule(satellites, pattern_of(entry), *effect), entry.cookie >> 1


def _output(port: int, labelled: bool) -> list[Any]:
    if port == DROP:
        return pipeline.note_for_engine(pipeline.NO_ROUTE_SOURCE)
    if port == GROUND:
        return [*pipeline.relabel(UNLABELLED, labelled=labelled), *pipeline.output(port)]
    return [parser.OFPActionDecNwTtl(), *pipeline.output(port)]


def _openflow_match(pattern: Pattern) -> Any:
    _, _, in_port, source, destination, area, _, _, mark, connection = pattern
    fields = {
        "eth_type": pipeline.IPV4,
        "in_port": in_port,
        "eth_src": source,
        "eth_dst": destination,
        "metadata": mark,
        **_label_fields(pattern),
    }
    if area is not None:
        fields["eth_dst"] = address(0, area), pipeline.address_in(AREA_MASK)
    if connection is not None:
        fields["ip_proto"], *ports = protocol, *_ = protocol_and_ports(connection)
        fields |= zip(PORT_FIELDS.get(protocol, ()), ports, strict=False)
    return PackedMatch(fields)


def _label_fields(pattern: Pattern) -> dict[str, Any]:
    label, mask = pattern.label, pattern.label_mask
    if mask is None and label == UNLABELLED:
        return {"vlan_vid": of.OFPVID_NONE}
    vlan_id, priority = of.OFPVID_PRESENT | label & VLAN_ID_BITS, label >> 12
    if mask is None:
        return {"vlan_vid": vlan_id, "vlan_pcp": priority}
    if mask & PRIORITY_BITS not in (0, PRIORITY_BITS):
        raise RunError(f"OpenFlow needs all or none of bits 12 to 14 in a label mask: {mask:#x}")
    masked = vlan_id, of.OFPVID_PRESENT | mask & VLAN_ID_BITS
    return {"vlan_vid": masked, "vlan_pcp": priority if mask & PRIORITY_BITS else None}
