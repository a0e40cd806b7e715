"""IDLB comes to rest: no packet goes round a loop, and no flow returns to a link that it filled."""

import random
from collections import defaultdict
from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest
from support import ROOT, scenario, table

import miniorbit
from miniorbit.apps import BUILT_IN
from miniorbit.routing import (
    Alarm,
    FlowKey,
    Message,
    Pattern,
    RemoveTableRule,
    TableRule,
    Tick,
    Wake,
)
from miniorbit.routing.forecast import NO_FAILURES
from miniorbit.routing.idlb._route_order import RouteOrder
from miniorbit.routing.idlb._single_flows.flow_rules import FlowRules
from miniorbit.routing.idlb._single_flows.flows import Flow
from miniorbit.routing.idlb.borders import GridChange
from miniorbit.routing.idlb.protocol import UpdateDue
from miniorbit.routing.idlb.routes import Routes
from miniorbit.routing.idlb.tables import Labels
from miniorbit.routing.idlb.weights import Weights
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.simulator.run import Simulation
from miniorbit.space.ports import AFT, FORE, GROUND, link_id
from miniorbit.world import World

CASES = ROOT / "tests/routing/cases"
BOTH = ["idlb", "idlb-plain"]


def simulated(settings, policy):
    simulation = Simulation(World(settings), policy)
    simulation.run_until(round(settings.run_s * 1e9))
    return simulation.measure()


class Late(NamedTuple):
    change: TableRule | RemoveTableRule


def with_late_switches(policy):
    """Like real switches, each applies the changes of its rules in order, but up to 20 ms late."""

    class WithLateSwitches(policy):
        def handle(self, event, now):
            if isinstance(event, Alarm) and isinstance(event.reason, Late):
                yield event.reason.change
                return
            for action in super().handle(event, now):
                if now < 0 or not isinstance(action, TableRule | RemoveTableRule):
                    yield action
                    continue
                for satellite in action.satellites:
                    late_s = random.Random(satellite).uniform(0, 0.02)
                    yield Wake(now + late_s, Late(action._replace(satellites=[satellite])))

    return WithLateSwitches


@pytest.mark.parametrize("app", BOTH)
def test_no_packet_doubles_back_to_the_other_part_of_a_split_cluster(app):
    settings = miniorbit.load_scenario(CASES / "doubles_back.toml", {"stop_s": 12})
    measured = simulated(settings, BUILT_IN[app])
    paths = [list(change.satellites) for change in measured.paths]
    assert measured.details["loops"] == sum(measured.drops.values()) == 0
    assert len(paths) > 5
    assert [path for path in paths if len(set(path)) < len(path)] == []


def test_no_packet_bounces_between_clusters_while_a_split_cluster_changes_shape():
    settings = miniorbit.load_scenario(CASES / "split_changes.toml")
    measured = simulated(settings, BUILT_IN["idlb-plain"])
    assert measured.packets_delivered > 1000
    assert measured.details["loops"] == 0


def test_no_packet_bounces_between_late_switches_when_a_route_turns_round(monkeypatch):
    def loops():
        # Short sessions follow the cluster's routes, where long flows get rules of their own.
        short = {"sessions": 200, "session_mbps": 1, "session_mean_s": 1}
        settings = scenario("demo", stop_s=4, duration_s=4, traffic=short)
        return simulated(settings, with_late_switches(BUILT_IN["idlb-plain"])).details["loops"]

    assert loops() == 0
    monkeypatch.setattr(RouteOrder, "_may_return", lambda *_: False)
    assert loops() > 0, "without the ordering, this scenario must have loops"


def test_in_each_round_the_switches_may_apply_their_new_routes_in_any_order():
    knowledge = Knowledge(scenario("scn288"))
    weights, routes = Weights(knowledge, 5), Routes(knowledge, 5, Labels(knowledge))
    weights.update(0, NO_FAILURES, set())
    order, dice = RouteOrder(knowledge, weights), np.random.default_rng(1)
    neighbours, now, later_rounds = knowledge.constellation.neighbour_lists, 0.0, 0
    installed, wanted = defaultdict(dict), defaultdict(dict)

    def apply(rules, tables):
        for satellites, pattern, port, *_ in rules:
            if port != GROUND:
                tables[pattern].update({s: neighbours[s][port - 1] for s in satellites})

    for _ in range(10):
        rules, _ = routes.update(weights.unloaded + dice.choice([0, 0, 6], (24, 4)), ())
        apply(rules, wanted)
        now += 10
        while True:
            before = {pattern: list(table.items()) for pattern, table in installed.items()}
            apply(order.release(rules, [], now), installed)
            for pattern, old_hops in before.items():
                mixed = nx.DiGraph([*old_hops, *installed[pattern].items()])
                assert nx.is_directed_acyclic_graph(mixed)
            if order.next_round_s is None:
                break
            rules, now, later_rounds = [], order.next_round_s, later_rounds + 1
        assert installed == wanted
    assert later_rounds > 10


