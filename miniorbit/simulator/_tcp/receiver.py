"""The receiving end. Its application reads at once, so its window never shrinks.

It acknowledges every second segment (RFC 5681), and every segment at the start, after a pause, and
while something is missing.
"""

from miniorbit.simulator._tcp.records import (
    ACK,
    DELAYED_ACK,
    MS,
    NEVER,
    SACK_BLOCKS,
    SYN_ACK,
    Connection,
    Ring,
    Segment,
    slot_of,
)
from miniorbit.simulator._tcp.round_trip import LEAST_MARGIN
from miniorbit.simulator.state import NONE, outlined

ACK_DELAY = 40 * MS
QUICK_ACKS, QUICK_ACKS_AFTER_MARK = 16, 2


@outlined
def answer_syn(segment: Segment) -> None:
    """Turns a SYN into its answer."""
    segment["kind"], segment["echo"] = SYN_ACK, segment["sent_at"]


@outlined
def acknowledge(tcp: Connection, segment: Segment, duplicate: int) -> None:
    """Writes an acknowledgement into `segment`."""
    segment["kind"], segment["number"], segment["echo"] = ACK, tcp["expected"], tcp["to_echo"]
    segment["ecn_flag"], segment["duplicate"] = tcp["echoes_congestion"], duplicate
    for block in range(SACK_BLOCKS):
        for edge in range(2):
            segment["blocks"][block, edge] = tcp["recent_blocks"][block, edge]
    tcp["last_ack"], tcp["due"][DELAYED_ACK] = tcp["expected"], NEVER
    tcp["quick_acks"] = max(tcp["quick_acks"] - 1, 0)


@outlined
def _report_first(tcp: Connection, first: int, end: int) -> None:
    """Puts a block before the recent blocks, and drops those that it has swallowed."""
    blocks, kept = tcp["recent_blocks"], 0
    new_first, new_end = first, end
    for block in range(SACK_BLOCKS):
        old_first, old_end = blocks[block, 0], blocks[block, 1]
        blocks[block, 0] = blocks[block, 1] = 0
        if new_end > tcp["expected"]:
            blocks[kept, 0], blocks[kept, 1] = new_first, new_end
            kept += 1
        new_first, new_end = old_first, 0 if first <= old_first < end else old_end
    if kept < SACK_BLOCKS and new_end > tcp["expected"]:
        blocks[kept, 0], blocks[kept, 1] = new_first, new_end


@outlined
def _store(tcp: Connection, ring: Ring, number: int, now: int) -> None:
    """Joins a new segment to the blocks on both sides of it."""
    first, end = number, number + 1
    if tcp["waiting"]:
        if number > tcp["expected"] and slot_of(ring, number - 1)["block_first"] != NONE:
            first = slot_of(ring, number - 1)["block_first"]
        if end < tcp["next"] and slot_of(ring, end)["block_first"] != NONE:
            end = slot_of(ring, end)["block_end"]
    if number == tcp["expected"]:
        tcp["expected"], tcp["last_progress_at"] = end, now
        tcp["waiting"] -= end - number - 1
    else:
        tcp["waiting"] += 1
        for edge in (first, number, end - 1):
            slot = slot_of(ring, edge)
            slot["block_first"], slot["block_end"] = first, end
    if end - first > 1 or number >= tcp["expected"]:
        _report_first(tcp, first, end)


@outlined
def take_data(tcp: Connection, ring: Ring, segment: Segment, is_marked: bool, now: int) -> bool:
    """Takes a segment of data. Returns whether it has been turned into an acknowledgement."""
    number = segment["number"]
    is_duplicate = number < tcp["expected"] or slot_of(ring, number)["block_first"] != NONE
    is_urgent = number != tcp["expected"] or tcp["waiting"] > 0 or segment["ecn_flag"] != 0
    if number < tcp["expected"] or now - tcp["last_arrival_at"] > tcp["srtt"] + LEAST_MARGIN:
        tcp["quick_acks"] = QUICK_ACKS
    tcp["first_arrival_at"], tcp["last_arrival_at"] = min(tcp["first_arrival_at"], now), now
    if tcp["last_ack"] - 1 <= number <= tcp["last_ack"]:
        tcp["to_echo"] = max(tcp["to_echo"], segment["sent_at"])
    if segment["ecn_flag"]:
        tcp["echoes_congestion"] = False
    if is_marked and not tcp["echoes_congestion"]:
        tcp["echoes_congestion"] = True
        tcp["quick_acks"] = max(tcp["quick_acks"], QUICK_ACKS_AFTER_MARK)
    if not is_duplicate:
        _store(tcp, ring, number, now)
    if is_urgent or tcp["quick_acks"] or tcp["expected"] - tcp["last_ack"] > 1:
        acknowledge(tcp, segment, number if is_duplicate else NONE)
        return True
    tcp["due"][DELAYED_ACK] = now + ACK_DELAY
    return False
