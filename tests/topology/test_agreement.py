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
# Under IDLB, a small difference in timing moves other flows, and a run's drop rate by a tenth or
# more. So it needs many runs, and the simulator's mean is taken over several timings too.
SEEDS = {"idlb": range(1, 9), "spf": range(1, 4)}
TIMINGS = {"idlb": (0.98, 0.99, 1, 1.01, 1.02), "spf": (1,)}
CASES = {"congested": (CONGESTED, 0.05), "overloaded": (OVERLOADED, 0.1)}


def simulations(settings, app, folder):
    for factor in TIMINGS[app]:
        interval = {"routing.update_interval_s": factor * settings.routing.update_interval_s}
        shifted = miniorbit.load_scenario(settings, interval)
        yield miniorbit.simulate(shifted, app, out=folder / str(factor)).summary


def mean_drop_rate(summaries):
    """The emulator waits for its last packets, but the simulator ends with some under way."""
    ended = [run["packets_sent"] - run["packets_in_flight"] for run in summaries]
    return fmean(sum(run["drops"].values()) / n for run, n in zip(summaries, ended, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "spf"])
def test_the_means_of_latency_and_drops_agree(tmp_path, app):
    """With `-s` it prints the figures of both engines."""
    all_real, all_simulated = [], []
    for case, (settings, latency_bound) in CASES.items():
        runs = {
            f"{case}{seed}": (miniorbit.load_scenario(settings, {"seed": seed}), app)
            for seed in SEEDS[app]
        }
        real, simulated = [], []
        for name, run in emulate_together(runs, tmp_path, at_once=3).items():
            real.append(run.summary)
            has_second_daemon = (run.folder / "logs/ovs-vswitchd1.log").exists()
            assert has_second_daemon == (app == "idlb" and run.summary["trunk"] == "vhost-user")
            simulated += simulations(*runs[name], tmp_path / f"{name}-simulated")
            assert real[-1]["packets_sent"] == simulated[-1]["packets_sent"]
        real_ms, model_ms = (fmean(r["latency_ms"]["mean"] for r in rs) for rs in (real, simulated))
        drops = (f"{mean_drop_rate(summaries):.2%}" for summaries in (real, simulated))
        cells = [case, app, str(len(real)), *drops, f"{real_ms:.1f} ms", f"{model_ms:.1f} ms"]
        print(f"\n| {' | '.join(cells)} |")
        assert mean_drop_rate(simulated) > 0.01
        assert real_ms == pytest.approx(model_ms, rel=latency_bound)
        all_real += real
        all_simulated += simulated
    assert mean_drop_rate(all_real) == pytest.approx(mean_drop_rate(all_simulated), rel=0.1)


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
