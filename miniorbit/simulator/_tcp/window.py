"""The congestion window's growth (RFC 5681), and its decay while it is not used (RFC 2861)."""

from miniorbit.simulator._tcp import cubic
from miniorbit.simulator._tcp.records import NEVER, NORMAL, Connection, in_flight, outstanding
from miniorbit.simulator.state import outlined

INITIAL_WINDOW = 10  # RFC 6928


@outlined
def threshold_after_loss(tcp: Connection) -> int:
    """The slow start threshold that the connection's algorithm wants after a loss or a mark."""
    return cubic.threshold_after_loss(tcp) if tcp["is_cubic"] else int(max(tcp["cwnd"] // 2, 2))


@outlined
def remembered_threshold(tcp: Connection) -> int:
    """The threshold up to which a window that is lowered now may later return in slow start."""
    return int(max(tcp["ssthresh"], tcp["cwnd"] * 3 // 4))


@outlined
def _is_in_use(tcp: Connection) -> bool:
    if tcp["cwnd"] < tcp["ssthresh"] and tcp["cwnd"] < 2 * tcp["most_outstanding"]:
        return True
    return bool(tcp["is_window_limited"])


@outlined
def grow(tcp: Connection, acked: int, now: int) -> None:
    """Raises the window for this many delivered segments, unless the sender is not using it."""
    if not _is_in_use(tcp):
        return
    if tcp["cwnd"] < tcp["ssthresh"]:
        in_slow_start = min(acked, tcp["ssthresh"] - tcp["cwnd"])
        tcp["cwnd"] += in_slow_start
        acked -= in_slow_start
        if not acked:
            return
    needed = cubic.acks_per_increase(tcp, acked, now) if tcp["is_cubic"] else tcp["cwnd"]
    if tcp["growth_credit"] >= needed:  # saved up at a slower growth, so it is worth only one
        tcp["growth_credit"] = 0
        tcp["cwnd"] += 1
    tcp["growth_credit"] += acked
    tcp["cwnd"] += tcp["growth_credit"] // needed
    tcp["growth_credit"] %= needed


@outlined
def restart_after_idling(tcp: Connection, now: int) -> None:
    """Halves the window for each timeout's length in which nothing was under way."""
    idle = now - tcp["last_sent_at"]
    if tcp["epoch_at"] != NEVER:  # CUBIC's curve stands still meanwhile
        tcp["epoch_at"] = min(tcp["epoch_at"] + idle, now)
    if idle > tcp["rto"]:
        tcp["ssthresh"] = remembered_threshold(tcp)
        halved = tcp["cwnd"] >> min(idle // tcp["rto"], 62)
        tcp["cwnd"] = max(halved, min(tcp["cwnd"], INITIAL_WINDOW))
        tcp["window_used"], tcp["window_full_at"] = 0, now


@outlined
def note_use(tcp: Connection, has_more: bool, now: int) -> None:
    """Notes how full the window is after a new segment. `has_more`: further data is waiting."""
    is_full = in_flight(tcp) >= tcp["cwnd"]
    is_record = not tcp["is_window_limited"] and outstanding(tcp) > tcp["most_outstanding"]
    if is_full or is_record or tcp["unacknowledged"] >= tcp["usage_round_end"]:
        tcp["is_window_limited"], tcp["most_outstanding"] = is_full, outstanding(tcp)
        tcp["usage_round_end"] = tcp["next"]
    if _is_in_use(tcp):
        tcp["window_used"], tcp["window_full_at"] = 0, now
        return
    tcp["window_used"] = max(tcp["window_used"], outstanding(tcp))
    if now - tcp["window_full_at"] >= tcp["rto"] and not has_more:
        used = max(tcp["window_used"], INITIAL_WINDOW)
        if tcp["state"] == NORMAL and used < tcp["cwnd"]:
            tcp["ssthresh"] = remembered_threshold(tcp)
            tcp["cwnd"] = (tcp["cwnd"] + used) // 2
        tcp["window_used"], tcp["window_full_at"] = 0, now
