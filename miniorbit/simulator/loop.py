"""The compiled inner loop: terminals send, switches follow their rules, terminals receive."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from miniorbit.routing.interface.table_rules import DROP, MAX_TABLE
from miniorbit.simulator import _sources, rule_store
from miniorbit.simulator._header_routes import add_header, follow_header
from miniorbit.simulator._tcp_calls import ARRIVAL, CONNECT, TCP_TIMER, call_tcp
from miniorbit.simulator.access import make_up_delay
from miniorbit.simulator.agenda import allocate, release, schedule, take
from miniorbit.simulator.gateways import choose_leg, cross_feeder_link
from miniorbit.simulator.links import (
    HOP_LIMIT,
    NO_COVERAGE,
    NO_ROUTE,
    _enter_later,
    _enter_link,
    crossed_a_link_twice,
    drop,
    offer,
    serve_next,
)
from miniorbit.simulator.orders import accept_orders
from miniorbit.simulator.state import (
    ARRIVING,
    AT_SWITCH,
    AT_TERMINAL,
    CROSSING,
    FLOW_SHIFT,
    HELD,
    LEAVING,
    LINK_FREE,
    LINK_MASK,
    LINK_SHIFT,
    NONE,
    PATH_WORDS,
    QUEUED,
    SEND,
    State,
    cached,
    inlined,
    outlined,
    unsigned,
)
from miniorbit.simulator.switch import change_rule, decide, satellite_of
from miniorbit.space.ports import GROUND, PORTS

RUN, REMOVE_IDLE, REHASH, LOOPS_IN_FLIGHT = range(4)
"""What Python can ask of the compiled code. See `compiled`."""
DONE, NEEDS_ROOM = -1, -2
SPARE_EVENTS = 10  # the most that one event can add, with a margin
SPARE_RULES = MAX_TABLE  # one packet can add a flow counter in each table
EntryPoint = Callable[[State, int, int, int, int], int]


@inlined
def _launch(state: State, index: int, number: int, now: int) -> None:
    """Makes event `index` a new packet of stream `number`, and offers it to the source's uplink."""
    packet, stream = state.events[index], state.streams[number]
    terminal = state.terminals[stream["source"]]
    satellite = terminal["satellite"][terminal["sending_beam"]]
    stream["sent"] += 1
    packet["stream"], packet["key"] = number, stream["flow"] << FLOW_SHIFT
    packet["bytes"], packet["priority"] = stream["bytes"], stream["priority"]
    packet["route_hops"] = packet["was_held"] = 0
    packet["ecn"] = stream["ecn"]
    packet["born"] = packet["due"] = now
    packet["propagation"] = packet["transmission"] = packet["queueing"] = packet["hops"] = 0
    packet["first_satellite"] = satellite
    for word in range(PATH_WORDS):
        packet["path"][word] = 0
    packet["sender"], packet["receiver"] = stream["source"], stream["destination"]
    packet["earlier"] = packet["legs"] = packet["earlier_hops"] = 0
    packet["stage"] = CROSSING
    if state.header[0]["relays"] or terminal["access_link"] != NONE:
        _leave_source(state, index, now)
    elif satellite == NONE:
        drop(state, index, NO_COVERAGE)
    elif terminal["is_shaped"]:
        _enter_own_link(state, index, stream["source"], now)
    else:
        offer(state, index, state.header[0]["first_uplink"] + satellite, now)


@outlined
def _leave_source(state: State, index: int, now: int) -> None:
    """Sends a new packet through its terminal's access link, if there is one, and on its way."""
    packet = state.events[index]
    row = state.terminals[packet["sender"]]["access_link"]
    if row == NONE or packet["stage"] == LEAVING:
        packet["stage"] = CROSSING
        _take_leg(state, index, packet["sender"], now)
    else:
        packet["stage"] = LEAVING
        _enter_link(state, index, state.header[0]["first_access_link"] + row, now)


@outlined
def _reach_modem(state: State, index: int, now: int) -> None:
    """Takes a packet that has crossed the network, in a run that has access links."""
    packet = state.events[index]
    stream, packet["stage"] = state.streams[packet["stream"]], ARRIVING
    row = state.terminals[stream["source"]]["access_link"]
    if row != NONE:
        now = make_up_delay(state, index, row, now)
    row = state.terminals[stream["destination"]]["access_link"]
    if row == NONE:
        schedule(state, index, AT_TERMINAL, now)
    else:
        now = make_up_delay(state, index, row + 1, now)
        _enter_later(state, index, state.header[0]["first_access_link"] + row + 1, now)


@outlined
def _take_leg(state: State, index: int, node: int, now: int) -> None:
    """Sends a packet on its next leg from this ground node. Without relays, there is only one."""
    if not state.header[0]["relays"] or choose_leg(state, index, node, now):
        sender = state.events[index]["sender"]
        if state.terminals[sender]["is_shaped"]:
            _enter_own_link(state, index, sender, now)
        else:
            _enter_uplink(state, index, now)


