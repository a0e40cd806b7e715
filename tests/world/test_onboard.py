"""The satellites' computers in the simulator. topology/test_onboard_hosts.py has real hosts."""

import numpy as np
import pytest
from bench import small
from computers import (
    COMPUTER,
    OSLO,
    OVERHEAD,
    PING_BITS,
    START_S,
    beam_round_trip_ms,
    first_handover_s,
    passing_over,
    round_trips,
)
from geometry import satellite_km
from support import sites

import miniorbit
from miniorbit.apps.app import BUILT_IN
from miniorbit.ground._orbiting_areas import ORBITING_AREAS
from miniorbit.ground.areas import AREAS
from miniorbit.learning import RoutingEnv
from miniorbit.scenario.constellation import MAX_SATELLITES

PING = {"source": "oslo", "destination": COMPUTER, "interval_s": 0.25}
UDP = {"protocol": "udp", "rate_mbps": 4}


def still(duration_s=2, **tables):
    return passing_over(duration_s, hosts=[OVERHEAD, 1], orbit_speed=0, **tables)


@pytest.mark.parametrize("app", BUILT_IN)
def test_a_ping_takes_the_beams_round_trip_and_follows_the_satellite_away(tmp_path, app):
    clusters = {"planes": 3, "slots": 4}
    settings = passing_over(12, clusters=clusters, traffic={"pings": [PING]})
    run = miniorbit.simulate(settings, app, out=tmp_path)
    assert (run.summary["ping"]["sent"], run.summary["ping"]["lost"]) == (48, 0)
    extra_ms = {at_s: ms - beam_round_trip_ms(settings, at_s) for at_s, ms in round_trips(run)}
    leaves_s = first_handover_s(run)
    assert 5 < leaves_s < 10
    assert max(abs(ms) for at_s, ms in extra_ms.items() if 0.5 < at_s < leaves_s) < 0.15
    assert min(ms for at_s, ms in extra_ms.items() if at_s > leaves_s + 1.5) > 3


@pytest.mark.parametrize("app", ["idlb", "idlb-plain", "spf", "sspf", "minhop"])
@pytest.mark.slow
def test_a_computer_fails_with_its_satellite_and_comes_back_with_it(tmp_path, app):
    far = {"destination": "onboard42"}
    pings = [PING | far, {"source": "onboard42", "destination": "onboard20", "interval_s": 0.25}]
    settings = passing_over(
        7,
        orbit_speed=1,
        clusters={"planes": 3, "slots": 4},
        failures=[{"satellite": 42, "at_s": 1.4, "duration_s": 2}],
        traffic={"pings": pings},
    )
    run = miniorbit.simulate(settings, app, out=tmp_path)
    for series in (0, 1):
        lost_s = [at_s for at_s, rtt_ms in round_trips(run, series) if rtt_ms is None]
        assert set(np.arange(1.5, 3.1, 0.25)) <= set(lost_s)  # a later one may arrive in time
        assert 1 < min(lost_s) < max(lost_s) < 5.5


@pytest.mark.slow
def test_computers_without_traffic_change_nothing(tmp_path):
    keys = {"duration_s": 3, "ground.terminals": 20, "ground.moving_share": 0.5}
    keys |= {"traffic.sessions": 10, "traffic.flows": []}
    without, with_all = (
        miniorbit.simulate(miniorbit.load_scenario("demo", keys | more), out=tmp_path / name)
        for name, more in {"a": {}, "b": {"constellation.onboard_hosts": "all"}}.items()
    )
    assert without.summary["packets_delivered"] > 100
    for name in ("sessions", "pings", "latency", "links"):
        assert without.tables[name] == with_all.tables[name]
    assert without.summary["handovers"] == with_all.summary["handovers"]


def test_a_computer_needs_no_uplink_or_downlink_in_a_run_or_in_the_bound(tmp_path):
    flows = [UDP | {"source": COMPUTER, "destination": "onboard1"}]
    settings = still(links={"uplink_mbps": 1, "downlink_mbps": 1}, traffic={"flows": flows})
    summary = miniorbit.simulate(settings, "spf", out=tmp_path).summary
    assert (summary["packets_delivered"] > 300, summary["drop_rate"]) == (True, 0)
    assert miniorbit.bound(settings)["least_drop_rate"] == 0


