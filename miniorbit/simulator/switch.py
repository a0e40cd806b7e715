"""A switch in the compiled loop: it finds a packet's rules, and takes orders to change them.

As in Open vSwitch, only a flow's first packet walks through the tables. The result is kept in a
flow cache until any rule of that switch changes.
"""

from typing import Any

import numpy as np

from miniorbit.simulator import rule_store
from miniorbit.simulator.agenda import release_order
from miniorbit.simulator.orders import _ROUTE_SHIFT
from miniorbit.simulator.state import (
    _ADD_HEADER,
    CACHE_BITS,
    CACHED_RULES,
    COUNTER_SHAPE,
    FLOW_SHIFT,
    INSTALL,
    LABEL_MASK,
    LABELLED,
    LINK_MASK,
    LINK_SHIFT,
    NONE,
    PORT_SHIFT,
    SATELLITE_SHIFT,
    SHAPE_SHIFT,
    State,
    inlined,
    outlined,
    unsigned,
)
from miniorbit.space.ports import GROUND, PORTS


@inlined
def satellite_of(key: int) -> int:
    """The satellite that the packet with this key is at. It divides unsigned, which is faster."""
    return int(np.int64(np.uint32(key >> LINK_SHIFT & LINK_MASK) // np.uint32(PORTS)))


@inlined
def decide(state: State, index: int, now: int) -> int:
    """The port that the packet leaves by: DROP, 1 to PORTS, or NONE if no rule matches.

    The answer may also be _ADD_HEADER. The packet's key gets its new label.
    """
    packet = state.events[unsigned(index)]
    key = packet["key"]
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    pair = 2 * np.int64(mixed >> np.uint64(64 - CACHE_BITS))
    slot = pair + (state.cache[pair + 1]["key"] == key)
    entry = state.cache[slot]
    if entry["key"] == key and entry["version"] == state.versions[satellite_of(key)]:
        for place in range(entry["count"]):
            _count(state.rules[entry["rules"][place]], packet["bytes"], now)
    else:
        if entry["key"] != key:  # a new key takes the first entry, and the old key the second
            state.cache[pair + 1] = entry
        _walk_tables(state, slot, key, packet["bytes"], now)
    packet["key"] = key & ~LABEL_MASK | entry["label"]
    return int(entry["port"])


@inlined
def _count(rule: Any, packet_bytes: int, now: int) -> None:
    rule["last_used"] = now
    rule["bytes"] += packet_bytes


@inlined
def _hit(state: State, entry: Any, row: int, packet_bytes: int, now: int) -> None:
    """Counts a packet against a rule, and lists the rule in the flow cache's entry.

    The flow's later packets then keep the rule alive too, and add to its counter.
    """
    _count(state.rules[row], packet_bytes, now)
    if entry["count"] < CACHED_RULES:
        entry["rules"][entry["count"]] = row
        entry["count"] += 1
    else:
        entry["key"] = NONE  # too many to remember, so every packet walks the tables


@outlined
def _walk_tables(state: State, slot: int, key: int, packet_bytes: int, now: int) -> None:
    """Looks a packet up in its switch's tables, and stores the result in the flow cache.

    The search costs one hash lookup for each shape of rule in use.
    """
    entry, flow = state.cache[slot], state.flows[key >> FLOW_SHIFT]
    link, label = key >> LINK_SHIFT & LINK_MASK, key & LABEL_MASK
    satellite = link // PORTS
    place = satellite << SATELLITE_SHIFT | link % PORTS + 1 << PORT_SHIFT
    entry["key"], entry["version"] = key, state.versions[satellite]
    entry["port"], entry["count"] = NONE, 0
    table = mark = 0
    for shape in state.shapes:
        table = max(table, min(shape["table"], 1))  # without an exact rule, table 1 follows
        if shape["table"] != table:
            continue
        row = rule_store.find(
            state,
            shape["number"] << SHAPE_SHIFT | (place | _label_bits(label)) & shape["head"],
            flow["source"] & shape["source"],
            flow["destination"] & shape["destination"],
            flow["connection"] & shape["connection"],
            mark & shape["mark"],
        )
        if row == NONE:
            continue
        rule = state.rules[row]
        label = label if rule["new_label"] == NONE else rule["new_label"]
        mark = mark if rule["new_mark"] == NONE else rule["new_mark"]
        if rule["idle"] or state.header[0]["counts_every_rule"]:  # only the live view wants all
            _hit(state, entry, row, packet_bytes, now)
        if rule["counts_flows"]:
            counter = _counter(state, satellite, place | _label_bits(label), flow, now)
            _hit(state, entry, counter, packet_bytes, now)
        if rule["next_table"] == NONE:
            entry["port"] = rule["out_port"]
            break
        table = rule["next_table"]
    entry["label"] = 0 if entry["port"] == GROUND else label


@inlined
def _label_bits(label: int) -> int:
    return label | LABELLED if label else 0


@inlined
def _counter(state: State, satellite: int, head: int, flow: Any, now: int) -> int:
    """The row of the flow's counter. The flow's first packet makes it."""
    head |= COUNTER_SHAPE << SHAPE_SHIFT
    source, destination, connection = flow["source"], flow["destination"], flow["connection"]
    row = rule_store.find(state, head, source, destination, connection, 0)
    if row == NONE:
        row = rule_store.add(state, head, source, destination, connection, 0, now)
        state.rules[row]["satellite"] = satellite
        rule_store.set_idle_timeout(state, row, state.header[0]["counter_idle_ns"])
    return row


@outlined
def change_rule(state: State, index: int, now: int) -> None:
    """Carries out an INSTALL or REMOVE order; `orders.py` says what its words hold.

    As in Open vSwitch, a rule that replaces another keeps its counter and its time of last use.
    """
    order = state.events[index]
    satellite, words = order["target"], order["path"]
    head = order["key"] | satellite << SATELLITE_SHIFT
    route_field = words[4] >> _ROUTE_SHIFT
    mark = 0 if route_field else words[3]
    row = rule_store.find(state, head, words[0], words[1], words[2], mark)
    if order["kind"] == INSTALL:
        if row == NONE:
            row = rule_store.add(state, head, words[0], words[1], words[2], mark, now)
        rule, effect = state.rules[row], words[4]
        rule["out_port"], rule["next_table"] = (effect & 0xFF) - 1, (effect >> 8 & 0xFF) - 1
        rule["counts_flows"], rule["new_label"] = effect >> 16 & 1, (effect >> 17 & 0x1FFFF) - 1
        rule["satellite"], rule["new_mark"], rule["cookie"] = satellite, words[5], words[6]
        if route_field:
            rule["out_port"], rule["route_hops"] = _ADD_HEADER, route_field - 1
            rule["rest_of_route"] = words[3]
        rule_store.set_idle_timeout(state, row, words[7])
        state.versions[satellite] += 1
    elif row != NONE:
        rule_store.delete(state, row)
    release_order(state, index)
