"""The model of a link: a queue for each priority, one transmitter, and a delay with its loss.

Every link is a row of `state.links`. From one host to another, a packet crosses these in turn:

    access link, own link, uplink, links between satellites, downlink, own link, access link

Terminals share their satellite's uplink and downlink. A gateway's antenna has only its own link.
Any other terminal's own link has no queue until it is given a rate, and only a dish has an access
link. A queue is drop-tail unless _queues.py manages it. topology/engine/links.c is the same model
for the emulator.
"""

from typing import Any

import numpy as np

from miniorbit.measurements import CAUSES
from miniorbit.simulator import _curves
from miniorbit.simulator._queue_calls import CONGESTED, NO_ROOM, call_queue
from miniorbit.simulator.agenda import allocate, release, schedule
from miniorbit.simulator.state import (
    AT_SWITCH,
    AT_TERMINAL,
    LINK_FREE,
    LINK_SHIFT,
    NONE,
    QUEUED,
    SHAPED,
    State,
    inlined,
    outlined,
    unsigned,
)
from miniorbit.space.ports import GROUND, PORTS

ISL_BUFFER, DOWNLINK, UPLINK, NO_ROUTE, LINK_DOWN, HOP_LIMIT, NO_COVERAGE = range(7)
RANDOM_LOSS = CAUSES.index("random_loss")
_FLOW_SETUP = CAUSES.index("flow_setup")
_AQM = CAUSES.index("aqm")
TO_TERMINAL, FROM_TERMINAL = -1, -2
"""The `peer` of a downlink and of an uplink."""
_OWN_DOWN, _OWN_UP, _ACCESS_DOWN, _ACCESS_UP = -3, -4, -5, -6
"""The `peer` of a terminal's links. The number is odd for each link that leads down."""


@outlined
def crossed_a_link_twice(state: State, index: int) -> bool:
    """Whether the packet has looped: crossed one link twice in the same direction."""
    packet, header = state.events[index], state.header[0]
    header["walks"] += 1
    satellite = packet["first_satellite"]
    for hop in range(packet["hops"]):
        link = satellite * PORTS + (packet["path"][hop >> 5] >> (hop & 31) * 2 & 3)
        if state.crossed[link] == header["walks"]:
            return True
        state.crossed[link] = header["walks"]
        satellite = state.links[link]["peer"] // PORTS
    return False


@outlined
def drop(state: State, index: int, cause: int) -> None:
    """Discards a packet and counts the cause.

    NO_ROUTE and LINK_DOWN count as NO_COVERAGE if the destination terminal has no satellite.
    """
    header = state.header[0]
    destination = state.terminals[state.events[index]["receiver"]]
    unreachable = destination["satellite"][0] == NONE and destination["satellite"][1] == NONE
    header["drops"][NO_COVERAGE if unreachable and cause in (NO_ROUTE, LINK_DOWN) else cause] += 1
    header["loops"] += crossed_a_link_twice(state, index)
    release(state, index)


@outlined
def is_lost(state: State, loss: int) -> bool:
    """Draws from the run's random numbers, with a linear congruential generator (Knuth's MMIX)."""
    header = state.header[0]
    header["random"] = header["random"] * 6364136223846793005 + 1442695040888963407
    return bool(header["random"] >> 32 & 0xFFFFFFFF < loss)


@outlined
def _propagate_in_order(
    state: State, index: int, link: Any, kind: int, now: int, delay: int
) -> None:
    """The delay of a link whose settings may change. The link may lose the packet, but no packet
    overtakes another when the delay is shortened."""
    if link["loss"] and is_lost(state, link["loss"]):
        drop(state, index, RANDOM_LOSS)
        return
    link["last_exit"] = max(now + delay, link["last_exit"] + 1)
    state.events[index]["propagation"] += link["last_exit"] - now
    schedule(state, index, kind, link["last_exit"])


@outlined
def _cross_beam(state: State, index: int, kind: int, now: int, beam_delay: int) -> None:
    """The delay of a terminal's own link: its beam's, unless the link has been given one."""
    packet = state.events[index]
    link = state.own_links[
        2 * packet["sender"] if kind == AT_SWITCH else 2 * packet["receiver"] + 1
    ]
    delay = beam_delay if link["delay"] == NONE else link["delay"]
    _propagate_in_order(state, index, link, kind, now, delay)


@inlined
def _enter_later(state: State, index: int, number: int, at: int) -> None:
    """Has the loop offer a packet to link `number` at that time."""
    state.events[index]["target"] = number
    schedule(state, index, QUEUED, at)


