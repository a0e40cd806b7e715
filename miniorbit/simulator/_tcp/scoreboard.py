"""The sender's record of which segments have arrived (SACK, RFC 2018) and which are lost.

Losses are found by time (RACK, RFC 8985): a segment is lost if one that was sent later has arrived,
and it is overdue by more than the reordering window.
"""

from miniorbit.simulator._tcp.records import (
    EVER_RESENT,
    LOST,
    MS,
    NEVER,
    RECOVERY,
    RESENT,
    SACK_BLOCKS,
    SACKED,
    Connection,
    Ring,
    Segment,
    slot_of,
)
from miniorbit.simulator.state import NONE, outlined

DUPLICATE_THRESHOLD = 3
REORDER_STEPS_LAST = 16  # recoveries
TIMER_SLACK = 2 * MS


@outlined
def _link(tcp: Connection, ring: Ring, earlier: int, later: int) -> None:
    """Makes two segments neighbours in the list of those under way. NONE is the list's end."""
    if earlier == NONE:
        tcp["oldest"] = later
    else:
        slot_of(ring, earlier)["later"] = later
    if later == NONE:
        tcp["newest"] = earlier
    else:
        slot_of(ring, later)["earlier"] = earlier


@outlined
def _take_out(tcp: Connection, ring: Ring, number: int) -> None:
    """Notes that no copy of a segment is under way any longer, and that it is not counted lost."""
    slot = slot_of(ring, number)
    marks = slot["marks"]
    if marks & RESENT or not marks & LOST:
        _link(tcp, ring, slot["earlier"], slot["later"])
    tcp["lost"] -= marks & LOST != 0
    tcp["resent"] -= marks & RESENT != 0
    slot["marks"] = marks & EVER_RESENT


@outlined
def note_sent(tcp: Connection, ring: Ring, number: int, now: int) -> None:
    """Records that a segment has been sent, for the first time or again."""
    slot = slot_of(ring, number)
    if number == tcp["next"]:
        tcp["next"] += 1
        slot["marks"], slot["block_first"] = 0, NONE
    elif slot["marks"] & LOST:
        slot["marks"] |= RESENT | EVER_RESENT
        tcp["resent"] += 1
    else:  # a tail loss probe
        _take_out(tcp, ring, number)
        slot["marks"] = EVER_RESENT
    slot["sent_at"] = now
    _link(tcp, ring, tcp["newest"], number)
    _link(tcp, ring, number, NONE)


@outlined
def next_lost(tcp: Connection, ring: Ring) -> int:
    """The lowest segment that waits to be sent again. There must be one."""
    number = max(tcp["resend_from"], tcp["unacknowledged"])
    while slot_of(ring, number)["marks"] & (LOST | RESENT) != LOST:
        number += 1
    tcp["resend_from"] = number
    return int(number)


@outlined
def _note_delivered(tcp: Connection, ring: Ring, number: int, now: int) -> None:
    slot = slot_of(ring, number)
    rtt, was_resent = now - slot["sent_at"], slot["marks"] & EVER_RESENT
    _take_out(tcp, ring, number)
    tcp["newly_delivered"] += 1
    if was_resent:
        tcp["acked_a_copy"] = True
    else:
        tcp["oldest_sample"], tcp["newest_sample"] = max(tcp["oldest_sample"], rtt), rtt
        if number < tcp["highest_delivered"]:
            tcp["has_seen_reordering"] = True
    tcp["highest_delivered"] = max(tcp["highest_delivered"], number)
    if not was_resent or rtt >= tcp["min_rtt"]:  # any sooner, and it was the original that arrived
        tcp["rack_rtt"], tcp["rack_sent_at"] = rtt, max(tcp["rack_sent_at"], slot["sent_at"])


