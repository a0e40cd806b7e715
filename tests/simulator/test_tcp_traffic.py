"""TCP flows and sessions in whole simulations. Flows are also tested in both engines, in
tests/topology/traffic/test_tcp_in_both_engines.py."""

import json
import re

import numpy as np
import pytest
from bench import small
from support import scenario

import miniorbit
from miniorbit.results.comparison import caveats

FLOW = {"source": "paris", "destination": "tokyo"}
FAST = {"isl_mbps": 1000, "uplink_mbps": 1000, "downlink_mbps": 1000, "buffer_packets": 1000}


def with_sessions(count=6, links=FAST, more=None, **keys):
    traffic = {"sessions": count, "gateway_share": 0, "session_protocol": "tcp", **keys}
    tables = {f"traffic.{key}": value for key, value in traffic.items()} | (more or {})
    return small(duration_s=4, stop_s=15, links=links, **{"ground.terminals": 8} | tables)


def columns(run):
    return {name: np.array(values) for name, values in run.tables["sessions"].items()}


def as_format_3(folder):
    """Makes a run's folder look like one from before the simulator had TCP."""
    summary, keys = folder / "summary.json", folder / "scenario.toml"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format_version": 3}))
    keys.write_text(re.sub("(simulate_tcp|session_protocol).*\n", "", keys.read_text()))


@pytest.mark.parametrize(("segments", "windows"), [(1, 1), (10, 1), (11, 2), (70, 3)])
def test_a_transfer_takes_the_handshake_and_its_rounds_of_slow_start(tmp_path, segments, windows):
    size = 1448 * segments - 7
    settings = with_sessions(session_bytes=size, more={"routing.control_delay": False})
    run = miniorbit.simulate(settings, "spf", out=tmp_path)
    sessions = columns(run)
    one_way_s = sessions["propagation_ms"] / 1000
    assert sessions["completion_s"] == pytest.approx((2 * windows + 1) * one_way_s, abs=0.004)
    assert set(sessions["received_bytes"]) == {size}
    assert set(sessions["sent"]) == {segments + 1}
    figures = run.summary["tcp_sessions"]
    assert (figures["count"], figures["completed"], figures["retransmits"]) == (6, 1, 0)
    assert figures["completion_s"]["p50"] == pytest.approx(np.median(sessions["completion_s"]))


def test_sessions_with_a_duration_send_at_their_rate_and_repair_their_losses(tmp_path):
    losses = [{"link": [n, n + 1], "loss": 0.01} for n in range(18) if n % 6 < 5]
    settings = with_sessions(session_mbps=0.12, session_mean_s=4, more={"link_changes": losses})
    udp = miniorbit.load_scenario(settings, {"traffic.session_protocol": "udp"})
    planned = columns(miniorbit.simulate(udp, "idlb", out=tmp_path / "udp"))["sent"]
    sessions = columns(miniorbit.simulate(settings, "idlb", out=tmp_path / "tcp"))
    assert sessions["retransmits"].sum() > 0
    assert sessions["received_bytes"] == pytest.approx(1448 * planned, rel=0.1)
    assert (sessions["completion_s"] > 0.09 * planned).all()


def test_a_session_that_the_run_cuts_short_has_no_completion_time(tmp_path):
    slow = FAST | {"downlink_mbps": 1, "buffer_packets": 30}
    run = miniorbit.simulate(with_sessions(1, slow, session_bytes=10**8), "spf", out=tmp_path)
    assert run.tables["sessions"]["completion_s"] == [None]
    assert 0.7 < run.tables["sessions"]["goodput_mbps"][0] < 1448 / 1500
    assert run.summary["tcp_sessions"]["completed"] == 0
    assert run.summary["tcp_sessions"]["completion_s"]["mean"] is None


def test_sizes_are_log_normal_and_the_offered_load_counts_them(tmp_path):
    keys = {"session_bytes": 2000, "session_bytes_spread": 1, "offered_gbps": 0.004}
    run = miniorbit.simulate(with_sessions(0, **keys), "idlb", out=tmp_path)
    sizes = columns(run)["received_bytes"]
    assert (np.median(sizes), np.log(sizes).std()) == pytest.approx((2000, 1), rel=0.15)
    assert 8 * sizes.sum() / 4 == pytest.approx(4e6, rel=0.15)


def test_acknowledgements_find_their_way_back_where_gateways_relay(tmp_path):
    relays = {"ground.gateways": 10, "ground.gateway_antennas": 2}
    settings = with_sessions(session_bytes=30_000, gateway_share=1, more=relays)
    udp = with_sessions(gateway_share=1, session_mean_s=2, session_protocol="udp", more=relays)
    reached = columns(miniorbit.simulate(udp, "spf", out=tmp_path / "udp"))["lost"] == 0
    sessions = columns(miniorbit.simulate(settings, "spf", out=tmp_path / "tcp"))
    assert set(sessions["received_bytes"][reached]) == {30_000}


def test_large_packets_give_the_timing_of_ethernets_at_scaled_rates(tmp_path):
    runs = []
    for scale in (1, 0.01):
        links = FAST | {"packet_bytes": 150_000, "buffer_packets": 20, "rate_scale": scale}
        settings = small(duration_s=10, links=links, **{"traffic.flows": [FLOW]})
        runs.append(miniorbit.simulate(settings, "spf", out=tmp_path / str(scale)).tables["tcp"])
    assert sum(runs[0]["retransmits"]) > 0
    assert runs[0] == runs[1] | {"cwnd_bytes": [100 * size for size in runs[1]["cwnd_bytes"]]}


