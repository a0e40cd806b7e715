"""The simulator's event queue, called the agenda.

It is a calendar queue: a ring of short time buckets, each a sorted linked list of events, and a
bitmap of the buckets that are not empty. Adding and taking an event cost the same however many
packets are under way.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from miniorbit.simulator.state import FREE, NONE, State, inlined, outlined, unsigned

BUCKET_SHIFT = 11  # 2 µs
BUCKETS = 1 << 14  # 34 ms in all: longer than most links, and small enough to stay in the cache


@inlined
def allocate(state: State) -> int:
    """Takes a row of `state.events` off the free list for a packet or timer; returns its index."""
    header = state.header[0]
    index: int = header["first_free"]
    header["first_free"] = state.events[index]["next"]
    header["free"] -= 1
    return index


@inlined
def release(state: State, index: int) -> None:
    """Puts the row of a packet or timer back on the free list."""
    header, event = state.header[0], state.events[index]
    event["kind"], event["next"] = FREE, header["first_free"]
    header["first_free"] = index
    header["free"] += 1


@inlined
def allocate_order(state: State) -> int:
    """Takes a free row of `state.events` for an order to change a rule; returns its index.

    Orders have their own free list, because bursts of them would scatter packets through memory.
    """
    header = state.header[0]
    index: int = header["first_free_order"]
    header["first_free_order"] = state.events[index]["next"]
    header["free_orders"] -= 1
    return index


@inlined
def release_order(state: State, index: int) -> None:
    """Puts the row of an order back on the orders' free list."""
    header, event = state.header[0], state.events[index]
    event["kind"], event["next"] = FREE, header["first_free_order"]
    header["first_free_order"] = index
    header["free_orders"] += 1


@inlined
def schedule(state: State, index: int, kind: int, due: int) -> None:
    """Queues an event for the time `due`. Events due at the same time are first in, first out."""
    events, bucket = state.events, due >> BUCKET_SHIFT & BUCKETS - 1
    event, after = events[unsigned(index)], state.buckets[bucket]
    event["kind"], event["due"] = kind, due
    if after == NONE or events[after]["due"] > due:
        state.buckets[bucket] = index
        state.occupied[bucket >> 6] |= np.uint64(1) << np.uint64(bucket & 63)
    else:
        before = events[after]
        while before["next"] != NONE and events[before["next"]]["due"] <= due:
            before = events[before["next"]]
        after = before["next"]
        before["next"] = index
    event["next"] = after


@outlined
def _earliest_bucket(state: State, latest: int) -> int:
    """The time of the earliest event, counted in buckets, unless that is after `latest`."""
    for word in range(BUCKETS // 64):
        bits = state.occupied[word]
        while bits:
            index = state.buckets[word * 64 + np.int64(trailing_zeros(bits))]
            latest = min(latest, state.events[index]["due"] >> BUCKET_SHIFT)
            bits &= bits - np.uint64(1)
    return latest


@inlined
def take(state: State, until: int) -> int:
    """Removes the earliest event and returns its index, or NONE if no event is due by `until`."""
    header, last = state.header[0], until >> BUCKET_SHIFT
    cursor = header["cursor"]
    whole_turn = cursor + BUCKETS
    while cursor <= last:
        if cursor > whole_turn:  # nothing is due for a while, so go straight to what is
            cursor = _earliest_bucket(state, last + 1)
            whole_turn = cursor + BUCKETS
            continue
        bucket = cursor & BUCKETS - 1
        ahead = state.occupied[bucket >> 6] >> np.uint64(bucket & 63)
        if not ahead:
            cursor = (cursor | 63) + 1
            continue
        cursor += np.int64(trailing_zeros(ahead))
        bucket = cursor & BUCKETS - 1
        index = int(state.buckets[bucket])
        event = state.events[unsigned(index)]
        if event["due"] >> BUCKET_SHIFT > cursor:  # for a later turn of the ring
            cursor += 1
        elif event["due"] > until:
            break
        else:
            state.buckets[bucket] = event["next"]
            state.occupied[bucket >> 6] ^= np.uint64(event["next"] == NONE) << np.uint64(
                bucket & 63
            )
            header["cursor"] = cursor
            return index
    header["cursor"] = last
    return NONE
