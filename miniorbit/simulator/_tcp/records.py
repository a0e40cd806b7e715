"""The records of TCP. Times are in nanoseconds.

Sequence numbers and windows count whole segments, not bytes. The first segment of data is number 0.
"""

from typing import Any, TypeAlias

import numpy as np

from miniorbit.simulator._tcp_calls import TIMERS
from miniorbit.simulator.state import outlined

MS, SECOND = 10**6, 10**9
NEVER = ENDLESS = 2**62
SACK_BLOCKS = 3  # as many as fit beside the timestamps

Connection: TypeAlias = Any  # one CONNECTION
Segment: TypeAlias = Any  # one SEGMENT
Ring: TypeAlias = Any  # an array of SLOTs

SYN, SYN_ACK, DATA, ACK = range(4)
"""A segment's `kind`."""
CONNECTING, ESTABLISHED, CLOSED = range(3)
"""A connection's `phase`."""
NORMAL, MARKED, RECOVERY, TIMED_OUT = range(4)
"""A sender's `state`. It is reducing its window after an ECN mark, repairing a loss that
acknowledgements revealed, or starting again after a timeout."""
SENDER_ALARM, SENDER_READY, DELAYED_ACK = range(TIMERS)
"""A connection's timers. SENDER_READY is due when the sender's next segment can leave."""
SACKED, LOST, RESENT, EVER_RESENT = 1, 2, 4, 8
"""The bits of a slot's `marks`. RESENT means that a lost segment's new copy is under way."""


def _fields(*names: str) -> list[Any]:
    return [(name, np.int64) for name in names]


SEGMENT = np.dtype(
    [
        *_fields("kind", "number"),  # an ACK's number is that of the next segment it expects
        *_fields("sent_at", "echo"),  # the timestamps of RFC 7323
        *_fields("ecn_flag"),  # ECE on an ACK, and CWR on data
        *_fields("duplicate"),  # the segment that has arrived twice (DSACK, RFC 2883), or NONE
        ("blocks", np.int64, (SACK_BLOCKS, 2)),  # the first number and the end; equal if unused
    ]
)
"""A TCP header."""

SLOT = np.dtype(
    _fields(
        "sent_at",
        "marks",
        "earlier",  # the segments under way form a list, in the order in which they were sent
        "later",
        "sacked_until",  # for a SACKED segment: all from it up to this number are SACKED too
        "block_first",  # the receiver's, for a segment that came out of order; otherwise NONE
        "block_end",  # these two are up to date in a block's first and last slot
    )
)
"""What the two ends know of one segment that has not been acknowledged."""

_SETTINGS = _fields(
    "data_stream",  # the rows of the two directions in the simulator's table of streams
    "ack_stream",
    "data_bytes",  # the sizes of the IP packets
    "last_bytes",
    "ack_bytes",
    "is_cubic",
    "uses_ecn",
    "receive_window",
    "port_gap",  # the time between two segments of a burst
    "segments",  # how many the application has to send
    "write_every",  # the time between the application's segments, or 0 if all are there at once
    "write_for",  # no new segment is sent when the connection has been established for this long
    "close_at",  # then the connection ends, whatever is still under way
    "redials",  # whether the application keeps trying to connect, once a second
)
_SENDER = _fields(
    "phase",
    "established_at",
    "unacknowledged",  # SND.UNA
    "next",  # SND.NXT
    "last_sent_at",
    "timeout_at",  # these three share the timer SENDER_ALARM
    "probe_at",
    "reorder_at",
    "timeouts",  # in a row
    "owes_probe",
    "owes_cwr",
    "retransmits",
)
_ROUND_TRIP = _fields(
    "srtt", "rto", "min_rtt", "min_rtt_at", "deviation", "peak_deviation", "margin", "margin_until"
)
_SCOREBOARD = _fields(
    "sacked",  # how many slots have each mark
    "lost",
    "resent",
    "oldest",  # the ends of the list of segments under way
    "newest",
    "resend_from",  # no segment below this number waits to be sent again
    "highest_delivered",
    "rack_sent_at",  # of the delivered segment that was sent last
    "rack_rtt",
    "has_seen_reordering",
    "reorder_steps",  # the reordering window, in quarters of the least round trip
    "reorder_steps_last",  # for this many more recoveries
    "reorder_round_end",
)
_LATEST_ACK = _fields(  # what the acknowledgement that is being handled has shown
    "newly_delivered",
    "newly_lost",
    "lost_a_copy",
    "oldest_sample",  # the round trips of the first and the last segment that was sent only once
    "newest_sample",
    "acked_a_copy",
)
_WINDOW = _fields(
    "cwnd",
    "ssthresh",
    "growth_credit",  # acknowledged segments that have not raised the window yet
    "is_window_limited",  # whether the window was full in this round trip
    "most_outstanding",
    "usage_round_end",
    "window_used",  # the most that was outstanding since the window was last full
    "window_full_at",
)
_RECOVERY = _fields(
    "state",
    "recovery_end",  # `recover` in RFC 6582
    "prior_cwnd",
    "prior_ssthresh",  # 0 if the reduction must stand
    "prr_delivered",
    "prr_sent",
    "undo_from",  # the first segment of the episode that may be undone, or NONE
    "unconfirmed_copies",  # retransmissions that no DSACK has shown to be needless, or NONE
    "first_resent_at",
    "probe_end",  # `next` after the tail loss probe that is under way, or NONE
    "probe_was_copy",
)
_CUBIC = [
    *_fields("epoch_at", "last_maximum", "origin", "reno_window", "reno_credit", "least_delay"),
    *_fields("hystart_found", "round_end", "round_at", "train_at", "round_rtt", "round_samples"),
    ("plateau_s", np.float64),  # K in RFC 9438
]
_RECEIVER = [
    *_fields(
        "expected",  # RCV.NXT
        "last_ack",
        "to_echo",
        "quick_acks",  # this many more segments are acknowledged at once
        "echoes_congestion",
        "waiting",  # segments that came out of order
        "first_arrival_at",
        "last_arrival_at",
        "last_progress_at",  # when `expected` last rose
    ),
    ("recent_blocks", np.int64, (SACK_BLOCKS, 2)),
]
_STACK = [
    *_fields("ring_start", "ring_size"),
    ("due", np.int64, (TIMERS,)),
    ("scheduled", np.int64, (TIMERS,)),  # when the caller will next report each timer
]
_PARTS = _SETTINGS, _SENDER, _ROUND_TRIP, _SCOREBOARD, _LATEST_ACK, _WINDOW, _RECOVERY, _CUBIC
CONNECTION = np.dtype([field for part in (*_PARTS, _RECEIVER, _STACK) for field in part])
"""Both ends of a connection. Which segments have arrived, the sender learns only from ACKs."""


@outlined
def slot_of(ring: Ring, number: int) -> Any:
    """The slot of a segment. A ring's length is a power of two."""
    return ring[np.uint64(number & len(ring) - 1)]


@outlined
def outstanding(tcp: Connection) -> int:
    """The segments that have been sent, but not yet acknowledged in order."""
    return int(tcp["next"] - tcp["unacknowledged"])


@outlined
def in_flight(tcp: Connection) -> int:
    """The segments that the sender believes to be in the network: `pipe` in RFC 6675."""
    return int(tcp["next"] - tcp["unacknowledged"] - tcp["sacked"] - tcp["lost"] + tcp["resent"])
