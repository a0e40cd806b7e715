"""A calendar queue: a ring of short time buckets, with a bit for each that holds events.

Adding and taking cost the same however many packets are under way.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from miniorbit.simulator.state import FREE, NONE, State, inlined, unsigned

BUCKET_SHIFT = 11  # 2 µs
BUCKETS = 1 << 14  # 34 ms in all: longer than most links, and small enough to stay in the cache


@inlined
def allocate(state: State) -> int:
    header = state.header[0]
    index: int = header["first_free"]
    header["first_free"] = state.events[index]["next"]
    header["free"] -= 1
    return index


@inlined
def release(state: State, index: int) -> None:
    header, event = state.header[0], state.events[index]
    event["kind"], event["next"] = FREE, header["first_free"]
    header["first_free"] = index
    header["free"] += 1


@inlined
def allocate_order(state: State) -> int:
    """Orders have a free list of their own. Their bursts would scatter packets through memory."""
    header = state.header[0]
    index: int = header["first_free_order"]
    header["first_free_order"] = state.events[index]["next"]
    header["free_orders"] -= 1
    return index


@inlined
def release_order(state: State, index: int) -> None:
    header, event = state.header[0], state.events[index]
    event["kind"], event["next"] = FREE, header["first_free_order"]
    header["first_free_order"] = index
    header["free_orders"] += 1


@inlined
def schedule(state: State, index: int, kind: int, due: int) -> None:
    """Events that are due at once keep the order of their coming."""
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


@inlined
def take(state: State, until: int) -> int:
    """The earliest event, or NONE if none is due by `until`."""
    header, last = state.header[0], until >> BUCKET_SHIFT
    cursor = header["cursor"]
    while cursor <= last:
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
