"""Reads an access link's curves in the compiled loop. world/access.py explains them.

`link` is a row of `state.access_links`. topology/engine/curves.c does the same for the emulator.
"""

from typing import Any

import numpy as np

from miniorbit.simulator.state import CERTAIN_LOSS, State, outlined

RATE, DELAY, LOSS, TRACED_LOSS, SHARE = range(5)


@outlined
def _search(state: State, link: Any, curve: int, wanted: float, by_area: bool) -> Any:
    """The last point of a curve that is not beyond this time, or with `by_area`, this integral."""
    low, high = link["first"][curve], link["last"][curve]
    while high - low > 1:
        middle = (low + high) // 2
        point = state.access_points[middle]
        if (point["area"] if by_area else point["time_ns"]) <= wanted:
            low = middle
        else:
            high = middle
    return state.access_points[low]


@outlined
def value_at(state: State, link: Any, curve: int, time_ns: float) -> float:
    """The value of a curve at this time."""
    time_ns %= state.access_points[link["last"][curve]]["time_ns"]
    return float(_search(state, link, curve, time_ns, False)["value"])


@outlined
def _integral(state: State, link: Any, curve: int, until: float) -> float:
    end = state.access_points[link["last"][curve]]
    loops, rest = until // end["time_ns"], until % end["time_ns"]
    point = _search(state, link, curve, rest, False)
    return float(loops * end["area"] + point["area"] + (rest - point["time_ns"]) * point["value"])


@outlined
def _reaches(state: State, link: Any, curve: int, area: float) -> float:
    """Where the integral of a curve reaches this area."""
    end = state.access_points[link["last"][curve]]
    loops, rest = area // end["area"], area % end["area"]
    point = _search(state, link, curve, rest, True)
    return float(
        loops * end["time_ns"] + point["time_ns"] + (rest - point["area"]) / point["value"]
    )


@outlined
def _could_have_sent(state: State, link: Any, now: int) -> float:
    """The bytes that the link could have sent from time 0 until now."""
    return _integral(state, link, SHARE, _integral(state, link, RATE, float(now)))


@outlined
def unsent_bytes(state: State, link: Any, now: int) -> float:
    """What is left of the packet that is being sent."""
    return float(max(link["queued_until"] - _could_have_sent(state, link, now), 0.0))


@outlined
def start_sending(state: State, link: Any, size: int, now: int) -> int:
    """Begins to send this many bytes. Returns how long that takes."""
    link["queued_until"] = max(link["queued_until"], _could_have_sent(state, link, now)) + size
    end_ns = _reaches(state, link, RATE, _reaches(state, link, SHARE, link["queued_until"]))
    return max(int(end_ns + 0.5) - now, 0)  # rounded, since it often falls on a point of a curve


@outlined
def next_grant_ns(link: Any, now: int) -> int:
    """A grant can come every `frame_ns`, and comes at one such chance in eight.

    A hash of the chance's number decides, as in SplitMix64.
    """
    if not link["frame_ns"]:
        return now
    chance = (now + link["frame_ns"] - 1) // link["frame_ns"]
    while True:
        mixed = np.uint64(link["seed"] + chance) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        if not mixed >> np.uint64(61):
            return int(chance * link["frame_ns"])
        chance += 1


@outlined
def loss_at(state: State, link: Any, now: int) -> int:
    """The link's loss at this time, as a share of CERTAIN_LOSS."""
    drawn = value_at(state, link, LOSS, float(now))
    traced = value_at(state, link, TRACED_LOSS, float(now))
    return int((1 - (1 - drawn) * (1 - traced)) * CERTAIN_LOSS)
