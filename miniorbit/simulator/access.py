"""Makes a path take the delay of a measured trace. world/access.py explains access links."""

from miniorbit.simulator._curves import DELAY, value_at
from miniorbit.simulator.state import State, outlined


@outlined
def make_up_delay(state: State, index: int, row: int, now: int) -> int:
    """Where a trace's delay replaces the path's, holds a packet that has come sooner than that."""
    link, packet = state.access_links[row], state.events[index]
    if not link["replaces_delay"]:
        return now
    wanted_ns = value_at(state, link, DELAY, float(packet["born"]))
    arrival_ns = now + max(int(wanted_ns) - packet["propagation"], 0)
    link["last_arrival_ns"] = max(arrival_ns, link["last_arrival_ns"])
    packet["propagation"] += link["last_arrival_ns"] - now
    return int(link["last_arrival_ns"])
