"""Managed queues: CoDel (RFC 8289), FQ-CoDel (RFC 8290) and RED (Floyd and Jacobson, 1993).

Each priority of a link has a discipline of its own. Its packets wait in *flow queues*. FQ-CoDel
hashes flows into many of those, and the other disciplines use just one. With ECN (RFC 3168), a
discipline marks a packet where it would have dropped it.

`link` is a row of `state.links`, and `queue` the same row of `state.queues`. This file drops no
packet itself. It puts each one on the list `queue["rejected"]`, and links.py counts the drop.
topology/engine/queues.c is the same model for the emulator.
"""

import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from miniorbit.simulator import _sources
from miniorbit.simulator._queue_calls import CONGESTED, EARLY, NO_ROOM, SIGNATURE
from miniorbit.simulator.agenda import allocate, release
from miniorbit.simulator.state import (
    _QUEUE,
    _QUEUE_CHAINS,
    EVENT,
    HEADER,
    LINK,
    NONE,
    PRIORITIES,
    QUEUED,
    STREAM,
    Records,
    inlined,
    outlined,
)
from miniorbit.world._queues import CODEL, FQ_CODEL, RED

_FIELDS = (
    "key head tail next next_in_chain bytes deficit is_listed "
    "dropping first_above drop_next count last_count"
)
FLOW_QUEUE = np.dtype(
    [("event", np.uint8, (EVENT.itemsize - 8 * len(_FIELDS.split()),))]
    + [(name, np.int64) for name in _FIELDS.split()],
    align=True,
)
"""The packets of one flow at a link, with CoDel's state for them. It borrows the end of a row of
`State.events`, whose `kind` stays FREE."""
ANY_LENGTH = 1 << 40  # of an array that is known only by its address
CONGESTION_EXPERIENCED = 3  # as a packet's `ecn`
NEW, OLD = range(2)  # FQ-CoDel's two lists of flow queues
MEMORY_INTERVALS = 16  # for this many intervals, CoDel resumes at its last rate of drops
MOST_SHED = 64  # the packets that FQ-CoDel drops at once from a full buffer


class Arrays(NamedTuple):
    """The parts of the loop's `State` that are needed here. Functions call it `state`."""

    header: Records
    events: Records
    streams: Records
    flow_queues: Records
    """The memory of `events`, seen as flow queues."""


@inlined
def _append(flows: Any, queue: Any, place: int, row: int) -> None:
    """Puts a flow queue at the end of a list. `place` is twice the priority, plus NEW or OLD."""
    flows[row]["next"] = NONE
    if queue["first"][place] == NONE:
        queue["first"][place] = row
    else:
        flows[queue["last"][place]]["next"] = row
    queue["last"][place] = row


@inlined
def _bucket(stream: Any, queue: Any) -> int:
    """Hashes a flow's two ends, its protocol and its ports, with SplitMix64's mixing steps."""
    mixed = np.uint64(stream["source"] << 24 | stream["destination"]) ^ np.uint64(queue["salt"])
    mixed = mixed * np.uint64(0x9E3779B97F4A7C15) + np.uint64(stream["connection"])
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(mixed >> np.uint64(32)) * queue["flows_in_force"] >> 32)


@outlined
def _add(state: Any, queue: Any, index: int) -> None:
    """Puts a packet at the end of its flow queue. The caller adds it to the link's backlog."""
    packet, flows = state.events[index], state.flow_queues
    key = _bucket(state.streams[packet["stream"]], queue) * PRIORITIES + packet["priority"]
    row: Any = np.int64(queue["chains"][key % _QUEUE_CHAINS])
    while row != NONE and flows[row]["key"] != key:
        row = flows[row]["next_in_chain"]
    if row == NONE:
        row = allocate(state)
        flow = flows[row]
        flow["key"], flow["head"] = key, NONE
        flow["bytes"] = flow["is_listed"] = flow["dropping"] = flow["first_above"] = 0
        flow["drop_next"] = flow["count"] = flow["last_count"] = 0
        flow["next_in_chain"] = queue["chains"][key % _QUEUE_CHAINS]
        queue["chains"][key % _QUEUE_CHAINS] = row
    flow, packet["next"] = flows[row], NONE
    if flow["head"] == NONE:
        flow["head"] = index
    else:
        state.events[flow["tail"]]["next"] = index
    flow["tail"] = index
    flow["bytes"] += packet["bytes"]
    queue["largest_bytes"] = max(queue["largest_bytes"], packet["bytes"])
    if not flow["is_listed"]:
        flow["is_listed"], flow["deficit"] = 1, queue["quantum_bytes"]
        _append(flows, queue, 2 * packet["priority"] + NEW, row)


