"""The routers announce a computer on board as they do any terminal."""

import pytest
from bench import SLACK_MS, emulate, small
from computers import round_trips
from support import cannot_run

import miniorbit
from miniorbit.topology._routers.checks import daemon_problem

pytestmark = [pytest.mark.emulator, pytest.mark.slow]
PAIRS = [("paris", "onboard1"), ("onboard1", "onboard2"), ("paris", "onboard2")]
FAILS_S, REPAIRED_S, RUN_S = 1.5, 2.5, 11


@pytest.mark.parametrize(("app", "daemon"), [("ospf", "bird"), ("isis", "frr")])
def test_a_computer_is_reached_except_while_its_satellite_is_down(tmp_path, app, daemon):
    if problem := daemon_problem(daemon):
        cannot_run(problem)
    keys = {
        "duration_s": RUN_S,
        "motion.orbit_speed": 0,
        "constellation.onboard_hosts": [1, 2],
        "failures": [{"satellite": 2, "at_s": FAILS_S, "duration_s": REPAIRED_S - FAILS_S}],
        "traffic.pings": [{"source": a, "destination": b, "interval_s": 0.2} for a, b in PAIRS],
    }
    run = emulate(settings := small(**keys), app, tmp_path)
    for series, pair in enumerate(PAIRS):
        pings = round_trips(run, series)
        lost_s = [at_s for at_s, rtt_ms in pings if rtt_ms is None]
        if "onboard2" in pair:
            assert len(lost_s) >= 4
            assert FAILS_S - 0.3 < min(lost_s) < max(lost_s) < RUN_S - 1
        else:
            assert lost_s == []
        light_ms = next(miniorbit.path(settings, *pair)).rtt_ms
        least_ms = min(rtt_ms for _, rtt_ms in pings if rtt_ms)
        assert light_ms <= least_ms < 1.01 * light_ms + 0.5 + SLACK_MS
