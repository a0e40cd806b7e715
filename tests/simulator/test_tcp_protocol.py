"""The simulator's TCP over a toy link. The expected values come from the RFCs and from Linux."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_path import LOSE, MARK, ToyPath, first_copies

from miniorbit.simulator._tcp.records import ACK, CLOSED, DATA, ENDLESS, MS, SYN

BOTH = pytest.mark.parametrize(("is_cubic", "beta"), [(0, 0.5), (1, 0.7)], ids=["reno", "cubic"])


def per_round(path):
    """The segments sent in each round trip of 100 ms after the handshake."""
    counts = Counter(int(sent.ms // 100) for sent in path.of_kind(DATA))
    return [counts[number] for number in range(1, max(counts) + 1)]


def test_slow_start_begins_with_ten_segments_and_doubles():
    assert per_round(ToyPath(packet_ms=0.01).run(499)) == [10, 20, 40, 80]


def test_the_receiver_answers_the_first_16_segments_at_once_and_then_every_second():
    path = ToyPath(segments=41).run(1000)
    acks = path.of_kind(ACK)
    assert [ack.number for ack in acks] == [*range(1, 17), *range(18, 41, 2), 41]
    assert acks[-1].ms - path.tcp["last_progress_at"] / MS == pytest.approx(40)


def test_sack_blocks_come_newest_first_and_merge():
    path = ToyPath(first_copies({1: LOSE, 3: 0.45, 5: LOSE}), segments=8).run(199)
    assert [ack.blocks for ack in path.of_kind(ACK)] == [
        [],
        [(2, 3)],
        [(4, 5), (2, 3)],
        [(6, 7), (4, 5), (2, 3)],
        [(6, 8), (4, 5), (2, 3)],
        [(2, 5), (6, 8)],
    ]


@BOTH
def test_the_losses_of_one_window_are_repaired_in_one_round_trip_and_cost_one_reduction(
    is_cubic, beta
):
    lost = dict.fromkeys((100, 103, 110), LOSE)
    path = ToyPath(first_copies(lost), is_cubic=is_cubic).run(690)
    assert [sent.number for sent in path.resent] == list(lost)
    assert path.resent[-1].ms - path.resent[0].ms < 10
    assert path.tcp["ssthresh"] == int(beta * 110)  # 10, and one for each segment that had arrived
    assert path.tcp["cwnd"] == pytest.approx(path.tcp["ssthresh"], abs=2)
    # In that round trip, the ACKs of 30 segments each release two. The 47 after the first loss
    # release their share of one each (RFC 6937).
    assert per_round(path)[4] == pytest.approx(2 * 30 + beta * 47, abs=3)


def test_reno_adds_one_segment_in_each_round_trip():
    path = ToyPath(first_copies({40: LOSE}), packet_ms=0.001).run(1050)
    before = int(path.tcp["cwnd"])
    assert path.run(3050).tcp["cwnd"] - before == pytest.approx(20, abs=1)


def test_cubic_follows_its_curve_back_to_the_window_of_the_loss():
    path = ToyPath(first_copies({190: LOSE}), rtt_ms=400, packet_ms=0.001, is_cubic=1).run(12_000)
    began_s = path.resent[0].ms / 1000 + 0.4
    plateau_s = (200 * 0.3 / 0.4) ** (1 / 3)
    times_s, windows = np.array([(s.ms / 1000 - began_s, s.cwnd) for s in path.of_kind(DATA)]).T
    for at_s in (2, 4, plateau_s, 9):
        expected = 200 + 0.4 * (at_s - plateau_s) ** 3
        assert np.interp(at_s, times_s, windows) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    ("packet_ms", "threshold"),
    [
        (2.5, 160 + 2 * 8),  # the round of 160 is the first to begin behind a queue; 8 ACKs show it
        (0.5, 160 + 100),  # the ACKs for 100 segments make a train of half a round trip
    ],
    ids=["delay", "train"],
)
def test_hystart_ends_cubics_slow_start_but_not_renos(packet_ms, threshold):
    cubic, reno = (ToyPath(packet_ms=packet_ms, is_cubic=on).run(900) for on in (1, 0))
    assert cubic.tcp["ssthresh"] == pytest.approx(threshold, abs=5)
    assert reno.tcp["ssthresh"] == ENDLESS


def test_a_probe_repairs_a_lost_tail_before_the_timeout():
    path = ToyPath(first_copies({8: LOSE, 9: LOSE}), segments=10).run(2000)
    probe, repair = path.resent
    assert (probe.number, repair.number) == (9, 8)
    assert probe.ms == pytest.approx(200 + 2 * 100, abs=5)  # two round trips after the last ACK
    assert path.tcp["expected"] == 10


def test_timeouts_begin_200_ms_above_the_round_trip_and_double_until_the_sender_gives_up():
    path = ToyPath(lambda sent: LOSE if sent.ms > 5000 else None, write_every=10 * MS).run(2e6)
    head = [sent for sent in path.resent if sent.number == path.tcp["unacknowledged"]]
    assert {sent.cwnd for sent in head} == {1}
    doubling = [min(305 * 2**n, 120_000) for n in range(1, 15)]
    assert np.diff([sent.ms for sent in head]) == pytest.approx(doubling, rel=0.03)
    assert path.tcp["phase"] == CLOSED


def test_a_syn_is_repeated_as_linux_does():
    path = ToyPath(lambda sent: LOSE).run(1e6)
    assert [sent.ms / 1000 for sent in path.of_kind(SYN)] == [0, 1, 2, 3, 4, 5, 7, 11, 19, 35, 67]


@BOTH
def test_reordering_costs_a_retransmission_only_the_first_time(is_cubic, beta):
    path = ToyPath(first_copies({40: 10, 200: 10}), is_cubic=is_cubic, segments=300).run(2000)
    assert [sent.number for sent in path.resent] == [40]
    assert [ack.duplicate for ack in path.of_kind(ACK) if ack.duplicate >= 0] == [40]
    assert path.tcp["ssthresh"] > 300  # the reduction was undone


def test_duplicates_widen_the_reordering_window_until_it_covers_the_delay():
    late = dict.fromkeys(range(100, 3000, 200), 60)
    path = ToyPath(first_copies(late), write_every=2 * MS, segments=3000).run(10_000)
    assert 2 <= len(path.resent) <= 4  # a quarter of the round trip is added each time
    assert path.resent[-1].number < 1000


def test_a_needless_timeout_is_undone():
    def stall(sent):
        return 0.99 * (2900 - sent.ms) if sent.kind == ACK and 2000 < sent.ms < 2900 else None

    path = ToyPath(stall, receive_window=40, packet_ms=1).run(3500)
    assert 1 in {sent.cwnd for sent in path.resent}
    assert len(path.resent) <= 3
    assert path.tcp["cwnd"] >= 40


@BOTH
def test_marks_reduce_the_window_once_in_a_round_trip_and_nothing_is_resent(is_cubic, beta):
    marks = first_copies(dict.fromkeys((100, 103, 110), MARK))
    path = ToyPath(marks, is_cubic=is_cubic, uses_ecn=1).run(1000)
    assert path.resent == []
    assert path.tcp["ssthresh"] == pytest.approx(beta * 110, abs=1)
    assert not path.tcp["echoes_congestion"]


def test_only_new_data_may_be_marked():
    path = ToyPath(first_copies({3: LOSE}), uses_ecn=1, segments=10).run(1000)
    capable = [(sent.kind, sent.number) for sent in path.sent if sent.is_ecn_capable]
    assert (capable, len(path.resent)) == ([(DATA, number) for number in range(10)], 1)


def test_a_window_that_is_not_used_does_not_grow():
    path = ToyPath(write_every=5 * MS).run(10_000)
    assert 20 <= path.tcp["cwnd"] <= 2 * 23  # 20 segments are under way
    assert path.tcp["expected"] == pytest.approx(9850 / 5, abs=1)


@settings(max_examples=40)
@given(
    st.randoms(use_true_random=True),
    st.sampled_from([0, 0.02, 0.2]),
    st.sampled_from([0, 0.05, 0.5]),
    st.booleans(),
    st.sampled_from([3, 50, 1000]),
)
def test_everything_arrives_and_the_books_balance_whatever_the_path_does(
    random, loss, reordering, is_cubic, window
):
    def mishap(sent):
        if sent.copy < 4 and random.random() < loss:
            return MARK if sent.is_ecn_capable and random.random() < 0.3 else LOSE
        return random.expovariate(1 / 80) if random.random() < reordering else None

    path = ToyPath(mishap, is_cubic=is_cubic, uses_ecn=1, receive_window=window, segments=150)
    tcp = path.run(1e7).tcp
    assert tcp["expected"] == tcp["unacknowledged"] == 150
    assert [tcp[count] for count in ("sacked", "lost", "resent", "waiting", "ring_size")] == [0] * 5
    assert tcp["oldest"] == tcp["newest"] == -1
    assert tcp["retransmits"] == len(path.resent)
    assert loss or reordering or not path.resent
