"""Each way in which the machine can spoil an emulation fails its verdict."""

import pytest

from miniorbit.topology.measure.fidelity import verdict

PUNCTUAL = {"p50": 0.02, "p99": 0.3, "max": 4}
UNMEASURED = dict.fromkeys(PUNCTUAL)
STALL = {"length_ms": 200, "at_s": 5, "part": "the control proxy (relay.py)"}
WAITING = {
    "clock_waits": True,
    "controller_is_outside": False,
    "waited_share": 0.5,
    "longest_stall": STALL,
    "tcp_waits_ms": UNMEASURED,
}
SOUND = {
    "packets_lost_by_machine": 0,
    "surplus_packets": 0,
    "packets_that_missed_their_turn": 0,
    "processor_time_stolen": 0,
    **dict.fromkeys(
        [
            "packet_lateness_ms",
            "host_packet_lateness_ms",
            "link_update_lateness_ms",
            "control_lag_ms",
        ],
        PUNCTUAL,
    ),
}


@pytest.mark.parametrize(
    ("figures", "reason"),
    [
        (
            {"host_packet_lateness_ms": PUNCTUAL | {"p99": 900}},
            "1% of the hosts' packets were late by 900 ms",
        ),
        ({"packets_lost_by_machine": 1}, "the machine lost 1 of 50,000 packets"),
        ({"surplus_packets": 1}, "1 more packets arrived or were dropped than were sent"),
        (
            {"packets_that_missed_their_turn": 60},
            "60 of 50,000 packets were too late for their turn",
        ),
        ({"packets_refused_by_hosts": 1}, "a host's interface refused 1 packets"),
        ({"packets_lost_at_sockets": 1}, "1 packets overflowed"),
        ({"packets_too_long": 1}, "1 of the hosts' packets were too long"),
        ({"unanswered_probes": 1}, "1 probes of the control round trip were never answered"),
        ({"longest_stall": STALL}, "a stall of 0.2 s at 5 s, in the control proxy (relay.py)"),
        (
            {"control_probes": 160, "control_lag_ms": PUNCTUAL | {"max": 300}},
            "one of only 160 control round trips was slowed by 300 ms",
        ),
    ],
)
def test_one_bad_figure_is_enough(figures, reason):
    found = verdict(SOUND | figures, 50_000, 1)
    assert (found["verdict"], len(found["reasons"])) == ("fell behind", 1)
    assert reason in found["reasons"][0]


def test_copies_that_an_ordinary_app_may_have_made_are_not_held_against_the_machine():
    flooding = {"packets_lost_by_machine": None, "surplus_packets": 900}
    assert verdict(SOUND | flooding, 50_000, 1)["verdict"] == "kept up"


def test_one_slow_probe_in_a_thousand_is_within_the_99th_percentile():
    figures = {"control_probes": 1000, "control_lag_ms": PUNCTUAL | {"max": 300}}
    assert verdict(SOUND | figures, 50_000, 1)["verdict"] == "kept up"


@pytest.mark.parametrize(
    "figures",
    [{"packet_lateness_ms": UNMEASURED}, {"control_lag_ms": UNMEASURED}, {"control_probes": 3}],
)
def test_without_samples_a_run_has_not_kept_up(figures):
    found = verdict(SOUND | figures, 50_000, 1)
    assert (found["verdict"], len(found["reasons"])) == ("no evidence", 1)


def test_waits_that_nothing_could_feel_do_not_count():
    assert verdict(SOUND | WAITING, 50_000, 1)["verdict"] == "kept up"


@pytest.mark.parametrize(
    ("figures", "reason", "affected"),
    [
        ({"tcp_waits_ms": PUNCTUAL | {"max": 200}}, "saw a stall of 0.2 s at 5 s", "TCP flows"),
        ({"tcp_waits_ms": PUNCTUAL | {"p50": 3}}, "waited 3 ms or more while half", "TCP flows"),
        ({"controller_is_outside": True}, "saw a stall of 0.2 s", "controller's own timers"),
        (
            {"controller_is_outside": True, "longest_stall": None},
            "waited for 50% of the time",
            "controller's own timers",
        ),
    ],
)
def test_what_cannot_wait_has_its_waits_judged_and_its_figures_named(figures, reason, affected):
    found = verdict(SOUND | WAITING | figures, 50_000, 1)
    ((said,), (named,)) = found["reasons"], found["affected"]
    assert (found["verdict"], reason in said, affected in named) == ("fell behind", True, True)
