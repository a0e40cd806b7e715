"""CUBIC (RFC 9438) and its way out of slow start, HyStart, with Linux's constants."""

from miniorbit.simulator._tcp.records import MS, NEVER, SECOND, Connection
from miniorbit.simulator.state import outlined

C, BETA = 0.4, 0.7
RENO_GROWTH = 3 * (1 - BETA) / (1 + BETA)
"""A sender that backs off by BETA is as fast as Reno if it adds this much in each round trip."""
FIRST_GROWTH_ACKS = 20  # before its first loss, the window grows by at least 5% in a round trip
HYSTART_LEAST_WINDOW, HYSTART_SAMPLES, TRAIN_GAP = 16, 8, 2 * MS
LEAST_RISE, MOST_RISE = 4 * MS, 16 * MS


@outlined
def forget(tcp: Connection) -> None:
    """Starts afresh, as at the beginning or after a timeout."""
    tcp["epoch_at"] = tcp["least_delay"] = NEVER
    tcp["last_maximum"] = tcp["hystart_found"] = tcp["round_end"] = 0


@outlined
def threshold_after_loss(tcp: Connection) -> int:
    """Ends the epoch, and returns the new slow start threshold."""
    cwnd = tcp["cwnd"]
    has_shrunk = cwnd < tcp["last_maximum"]  # then make more room for others: fast convergence
    tcp["last_maximum"] = int(cwnd * (1 + BETA) / 2) if has_shrunk else cwnd
    tcp["epoch_at"] = NEVER
    return max(int(cwnd * BETA + 1e-9), 2)


@outlined
def acks_per_increase(tcp: Connection, acked: int, now: int) -> int:
    """How many segments must be acknowledged for the window to grow by one."""
    cwnd = tcp["cwnd"]
    if tcp["epoch_at"] == NEVER:
        tcp["epoch_at"], tcp["origin"] = now, max(tcp["last_maximum"], cwnd)
        tcp["reno_window"], tcp["reno_credit"] = cwnd, 0
        tcp["plateau_s"] = ((tcp["origin"] - cwnd) / C) ** (1 / 3)
    ahead = 0 if tcp["least_delay"] == NEVER else tcp["least_delay"]
    past_plateau_s = (now + ahead - tcp["epoch_at"]) / SECOND - tcp["plateau_s"]
    target = tcp["origin"] + int(min(C * past_plateau_s**3, 1e12))
    acks = cwnd // (target - cwnd) if target > cwnd else 100 * cwnd
    if not tcp["last_maximum"]:
        acks = min(acks, FIRST_GROWTH_ACKS)

    reno_acks = int(cwnd / RENO_GROWTH)
    tcp["reno_credit"] += acked
    while tcp["reno_credit"] > reno_acks:
        tcp["reno_credit"] -= reno_acks
        tcp["reno_window"] += 1
    if tcp["reno_window"] > cwnd:
        acks = min(acks, cwnd // (tcp["reno_window"] - cwnd))
    return int(max(acks, 2))


@outlined
def note_delay(tcp: Connection, rtt: int, now: int) -> None:
    """Takes a sample of the round trip, and ends slow start if the path seems to be full.

    HyStart knows two signs of that: an unbroken train of acknowledgements that lasts for half a
    round trip, and a round trip that has risen.
    """
    if 0 <= now - tcp["epoch_at"] < SECOND:  # the queue of the last loss may still be there
        return
    least = tcp["least_delay"] = min(tcp["least_delay"], rtt)
    if tcp["hystart_found"] or tcp["cwnd"] >= tcp["ssthresh"]:
        return
    if tcp["unacknowledged"] > tcp["round_end"]:
        tcp["round_end"], tcp["round_at"], tcp["train_at"] = tcp["next"], now, now
        tcp["round_rtt"], tcp["round_samples"] = NEVER, 0
    if tcp["cwnd"] < HYSTART_LEAST_WINDOW:
        return
    if now - tcp["train_at"] <= TRAIN_GAP:
        tcp["train_at"] = now
        tcp["hystart_found"] = now - tcp["round_at"] > (least + MS) // 2
    tcp["round_rtt"] = min(tcp["round_rtt"], rtt)
    tcp["round_samples"] += 1
    if tcp["round_samples"] > HYSTART_SAMPLES:
        rise = min(max(least // 8, LEAST_RISE), MOST_RISE)
        tcp["hystart_found"] |= tcp["round_rtt"] > least + rise
    if tcp["hystart_found"]:
        tcp["ssthresh"] = tcp["cwnd"]