def test_a_flow_with_another_algorithm_is_left_out_with_a_warning(tmp_path):
    flows = [FLOW | {"congestion_control": "bbr"}, FLOW]
    run = miniorbit.simulate(small(duration_s=3, **{"traffic.flows": flows}), "spf", out=tmp_path)
    assert caveats(run.summary) == [
        "the flow from paris to tokyo: left out, as the simulator has no 'bbr', only cubic and reno"
    ]
    assert set(run.tables["tcp"]["flow"]) == {1}


def test_a_flow_that_never_connects_says_so(tmp_path):
    dead = {"link_changes": [{"host": "tokyo", "loss": 1}], "traffic.flows": [FLOW]}
    run = miniorbit.simulate(small(duration_s=9.5, **dead), "spf", out=tmp_path)
    assert run.summary["iperf"]["errors"] == ["paris to tokyo: could not connect"]
    assert run.summary["packets_sent"] == 10


@pytest.mark.filterwarnings("ignore:traffic.simulate_tcp is false")
def test_a_simulation_of_format_3_repeats_with_its_tcp_flows_left_out(tmp_path):
    short = scenario("demo", stop_s=2)
    without = miniorbit.load_scenario(short, {"traffic.simulate_tcp": False})
    stored = miniorbit.simulate(without, "spf", out=tmp_path / "stored")
    as_format_3(stored.folder)
    with pytest.warns(miniorbit.InputWarning, match="stored before the simulator had TCP"):
        again = miniorbit.repeat(stored.folder, out=tmp_path / "again")
    twice = miniorbit.repeat(again.folder, out=tmp_path / "twice")
    assert dict(stored.tables) == dict(again.tables) == dict(twice.tables)
    assert again.tables["flows"]["error"][-1] == "left out, as the simulator has no TCP"

    today = miniorbit.simulate(short, "spf", out=tmp_path / "today")
    assert today.summary["iperf"]["tcp_mbps"] > 0
    assert dict(miniorbit.repeat(today.folder, out=tmp_path / "now").tables) == dict(today.tables)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:traffic.simulate_tcp is false")
def test_a_sweep_does_not_mix_runs_with_and_without_tcp(tmp_path):
    short = small(duration_s=1, **{"traffic.flows": [FLOW]})
    without = miniorbit.load_scenario(short, {"traffic.simulate_tcp": False})
    miniorbit.sweep(without, ["spf"], out=tmp_path)
    (summary,) = tmp_path.rglob("summary.json")
    as_format_3(summary.parent)
    with pytest.raises(miniorbit.InputError, match="simulate_tcp"):
        miniorbit.sweep(short, ["spf"], out=tmp_path, seeds=2)


@pytest.mark.parametrize(
    ("run", "keys", "message"),
    [
        (miniorbit.emulate, {}, "session_protocol: TCP sessions run only in the simulator"),
        (miniorbit.simulate, {"congestion_control": "bbr"}, "must be cubic or reno for TCP"),
        (miniorbit.simulate, {"session_protocol": "udp", "session_bytes": 9}, "needs traffic.ses"),
        (miniorbit.simulate, {"session_bytes": 9, "off_s": 1}, "off_s: is for sessions with a"),
        (miniorbit.simulate, {"session_bytes_spread": 1}, "needs traffic.session_bytes"),
        (miniorbit.simulate, {"simulate_tcp": False}, "cannot be tcp while simulate_tcp is false"),
    ],
)
def test_sessions_that_cannot_run_are_refused(tmp_path, run, keys, message):
    with pytest.raises(miniorbit.InputError, match=message):
        run(with_sessions(**keys), "spf", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_flow_that_was_started_by_hand_runs_beside_the_sessions(tmp_path):
    first = miniorbit.simulate(with_sessions(session_bytes=10**5), "spf", out=tmp_path / "first")
    (first.folder / "actions.csv").write_text(
        "time_s,action,source,destination,protocol,rate_mbps,duration_s\n1,iperf,0,1,tcp,2,10\n"
    )
    again = miniorbit.repeat(first.folder, out=tmp_path / "again")
    assert again.summary["iperf"]["tcp_mbps"] == pytest.approx(2, rel=0.05)
    assert len(again.tables["tcp"]["flow"]) == pytest.approx(5 * 10, abs=4)
    assert again.summary["tcp_sessions"]["completed"] == 1


def test_a_warm_up_leaves_out_slow_start_and_the_sessions_that_began_in_it(tmp_path):
    links = FAST | {"isl_mbps": 5, "buffer_packets": 100}
    whole = with_sessions(20, links, {"traffic.flows": [FLOW]}, session_bytes=5000)
    cold = miniorbit.simulate(whole, "spf", out=tmp_path / "cold")
    warm = miniorbit.simulate(
        miniorbit.load_scenario(whole, {"warmup_s": 2}), "spf", out=tmp_path / "warm"
    )
    assert warm.tables["tcp"] == cold.tables["tcp"]
    later_mbps = np.mean(warm.tables["throughput"]["mbps"][2:])
    assert warm.summary["iperf"]["tcp_mbps"] == pytest.approx(later_mbps)
    sessions = columns(cold)
    counted_s = sessions["completion_s"][sessions["start_s"] >= 2]
    assert 0 < warm.summary["tcp_sessions"]["count"] == len(counted_s) < 20
    assert warm.summary["tcp_sessions"]["completion_s"]["mean"] == pytest.approx(counted_s.mean())
