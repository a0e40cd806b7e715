"""What a source-routing policy can learn, and the manual's account of its events."""

import dataclasses
import itertools
import json
import re
from typing import get_args

import networkx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manual import page
from policies import tiny, write
from support import ROOT, scenario

import miniorbit
from miniorbit import routing
from miniorbit.routing.interface.knowledge import Knowledge

PING = {"source": "paris", "destination": "tokyo"}
UDP = {"protocol": "udp", "rate_mbps": 4}
SPY = """
class Spy({base}):
    shares_loads = "{audience}"
    asked = False

    def on_handover(self, event, now):
        self.tell("handover", name=event.terminal_name, again=self.name_of(event.terminal))
        return super().on_handover(event, now)

    def on_new_flow(self, event, now):
        self.tell("new", ends=[event.source_name, event.destination_name], qos=event.qos_class)
        return super().on_new_flow(event, now)

    def on_reports(self, event, now):
        heard = [s for s, at in enumerate(self.loads.reported_s) if at > 0]
        self.tell("reports", heard=heard, latest=max(self.loads.reported_s), now=now)
        self.asked = now > 2.5
        if self.asked:
            self.reconsider(flow for flow in self.flows if flow.source == "Paris")

    def choose_path(self, start, end, current):
        flow, paths = self.flow, self.best_paths(start, end, 2)
        loads = [self.loads.of(*link) for link in zip(paths[0], paths[0][1:])]
        self.tell("choose", source=flow.source, qos=flow.qos_class, bps=flow.rate_bps, loads=loads,
                  start=start)
        return paths[-1 if self.asked and flow.source == "Paris" else 0]

    def tell(self, what, **facts):
        print(json.dumps(dict(facts, what=what, time_s=self.now_s, cluster=self.cluster)))
"""


def spy(tmp_path, capsys, loaded, base="SourceRouting", audience="all"):
    app = write(tmp_path / "spy.py", SPY.format(base=base, audience=audience))
    run = miniorbit.simulate(loaded, app, out=tmp_path / audience)
    told = {}
    for facts in map(json.loads, capsys.readouterr().out.splitlines()):
        told.setdefault(facts["what"], []).append(facts)
    return run, told


@pytest.mark.parametrize("base", ["SourceRouting", "HeaderRouting"])
def test_a_policy_knows_its_flow_and_the_loads_and_moves_it_at_an_update(tmp_path, capsys, base):
    loaded = tiny(
        duration_s=4,
        clusters__planes=1,
        motion__step_s=10,
        traffic__flows=[PING | UDP | {"qos_class": 2}],
        traffic__pings=[{"source": "tokyo", "destination": "brussels", "qos_class": 1}],
    )
    run, told = spy(tmp_path, capsys, loaded, base)
    assert {(*facts["ends"], facts["qos"]) for facts in told["new"]} == {
        ("Paris", "Tokyo", 2),
        ("Tokyo", "Brussels", 1),
        ("Brussels", "Tokyo", 1),
    }
    names = {(facts["name"], facts["again"]) for facts in told["handover"]}
    assert names == {(name, name) for name in ("Paris", "Tokyo", "Brussels")}
    first, second = (facts for facts in told["choose"] if facts["source"] == "Paris")
    assert (first["qos"], first["bps"], max(first["loads"])) == (2, None, 0)
    assert 3 < second["time_s"] < 3.5
    assert second["bps"] == pytest.approx(4e6, rel=0.05)
    assert second["loads"] == pytest.approx([0.4] * 3, rel=0.05)  # in three clusters
    paths = run.tables["paths"]
    rows = zip(paths["source_name"], paths["destination_name"], paths["time_s"], strict=True)
    times_s = [time_s for *ends, time_s in rows if ends == ["Paris", "Tokyo"]]
    assert len(times_s) == 2
    assert second["time_s"] - 0.1 < times_s[1] < second["time_s"] + 0.5
    assert ("header_bytes" in run.summary["signalling"]) == (base == "HeaderRouting")


