"""Access links in the compiled loop. world/access.py explains the model."""

from typing import Any

import numpy as np

from miniorbit.simulator.links import DOWNLINK, RANDOM_LOSS, UPLINK, drop, is_lost
from miniorbit.simulator.state import CERTAIN_LOSS, NONE, State, outlined

RATE, DELAY, LOSS = range(3)


@outlined
def _point_at(state: State, link: Any, curve: int, time_ns: float) -> Any:
    """The point of a curve that is in force at this time."""
    low, high = link["first"][curve], link["last"][curve]
    time_ns %= state.access_points[high]["time_ns"]
    while high - low > 1:
        middle = (low + high) // 2
        if state.access_points[middle]["time_ns"] <= time_ns:
            low = middle
        else:
            high = middle
    return state.access_points[low]


@outlined
def _bytes_until(state: State, link: Any, time_ns: float) -> float:
    """How much the link could have sent from time 0 until this time."""
    end, point = state.access_points[link["last"][RATE]], _point_at(state, link, RATE, time_ns)
    into_ns = time_ns % end["time_ns"] - point["time_ns"]
    return float(time_ns // end["time_ns"] * end["area"] + point["area"] + into_ns * point["value"])


@outlined
def _time_for(state: State, link: Any, size: float) -> float:
    """The reverse of `_bytes_until`."""
    low, high = link["first"][RATE], link["last"][RATE]
    end = state.access_points[high]
    loops, rest = size // end["area"], size % end["area"]
    while high - low > 1:
        middle = (low + high) // 2
        if state.access_points[middle]["area"] <= rest:
            low = middle
        else:
            high = middle
    point = state.access_points[low]
    return float(
        loops * end["time_ns"] + point["time_ns"] + (rest - point["area"]) / point["value"]
    )


@outlined
def _next_grant_ns(link: Any, time_ns: float) -> float:
    """One frame in eight is a grant. A hash of the frame's number decides, as in SplitMix64."""
    frame = np.int64(np.ceil(time_ns / link["frame_ns"]))
    while True:
        mixed = np.uint64(link["seed"] + frame) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        if not mixed >> np.uint64(61):
            return float(frame * link["frame_ns"])
        frame += 1


@outlined
def cross_access_link(state: State, index: int, row: int, now: int) -> int:
    """Returns when the packet leaves this access link, or NONE if it has been dropped."""
    link, packet = state.access_links[row], state.events[index]
    if is_lost(state, int(_point_at(state, link, LOSS, float(now))["value"] * CERTAIN_LOSS)):
        drop(state, index, RANDOM_LOSS)
        return NONE
    sent = _bytes_until(state, link, float(now))
    if link["queued_until"] - sent > link["buffer_bytes"]:
        drop(state, index, DOWNLINK if row & 1 else UPLINK)
        return NONE
    link["queued_until"] = max(link["queued_until"], sent) + packet["bytes"]
    exit_ns = max(_time_for(state, link, link["queued_until"]), float(now))
    if link["frame_ns"]:
        exit_ns = _next_grant_ns(link, exit_ns)
    if not link["replaces_delay"]:
        exit_ns += _point_at(state, link, DELAY, exit_ns)["value"]
    link["last_exit_ns"] = max(exit_ns, link["last_exit_ns"])
    packet["queueing"] += np.int64(link["last_exit_ns"]) - now
    return int(link["last_exit_ns"])


@outlined
def make_up_delay(state: State, index: int, row: int, now: int) -> int:
    """Where a trace's delay replaces the path's, holds a packet that has come sooner than that."""
    link, packet = state.access_links[row], state.events[index]
    if not link["replaces_delay"]:
        return now
    wanted_ns = _point_at(state, link, DELAY, float(packet["born"]))["value"]
    arrival_ns = now + max(wanted_ns - packet["propagation"], 0.0)
    link["last_arrival_ns"] = max(arrival_ns, link["last_arrival_ns"])
    packet["propagation"] += np.int64(link["last_arrival_ns"]) - now
    return int(link["last_arrival_ns"])
