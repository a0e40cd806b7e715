"""Features that meet on one link, in both engines. cases/ has the scenarios."""

from pathlib import Path

import numpy as np
import pytest
from bench import emulate
from dishes import pings_of

import miniorbit

CASES = Path(__file__).with_name("cases")
EMULATED = [pytest.mark.emulator, pytest.mark.slow]
PAYLOAD = 1472 / 1500  # iperf3 counts only this share of a packet
PINGS = [{"source": "berlin", "destination": "tokyo"}]


@pytest.fixture(params=["simulate", pytest.param("emulate", marks=EMULATED)])
def run(request, tmp_path):
    """A function that runs a case with these settings in one of the engines."""

    def run_case(name, **settings):
        scenario = miniorbit.load_scenario(CASES / f"{name}.toml", settings)
        if request.param == "emulate":
            return emulate(scenario, "idlb", tmp_path)
        return miniorbit.simulate(scenario, out=tmp_path)

    return run_case


def simulate(name, folder, **settings):
    return miniorbit.simulate(miniorbit.load_scenario(CASES / f"{name}.toml", settings), out=folder)


def mbps_between(run, from_s, until_s):
    """The flow's throughput in the samples that lie wholly within this time."""
    ends_s, mbps = (np.array(run.tables["throughput"][name]) for name in ("time_s", "mbps"))
    within = (np.append(0, ends_s[:-1]) >= from_s) & (ends_s <= until_s)
    assert within.any()
    return mbps[within]


def test_a_fade_keeps_the_priorities(run):
    done = run("priority_lost_under_fade", stop_s=7)
    assert done.summary["drops"]["uplink"] > 1000
    assert done.summary["ping"]["sent"] > 45
    assert done.summary["ping"]["lost"] == 0


def test_a_host_that_was_slow_is_normal_again_once_its_last_slow_packet_has_left(run):
    sent_s, rtt_ms = pings_of(run("slow_second_blacks_out_host", stop_s=7))
    usual_ms = np.median(rtt_ms[sent_s < 2.9])
    assert np.nanmax(rtt_ms[(sent_s > 3) & (sent_s < 4)]) > usual_ms + 500
    assert rtt_ms[sent_s > 4.5] == pytest.approx(usual_ms, abs=10)


def test_a_fade_takes_its_share_of_the_present_rate(run):
    done = run("fade_raises_rate", stop_s=9)
    assert mbps_between(done, 3.3, 6.01) == pytest.approx(0.5 * PAYLOAD, rel=0.05)
    assert mbps_between(done, 6.5, 9) == pytest.approx(2 * PAYLOAD, rel=0.05)


def test_a_fade_over_a_trace_comes_once_and_when_it_is_due(run):
    fades = [
        {"place": "Berlin", "at_s": at_s, "duration_s": 2.5, "rate_share": 0.25} for at_s in (1, 10)
    ]
    done = run("fade_repeats", stop_s=13, fades=fades)  # its `duration_s` is 6
    for from_s, until_s, mbps in ((1.2, 3.5, 2), (4, 10, 8), (10.2, 12.5, 2)):
        assert mbps_between(done, from_s, until_s) == pytest.approx(mbps * PAYLOAD, rel=0.05)


def test_a_steady_trace_gets_none_of_the_models_jitter_and_outages(run, tmp_path_factory):
    trace = tmp_path_factory.mktemp("trace") / "flat.csv"
    trace.write_text("time_s,rtt_ms\n0,160\n1,160\n")  # longer than any path that the dish takes
    steady = {"hosts": ["berlin"], "model": "starlink", "reconfiguration_s": 1}
    steady["trace_file"] = str(trace)
    near = {"ground.sites": ["Berlin", "Paris"], "constellation.altitude_km": 1400}
    near["ground.handover_overlap_s"] = 0.5  # it must fit into a period
    pings = [{"source": "berlin", "destination": "paris", "interval_s": 0.02, "start_s": 0.5}]
    done = run("base", stop_s=5, access=steady, **near, **{"traffic.pings": pings})
    # The slowest pings have waited for new rules after one of the frequent handovers.
    assert np.nanpercentile(pings_of(done)[1], [1, 50, 75]) == pytest.approx(160, abs=1.5)
    periods = done.tables["reconfigurations"]
    assert (set(periods["outage_ms"]), set(periods["delay_ms"])) == ({0}, {None})


