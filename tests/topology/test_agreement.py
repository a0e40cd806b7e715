"""The two engines on one congested scenario."""

from statistics import fmean

import pytest
from bench import SLOWDOWN, emulate, emulate_together
from support import scenario

import miniorbit

pytestmark = pytest.mark.emulator


def congested(orbit_speed, update_interval_s, isl_mbps, downlink_mbps, **sessions):
    return scenario(
        "demo",
        duration_s=12,
        motion={"orbit_speed": orbit_speed},
        routing={"update_interval_s": update_interval_s},
        links={"isl_mbps": isl_mbps, "downlink_mbps": downlink_mbps, "buffer_packets": 10},
        traffic={"flows": [], "pings": [], "session_mean_s": 8, **sessions},
    )


CONGESTED = congested(4, 1, 2.5, 50, sessions=140, session_mbps=0.5)
OVERLOADED = congested(20, 0.5, 3, 10, sessions=70, session_mbps=1)
# Under IDLB, a small difference in timing moves other flows, which changes the rest of a run. So
# one seed says little, and more are needed than under SPF.
SEEDS = {"idlb": range(1, 9), "spf": range(1, 4)}
AT_ONCE = 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "latency_bound"),
    [(CONGESTED, 0.05), (OVERLOADED, 0.1)],
    ids=["congested", "overloaded"],
)
@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_latency_and_drops_agree(tmp_path, app, settings, latency_bound):
    cases = {
        f"seed{seed}": (miniorbit.load_scenario(settings, {"seed": seed}), app)
        for seed in SEEDS[app]
    }
    real = [run.summary for run in emulate_together(cases, tmp_path, at_once=AT_ONCE).values()]
    simulated = [
        miniorbit.simulate(*case, out=tmp_path / f"{name}-simulated").summary
        for name, case in cases.items()
    ]
    assert [run["packets_sent"] for run in real] == [run["packets_sent"] for run in simulated]
    drop_rates = [fmean(run["drop_rate"] for run in runs) for runs in (real, simulated)]
    latencies = [fmean(run["latency_ms"]["mean"] for run in runs) for runs in (real, simulated)]
    print(f"\n{app}: drop rates {drop_rates}, mean latencies {latencies}")
    assert drop_rates[1] > 0.01
    assert drop_rates[0] == pytest.approx(drop_rates[1], rel=0.1)
    assert latencies[0] == pytest.approx(latencies[1], rel=latency_bound)


def test_a_slowed_run_reports_in_scenario_time(tmp_path):
    short = miniorbit.load_scenario(CONGESTED, {"stop_s": 2.5, "traffic.off_s": 0.3})
    real = emulate(short, "spf", tmp_path, 2 * SLOWDOWN).summary
    simulated = miniorbit.simulate(short, "spf", out=tmp_path / "simulated").summary
    assert real["wall_s"] > 5
    assert real["packets_sent"] == simulated["packets_sent"]
    assert real["latency_ms"]["p50"] == pytest.approx(simulated["latency_ms"]["p50"], rel=0.1)


@pytest.mark.slow
def test_new_flows_lose_no_packets_to_the_switches_slow_way_back_from_a_controller(tmp_path):
    """Queued in the order of their return, these sessions' first packets overflow the buffers."""
    brief = scenario("scn288", duration_s=5, traffic={"sessions": 40, "session_mean_s": 1})
    real = emulate(brief, "idlb-reactive", tmp_path).summary
    assert real["signalling"]["counted"]["packets_without_rule"] > 1000
    assert sum(real["drops"].values()) <= 10
