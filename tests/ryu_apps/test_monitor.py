"""The rates that a controller reads from real switches' counters."""

import numpy as np
import pytest
from bench import emulate
from support import scenario

pytestmark = [pytest.mark.emulator, pytest.mark.slow]

PRINTS_FIRST_RATES = """
from miniorbit.routing.idlb import PublishedIdlb

class FirstRates(PublishedIdlb):
    seen = frozenset()

    def on_reports(self, event, now):
        for flow in event.flows_bps.keys() - self.seen:
            print("first rate", event.flows_bps[flow], flush=True)
        self.seen |= event.flows_bps.keys()
        return super().on_reports(event, now)
"""


def test_a_new_flows_first_rate_is_near_its_true_rate(tmp_path):
    """A rate that is too high shows an overload where there is none, and moves flows in vain."""
    app = tmp_path / "first_rates.py"
    app.write_text(PRINTS_FIRST_RATES)
    sessions = {"sessions": 60, "session_mean_s": 4, "session_mbps": 0.5}
    settings = scenario(
        "demo",
        duration_s=6,
        routing={"update_interval_s": 0.3},
        traffic={"flows": [], "pings": [], **sessions},
    )
    logs = emulate(settings, str(app), tmp_path).folder.glob("logs/controller*.log")
    lines = [line for log in logs for line in log.read_text().splitlines()]
    rates_bps = [float(line.split()[-1]) for line in lines if line.startswith("first rate")]
    assert len(rates_bps) > 100
    # The median counter is 0.15 s old, and OVS refreshes it every 0.1 s. So the time that it has
    # counted for is known only to within 0.05 s, which is half of the 0.1 s that we expect.
    assert np.median(rates_bps) == pytest.approx(0.5e6, rel=0.5)
