"""What a rule is given, what becomes of its answers, and that every process sees one world."""

import pickle
import sys

import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plugin_worlds import EXAMPLES, handovers, links_up, moving, steps, write_rule

import miniorbit
from miniorbit.routing.control.notices import notices
from miniorbit.routing.interface.events import LinkChange, ShutdownWarning
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.world import World

FLICKER = """self.on = getattr(self, "on", True) ^ (self.random.random(len(links)) < 0.02)
return self.on | ~links.between_planes"""
TWO_SHELLS = [{}, {"pattern": "delta", "inclination_deg": 53, "planes": 5}]
CROWD = {"ground.terminals": 30, "traffic.sessions": 60, "traffic.gateway_share": 0}


@pytest.mark.parametrize(
    ("built_in", "method", "body"),
    [
        ({"ground.handover": "highest"}, "choose", "return c.best(c.elevation_deg)"),
        ({"ground.handover": "longest"}, "choose", "return c.best(c.in_view_orbit_s)"),
        ({}, "pattern", "return [(a, b) for a in range(72) for b in shell.grid[a] if b >= 0]"),
        (
            {"constellation.isls": [[0, 1], [1, 1]]},
            "pattern",
            "return shell.by_offsets([[0, 1], [1, 1]])",
        ),
        (
            {"constellation.shutdown_latitude_deg": 50},
            "is_on",
            "return ~links.between_planes | (abs(links.latitude_deg).max(axis=1) <= 50)",
        ),
    ],
)
def test_a_rule_that_does_what_a_key_does_gives_the_same_world(tmp_path, built_in, method, body):
    own, usual = (
        moving(**CROWD, **keys) for keys in (write_rule(tmp_path, method, body), built_in)
    )
    for (mine, _), (theirs, _) in zip(steps(own), steps(usual), strict=True):
        assert mine.handovers == theirs.handovers
        assert (mine.link_up == theirs.link_up).all()