@outlined
def _leave_shared_link(state: State, index: int, kind: int, sent: int, beam_delay: int) -> None:
    """Takes a packet from an uplink or downlink, for a terminal whose own link has settings."""
    packet = state.events[index]
    if kind == AT_TERMINAL:
        number = state.header[0]["first_own_link"] + 2 * packet["receiver"] + 1
        link = state.links[number]
        if link["ps_per_byte"] or link["waiting"] or link["busy_until"] > sent:
            packet["beam_delay"] = beam_delay
            _enter_later(state, index, number, sent)
            return
    _cross_beam(state, index, kind, sent, beam_delay)


@inlined
def _curves_of(state: State, number: int) -> Any:
    return state.access_links[number - state.header[0]["first_access_link"]]


@outlined
def _leave_terminals_link(state: State, index: int, number: int, began: int, sent: int) -> None:
    """Takes a packet that a terminal's own link or access link has sent."""
    link, packet = state.links[number], state.events[index]
    packet["target"] = NONE
    if link["peer"] == _OWN_UP:  # the beam comes after the uplink that terminals share
        schedule(state, index, QUEUED, sent)
    elif link["peer"] == _OWN_DOWN:
        _cross_beam(state, index, AT_TERMINAL, sent, packet["beam_delay"])
    else:
        curves = _curves_of(state, number)
        granted = _curves.next_grant_ns(curves, sent)
        packet["transmission"] += granted - sent
        link["loss"], delay = _curves.loss_at(state, curves, began), 0
        if not curves["replaces_delay"]:
            delay = int(_curves.value_at(state, curves, _curves.DELAY, float(granted)))
        kind = QUEUED if link["peer"] == _ACCESS_UP else AT_TERMINAL
        _propagate_in_order(state, index, link, kind, granted, delay)


@inlined
def _is_full(state: State, number: int, priority: int, now: int) -> bool:
    """Each priority has a buffer of its own. What is left of the packet being sent counts too."""
    link = state.links[unsigned(number)]
    if link["peer"] > _ACCESS_DOWN:
        return bool(link["busy_until"] - now + link["backlog"][priority] > link["buffer"])
    curves = _curves_of(state, number)
    unsent = _curves.unsent_bytes(state, curves, now) + link["backlog_bytes"][priority]
    return bool(unsent > curves["buffer_bytes"])


@outlined
def _overflow(state: State, index: int, number: int) -> None:
    """Drops a packet at a full buffer, and counts it as congestion or as a loss of flow set-up.

    Packets that come back from a controller arrive on top of their flow's later packets. Each one
    that joins the queue can push out one other packet, and `held_credit` counts those. If more are
    dropped before the queue is next empty, the link is overloaded anyway. Then all its drops since
    the queue formed are congestion, including the `setup_drops` that were counted otherwise.
    """
    link, packet, drops = state.links[number], state.events[index], state.header[0]["drops"]
    link["dropped_bytes"] += packet["bytes"]
    if link["held_credit"] >= 1 - packet["was_held"]:
        link["held_credit"] -= 1 - packet["was_held"]
        link["setup_drops"] += 1
        drop(state, index, _FLOW_SETUP)
        return
    cause = ISL_BUFFER if link["peer"] >= 0 else DOWNLINK if link["peer"] & 1 else UPLINK
    drops[_FLOW_SETUP] -= link["setup_drops"]
    drops[cause] += link["setup_drops"]
    link["drops"] += link["setup_drops"] + 1
    link["held_credit"], link["setup_drops"] = CONGESTED, 0
    drop(state, index, cause)


@outlined
def _manage(state: State, index: int, number: int, now: int) -> int:
    """Lets a managed link's discipline take a packet, or with NONE choose the next one to send.

    Returns the packet to send now, or NONE.
    """
    link, queue = state.links[number], state.queues[number]
    is_full = index != NONE and _is_full(state, number, state.events[index]["priority"], now)
    had_queue = link["waiting"] > 0
    chosen = call_queue(state, number, index, is_full, now)
    if link["waiting"] and not had_queue:
        _wake_when_free(state, number)
    while queue["rejected"] != NONE:
        index = queue["rejected"]
        packet = state.events[index]
        queue["rejected"] = packet["next"]
        if packet["target"] == NO_ROOM:
            _overflow(state, index, number)
        else:
            link["drops"] += 1
            link["dropped_bytes"] += packet["bytes"]
            queue["aqm_drops"] += 1
            drop(state, index, _AQM)
    return chosen


@inlined
def _wake_when_free(state: State, number: int) -> None:
    """Sets the timer for `serve_next`."""
    timer = allocate(state)
    state.events[timer]["target"] = number
    schedule(state, timer, LINK_FREE, state.links[unsigned(number)]["busy_until"])


