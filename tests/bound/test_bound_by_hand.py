"""The bound on small cases, against values by hand, from networkx or from a plain program."""

import itertools

import networkx
import numpy as np
import pytest
from scipy.optimize import linprog
from support import scenario, sites

import miniorbit
from miniorbit._bound import program

PER_MBIT = 1e6 / 12_000  # packets of 1,500 bytes
FAST = {"uplink_mbps": 1e4, "downlink_mbps": 1e4}


@pytest.fixture
def ring(tmp_path):
    """Twelve satellites stand still in one ring. Sites a, b and c lie under satellites 0, 1, 2."""

    def make(rows, links=FAST, ground=None, **tables):
        (tmp_path / "load.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        usual = {
            "duration_s": 12,
            "constellation": {"planes": 1, "inclination_deg": 90},
            "motion": {"orbit_speed": 0},
        }
        return scenario(
            links=links,
            ground={"sites": sites(a=(0, 0), b=(30, 0), c=(60, 0)), **(ground or {})},
            traffic={"sessions_file": str(tmp_path / "load.csv"), **tables.pop("traffic", {})},
            **usual | tables,
        )

    return make


def least(settings, **options):
    return miniorbit.bound(settings, **options)["least_drop_rate"]


def names(found):
    return {row["link"] for row in found["bottlenecks"]}


def test_traffic_that_fits_only_if_it_is_split_loses_nothing(ring):
    found = miniorbit.bound(ring([("a", "b", 0, 12, 20)]))
    assert (found["least_drop_rate"], found["bottlenecks"]) == (0, [])
    assert found["packets_offered"] == 20 * 12 * PER_MBIT


def test_both_ways_round_a_ring_carry_two_links_worth(ring):
    found = miniorbit.bound(ring([("a", "b", 0, 12, 30)]))
    assert found["least_drop_rate"] == pytest.approx(10 / 30)
    assert len(names(found)) == 2 and "sat0 to sat1" in names(found)
    assert found["solver_gap"] == 0


def test_a_downlink_is_full_only_while_two_sessions_overlap(ring):
    rows = [("a", "b", 0, 6, 6), ("c", "b", 3.6, 6, 6)]
    found = miniorbit.bound(ring(rows, {"downlink_mbps": 10}))
    assert found["least_drop_rate"] == pytest.approx(2 * 2.4 / 72)
    assert found["bottlenecks"] == [
        {
            "link": "sat1 downlink",
            "kind": "downlink",
            "drops": pytest.approx(2 * 2.4 * PER_MBIT),
            "full_s": pytest.approx(2.4),
            "saved_per_mbps": pytest.approx(2.4 * PER_MBIT),
        }
    ]


def test_the_warm_up_is_left_out(ring):
    rows = [("a", "b", 0, 6, 6), ("c", "b", 3.6, 6, 6)]
    assert least(ring(rows, {"downlink_mbps": 10}, warmup_s=5)) == pytest.approx(2 / (6 + 6 * 4.6))


def test_an_uplink_limits_its_terminal(ring):
    found = miniorbit.bound(ring([("a", "b", 0, 12, 6)], {"uplink_mbps": 3}))
    assert (found["least_drop_rate"], names(found)) == (pytest.approx(0.5), {"sat0 uplink"})


def test_averaging_a_short_overload_errs_downwards(ring):
    settings = ring([("a", "b", 0, 0.1, 18), ("a", "b", 0.1, 0.3, 6)], {"downlink_mbps": 10})
    assert least(settings, resolution_s=0.01) == pytest.approx(0.8 / 3.6)
    assert least(settings) == 0


def test_failures_take_one_way_away_and_then_both(ring):
    cuts = [
        {"link": [0, 1], "at_s": 2.5, "duration_s": 6},
        {"link": [5, 6], "at_s": 5.5, "duration_s": 3},
    ]
    found = miniorbit.bound(ring([("a", "b", 0, 12, 15)], failures=cuts))
    drops = {"full_links": 5 * 3 * PER_MBIT, "no_path": 15 * 3 * PER_MBIT, "random_loss": 0}
    assert found["least_drops"] == pytest.approx(drops)
    assert [(pair["source"], pair["destination"]) for pair in found["no_path"]] == [("a", "b")]


def test_a_lossy_link_is_avoided_but_a_hosts_own_loss_is_not(ring):
    changes = [{"link": [0, 1], "loss": 0.5}, {"host": "b", "loss": 0.1, "at_s": 6}]
    assert least(ring([("a", "b", 0, 12, 6)], link_changes=changes)) == pytest.approx(0.05)


def test_a_link_change_and_a_fade_lower_a_hosts_rate(ring):
    change = {"host": "b", "rate_mbps": 4, "direction": "down"}
    fade = {"latitude_deg": 30, "longitude_deg": 0, "at_s": 9, "rate_share": 0.25}
    found = miniorbit.bound(ring([("a", "b", 0, 12, 6)], link_changes=[change], fades=[fade]))
    assert found["least_drop_rate"] == pytest.approx((2 * 9 + 5 * 3) / 72)
    assert names(found) == {"b own link, down"}


def test_an_access_link_loses_what_neither_its_rate_nor_its_buffer_takes(ring):
    access = {"hosts": ["b"], "downlink_mbps": 3, "buffer_packets": 99}
    found = miniorbit.bound(ring([("a", "b", 0, 12, 6)], access=access))
    assert found["least_drops"]["full_links"] == pytest.approx(3 * 12 * PER_MBIT - 100)
    assert names(found) == {"b access link, down"}
    lossy = ring([("a", "b", 0, 12, 6)], access={"hosts": ["a"], "loss": 0.25})
    assert least(lossy) == pytest.approx(0.25)