def test_a_handover_rules_arrays_agree_with_the_snapshot(tmp_path):
    names = "name satellite range_km elevation_deg current terminals_served load_share demand_share"
    names += " latitude_deg longitude_deg shell plane position_km"
    body = f"""if c.time_s == 4:
    np.savez({str(tmp_path / "seen")!r}, **{{n: getattr(c, n) for n in {names.split()}}})
return np.zeros(len(c), bool)"""
    scenario = moving(5, **CROWD, **write_rule(tmp_path, "reconsider", body))
    changes = [change for change in handovers(scenario) if change.time_s <= 4]
    seen, graph = dict(np.load(tmp_path / "seen.npz")), miniorbit.snapshot(scenario, 4)
    world, serving = World(scenario), {change.terminal: change.new for change in changes}
    plan = world.sessions
    running = plan.destination[(plan.start_s <= 4) & (plan.end_s > 4)].tolist()
    assert len(seen["name"]) > 15 and seen["load_share"].any()
    for values in zip(*seen.values(), strict=True):
        pair = dict(zip(seen, values, strict=True))
        name, satellite = str(pair["name"]), int(pair["satellite"])
        terminal = world.terminals.names.index(name)
        assert satellite == pair["current"] == serving[terminal]
        assert (pair["shell"], pair["plane"]) == (0, satellite // 12)
        assert pair["range_km"] == pytest.approx(
            graph.edges[name, satellite]["delay_ms"] * 299.792458
        )
        north, east = np.radians([pair["latitude_deg"], pair["longitude_deg"]])
        up = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        sight = pair["position_km"] - graph.nodes[name]["position_km"]
        assert sight @ up / pair["range_km"] == pytest.approx(
            np.sin(np.radians(pair["elevation_deg"]))
        )
        assert pair["terminals_served"] == list(serving.values()).count(satellite)
        # Each session sends 1 Mbit/s, and a downlink carries 50.
        assert pair["demand_share"] == pytest.approx(running.count(terminal) / 50)
        assert pair["load_share"] == pytest.approx(
            sum(serving[t] == satellite for t in running) / 50
        )


def test_a_placement_rules_distances_agree_with_networkx(tmp_path):
    body = "return cluster.satellites[getattr(cluster, {!r})[0].round(6).argmax()]"
    for array, weight in (("hops", None), ("delay_ms", "delay_ms")):
        keys = write_rule(tmp_path, "place", body.format(array))
        graph = miniorbit.snapshot(moving(**keys, **{"constellation.shutdown_latitude_deg": 90}))
        graph = graph.subgraph(range(72))
        for cluster in range(6):
            members = [n for n, number in graph.nodes(data="cluster") if number == cluster]
            away = networkx.shortest_path_length(graph, members[0], weight=weight)
            (controller,) = (n for n in members if graph.nodes[n]["has_controller"])
            assert away[controller] == pytest.approx(max(away[n] for n in members))


def test_listed_controllers_may_come_in_any_order_and_central_takes_the_first(tmp_path):
    scenario = moving(2, **{"clusters.placement": [44, 0, 40, 4, 36, 8]})
    assert Knowledge(scenario).clusters.controller.tolist() == [0, 4, 8, 36, 40, 44]
    with pytest.warns(miniorbit.InputWarning, match="first listed satellite: 44"):
        run = miniorbit.simulate(scenario, "central", out=tmp_path)
    assert run.summary["ping"]["lost"] == 0


@pytest.fixture(scope="module")
def flickering(tmp_path_factory):
    keys = write_rule(tmp_path_factory.mktemp("flicker"), "is_on", FLICKER)
    scenario = moving(**keys, **{"constellation.shells": TWO_SHELLS, "ground.gateways": 3})
    return scenario, np.array(links_up(scenario))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(order=st.lists(st.integers(0, 15), min_size=1, max_size=8), shell=st.integers(0, 1))
def test_a_controller_forecasts_a_random_rule_with_a_memory_in_any_order(flickering, order, shell):
    scenario, true = flickering
    forecast = Knowledge(pickle.loads(pickle.dumps(scenario))).of_shell(shell).ephemeris
    rows = slice(72, None) if shell else slice(72)
    for step in order:
        assert (forecast.links(step).up[rows] == true[step, rows]).all()


def test_another_seed_gives_a_random_rule_other_numbers(flickering):
    scenario, true = flickering
    assert links_up(miniorbit.load_scenario(scenario, {"seed": 2})) != true.tolist()


def test_each_shutdown_is_announced_in_time_at_both_ends(tmp_path):
    body = "return (links.satellites.sum(axis=1) != 1) | (links.time_s <= 4) | (links.time_s >= 6)"
    scenario = moving(**write_rule(tmp_path, "is_on", body))
    world, heard = World(scenario), []
    for motion, news in steps(scenario):
        for _, _, event in notices(world, motion, news):
            of_links = isinstance(event, LinkChange | ShutdownWarning)
            if of_links and (event.satellite, event.port) in ((0, 1), (1, 2)):
                heard.append((news.time_s, getattr(event, "up", "warning")))
    assert heard == 2 * [(2.5, "warning")] + 2 * [(4, False)] + 2 * [(6, True)]


def test_rules_work_with_several_shells_gateways_and_failures(tmp_path):
    shells = [TWO_SHELLS[0], TWO_SHELLS[1] | {"isls": "grid"}]
    more = {"constellation.shells": shells, "ground.gateways": 6}
    scenario = moving(**EXAMPLES, **more, failures=[{"at_s": 3, "share_of_satellites": 0.03}])
    summary = miniorbit.simulate(scenario, out=tmp_path).summary
    assert summary["complete"] and summary["ping"]["lost"] < 0.2 * summary["ping"]["sent"]
    graph = miniorbit.snapshot(scenario)
    assert graph.has_edge(1, 12) and not graph.has_edge(1, 13)  # slanted in the first shell
    assert graph.has_edge(75, 87) and not graph.has_edge(75, 86)  # and the grid in the second


def test_a_rule_cannot_harm_the_world_by_changing_its_arrays(tmp_path):
    body = """best = c.best(c.elevation_deg)
for name in dir(c):
    if name[0] != "_" and isinstance(getattr(c, name), np.ndarray):
        getattr(c, name)[:] = 0
return best"""
    assert handovers(moving(**write_rule(tmp_path, "choose", body))) == handovers(moving())


def test_no_state_passes_from_one_run_to_the_next(tmp_path):
    body = """import tally
tally.calls.append(0)
return c.best((c.satellite + len(tally.calls)) % 5)"""
    (tmp_path / "tally.py").write_text("calls = []")
    scenario, plain = moving(4, **CROWD, **write_rule(tmp_path, "choose", body)), moving(4, **CROWD)
    before, search_path = handovers(plain), sys.path.copy()
    runs = miniorbit.compare(scenario, ["spf", "idlb"], engine="simulate", out=tmp_path / "out")
    assert runs[0].tables["handovers"] == runs[1].tables["handovers"]
    assert runs[0].tables["handovers"]["new_satellite"] != [change.new for change in before]
    assert handovers(plain) == before
    assert "tally" not in sys.modules and sys.path == search_path


def test_an_edit_reaches_the_next_run_but_not_the_controllers_of_this_one(tmp_path):
    scenario = moving(**write_rule(tmp_path, "place", "return cluster.satellites[0]"))
    world = World(scenario)
    write_rule(tmp_path, "place", "return cluster.satellites[1]")
    assert Knowledge(pickle.loads(pickle.dumps(world.scenario))).clusters.controller[0] == 0
    assert miniorbit.describe(scenario)["controllers"][0] == 1
