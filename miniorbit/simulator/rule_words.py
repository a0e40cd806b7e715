"""Writes the simulated switches' rules as text, in the style of ovs-ofctl."""

from miniorbit.ground.addresses import mac
from miniorbit.probe import FlowEntry
from miniorbit.routing import DROP, FlowKey, Match, Pattern, Rule, TableRule
from miniorbit.routing.interface._header_routes import HeaderRoute
from miniorbit.routing.interface.table_rules import protocol_and_ports
from miniorbit.space.ports import GROUND, ISL_PORTS


def flow_entry(rule: Rule | TableRule | FlowKey, counted_bytes: int) -> FlowEntry:
    """Describes a rule or a flow counter. Exact rules and counters count as table 0."""
    if isinstance(rule, FlowKey):
        return FlowEntry(0, 0, _match(rule), "count", None, counted_bytes)
    if isinstance(rule, HeaderRoute):
        path = f"add_header:{'-'.join(map(str, rule.ports))},output:{rule.out_port}"
        action = path if rule.ports else "drop:hop_limit"
        return FlowEntry(0, 1, _match(rule.match), action, None, counted_bytes)
    actions = [] if rule.label is None else [f"label:{rule.label}"]
    if isinstance(rule, TableRule):
        actions += ["count_flows"] * rule.counts_flows
        actions += [] if rule.mark is None else [f"mark:{rule.mark:#x}"]
        actions += [] if rule.next_table is None else [f"goto_table:{rule.next_table}"]
    if rule.out_port is not None:
        actions.append("drop" if rule.out_port == DROP else f"output:{rule.out_port}")
    place = (0, 1) if isinstance(rule, Rule) else (rule.pattern.table, rule.pattern.priority)
    match = _match(rule.match if isinstance(rule, Rule) else rule.pattern)
    return FlowEntry(*place, match, ",".join(actions), None, counted_bytes)


def _header_entries(bytes_by_port: list[int]) -> list[FlowEntry]:
    """Describes the five fixed rules by which a switch follows the path in a packet's header."""
    rules = [(f"next_in_header={port}", f"output:{port}") for port in ISL_PORTS]
    rules.append(("next_in_header=none", f"remove_header,output:{GROUND}"))
    return [FlowEntry(0, 2, *rule, None, n) for rule, n in zip(rules, bytes_by_port, strict=True)]


def _match(fields: Match | Pattern | FlowKey) -> str:
    words = []
    for name, value in fields._asdict().items():
        if value is None or name in ("satellite", "table", "priority"):
            continue
        if name in ("source", "destination"):
            value = mac(value)
        elif name == "connection":
            value = "protocol {} ports {}-{}".format(*protocol_and_ports(value)) if value else "any"
        elif name in ("mark", "label_mask"):
            value = hex(value)
        words.append(f"{name}={value}")
    return ",".join(words)