@outlined
def _take_over(state: Any, link: Any, queue: Any) -> None:
    """Starts a new discipline afresh, and hands it the packets that wait."""
    flows, was_managed = state.flow_queues, queue["flows_in_force"] > 0
    for place in range(2 * PRIORITIES):
        row, priority = queue["first"][place] if was_managed else NONE, place // 2
        while row != NONE:
            if flows[row]["head"] != NONE:
                if link["head"][priority] == NONE:
                    link["head"][priority] = flows[row]["head"]
                else:
                    state.events[link["tail"][priority]]["next"] = flows[row]["head"]
                link["tail"][priority] = flows[row]["tail"]
            row = flows[row]["next"]
        queue["first"][place] = NONE
    for chain in range(_QUEUE_CHAINS):
        row = queue["chains"][chain] if was_managed else NONE
        while row != NONE:
            release(state, row)
            row = flows[row]["next_in_chain"]
        queue["chains"][chain] = NONE
    queue["kind_in_force"], queue["flows_in_force"] = queue["kind"], queue["flows"]
    queue["rejected"] = NONE
    for priority in range(PRIORITIES):
        queue["average_bytes"][priority], queue["unmarked"][priority] = 0, -1
        while link["head"][priority] != NONE:
            index = link["head"][priority]
            link["head"][priority] = state.events[index]["next"]
            _add(state, queue, index)


@outlined
def _pop(events: Any, link: Any, flow: Any) -> int:
    """Takes the first packet out of a flow queue and out of the link's backlog. May return NONE."""
    index: int = flow["head"]
    if index != NONE:
        packet = events[index]
        priority, flow["head"] = packet["priority"], packet["next"]
        flow["bytes"] -= packet["bytes"]
        link["waiting"] -= 1
        link["backlog_bytes"][priority] -= packet["bytes"]
        link["backlog"][priority] = link["backlog_bytes"][priority] * link["ps_per_byte"] // 1000
    return index


@inlined
def _reject(events: Any, queue: Any, index: int, cause: int) -> None:
    events[index]["next"], queue["rejected"] = queue["rejected"], index
    events[index]["target"] = cause


@inlined
def _marks(queue: Any, packet: Any) -> bool:
    """Signals congestion by ECN, if both the queue and the packet allow that."""
    if not (queue["ecn"] and packet["ecn"]):
        return False
    packet["ecn"] = CONGESTION_EXPERIENCED
    queue["marks"] += 1
    return True


@outlined
def _admits(link: Any, queue: Any, packet: Any, now: int) -> bool:
    """Whether an arriving packet may stay. Only RED decides at this point: its paper's Figure 2."""
    if queue["kind_in_force"] != RED:
        return True
    priority, keep = packet["priority"], 1 - queue["red_weight"]
    average = queue["average_bytes"][priority]
    if link["waiting"] or link["busy_until"] > now:
        average = keep * average + queue["red_weight"] * link["backlog_bytes"][priority]
    else:  # as if packets had gone on arriving at the empty queue
        idle = now - max(link["busy_until"], queue["last_arrival"][priority])
        average *= keep ** (idle / queue["packet_ns"])
    queue["average_bytes"][priority], queue["last_arrival"][priority] = average, now
    if average < queue["red_min_bytes"]:
        queue["unmarked"][priority] = -1
        return True
    if average < queue["red_max_bytes"]:
        queue["unmarked"][priority] += 1
        span = queue["red_max_bytes"] - queue["red_min_bytes"]
        chance = queue["red_probability"] * (average - queue["red_min_bytes"]) / span
        queue["random"] = queue["random"] * 6364136223846793005 + 1442695040888963407
        drawn = (queue["random"] >> 32 & 0xFFFFFFFF) / 4294967296.0
        # The chance grows with each unmarked packet, which spreads the marks evenly.
        if drawn * (1 - queue["unmarked"][priority] * chance) >= chance:
            return True
    queue["unmarked"][priority] = 0
    return _marks(queue, packet)


