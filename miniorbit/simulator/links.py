"""The model of a link: a buffer for each priority, one transmitter and a delay."""

from typing import Any

import numpy as np

from miniorbit.measurements import CAUSES
from miniorbit.simulator.agenda import allocate, release, schedule
from miniorbit.simulator.state import (
    AT_SWITCH,
    AT_TERMINAL,
    LINK_FREE,
    LINK_SHIFT,
    NONE,
    PRIORITIES,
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
TO_TERMINAL, FROM_TERMINAL = -1, -2
"""The `peer` of a downlink and of an uplink."""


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
    """Sends a packet along a changed link. The link may lose it, but no packet overtakes another
    when the delay is shortened."""
    if link["loss"] and is_lost(state, link["loss"]):
        drop(state, index, RANDOM_LOSS)
        return
    link["last_exit"] = max(now + delay, link["last_exit"] + 1)
    state.events[index]["propagation"] += link["last_exit"] - now
    schedule(state, index, kind, link["last_exit"])


@outlined
def leave_own_queue(state: State, index: int, own_link: int, now: int) -> int:
    """Passes a packet through the queue of a terminal's own link. Returns when the packet has been
    sent, or NONE if the queue was full and the packet has been dropped."""
    link, packet = state.own_links[own_link], state.events[index]
    ps_per_byte, wait = link["ps_per_byte"], max(link["busy_until"] - now, 0)
    # After a change of rate, the packets that are still in the queue count at the new rate. They
    # have been given their times already, though, and no later packet may pass them.
    if wait and ps_per_byte != link["last_ps_per_byte"]:
        wait = int(wait / link["last_ps_per_byte"] * ps_per_byte)
    if ps_per_byte and wait > link["buffer"]:
        drop(state, index, DOWNLINK if own_link & 1 else UPLINK)
        return NONE
    sending = packet["bytes"] * ps_per_byte // 1000
    link["last_ps_per_byte"] = ps_per_byte
    link["busy_until"] = now + wait + sending if ps_per_byte else 0
    link["last_sent"] = max(now + wait + sending, link["last_sent"] + 1)
    packet["queueing"] += link["last_sent"] - sending - now
    packet["transmission"] += sending
    return int(link["last_sent"])


@outlined
def cross_shaped_beam(state: State, index: int, kind: int, now: int, delay: int) -> None:
    """Carries a packet between a satellite and a terminal that has a link of its own."""
    own_link = 2 * state.events[index]["sender"]
    if kind == AT_TERMINAL:
        own_link = 2 * state.events[index]["receiver"] + 1
        now = leave_own_queue(state, index, own_link, now)
    if now != NONE:
        link = state.own_links[own_link]
        delay = delay if link["delay"] == NONE else link["delay"]
        _propagate_in_order(state, index, link, kind, now, delay)


@inlined
def offer(state: State, index: int, number: int, now: int) -> None:
    """Hands packet `index` to link `number`, which sends it, queues it or drops it.

    The packet's key must hold its flow and label, but no in-port yet.
    """
    link, packet = state.links[unsigned(number)], state.events[unsigned(index)]
    if link["busy_until"] <= now and not link["waiting"]:
        _transmit(state, index, number, now)
        return
    priority = packet["priority"]
    if link["busy_until"] - now + link["backlog"][priority] > link["buffer"]:
        link["drops"] += 1
        link["dropped_bytes"] += packet["bytes"]
        peer = link["peer"]
        drop(state, index, ISL_BUFFER if peer >= 0 else DOWNLINK if peer == TO_TERMINAL else UPLINK)
        return
    packet["kind"], packet["next"] = QUEUED, NONE
    if link["head"][priority] == NONE:
        link["head"][priority] = index
    else:
        state.events[link["tail"][priority]]["next"] = index
    link["tail"][priority] = index
    link["backlog"][priority] += packet["bytes"] * link["ps_per_byte"] // 1000
    link["waiting"] += 1
    if link["waiting"] == 1:
        timer = allocate(state)
        state.events[timer]["target"] = number
        schedule(state, timer, LINK_FREE, link["busy_until"])


@inlined
def serve_next(state: State, timer: int, now: int) -> None:
    """Sends the most urgent waiting packet, when a link's transmitter becomes free."""
    number = state.events[timer]["target"]
    link = state.links[number]
    for priority in range(PRIORITIES):
        index = link["head"][priority]
        if index != NONE:
            packet = state.events[index]
            link["head"][priority] = packet["next"]
            link["backlog"][priority] -= packet["bytes"] * link["ps_per_byte"] // 1000
            if link["head"][priority] == NONE:
                link["backlog"][priority] = 0  # a change of rate leaves a rounding error
            link["waiting"] -= 1
            packet["queueing"] += now - packet["due"]
            _transmit(state, index, number, now)
            break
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
    link["busy_until"] = now + sending
    link["packets"] += 1
    link["bytes"] += packet["bytes"]
    if peer >= 0:
        hops, column = packet["hops"], np.int64(unsigned(number) % unsigned(PORTS))
        packet["path"][unsigned(hops >> 5)] |= column << (hops & 31) * 2
        packet["hops"] = hops + 1
        header["hops"] += 1
        packet["key"] |= peer << LINK_SHIFT
        if link["up"] == SHAPED:
            packet["transmission"] += sending
            _propagate_in_order(state, index, link, kind, now + sending, delay)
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
            packet["transmission"] += sending
            cross_shaped_beam(state, index, kind, now + sending, delay)
            return
    packet["transmission"] += sending
    packet["propagation"] += delay
    schedule(state, index, kind, now + sending + delay)