@outlined
def take_ack(tcp: Connection, ring: Ring, ack: Segment, now: int) -> None:
    """Marks the segments that an acknowledgement reports, and sums up what it has shown."""
    tcp["newly_delivered"] = tcp["newly_lost"] = tcp["lost_a_copy"] = tcp["acked_a_copy"] = 0
    tcp["oldest_sample"] = tcp["newest_sample"] = NONE
    while tcp["unacknowledged"] < ack["number"]:
        if slot_of(ring, tcp["unacknowledged"])["marks"] & SACKED:
            tcp["sacked"] -= 1
        else:
            _note_delivered(tcp, ring, tcp["unacknowledged"], now)
        tcp["unacknowledged"] += 1
    for block in range(SACK_BLOCKS - 1, -1, -1):  # the newest block comes first in the header
        first, end = max(ack["blocks"][block, 0], tcp["unacknowledged"]), ack["blocks"][block, 1]
        number = first
        while number < end:
            slot = slot_of(ring, number)
            if not slot["marks"] & SACKED:
                _note_delivered(tcp, ring, number, now)
                slot["marks"] |= SACKED
                slot["sacked_until"] = number + 1
                tcp["sacked"] += 1
            number = slot["sacked_until"]
        if first < end:
            slot_of(ring, first)["sacked_until"] = number


@outlined
def widen_reordering_window(tcp: Connection) -> None:
    """Takes a needless retransmission as a sign of more reordering, once in a round trip."""
    if tcp["has_seen_reordering"] and tcp["unacknowledged"] >= tcp["reorder_round_end"]:
        tcp["reorder_steps"] += 1
        tcp["reorder_steps_last"], tcp["reorder_round_end"] = REORDER_STEPS_LAST, tcp["next"]


@outlined
def mark_lost(tcp: Connection, ring: Ring, number: int) -> None:
    """Marks a segment that is under way as lost."""
    slot = slot_of(ring, number)
    tcp["lost_a_copy"] |= slot["marks"] & RESENT
    _take_out(tcp, ring, number)
    slot["marks"] |= LOST
    tcp["lost"] += 1
    tcp["newly_lost"] += 1
    tcp["resend_from"] = min(tcp["resend_from"], number)


@outlined
def detect_losses(tcp: Connection, ring: Ring, now: int) -> None:
    """Marks the segments that are overdue, and sets the timer for the next that may become so."""
    window = min(tcp["min_rtt"] // 4 * tcp["reorder_steps"], tcp["srtt"])
    is_sure = tcp["state"] >= RECOVERY or tcp["sacked"] >= DUPLICATE_THRESHOLD
    if is_sure and not tcp["has_seen_reordering"]:
        window = 0
    tcp["reorder_at"] = NEVER
    while tcp["oldest"] != NONE:
        sent_at = slot_of(ring, tcp["oldest"])["sent_at"]
        if sent_at >= tcp["rack_sent_at"]:
            return
        if sent_at + tcp["rack_rtt"] + window > now:
            tcp["reorder_at"] = sent_at + tcp["rack_rtt"] + window + TIMER_SLACK
            return
        mark_lost(tcp, ring, tcp["oldest"])


@outlined
def mark_timed_out(tcp: Connection, ring: Ring, now: int) -> None:
    """Marks the first segment as lost, and all that have been under way for a round trip."""
    marks = slot_of(ring, tcp["unacknowledged"])["marks"]
    if marks & RESENT or not marks & LOST:
        mark_lost(tcp, ring, tcp["unacknowledged"])
    while tcp["oldest"] != NONE:
        if slot_of(ring, tcp["oldest"])["sent_at"] + tcp["rack_rtt"] > now:
            return
        mark_lost(tcp, ring, tcp["oldest"])


@outlined
def unmark_losses(tcp: Connection, ring: Ring) -> None:
    """Takes all segments that were marked as lost to be under way after all."""
    for number in range(tcp["next"] - 1, tcp["unacknowledged"] - 1, -1):
        slot = slot_of(ring, number)
        if slot["marks"] & (LOST | RESENT) == LOST:
            _link(tcp, ring, number, tcp["oldest"])
            _link(tcp, ring, NONE, number)
        slot["marks"] &= ~(LOST | RESENT)
    tcp["lost"] = tcp["resent"] = 0
