"""TCP runs with the congestion control that the scenario names, and its state is recorded."""

from collections import defaultdict
from unittest.mock import Mock

import pytest
from bench import OPTIONS, small

import miniorbit
from miniorbit.topology.hosts import tcp_buffer_bytes
from miniorbit.topology.traffic.transfers import IperfFlow
from miniorbit.world import World

FLOW = {"source": "paris", "destination": "tokyo"}


@pytest.mark.emulator
def test_each_flow_has_its_algorithm_and_its_window_over_time(tmp_path):
    flows = [FLOW, FLOW | {"source": "brussels", "congestion_control": "reno"}]
    settings = small(duration_s=8, **{"traffic.flows": flows})
    with miniorbit.network(settings, "spf", out=tmp_path, **OPTIONS) as net:
        net["tokyo"].popen("iperf3 -s1 -p 9000")
        ask = "sleep 0.5; iperf3 -c 10.0.0.2 -p 9000 -t1 -b10k -J | grep sender_tcp_congestion"
        assert "cubic" in net["paris"].cmd(ask)  # any program gets the scenario's default
        net["paris"].cmd(f"sleep {(11 - net.now()) * net.slowdown}")
    run = miniorbit.load_run(tmp_path)
    assert run.tables["flows"]["congestion_control"] == ["cubic", "reno"]
    assert run.summary["iperf"]["errors"] == []  # although the run's end has cut them off
    assert 0.5 <= run.summary["fairness"]["tcp"] <= 1
    tcp = run.tables["tcp"]
    first = [row for row, flow in enumerate(tcp["flow"]) if flow == 0]
    assert (
        sum(tcp["retransmits"][row] for row in first) == run.tables["flows"]["retransmits"][0] > 0
    )
    assert 200 < min(tcp["rtt_ms"]) < max(tcp["rtt_ms"]) < 400  # the empty path takes 214 ms
    assert max(tcp["cwnd_bytes"]) > 5 * tcp["cwnd_bytes"][0]
    assert (
        "Congestion window: Paris to Tokyo, TCP"
        in miniorbit.write_report([run], tmp_path / "r.html").read_text()
    )


@pytest.mark.emulator
def test_an_unknown_algorithm_is_refused(tmp_path):
    settings = small(**{"traffic.flows": [FLOW | {"congestion_control": "tahoe9"}]})
    with pytest.raises(
        miniorbit.InputError, match="congestion_control: this kernel has no 'tahoe9'"
    ):
        miniorbit.emulate(settings, out=tmp_path)


def test_both_ends_of_a_flow_are_stopped_when_the_run_ends(tmp_path):
    world = World(small(duration_s=8, **{"traffic.flows": [FLOW]}))
    flow = IperfFlow(world, 0, defaultdict(Mock), tmp_path)
    flow._processes, flow._connected_s = [Mock(), Mock()], 1.5
    for now, calls in ((7.99, 0), (8, 1), (9, 1)):
        flow.poll(Mock(now=Mock(return_value=now)))
        assert [process.terminate.call_count for process in flow._processes] == [calls] * 2


def test_socket_buffers_hold_twice_a_fast_paths_window():
    fast = small(links={"isl_mbps": 1000, "uplink_mbps": 1000, "downlink_mbps": 1000})
    assert tcp_buffer_bytes(World(fast)) > 2 * 1e9 / 8 * 0.214
