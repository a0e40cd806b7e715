"""Small files of the kinds that people really bring, each with its right result."""

import os
import warnings

import numpy as np
import pytest
from support import ROOT, command, scenario

import miniorbit
from miniorbit.files.elements import read_catalogue
from miniorbit.files.places import read_places
from miniorbit.world import World

CASES = ROOT / "tests/files/cases"
ALDER, BIRCH = ("Alder", 48.5, 11.5), ("Birch", 40.5, -3.5)
SITES = {
    "sites_hemisphere_columns.csv": ([("Alder", -33.5, -70.5)], None),
    "sites_number_after_name.csv": ([ALDER, BIRCH], "columns 3 and 4 were taken"),
    "sites_comment_header.csv": ([("sites_comment_header0", 48.5, 11.5)], None),
    "sites_blank_coordinates.csv": ([ALDER, ("Perth", 56.4, -3.4)], "looked up by name: Perth"),
    "sites_hash_name.csv": ([("#1 Alder", 48.5, 11.5), BIRCH], None),
    "sites_name_heading.csv": ([ALDER], None),
    "sites_cp1250.csv": ([("Vrbeò", 49.5, 13.5)], "line 2: is not UTF-8, so the code page was gu"),
    "sites_semicolon_in_name.txt": (
        [("Town: Alder; Land: Norland", 48.5, 11.5), ("Town: Birch; Land: Sudland", 40.5, -3.5)],
        "ignored the columns 1, 5",
    ),
    "sites_spaces.txt": (
        [("sites_spaces0", 48.5, 11.5), ("sites_spaces1", 40.5, -3.5)],
        "ignored the column 3",
    ),
    "sites_records.json": ([ALDER, BIRCH], None),
    "sites_same_name.txt": (
        [("Alder", 17.5, 78.5), BIRCH, ("Alder 2", 25.5, 68.5)],
        "became 'Alder 2'",
    ),
    "sites_with_line.kml": ([ALDER], "skipped what is not a point: 1 LineString"),
    "sites.kmz": ([ALDER], None),
    "sites_lat_lon_and_xyz.csv": ([ALDER], "ignored the columns 'x', 'y', 'z'"),
    "sites_long_note.csv": ([ALDER], "ignored the column 'address'"),
    "sites_joiner.csv": ([("نو\u200cآباد", 33.5, 48.3)], None),
    "sites_records.xml": ([ALDER], None),
}


@pytest.mark.parametrize("name", SITES)
def test_a_list_of_sites_gives_its_places_and_says_what_it_guessed(name):
    expected, warning = SITES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        places = read_places(CASES / name)
    assert [(name, round(north, 1), round(east, 1)) for name, north, east in places] == expected
    said = "\n".join(str(item.message) for item in caught)
    assert warning in said if warning else not said


@pytest.mark.filterwarnings("ignore:.*leaves out most of the file")
@pytest.mark.parametrize(
    ("name", "shells"),
    [
        ("fleet_two_per_plane.csv", [(80, None, 701), (6, 1, 441)]),
        ("fleet_close_shells.csv", [(64, 8, 501), (48, 8, 509)]),
        ("fleet_two_shells_as_one.csv", [(36, 6, 901), (36, 6, 908)]),
        ("fleet_close_planes.csv", [(108, 18, 601)]),
    ],
)
def test_a_fleet_is_sorted_into_its_shells(name, shells):
    facts = miniorbit.describe(scenario(constellation={"orbits_file": str(CASES / name)}, stop_s=1))
    assert facts["satellites"] == shells[0][0]
    assert [
        (shell["satellites"], shell["planes"] if shell["is_grid"] else None, shell["altitude_km"])
        for shell in facts["shells"]
    ] == shells


@pytest.mark.parametrize("name", ["omm.kvn", "omm_day_of_year.xml"])
def test_the_other_forms_of_omm_are_read(name):
    objects = read_catalogue(CASES / name).objects
    assert [item.name for item in objects] == ["WREN-0", "WREN-1", "WREN-2"]
    assert objects[0].orbit.jdsatepoch == 2461161.5  # 1 May 2026


