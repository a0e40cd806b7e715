"""Real fleets are sorted by what the data shows, and linked even where they have no grid."""

import json
import random

import fleets
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import scenario, sites

import miniorbit
from miniorbit.results.folder import FORMAT_VERSION
from miniorbit.space.fleet import Fleet

pytestmark = pytest.mark.filterwarnings("ignore:.*using .* of its:miniorbit.InputWarning")


def with_fleet(tmp_path, records, **tables):
    (file := tmp_path / f"{random.getrandbits(64)}.json").write_text(json.dumps(records))
    return scenario(
        constellation={"orbits_file": str(file), **tables.pop("constellation", {})}, **tables
    )


def walker(draw, first, planes, slots, altitude_km, inclination_deg, span_deg):
    """A shell with gaps and drift, and spares. Returns the records, and each plane's names."""
    records, names, spares = [], [], []
    for plane in range(planes):
        kept = [slot for slot in range(slots) if slot % 4 or draw.random() > 0.3]
        for slot in kept:
            node, phase = 11 + span_deg * plane / planes, 360 * (slot + plane / planes) / slots
            drifts = (node, 0.2), (phase, 0.3), (altitude_km, 0.4), (inclination_deg, 0.01)
            at = [value + draw.uniform(-by, by) for value, by in drifts]
            records.append(fleets.record(first + len(records), *at))
        names.append({fields["OBJECT_NAME"] for fields in records[-len(kept) :]})
        if plane % 3 == 0:
            spares.append(
                fleets.record(
                    first + 900 + plane, node, phase + 70 / slots, altitude_km, inclination_deg
                )
            )
    return records + spares, names


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    shapes=st.lists(st.tuples(st.integers(3, 30), st.integers(9, 24)), min_size=1, max_size=3),
    step=st.sampled_from([(8, 0), (10, 0), (0, 0.1), (5, 0.15), (300, 20)]),
    span_deg=st.sampled_from([180, 360]),
)
def test_random_walker_fleets_come_back_as_they_were_written(
    tmp_path, seed, shapes, step, span_deg
):
    draw, records, expected = random.Random(seed), [], []
    for number, shape in enumerate(shapes):
        orbit = 900 + number * step[0], 53 + number * step[1]
        shell, planes = walker(draw, 1000 * number, *shape, *orbit, span_deg)
        records += shell
        expected.append(sorted(map(sorted, planes)))
    records += [
        fleets.record(5000 + n, draw.uniform(0, 360), 0, 400 + 37 * n, 53) for n in range(12)
    ]
    draw.shuffle(records)
    fleet = Fleet(with_fleet(tmp_path, records))
    found = [
        sorted(sorted(fleet.object_names[n] for n in plane) for plane in shell.planes)
        for shell in fleet.shells
    ]
    assert sorted(found) == sorted(expected)


def scattered(count, spread_km=0.0):
    draw = random.Random(1)
    return [
        fleets.record(
            n,
            draw.uniform(0, 360),
            draw.uniform(0, 360),
            1200 + draw.uniform(-1, 1) * spread_km,
            52,
        )
        for n in range(count)
    ]


def test_a_fleet_that_holds_no_altitude_is_one_shell(tmp_path):
    assert Fleet(with_fleet(tmp_path, scattered(60, spread_km=30))).size == 60


def test_without_a_grid_satellites_link_to_neighbours_that_stay_in_sight(tmp_path):
    loose = with_fleet(tmp_path, scattered(150))
    first, *later = (miniorbit.snapshot(loose, time_s) for time_s in range(0, 6600, 550))
    assert nx.is_connected(first)
    assert first.number_of_edges() > 1.7 * 150
    assert all(set(graph.edges) == set(first.edges) for graph in later)


def delivery(settings, app, folder):
    summary = miniorbit.simulate(settings, app, out=folder).summary
    return (
        summary["packets_sent"],
        {cause: n for cause, n in summary["drops"].items() if n},
        summary["uncovered_s"],
    )


PLACES = sites(a=(48, 11), b=(-33, 151), c=(35, 139), d=(40, -74), e=(-23, -46))
PINGS = [{"source": a, "destination": b} for a, b in ("ab", "bc", "cd", "de", "ea", "ac")]


@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf"])
def test_every_app_routes_a_fleet_without_a_grid(tmp_path, app):
    loose = with_fleet(
        tmp_path, scattered(200), duration_s=120, ground={"sites": PLACES}, traffic={"pings": PINGS}
    )
    sent, drops, uncovered = delivery(loose, app, tmp_path / "run")
    assert (sent > 14_000, drops, uncovered) == (True, {}, {})


