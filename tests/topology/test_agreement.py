"""The two engines on one congested scenario."""

import pytest
from bench import SLOWDOWN, emulate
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


STALE_S = 0.2  # a switch's counters are up to 0.1 s old, and a new one starts up to 0.1 s late


def drop_rates_with_other_timing(settings, folder):
    """Simulates IDLB with update intervals that are 1 to 4% shorter and longer."""
    for factor in (0.96, 0.97, 0.98, 0.99, 1.01, 1.02, 1.03, 1.04):
        interval = {"routing.update_interval_s": factor * settings.routing.update_interval_s}
        shifted = miniorbit.load_scenario(settings, interval)
        yield miniorbit.simulate(shifted, "idlb", out=folder / str(factor)).summary["drop_rate"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "latency_bound"),
    [(CONGESTED, 0.05), (OVERLOADED, 0.1)],
    ids=["congested", "overloaded"],
)
@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_latency_and_drops_agree(tmp_path, app, settings, latency_bound):
    real = emulate(settings, app, tmp_path).summary
    simulated = miniorbit.simulate(settings, app, out=tmp_path / "simulated").summary
    assert simulated["drops"]["isl_buffer"] > 0.01 * simulated["packets_sent"]
    assert real["packets_sent"] == simulated["packets_sent"]
    assert real["latency_ms"]["mean"] == pytest.approx(
        simulated["latency_ms"]["mean"], rel=latency_bound
    )
    # IDLB drops packets until it reacts: for half an update interval and a control round trip.
    # Real counters add to that time. SPF does not react.
    slower = STALE_S / (settings.routing.update_interval_s / 2 + 0.1) if app == "idlb" else 0
    assert real["drop_rate"] <= 1.15 * (1 + slower) * simulated["drop_rate"]
    # A small difference in timing makes IDLB move other flows, which may be luckier.
    others = drop_rates_with_other_timing(settings, tmp_path) if app == "idlb" else []
    assert real["drop_rate"] >= 0.85 * min([simulated["drop_rate"], *others])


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
