"""A control channel that is slow or loses messages, against times that are worked out by hand."""

import itertools
import math

import numpy as np
import pytest
from bench import emulate
from control_bench import (
    CUT,
    FIRST_CONTROLLER,
    INGRESS,
    LAST_CONTROLLER,
    delays_ms,
    source_routing_ms,
    still_grid,
    times_ms,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support import sites

import miniorbit
from miniorbit._control_channel import ChannelSettings, ControlChannel
from miniorbit.routing.building_blocks.status import Status
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.world import World

WORLD = World(still_grid(1))
DELAY = delays_ms(WORLD, without=CUT)
STEPS = {"idlb": 1, "idlb-plain": 1, "sspf": 2, "spf": 4}  # the controllers that act in turn
ONE_CUT = [{"at_s": 2.3, "link": CUT}]


def channel(rate_bps=math.inf, loss=0.0, compute_s=0.0):
    """Satellites 0 and 1 are one cluster, whose controller is on 0."""
    return ControlChannel(
        ChannelSettings(rate_bps, loss, 0.2, compute_s, 1, [0, 0], [0], 80, 576), ""
    )


def test_messages_queue_for_the_rate_after_the_computing_time():
    slow = channel(rate_bps=8000, compute_s=0.2)
    arrivals_s = [slow.to_switch(1, 1.0, 0.01, 100) for _ in range(3)]
    assert arrivals_s == pytest.approx([1.31, 1.41, 1.51])
    assert slow.from_switch(1, 1.0, 0.01, 100) == pytest.approx(1.11)
    assert slow.to_switch(0, 1.0, 0.0, 100) == pytest.approx(1.2)  # on board


def test_each_loss_costs_one_timeout_and_is_counted():
    lossy, count = channel(loss=0.1), 20_000
    losses = [(lossy.to_switch(1, 10 * n, 0, 128) - 10 * n) / 0.2 for n in range(count)]
    assert losses == pytest.approx(np.round(losses), abs=1e-6)
    assert np.mean(losses) == pytest.approx(0.1 / 0.9, abs=0.01)  # four standard errors
    assert lossy.retransmissions.messages == {(0, 1): round(sum(losses))}
    assert lossy.retransmissions.bytes == {(0, 1): 128 * round(sum(losses))}


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(0, 0.3), st.floats(0, 0.1)), max_size=30), st.floats(0, 0.9))
def test_a_connection_keeps_its_order_and_never_beats_light(messages, loss):
    lossy, now, last_s = channel(rate_bps=1e5, loss=loss), 0, 0
    for gap_s, delay_s in messages:
        now += gap_s
        arrival_s = lossy.to_switch(1, now, delay_s, 128)
        assert arrival_s >= last_s and arrival_s > now + delay_s
        last_s = arrival_s


def simulate(folder, app, duration_s, **tables):
    return miniorbit.simulate(still_grid(duration_s, **tables), app, out=folder)


def idlb_wait_ms():
    return 1000 * Knowledge(WORLD.scenario).cluster_delay_s


def usual_ms(app):
    """See test_convergence.py."""
    if app.endswith("spf"):
        return source_routing_ms(WORLD, app)
    return DELAY[LAST_CONTROLLER, CUT].sum() + idlb_wait_ms()


@pytest.mark.parametrize("app", STEPS)
def test_convergence_rises_by_the_computing_time_of_each_controller_in_turn(app, tmp_path):
    run = simulate(tmp_path, app, 4, failures=ONE_CUT, routing={"compute_ms": 200})
    assert times_ms(run, "failure") == [pytest.approx(usual_ms(app) + 200 * STEPS[app], abs=0.01)]
    assert "retransmissions" not in run.summary["signalling"]["counted"]


