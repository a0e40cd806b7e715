"""TCP runs with the congestion control that the scenario names, and its state is recorded."""

import pytest
from bench import OPTIONS, small

import miniorbit
from miniorbit.topology.hosts import tcp_buffer_bytes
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


def test_socket_buffers_hold_twice_a_fast_paths_window():
    fast = small(links={"isl_mbps": 1000, "uplink_mbps": 1000, "downlink_mbps": 1000})
    assert tcp_buffer_bytes(World(fast)) > 2 * 1e9 / 8 * 0.214