@pytest.mark.parametrize("app", BOTH)
def test_no_packet_loops_after_waiting_in_full_queues(app):
    measured = simulated(miniorbit.load_scenario(CASES / "full_queues.toml"), BUILT_IN[app])
    assert measured.drops["isl_buffer"] > 100
    assert measured.details["loops"] == 0


DEMO_QUEUE_S = 30 * 1500 * 8 / 10e6


def test_a_round_lasts_longer_by_one_full_queue_for_each_overloaded_link():
    knowledge = Knowledge(scenario("demo"))

    def round_s(overloaded):
        weights, pattern = Weights(knowledge, 0), Pattern()
        weights.update(0, NO_FAILURES, set())
        order = RouteOrder(knowledge, weights)
        order.release([TableRule([0, 1, 2], pattern, FORE)], [], 0)
        order.release([TableRule([1, 2], pattern, AFT)], [], 0, overloaded)
        order.release([TableRule([0], pattern, GROUND)], [], 0, overloaded)
        return order.next_round_s

    two_links_and_a_downlink = [link_id(0, FORE), link_id(1, FORE), link_id(1, GROUND)]
    assert round_s(two_links_and_a_downlink) - round_s([]) == pytest.approx(2 * DEMO_QUEUE_S)


def test_the_rules_of_a_path_that_is_still_entered_are_removed_behind_the_last_packet():
    knowledge = Knowledge(scenario("demo"))
    rules, flow = FlowRules(knowledge), Flow(FlowKey(0, GROUND, 1, 2, 3), path=(0, 1, 2, 3))
    list(rules.install(flow, 0))
    rules.retire(flow, 0, hop_by_hop=True)
    removed_s, now = {}, 0
    while now is not None:
        *removals, alarm = actions = list(rules.release(now))
        is_last = not isinstance(alarm, Wake)
        removed_s |= {s: now for r in (actions if is_last else removals) for s in r.satellites}
        now = None if is_last else alarm.at_s
    assert list(removed_s) == [0, 1, 2]
    assert min(np.diff(list(removed_s.values()))) > DEMO_QUEUE_S + knowledge.ephemeris.long_hop_s


def test_flows_that_were_moved_off_a_link_do_not_fill_it_again(tmp_path):
    """Two clusters feed satellite 77, and each sees its load only in the last report."""
    settings = miniorbit.load_scenario(CASES / "overloads_again.toml", {"stop_s": 50})
    run = miniorbit.simulate(settings, out=tmp_path)
    loads = [
        float(row["load"])
        for row in table(run.folder, "link_loads")
        if (row["satellite"], row["port"]) == ("77", "aft") and float(row["time_s"]) > 38
    ]
    assert run.summary["drops"]["isl_buffer"] == 0
    assert min(loads) > 0.4
    assert max(loads) < 1


@pytest.mark.parametrize("app", BOTH)
def test_on_still_orbits_the_step_moves_no_flow(app):
    def outcome(step_s):
        settings = scenario("demo", stop_s=8, motion={"orbit_speed": 0, "step_s": step_s})
        slower = miniorbit.load_scenario(settings, {"links.isl_mbps": 6})
        measured = simulated(slower, BUILT_IN[app])
        paths = [(change.time_s, list(change.satellites)) for change in measured.paths]
        return measured.drops, measured.latency_sum_ms, paths

    drops, _, paths = short_steps = outcome(0.3)
    assert drops["isl_buffer"] > 0
    assert len(paths) > 8
    assert outcome(4) == short_steps


def test_one_update_serves_all_the_failures_that_are_announced_together():
    """An update on a new grid of clusters is costly, and every controller has to make it."""
    knowledge = Knowledge(scenario("p1440"))
    policy = BUILT_IN["idlb"](knowledge, 0)
    (first,) = (a for a in policy.handle(Tick(0), -1) if isinstance(a, Wake))
    list(policy.handle(Alarm(first.reason), -1))
    alarms_s = []
    for sender in range(1, 30):
        sent_s, failed = 1 + sender / 1000, {(knowledge.clusters.controller.item(sender), 1)}
        message = Message(sender, GridChange(frozenset(failed), sent_s))
        alarms_s += [wake.at_s for wake in policy.handle(message, sent_s + 0.01)]
    assert alarms_s == [pytest.approx(1.001 + knowledge.ephemeris.crossing_s)]


def test_no_update_is_asked_for_twice():
    """Each extra alarm would set another one for as long as any change of direction is pending."""
    alarms = []

    class Watched(BUILT_IN["idlb"]):
        def handle(self, event, now):
            for action in super().handle(event, now):
                if isinstance(action, Wake) and isinstance(action.reason, UpdateDue):
                    alarms.append((self.cluster, action.at_s))
                yield action

    storm = [{"share_of_links": 0.4, "at_s": 0.1, "spread_s": 1.5}]
    idle = {"flows": [], "pings": []}
    simulated(scenario("demo", stop_s=2, failures=storm, traffic=idle), Watched)
    assert len(set(alarms)) == len(alarms) > 50