def test_convergence_rises_by_the_sending_time_of_each_message_in_turn(tmp_path):
    run = simulate(tmp_path, "sspf", 4, failures=ONE_CUT, routing={"control_rate_mbps": 0.1})
    notice, failed_link, rule = 80, 8 + 2 * 4, 128
    rise_ms = 8 * (notice + failed_link + rule) / 100
    assert times_ms(run, "failure") == [pytest.approx(usual_ms("sspf") + rise_ms, abs=0.01)]


def expected_with_loss_ms(app, rules):
    """The mean over many throws of the dice, for the chain of messages that the app needs."""
    random, throws = np.random.default_rng(0), 50_000

    def trip(near, far):
        return DELAY[near, far] + 200 * (random.geometric(0.9, throws) - 1) * (near != far)

    first, second = np.sort([trip(end, LAST_CONTROLLER) for end in CUT], axis=0)
    if app.startswith("idlb"):
        # A notice that misses the update needs another. Then come the rules, all at once.
        update = np.where(second > first + idlb_wait_ms(), second, first) + idlb_wait_ms()
        members = itertools.islice(itertools.cycle(WORLD.clusters.members[3][::-1]), rules)
        return (update + np.max([trip(LAST_CONTROLLER, s) for s in members], axis=0)).mean()
    heard = first + trip(LAST_CONTROLLER, FIRST_CONTROLLER)
    if app == "sspf":
        return (heard + trip(FIRST_CONTROLLER, INGRESS)).mean()
    confirmed, installed = [], []
    for controller, satellites in {13: [7, 6, 14, 22], LAST_CONTROLLER: [30, 38, 46]}.items():
        asked = heard + trip(FIRST_CONTROLLER, controller)
        confirmed.append(asked + trip(controller, FIRST_CONTROLLER))
        installed += [asked + trip(controller, satellite) for satellite in satellites]
    switched = np.max(confirmed, axis=0) + trip(FIRST_CONTROLLER, INGRESS)
    return np.max([switched, *installed], axis=0).mean()


@pytest.mark.slow
@pytest.mark.parametrize("app", STEPS)
def test_convergence_rises_by_the_timeouts_along_the_chain_of_messages(app, tmp_path):
    cuts = [{"at_s": 2.3 + 4 * n, "duration_s": 2, "link": CUT} for n in range(100)]
    run = simulate(tmp_path, app, 403, failures=cuts, routing={"control_loss": 0.1})
    measured, table = times_ms(run, "failure"), run.tables["convergence"]
    rules = min(
        n for n, kind in zip(table["rules"], table["kind"], strict=True) if kind == "failure"
    )
    margin_ms = 3 * np.std(measured) / math.sqrt(len(measured))
    assert len(measured) == len(cuts)
    assert np.mean(measured) == pytest.approx(expected_with_loss_ms(app, rules), abs=margin_ms)
    assert np.mean(measured) > usual_ms(app) + margin_ms
    counted = run.summary["signalling"]["counted"]
    retransmissions = counted.pop("retransmissions")
    assert retransmissions / sum(counted.values()) == pytest.approx(0.1 / 0.9, rel=0.25)


def all_pairs(duration_s, routing):
    places = sites(west=(10, 5), east=(15, 140), north=(60, 70), south=(-40, -100))
    pings = [
        {"source": a["name"], "destination": b["name"], "interval_s": 0.1}
        for a, b in itertools.combinations(places, 2)
    ]
    grid = still_grid(duration_s, failures=ONE_CUT, routing=routing)
    return miniorbit.load_scenario(grid, {"ground.sites": places, "traffic.pings": pings})


def lost_pings_s(run):
    """When each lost ping was sent. Every pair must still get replies at the end."""
    table = run.tables["pings"]
    rows = list(zip(table["ping"], table["time_s"], table["rtt_ms"], strict=True))
    assert len({ping for ping, s, rtt in rows if rtt and s > run.scenario.run_s - 1.5}) == 6
    return [time_s for _, time_s, rtt_ms in rows if rtt_ms is None]