@outlined
def _relay(state: State, index: int, gateway: int, now: int) -> None:
    """Takes a packet that has reached a gateway on its way to somewhere else."""
    packet = state.events[index]
    digest = (_digest(packet) ^ gateway) * 0x100000001B3 | 1
    slot = digest >> 20 & len(state.logged_legs) - 1
    if state.logged_legs[slot] != digest:
        state.logged_legs[slot] = digest
        _log_path(state, packet, digest, gateway)
    state.header[0]["loops"] += crossed_a_link_twice(state, index)
    packet["earlier"], packet["due"] = digest, now
    packet["earlier_hops"] += packet["hops"]
    packet["hops"] = 0
    for word in range(PATH_WORDS):
        packet["path"][word] = 0
    _take_leg(state, index, gateway, now)


@inlined
def _digest(packet: Any) -> int:
    """A hash of the packet's path so far."""
    digest: int = packet["earlier"] * 0x1000193 ^ (
        1 + packet["first_satellite"] << 8 | packet["hops"]
    )
    for word in range((packet["hops"] >> 5) + 1):
        digest = (digest * 0x100000001B3 ^ packet["path"][word]) * 0x100000001B3
    return digest


@inlined
def _log_path(state: State, packet: Any, digest: int, gateway: int) -> None:
    change = state.path_log[state.header[0]["logged"]]
    state.header[0]["logged"] += 1
    change["born"], change["stream"] = packet["born"], packet["stream"]
    change["first_satellite"], change["hops"] = packet["first_satellite"], packet["hops"]
    change["earlier"], change["digest"], change["gateway"] = packet["earlier"], digest, gateway
    for word in range(PATH_WORDS):
        change["path"][word] = packet["path"][word]


@outlined
def _enter_own_link(state: State, index: int, terminal: int, now: int) -> None:
    """Queues a packet on its terminal's own link. It reaches the uplink when it has been sent."""
    _enter_link(state, index, state.header[0]["first_own_link"] + 2 * terminal, now)


@outlined
def _enter_uplink(state: State, index: int, now: int) -> None:
    """Offers a packet that has left its terminal's own queue to the satellite's uplink."""
    packet = state.events[index]
    terminal = state.terminals[packet["sender"]]
    if not packet["legs"]:  # a leg keeps the satellite that it was chosen for
        packet["first_satellite"] = terminal["satellite"][terminal["sending_beam"]]
    satellite = packet["first_satellite"]
    if satellite == NONE:
        drop(state, index, NO_COVERAGE)
    elif terminal["is_antenna"]:
        cross_feeder_link(state, index, satellite, AT_SWITCH, now)
    else:
        _enter_link(state, index, state.header[0]["first_uplink"] + satellite, now)


@inlined
def _new_packet(state: State, number: int) -> int:
    """Takes a row for a stream's next packet. The first packet also schedules the next stream."""
    stream, index = state.streams[number], allocate(state)
    state.events[index]["number"], state.events[index]["stream"] = stream["sent"], number
    if not stream["sent"] and number + 1 < len(state.streams):
        following = state.streams[number + 1]
        if following["packets"]:
            other = allocate(state)
            state.events[other]["stream"] = number + 1
            schedule(state, other, SEND, following["start"])
    return index


@inlined
def _send(state: State, cause: int, now: int) -> None:
    """Sends what the event `cause` calls for: a stream's timer, TCP's, or a delivered packet.

    All of them share one call of `_launch`, because each call takes long to compile.
    """
    event, index = state.events[cause], cause
    kind, number = event["kind"], event["stream"]
    stream, request = state.streams[number], event["target"] if kind == TCP_TIMER else ARRIVAL
    if kind == SEND:
        index, request = _new_packet(state, number), CONNECT
    if stream["tcp"] != NONE:
        number = call_tcp(state, index, request, now)
    elif kind == AT_TERMINAL:
        number = stream["reply"]
    if number == NONE:
        release(state, index)
    else:
        _launch(state, index, number, now)
    if kind == SEND and stream["sent"] < stream["packets"]:
        schedule(state, cause, SEND, now + stream["interval"])
    elif kind == SEND:
        release(state, cause)


@inlined
def _switch(state: State, index: int, now: int) -> bool:
    """Forwards or drops a packet as its switch's rules say. Returns False if no rule matches."""
    packet = state.events[unsigned(index)]
    satellite = satellite_of(packet["key"])
    if packet["route_hops"]:
        port = follow_header(state, index, satellite)
    else:
        port = decide(state, index, now)
    if port <= DROP:
        if port == NONE:
            return False
        if port == DROP or not add_header(state, index, satellite):
            drop(state, index, NO_ROUTE if port == DROP else HOP_LIMIT)
            return True
        port = follow_header(state, index, satellite)
    if packet["hops"] >= state.header[0]["hop_limit"] and port != GROUND:
        drop(state, index, HOP_LIMIT)
    else:
        packet["key"] &= ~(LINK_MASK << LINK_SHIFT)
        if port == GROUND and state.terminals[packet["receiver"]]["is_antenna"]:
            cross_feeder_link(state, index, satellite, AT_TERMINAL, now)
        else:
            offer(state, index, satellite * PORTS + port - 1, now)
    return True


