"""The smoothed round trip and the retransmission timeout (RFC 6298), with Linux's changes.

Linux puts its floor of 200 ms under the margin that is added to the round trip, not under the sum.
The margin rises at once, but falls only once in a round trip.
"""

from miniorbit.simulator._tcp.records import MS, SECOND, Connection
from miniorbit.simulator.state import outlined

FIRST_RTO, LEAST_MARGIN, LONGEST_RTO = SECOND, 200 * MS, 120 * SECOND
MIN_RTT_LASTS = 300 * SECOND


@outlined
def note_least(tcp: Connection, rtt: int, now: int) -> None:
    """Keeps the least round trip of the last few minutes."""
    if rtt <= tcp["min_rtt"] or now - tcp["min_rtt_at"] > MIN_RTT_LASTS:
        tcp["min_rtt"], tcp["min_rtt_at"] = rtt, now


@outlined
def measure(tcp: Connection, rtt: int) -> None:
    """Takes a sample of the round trip. The new timeout ends any backing off."""
    if not tcp["srtt"]:
        tcp["srtt"], tcp["deviation"] = rtt, rtt // 2
        tcp["margin"] = tcp["peak_deviation"] = max(2 * rtt, LEAST_MARGIN)
    else:
        error = rtt - tcp["srtt"]
        change = (abs(error) - tcp["deviation"]) // 4
        if error < 0 < change:  # a round trip that falls should hardly raise the timeout
            change //= 8
        tcp["srtt"] += error // 8
        tcp["deviation"] += change
        tcp["peak_deviation"] = max(tcp["peak_deviation"], 4 * tcp["deviation"])
        tcp["margin"] = max(tcp["margin"], tcp["peak_deviation"])
        if tcp["unacknowledged"] > tcp["margin_until"]:
            tcp["margin"] -= (tcp["margin"] - tcp["peak_deviation"]) // 4
            tcp["margin_until"], tcp["peak_deviation"] = tcp["next"], LEAST_MARGIN
    tcp["rto"] = min(tcp["srtt"] + tcp["margin"], LONGEST_RTO)