@pytest.mark.parametrize("routing", [{"control_loss": 0.1}, {"compute_ms": 200}], ids=str)
@pytest.mark.parametrize("app", STEPS)
def test_every_pair_is_delivered_except_while_a_failure_is_mended(app, routing, tmp_path):
    run = miniorbit.simulate(all_pairs(10, routing), app, out=tmp_path)
    (mending_ms,) = times_ms(run, "failure")
    # A ping that sets out up to a round trip earlier may meet the cut.
    longest_s = max(filter(None, run.tables["pings"]["rtt_ms"])) / 1000
    assert all(2.3 - longest_s < s < 2.3 + mending_ms / 1000 for s in lost_pings_s(run))
    assert {cause for cause, count in run.summary["drops"].items() if count} <= {"link_down"}


def test_a_seed_always_loses_the_same_messages(tmp_path):
    lossy = all_pairs(4, {"control_loss": 0.3})
    one, again = (miniorbit.simulate(lossy, "spf", out=tmp_path / name) for name in "ab")
    assert one.summary["signalling"]["counted"]["retransmissions"]
    assert (one.summary["signalling"], one.tables["pings"]) == (
        again.summary["signalling"],
        again.tables["pings"],
    )


@pytest.fixture
def updates(monkeypatch):
    """For each update of cluster 0: the nodes that sent no report, and those flagged as failed."""
    seen, check, monitored = (
        [],
        Status.check,
        {*WORLD.clusters.members[0], *WORLD.clusters.interface_nodes[0]},
    )

    def watched(status, reports):
        check(status, reports)
        if set(status._monitored) == monitored:
            seen.append((monitored - set(reports.satellites), set(status.inactive)))

    monkeypatch.setattr(Status, "check", watched)
    return seen


def test_a_node_with_no_update_twice_in_a_row_is_flagged_until_it_reports_again(updates, tmp_path):
    run = simulate(
        tmp_path, "idlb-plain", 20, routing={"control_loss": 0.3, "control_timeout_ms": 300}
    )
    for (missing_before, _), (missing, flagged) in itertools.pairwise(updates):
        assert flagged == missing_before & missing
    ever_flagged = set().union(*(flagged for _, flagged in updates))
    own = set(WORLD.clusters.members[0])
    assert ever_flagged & own and ever_flagged - own  # both n_c and n_int
    assert ever_flagged - updates[-1][1]
    assert times_ms(run, "report")  # the flags changed routes, though nothing was overloaded


@pytest.mark.parametrize(("rate_mbps", "in_time"), [(0.02, True), (0.005, False)])
def test_a_report_misses_its_update_if_the_channel_is_too_slow(
    rate_mbps, in_time, updates, tmp_path
):
    """A poll and its report are 656 bytes, which take 0.26 s or 1.05 s. The limit is 0.7 s."""
    simulate(tmp_path, "idlb-plain", 3, routing={"control_rate_mbps": rate_mbps})
    off_board = set(WORLD.clusters.members[0]) - {FIRST_CONTROLLER}
    assert updates[1][1] & off_board == (set() if in_time else off_board)


@pytest.mark.emulator
@pytest.mark.slow
def test_on_real_switches_a_slow_and_lossy_channel_delays_the_rules_but_delivers(tmp_path):
    routing = {"control_loss": 0.1, "control_timeout_ms": 50, "compute_ms": 200}
    run = emulate(all_pairs(6, routing), "idlb", tmp_path)
    (measured,) = times_ms(run, "failure")
    # Ten timeouts would need a run of losses that no seed is likely to have.
    assert usual_ms("idlb") + 200 - 1 < measured < usual_ms("idlb") + 200 + 10 * 50 + 300
    assert all(s < 2.3 + measured / 1000 for s in lost_pings_s(run))
    counted = run.summary["signalling"]["counted"]
    retransmissions = counted.pop("retransmissions")
    assert 0.02 < retransmissions / sum(counted.values()) < 0.3  # few messages, so a wide margin
