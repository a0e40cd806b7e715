"""Links change while the emulation runs, by hand or as the scenario says."""

import numpy as np
import pytest
from bench import OPTIONS, SLACK_MS, emulate, ping, small
from support import table

import miniorbit

pytestmark = pytest.mark.emulator


def test_config_changes_one_direction_in_place(tmp_path):
    with miniorbit.network(small(), "spf", out=tmp_path, **OPTIONS) as net:
        net.pause()
        near, far = net.path("paris", "tokyo")[:2]
        ((out, _),) = net[f"sat{near}"].connectionsTo(net[f"sat{far}"])

        def rtt_ms():
            return np.median(ping(net, "paris", "tokyo", 3))

        usual_ms, rtts_ms = rtt_ms(), []
        for interface in (out, net["paris"].intf()):
            for delay in ("100ms", "0.3s"):
                interface.config(delay=delay)
                rtts_ms.append(rtt_ms())
            interface.config()
        assert np.diff(rtts_ms)[::2] == pytest.approx([200, 200], abs=2 + SLACK_MS)
        assert rtt_ms() == pytest.approx(usual_ms, abs=2 + SLACK_MS)

        out.config(loss=50)
        answered = len(ping(net, "paris", "tokyo", 100, 0.01))
        assert 30 < answered < 70
        net.cut(near, far)  # on the kernel back end, this ends the time of random loss
    run = miniorbit.load_run(tmp_path)
    assert (
        run.summary["drops"]["random_loss"] == 100 - answered == sum(run.summary["drops"].values())
    )
    assert run.summary["fidelity"]["packets_lost_by_machine"] == 0
    changes = [
        (row["kind"], row["delay_ms"], row["loss"]) for row in table(tmp_path, "link_changes")
    ]
    assert changes[::3] == [("isl", "100.0", ""), ("up", "100.0", ""), ("isl", "", "0.5")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subject", "cause"),
    [
        ({"link": [1, 7]}, "isl_buffer"),
        ({"host": "paris"}, "uplink"),
        ({"host": "tokyo"}, "downlink"),
    ],
    ids=["isl", "up", "down"],
)
def test_a_timed_rate_and_buffer_act_as_in_the_simulator(tmp_path, subject, cause):
    (tmp_path / "load.csv").write_text("paris,tokyo,0,4,2")
    settings = small(
        duration_s=4,
        link_changes=[
            subject | {"at_s": 1, "duration_s": 2, "rate_mbps": 0.5, "buffer_packets": 10}
        ],
        failures=[{"link": [1, 0]}, {"link": [1, 2]}],  # every path now begins with 1 and 7
        **{"traffic.sessions_file": str(tmp_path / "load.csv")},
    )
    real = emulate(settings, "spf", tmp_path).summary
    model = miniorbit.simulate(settings, "spf", out=tmp_path / "model").summary
    too_many = 2 * (2e6 - 0.5e6) / 12_000 - 10  # what the slow link can neither send nor hold
    assert [run["drops"][cause] for run in (real, model)] == pytest.approx([too_many] * 2, abs=15)
    assert real["latency_ms"]["p99"] == pytest.approx(model["latency_ms"]["p99"], rel=0.15)
