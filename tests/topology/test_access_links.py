"""Access links with real hosts, beside the simulator."""

import re

import numpy as np
import pytest
from bench import FLAGS, SLACK_MS, emulate, small
from dishes import dish, pings_of
from support import command, scenario

import miniorbit

pytestmark = pytest.mark.emulator
SHORT_SLOTS = {"model": "starlink", "reconfiguration_s": 2, "downlink_mbps": 2, "burst_every_s": 2}


def test_both_engines_agree_on_pings_and_udp(tmp_path):
    flows = [{"protocol": "udp", "rate_mbps": 4, "start_s": 6}]
    settings = dish(
        14, SHORT_SLOTS | {"buffer_packets": 20}, flows=flows, motion={"orbit_speed": 10}
    )
    runs = (
        emulate(settings, "spf", tmp_path),
        miniorbit.simulate(settings, "spf", out=tmp_path / "model"),
    )
    real, model = (
        np.nanpercentile(rtt_ms[(sent_s > 0.5) & (sent_s < 6)], [10, 50, 95])
        for sent_s, rtt_ms in map(pings_of, runs)
    )
    assert model[2] > 1.5 * model[0]
    assert real == pytest.approx(model, rel=0.05, abs=1 + SLACK_MS)
    for figure in ("udp_mbps", "udp_loss_rate"):
        real, model = (run.summary["iperf"][figure] for run in runs)
        assert real == pytest.approx(model, rel=0.1)


def test_a_traces_delay_replaces_that_of_a_routed_path(tmp_path):
    (tmp_path / "trace").write_text("time,rtt_ms\n0,300\n2,400\n")
    settings = scenario(
        small(),
        stop_s=4,
        access={"hosts": ["paris"], "trace_file": str(tmp_path / "trace")},
        traffic={"pings": [{"source": "paris", "destination": "tokyo"}]},
    )
    run = emulate(settings, "spf", tmp_path)
    sent_s, rtt_ms = pings_of(run)
    assert run.summary["packet_hops"] > 100
    for from_s, expected_ms in ((0.8, 300), (2.3, 400)):
        during = rtt_ms[(from_s < sent_s) & (sent_s < from_s + 1)]
        # The time to send a packet on each link is no part of the path's delay.
        assert np.median(during) == pytest.approx(expected_ms, abs=2 + SLACK_MS)


@pytest.mark.skipif(bool(SLACK_MS), reason="`run` has no slowdown")
def test_one_command_runs_a_client_beside_a_server(tmp_path):
    (file := tmp_path / "dish.toml").write_text(dish(1, {"downlink_mbps": 5}).to_toml())
    start = "run", "--beside", "pop iperf3 -s", *FLAGS[:2], file
    ended = command(*start, "dish", "iperf3", "-R", "-t", 3, "-f", "m", "-c", "pop", cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    assert 4 < float(re.search(r"(\S+) Mbits/sec +receiver", ended.stdout)[1]) < 5
    refused = command(*start, "dsh", "true", cwd=tmp_path)
    assert (refused.returncode, "did you mean 'dish'" in refused.stderr) == (2, True)
