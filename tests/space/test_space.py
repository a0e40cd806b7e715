"""Orbits, links and clusters."""

import geometry
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenario

import miniorbit
from miniorbit.simulator.search import compiled_search
from miniorbit.space.graph import scipy_search
from miniorbit.space.ports import LEFT, OPPOSITE, RIGHT
from miniorbit.world import World

P1440 = World(scenario("p1440", traffic={"sessions": 0}, ground={"terminals": 0}))


@given(st.integers(0, 1439), st.floats(0, 1e5))
def test_positions_agree_with_rotation_matrices(satellite, orbit_s):
    expected = geometry.satellite_km(P1440.scenario.constellation, satellite, orbit_s)
    assert P1440.constellation.positions_km(orbit_s)[satellite] == pytest.approx(expected, abs=0.01)


def test_describe_gives_the_papers_figures():
    facts = miniorbit.describe(scenario("p1440", stop_s=10))
    assert (facts["satellites"], facts["areas"], facts["clusters"]) == (1440, 6962, 30)
    assert facts["mean_controller_hops"] == pytest.approx(168 / 47)
    assert facts["signalling_packets_per_update"] == 14_304
    assert 1.14 <= facts["signalling_formula"]["idlb_sharing"] / 14_304 < 1.2


def test_no_link_crosses_the_seam():
    neighbours = P1440.constellation.neighbours
    assert (neighbours[:48, LEFT - 1] == -1).all()
    assert (neighbours[-48:, RIGHT - 1] == -1).all()
    assert (neighbours >= 0).sum() == 4 * 1440 - 2 * 48


def test_inter_plane_links_are_off_beyond_the_shutdown_latitude_and_warn_first():
    ephemeris, shut = P1440.ephemeris, 0
    for step in range(40):
        links, x, y, z = ephemeris.links(step), *ephemeris.positions_km(step * 5).T
        polar = np.degrees(np.arctan2(abs(z), np.hypot(x, y))) > 80
        closing = links.up & ~ephemeris.links(step + 1).up
        shut += closing.sum()
        assert not links.up[polar, LEFT - 1 :].any()
        assert links.up[:, : LEFT - 1].all()
        assert links.warned[closing].all()
    assert shut > 50


@given(st.integers(3, 20), st.integers(3, 20), st.integers(0, 19))
def test_a_deltas_wrapping_links_are_as_long_as_the_others(planes, slots, phasing):
    shape = {"pattern": "delta", "planes": planes, "satellites_per_plane": slots}
    world = World(scenario(constellation=shape | {"phasing_factor": phasing % planes}))
    constellation, times = world.constellation, np.linspace(0, 1, 25)[:-1]
    lengths = np.array([world.ephemeris.delays_ms(t * constellation.period_s) for t in times])
    mean_square = (lengths[:, :, RIGHT - 1] ** 2).mean(axis=0)
    assert mean_square == pytest.approx(mean_square[0])
    for satellite, ports in enumerate(constellation.wiring):
        assert all(constellation.wiring[o][satellite] == OPPOSITE[p] for o, p in ports.items())


@given(st.integers(1, 15), st.integers(3, 15), st.integers(1, 8), st.integers(1, 8))
def test_clusters_are_rectangles_no_larger_than_asked(planes, slots, across, along):
    shape = {"planes": planes, "satellites_per_plane": slots}
    clusters = World(
        scenario(constellation=shape, clusters={"planes": across, "slots": along})
    ).clusters
    assert sum(map(len, clusters.members)) == planes * slots
    for members, controller in zip(clusters.members, clusters.controller, strict=True):
        width, height = np.ptp(members // slots) + 1, np.ptp(members % slots) + 1
        assert width * height == len(members)
        assert (width <= across, height <= along, controller in members) == (True, True, True)


@given(st.integers(0, 1439), st.integers(0, 1000))
def test_the_simulators_search_agrees_with_scipy(start, seed):
    random = np.random.default_rng(seed)
    weights = np.where(random.random((1440, 4)) < 0.2, np.inf, random.uniform(0.1, 9, (1440, 4)))
    found, expected = (
        s(P1440.constellation, weights)(start) for s in (compiled_search, scipy_search)
    )
    np.testing.assert_allclose(found, expected)
