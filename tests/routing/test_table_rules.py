"""Rules that are not per pair: the simulator, OpenFlow and the controller's record must agree."""

import itertools
from types import SimpleNamespace

import pytest
from fake_switches import FakeNetwork, Switch, as_received
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, scenario, sites

import miniorbit
from miniorbit.ground.addresses import area_of
from miniorbit.routing import (
    ANY_LABEL,
    DROP,
    FlowKey,
    Pattern,
    Policy,
    RemoveTableRule,
    TableRule,
    Wake,
    connection_of,
)
from miniorbit.routing.control.flow_tables import FlowTables
from miniorbit.ryu_apps.runtime import table_entries
from miniorbit.simulator.run import Simulation
from miniorbit.space.ports import AFT, FORE, GROUND, OPPOSITE
from miniorbit.world import World

RING = scenario(  # `a` lies under satellite 0, and `b` under satellite 2
    duration_s=4,
    constellation={"planes": 1, "inclination_deg": 90},
    clusters={"slots": 12},
    motion={"orbit_speed": 0},
    links={"hop_limit": 20},
    ground={"sites": sites(a=(0, 0), b=(60, 0))},
    traffic={
        "flows": [
            {"source": "a", "destination": "b", "protocol": "udp", "rate_mbps": 1, "duration_s": 1}
        ]
    },
)
A, B = World(RING).terminals.addresses
ALL = range(12)


def installing(*rules, **attributes):
    """A policy that installs these rules at the start, and keeps the events that follow."""

    def handle(self, event, now):
        first, self.started = not hasattr(self, "started"), True
        self.events.append((now, event))
        return rules if first else ()

    return type("Fixed", (Policy,), {"handle": handle, "events": [], **attributes})


def simulated(policy, world=RING):
    simulation = Simulation(World(world), policy)
    simulation.run_until(round(world.run_s * 1e9))
    return simulation.measure()


def optional(*values):
    return st.sampled_from([None, None, None, *values])


@st.composite
def table_rules(draw, priority):
    table = draw(st.integers(1, 3))
    label, mask = draw(
        st.sampled_from(
            [(0, None)] * 3 + [(5, None), (0x5005, None), (0, ANY_LABEL), (4, 0x7FFC), (1, 3)]
        )
    )
    destination, area = draw(
        st.sampled_from(
            [(None, None)] * 3 + [(A, None), (B, None), (None, area_of(A)), (None, area_of(B))]
        )
    )
    fields = draw(optional(GROUND, AFT)), draw(optional(A, B)), destination, area, label, mask
    pattern = Pattern(table, priority, *fields, draw(optional(0, 7)))
    onward = table < 3 and draw(st.booleans())
    port = None if onward else draw(st.sampled_from([FORE, FORE, FORE, AFT, GROUND, DROP]))
    effect = port, table + 1 if onward else None, draw(optional(0, 5, 6, 0x5005)), draw(optional(7))
    satellites = draw(st.sampled_from([ALL, ALL, [0], [1, 2], [2]]))
    return TableRule(satellites, pattern, *effect, draw(st.booleans()), draw(st.booleans()))


@settings(max_examples=60)
@given(st.tuples(*map(table_rules, range(2, 14))))
def test_both_kinds_of_switch_send_a_packet_where_the_controllers_record_says(drawn):
    defaults = [
        TableRule(where, Pattern(table, priority, label_mask=mask), port)
        for table in (1, 2, 3)
        for mask in (None, ANY_LABEL)
        for where, priority, port in ((ALL, 0, FORE), ([2], 1, GROUND))
    ]
    rules, record = [*defaults, *drawn], FlowTables()
    for rule in rules:
        record.install(rule, 1)
    flow, path = FlowKey(0, GROUND, A, B, 0), [0]
    while (onward := record.forward(flow))[0] in (FORE, AFT) and len(path) <= 20:
        path.append((path[-1] + (1 if onward[0] == FORE else -1)) % 12)
        flow = FlowKey(path[-1], OPPOSITE[onward[0]], A, B, onward[1])
    fate = {DROP: "no route", GROUND: "delivered" if path[-1] == 2 else "misdelivered"}.get(
        onward[0], "hop limit"
    )

    network = FakeNetwork(World(RING), installing(*rules))
    network.run_until(0)
    packet = network.send(0, 1)
    network.run_until(1)
    assert (packet.fate, packet.path) == (fate, path)

    measured = simulated(installing(*rules))
    counts = measured.drops | {"delivered": measured.packets_delivered}
    cause = "link_down" if fate == "misdelivered" else fate.replace(" ", "_")
    assert counts[cause] == measured.packets_sent > 0
    assert measured.packet_hops == measured.packets_sent * (len(path) - 1)
    links = list(itertools.pairwise(path))
    assert measured.details["loops"] == measured.packets_sent * (len(set(links)) < len(links))