def test_the_presets_dish_replays_a_steady_trace(tmp_path):
    settings = {"stop_s": 60, "access.trace_file": str(CASES / "flat40.csv")}
    done = miniorbit.simulate(miniorbit.load_scenario("starlink-dish", settings), out=tmp_path)
    assert np.nanpercentile(pings_of(done)[1], [0, 100]) == pytest.approx(40, abs=0.5)


def test_outages_that_were_asked_for_interrupt_a_traced_rate(run):
    outages = {"access.reconfiguration_s": 5, "access.outage_ms": 1500}
    done = run("trace", stop_s=9, **outages, **{"traffic.pings": PINGS, "traffic.flows": []})
    (_, at_s), (_, outage_ms) = (
        done.tables["reconfigurations"][c] for c in ("time_s", "outage_ms")
    )
    sent_s, rtt_ms = pings_of(done)
    held_ms = np.where(sent_s > at_s, 1000 * (at_s - sent_s) + outage_ms, 0).clip(0)
    clear = (abs(sent_s - at_s) > 0.2) & (sent_s > 0.5)
    assert outage_ms == 1500
    assert (rtt_ms - held_ms)[clear] == pytest.approx(np.median(rtt_ms[sent_s < 5]), abs=10)


def test_a_dishs_fixed_delay_is_no_queueing(run):
    sessions = run("dish_session").tables["sessions"]
    assert min(sessions["propagation_ms"]) > 100
    assert max(sessions["queueing_ms"]) < 0.01


@pytest.mark.parametrize("access", [{"uplink_mbps": 2}, {"model": "starlink", "burst_ms": 0}])
def test_a_dish_has_priorities_too(tmp_path, access):
    access = {"hosts": ["berlin"], "uplink_mbps": 2, "buffer_packets": 100, **access}
    settings = {"access": access, "fades": [], "links.uplink_mbps": 50}
    summary = simulate("priority_lost_under_fade", tmp_path, **settings).summary
    assert summary["drops"]["uplink"] > 1000
    assert summary["ping"]["lost"] == 0
    assert summary["ping"]["rtt_p50_ms"] < 300  # the full queue alone takes 600 ms


@pytest.mark.parametrize(
    ("settings", "present_mbps"),
    [
        ({"link_changes": []}, 10),
        ({"link_changes": [{"host": "berlin", "rate_mbps": 40}]}, 10),
        ({"link_changes": [{"host": "berlin", "at_s": 3.5, "rate_mbps": 4}]}, 4),
        ({"access": {"hosts": ["berlin"], "uplink_mbps": 6}}, 2),
        ({"access": {"hosts": ["berlin"], "uplink_mbps": 1}}, 1),
        ({"access": {"hosts": ["berlin"], "uplink_mbps": 90}, "link_changes": []}, 10),
    ],
)
@pytest.mark.filterwarnings("ignore:link_changes")
def test_a_fade_takes_its_share_of_whichever_rate_is_the_lowest(tmp_path, settings, present_mbps):
    done = simulate("fade_raises_rate", tmp_path, **settings, **{"links.uplink_mbps": 10})
    assert mbps_between(done, 4, 6) == pytest.approx(present_mbps / 4 * PAYLOAD, rel=0.05)


def test_a_fade_of_share_1_changes_nothing(tmp_path):
    fade = {"place": "Berlin", "at_s": 1, "rate_share": 1}
    clear, faded = (
        simulate("priority_lost_under_fade", tmp_path / str(len(fades)), fades=fades).tables
        for fades in ([], [fade])
    )
    assert dict(clear) == dict(faded)


def test_a_users_own_loss_is_added_to_a_traces_and_a_replaced_key_is_named(tmp_path):
    (tmp_path / "trace").write_text("time_s,rate_mbps,loss\n0,9,0.2\n")
    access = {"hosts": ["berlin"], "trace_file": str(tmp_path / "trace"), "loss": 0.5}
    with pytest.warns(
        miniorbit.InputWarning, match="uplink_mbps: has no effect, because the trace"
    ):
        done = simulate("trace", tmp_path / "run", access=access | {"uplink_mbps": 1})
    assert done.summary["drop_rate"] == pytest.approx(1 - 0.8 * 0.5, abs=0.02)
