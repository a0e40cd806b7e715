"""The routers' tables, areas, costs and templates, and what a run refuses. No daemon runs here."""

from ipaddress import IPv4Address, IPv4Network

import networkx
import numpy as np
import pytest
from bench import small
from hypothesis import given, settings
from hypothesis import strategies as st

import miniorbit
from miniorbit import InputError
from miniorbit.apps import App
from miniorbit.scenario._routers import Routers
from miniorbit.topology._routers import checks
from miniorbit.topology._routers.configuration import render
from miniorbit.topology._routers.design import design_for, link_costs
from miniorbit.topology._routers.kernel import Route
from miniorbit.topology._routers.table import ForwardingTable
from miniorbit.topology.options import Options
from miniorbit.world import World

TERMINALS = 12
PREFIXES = st.builds(
    lambda last, length: IPv4Network((f"10.0.0.{last}", length), strict=False),
    st.integers(0, 15),
    st.sampled_from([0, 8, 29, 30, 32, 32]),
)
PORTS = st.none() | st.sets(st.integers(1, 4)).map(sorted).map(tuple)


@settings(max_examples=60)
@given(st.lists(st.tuples(PREFIXES, st.integers(0, 1), PORTS), max_size=20))
def test_the_longest_prefix_and_then_the_lowest_metric_wins(changes):
    table, kernel, switch = ForwardingTable(TERMINALS), {}, {}
    for prefix, metric, ports in changes:
        kernel[prefix, metric] = ports
        switch |= table.update([Route(int(prefix[0]), prefix.prefixlen, metric, ports)])
        for terminal in range(TERMINALS):
            matches = [
                (-prefix.prefixlen, metric, ports)
                for (prefix, metric), ports in kernel.items()
                if ports is not None and IPv4Address("10.0.0.1") + terminal in prefix
            ]
            assert switch.get(terminal, ()) == (min(matches)[2] if matches else ())
    assert table.update([], whole=True) == {t: () for t, ports in switch.items() if ports}


@pytest.mark.parametrize(("preset", "count"), [("demo", 3), ("starlink", 2)])
def test_each_area_is_in_one_piece_and_touches_only_the_backbone(preset, count):
    keys = {"routers.backbone_planes": 2, "ground.terminals": 0, "traffic.sessions": 0}
    world = World(miniorbit.load_scenario(preset, keys))
    areas = design_for(world, "ospf").areas
    graph = networkx.Graph(dict(enumerate(map(list, world.constellation.wiring))))
    assert set(areas) == set(range(count))
    for area in range(count):
        assert networkx.is_connected(graph.subgraph(s for s in graph if areas[s] == area))
    assert all(areas[a] == areas[b] or 0 in (areas[a], areas[b]) for a, b in graph.edges)


def test_a_cost_follows_the_delay_beyond_the_tolerance_and_a_closing_link_comes_last():
    keys, closing = Routers(metric="delay"), np.array([False, False, True, False])
    before = np.array([1000, 1000, 1000, 65_535])
    costs = link_costs(keys, np.array([10.9, 11.2, 10, 650]), closing, before)
    assert costs.tolist() == [1000, 1120, 65_535, 65_000]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("router id 1;\n{% for %}", "mine.j2, line 2: Expected an expression"),
        ("\n\n{{ helo_s }}", "mine.j2, line 3: 'helo_s' is undefined"),
        ("{{ ports[0].cost / 0 }}", "mine.j2, line 1: division by zero"),
    ],
)
def test_a_fault_in_a_template_is_named_with_its_line(tmp_path, text, said):
    (tmp_path / "mine.j2").write_text(text)
    world = World(small(**{"routers.ospf_template": str(tmp_path / "mine.j2")}))
    with pytest.raises(InputError, match=said):
        render(design_for(world, "ospf"), 0, [1] * 4)


@pytest.mark.parametrize("app", ["ospf", "isis"])
def test_the_simulator_says_that_it_cannot_run_routers(tmp_path, app):
    with pytest.raises(InputError, match=f"{app}: the simulator cannot run real routing daemons"):
        miniorbit.compare(small(), ["spf", app], engine="simulate", out=tmp_path / "runs")
    assert not (tmp_path / "runs").exists()


def test_what_routers_cannot_honour_is_refused_or_named(monkeypatch):
    with pytest.raises(InputError, match="ospf runs no controller"):
        App.find("ospf+spf")
    with pytest.raises(InputError, match=r"routers.hello_s: dead_s \(4\) must be 2 to 100 times"):
        small(**{"routers.hello_s": 10})
    with pytest.raises(InputError, match="backbone_planes: leaves no plane outside"):
        design_for(World(small(**{"routers.backbone_planes": 3})), "ospf")
    with pytest.raises(InputError, match="--backend kernel cannot run ospf"):
        checks.for_routers(World(small()), "ospf", Options(backend="kernel"))
    monkeypatch.setattr(checks, "find_program", lambda name: None)
    with pytest.raises(InputError, match=r"cannot find bird, birdc; scripts/setup.sh --routers"):
        checks.check_routers(World(small()), "ospf", Options())
    monkeypatch.setattr(checks, "daemon_problem", lambda daemon: None)
    with pytest.raises(InputError, match="--follow-hosts: isis has no controllers"):
        checks.check_routers(World(small()), "isis", Options(follow_hosts=True))
    with pytest.warns(miniorbit.InputWarning, match="those of controllers have no effect"):
        checks.check_routers(World(small(failures=[{"controller": 0}])), "isis", Options())
