"""Functions from the time when a terminal's own link and an access link each had a separate model.

They work on the present `State`, and keep their first behaviour: a queue is first in, first out,
and a packet's time of departure is fixed when the packet enters. So priorities and later changes
of rate do not move it. The simulator itself hands packets to `offer` in `simulator/links.py`.
"""

from miniorbit.simulator import _curves
from miniorbit.simulator.links import DOWNLINK, RANDOM_LOSS, UPLINK, _cross_beam, drop, is_lost
from miniorbit.simulator.state import AT_TERMINAL, NONE, PRIORITIES, State, outlined


@outlined
def leave_own_queue(state: State, index: int, own_link: int, now: int) -> int:
    """Passes a packet through the queue of a terminal's own link. Returns when the packet has been
    sent, or NONE if the queue was full and the packet has been dropped."""
    link, packet = state.own_links[own_link], state.events[index]
    wait = max(link["busy_until"] - now, 0)
    for priority in range(PRIORITIES):
        wait += link["backlog"][priority]
    if link["ps_per_byte"] and wait > link["buffer"]:
        drop(state, index, DOWNLINK if own_link & 1 else UPLINK)
        return NONE
    sending = packet["bytes"] * link["ps_per_byte"] // 1000
    link["busy_until"] = max(link["busy_until"], now) + sending
    packet["queueing"] += wait
    packet["transmission"] += sending
    return int(now + wait + sending)


@outlined
def cross_shaped_beam(state: State, index: int, kind: int, now: int, delay: int) -> None:
    """Carries a packet between a satellite and a terminal that has a link of its own."""
    if kind == AT_TERMINAL:
        now = leave_own_queue(state, index, 2 * state.events[index]["receiver"] + 1, now)
    if now != NONE:
        _cross_beam(state, index, kind, now, delay)


@outlined
def cross_access_link(state: State, index: int, row: int, now: int) -> int:
    """Returns when the packet leaves this access link, or NONE if it has been dropped."""
    curves, packet = state.access_links[row], state.events[index]
    if is_lost(state, _curves.loss_at(state, curves, now)):
        drop(state, index, RANDOM_LOSS)
        return NONE
    if _curves.unsent_bytes(state, curves, now) > curves["buffer_bytes"]:
        drop(state, index, DOWNLINK if row & 1 else UPLINK)
        return NONE
    sent = now + _curves.start_sending(state, curves, packet["bytes"], now)
    exit_ns = _curves.next_grant_ns(curves, sent)
    if not curves["replaces_delay"]:
        exit_ns += int(_curves.value_at(state, curves, _curves.DELAY, float(exit_ns)))
    link = state.links[state.header[0]["first_access_link"] + row]
    link["last_exit"] = max(exit_ns, link["last_exit"])
    packet["queueing"] += link["last_exit"] - now
    return int(link["last_exit"])
