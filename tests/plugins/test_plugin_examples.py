"""Each example runs in both engines, and changes what it should and nothing else."""

import itertools
from pathlib import Path

import geometry
import numpy as np
import pytest
from bench import emulate
from manual import blocks
from plugin_worlds import EXAMPLES, links_up, moving, steps
from support import table

import miniorbit
from miniorbit.world import World

HANDOVER, PLACEMENT, LINKS = EXAMPLES


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    keys = {"plain": {}} | {key: {key: file} for key, file in EXAMPLES.items()}
    return {name: miniorbit.simulate(moving(**keys[name]), out=folder / name) for name in keys}


def facets(run):
    return {
        HANDOVER: table(run.folder, "handovers"),
        PLACEMENT: World(run.scenario).clusters.controller.tolist(),
        LINKS: links_up(run.scenario),
        "terminals": table(run.folder, "terminals"),
        "pings": [(p["ping"], p["time_s"]) for p in table(run.folder, "pings")][:70],
        "lost": run.summary["ping"]["lost"],
    }


def length_km(settings, near, far, time_s):
    orbit_s = settings.motion.orbit_speed * time_s
    ends = [geometry.satellite_km(settings.constellation, end, orbit_s) for end in (near, far)]
    return np.linalg.norm(np.subtract(*ends))


def isls_in_paths(run):
    for row in table(run.folder, "paths"):
        for near, far in itertools.pairwise(map(int, row["path"].split())):
            yield float(row["time_s"]), near, far


@pytest.mark.parametrize("key", EXAMPLES)
def test_an_example_changes_its_own_part_of_the_world_and_no_other(runs, key):
    plain, changed = facets(runs["plain"]), facets(runs[key])
    assert [name for name in plain if plain[name] != changed[name]] == [key]
    assert (len(changed["pings"]), changed["lost"]) == (70, 0)
    assert len(Path(EXAMPLES[key]).read_text().splitlines()) < 30


def test_early_handovers_keep_the_satellites_higher_in_the_sky():
    def mean_range_ms(**keys):
        settings = moving(8, **{"ground.terminals": 40}, **keys)
        delays = [m.beam_delay_ms[np.arange(43), m.beams.sending] for m, _ in steps(settings)]
        return np.mean(delays)

    assert mean_range_ms(**{HANDOVER: EXAMPLES[HANDOVER]}) < 0.95 * mean_range_ms()


def test_border_controllers_are_next_to_another_cluster_and_signal_over_more_hops(runs):
    all_links_on = {"constellation.shutdown_latitude_deg": 90}
    graph = miniorbit.snapshot(miniorbit.load_scenario(runs[PLACEMENT].scenario, all_links_on))
    cluster = dict(graph.nodes(data="cluster"))
    controllers = [node for node, has in graph.nodes(data="has_controller") if has]
    assert controllers == sorted(miniorbit.describe(runs[PLACEMENT].scenario)["controllers"])
    assert sorted(cluster[satellite] for satellite in controllers) == list(range(6))
    for satellite in controllers:
        assert {cluster[other] for other in graph[satellite]} - {cluster[satellite], None}
    border, plain = (runs[name].summary["signalling"] for name in (PLACEMENT, "plain"))
    assert border["counted_per_update"] > plain["counted_per_update"]


def assert_only_short_slanted_links_were_used(run):
    across = [(time_s, a, b) for time_s, a, b in isls_in_paths(run) if a // 12 != b // 12]
    assert len(across) > 5
    for time_s, near, far in across:
        assert (max(near, far) - min(near, far)) % 12 == 11  # the next plane, one slot back
        assert length_km(run.scenario, near, far, time_s) < 4400


def test_short_lasers_carry_packets_only_over_short_slanted_links(runs):
    assert_only_short_slanted_links_were_used(runs[LINKS])
    settings, off_km = runs[LINKS].scenario, []
    for route in miniorbit.path(settings, "berlin", "jakarta", step_s=3):
        graph = miniorbit.snapshot(settings, route.time_s)
        assert all(graph.has_edge(*hop) for hop in itertools.pairwise(route.satellites))
        unlimited = miniorbit.snapshot(moving(**{LINKS: [[0, 1], [1, -1]]}), route.time_s)
        on, possible = (set(g.subgraph(range(72)).edges) for g in (graph, unlimited))
        assert on <= possible
        assert max(length_km(settings, *link, route.time_s) for link in on) < 4400
        off_km += [length_km(settings, *link, route.time_s) for link in possible - on]
    assert len(off_km) > 4 and min(off_km) > 4200


@pytest.mark.parametrize("app", ["spf", "idlb-reactive"])
def test_other_apps_lose_nothing_under_all_three_examples(tmp_path, app):
    summary = miniorbit.simulate(moving(**EXAMPLES), app, out=tmp_path).summary
    assert (summary["complete"], summary["ping"]["lost"], summary["loops"]) == (True, 0, 0)


@pytest.mark.emulator
def test_real_switches_see_the_world_that_the_simulator_sees(tmp_path):
    settings = moving(**EXAMPLES)
    real = emulate(settings, "idlb", tmp_path)
    simulated = miniorbit.simulate(settings, out=tmp_path / "simulated")
    assert real.summary["complete"] and real.summary["ping"]["sent"] > 150
    assert real.summary["ping"]["lost"] == 0
    during = [row for row in table(real.folder, "handovers") if float(row["time_s"]) < 8]
    assert during == table(simulated.folder, "handovers")
    assert_only_short_slanted_links_were_used(real)
    # This figure counts the hops from the controllers to their satellites.
    centred = miniorbit.describe(moving(**EXAMPLES | {PLACEMENT: "centre"}))
    signalling = [run.summary["signalling"]["formula_per_update"] for run in (real, simulated)]
    assert signalling[0] == signalling[1]
    assert signalling[0]["idlb"] > centred["signalling_formula"]["idlb"]


def test_the_manuals_rules_run_together(tmp_path):
    keys = {}
    for key, (name, code) in zip(EXAMPLES, blocks("plugins.md", "python"), strict=True):
        (tmp_path / name).write_text(code)
        keys[key] = tmp_path / name
    settings = moving(24, **keys)
    facts = miniorbit.describe(settings)
    assert facts["controllers"] == [0, 4, 8, 36, 40, 44]
    assert facts["plugins"] == {key: file.name for key, file in keys.items()}
    for time_s, most in ((5, 3), (21, 2), (23, 3)):
        graph = miniorbit.snapshot(settings, time_s).subgraph(range(72))
        assert max(degree for _, degree in graph.degree) == most
