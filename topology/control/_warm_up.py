"""Reads the emulator's counters when the warm-up ends."""

from miniorbit._warm_up import Reading
from miniorbit.measurements import CAUSES

from ..switches.backend import Backend

TRIES = 20


def read_counters(backend: Backend, slowdown: float) -> tuple[Reading, int]:
    """Returns the counters, and how many packets are neither in a link nor counted as ended."""
    header, links = backend.engine.tables.header, backend.link_counts()
    sent, totals = int(header["sent"]), backend.totals()
    missing = sent - int(header["delivered"]) - sum(totals[name] for name in (*CAUSES, "held"))
    for _ in range(TRIES):  # the shaper runs on, so look for a moment at which no packet arrives
        latency_sum_ns, histogram = int(header["latency_sum_ns"]), header["latency"].copy()
        if latency_sum_ns == header["latency_sum_ns"]:
            break
    reading = Reading(
        {cause: totals[cause] for cause in CAUSES},
        totals["hops"],
        int(header["loops"]),
        latency_sum_ns / 1e6 / slowdown,
        histogram,
        links,
        backend._queue_log.marks(),
    )
    return reading, max(0, missing)
