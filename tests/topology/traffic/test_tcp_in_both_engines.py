"""One set of tests for Linux's TCP in the emulator, and for the simulator's.

All cases share one run, each between two hosts of its own. The kernel's TCP takes a stall of the
machine for a longer round trip, so no bound here is one that a stall could break.
scripts/benchmarks/tcp_agreement.py compares the engines closely.
"""

from statistics import median
from typing import NamedTuple

import pytest
from bench import emulate, small
from support import sites

import miniorbit

ROUND_TRIP_MS, LINK_MBPS, SEGMENT_BYTES = 60, 2, 1448
PAYLOAD_MBPS = LINK_MBPS * SEGMENT_BYTES / 1500
CASES = {
    "cubic": ({}, {}),
    "reno": ({"congestion_control": "reno"}, {}),
    "limited": ({"rate_mbps": 0.5}, {}),
    "deep": ({"congestion_control": "reno"}, {"direction": "down", "buffer_packets": 100}),
    "lossy": ({}, {"direction": "down", "loss": 0.05, "at_s": 2, "buffer_packets": 1000}),
    "marked": ({}, {"direction": "down", "queue": "codel", "ecn": True, "buffer_packets": 1000}),
    "deaf": ({}, {"direction": "up", "loss": 1, "at_s": 3, "duration_s": 3}),
}
"""Each case's keys for its flow, and for a further change of the receiver's own link."""


class Case(NamedTuple):
    flow: dict
    tcp: list
    throughput: list


def settings():
    places, flows, changes = {}, [], []
    for name, (flow, change) in CASES.items():
        ends = {"source": f"{name}1", "destination": f"{name}2"}
        places |= dict.fromkeys(ends.values(), (49, 2))
        flows.append(ends | flow)
        changes += [{"host": host, "delay_ms": ROUND_TRIP_MS / 4} for host in ends.values()]
        receiver = {"host": ends["destination"]}
        changes.append(receiver | {"rate_mbps": LINK_MBPS, "buffer_packets": 10})
        changes += [receiver | change] if change else []
    links = {"uplink_mbps": 1000, "downlink_mbps": 1000, "buffer_packets": 1000}
    lists = {"ground.sites": sites(**places), "traffic.flows": flows}
    return small(duration_s=12, links=links, link_changes=changes, **lists)


@pytest.fixture(
    scope="module",
    params=["simulate", pytest.param("emulate", marks=[pytest.mark.emulator, pytest.mark.slow])],
)
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "emulate":
        return emulate(settings(), "spf", folder)
    return miniorbit.simulate(settings(), "spf", out=folder)


@pytest.fixture(scope="module")
def cases(run):
    def rows(table, number):
        columns = run.tables[table]
        every = (
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )
        return [row for row in every if row["flow"] == number]

    return {
        name: Case(*rows("flows", number), rows("tcp", number), rows("throughput", number))
        for number, name in enumerate(CASES)
    }


@pytest.mark.parametrize("name", ["cubic", "reno"])
def test_a_flow_grows_until_its_link_drops_packets(cases, name):
    flow = cases[name].flow
    assert (flow["congestion_control"], flow["error"]) == (name, None)
    assert 0.5 * PAYLOAD_MBPS < flow["received_mbps"] < 1.1 * PAYLOAD_MBPS
    assert flow["retransmits"] > 0


def test_a_flow_keeps_to_its_rate(cases):
    assert cases["limited"].flow["received_mbps"] == pytest.approx(0.5, rel=0.2)


def test_a_deep_buffer_fills_and_lengthens_the_round_trip(cases):
    half_full_ms = 50 * 12 / LINK_MBPS
    assert median(row["rtt_ms"] for row in cases["deep"].tcp) > ROUND_TRIP_MS + half_full_ms / 2


def test_random_loss_is_repaired_and_keeps_the_window_small(cases):
    flow, tcp, throughput = cases["lossy"]
    assert flow["retransmits"] > 0
    assert sum(row["mbps"] for row in throughput if row["time_s"] > 6) > 0
    assert median(row["cwnd_bytes"] for row in tcp if row["time_s"] > 8) < 30 * SEGMENT_BYTES


def test_without_acknowledgements_the_sender_times_out_and_later_resumes(cases):
    _, tcp, throughput = cases["deaf"]
    assert min(row["cwnd_bytes"] for row in tcp) == SEGMENT_BYTES
    assert min(row["mbps"] for row in throughput) == 0
    assert max(row["mbps"] for row in throughput if row["time_s"] > 7) > 0


def test_marks_hold_the_window_down_in_place_of_drops(run, cases):
    flow, tcp, _ = cases["marked"]
    assert run.summary["ecn_marks"] > run.summary["drops"]["aqm"]
    assert flow["received_mbps"] > 0.5 * PAYLOAD_MBPS
    assert median(row["cwnd_bytes"] for row in tcp if row["time_s"] > 6) < 50 * SEGMENT_BYTES


def test_the_tables_and_the_summary_agree(run, cases):
    for flow, tcp, _ in cases.values():
        assert sum(row["retransmits"] for row in tcp) == flow["retransmits"]
        assert min(row["rtt_ms"] for row in tcp) > 0.95 * ROUND_TRIP_MS
        assert {row["cwnd_bytes"] % SEGMENT_BYTES for row in tcp} == {0}
    total = sum(case.flow["received_mbps"] for case in cases.values())
    assert run.summary["iperf"]["tcp_mbps"] == pytest.approx(total)
