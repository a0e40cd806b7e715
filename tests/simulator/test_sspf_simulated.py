"""`sspf` in the simulator, and the figures that tell its costs from those of `spf`."""

import itertools
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st
from relays import two_shells
from support import ROOT, scenario, table

import miniorbit
from miniorbit.results.comparison import caveats
from miniorbit.routing import Match, Rule
from miniorbit.routing.interface._header_routes import HeaderRoute
from miniorbit.routing.simple_policies._sspf import Sspf
from miniorbit.simulator._header_routes import route_ports, route_words
from miniorbit.simulator.probe import PacedRun
from miniorbit.simulator.simulation import Simulation
from miniorbit.world import World

BURST = ROOT / "tests/routing/cases/first_packets_burst.toml"
PING = {"source": "berlin", "destination": "tokyo", "interval_s": 0.5}


def drops(run):
    return {cause: count for cause, count in run.summary["drops"].items() if count}


def paths_of(run, source=0):
    rows = [row for row in table(run.folder, "paths") if row["source"] == str(source)]
    return [[int(satellite) for satellite in row["path"].split()] for row in rows]


def one_ping(**tables):
    tables = {"motion": {"orbit_speed": 0}, "duration_s": 3, **tables}
    return scenario("demo", traffic={"flows": [], "pings": [PING], "sessions": 0}, **tables)


@pytest.fixture(scope="module")
def pinged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pinged")
    return {app: miniorbit.simulate(one_ping(), app, out=folder / app) for app in ("spf", "sspf")}


@given(st.lists(st.integers(1, 4), max_size=63))
def test_a_path_survives_packing_and_pickling(ports):
    assert route_ports(route_words(ports), len(ports)) == ports
    route = HeaderRoute(Match(0, 5, 1, 2, 0), ports)
    assert pickle.loads(pickle.dumps(route)).ports == tuple(ports)
    assert route != HeaderRoute(route.match, [*ports, 1])
    assert Rule(*route) != route


def test_the_header_takes_24_bytes_on_each_link_between_satellites(pinged):
    spf, sspf = pinged["spf"], pinged["sspf"]
    assert paths_of(sspf) == paths_of(spf)
    for row in table(sspf.folder, "links"):
        size = 84 + 24 * (row["port"] in ("fore", "aft", "left", "right"))
        assert int(row["bytes"]) == size * int(row["packets"])
    hops = 6 * 2 * (len(paths_of(sspf)[0]) - 1)
    assert sspf.summary["signalling"]["header_bytes"] == 24 * hops
    assert "header_bytes" not in spf.summary["signalling"]
    longer_ms = sspf.tables["pings"]["rtt_ms"][-1] - spf.tables["pings"]["rtt_ms"][-1]
    assert longer_ms == pytest.approx(hops / 6 * 24 * 8 / 10_000, abs=0.002)  # at 10 Mbit/s


@pytest.mark.parametrize(("app", "packet_bytes"), [("spf", 84), ("sspf", 108)])
def test_signalling_is_given_as_a_share_of_all_bytes_between_satellites(pinged, app, packet_bytes):
    summary = pinged[app].summary
    control = sum(summary["signalling"]["counted_bytes"].values())
    share = control / (control + packet_bytes * summary["packet_hops"])
    assert summary["signalling"]["share_of_traffic"] == pytest.approx(share)


def test_a_first_ping_waits_only_for_the_controllers_of_its_two_ingresses(pinged):
    run = pinged["sspf"]
    simulation = Simulation(World(run.scenario), Sspf)
    ingresses = [paths_of(run)[0][end] for end in (0, -1)]
    one_way_ms = sum(simulation.control_plane.delays_ns[s] for s in ingresses) / 1e6
    first, *later = run.tables["pings"]["rtt_ms"]
    assert first - later[0] == pytest.approx(2 * one_way_ms, abs=0.002)


def test_only_the_ingresses_hold_a_rule_for_a_flow(pinged):
    simulation = Simulation(World(one_ping()), Sspf)
    probe, (path,) = PacedRun(simulation, Sspf), paths_of(pinged["sspf"])
    simulation.run_until(900_000_000)
    holders = [rule.match.satellite for rule, _ in simulation.network.rules()]
    assert sorted(holders) == sorted([path[0], path[-1]])
    wiring = simulation.world.constellation.wiring
    ports = "-".join(str(wiring[near][far]) for near, far in itertools.pairwise(path))
    assert probe.flow_table(path[0])[0].actions.startswith(f"add_header:{ports},")
    used = {entry.actions: entry.bytes for entry in probe.flow_table(path[1]) if entry.bytes}
    assert used == {f"output:{wiring[path[1]][end]}": 2 * 108 for end in (path[0], path[2])}


