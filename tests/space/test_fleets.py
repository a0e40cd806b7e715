"""Real orbital elements, and routes over them."""

import csv
import io
import json

import fleets
import networkx as nx
import numpy as np
import pytest
from skyfield.api import EarthSatellite, load
from skyfield.framelib import itrs
from support import command, scenario, sites

import miniorbit
from miniorbit.world import World

UNEVEN = fleets.fleet([12, 11, 12, 10, 13], 180)


def with_orbits(tmp_path, text, **tables):
    (tmp_path / "orbits").write_text(text)
    constellation = {"orbits_file": str(tmp_path / "orbits"), **tables.pop("constellation", {})}
    return scenario(constellation=constellation, stop_s=2, **tables)


@pytest.mark.parametrize("form", fleets.FORMS)
def test_every_form_puts_satellites_where_skyfield_does(tmp_path, form):
    constellation = World(with_orbits(tmp_path, fleets.FORMS[form](UNEVEN))).constellation
    timescale, lines = load.timescale(), fleets.as_tle(UNEVEN[20:21], names=False).split("\n")
    expected = EarthSatellite(*lines[:2]).at(timescale.utc(2026, 1, 1, 1)).frame_xyz(itrs).km
    assert lines[0].startswith("1 A0010")
    assert np.bincount(constellation.plane).tolist() == [12, 11, 12, 10, 13]
    assert np.linalg.norm(constellation.positions_km(3600) - expected, axis=1).min() < 0.2


def test_what_is_left_out_is_named_with_its_reason(tmp_path):
    others = [
        fleets.record(200, 100, 32, 1400, 86),
        fleets.record(201, 136, 50, 900, 86),
        fleets.record(202, 10, 10, 100, 86),
        *fleets.fleet([9] * 4, 360, 1800, 53, first=300),
    ]
    facts = miniorbit.describe(with_orbits(tmp_path, json.dumps(UNEVEN + others)))
    reasons = {item["name"]: item["reason"] for item in facts["left_out_objects"]}
    assert (facts["satellites"], facts["pattern"], len(reasons)) == (58, "star", 39)
    assert (reasons["SAT 200"], reasons["SAT 202"], reasons["SAT 300"]) == (
        "spare",
        "decayed",
        "shell 1",
    )
    assert "raising" in reasons["SAT 201"]
    second = with_orbits(tmp_path, json.dumps(UNEVEN + others), constellation={"shell": 1})
    assert [miniorbit.describe(second)[key] for key in ("satellites", "pattern")] == [36, "delta"]


def test_a_damaged_tle_is_refused_with_its_line(tmp_path):
    lines = fleets.as_tle(UNEVEN).split("\n")
    lines[5] = lines[5].replace(" 86.0", " 87.0")
    with pytest.raises(miniorbit.InputError, match="line 6: its checksum is"):
        World(with_orbits(tmp_path, "\n".join(lines)))


def test_a_start_far_from_the_epoch_gets_a_warning(tmp_path):
    settings = with_orbits(tmp_path, json.dumps(UNEVEN), motion={"start_time": "2026-03-01"})
    with pytest.warns(miniorbit.InputWarning, match="59 days from the elements' epoch"):
        World(settings)


def test_no_link_passes_through_the_atmosphere(tmp_path):
    gapped = [r for r in fleets.fleet([12] * 5, 180, 780) if r["OBJECT_NAME"] != "SAT 3"]
    graph = miniorbit.snapshot(with_orbits(tmp_path, json.dumps(gapped)))
    ends = np.array([[graph.nodes[node]["position_km"] for node in edge] for edge in graph.edges])
    assert len(ends) > 80
    assert np.linalg.norm(ends.mean(axis=1), axis=1).min() > 6378 + 80


@pytest.mark.parametrize(
    ("name", "planes", "fewest", "most"),
    [
        ("iridium-next.tle", 6, 11, 11),
        ("iridium-next.json", 6, 11, 11),
        ("iridium-next.csv", 6, 11, 11),
        ("oneweb.tle", 12, 45, 60),
    ],
)
def test_real_fleets_have_their_known_planes(public_data, name, planes, fewest, most):
    fleet = World(
        scenario(constellation={"orbits_file": str(public_data / "orbits" / name)})
    ).constellation
    assert fleet.planes == planes
    assert fewest <= np.bincount(fleet.plane).min() <= np.bincount(fleet.plane).max() <= most


def test_starlinks_shell_at_540_km_has_its_72_planes(public_data):
    file = str(public_data / "orbits/starlink.tle")
    shells = World(scenario(constellation={"orbits_file": file, "shell": 2})).constellation.shells
    assert (len(shells[2].planes), round(shells[2].altitude_km, -1)) == (72, 540)


def test_path_matches_hypatia(public_data):
    folder = public_data / "hypatia"
    ended = command(
        *("path", "kuiper", "14.6042,120.9822", "38.913811,121.602322", "--duration=200"),
        *("--step=0.1", "--set=ground.max_range_km=1260"),
        f"--set=constellation.orbits_file={folder}/kuiper_630_tles.txt",
    )
    rows = list(csv.DictReader(io.StringIO(ended.stdout)))
    expected = np.loadtxt(folder / "networkx_rtt_1173_to_1241.txt", delimiter=",")
    np.testing.assert_allclose([float(r["rtt_ms"]) for r in rows], expected[:, 1] / 1e6, atol=0.01)
    changes = [
        f"{round(float(row['time_s']) * 1e9)},1173-{row['path'].replace(' ', '-')}-1241"
        for n, row in enumerate(rows)
        if not n or row["path"] != rows[n - 1]["path"]
    ]
    assert changes == (folder / "networkx_path_1173_to_1241.txt").read_text().split()


def test_path_agrees_with_networkx_on_the_snapshot():
    settings = scenario(
        ground={"sites": sites(a=(52, 13), b=(-34, 151))}, motion={"orbit_speed": 60}
    )
    for route in miniorbit.path(settings, "a", "B", duration_s=30, step_s=3):
        graph = miniorbit.snapshot(settings, route.time_s)
        assert route.rtt_ms == pytest.approx(
            2 * nx.dijkstra_path_length(graph, "a", "b", "delay_ms")
        )


def test_an_unreachable_spell_is_left_empty_and_reported():
    ended = command("path", "kuiper", "Berlin", "-89,0", "--duration=2", "--step=1")
    assert (ended.returncode, ended.stdout) == (0, "time_s,rtt_ms,hops,path\n0,,,\n1,,,\n")
    assert "no route at 2 of 2 steps" in ended.stderr
