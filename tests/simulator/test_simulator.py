"""The simulator's queues, against results known in closed form, and its accounts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, scenario, sites, table

import miniorbit
from miniorbit.apps import BUILT_IN
from miniorbit.routing import Match, Policy, Rule
from miniorbit.simulator.run import Simulation
from miniorbit.world import World

PACKET_S = 1500 * 8 / 10e6


def simulated(settings, policy):
    simulation = Simulation(World(miniorbit.load_scenario(settings, policy.settings)), policy)
    simulation.run_until(round(settings.run_s * 1e9))
    return simulation.measure()


def one_link(tmp_path, rows, duration_s, **links):
    """From a to b over the ISL between satellites 0 and 1, which stand still."""
    (tmp_path / "load.csv").write_text(
        "\n".join(f"a,b,{start},{s},{mbps}" for start, s, mbps in rows)
    )
    return scenario(
        duration_s=duration_s,
        constellation={"planes": 1, "inclination_deg": 90},
        motion={"orbit_speed": 0},
        links={"uplink_mbps": 1e6, "downlink_mbps": 1e6, **links},
        ground={"sites": sites(a=(0, 0), b=(30, 0))},
        traffic={"sessions_file": str(tmp_path / "load.csv")},
    )


@pytest.mark.parametrize("load", [0.5, 0.8])
def test_poisson_arrivals_wait_as_in_an_md1_queue(tmp_path, load):
    arrivals_s = np.cumsum(np.random.default_rng(1).exponential(PACKET_S / load, 100_000))
    rows = [(f"{start:.9f}", 1e-6, 1) for start in arrivals_s]
    settings = one_link(tmp_path, rows, arrivals_s[-1] + 1, buffer_packets=10_000)
    bursts = simulated(settings, BUILT_IN["spf"]).bursts
    assert bursts.delivered.sum() == 100_000
    assert bursts.queueing_ms.mean() / 1000 == pytest.approx(
        load * PACKET_S / (2 * (1 - load)), rel=0.06
    )


def test_an_overloaded_link_loses_the_excess_and_keeps_its_buffer_full(tmp_path):
    measured = simulated(one_link(tmp_path, [(0, 60, 16)], 61, buffer_packets=20), BUILT_IN["spf"])
    assert measured.drops["isl_buffer"] / measured.packets_sent == pytest.approx(
        1 - 10 / 16, abs=1e-3
    )
    waited_packets = measured.bursts.queueing_ms[0] / measured.packets_delivered / 1000 / PACKET_S
    assert 19 < waited_packets <= 20


def test_an_idle_paths_latency_is_its_length_and_its_transmissions(tmp_path):
    bursts = simulated(one_link(tmp_path, [(0, 50, 1)], 51), BUILT_IN["spf"]).bursts
    chord_km = 2 * (6378.137 + 1400) * np.sin(np.pi / 12)
    per_packet = bursts.delivered[0]
    assert bursts.propagation_ms[0] / per_packet == pytest.approx(
        (chord_km + 2800) / 299.79, abs=0.03
    )
    assert bursts.transmission_ms[0] / per_packet == pytest.approx(1.2, abs=1e-3)
    assert bursts.latency_ms[0] / per_packet == pytest.approx(
        (chord_km + 2800) / 299.79 + 1.2, abs=0.1
    )


@pytest.mark.parametrize(("priority_queues", "waits"), [(True, False), (False, True)])
def test_the_first_class_overtakes_only_with_priority_queues(tmp_path, priority_queues, waits):
    ends = {"source": "a", "destination": "b"}
    settings = miniorbit.load_scenario(
        one_link(tmp_path, [(99, 1, 1)], 10, buffer_packets=50, priority_queues=priority_queues),
        {
            "traffic.flows": [ends | {"protocol": "udp", "rate_mbps": 13}],
            "traffic.pings": [ends | {"qos_class": 1, "start_s": 1, "interval_s": 0.0371}],
        },
    )
    (ping,) = simulated(settings, BUILT_IN["spf"]).pings
    assert (np.median([rtt for _, rtt in ping.samples if rtt]) > 46 + 50) == waits


class InCircles(Policy):
    def on_new_flow(self, event, now):
        return [Rule(event.match, 1, 1)]


def test_loops_are_noticed_and_end_at_the_hop_limit(tmp_path):
    measured = simulated(one_link(tmp_path, [(0, 1, 0.12)], 5, hop_limit=40), InCircles)
    assert (measured.packets_sent, measured.drops["hop_limit"], measured.packet_hops) == (
        10,
        10,
        400,
    )
    assert measured.details["loops"] == 10


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from(list(BUILT_IN)),
    st.integers(0, 1000),
    st.sampled_from(["best_of_k", "weighted", "min_cut"]),
    st.booleans(),
)
def test_sent_is_delivered_and_dropped_and_in_flight(app, seed, selection, more):
    failures = [
        {"share_of_satellites": 0.05, "spread_s": 8, "duration_s": 2},
        {"share_of_controllers": 0.4, "spread_s": 8},
    ]
    settings = scenario(
        "demo",
        seed=seed,
        duration_s=10,
        failures=failures * more,
        links={"buffer_packets": 3, "priority_queues": more},
        traffic={"sessions": 60, "session_mean_s": 4, "off_s": 0.5 * more},
        routing={"path_selection": selection, "share_loads": seed % 2 == 0},
    )
    measured = simulated(settings, BUILT_IN[app])
    assert measured.packets_in_flight > 0
    assert (
        measured.packets_sent
        == measured.packets_delivered + sum(measured.drops.values()) + measured.packets_in_flight
    )


def test_a_seed_gives_one_result_and_every_app_the_same_traffic(tmp_path):
    settings = scenario("scn288", stop_s=30)
    runs = {
        name: miniorbit.simulate(settings, name[:-1], out=tmp_path / name)
        for name in ("minhop1", "minhop2", "idlb1", "idlb2")
    }
    for app in ("minhop", "idlb"):
        for file in (tmp_path / f"{app}1").glob("*.csv"):
            assert file.read_bytes() == (tmp_path / f"{app}2" / file.name).read_bytes()
    for column in ("source", "destination", "start_s", "sent"):
        assert (
            runs["idlb1"].tables["sessions"][column] == runs["minhop1"].tables["sessions"][column]
        )
    other = miniorbit.simulate(scenario("scn288", stop_s=30, seed=2), out=tmp_path / "other")
    assert other.summary["packets_sent"] != runs["idlb1"].summary["packets_sent"]


@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "central"])
@pytest.mark.parametrize("routing", [{}, {"path_selection": "min_cut"}, {"share_loads": True}])
def test_load_aware_routing_avoids_the_demos_hot_spot(app, routing):
    def loss(name):
        measured = simulated(scenario("demo", seed=2, routing=routing), BUILT_IN[name])
        return sum(measured.drops.values()) / measured.packets_sent

    assert loss(app) < loss("spf") / 10


def test_spf_repairs_the_path_of_packets_whose_label_it_has_replaced():
    """Under overload a link can drop all of a flow, so that the rules behind it fall idle."""
    measured = simulated(
        scenario("p1440", stop_s=150, traffic={"sessions": 40_000}), BUILT_IN["spf"]
    )
    assert measured.drops["isl_buffer"] > 10_000
    assert measured.drops["no_route"] == 0


def test_replacing_a_rule_does_not_restart_its_idle_timer(tmp_path):
    expired_s = []

    class Replacing(Policy):
        def on_tick(self, event, now):
            if event.step < 2 and self.owns(0):
                yield Rule(Match(0, 5, 1, 2, 0), 1, event.step, watched=True)

        def on_rule_expired(self, event, now):
            expired_s.append(now)
            return ()

    simulated(one_link(tmp_path, [(99, 1, 1)], 8), Replacing)
    # It is first installed half a second before time 0, and replaced at 1.5 s.
    assert expired_s == [pytest.approx(-0.5 + 3, abs=0.6)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset", ["demo", "p1440", "scn288", "iridium", "oneweb", "starlink", "kuiper"]
)
def test_no_preset_drops_packets_when_lightly_loaded(preset):
    light = {
        "sessions": 600,
        "session_mean_s": 5,
        "session_mbps": 0.05 if preset == "demo" else 10,
        "flows": [],
    }
    measured = simulated(scenario(preset, duration_s=30, traffic=light), BUILT_IN["idlb"])
    assert measured.packets_sent > 10_000
    assert sum(measured.drops.values()) <= 1e-4 * measured.packets_sent


@pytest.mark.slow
def test_elb_diverts_traffic_from_busy_satellites():
    elb, spf = (
        simulated(scenario("scn288", stop_s=90, traffic={"sessions": 20_000}), BUILT_IN[a])
        for a in ("elb", "spf")
    )
    assert 0 < elb.drops["isl_buffer"] < 0.8 * spf.drops["isl_buffer"]


def test_a_users_policy_runs_and_its_exception_is_shown(tmp_path):
    short = scenario("demo", stop_s=2)
    assert miniorbit.simulate(short, ROOT / "examples/avoid_poles.py", out=tmp_path / "a").summary[
        "packets_delivered"
    ]
    (tmp_path / "broken.py").write_text(
        "from miniorbit.routing import Policy\n"
        "class Broken(Policy):\n    def on_new_flow(self, event, now):\n        1 / 0\n"
    )
    summary = miniorbit.simulate(short, tmp_path / "broken.py", out=tmp_path / "b").summary
    assert not summary["complete"]
    assert 'broken.py", line 4' in summary["error"]
    assert table(tmp_path / "b", "terminals")
