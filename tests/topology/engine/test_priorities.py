"""Priority queues on links that the third class overloads."""

import numpy as np
import pytest
from bench import SLACK_MS, emulate_together, one_link, packets_waited, still_route

pytestmark = pytest.mark.emulator


@pytest.mark.slow
def test_the_first_class_keeps_its_delay_budget_only_with_priority_queues(tmp_path):
    def overloaded(priority_queues):
        return one_link(
            7,
            flows=[{"protocol": "udp", "rate_mbps": 3, "qos_class": 3}],
            pings=[{"interval_s": 0.05, "start_s": 4, "qos_class": 1}],
            links={"isl_mbps": 2, "buffer_packets": 60, "priority_queues": priority_queues},
        )

    runs = {"priority": (overloaded(True), "spf"), "fifo": (overloaded(False), "spf")}
    runs = emulate_together(runs, tmp_path)
    one_way_ms = {
        name: np.array(run.tables["pings"]["rtt_ms"][10:], float) / 2 for name, run in runs.items()
    }
    assert runs["priority"].summary["iperf"]["udp_loss_rate"] > 0.2
    assert one_way_ms["priority"].max() < 150  # a lost ping is NaN, and fails this too
    assert np.nanmedian(one_way_ms["priority"]) < 40  # the empty path takes about 22
    assert np.nanmedian(one_way_ms["fifo"]) > 150


@pytest.mark.slow
def test_on_a_chain_the_first_class_waits_only_for_the_packet_that_is_being_sent(tmp_path):
    def overloaded(priority_queues):
        return still_route(
            7,
            flows=[{"protocol": "udp", "rate_mbps": 3, "qos_class": 3}],
            pings=[{"interval_s": 0.05, "start_s": 4, "qos_class": 1}],
            links={"isl_mbps": 2, "buffer_packets": 40, "priority_queues": priority_queues},
        )

    runs = {"priority": (overloaded(True), "spf"), "fifo": (overloaded(False), "spf")}
    runs = emulate_together(runs, tmp_path)
    assert runs["priority"].summary["ping"]["lost"] == 0
    for name, on_first_link in (("priority", 0.5), ("fifo", 40)):
        waited, on_later_links = packets_waited(runs[name], 6)
        assert on_later_links > 3
        # The kernel's token bucket lets a second packet through first, on each link.
        extra = on_later_links + 1 if runs[name].summary["backend"] == "kernel" else 0
        assert -2 <= np.median(waited) - on_later_links - on_first_link <= 2 + extra + SLACK_MS / 6
