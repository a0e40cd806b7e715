"""Links between satellites by a rule of offsets, or from a file."""

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import scenario, sites

import miniorbit
from miniorbit.space.assembly import constellation_of
from miniorbit.space.ports import OPPOSITE

DELTA = {"pattern": "delta", "planes": 10, "satellites_per_plane": 12, "phasing_factor": 0}


def links_of(**keys):
    wiring = constellation_of(scenario(constellation=DELTA | keys)).wiring
    links = [(near, far, port) for near, ports in enumerate(wiring) for far, port in ports.items()]
    assert all(wiring[far][near] == OPPOSITE[port] for near, far, port in links)
    return {frozenset((near, far)) for near, far, _ in links}


def test_offsets_count_planes_and_slots():
    expected = {
        frozenset((12 * plane + slot, (plane + across) % 10 * 12 + (slot + along) % 12))
        for plane in range(10)
        for slot in range(12)
        for across, along in ((1, -1), (2, 1))
    }
    assert links_of(isls=[[1, -1], [2, 1]]) == expected
    assert links_of(isls=[[0, 1], [1, 0]]) == links_of()


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), degree=st.integers(1, 4), kept=st.integers(1, 240))
def test_any_list_with_at_most_four_links_a_satellite_gets_ports(tmp_path, seed, degree, kept):
    pairs = list(nx.random_regular_graph(degree, 120, seed).edges)[:kept]
    (file := tmp_path / f"{seed}-{degree}-{kept}").write_text(
        "".join(f"{a} {b}\n" for a, b in pairs)
    )
    assert links_of(isls_file=str(file)) == set(map(frozenset, pairs))


@pytest.mark.parametrize("text", ["from,to\r\n0,1\r\n1,0\r\n5,1\r\n", "# links\n0\t1\n\n1\t5"])
def test_a_list_may_have_a_header_and_both_directions(tmp_path, text):
    (tmp_path / "isls").write_text(text, encoding="utf-16")
    assert links_of(isls_file=str(tmp_path / "isls")) == {frozenset((0, 1)), frozenset((1, 5))}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n2 120", "line 2: there is no satellite 120"),
        ("0 1\n2 2", "line 2: expected the numbers of two satellites"),
        ("0 1\n0 2\n0 3\n4 0\n5 0", "line 5: satellite 0 has only four ports"),
        ("nothing", "has no links"),
    ],
)
def test_a_bad_list_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "isls").write_text(text)
    with pytest.raises(miniorbit.InputError, match=message):
        links_of(isls_file=str(tmp_path / "isls"))


@pytest.mark.parametrize("isls", [[[0, 6]], [[0, 1], [0, -1]], [[0, 0]], [[1]], "mesh"], ids=str)
def test_a_bad_rule_is_refused(isls):
    with pytest.raises(miniorbit.InputError, match=r"constellation\.isls: (would link|must be)"):
        links_of(isls=isls)


@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_the_apps_route_a_pattern_without_links_in_the_plane(tmp_path, app):
    slanted = scenario(
        duration_s=60,
        constellation=DELTA
        | {"altitude_km": 2500, "inclination_deg": 53, "isls": [[1, 0], [1, -1]]},
        motion={"orbit_speed": 10},
        ground={"sites": sites(a=(48, 11), b=(-33, 151))},
        traffic={"pings": [{"source": "a", "destination": "b"}]},
    )
    ping = miniorbit.simulate(slanted, app, out=tmp_path).summary["ping"]
    assert (ping["sent"] > 570, ping["lost"]) == (True, 0)