def test_loads_from_further_away_cost_more_signalling_and_come_only_by_message(tmp_path, capsys):
    loaded = scenario(duration_s=2.5, clusters={"planes": 3, "slots": 2}, ground={"terminals": 0})
    loaded = miniorbit.load_scenario(
        loaded, {"constellation.planes": 3, "constellation.satellites_per_plane": 12}
    )
    heard, cost = {}, {}
    for audience in ("neighbours", "all"):
        run, told = spy(tmp_path, capsys, loaded, audience=audience)
        first, second = (facts for facts in told["reports"] if facts["cluster"] == 0)
        assert second["latest"] == second["now"] == second["time_s"] > 2
        heard[audience] = len(first["heard"]), len(second["heard"])
        cost[audience] = run.summary["signalling"]["counted"]["between_controllers"]
    assert heard == {"neighbours": (6, 18), "all": (6, 36)}
    assert 0 < cost["neighbours"] < cost["all"]


def test_a_flow_keeps_its_class_when_its_source_hands_over(tmp_path, capsys):
    pings = [PING | {"qos_class": 1}]
    loaded = tiny(duration_s=6, motion__orbit_speed=400, clusters__planes=1, traffic__pings=pings)
    run, told = spy(tmp_path, capsys, loaded)
    assert "Paris" in run.tables["handovers"]["terminal_name"]
    own = [facts for facts in told["choose"] if facts["source"] == "Paris"]
    assert len({facts["start"] for facts in own}) > 1
    assert {facts["qos"] for facts in own} == {1}


@pytest.fixture(scope="module")
def policy():
    return routing.SourceRouting(Knowledge(tiny()), 0)


@settings(max_examples=25)
@given(st.integers(0, 17), st.integers(0, 17), st.integers(1, 6), st.integers(0, 40))
def test_the_best_paths_cost_what_networkx_finds(policy, start, end, k, scale):
    def extra_ms(near, far):
        return scale * ((near * 7 + far) % 3)

    graph = policy.topology.graph()
    for near, far, link in graph.edges(data=True):
        link["delay_ms"] += extra_ms(near, far)
    expected = itertools.islice(networkx.shortest_simple_paths(graph, start, end, "delay_ms"), k)
    found = policy.best_paths(start, end, k, extra_ms)
    assert len(set(map(tuple, found))) == len(found)
    assert [networkx.path_weight(graph, path, "delay_ms") for path in found] == pytest.approx(
        [networkx.path_weight(graph, path, "delay_ms") for path in expected]
    )


def test_asking_for_what_is_not_known_says_what_to_do(policy):
    with pytest.raises(miniorbit.RunError, match=r'self.loads needs monitors = "cluster"'):
        policy.loads.of(0, 1)
    with pytest.raises(miniorbit.RunError, match="only within choose_path"):
        print(policy.flow)
    with pytest.raises(miniorbit.RunError, match="below 0"):
        policy.best_paths(0, 5, 1, lambda *_: -1)
    with pytest.raises(miniorbit.RunError, match="must be a word"):
        policy.record("a.b", 1)
    with pytest.raises(miniorbit.RunError, match="'1' is no number"):
        policy.record("a", "1")


def test_an_older_policy_may_use_the_new_names_for_its_own_attributes(policy):
    older = routing.SourceRouting(policy.knowledge, 0)
    older.flow = older.flows = older.loads = older.now_s = older.record = "mine"
    list(older.handle(routing.Tick(0), 0))
    assert {older.flow, older.flows, older.loads, older.now_s} == {"mine"}


def test_the_manual_gives_the_layout_of_each_event(policy):
    rows = re.findall(r"^\| `(\w+)` \|(?: `(on_\w+)` \|)? (.*?) \|", page("policies.md"), re.M)
    listed = {name: (handler, re.findall(r"`(\w+)`", fields)) for name, handler, fields in rows}
    for event in get_args(routing.Event):
        fields = [f.name for f in dataclasses.fields(event) if not f.name.startswith("_")]
        assert listed[event.__name__] == (policy._handlers[event].__name__, fields)
    for part in (routing.Match, routing.FlowKey):
        assert listed[part.__name__][1] == list(part._fields)


def test_the_example_is_short_and_its_parameter_spreads_the_demos_flows(tmp_path):
    example = ROOT / "examples/least_loaded.py"
    assert len(example.read_text().splitlines()) < 30
    blind, aware = (
        miniorbit.simulate(
            scenario("demo", duration_s=15, ground={"terminals": 0}, policy={"alpha": alpha}),
            example,
            out=tmp_path / str(alpha),
        ).summary
        for alpha in (0, 500)
    )
    assert aware["drop_rate"] < blind["drop_rate"] / 2
    assert aware["records"]["highest_load"]["mean"] < blind["records"]["highest_load"]["mean"]