def test_two_gateways_share_a_bent_pipes_traffic_to_a_pop(ring):
    found = miniorbit.bound(
        ring(
            [("a", "pop", 0, 12, 6)],
            {"antenna_mbps": 2},
            {"gateway_sites": sites(g=(1, 1), h=(1, -1)), "pops": sites(pop=(2, 0))},
            constellation={"planes": 1, "inclination_deg": 90, "isls": "none"},
        )
    )
    assert found["least_drop_rate"] == pytest.approx(2 / 6)
    assert [row["kind"] for row in found["bottlenecks"]] == ["antenna"] * 2


def test_flows_and_pings_count_as_a_run_sends_them_and_tcp_is_named(ring, tmp_path):
    ends = {"source": "a", "destination": "b"}
    traffic = {"flows": [ends | {"protocol": "udp", "rate_mbps": 1}], "pings": [ends]}
    settings = ring([("a", "c", 1, 3, 1)], traffic=traffic)
    sent = miniorbit.simulate(settings, "spf", out=tmp_path / "run").summary["packets_sent"]
    with pytest.warns(miniorbit.InputWarning, match="1 TCP flow"):
        found = miniorbit.bound(
            ring([("a", "c", 1, 3, 1)], traffic=traffic | {"flows": [*traffic["flows"], ends]})
        )
    assert (found["packets_offered"], found["left_out"]) == (sent, ["1 TCP flow"])


def test_without_traffic_there_is_no_bound_and_a_bad_resolution_is_refused():
    assert least(scenario(duration_s=2)) is None
    for resolution_s in (0, float("nan")):
        with pytest.raises(miniorbit.InputError, match="--resolution"):
            least(scenario(), resolution_s=resolution_s)


def still_grid(tmp_path, seed, pairs):
    """A grid whose links have random rates. Returns it, its graph, and the sessions' satellites."""
    random = np.random.default_rng(seed)
    places = {f"s{n}": (random.uniform(-60, 60), random.uniform(-180, 180)) for n in range(8)}
    ends = [random.choice(list(places), 2, replace=False).tolist() for _ in range(pairs)]
    (tmp_path / "load.csv").write_text("\n".join(f"{a},{b},0,1,48" for a, b in ends))
    tables = {
        "duration_s": 1,
        "constellation": {"planes": 4, "satellites_per_plane": 8, "altitude_km": 3000},
        "motion": {"orbit_speed": 0},
        "links": FAST,
        "ground": {"sites": sites(**places)},
        "traffic": {"sessions_file": str(tmp_path / "load.csv")},
    }
    whole = miniorbit.snapshot(scenario(**tables))
    graph = networkx.DiGraph(whole.subgraph(range(32)))
    for edge in graph.edges:
        graph.edges[edge]["capacity"] = int(random.integers(1, 12))
    changes = [
        {"link": [near, far], "direction": "forward", "rate_mbps": mbps}
        for near, far, mbps in graph.edges(data="capacity")
    ]
    settings = scenario(**tables, link_changes=changes)
    first = miniorbit.simulate(settings, "spf", out=tmp_path / "run").tables["handovers"]
    above = dict(zip(first["terminal"], first["new_satellite"], strict=True))
    return settings, graph, [[above[int(name[1:])] for name in pair] for pair in ends]


@pytest.mark.parametrize("seed", range(4))
def test_one_session_gets_the_maximum_flow_of_networkx(tmp_path, seed):
    settings, graph, ((first, last),) = still_grid(tmp_path, seed, 1)
    mbps = 48 if first == last else networkx.maximum_flow_value(graph, first, last)
    assert least(settings) == pytest.approx(1 - mbps / 48, rel=1e-3)


def most_by_arc_flows(graph, pairs, demand):
    """The textbook program, with a variable for each session on each link."""
    incidence = networkx.incidence_matrix(graph, range(32), oriented=True).toarray()
    delivered = np.zeros((32 * len(pairs), len(pairs)))
    for number, (first, last) in enumerate(pairs):
        delivered[32 * number + first, number] += 1
        delivered[32 * number + last, number] -= 1
    links = incidence.shape[1]
    return -linprog(
        [0] * links * len(pairs) + [-1] * len(pairs),
        np.hstack([*itertools.repeat(np.eye(links), len(pairs)), np.zeros((links, len(pairs)))]),
        [mbps for *_, mbps in graph.edges(data="capacity")],
        np.hstack([np.kron(np.eye(len(pairs)), incidence), delivered]),
        np.zeros(len(delivered)),
        [(0, None)] * links * len(pairs) + [(0, demand)] * len(pairs),
    ).fun


@pytest.mark.filterwarnings("ignore:the flow problem was too large")
@pytest.mark.parametrize("seed", range(2))
def test_several_sessions_get_the_optimum_of_the_textbook_program(tmp_path, monkeypatch, seed):
    settings, graph, pairs = still_grid(tmp_path, seed, 8)
    optimum = 1 - most_by_arc_flows(graph, pairs, 48) / (8 * 48)
    assert 0.998 * optimum <= least(settings) <= optimum + 1e-9
    monkeypatch.setattr(program, "MOST_CELLS", 0)  # as if the problem were too large for HiGHS
    rough = miniorbit.bound(settings)
    assert 0.9 * optimum <= rough["least_drop_rate"] <= optimum + 1e-9
    assert rough["least_drop_rate"] + rough["solver_gap"] >= optimum - 1e-9