def traffic_in(name):
    settings = {"sessions_file": str(CASES / name)}
    return World(scenario(duration_s=9, ground={"gateways": 39}, traffic=settings))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sessions_mb_per_s.csv", {("frankfurt", "tokyo"): (5, 5)}),
        (
            "sessions_matrix.json",
            {("frankfurt", "tokyo"): (5.5, 9), ("tokyo", "frankfurt"): (2.5, 9)},
        ),
        (
            "sessions_matrix.csv",
            {
                ends: (mbps, 9)
                for *pair, mbps in [
                    ("frankfurt", "tokyo", 5),
                    ("frankfurt", "sydney", 2),
                    ("tokyo", "sydney", 1),
                ]
                for ends in (tuple(pair), tuple(pair[::-1]))
            },
        ),
    ],
)
def test_a_traffic_file_gives_its_rates(name, expected):
    world = traffic_in(name)
    plan, names = world.sessions, np.array(world.terminals.names)
    ends = zip(names[plan.source], names[plan.destination], strict=True)
    rates = zip((0.012 / plan.interval_s).round(6), plan.end_s, strict=True)
    assert dict(zip(ends, rates, strict=True)) == expected


def test_a_tcp_row_becomes_a_flow_of_its_class():
    world = traffic_in("sessions_protocol_column.csv")
    (flow,) = world.flows
    assert (flow.protocol, flow.qos_class, flow.rate_mbps, flow.duration_s) == ("tcp", 1, 5, 5)
    assert len(world.sessions) == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (
            "year_of_pings.toml",
            "line 5: traffic.pings.0.interval_s: the run would send 3,153,600,000",
        ),
        ("extends_empty.toml", "line 1: extends: must be a preset's name or a file name"),
    ],
)
def test_an_impossible_scenario_is_refused_in_one_line(tmp_path, name, message):
    ended = command("simulate", CASES / name, cwd=tmp_path)
    assert ended.returncode == 2
    assert ended.stderr.count("\n") == 1
    assert f"{name}, {message}" in ended.stderr


@pytest.mark.slow
def test_an_idle_year_simulates_only_the_time_around_its_sessions(tmp_path):
    summary = miniorbit.simulate(CASES / "year_idle.toml", out=tmp_path).summary
    assert (summary["complete"], summary["sessions"]["count"]) == (True, 10)
    assert summary["duration_s"] - summary["skipped_s"] < 2000
    assert summary["packets_delivered"] == summary["packets_sent"] > 10_000
    assert miniorbit.write_report([tmp_path], tmp_path / "report.html").stat().st_size


def test_a_long_chain_of_extends_is_refused(tmp_path):
    for number in range(1200):
        (tmp_path / f"{number}.toml").write_text(f'extends = "{number + 1}.toml"')
    with pytest.raises(miniorbit.InputError, match="extends: more than 100 files"):
        miniorbit.load_scenario(tmp_path / "0.toml")


def test_a_start_time_before_spaceflight_is_refused():
    with pytest.raises(miniorbit.InputError, match="start_time: must be in the years 1957"):
        scenario(motion={"start_time": "0001-01-01T00:00:00+05:00"})


def test_describe_shows_the_places_and_the_objects_used_even_in_an_ascii_locale():
    files = {
        "ground.sites_file": "sites_joiner.csv",
        "constellation.orbits_file": "fleet_close_shells.csv",
    }
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    settings = [f"--set={key}={CASES / name}" for key, name in files.items()]
    ended = command(
        "describe",
        "iridium",
        "--set=stop_s=1",
        "--set=ground.terminals=2",
        *settings,
        env=ascii_only,
    )
    assert ended.returncode == 0, ended.stderr
    assert "at latitude 33.5, longitude 48.3" in ended.stdout
    assert ended.stderr.count("using 64 of its 115 objects") == 1
