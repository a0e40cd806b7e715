"""The simulator's counters at the end of the warm-up."""

from miniorbit._warm_up import Reading, less, subtract
from miniorbit.measurements import FlowResult, Measurements


def leave_out(measured: Measurements, warm_up: Measurements) -> None:
    """Subtracts what had been measured when the warm-up ended."""
    for flow, earlier in zip(measured.flows, warm_up.flows, strict=False):
        _leave_out_of_flow(flow, earlier)
    measured.signalling = less(measured.signalling, warm_up.signalling)
    measured.signalling_bytes = less(measured.signalling_bytes, warm_up.signalling_bytes)
    reading = Reading(
        warm_up.drops,
        warm_up.packet_hops,
        warm_up.details["loops"],
        warm_up.latency_sum_ms,
        warm_up.latency_histogram,
        warm_up.links,
        warm_up._ecn_marks,
    )
    subtract(measured, reading)


def _leave_out_of_flow(flow: FlowResult, earlier: FlowResult) -> None:
    if flow.received_mbps is None or earlier._sending_s <= 0:
        return
    if (left_s := flow._sending_s - earlier._sending_s) <= 0:
        flow._end_in_warm_up()
        return
    megabits = flow.received_mbps * flow._sending_s
    megabits -= (earlier.received_mbps or 0) * earlier._sending_s
    # Whole bits: a rounding error would give a rate to a flow that has received nothing since.
    flow.received_mbps = abs(round(megabits, 6)) / left_s
    for name in ("datagrams", "datagrams_lost", "retransmits"):
        if getattr(flow, name) is not None:
            setattr(flow, name, getattr(flow, name) - (getattr(earlier, name) or 0))