def test_a_link_change_gives_a_computers_own_link_a_rate(tmp_path):
    settings = still(
        8,
        link_changes=[{"host": COMPUTER, "rate_mbps": 2, "buffer_packets": 5}],
        traffic={"flows": [UDP | {"source": COMPUTER, "destination": "oslo"}]},
    )
    run = miniorbit.simulate(settings, "spf", out=tmp_path)
    assert run.summary["drop_rate"] == pytest.approx(0.5, abs=0.03)
    assert miniorbit.bound(settings)["least_drop_rate"] == pytest.approx(0.5, abs=0.03)


def test_a_bent_pipes_computer_is_reached_through_a_gateway(tmp_path):
    ground = {"gateway_sites": sites(bergen=(60.4, 5.3)), "pops": sites(hamburg=(53.6, 10.0))}
    pings = [PING, PING | {"source": "hamburg"}]
    settings = still(constellation={"isls": "none"}, ground=ground, traffic={"pings": pings})
    run = miniorbit.simulate(settings, "spf", out=tmp_path)
    assert run.summary["ping"]["lost"] == 0
    assert round_trips(run)[-1][1] == pytest.approx(beam_round_trip_ms(settings, 0), abs=0.05)
    route = next(miniorbit.path(settings, "hamburg", COMPUTER))
    assert round_trips(run, 1)[-1][1] == pytest.approx(route.rtt_ms, abs=0.2)


def test_every_possible_satellite_has_an_area_that_no_place_has():
    assert ORBITING_AREAS[0] >= AREAS
    assert len(ORBITING_AREAS) >= MAX_SATELLITES


def test_path_and_snapshot_know_the_computers():
    settings = passing_over(1)
    sending_ms = PING_BITS / 1e3 * (1 / 50 + 1 / 10)
    route = next(miniorbit.path(settings, "oslo", COMPUTER))
    assert route.satellites == [OVERHEAD]
    assert route.rtt_ms == pytest.approx(beam_round_trip_ms(settings, 0) - sending_ms, abs=0.01)
    graph = miniorbit.snapshot(settings, 5)
    assert dict(graph["onboard7"]) == {7: {"kind": "onboard", "delay_ms": 0}}
    place_km = satellite_km(settings.constellation, 7, START_S + 5 * 60)
    assert graph.nodes["onboard7"]["position_km"] == pytest.approx(place_km, abs=1)


@pytest.mark.slow
def test_a_sweep_varies_the_computers_and_its_runs_repeat(tmp_path):
    vary = {"constellation.onboard_hosts": [[OVERHEAD], "all"]}
    swept = miniorbit.sweep(still(traffic={"pings": [PING]}), ["spf"], vary=vary, out=tmp_path)
    runs = [miniorbit.load_run(file.parent) for file in tmp_path.rglob("summary.json")]
    assert [row["error"] for row in swept.rows] == [None, None]
    assert sorted(run.tables["terminals"]["kind"].count("onboard") for run in runs) == [1, 72]
    again = miniorbit.repeat(runs[0].folder, out=tmp_path / "again")
    assert round_trips(again) == round_trips(runs[0]) != []


@pytest.mark.slow
def test_an_agent_routes_a_flow_to_a_computer():
    flow = UDP | {"source": "paris", "destination": "onboard12", "rate_mbps": 1}
    keys = {"constellation.onboard_hosts": [12], "traffic.flows": [flow], "duration_s": 2}
    environment = RoutingEnv(small(**keys))
    environment.reset(seed=1)
    action = np.zeros(environment.action_space.shape, int)
    steps = [environment.step(action)[-1] for _ in range(2)]
    assert sum(info["delivered"] for info in steps) > 100
    assert sum(info["dropped"] for info in steps) == 0


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"hosts": [72]}, "onboard_hosts: there is no satellite 72; they go from 0 to 71"),
        ({"hosts": [3, 3]}, "lists satellite 3 twice"),
        ({"hosts": 7}, "must be a list of satellites' numbers"),
        ({"hosts": ["sat7"]}, "must be a list of satellites' numbers"),
        ({"hosts": [1], "traffic": {"pings": [PING]}}, "satellite 0 has no computer"),
        ({"ground": {"sites": sites(Onboard3=OSLO)}}, "would be named 'onboard3', as a place is"),
        ({"access": {"hosts": [COMPUTER], "delay_ms": 5}}, "a satellite's computer, and not a"),
    ],
)
def test_a_mistake_is_explained(tables, message):
    with pytest.raises(miniorbit.InputError, match=message):
        miniorbit.describe(passing_over(1, **tables))


def test_a_share_of_a_processor_without_computers_is_not_ignored_silently():
    with pytest.warns(miniorbit.InputWarning, match="has no effect without onboard_hosts"):
        miniorbit.describe(passing_over(1, hosts=[], constellation={"onboard_cpu_share": 0.5}))
