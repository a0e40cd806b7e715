"""The sending end: the handshake, which segment goes next and when, and the timers."""

from miniorbit.simulator._tcp import cubic, recovery, round_trip, scoreboard, window
from miniorbit.simulator._tcp.records import (
    CLOSED,
    CONNECTING,
    DATA,
    ENDLESS,
    ESTABLISHED,
    MS,
    NEVER,
    RECOVERY,
    SENDER_ALARM,
    SENDER_READY,
    SYN,
    Connection,
    Ring,
    Segment,
    in_flight,
    outstanding,
)
from miniorbit.simulator._tcp.round_trip import FIRST_RTO, LEAST_MARGIN, LONGEST_RTO
from miniorbit.simulator.state import NONE, outlined

# Linux's tcp_syn_linear_timeouts, that plus tcp_syn_retries, and tcp_retries2.
EVEN_SYN_TIMEOUTS, MOST_SYN_TIMEOUTS, MOST_TIMEOUTS = 4, 10, 15
NOTHING, HANDSHAKE, NEW_DATA, OLD_DATA = range(4)
"""What `send` has written."""


@outlined
def connect(tcp: Connection, now: int) -> None:
    """Sets up a connection that has only its settings so far. Its SYN is then ready."""
    tcp["cwnd"], tcp["ssthresh"], tcp["rto"] = window.INITIAL_WINDOW, ENDLESS, FIRST_RTO
    tcp["timeout_at"] = tcp["probe_at"] = tcp["reorder_at"] = tcp["min_rtt"] = NEVER
    tcp["oldest"] = tcp["newest"] = tcp["undo_from"] = tcp["probe_end"] = NONE
    tcp["reorder_steps"], tcp["last_sent_at"] = 1, now - tcp["port_gap"]
    tcp["first_arrival_at"], tcp["last_arrival_at"] = NEVER, -NEVER
    cubic.forget(tcp)


@outlined
def take_syn_ack(tcp: Connection, segment: Segment, now: int) -> None:
    """Completes the handshake. The first segment of data acknowledges the SYN-ACK."""
    if tcp["phase"] == CONNECTING:
        tcp["phase"], tcp["timeout_at"], tcp["timeouts"] = ESTABLISHED, NEVER, 0
        tcp["established_at"] = tcp["window_full_at"] = now
        tcp["last_sent_at"] = now - tcp["port_gap"]
        round_trip.note_least(tcp, now - segment["echo"], now)
        round_trip.measure(tcp, now - segment["echo"])


@outlined
def _plan_probe(tcp: Connection, now: int) -> None:
    """If acknowledgements stop, a tail loss probe calls for one before the timeout (RFC 8985)."""
    tcp["probe_at"] = NEVER
    if outstanding(tcp) and tcp["state"] < RECOVERY and not tcp["sacked"]:
        ack_delay = LEAST_MARGIN if outstanding(tcp) == 1 else 2 * MS
        tcp["probe_at"] = min(now + 2 * tcp["srtt"] + ack_delay, tcp["timeout_at"])


@outlined
def take_ack(tcp: Connection, ring: Ring, ack: Segment, now: int) -> None:
    """Takes an acknowledgement."""
    has_advanced = ack["number"] > tcp["unacknowledged"]
    scoreboard.take_ack(tcp, ring, ack, now)
    if tcp["oldest_sample"] != NONE and not tcp["acked_a_copy"]:
        round_trip.note_least(tcp, tcp["newest_sample"], now)
        round_trip.measure(tcp, tcp["oldest_sample"])
        if tcp["is_cubic"]:
            cubic.note_delay(tcp, tcp["newest_sample"], now)
    elif has_advanced and tcp["newly_delivered"]:  # only the timestamp says which copy arrived
        round_trip.measure(tcp, now - ack["echo"])
    recovery.take_ack(tcp, ring, ack, has_advanced, now)
    if has_advanced:
        tcp["timeouts"] = tcp["owes_probe"] = 0
        tcp["timeout_at"] = now + tcp["rto"] if outstanding(tcp) else NEVER
    if has_advanced or tcp["sacked"]:
        _plan_probe(tcp, now)