@pytest.mark.parametrize("step_s", [0.25, 1])
def test_each_handover_is_announced_to_every_controller_however_long_a_step_is(tmp_path, step_s):
    settings = one_ping(motion={"orbit_speed": 20, "step_s": step_s}, duration_s=10.1)
    run = miniorbit.simulate(
        miniorbit.load_scenario(settings, {"stop_s": 9.9}), "sspf", out=tmp_path
    )
    clusters = World(settings).clusters
    moves = [row for row in table(run.folder, "handovers") if 0 < float(row["time_s"]) < 9.8]
    senders = [clusters.of[int(row["new_satellite"] or row["old_satellite"])] for row in moves]
    assert len(moves) > len({row["time_s"] for row in moves})  # some coincide
    hops = sum(clusters.hops[sender, clusters.controller].sum() for sender in senders)
    assert run.summary["signalling"]["counted"]["handover_announcements"] == hops
    assert drops(run) == {}


def long_ring(hop_limit, links):
    """Two sites that are this many links apart, on a ring of 140 satellites over the equator."""
    ends = [("west", 0), ("east", links * 360 / 140)]
    return scenario(
        duration_s=2,
        constellation={"planes": 1, "satellites_per_plane": 140, "inclination_deg": 0.1},
        motion={"orbit_speed": 0, "start_jitter_s": 0},
        links={"hop_limit": hop_limit},
        ground={"sites": [{"name": n, "latitude_deg": 0, "longitude_deg": e} for n, e in ends]},
        traffic={"sessions": 0, "pings": [PING | {"source": "west", "destination": "east"}]},
    )


def test_the_longest_path_is_delivered_and_a_longer_one_is_dropped_or_refused(tmp_path):
    longest = miniorbit.simulate(long_ring(63, 63), "sspf", out=tmp_path / "longest")
    assert (len(paths_of(longest)[0]), drops(longest)) == (64, {})
    dropped = miniorbit.simulate(long_ring(63, 64), "sspf", out=tmp_path / "dropped")
    assert (drops(dropped), dropped.summary["packet_hops"]) == ({"hop_limit": 4}, 0)
    refused = miniorbit.simulate(long_ring(64, 64), "sspf", out=tmp_path / "refused").summary
    assert not refused["complete"]
    assert "has 64 links, but a packet's header holds at most 63" in refused["error"]


def burst(app, folder, **settings):
    settings = {"duration_s": 0.6, "ground.terminals": 0, **settings}
    return miniorbit.simulate(miniorbit.load_scenario(BURST, settings), app, out=folder)


@pytest.mark.parametrize(("rate_mbps", "buffer_packets"), [(800, 30), (550, 3), (930, 100)])
def test_a_flows_first_packets_overflow_no_buffer(tmp_path, rate_mbps, buffer_packets):
    flow = {"traffic.flows.0.rate_mbps": rate_mbps, "links.buffer_packets": buffer_packets}
    run = burst("sspf", tmp_path, **flow)
    assert run.summary["signalling"]["counted"]["packets_without_rule"] > 10 * buffer_packets
    assert drops(run) == {}


@pytest.mark.parametrize("app", ["spf", "idlb-reactive"])
def test_losses_at_a_flows_set_up_are_not_called_congestion(tmp_path, app):
    run = burst(app, tmp_path)
    assert (list(drops(run)), sum(run.tables["links"]["drops"])) == (["flow_setup"], 0)


@pytest.mark.parametrize("app", ["spf", "sspf"])
def test_a_new_flow_that_overloads_its_link_is_congestion(tmp_path, app):
    run = burst(app, tmp_path, **{"links.isl_mbps": 600})
    assert drops(run)["isl_buffer"] == sum(run.tables["links"]["drops"]) > 5000


def test_a_run_says_how_many_paths_gateways_relayed(tmp_path, pinged):
    pings = [PING | {"source": "north", "destination": "lima"}]
    pings.append(PING | {"source": "lima", "destination": "miami"})
    run = miniorbit.simulate(two_shells(10, traffic={"pings": pings}), "sspf", out=tmp_path)
    paths = run.tables["paths"]["path"]
    relayed = sum("g" in str(path) for path in paths)
    assert 0 < relayed < len(paths)
    assert f"gateways relayed {relayed} of {len(paths)} paths" in " ".join(caveats(run.summary))
    assert (pinged["sspf"].summary["relayed_paths"], caveats(pinged["sspf"].summary)) == (None, [])
