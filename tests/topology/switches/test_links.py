"""Rate, buffer and order on a link whose delay keeps changing."""

import numpy as np
import pytest
from bench import ROUTES, SLACK_MS, emulate, packets_waited, still_route
from support import table

pytestmark = pytest.mark.emulator


@pytest.fixture(scope="module", params=ROUTES)
def overloaded(request, tmp_path_factory):
    scenario = ROUTES[request.param](
        8,
        flows=[{"protocol": "udp", "rate_mbps": 3}],
        pings=[{"interval_s": 0.02, "start_s": 2, "duration_s": 5}],
        links={"isl_mbps": 2, "buffer_packets": 20},
    )
    return emulate(scenario, "spf", tmp_path_factory.mktemp("full")), request.param


def test_a_saturated_link_carries_its_rate(overloaded):
    run, _ = overloaded
    rates = [float(row["mbps"]) for row in table(run.folder, "throughput")]
    slowdown = run.summary["slowdown"]
    steady = rates[round(slowdown) : round(7 * slowdown)]  # iperf3 reports each real second
    assert np.mean(steady) * 1500 / 1472 == pytest.approx(2, rel=0.05)


def test_an_overloaded_link_holds_its_buffer_and_drops_the_rest(overloaded):
    run, route = overloaded
    waited, on_later_links = packets_waited(run, 6)  # 1,500 bytes take 6 ms at 2 Mbit/s
    assert on_later_links > 3 if route == "chain" else on_later_links == 0
    assert 18 <= np.median(waited) - on_later_links <= 22 + SLACK_MS / 6
    assert run.summary["iperf"]["udp_loss_rate"] == pytest.approx(1 - 2 * 1472 / 3 / 1500, abs=0.04)
    assert run.summary["drops"]["isl_buffer"] >= run.summary["iperf"]["udp_lost"]


def test_updating_the_delays_loses_and_reorders_nothing(tmp_path):
    scenario = still_route(6, flows=[{"protocol": "udp", "rate_mbps": 5}])
    run = emulate(scenario, "spf", tmp_path)
    (flow,) = table(run.folder, "flows")
    assert len({row["path"] for row in table(run.folder, "paths") if row["source"] == "0"}) == 1
    assert int(flow["datagrams"]) > 2000
    assert (flow["datagrams_lost"], flow["out_of_order"]) == ("0", "0")