@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_kuiper_is_used_whole_and_delivers_between_covered_terminals(public_data, tmp_path, app):
    kuiper = scenario(
        constellation={"orbits_file": str(public_data / "orbits/kuiper.csv")},
        duration_s=120,
        ground={"sites": PLACES},
        traffic={"pings": PINGS},
    )
    assert Fleet(kuiper).size >= 220
    sent, drops, _ = delivery(kuiper, app, tmp_path)
    assert sent > 10_000
    assert set(drops) <= {"no_coverage"}


def test_starlinks_shells_hold_the_satellites_at_their_altitudes(public_data):
    fleet = Fleet(scenario(constellation={"orbits_file": str(public_data / "orbits/starlink.tle")}))
    altitude_km, inclination_deg = fleet.elements.altitude_km, fleet.elements.inclination_deg
    assert sum(shell.size for shell in fleet.shells) > 9000
    for shell in fleet.shells:
        members = np.concatenate(shell.planes)
        alike = (abs(altitude_km - shell.altitude_km) < 5) & (
            abs(inclination_deg - shell.inclination_deg) < 0.05
        )
        assert np.isin(np.flatnonzero(alike), members).mean() >= 0.9
        assert np.ptp(inclination_deg[members]) < 0.05


@pytest.mark.parametrize("name", ["iridium-next.tle", "iridium-next.csv", "oneweb.tle"])
def test_regular_fleets_sort_as_they_did_by_fixed_gaps(public_data, name):
    new, old = (
        Fleet(
            scenario(
                constellation={
                    "orbits_file": str(public_data / "orbits" / name),
                    "sorting": sorting,
                }
            )
        )
        for sorting in ("by_data", "fixed_gaps")
    )
    assert (new.names, new.neighbour_lists) == (old.names, old.neighbour_lists)


def test_a_run_of_an_earlier_format_keeps_its_satellite_numbers(tmp_path):
    close_planes = [
        fleets.record(n, n // 12 * 60 + n % 2, n % 12 * 30, 1400, 53) for n in range(72)
    ]
    stored = with_fleet(tmp_path, close_planes, stop_s=1, constellation={"sorting": "fixed_gaps"})
    folder = miniorbit.simulate(stored, "spf", out=tmp_path / "run").folder
    for file, new, old in (
        ("summary.json", f'"format_version": {FORMAT_VERSION}', '"format_version": 1'),
        ("scenario.toml", 'sorting = "fixed_gaps"', ""),
    ):
        assert new in (folder / file).read_text()
        (folder / file).write_text((folder / file).read_text().replace(new, old))
    assert Fleet(miniorbit.load_run(folder).scenario).names == Fleet(stored).names
    assert Fleet(with_fleet(tmp_path, close_planes)).names != Fleet(stored).names


def test_leaving_out_most_of_a_file_gets_a_warning_and_a_picture(tmp_path):
    three = [
        r for n in range(3) for r in fleets.fleet([9] * 4, 360, 900 + 100 * n, 53, first=100 * n)
    ]
    with pytest.warns(
        miniorbit.InputWarning, match="using 36 of its 108 objects.*most of the file"
    ):
        miniorbit.describe(with_fleet(tmp_path, three, stop_s=1), plot=tmp_path / "shells.html")
    assert "Shell 2: 11" in (tmp_path / "shells.html").read_text()


@pytest.mark.parametrize(
    "field",
    [
        {"MEAN_ELEMENT_THEORY": "DSST"},
        {"REF_FRAME": "GCRF"},
        {"TIME_SYSTEM": "TAI"},
        {"CENTER_NAME": "MOON"},
        {"EPHEMERIS_TYPE": 4},
    ],
    ids=str,
)
def test_elements_that_are_not_for_sgp4_are_refused(tmp_path, field):
    with pytest.raises(miniorbit.InputError, match=f"object 1: {next(iter(field))} is '"):
        Fleet(with_fleet(tmp_path, [fields | field for fields in fleets.fleet([9] * 3, 180)]))


def test_a_tle_for_sgp4_xp_is_refused(tmp_path):
    (tmp_path / "xp").write_text(
        fleets.as_tle([fields | {"EPHEMERIS_TYPE": 4} for fields in fleets.fleet([9], 180)])
    )
    with pytest.raises(miniorbit.InputError, match="line 2: has ephemeris type 4"):
        Fleet(scenario(constellation={"orbits_file": str(tmp_path / "xp")}))
