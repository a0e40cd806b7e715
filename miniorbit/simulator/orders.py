"""Orders: commands from Python to the compiled loop, which queues each for when it arrives.

An order is a sequence of integers: its kind, when it was sent, its subject, and how many
satellites it goes to. The subject is a packet's number, or a rule's `head` without the satellite.
INSTALL and REMOVE go on with RULE_WORDS numbers: source, destination, connection, mark, effect,
new mark, cookie and idle timeout. The satellites come last.

An exact rule has no use for marks. So one that adds a header sends the two words of its path in
place of the new mark and the mark, and its effect includes the path's length.
"""

from miniorbit.simulator.agenda import allocate, allocate_order, schedule
from miniorbit.simulator.links import NO_ROUTE, drop
from miniorbit.simulator.state import (
    AT_SWITCH,
    DISCARD,
    NONE,
    PATH_WORDS,
    RESUBMIT,
    SEND,
    State,
    inlined,
    outlined,
)

OPENING_WORDS, RULE_WORDS = 4, PATH_WORDS  # an event keeps a rule's words where a packet's path is
_ROUTE_SHIFT = 40  # in an effect: the length of the header's path plus 1, or 0 without a header


def effect_word(
    out_port: int | None, next_table: int | None, label: int | None, counts: int
) -> int:
    """Packs a rule's actions into one integer.

    The port, table and label are stored plus 1, so that 0 stands for None.
    """
    return (
        (0 if out_port is None else out_port + 1)
        | (0 if next_table is None else next_table + 1) << 8
        | counts << 16
        | (0 if label is None else label + 1) << 17
    )


@outlined
def accept_orders(state: State, word_count: int) -> None:
    """Decodes the first `word_count` integers of `state.orders`, and schedules each order."""
    orders, at = state.orders, 0
    state.header[0]["batch"] += 1
    while at < word_count:
        kind, sent, subject, count = orders[at], orders[at + 1], orders[at + 2], orders[at + 3]
        at += OPENING_WORDS
        if kind == DISCARD:
            drop(state, subject, NO_ROUTE)
        elif kind == SEND:  # starts the stream with the number `subject`
            timer = allocate(state)
            state.events[timer]["stream"] = subject
            schedule(state, timer, SEND, sent)
        elif kind == RESUBMIT:
            state.events[subject]["was_held"] = True
            _send_to_switch(state, subject, AT_SWITCH, orders[at], sent)
        else:
            for place in range(at + RULE_WORDS, at + RULE_WORDS + count):
                index = allocate_order(state)
                event = state.events[index]
                event["key"], event["target"] = subject, orders[place]
                for word in range(RULE_WORDS):
                    event["path"][word] = orders[at + word]
                _send_to_switch(state, index, kind, orders[place], sent)
            at += RULE_WORDS
        at += count


@inlined
def _send_to_switch(state: State, index: int, kind: int, satellite: int, sent: int) -> None:
    """Schedules an event to reach a switch after the control delay.

    A controller's connection to a switch does not reorder, even when its delay falls.
    """
    switch, batch = state.switches[satellite], state.header[0]["batch"]
    due = max(sent + switch["control_delay"], switch["last_due"])
    if switch["batch"] == batch and due == switch["last_due"] and switch["last_order"] != NONE:
        # Thousands of rules may be due at once. Inserting after the last order saves a search.
        event, before = state.events[index], state.events[switch["last_order"]]
        event["kind"], event["due"], event["next"] = kind, due, before["next"]
        before["next"] = index
    else:
        schedule(state, index, kind, due)
    switch["batch"], switch["last_due"], switch["last_order"] = batch, due, index