@given(table_rules(3), optional(connection_of(1), connection_of(6, 80, 5201), connection_of(17)))
def test_a_successor_reads_back_the_rule_that_was_installed(rule, connection):
    label = (
        None
        if (rule.label == 0 and (rule.out_port == GROUND or rule.pattern[6:8] == (0, None)))
        else rule.label
    )
    rule = rule._replace(
        satellites=(4,), pattern=rule.pattern._replace(connection=connection), label=label
    )
    entry = as_received(table_entries.install(Switch, rule, 9, 3 * rule.expires))
    assert table_entries.rule_of(SimpleNamespace(id=5), entry) == (rule, 9)


TO_B = TableRule([0, 1], Pattern(), FORE), TableRule([2], Pattern(), GROUND)


def test_a_switch_counts_flows_and_an_idle_rule_expires():
    counting = TableRule([1], Pattern(priority=1), FORE, expires=True, counts_flows=True)
    policy = installing(*TO_B, counting, monitors="cluster")
    simulated(policy, miniorbit.load_scenario(RING, {"routing.idle_timeout_s": 1}))
    reports = [event.flows_bps for _, event in policy.events if hasattr(event, "flows_bps")]
    assert reports[0] == {FlowKey(1, AFT, A, B, 0): pytest.approx(1e6 * 1500 / 1472, rel=0.02)}
    assert reports[2] == {}
    ((at_s, expiry),) = (item for item in policy.events if hasattr(item[1], "pattern"))
    assert (expiry.satellite, expiry.pattern, 2 < at_s < 2.7) == (1, counting.pattern, True)


def test_a_removed_rule_uncovers_the_one_below_it():
    class Removing(Policy):
        def on_tick(self, event, now):
            return [*TO_B, TableRule([1], Pattern(priority=1), DROP), Wake(0.5)] * (not event.step)

        def on_alarm(self, event, now):
            return [RemoveTableRule(ALL, Pattern(priority=1))]

    measured = simulated(Removing)
    assert measured.drops["no_route"] / measured.packets_sent == pytest.approx(0.5, abs=0.1)
    assert measured.drops["no_route"] + measured.packets_delivered == measured.packets_sent


def test_a_waiting_packet_goes_on_when_a_table_rule_covers_it():
    class OnDemand(Policy):
        def on_new_flow(self, event, now):
            return [TO_B[event.match.satellite == 2]._replace(satellites=[event.match.satellite])]

    measured = simulated(OnDemand)
    assert measured.packets_delivered == measured.packets_sent


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        (TableRule([12], Pattern(), FORE), "satellite 12 of another cluster"),
        (TableRule([0], Pattern()), "exactly one of out_port and next_table"),
        (TableRule([0], Pattern(2), next_table=1), "the next table must be a later one"),
        (TableRule([0], Pattern(0), FORE), "tables are 1 to 100"),
        (TableRule([0], Pattern(label=5, label_mask=4), FORE), "bits outside its mask"),
        (TableRule([0], Pattern(destination=B, area=1), FORE), "or a destination"),
        (TableRule([0], Pattern(connection=connection_of(6)), FORE), "tells_connections_apart"),
        (TableRule([0], Pattern(), FORE, label=40_000), "labels are 0 to 32767"),
    ],
)
def test_a_rule_that_no_switch_could_hold_is_refused(rule, complaint):
    with pytest.raises(miniorbit.RunError, match=f"Fixed in cluster 0 .*{complaint}"):
        simulated(installing(rule))


def test_the_destination_based_example_delivers_without_asking_a_controller(tmp_path):
    light = scenario("demo", stop_s=5, links={"isl_mbps": 100})
    summary = miniorbit.simulate(light, ROOT / "examples/by_destination.py", out=tmp_path).summary
    assert summary["packets_delivered"] > 4000
    assert summary["drop_rate"] == 0
    assert summary["signalling"]["counted"]["packets_without_rule"] == 0
