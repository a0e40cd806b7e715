"""Each way in which the machine can spoil an emulation fails its verdict."""

from types import SimpleNamespace

import pytest
from bench import keeping_up

from miniorbit.topology.measure.fidelity import verdict

PUNCTUAL = {"p50": 0.02, "p99": 0.3, "max": 4}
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
    ],
)
def test_one_bad_figure_is_enough(figures, reason):
    found = verdict(SOUND | figures, 50_000, 1)
    assert (found["verdict"], len(found["reasons"])) == ("fell behind", 1)
    assert reason in found["reasons"][0]


def test_copies_that_an_ordinary_app_may_have_made_are_not_held_against_the_machine():
    flooding = {"packets_lost_by_machine": None, "surplus_packets": 900}
    assert verdict(SOUND | flooding, 50_000, 1)["verdict"] == "kept up"


def test_the_emulators_tests_try_again_after_lateness_but_not_after_a_lost_packet():
    def runs_with(figures):
        def start(slowdown):
            mine = SOUND | (figures if slowdown == 1 else {})
            return {
                "run": SimpleNamespace(summary={"fidelity": verdict(mine, 100, slowdown) | mine})
            }

        return start

    with pytest.warns(UserWarning, match="trying again at slowdown 2"):
        keeping_up(runs_with({"packet_lateness_ms": PUNCTUAL | {"p99": 30}}), 1)
    with pytest.raises(AssertionError):
        keeping_up(runs_with({"packets_lost_by_machine": 1}), 1)
