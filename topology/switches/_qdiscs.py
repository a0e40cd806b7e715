"""Linux's own CoDel, FQ-CoDel and RED, for the kernel back end's links between satellites.

Each takes the place of a plain buffer: below a link's tbf, or below each band of its prio.
"""

import bisect
import math
from collections.abc import Mapping
from typing import Any

from miniorbit.world._queues import CODEL, DROPTAIL, FQ_CODEL, NAMES, Discipline

FASTEST_RED_BPS = 32 * 10**9  # tc keeps RED's rate in 32 bits, as bytes per second
HIGHEST_PROBABILITY = 0.999999  # tc keeps it as a share of 2**32, in 32 bits
ABOVE_RED = "ets strict 1"
"""A qdisc that only passes packets on. Linux's RED ages its average only after it has been asked
for a packet in vain. tbf never asks an empty queue, but ets does. Without it, an average above the
upper threshold would stay there, and RED would drop all that an idle link is offered."""


def options(queue: Discipline, limit_bytes: int, packet_bytes: int, slowdown: float) -> str:
    """The words of a tc command from the qdisc's name on, apart from `first_options`."""
    if queue.kind == DROPTAIL:
        return f"bfifo limit {limit_bytes}"
    if queue.kind in (CODEL, FQ_CODEL):
        target_us, interval_us = (
            max(2, round(ns * slowdown / 1000)) for ns in (queue.target_ns, queue.interval_ns)
        )
        words = f"{NAMES[queue.kind]} limit {max(1, limit_bytes // packet_bytes)} "
        words += f"target {target_us}us interval {interval_us}us {'ecn' if queue.ecn else 'noecn'}"
        return words + (f" quantum {queue.quantum_bytes}" if queue.kind == FQ_CODEL else "")
    min_bytes = round(queue.red_min_bytes)
    max_bytes = max(round(queue.red_max_bytes), min_bytes + 1)
    # The kernel's average is a 32-bit number of bytes, with this many bits after the point.
    bits = min(max(round(-math.log2(queue.red_weight)), 1), 31 - max_bytes.bit_length())
    return (
        f"red limit {limit_bytes} min {min_bytes} max {max_bytes} avpkt {packet_bytes} "
        f"burst {red_burst(min_bytes / packet_bytes, bits)} "
        f"probability {min(queue.red_probability, HIGHEST_PROBABILITY):g}{' ecn' * queue.ecn}"
    )


def first_options(queue: Discipline, bps: int) -> str:
    """The words that only a new qdisc gets.

    The kernel refuses `flows` in a change. And since any change empties a RED queue, a new rate
    alone must not cause one.
    """
    if queue.kind == FQ_CODEL:
        return f" flows {queue.flows}"
    return "" if queue.kind in (DROPTAIL, CODEL) else f" bandwidth {min(bps, FASTEST_RED_BPS)}bit"


def red_burst(min_packets: float, bits: int) -> int:
    """The `burst` from which tc derives a weight of 2 to the power of -bits, or the next below.

    tc takes the largest such weight at which a burst of that many packets leaves the average at or
    below the lower threshold, by its own form of inequality 3 in Floyd and Jacobson's paper.
    """
    least, too_large = math.ceil(min_packets), 2.0 ** (1 - bits)

    def exceeds_threshold(burst: int) -> bool:
        return burst + 1 - (1 - (1 - too_large) ** burst) / too_large > min_packets

    if bits == 1:
        return least
    return bisect.bisect_left(range(1 << 31), True, least, key=exceeds_threshold)


def early_drops_and_marks(shown: Mapping[str, Any]) -> tuple[int, int]:
    """Reads a qdisc's figures from `tc -statistics -json`. A full buffer's drops are left out."""
    if shown["kind"] == "red":
        return shown["early"], shown["marked"]
    if shown["kind"] in ("codel", "fq_codel"):
        return shown["drops"] - shown["drop_overlimit"], shown["ecn_mark"]
    return 0, 0
