"""Areas, population, handovers and traffic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenario, sites

import miniorbit
from miniorbit.ground.addresses import area_of
from miniorbit.ground.areas import CENTRES, area_at, unit_vectors
from miniorbit.ground.population import Population, population_from, world_population
from miniorbit.world import World
from miniorbit.world.motion import Motion


def moved(settings, until_s):
    motion = Motion(World(settings))
    while motion.next_s < until_s:
        motion.advance()
    return motion


@given(st.floats(-90, 90), st.floats(-180, 180))
def test_every_place_is_near_the_centre_of_its_area(latitude, longitude):
    place = np.array([latitude]), np.array([longitude])
    assert unit_vectors(*place)[0] @ CENTRES[area_at(*place)[0]] >= np.cos(np.radians(3.01))


def test_density_counts_only_up_to_100_per_km2():
    density = np.zeros((2, 4))
    density[0, 0], density[1, 2] = 5000, 25
    latitude, _ = Population(density, 90, -180, 90, 90).draw(4000, np.random.default_rng(1))
    assert (latitude > 0).mean() == pytest.approx(100 / 125, abs=0.02)


def test_the_built_in_population_lies_where_gpw_has_it(public_data):
    def shares(population):
        latitude, longitude = population.draw(50_000, np.random.default_rng(1))
        return np.histogram2d(latitude, longitude, (6, 12), ((-90, 90), (-180, 180)))[0] / 50_000

    gpw = population_from(str(next(public_data.glob("population/*.tif"))))
    assert 7.8e9 < (gpw.density * gpw.cell_km2).sum() < 11e9  # coastal cells count their sea too
    assert np.minimum(shares(gpw), shares(world_population())).sum() > 0.8


def test_terminals_are_drawn_from_a_geotiff(tmp_path):
    tifffile = pytest.importorskip("tifffile")
    density = np.array([[-9999, 0], [0, 50]], np.float32)
    tags = [
        (33550, "d", 3, (10, 10, 0)),
        (33922, "d", 6, (0, 0, 0, 20, 60, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 2)),
    ]
    tifffile.imwrite(tmp_path / "people.tif", density, extratags=tags)
    ground = {"terminals": 50, "population_file": str(tmp_path / "people.tif")}
    terminals = World(scenario(ground=ground)).terminals
    assert (abs(terminals.latitude_deg - 45) <= 5).all()
    assert (abs(terminals.longitude_deg - 35) <= 5).all()
    tifffile.imwrite(tmp_path / "people.tif", density)
    with pytest.raises(miniorbit.InputError, match="does not say where on Earth"):
        World(scenario(ground=ground))


def test_a_terminal_sends_only_to_a_satellite_above_its_mask():
    world = World(scenario("demo", seed=4))
    motion, terminals = Motion(world), world.terminals
    zenith = unit_vectors(terminals.latitude_deg, terminals.longitude_deg)
    while (now := motion.next_s) < 20:
        motion.advance()
        serving = motion.beams.satellite[np.arange(terminals.size), motion.beams.sending]
        sight = world.ephemeris.positions_km(now)[serving] - terminals.position_km
        assert (serving >= 0).all()
        assert (
            (sight * zenith).sum(1) / np.linalg.norm(sight, axis=1) > np.sin(np.radians(9.99))
        ).all()
    assert np.mean([change.overlap_s > 0 for change in motion.handovers if change.time_s]) > 0.95


def test_a_site_without_coverage_is_reported():
    settings = scenario(
        "kuiper",
        stop_s=20,
        traffic={"sessions": 0},
        ground={"terminals": 0, "gateways": 3, "sites": sites(svalbard=(78, 15))},
    )
    assert miniorbit.describe(settings)["uncovered_s"] == {"svalbard": 20}


def test_the_first_minute_has_about_as_many_handovers_as_later_ones():
    changes = moved(scenario("p1440", traffic={"sessions": 0}), 300).handovers
    first, *later = np.bincount([int(c.time_s // 60) for c in changes if c.old >= 0 <= c.new])[:5]
    assert 0.7 * np.mean(later) <= first <= 1.3 * np.mean(later)


@pytest.mark.parametrize("preset", ["starlink", "kuiper"])
def test_terminals_are_drawn_up_to_where_the_shell_reaches(preset):
    settings = scenario(preset, stop_s=200, ground={"terminals": 5000}, traffic={"sessions": 0})
    terminals = World(settings).terminals
    assert miniorbit.describe(settings)["uncovered_s"] == {}
    assert (
        terminals.latitude_deg[terminals.users].max() > settings.constellation.inclination_deg + 4
    )


def test_longest_in_view_hands_over_less_often_than_highest():
    def handovers(policy):
        ground = {"terminals": 100, "handover": policy}
        return len(moved(scenario("p1440", ground=ground, traffic={"sessions": 0}), 600).handovers)

    assert handovers("longest") < 0.9 * handovers("highest")


def test_load_aware_handover_empties_an_overloaded_downlink(tmp_path):
    (tmp_path / "load.csv").write_text("a,c,0,20,600\nb,d,0,20,600\n")

    def downlink_drops(policy):
        places = sites(a=(48, 2), b=(42, 12), c=(35, 139), d=(35, 139.1))
        settings = scenario(
            "p1440",
            duration_s=20,
            ground={"sites": places, "terminals": 0, "handover": policy},
            traffic={"sessions": 0, "sessions_file": str(tmp_path / "load.csv")},
        )
        return miniorbit.simulate(settings, out=tmp_path / policy).summary["drops"]["downlink"]

    # It moves at the first step and switches a second later: after 6 of the 20 s.
    assert downlink_drops("load") / (6 / 20) < downlink_drops("highest") > 1000


def test_a_travelling_terminals_address_follows_its_area():
    plane = sites(plane=(0.5, 0.5))[0] | {"speed_km_h": 1000, "heading_deg": 90}
    motion = moved(scenario(ground={"sites": [plane]}, motion={"orbit_speed": 100}), 40)
    ten_degrees_east = area_at(np.array([0.5]), np.array([10.4]))[0]  # 1,111 km
    assert area_of(motion.beams.addresses[0]) == ten_degrees_east


def test_sessions_are_as_the_paper_describes_them():
    world = World(scenario("p1440"))
    plan, gateways = world.sessions, world.terminals.gateways
    assert len(plan) == 20_000
    assert (np.isin(plan.source, gateways) | np.isin(plan.destination, gateways)).sum() == 10_000
    assert (plan.end_s - plan.start_s).mean() == pytest.approx(30, rel=0.01)
    assert plan.interval_s == pytest.approx(0.012)
    assert np.bincount(plan.qos_class)[1:] / 20_000 == pytest.approx([0.1, 0.34, 0.56], abs=0.01)


def test_stopping_early_keeps_the_traffic_until_then():
    bursty = {"off_s": 3.0, "sessions": 300}
    whole, early = (
        World(scenario("p1440", traffic=bursty, stop_s=s)).sessions for s in (7200, 900)
    )
    count = len(early.bursts.session)
    assert 0 < count < len(whole.bursts.session)
    assert (early.bursts.start_s == whole.bursts.start_s[:count]).all()
    assert whole.bursts.packets.sum() == pytest.approx(300 * 2500 * (1 / 4), rel=0.15)
