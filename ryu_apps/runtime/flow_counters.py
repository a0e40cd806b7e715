"""Counters for single flows, which a switch makes by itself with Open vSwitch's `learn` action.

A rule with `counts_flows` also looks the packet up in the counter table. A flow's first packet
misses there, and that adds an entry with no actions, which counts the later ones. No controller
takes part, and the packet does not wait.
"""

from typing import Any

from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.routing import FlowKey

from . import pipeline
from .pipeline import OpenFlowMessage, Switch
from .table_entries import COUNTER_TABLE, PORT_FIELDS, connection_in

LEARN_ANY, LEARN_PORTS, COUNTER = 1, 2, 3  # priorities
FLOW_FIELDS = {"in_port_nxm": 16, "eth_src_nxm": 48, "eth_dst_nxm": 48, "vlan_tci": 16}  # bits


def initial_messages(
    switch: Switch, idle_timeout_s: int, *, connections: bool
) -> list[OpenFlowMessage]:
    """The rules that add the counters. With `connections`, each connection gets its own."""

    def learning(priority: int, copied: dict[str, int], protocol: int | None = None) -> Any:
        specs = [parser.NXFlowSpecMatch(pipeline.IPV4, ("eth_type_nxm", 0), 16)]
        fields = {"eth_type": pipeline.IPV4}
        if protocol:
            specs.append(parser.NXFlowSpecMatch(protocol, ("ip_proto_nxm", 0), 8))
            fields["ip_proto"] = protocol
        specs += [parser.NXFlowSpecMatch((f, 0), (f, 0), bits) for f, bits in copied.items()]
        learn = parser.NXActionLearn(
            COUNTER_TABLE, specs, idle_timeout_s, priority=COUNTER, cookie=pipeline.WATCHED
        )
        return parser.OFPFlowMod(
            switch,
            table_id=COUNTER_TABLE,
            priority=priority,
            match=parser.OFPMatch(**fields),
            instructions=pipeline.apply([learn]),
        )

    if not connections:
        return [learning(LEARN_ANY, FLOW_FIELDS)]
    messages = [learning(LEARN_ANY, FLOW_FIELDS | {"ip_proto_nxm": 8})]
    for protocol, names in PORT_FIELDS.items():
        ports = {f"{name}_nxm": 16 for name in names}
        messages.append(learning(LEARN_PORTS, FLOW_FIELDS | ports, protocol))
    return messages


def flow_of(switch: Switch, fields: Any) -> FlowKey:
    """The flow that the counter with this match counts."""
    return FlowKey(*pipeline.match_of_rule(switch, fields), connection_in(fields) or 0)
