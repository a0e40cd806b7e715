"""CoDel, FQ-CoDel and RED do what their documents say, and queues.csv shows it.

tests/topology/engine/test_same_links.py shows that the shaper does the same, packet for packet.
"""

import math

import numpy as np
import pytest
from bench import small
from support import scenario

import miniorbit
from miniorbit import InputError, InputWarning
from miniorbit._queue_log import MOST_QUEUES, QueueCounts, QueueLog
from miniorbit.routing.simple_policies.spf import Spf
from miniorbit.simulator.simulation import Simulation
from miniorbit.world import World

ENDS = {"source": "paris", "destination": "tokyo"}
LINK_MBPS, PACKET_MS = 2, 6
PAYLOAD_SHARE = 1472 / 1500  # a flow's rate leaves out the IP and UDP headers


def overloaded(loads, links, seconds=6, classes=(3, 3, 3), **tables):
    """UDP flows from time 1 on. Each offers its load to the ISLs, whose first is the bottleneck."""
    flows = [
        ENDS
        | {"protocol": "udp", "rate_mbps": load * LINK_MBPS * PAYLOAD_SHARE}
        | {"start_s": 1, "qos_class": qos_class}
        for load, qos_class in zip(loads, classes, strict=False)
    ]
    return scenario(
        small(),
        duration_s=seconds,
        motion={"orbit_speed": 0},
        links={"isl_mbps": LINK_MBPS, **links},
        traffic={"flows": flows, "pings": [ENDS]},
        **tables,
    )


def busiest(run, column, from_s=3):
    """A column of queues.csv, for the queue at which packets waited longest."""
    table = run.tables["queues"]
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    worst = max(rows, key=lambda row: row["delay_ms"] or 0)
    same = [r for r in rows if (r["kind"], r["subject"]) == (worst["kind"], worst["subject"])]
    return [row[column] for row in same if row["time_s"] >= from_s]


def assert_books_balance(run):
    summary = run.summary
    ended = summary["packets_delivered"] + summary["packets_in_flight"]
    assert summary["packets_sent"] == ended + sum(summary["drops"].values())
    assert sum(run.tables["queues"]["aqm_drops"]) == summary["drops"]["aqm"]


@pytest.mark.parametrize("has_ecn", [False, True])
def test_codel_waits_an_interval_and_then_signals_ever_faster(has_ecn):
    links = {"isl_queue": "codel", "ecn": has_ecn, "buffer_packets": 1000}
    simulation, times_ms = Simulation(World(overloaded([2], links)), Spf), []
    simulation.streams.table["ecn"] = 2  # ECT(0)
    state, delayed_ms = simulation.network.state, math.inf
    for now_ms in range(1000, 2200):
        simulation.run_until(now_ms * 10**6)
        link = state.links["waited_ns"].argmax()
        if state.links["longest_wait_ns"][link] >= 5e6:
            delayed_ms = min(delayed_ms, now_ms)
        signals = state.queues["marks" if has_ecn else "aqm_drops"][link]
        times_ms += [now_ms] * (signals - len(times_ms))
    # RFC 8289, section 3.3. A queue acts only when a packet leaves it, which is every 6 ms.
    assert times_ms[0] - delayed_ms == pytest.approx(100 + PACKET_MS, abs=PACKET_MS + 1)
    expected_ms = np.cumsum(100 / np.sqrt(np.arange(1, len(times_ms))))
    assert len(times_ms) > 20
    assert np.subtract(times_ms[1:], times_ms[0]) == pytest.approx(expected_ms + 3, abs=4.1)
    assert bool(state.queues["aqm_drops"].sum()) != has_ecn


def test_marks_in_the_warm_up_are_in_the_table_but_not_in_the_summary():
    settings = overloaded([1.2], {"queue": "codel", "ecn": True}, 4, warmup_s=2)
    simulation = Simulation(World(settings), Spf)
    simulation.streams.table["ecn"] = 2
    simulation.run_until(4 * 10**9)
    measured = simulation.measure()
    later = sum(sample.ecn_marks for sample in measured._queues if sample.time_s > 2)
    assert 0 < measured._ecn_marks == later < sum(sample.ecn_marks for sample in measured._queues)


def test_packets_that_do_not_understand_ecn_are_dropped_all_the_same(tmp_path):
    run = miniorbit.simulate(
        overloaded([1.2], {"queue": "codel", "ecn": True}), "spf", out=tmp_path
    )
    assert (run.summary["ecn_marks"], run.summary["drops"]["aqm"] > 50) == (0, True)
    assert_books_balance(run)


@pytest.mark.parametrize("app", ["spf", "sspf"])
def test_fq_codel_gives_max_min_fair_shares_and_lets_a_ping_past(tmp_path, app):
    run = miniorbit.simulate(
        overloaded([0.2, 0.8, 3], {"queue": "fq_codel"}, 12), app, out=tmp_path
    )
    shares = np.array(run.tables["flows"]["received_mbps"]) / LINK_MBPS / PAYLOAD_SHARE
    assert shares == pytest.approx([0.2, 0.4, 0.4], abs=0.025)
    assert run.tables["flows"]["datagrams_lost"][0] == 0
    rtts_ms = run.tables["pings"]["rtt_ms"]
    idle_ms, loaded_ms = rtts_ms[7], rtts_ms[20:]
    assert max(loaded_ms) < idle_ms + 4 * PACKET_MS  # it waits for one packet at each of 4 links
    assert_books_balance(run)