@outlined
def _has_stood(events: Any, link: Any, queue: Any, flow: Any, index: int, now: int) -> bool:
    """Whether the delay has been above the target for an interval, up to this departing packet.

    A backlog of one packet is never a standing queue, however slow the link is.
    """
    if (
        index == NONE
        or now - events[index]["due"] < queue["target_ns"]
        or link["backlog_bytes"][events[index]["priority"]] <= queue["largest_bytes"]
    ):
        flow["first_above"] = 0
        return False
    if not flow["first_above"]:
        flow["first_above"] = now + queue["interval_ns"]
    return bool(now >= flow["first_above"])


@inlined
def _gap(queue: Any, flow: Any) -> int:
    """CoDel's control law: the time from one drop to the next."""
    return int(queue["interval_ns"] / math.sqrt(flow["count"]))


@outlined
def _codel_pop(events: Any, link: Any, queue: Any, flow: Any, now: int) -> int:
    """The packet that CoDel lets out of a flow queue, or NONE."""
    index = _pop(events, link, flow)
    if not _has_stood(events, link, queue, flow, index, now):
        flow["dropping"] = 0
    elif not flow["dropping"]:
        if not _marks(queue, events[index]):
            _reject(events, queue, index, EARLY)
            index = _pop(events, link, flow)
            _has_stood(events, link, queue, flow, index, now)
        drops = flow["count"] - flow["last_count"]
        is_recent = now - flow["drop_next"] < MEMORY_INTERVALS * queue["interval_ns"]
        flow["count"] = flow["last_count"] = drops if drops > 1 and is_recent else 1
        flow["dropping"], flow["drop_next"] = 1, now + _gap(queue, flow)
    else:
        while flow["dropping"] and now >= flow["drop_next"]:
            flow["count"] += 1
            if _marks(queue, events[index]):
                flow["drop_next"] += _gap(queue, flow)
                break
            _reject(events, queue, index, EARLY)
            index = _pop(events, link, flow)
            flow["dropping"] = _has_stood(events, link, queue, flow, index, now)
            if flow["dropping"]:
                flow["drop_next"] += _gap(queue, flow)
    return index


@inlined
def _retire(state: Any, queue: Any, row: int) -> None:
    """Frees an empty flow queue, unless CoDel may yet resume at its rate of drops."""
    flows = state.flow_queues
    flow, chain = flows[row], flows[row]["key"] % _QUEUE_CHAINS
    flow["is_listed"] = flow["dropping"] = flow["first_above"] = 0
    if flow["count"] - flow["last_count"] > 1:
        return
    before = np.int64(queue["chains"][chain])
    if before == row:
        queue["chains"][chain] = flow["next_in_chain"]
    else:
        while flows[before]["next_in_chain"] != row:
            before = flows[before]["next_in_chain"]
        flows[before]["next_in_chain"] = flow["next_in_chain"]
    release(state, row)


@outlined
def _take(state: Any, link: Any, queue: Any, priority: int, now: int) -> int:
    """The next packet of this priority to be sent, or NONE if none waits.

    Flow queues take turns by deficit round robin, and those that have just become active go first.
    """
    flows, kind = state.flow_queues, queue["kind_in_force"]
    new, old = 2 * priority + NEW, 2 * priority + OLD
    while True:
        place = new if queue["first"][new] != NONE else old
        row = queue["first"][place]
        if row == NONE:
            return NONE
        flow, has_turn = flows[row], flows[row]["deficit"] > 0
        if not has_turn:
            flow["deficit"] += queue["quantum_bytes"]
        else:
            if kind in (CODEL, FQ_CODEL) and link["up"]:
                index = _codel_pop(state.events, link, queue, flow, now)
            else:
                index = _pop(state.events, link, flow)
            if index != NONE:
                flow["deficit"] -= state.events[index]["bytes"]
                return index
        queue["first"][place] = flow["next"]
        if has_turn and place == old:
            _retire(state, queue, row)
        else:  # an empty new queue goes round once too, or it could be new for every packet
            _append(flows, queue, old, row)


