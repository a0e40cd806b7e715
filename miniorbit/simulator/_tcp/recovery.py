"""What a sender does about losses and ECN marks (RFC 3168), and how it takes a mistake back.

The window is reduced once for all the losses and marks of one round trip (RFC 6582), and falls
gradually (proportional rate reduction, RFC 6937). The reduction is undone if the segments were only
late. The receiver shows that by reporting each retransmission as a duplicate (RFC 3708), or by
echoing a timestamp from before the first retransmission (RFC 3522).
"""

from miniorbit.simulator._tcp import cubic, scoreboard, window
from miniorbit.simulator._tcp.records import (
    MARKED,
    NEVER,
    NORMAL,
    RECOVERY,
    TIMED_OUT,
    Connection,
    Ring,
    Segment,
    in_flight,
)
from miniorbit.simulator.state import NONE, outlined


@outlined
def _begin_reduction(tcp: Connection) -> None:
    tcp["prior_cwnd"], tcp["ssthresh"] = tcp["cwnd"], window.threshold_after_loss(tcp)
    tcp["recovery_end"], tcp["probe_end"], tcp["owes_cwr"] = tcp["next"], NONE, True
    tcp["prr_delivered"] = tcp["prr_sent"] = tcp["growth_credit"] = 0


@outlined
def _begin_episode(tcp: Connection) -> None:
    """Starts to collect the evidence for an undo."""
    tcp["undo_from"], tcp["unconfirmed_copies"] = tcp["unacknowledged"], tcp["resent"] or NONE
    if not tcp["resent"]:
        tcp["first_resent_at"] = NEVER


@outlined
def _begin_recovery(tcp: Connection, is_marked: int) -> None:
    _begin_episode(tcp)
    tcp["prior_ssthresh"] = 0
    if tcp["state"] != MARKED:
        if not is_marked:
            tcp["prior_ssthresh"] = window.remembered_threshold(tcp)
        _begin_reduction(tcp)
    tcp["state"] = RECOVERY