def test_red_settles_at_the_queue_whose_drop_rate_sheds_the_overload(tmp_path):
    """Floyd and Jacobson's section 7: at a chance p, every 1 / (2 p)-th packet is dropped. So a
    loss of 5% needs p = 0.025, which is a quarter of the way from 5 packets to 15."""
    links = {"isl_queue": "red", "red_weight": 0.02}
    settings = scenario(overloaded([1 / 0.95], links, 40), traffic={"pings": []})
    run = miniorbit.simulate(settings, "spf", out=tmp_path)
    # A packet also waits for the rest of the packet that is being sent.
    assert np.mean(busiest(run, "delay_ms", 10)) / PACKET_MS == pytest.approx(7.5 + 0.5, abs=0.5)
    assert not any(busiest(run, "buffer_drops"))
    assert_books_balance(run)


@pytest.mark.parametrize("queue", ["codel", "fq_codel", "red"])
def test_each_priority_has_a_discipline_of_its_own(tmp_path, queue):
    links = {"queue": queue, "priority_queues": True}
    run = miniorbit.simulate(overloaded([0.7, 1], links, classes=(1, 3)), "spf", out=tmp_path)
    urgent, other = run.tables["flows"]["datagrams_lost"]
    assert (urgent, other > 300, run.summary["drops"]["aqm"] > 20) == (0, True, True)


def test_a_full_drop_tail_queue_shows_its_buffer_in_the_table(tmp_path):
    run = miniorbit.simulate(overloaded([1.5], {"buffer_packets": 20}), "spf", out=tmp_path)
    first_hop = " ".join(run.tables["paths"]["path"][0].split()[:2])
    assert {*busiest(run, "kind"), *busiest(run, "subject")} == {"isl", first_hop}
    assert busiest(run, "time_s") == [3, 4, 5, 6]
    assert busiest(run, "delay_ms") == pytest.approx([19.5 * PACKET_MS] * 4, abs=PACKET_MS / 2)
    assert max(busiest(run, "max_delay_ms")) == pytest.approx(20 * PACKET_MS, abs=1)
    assert sum(run.tables["queues"]["buffer_drops"]) == run.summary["drops"]["isl_buffer"] > 300
    assert run.summary["drops"]["aqm"] == run.summary["ecn_marks"] == 0


@pytest.mark.parametrize(
    ("tables", "where"),
    [
        ({"links": {"uplink_mbps": 1, "uplink_queue": "codel"}}, "uplink"),
        ({"links": {"uplink_mbps": 1, "queue": "codel", "uplink_queue": "droptail"}}, None),
        ({"links": {"downlink_mbps": 1, "downlink_queue": "codel"}}, "downlink"),
        ({"access": {"hosts": ["paris"], "uplink_mbps": 1, "queue": "codel"}}, "access_up"),
        ({"link_changes": [{"host": "tokyo", "rate_mbps": 1, "queue": "codel"}]}, "down"),
        (
            {
                "access": {"hosts": ["tokyo"], "downlink_mbps": 1},
                "link_changes": [{"host": "tokyo", "queue": "codel"}],
            },
            "access_down",
        ),
    ],
)
def test_one_kind_of_link_or_one_link_can_have_its_own_discipline(tmp_path, tables, where):
    run = miniorbit.simulate(scenario(overloaded([0.7], {}, 3), **tables), "spf", out=tmp_path)
    table = run.tables["queues"]
    kinds = {kind for kind, count in zip(table["kind"], table["aqm_drops"], strict=True) if count}
    assert kinds == {where} - {None}
    assert run.tables["link_changes"]["queue"] == ["codel"] * 2 * ("link_changes" in tables)


def test_a_sample_keeps_only_the_busiest_queues():
    counts = QueueCounts(*np.zeros((6, 1000), np.int64))
    counts.packets[:], counts.waited_ns[:], counts.drops[3] = 1, np.arange(1000), 1
    log = QueueLog(lambda: counts)
    log.sample(1)
    log.sample(2)
    assert [sample.row for sample in log.until(3)] == [3, *range(1001 - MOST_QUEUES, 1000)]


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ({"links": {"queue": "fq-codel"}}, "links.queue.*fq_codel"),
        ({"links": {"red_min_packets": 9, "red_max_packets": 9}}, "must be below red_max_packets"),
        ({"link_changes": [{"link": [1, 7], "ecn": True}]}, 'ecn.*needs queue = "codel" or'),
        ({"link_changes": [{"link": [1, 7], "queue": "red", "fq_flows": 8}]}, "needs queue"),
    ],
)
def test_bad_settings_are_refused(tables, complaint):
    with pytest.raises(InputError, match=complaint):
        scenario(small(), **tables)


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"links": {"ecn": True}}, "links.ecn: has no effect"),
        ({"links": {"queue": "codel", "fq_flows": 8}}, "no queue is fq_codel"),
        ({"links": {"queue": "red", "red_min_packets": 31}}, "RED never acts"),
        ({"links": {"antenna_queue": "red"}}, "without ground.gateway_antennas"),
        ({"link_changes": [{"host": "paris", "queue": "codel"}]}, "while that link has no rate"),
    ],
)
def test_a_setting_that_can_have_no_effect_says_so(tables, warning):
    with pytest.warns(InputWarning, match=warning):
        World(scenario(small(), **tables))
