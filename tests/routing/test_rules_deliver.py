"""Follows packets through the OpenFlow rules that the policies generate."""

import gc
import itertools
import json
import math

import fleets
import networkx as nx
import numpy as np
import pytest
from fake_switches import FakeNetwork
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reachability import Reachability
from support import scenario, sites

from miniorbit.apps import BUILT_IN
from miniorbit.space.ephemeris import Ephemeris
from miniorbit.space.ports import GROUND
from miniorbit.world import World

places = st.one_of(
    st.tuples(st.floats(-90, 90), st.floats(-180, 180)),
    st.tuples(st.sampled_from([-90, 90, 87, -87, 88.5]), st.floats(-180, 180)),
    st.tuples(st.floats(-70, 70), st.sampled_from([-180, 180, 179.99, -179.99])),
)


@pytest.fixture(autouse=True, scope="module")
def rare_garbage_collections():
    """The switches' tables are many small objects, which each collection would search in vain."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    yield
    gc.set_threshold(*thresholds)


@st.composite
def shapes(draw):
    planes, slots = draw(st.integers(2, 10)), draw(st.integers(3, 14))
    # From just below the height at which neighbours in a plane see each other.
    lowest_km = max(600.0, 6460 / math.cos(math.pi / slots) - 6378 - 100)
    return {
        "constellation": {
            "planes": planes,
            "satellites_per_plane": slots,
            "altitude_km": lowest_km + draw(st.floats(0, 2500)),
            "pattern": (pattern := draw(st.sampled_from(["star", "delta"]))),
            "inclination_deg": draw(st.floats(70 if pattern == "star" else 40, 100)),
            "shutdown_latitude_deg": draw(st.floats(55, 90)),
        },
        "clusters": {"planes": draw(st.integers(1, 6)), "slots": draw(st.integers(1, 8))},
    }


TWO_BY_THREE = {
    "constellation": {"planes": 2, "satellites_per_plane": 3, "altitude_km": 8000},
    "clusters": {"planes": 1, "slots": 2},
}


def world_with(shape, start_s, ends, **motion):
    """Two more sites stand on either side of the seam."""
    motion = {"start_s": start_s, **motion}
    seam_rad = Ephemeris(scenario(**shape)).constellation.seam_longitude_rad(start_s)
    ends = [*ends, *((20, (math.degrees(seam_rad) + off + 180) % 360 - 180) for off in (-2, 2))]
    named = sites(**{f"s{number}": place for number, place in enumerate(ends)})
    ground = {"sites": named, "terminal_elevation_deg": 5, "handover_overlap_s": 3}
    return World(scenario(**shape, motion=motion, ground=ground, links={"hop_limit": 100}))


def working_links(network):
    graph = nx.empty_graph(network.world.constellation.size)
    for satellite, column in np.argwhere(network.motion.link_up).tolist():
        graph.add_edge(satellite, network.world.constellation.neighbour_lists[satellite][column])
    return graph


def reachable(network, graph, source, destination):
    ends = network.serving(source), network.serving(destination)
    return min(ends) >= 0 and nx.has_path(graph, *ends)


def assert_no_loop(packet, app):
    """The reactive policies may send a packet over a link again once it has a new label."""
    visits = [visit if app in ("idlb-reactive", "elb") else visit[:2] for visit in packet.visits]
    assert packet.fate != "hop limit"
    assert len(set(visits)) == len(visits), packet


# These switches send no reports, and without reports `idlb-plain` does just what `idlb` does.
@pytest.mark.slow
@pytest.mark.parametrize("app", [app for app in BUILT_IN if app != "idlb-plain"])
@settings(max_examples=60)
@given(shapes(), st.floats(0, 200_000), st.lists(places, min_size=1, max_size=4))
@example(TWO_BY_THREE, 0.0, [(90, 0), (-90, 0), (0, 180)])
@example(TWO_BY_THREE, 5000.0, [(52, 13), (-33, 151)])
def test_the_first_packet_of_every_reachable_pair_is_delivered(app, shape, start_s, ends):
    assert_first_packets_arrive(app, shape, start_s, ends)


def assert_first_packets_arrive(app, shape, start_s, ends):
    network = FakeNetwork(world_with(shape, start_s, ends, step_s=30), BUILT_IN[app])
    network.run_until(0)
    pairs = list(itertools.permutations(range(len(ends) + 2), 2))
    graph = working_links(network)
    packets = [(network.send(*pair), reachable(network, graph, *pair)) for pair in pairs]
    network.run_until(25)
    for packet, expected in packets:
        assert (packet.fate == "delivered") == expected, packet
        assert_no_loop(packet, app)
        assert app not in ("idlb", "sspf") or set(packet.waits) <= {GROUND}


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf"])
@settings(max_examples=25)
@given(
    st.lists(st.integers(8, 14), min_size=3, max_size=8),
    st.sampled_from([(180, 86), (360, 55)]),
    st.sets(st.integers(0, 60), max_size=6),
    st.floats(0, 200_000),
    st.lists(places, min_size=1, max_size=4),
)
def test_uneven_fleets_deliver_too(tmp_path_factory, app, counts, spread, gaps, start_s, ends):
    records = fleets.fleet(counts, spread[0], 1800, spread[1])
    file = tmp_path_factory.mktemp("fleet") / "orbits.json"
    file.write_text(json.dumps([record for n, record in enumerate(records) if n not in gaps]))
    assert_first_packets_arrive(app, {"constellation": {"orbits_file": str(file)}}, start_s, ends)


@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf", "elb"])
@settings(max_examples=15)
@given(shapes(), st.floats(0, 200_000), st.lists(places, min_size=1, max_size=2))
@pytest.mark.slow
def test_no_packet_loops_while_the_orbits_move(app, shape, start_s, ends):
    network = FakeNetwork(world_with(shape, start_s, ends, orbit_speed=30), BUILT_IN[app])
    packets = []
    for time_s in np.arange(0, 20, 0.23):
        network.run_until(time_s)
        packets += [network.send(*p) for p in itertools.permutations(range(len(ends) + 2), 2)]
    network.run_until(30)
    reachability = Reachability(network.world, 24)
    for packet in packets:
        pair, sent_s = (packet.source, packet.destination), packet.sent_s
        assert packet.fate != "under way"
        if reachability.unbroken(pair, sent_s - 3, sent_s + 3):
            assert packet.fate == "delivered", packet
        assert_no_loop(packet, app)


@pytest.mark.parametrize(
    ("app", "seed"),
    [
        ("idlb", 1),
        ("idlb", 2),
        ("idlb-reactive", 1),
        ("idlb-reactive", 2),
        ("spf", 1),
        ("minhop", 3),
    ],
)
def test_handovers_and_shutdowns_lose_no_packet(app, seed):
    world = World(scenario("demo", seed=seed, ground={"terminals": 0}))
    network, packets = FakeNetwork(world, BUILT_IN[app]), []
    for time_s in np.arange(0, 40, 0.07):
        network.run_until(time_s)
        packets += [network.send(n, (n + 5) % 13) for n in range(13)]
    network.run_until(42)
    assert len(network.motion.handovers) > 50
    assert [packet for packet in packets if packet.fate != "delivered"] == []