@outlined
def _reduce_proportionally(tcp: Connection, delivered: int, is_safe: bool) -> None:
    """Sets the window so that the data in flight reaches the threshold after one round trip."""
    tcp["prr_delivered"] += delivered
    room = tcp["ssthresh"] - in_flight(tcp)
    if room < 0:
        allowed = -(-tcp["ssthresh"] * tcp["prr_delivered"] // tcp["prior_cwnd"]) - tcp["prr_sent"]
    else:
        allowed = min(max(tcp["prr_delivered"] - tcp["prr_sent"], delivered) + is_safe, room)
    tcp["cwnd"] = max(in_flight(tcp) + max(allowed, 0 if tcp["prr_sent"] else 1), 1)


@outlined
def _undo(tcp: Connection) -> None:
    if tcp["prior_ssthresh"]:
        tcp["cwnd"] = max(tcp["cwnd"], tcp["prior_cwnd"])
        tcp["ssthresh"] = max(tcp["ssthresh"], tcp["prior_ssthresh"])
    tcp["undo_from"], tcp["state"] = NONE, NORMAL


@outlined
def note_resent(tcp: Connection, now: int) -> None:
    """Counts a retransmission."""
    tcp["retransmits"] += 1
    tcp["unconfirmed_copies"] = max(tcp["unconfirmed_copies"], 0) + 1
    tcp["first_resent_at"] = min(tcp["first_resent_at"], now)


@outlined
def _judge_probe(tcp: Connection, ack: Segment, has_advanced: bool) -> None:
    """Reduces the window if a tail loss probe has repaired a loss (RFC 8985, section 7.4)."""
    was_needless = ack["duplicate"] == tcp["probe_end"] - 1 or not tcp["probe_was_copy"]
    if was_needless or not (has_advanced or tcp["newly_delivered"]):
        tcp["probe_end"] = NONE
    elif ack["number"] > tcp["probe_end"]:
        _begin_reduction(tcp)
        tcp["cwnd"], tcp["undo_from"], tcp["state"] = tcp["ssthresh"], NONE, NORMAL


@outlined
def _end_or_undo(tcp: Connection, ring: Ring, ack: Segment, has_advanced: bool) -> bool:
    """Leaves a state that has done its work, or was a mistake. Returns whether to seek losses."""
    state, may_undo = tcp["state"], tcp["undo_from"] != NONE
    were_duplicates = may_undo and not tcp["unconfirmed_copies"]
    was_late = may_undo and has_advanced and ack["echo"] < tcp["first_resent_at"]
    is_over = tcp["unacknowledged"] >= tcp["recovery_end"] + (state == MARKED)
    if state == RECOVERY and was_late and not is_over:
        tcp["has_seen_reordering"] = True
        if tcp["resent"]:  # wait and see whether the other segments were only late too
            return False
    if state != MARKED and (were_duplicates or (was_late and state != NORMAL)):
        if state == TIMED_OUT or (was_late and not is_over):
            scoreboard.unmark_losses(tcp, ring)
        _undo(tcp)
    elif state != NORMAL and is_over:
        tcp["state"] = NORMAL
        if state != TIMED_OUT:
            tcp["cwnd"] = tcp["ssthresh"]
        if state != MARKED:
            tcp["reorder_steps_last"] -= 1
            if tcp["reorder_steps_last"] <= 0:
                tcp["reorder_steps"] = 1
    return True


@outlined
def take_ack(tcp: Connection, ring: Ring, ack: Segment, has_advanced: bool, now: int) -> None:
    """Sets the state and the window, once the scoreboard has taken this acknowledgement."""
    if ack["duplicate"] != NONE:
        if ack["duplicate"] != tcp["probe_end"] - 1:
            scoreboard.widen_reordering_window(tcp)
        if ack["duplicate"] >= tcp["undo_from"] and tcp["unconfirmed_copies"] > 0:
            tcp["unconfirmed_copies"] -= 1
    if NONE != tcp["probe_end"] <= ack["number"]:
        _judge_probe(tcp, ack, has_advanced)
    if ack["ecn_flag"]:
        tcp["prior_ssthresh"] = 0  # there was congestion, whatever became of the segments
    if _end_or_undo(tcp, ring, ack, has_advanced):
        scoreboard.detect_losses(tcp, ring, now)
        if tcp["lost"] and (tcp["state"] < RECOVERY or _fails_again(tcp)):
            _begin_recovery(tcp, ack["ecn_flag"])
        elif ack["ecn_flag"] and tcp["state"] == NORMAL:
            _begin_reduction(tcp)
            tcp["state"], tcp["undo_from"] = MARKED, NONE

    if not tcp["newly_delivered"]:
        return
    if tcp["state"] == MARKED or tcp["state"] == RECOVERY:
        _reduce_proportionally(tcp, tcp["newly_delivered"], has_advanced and not tcp["newly_lost"])
    elif has_advanced or tcp["has_seen_reordering"]:
        window.grow(tcp, tcp["newly_delivered"], now)


@outlined
def _fails_again(tcp: Connection) -> bool:
    """Whether a retransmission was lost in the slow start after a timeout."""
    return bool(tcp["state"] == TIMED_OUT and tcp["lost_a_copy"])


@outlined
def end_reordering_window(tcp: Connection, ring: Ring, now: int) -> None:
    """Gives up on the segments that later ones have overtaken."""
    tcp["newly_lost"] = 0
    scoreboard.detect_losses(tcp, ring, now)
    if tcp["newly_lost"] and tcp["state"] < RECOVERY:
        _begin_recovery(tcp, 0)
        _reduce_proportionally(tcp, 1, False)


@outlined
def time_out(tcp: Connection, ring: Ring, now: int) -> None:
    """Starts again from one segment. Further timeouts in a row leave the threshold alone."""
    scoreboard.mark_timed_out(tcp, ring, now)
    if tcp["state"] == NORMAL or (tcp["state"] == TIMED_OUT and not tcp["timeouts"]):
        tcp["prior_ssthresh"] = window.remembered_threshold(tcp)
        _begin_reduction(tcp)
        _begin_episode(tcp)
    tcp["cwnd"], tcp["growth_credit"] = in_flight(tcp) + 1, 0
    tcp["state"], tcp["recovery_end"], tcp["probe_end"] = TIMED_OUT, tcp["next"], NONE
    cubic.forget(tcp)
