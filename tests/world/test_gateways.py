"""Several shells, gateways that relay, PoPs and bent pipes, in the simulator and in `path`."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from relays import LOW, POLAR, bent_pipe, ping, rtts_and_geometry, stops_of, two_shells
from support import ROOT, command, scenario, sites, table

import miniorbit
from miniorbit.world import World, legs
from miniorbit.world.motion import Motion


def drops(run):
    return {cause: count for cause, count in run.summary["drops"].items() if count}


@pytest.mark.slow
@pytest.mark.parametrize(
    "app", ["idlb", "idlb-reactive", "spf", "sspf", "minhop", "elb", "central"]
)
def test_traffic_changes_shell_at_a_gateway_and_loses_nothing(tmp_path, app):
    run = miniorbit.simulate(two_shells(100), app, out=tmp_path)
    assert (run.summary["ping"]["sent"] > 1900, drops(run), run.summary["loops"]) == (True, {}, 0)
    ends = set()
    for _, stops in stops_of(run, "north", "lima"):
        ends.add((stops[0] >= 72, stops[-1] >= 72))
        for near, far in itertools.pairwise(stops):
            assert str in (type(near), type(far)) or (near >= 72) == (far >= 72)
    assert ends == {(True, False), (True, True)}  # Lima has used both shells
    rtts, geometry = rtts_and_geometry(run, "north", "lima")
    assert np.median(abs(rtts - geometry)) < 0.01 * np.median(geometry) + 0.5


@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_a_bent_pipe_serves_a_dish_near_a_gateway_and_not_a_ship(tmp_path, app):
    run = miniorbit.simulate(bent_pipe(100), app, out=tmp_path)
    lost = [row["source"] for row in table(run.folder, "pings") if not row["rtt_ms"]]
    assert (set(lost), len(lost) > 1900, set(drops(run))) == ({"ship"}, True, {"no_coverage"})
    assert run.summary["out_of_reach_s"] == {"ship": 100}
    paths = [stops for _, stops in stops_of(run, "dish", "pop")]
    assert len(paths) > 3
    assert {(len(stops), stops[1]) for stops in paths} == {(2, "near")}
    rtts, geometry = rtts_and_geometry(run, "dish", "pop")
    assert (abs(rtts - geometry) < 0.01 * geometry + 0.5).all()


def test_with_links_between_satellites_the_ship_gets_through(tmp_path):
    summary = miniorbit.simulate(bent_pipe(50, "grid"), out=tmp_path).summary
    assert (summary["ping"]["sent"] > 1900, summary["ping"]["lost"]) == (True, 0)
    assert summary["out_of_reach_s"] == {}


def test_a_chain_of_gateways_carries_a_bent_pipe_to_a_far_pop(tmp_path):
    chain = {f"relay{n}": (30, -98 + 14 * n) for n in range(6)}
    ground = {
        "gateway_sites": sites(**chain),
        "gateway_antennas": 4,
        "pops": sites(pop=(30, -27)),
        "fibre_range_km": 200,
    }
    run = miniorbit.simulate(
        bent_pipe(60, ground=ground, traffic={"pings": [ping("dish", "pop")]}), out=tmp_path
    )
    assert (run.summary["ping"]["sent"] > 1100, drops(run)) == (True, {})
    for _, stops in stops_of(run, "dish", "pop"):
        assert len(stops) >= 4
        assert [type(stop) for stop in stops] == [int, str] * (len(stops) // 2)
        assert stops[-1] == "relay5"


def test_each_antenna_has_a_rate_of_its_own(tmp_path):
    dishes = {"west": (30, -120), "east": (30, -76)}
    flows = [
        {"source": "pop", "destination": name, "protocol": "udp", "rate_mbps": 5} for name in dishes
    ]
    still = bent_pipe(
        10,
        motion={"orbit_speed": 0},
        ground={"sites": sites(**dishes), "gateway_elevation_deg": 0},
        links={"antenna_mbps": 2, "uplink_mbps": 1},
        traffic={"flows": flows},
    )
    run = miniorbit.simulate(still, out=tmp_path)
    assert len({stops_of(run, "pop", name)[0][1][-1] for name in dishes}) == 2
    assert run.tables["flows"]["received_mbps"] == pytest.approx([2 * 1472 / 1500] * 2, rel=0.02)


def test_with_one_antenna_dishes_share_a_satellite_or_are_reported(tmp_path):
    dishes = {"west": (30, -104), "east": (30, -92)}
    few = bent_pipe(
        100,
        ground={"sites": sites(**dishes), "gateway_antennas": 1},
        traffic={"pings": [ping(name, "pop") for name in dishes]},
    )
    summary = miniorbit.simulate(few, out=tmp_path).summary
    cut_off_s = sum(summary["out_of_reach_s"].values())  # one dish cannot see the satellite in use
    assert 0 < cut_off_s < 25  # if the dishes did not share, it would be nearly 100 s
    assert summary["ping"]["lost"] * 0.05 == pytest.approx(cut_off_s, abs=1)


def test_sessions_go_to_the_home_pop_which_is_the_nearest_unless_named():
    places = [{"name": "Madrid"}, {"name": "Oslo", "pop": "tokyo"}]
    ground = {"sites": places, "pops": ["Paris", "Tokyo"], "terminals": 50, "gateways": 5}
    loaded = scenario(ground=ground, traffic={"sessions": 200, "gateway_share": 1}, duration_s=5)
    assert miniorbit.describe(loaded)["home_pops"] == {"Madrid": "Paris", "Oslo": "Tokyo"}
    terminals, sessions = (world := World(loaded)).terminals, world.sessions
    for user, pop in np.sort([sessions.source, sessions.destination], axis=0).T:
        apart = terminals.position_km[terminals.pops] - terminals.position_km[user]
        assert pop == terminals.pops[np.linalg.norm(apart, axis=1).argmin()]


def test_an_app_can_replace_the_choice_of_gateway(tmp_path):
    far = {"lima": (-12, -77), "perth": (-32, 116), "durban": (-30, 31), "suva": (-18, 178)}
    many = two_shells(
        30,
        ground={"sites": sites(north=(82, 15), **far), "gateway_sites": [], "gateways": 39},
        traffic={"pings": [ping("north", name, 0.5) for name in far]},
    )
    most = [
        max(
            sum(isinstance(stop, str) for stop in stops)
            for name in far
            for _, stops in stops_of(run, "north", name)
        )
        for run in (
            miniorbit.simulate(many, app, out=tmp_path / str(number))
            for number, app in enumerate(["idlb", ROOT / "examples/stay_in_space.py"])
        )
    ]
    assert most[0] > most[1] == 1


def test_traffic_recovers_when_the_satellite_of_a_gateway_fails(tmp_path):
    still = {"orbit_speed": 0}
    calm = miniorbit.simulate(bent_pipe(1, motion=still), out=tmp_path / "calm")
    satellite = stops_of(calm, "dish", "pop")[0][1][0]
    failing = bent_pipe(
        10,
        motion=still,
        traffic={"pings": [ping("dish", "pop")]},
        failures=[{"at_s": 4.2, "satellite": satellite}],
    )
    run = miniorbit.simulate(failing, out=tmp_path / "failing")
    assert run.summary["ping"]["lost"] <= 1
    assert stops_of(run, "dish", "pop")[-1][1][0] != satellite


place = st.tuples(st.floats(-75, 75), st.floats(-180, 180))
worlds = given(
    isls=st.tuples(*[st.sampled_from(["grid", "none", [[0, 1], [1, 1]]])] * 2),
    ends=st.tuples(place, place, place),
    gateways=st.integers(1, 39),
    fibre_range_km=st.sampled_from([500.0, 3000.0, 30_000.0]),
    start_s=st.floats(0, 5000),
)


def random_world(isls, ends, gateways, fibre_range_km, start_s):
    shells = [shell | {"isls": links} for shell, links in zip((LOW, POLAR), isls, strict=True)]
    return scenario(
        constellation={"altitude_km": 1800, "shells": shells},
        motion={"start_s": start_s},
        ground={
            "sites": sites(a=ends[0], b=ends[1]),
            "pops": sites(pop=ends[2]),
            "gateways": gateways,
            "fibre_range_km": fibre_range_km,
        },
    )


def least_delay_ms(graph, source, destination):
    ends = (source, destination)
    passable = graph.subgraph(n for n, forwards in graph.nodes("forwards") if forwards or n in ends)
    return nx.single_source_dijkstra_path_length(passable, source, weight="delay_ms").get(ends[1])


@settings(max_examples=30)
@worlds
def test_least_delay_routes_agree_with_networkx(isls, ends, gateways, fibre_range_km, start_s):
    loaded = random_world(isls, ends, gateways, fibre_range_km, start_s)
    graph = miniorbit.snapshot(loaded)
    for source, destination in (("a", "b"), ("a", "pop"), ("pop", "b")):
        (route,) = miniorbit.path(loaded, source, destination, duration_s=1)
        if (expected_ms := least_delay_ms(graph, source, destination)) is None:
            assert route.rtt_ms is None
        else:
            taken_ms = nx.path_weight(graph, [source, *route.stops, destination], "delay_ms")
            assert [route.rtt_ms / 2, taken_ms] == pytest.approx([expected_ms] * 2, abs=1e-6)


@settings(max_examples=30)
@worlds
def test_a_runs_legs_are_the_fastest_way_over_the_beams_in_use(
    isls, ends, gateways, fibre_range_km, start_s
):
    world = World(random_world(isls, ends, gateways, fibre_range_km, start_s))
    motion, terminals = Motion(world, hosts=[1]), world.terminals
    motion.advance()
    graph, serving = miniorbit.snapshot(world.scenario), motion.beams.satellite[:, 0].tolist()
    held = {(terminals.names[node], s) for node, s in zip(terminals.node, serving, strict=True)}
    for near, far, kind in list(graph.edges(data="kind")):  # a satellite always comes first
        port = world.constellation.wiring[near][far] - 1 if kind == "isl" else None
        is_off = kind == "isl" and not (motion.link_up & ~motion.link_warned)[near, port]
        if is_off or (kind == "ground" and (far, near) not in held):
            graph.remove_edge(near, far)
    in_space, node, taken_ms = graph.subgraph(range(world.constellation.size)), 0, 0
    if (expected_ms := least_delay_ms(graph, "a", "b")) is None:
        assert motion.link_warned.any() or not motion.legs.table[0, 0]
        return
    while node != 1:
        leg = int(motion.legs.table[0, node])
        sender, receiver = leg >> legs.SENDER_SHIFT, leg >> legs.RECEIVER_SHIFT & legs.TERMINAL_MASK
        assert terminals.node[sender] == node
        across = nx.dijkstra_path(in_space, serving[sender], serving[receiver], "delay_ms")
        stops = [terminals.names[node], *across, terminals.names[node := terminals.node[receiver]]]
        taken_ms += nx.path_weight(graph, stops, "delay_ms")
    assert taken_ms == pytest.approx(expected_ms, abs=1e-6)


def test_path_and_describe_show_shells_gateways_and_fibre():
    route = command("path", ROOT / "examples/bent_pipe.toml", "dish", "seattle", "--duration", 1)
    assert route.stdout.splitlines()[1].endswith(" [Redmond]")
    facts = miniorbit.describe(scenario("starlink-gen1", stop_s=1))
    shells = [
        (s["satellites"], s["altitude_km"], s["inclination_deg"]) for s in facts["shells_in_use"]
    ]
    assert shells == [
        (1584, 550, 53),
        (1584, 540, 53.2),
        (720, 570, 70),
        (348, 560, 97.6),
        (172, 560, 97.6),
    ]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"constellation": {"shells": [{"planes": 0}]}}, "shells.0.planes"),
        ({"constellation": {"shells": [{}, {"plane_spacing_deg": 90.0}]}}, "shells.1.plane_spac"),
        ({"constellation": {"shells": [{"planes": 500}] * 3}}, "more than 16,000"),
        ({"constellation": {"shell": "some"}}, 'a list of different numbers, or "all"'),
        ({"ground": {"pops": ["Paris"]}}, "nothing can reach the PoPs"),
        ({"ground": {"sites": [{"name": "Oslo", "pop": "Paris"}]}}, "sites.0.pop: no PoP 'Paris'"),
        ({"ground": {"fibre_range_km": 9.0}}, "needs ground.pops"),
        ({"ground": {"gateway_antennas": 2, "terminals": 20_000}}, "at most 10,000 places"),
        ({"links": {"antenna_mbps": 5}}, "needs ground.gateway_antennas"),
    ],
)
def test_a_bad_key_is_named(tables, message):
    with pytest.raises(miniorbit.InputError, match=message):
        scenario(**tables)