@outlined
def take_alarm(tcp: Connection, ring: Ring, now: int) -> None:
    """Acts on whichever of the sender's three timers has run out."""
    if tcp["reorder_at"] <= now:
        recovery.end_reordering_window(tcp, ring, now)
    elif tcp["probe_at"] <= now:
        tcp["probe_at"] = NEVER
        if tcp["probe_end"] == NONE and tcp["state"] < RECOVERY:
            tcp["owes_probe"], tcp["timeout_at"] = True, now + tcp["rto"]
    elif tcp["timeout_at"] <= now:
        if tcp["phase"] == CONNECTING:
            backs_off = tcp["timeouts"] >= EVEN_SYN_TIMEOUTS and not tcp["redials"]
            gives_up = tcp["timeouts"] >= MOST_SYN_TIMEOUTS and not tcp["redials"]
        else:
            backs_off, gives_up = True, tcp["timeouts"] >= MOST_TIMEOUTS
            recovery.time_out(tcp, ring, now)
        tcp["timeouts"] += 1
        tcp["rto"] = min(tcp["rto"] << backs_off, LONGEST_RTO)
        tcp["timeout_at"] = tcp["probe_at"] = tcp["reorder_at"] = NEVER
        tcp["owes_probe"] = False
        if gives_up:
            tcp["phase"] = CLOSED


@outlined
def new_data_at(tcp: Connection, now: int) -> int:
    """When the application has the next new segment, but not before `now`. NEVER after its last."""
    written_at = max(tcp["established_at"] + tcp["next"] * tcp["write_every"], now)
    is_too_late = written_at - tcp["established_at"] > tcp["write_for"]
    return NEVER if is_too_late or tcp["next"] >= tcp["segments"] else int(written_at)


@outlined
def _ready_at(tcp: Connection, now: int) -> int:
    """When the next segment can leave, unless an acknowledgement or an alarm comes first."""
    if tcp["phase"] != ESTABLISHED:
        return now if tcp["phase"] == CONNECTING and tcp["timeout_at"] == NEVER else NEVER
    port_free_at = int(max(tcp["last_sent_at"] + tcp["port_gap"], now))
    has_room = in_flight(tcp) < tcp["cwnd"]
    if tcp["owes_probe"] or (has_room and tcp["lost"] > tcp["resent"]):
        return port_free_at
    if has_room and outstanding(tcp) < tcp["receive_window"]:
        return new_data_at(tcp, port_free_at)
    return NEVER


@outlined
def _send_data(tcp: Connection, ring: Ring, segment: Segment, now: int) -> int:
    number, is_probe = tcp["next"], tcp["owes_probe"]
    if tcp["lost"] > tcp["resent"]:
        number, is_probe = scoreboard.next_lost(tcp, ring), False
    elif new_data_at(tcp, now) > now or outstanding(tcp) >= tcp["receive_window"]:
        number -= 1  # a probe repeats the last segment if there is no new one
        if tcp["sacked"] or tcp["lost"]:  # an acknowledgement has come after all
            tcp["owes_probe"] = False
            return NOTHING
    is_new = number == tcp["next"]
    if not outstanding(tcp):
        window.restart_after_idling(tcp, now)
    if number == tcp["unacknowledged"] or tcp["timeout_at"] == NEVER:
        tcp["timeout_at"] = now + tcp["rto"]
    scoreboard.note_sent(tcp, ring, number, now)
    tcp["last_sent_at"], tcp["owes_probe"] = now, False
    tcp["prr_sent"] += 1
    segment["kind"], segment["number"], segment["ecn_flag"] = DATA, number, 0
    if is_probe:
        tcp["probe_end"], tcp["probe_was_copy"] = tcp["next"], not is_new
    if not is_new:
        recovery.note_resent(tcp, now)
        return OLD_DATA
    segment["ecn_flag"], tcp["owes_cwr"] = tcp["owes_cwr"] & tcp["uses_ecn"], False
    window.note_use(tcp, new_data_at(tcp, now) == now, now)
    if not is_probe:
        _plan_probe(tcp, now)
    return NEW_DATA


@outlined
def send(tcp: Connection, ring: Ring, segment: Segment, now: int) -> int:
    """Writes the next segment if one can leave now, and sets the sender's timers."""
    sent = NOTHING
    if _ready_at(tcp, now) == now:
        segment["sent_at"] = now
        if tcp["phase"] == CONNECTING:
            sent, segment["kind"], tcp["timeout_at"] = HANDSHAKE, SYN, now + tcp["rto"]
        else:
            sent = _send_data(tcp, ring, segment, now)
    tcp["due"][SENDER_READY] = _ready_at(tcp, now)
    tcp["due"][SENDER_ALARM] = min(tcp["timeout_at"], tcp["probe_at"], tcp["reorder_at"])
    return sent