@outlined
def _shed(state: Any, link: Any, queue: Any, priority: int) -> None:
    """Makes room in FQ-CoDel's full buffer: rejects the older half of the longest flow queue."""
    flows, longest = state.flow_queues, NONE
    for place in range(2 * priority, 2 * priority + 2):
        row = queue["first"][place]
        while row != NONE:
            if longest == NONE or flows[row]["bytes"] > flows[longest]["bytes"]:
                longest = row
            row = flows[row]["next"]
    flow = flows[longest]
    half = flow["bytes"] // 2
    for _ in range(MOST_SHED):
        if flow["bytes"] > half and link["waiting"] > 1:  # the link's timer needs one packet
            _reject(state.events, queue, _pop(state.events, link, flow), NO_ROOM)


@inlined
def _arrive(state: Any, link: Any, queue: Any, index: int, is_full: int, now: int) -> int:
    """Queues or rejects a packet, and returns NONE. If the link is idle, it returns the packet."""
    packet = state.events[index]
    priority = packet["priority"]
    if not _admits(link, queue, packet, now):
        _reject(state.events, queue, index, EARLY)
    elif link["busy_until"] <= now and not link["waiting"]:
        _take(state, link, queue, priority, now)  # retires the empty flow queues
        return index
    elif is_full and not (queue["kind_in_force"] == FQ_CODEL and link["backlog_bytes"][priority]):
        _reject(state.events, queue, index, NO_ROOM)
    else:
        if not link["waiting"]:  # links._overflow explains these
            link["held_credit"] = link["setup_drops"] = 0
        if packet["was_held"] and link["held_credit"] != CONGESTED:
            link["held_credit"] += 1
        packet["kind"] = QUEUED
        link["waiting"] += 1
        link["backlog_bytes"][priority] += packet["bytes"]
        link["backlog"][priority] = link["backlog_bytes"][priority] * link["ps_per_byte"] // 1000
        _add(state, queue, index)
        if is_full:
            _shed(state, link, queue, priority)
    return NONE


@inlined
def _serve(state: Any, link: Any, queue: Any, index: int, is_full: int, now: int) -> int:
    """Does what `_queue_calls.call_queue` describes."""
    if queue["kind"] != queue["kind_in_force"] or queue["flows"] != queue["flows_in_force"]:
        _take_over(state, link, queue)
    if index != NONE:
        return _arrive(state, link, queue, index, is_full, now)
    priority = 0
    while not link["backlog_bytes"][priority]:
        priority += 1
    return _take(state, link, queue, priority, now)  # CoDel never drops the last packet that waits


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    """Turns an address into a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(numba.int64), generate


@cache
def compiled() -> Any:
    """Compiles the disciplines into a C function, whose `address` the loop needs."""
    sources = _sources.checksum(Path(__file__))  # see loop.compiled

    def serve(
        header: int,
        events: int,
        streams: int,
        links: int,
        queues: int,
        number: int,
        index: int,
        is_full: int,
        now: int,
    ) -> int:
        if not header:
            return sources
        state = Arrays(
            numba.carray(_pointer(header), 1, HEADER),
            numba.carray(_pointer(events), ANY_LENGTH, EVENT),
            numba.carray(_pointer(streams), ANY_LENGTH, STREAM),
            numba.carray(_pointer(events), ANY_LENGTH, FLOW_QUEUE),
        )
        link = numba.carray(_pointer(links), ANY_LENGTH, LINK)[number]
        queue = numba.carray(_pointer(queues), ANY_LENGTH, _QUEUE)[number]
        return _serve(state, link, queue, index, is_full, now)

    try:
        return numba.cfunc(SIGNATURE, cache=True)(serve)
    except RuntimeError:  # there is no folder for the cache, of which the loop warns
        return numba.cfunc(SIGNATURE)(serve)
