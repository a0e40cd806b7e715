"""A scenario's changes to links, in the simulator."""

import numpy as np
import pytest
from bench import small
from hypothesis import given, settings
from hypothesis import strategies as st

import miniorbit
from miniorbit.world.shaping import LinkShapes, OneWayLink, Shape, TimedShape

PINGS = [{"source": "paris", "destination": "tokyo", "interval_s": 0.002}]
FLOW = {"source": "paris", "destination": "tokyo", "protocol": "udp", "rate_mbps": 4}
ONLY_BY_7 = [{"link": [1, 0]}, {"link": [1, 2]}]


def simulate(folder, changes, app="spf", **more):
    more = {"duration_s": 6, "failures": ONLY_BY_7, **more}
    return miniorbit.simulate(small(link_changes=changes, **more), app, out=folder)


@pytest.mark.parametrize(
    ("subject", "crossings"),
    [
        ({"link": [1, 7]}, 2),
        ({"link": [7, 1], "direction": "forward"}, 1),
        ({"host": "paris"}, 2),
        ({"host": "tokyo", "direction": "down"}, 1),
    ],
)
def test_a_delay_replaces_the_orbits_and_reorders_nothing(tmp_path, subject, crossings):
    changes = [
        subject | {"at_s": at_s, "duration_s": 1, "delay_ms": ms} for at_s, ms in ((1, 0), (3, 300))
    ]
    pings = simulate(tmp_path, changes, **{"traffic.pings": PINGS}).tables["pings"]
    sent_s, rtt_ms = (np.array(pings[column], float) for column in ("time_s", "rtt_ms"))
    usual, none, long, after = np.interp([0.6, 1.3, 3.2, 5], sent_s, rtt_ms)
    assert long - none == pytest.approx(300 * crossings, abs=0.5)
    assert none < usual - 10
    assert after == pytest.approx(usual, abs=0.5)
    assert (np.diff((sent_s * 1000 + rtt_ms)[sent_s > 0.5]) >= -1e-6).all()


@pytest.mark.parametrize("subject", [{"link": [1, 7]}, {"host": "paris"}, {"host": "tokyo"}])
def test_random_loss_is_a_cause_of_its_own_and_follows_the_seed(tmp_path, subject):
    def summary(seed):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        more = {"seed": seed, "traffic.flows": [FLOW | {"start_s": 1}], "duration_s": 31}
        return simulate(folder, [subject | {"loss": 0.1}], **more).summary

    first = summary(1)
    assert first["drops"]["random_loss"] == pytest.approx(0.1 * first["packets_sent"], rel=0.1)
    assert first["drops"] == summary(1)["drops"] != summary(2)["drops"]


@pytest.mark.parametrize("app", ["idlb", "idlb-reactive"])
def test_a_balancing_policy_leaves_a_link_that_has_become_too_slow(tmp_path, app):
    more = {"traffic.flows": [FLOW], "failures": [], "duration_s": 10}
    usual = simulate(tmp_path / "usual", [], app, **more).tables["paths"]["path"][-1].split()
    slow = {"link": [int(usual[0]), int(usual[1])], "at_s": 4, "rate_mbps": 1}
    run = simulate(tmp_path / "slow", [slow], app, **more)
    assert run.tables["paths"]["path"][-1].split()[:2] != usual[:2]
    lost_s = run.summary["drops"]["isl_buffer"] * 12_000 / 3e6
    assert lost_s < 0.5  # sooner than the next load report could have told it


def test_loads_are_shares_of_the_rate_at_the_time(tmp_path):
    change = {"link": [1, 7], "at_s": 3, "rate_mbps": 5}
    loads = simulate(tmp_path, [change], **{"traffic.flows": [FLOW]}).tables["link_loads"]
    rows = zip(loads["time_s"], loads["satellite"], loads["port"], loads["load"], strict=True)
    load_at = {time_s: load for time_s, *link, load in rows if link == [1, "right"]}
    assert (load_at[2], load_at[5]) == pytest.approx((0.408, 0.815), abs=0.005)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"link": [1, 9], "loss": 0.1}, "satellite 1 has no link to 9"),
        ({"host": "pariss", "loss": 0.1}, "did you mean 'paris'"),
        ({"link": [1, 7]}, "changes nothing"),
        ({"loss": 0.1}, "exactly one of link, host"),
        ({"link": [1, 7], "loss": 5}, "loss: must be"),
        ({"link": [1, 7], "loss": 0.1, "direction": "up"}, "must be one of both, forward"),
    ],
)
def test_a_wrong_change_is_named(tmp_path, change, message):
    with pytest.raises(miniorbit.InputError, match=message):
        simulate(tmp_path, [change])


def test_a_hosts_rate_beyond_its_satellites_is_not_ignored_silently(tmp_path):
    with pytest.warns(miniorbit.InputWarning, match=r"raise links\.downlink_mbps"):
        simulate(tmp_path, [{"host": "paris", "rate_mbps": 20}])


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9), st.integers(0, 3)), max_size=6))
def test_of_overlapping_changes_the_latest_to_begin_wins(changes):
    link, changes = OneWayLink("isl", 0), sorted(changes, key=lambda change: change[0])
    shapes = LinkShapes(
        [
            TimedShape(start, start + length, link, Shape(**{Shape._fields[field]: number + 1}))
            for number, (start, length, field) in enumerate(changes)
        ]
    )
    for now in range(20):
        shapes.advance(now)
        expected = [None] * 4
        for number, (start, length, field) in enumerate(changes):
            if start <= now < start + length:
                expected[field] = number + 1
        assert list(shapes.current.get(link, Shape())) == expected