@inlined
def offer(state: State, index: int, number: int, now: int) -> None:
    """Hands packet `index` to link `number`, which sends it, queues it or drops it.

    The packet's key must hold its flow and label, but no in-port yet.
    """
    link, packet = state.links[unsigned(number)], state.events[unsigned(index)]
    if link["is_managed"] and _manage(state, index, number, now) == NONE:
        return
    if link["busy_until"] <= now and not link["waiting"]:
        _transmit(state, index, number, now)
        return
    priority = packet["priority"]
    if _is_full(state, number, priority, now):
        _overflow(state, index, number)
        return
    packet["kind"], packet["next"] = QUEUED, NONE
    if link["head"][priority] == NONE:
        link["head"][priority] = index
    else:
        state.events[link["tail"][priority]]["next"] = index
    link["tail"][priority] = index
    link["backlog"][priority] += packet["bytes"] * link["ps_per_byte"] // 1000
    link["backlog_bytes"][priority] += packet["bytes"]
    link["waiting"] += 1
    if link["waiting"] == 1:
        link["held_credit"] = link["setup_drops"] = 0
        _wake_when_free(state, number)
    if packet["was_held"] and link["held_credit"] != CONGESTED:
        link["held_credit"] += 1


@outlined
def _enter_link(state: State, index: int, number: int, now: int) -> None:
    """`offer` as a function call, so that its rarer uses do not enlarge the loop."""
    offer(state, index, number, now)


@inlined
def _take_first(state: State, link: Any) -> int:
    """Takes the first packet of the highest priority out of a drop-tail link's queues."""
    priority = 0
    while link["head"][priority] == NONE:
        priority += 1
    index: int = link["head"][priority]
    packet = state.events[unsigned(index)]
    link["head"][priority] = packet["next"]
    link["backlog"][priority] -= packet["bytes"] * link["ps_per_byte"] // 1000
    link["backlog_bytes"][priority] -= packet["bytes"]
    if link["head"][priority] == NONE:
        link["backlog"][priority] = 0  # a change of rate leaves a rounding error
    link["waiting"] -= 1
    return index


@inlined
def serve_next(state: State, timer: int, now: int) -> None:
    """Sends the most urgent waiting packet, when a link's transmitter becomes free."""
    number = state.events[timer]["target"]
    link = state.links[number]
    index = _manage(state, NONE, number, now) if link["is_managed"] else _take_first(state, link)
    packet = state.events[unsigned(index)]
    wait = now - packet["due"]
    packet["queueing"] += wait
    if link["up"]:
        link["waited_ns"] += wait
        link["longest_wait_ns"] = max(link["longest_wait_ns"], wait)
    _transmit(state, index, number, now)
    if link["waiting"]:
        schedule(state, timer, LINK_FREE, max(now, link["busy_until"]))
    else:
        release(state, timer)


@inlined
def _transmit(state: State, index: int, number: int, now: int) -> None:
    """Puts a packet on a link and schedules its arrival, or drops it if the link is down."""
    link, packet = state.links[unsigned(number)], state.events[unsigned(index)]
    header = state.header[0]
    peer, delay, kind = link["peer"], link["delay"], AT_SWITCH
    if not link["up"]:
        link["dropped_bytes"] += packet["bytes"]
        drop(state, index, LINK_DOWN)
        return
    sending = int(np.int64(unsigned(packet["bytes"] * link["ps_per_byte"]) // unsigned(1000)))
    if peer <= _ACCESS_DOWN:
        sending = _curves.start_sending(state, _curves_of(state, number), packet["bytes"], now)
    link["busy_until"] = sent = now + sending
    link["packets"] += 1
    link["bytes"] += packet["bytes"]
    packet["transmission"] += sending
    if peer >= 0:
        hops, column = packet["hops"], np.int64(unsigned(number) % unsigned(PORTS))
        packet["path"][unsigned(hops >> 5)] |= column << (hops & 31) * 2
        packet["hops"] = hops + 1
        header["hops"] += 1
        packet["key"] |= peer << LINK_SHIFT
        if link["up"] == SHAPED:
            _propagate_in_order(state, index, link, kind, sent, delay)
            return
    elif peer <= _OWN_DOWN:
        _leave_terminals_link(state, index, number, now, sent)
        return
    else:
        if peer == TO_TERMINAL:
            satellite, kind = number // PORTS, AT_TERMINAL
            terminal = state.terminals[packet["receiver"]]
        else:
            satellite, terminal = number - header["first_uplink"], state.terminals[packet["sender"]]
            packet["key"] |= satellite * PORTS + GROUND - 1 << LINK_SHIFT
        beam = int(terminal["satellite"][1] == satellite)
        if terminal["satellite"][beam] != satellite:
            drop(state, index, LINK_DOWN)
            return
        delay = terminal["delay"][beam]
        if terminal["is_shaped"]:
            _leave_shared_link(state, index, kind, sent, delay)
            return
    packet["propagation"] += delay
    schedule(state, index, kind, sent + delay)