@inlined
def _deliver(state: State, index: int, now: int) -> bool:
    """Records a packet's arrival and any change of path. Returns whether it may get an answer."""
    packet, header = state.events[index], state.header[0]
    stream, latency = state.streams[packet["stream"]], now - packet["born"]
    stream["delivered"] += 1
    stream["last_born"] = max(stream["last_born"], packet["born"])
    stream["latency"] += latency
    stream["propagation"] += packet["propagation"]
    stream["transmission"] += packet["transmission"]
    stream["queueing"] += packet["queueing"]
    stream["hops"] += packet["hops"] + packet["earlier_hops"]
    state.latency[min(latency // header["latency_bin_ns"], len(state.latency) - 1)] += 1

    digest = _digest(packet)
    if digest != stream["last_path"]:
        stream["last_path"] = digest
        _log_path(state, packet, digest, NONE)
        stream["last_path_loops"] = crossed_a_link_twice(state, index)
    header["loops"] += stream["last_path_loops"]

    if stream["reply"] != NONE:
        return True
    if stream["first_sample"] != NONE:
        asked = stream["start"] + packet["number"] * stream["interval"]
        state.rtts[stream["first_sample"] + packet["number"]] = now - asked
    release(state, index)
    return False


@inlined
def _loops_in_flight(state: State) -> int:
    count = 0
    for index in range(len(state.events)):
        if state.events[index]["kind"] <= HELD:
            count += crossed_a_link_twice(state, index)
    return count


# numba pastes this function into its one caller, so the whole loop is optimised only once.
@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _run(state: State, order_words: int, until: int) -> int:
    if order_words:
        accept_orders(state, order_words)
    header = state.header[0]
    while True:
        if header["free"] < SPARE_EVENTS or header["rules"] + SPARE_RULES > len(state.rules):
            return NEEDS_ROOM
        if header["flows"] == len(state.flows) and header["relays"]:
            return NEEDS_ROOM
        index = take(state, until)
        if index == NONE:
            return DONE
        event = state.events[unsigned(index)]
        kind, now = event["kind"], event["due"]
        if kind == AT_SWITCH:
            if not _switch(state, index, now):
                event["kind"] = HELD
                return index
            continue
        sends = kind in (SEND, TCP_TIMER)
        if kind == LINK_FREE:
            serve_next(state, index, now)
        elif kind == AT_TERMINAL:
            node = state.terminals[event["receiver"]]["node"]
            if node != state.streams[event["stream"]]["destination"]:
                _relay(state, index, node, now)
            elif header["has_access"] and event["stage"] == CROSSING:
                _reach_modem(state, index, now)
            else:
                sends = _deliver(state, index, now)
        elif kind == QUEUED and event["target"] != NONE:
            _enter_link(state, index, event["target"], now)
        elif kind == QUEUED and event["stage"] == LEAVING:
            _leave_source(state, index, now)
        elif kind == QUEUED:
            _enter_uplink(state, index, now)
        elif not sends:
            change_rule(state, index, now)
        if sends:
            _send(state, index, now)
        if header["logged"] == len(state.path_log) or state.tcp[0]["needs_room"]:
            return NEEDS_ROOM


@cache
def compiled(state_type: object) -> EntryPoint:
    """Compiles the loop and returns its entry point, which takes the state, a request and 3 ints.

    RUN takes the number of words in `state.orders`, and a time to run until. It returns DONE,
    NEEDS_ROOM, or earlier with the number of a packet that matched no rule.
    REMOVE_IDLE and REHASH call `rule_store.remove_idle` and `rule_store.rehash`.
    LOOPS_IN_FLIGHT counts the packets under way that have crossed a link twice.
    """
    # numba's cache notices changes only to this file and to a closure's variables. So `call`
    # captures a checksum of what this file imports from its folder, and a change there recompiles.
    sources = _sources.checksum(Path(__file__))

    def call(state: State, request: int, first: int, second: int, third: int) -> int:
        if request == RUN:
            return int(_run(state, first, second))
        if request == REMOVE_IDLE:
            return rule_store.remove_idle(state, first, second, third)
        if request == LOOPS_IN_FLIGHT:
            return _loops_in_flight(state)
        rule_store.rehash(state)
        return sources

    dispatcher: Any = cached(call, _nrt=False, error_model="numpy")
    # The entry point skips the check of the arguments' types, which would cost more than the call.
    entry_point: EntryPoint = dispatcher.compile((state_type, *[numba.int64] * 4))
    return entry_point
