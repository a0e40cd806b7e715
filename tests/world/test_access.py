"""Access links, replayed traces and fades, in the simulator."""

import json
import re

import numpy as np
import pytest
from dishes import dish, pings_of
from hypothesis import given, settings
from hypothesis import strategies as st
from relays import bent_pipe, ping, stops_of
from support import scenario, sites

import miniorbit

UDP = {"protocol": "udp", "rate_mbps": 20}


def simulate(tmp_path, *arguments, **tables):
    return miniorbit.simulate(dish(*arguments, **tables), out=tmp_path / "run")


@pytest.fixture(scope="module")
def path_ms(tmp_path_factory):
    """The round trip without an access link."""
    ideal = dish(1, {"hosts": []})
    return miniorbit.simulate(ideal, out=tmp_path_factory.mktemp("ideal")).summary["ping"][
        "rtt_p50_ms"
    ]


def test_delay_and_jitter_add_to_the_path_and_reorder_nothing(tmp_path, path_ms):
    sent_s, rtt_ms = pings_of(
        simulate(tmp_path, 60, {"delay_ms": 5, "jitter_ms": 8}, interval_s=0.002)
    )
    assert rtt_ms.min() == pytest.approx(path_ms + 10, abs=1)
    assert rtt_ms.mean() == pytest.approx(path_ms + 10 + 16, rel=0.03)
    assert np.diff(sent_s + rtt_ms / 1000).min() > -1e-6


@pytest.mark.parametrize("fate", ["held", "lost"])
def test_each_reconfiguration_breaks_the_link_for_the_drawn_time(tmp_path, fate, path_ms):
    access = {
        "reconfiguration_s": 3,
        "outage_ms": 200,
        "outage_spread": 0.3,
        "outage_packets": fate,
    }
    run = simulate(tmp_path, 32, access)
    (sent_s, rtt_ms), slots = pings_of(run), run.tables["reconfigurations"]
    assert np.diff(slots["time_s"][1:]) == pytest.approx([3] * 9)
    assert np.ptp(slots["outage_ms"][1:]) > 50
    for at_s, outage_ms in list(zip(slots["time_s"], slots["outage_ms"], strict=True))[1:-1]:
        around = rtt_ms[abs(sent_s - at_s) < 1]
        if fate == "held":
            assert around.max() == pytest.approx(path_ms + outage_ms, abs=11)
        else:
            assert 10 * np.isnan(around).sum() == pytest.approx(outage_ms + path_ms, abs=21)


def test_the_satellite_changes_only_at_reconfigurations_and_nothing_is_lost(tmp_path):
    run = miniorbit.simulate(scenario("starlink-dish", access={"burst_ms": 0}), out=tmp_path)
    handovers = run.tables["handovers"]
    times = [
        at for at, n in zip(handovers["time_s"], handovers["terminal"], strict=True) if at and not n
    ]
    assert {at % 15 for at in times} == {0}
    assert 0.5 < len(times) / 19 < 0.95
    assert run.summary["ping"]["lost"] == 0
    (tmp_path / "real").write_text(
        "time rtt_ms\n" + "".join(f"{1.7e9 + n / 2} 77.7\n" for n in range(200))
    )
    page = miniorbit.write_report(
        [run], tmp_path / "page.html", measured=tmp_path / "real"
    ).read_text()
    assert "Dotted lines are reconfigurations. The measured pings are shifted" in page
    assert page.count("77.7,") > 150


def test_the_rate_steps_from_period_to_period_and_the_buffer_overflows(tmp_path):
    access = {"reconfiguration_s": 5, "downlink_mbps": 4, "rate_spread": 0.5, "buffer_packets": 20}
    run = simulate(tmp_path, 30, access, flows=[UDP], interval_s=None)
    received = np.array(run.tables["throughput"]["mbps"]) * 1500 / 1472
    drawn = run.tables["reconfigurations"]["downlink_mbps"]
    assert received[2::5] == pytest.approx(drawn, rel=0.01)
    assert np.ptp(drawn) > 1
    assert [cause for cause, count in run.summary["drops"].items() if count] == ["downlink"]


def test_random_loss_is_scattered_and_bursty_loss_comes_in_runs(tmp_path):
    def runs_of_losses(name, access):
        lost = np.isnan(pings_of(simulate(tmp_path / name, 200, access))[1])
        return lost.mean(), lost.sum() / (np.diff(lost.astype(int)) == 1).sum()

    assert runs_of_losses("random", {"loss": 0.05}) == pytest.approx((1 - 0.95**2, 1.1), rel=0.1)
    share, length = runs_of_losses("bursts", {"burst_every_s": 1, "burst_ms": 100})
    assert (share, length) == pytest.approx((0.11, 13), rel=0.25)


@settings(max_examples=8)
@given(
    counts=st.lists(st.integers(0, 1400), min_size=3, max_size=5).filter(any),
    seed=st.integers(0, 99),
)
def test_a_mahimahi_trace_delivers_its_packets_in_each_second_and_repeats(
    tmp_path_factory, counts, seed
):
    folder, random = tmp_path_factory.mktemp("trace"), np.random.default_rng(seed)
    times = [
        1000 * n + ms
        for n, count in enumerate(counts)
        for ms in sorted(random.integers(60, 1000, count))
    ]
    (folder / "trace").write_text("\n".join(map(str, [*times, 1000 * len(counts)])))
    access = {"downlink_file": str(folder / "trace"), "buffer_packets": 100}
    run = simulate(
        folder, 2 * len(counts), access, flows=[UDP | {"rate_mbps": 60}], interval_s=None
    )
    packets = np.array(run.tables["throughput"]["mbps"]) * 1e6 / 8 / 1472
    assert packets == pytest.approx((2 * counts)[: len(packets)], abs=1.1)


def ping_output(rtts, language="time", mark="."):
    lines = [
        f"[{1.7e9 + n + ms / 1000:.6f}] 64 bytes from 10.0.0.1: icmp_seq={(65533 + n) % 65536} "
        f"ttl=60 {language}={ms:.1f} ms".replace(".0 ms", f"{mark}0 ms")
        for n, ms in enumerate(rtts)
        if ms
    ]
    return "\n".join(["PING x (10.0.0.1) 56(84) bytes of data.", *lines, "rtt min/avg = 1/2 ms"])


RTTS = [100, 100, 160, 160, None, 160, 100, 100]
FORMS = {
    "ping -D": ping_output(RTTS),
    "German ping": ping_output(RTTS, "Zeit", ","),
    "three columns": "".join(f"{1.7e9 + n}\t{n}\t{ms or -1}\n" for n, ms in enumerate(RTTS)),
    "one-way table": "Time (ms);Delay;Loss %\n"
    + "".join(
        f"{1000 * n};{(ms or 160) / 2};{0 if ms else 100}\n".replace(".", ",")
        for n, ms in enumerate(RTTS)
    ),
}


@pytest.mark.filterwarnings("ignore:.*has no (closing statistics|header|unit)")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("how", ["replaces", "adds"])
def test_measured_round_trips_are_replayed(tmp_path, form, how, path_ms):
    (tmp_path / "trace").write_text(FORMS[form])
    run = simulate(tmp_path, 10, {"trace_file": str(tmp_path / "trace"), "trace_delay": how})
    expected = np.array(RTTS, float) + (path_ms if how == "adds" else 0)
    assert pings_of(run)[1][50:800:100] == pytest.approx(expected, abs=0.2, nan_ok=True)


@pytest.mark.parametrize("streamed", [False, True])
def test_an_iperf3_download_sets_the_downlinks_rate(tmp_path, streamed):
    start = {"test_start": {"protocol": "TCP", "reverse": 1}}
    intervals = [{"sum": {"seconds": 2, "bits_per_second": mbps * 1e6}} for mbps in (3, 9)]
    events = [
        {"event": "start", "data": start},
        *({"event": "interval", "data": i} for i in intervals),
    ]
    documents = events if streamed else [{"start": start, "intervals": intervals}]
    (tmp_path / "trace").write_text(
        "warning: a line before it\n" + "\n".join(map(json.dumps, documents))
    )
    run = simulate(
        tmp_path, 4, {"trace_file": str(tmp_path / "trace")}, flows=[UDP], interval_s=None
    )
    assert run.tables["throughput"]["mbps"][1:3] == pytest.approx(
        [3 * 1472 / 1448, 9 * 1472 / 1448], rel=0.01
    )


def test_the_public_trace_has_its_rate_in_every_second_and_its_eight_gaps(public_data, tmp_path):
    file = public_data / "starlink/bw_example.txt"
    flows, trace_ms = [UDP | {"rate_mbps": 150}], np.loadtxt(file)
    run = simulate(
        tmp_path / "full", 120, {"downlink_file": str(file)}, flows=flows, interval_s=None
    )
    expected = np.bincount(((trace_ms - 1) // 1000).astype(int))[:120] * 1472 * 8e-6
    assert run.tables["throughput"]["mbps"] == pytest.approx(expected, rel=0.03)
    sent_s, rtt_ms = pings_of(
        simulate(tmp_path, 120, {"downlink_file": str(file)}, interval_s=0.002)
    )
    seen, gaps = np.diff(1000 * sent_s + rtt_ms), np.diff(trace_ms)
    assert seen[seen > 40] == pytest.approx(gaps[gaps > 40], abs=10)
    assert (gaps > 40).sum() == 8


@pytest.mark.filterwarnings("ignore:.*has no unit")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5\n9\n7\n", "line 3: a Mahimahi trace's times cannot fall; if these are delays"),
        ("time,delay\n0,5\n1,soon\n", "line 3: 'soon' is no possible delay"),
        ("time,loss\n0,5\n", "line 2: '5' is no possible loss; write a percentage with %"),
        ("time,rate\n2,5\n1,5\n", "line 3: its time is before"),
        ("time,rate\n0,0\n", "its rate is always 0"),
        ('{"intervals": [], "error": "unable to connect"}', "measured nothing: unable to connect"),
        ('{"intervals": [{"sum"', "is not whole iperf3 JSON"),
        ("hello", "is no Mahimahi trace"),
    ],
)
def test_a_bad_trace_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "trace").write_text(text)
    with pytest.raises(miniorbit.InputError, match=re.escape(message)):
        simulate(tmp_path, 1, {"trace_file": str(tmp_path / "trace")})


@pytest.mark.parametrize(
    ("access", "message"),
    [
        ({"hosts": ["pop"]}, "is a gateway or a PoP"),
        ({"outage_ms": 5}, "outage_ms: needs access.reconfiguration_s"),
        ({"reconfiguration_s": 2.5}, "multiple of motion.step_s"),
    ],
)
def test_a_bad_key_is_named(access, message):
    with pytest.raises(miniorbit.InputError, match=message):
        dish(1, access)


def test_a_fade_that_closes_a_gateway_moves_traffic_to_another(tmp_path):
    stormy = bent_pipe(
        12,
        motion={"orbit_speed": 0},
        ground={"gateway_sites": sites(near=(31, -98), far=(27, -103))},
        traffic={"pings": [ping("dish", "pop")]},
        fades=[{"at_s": 4.2, "duration_s": 4, "latitude_deg": 31.2, "longitude_deg": -98.0}],
    )
    run = miniorbit.simulate(stormy, out=tmp_path)
    changes = [(round(at_s, 1), stops[-1]) for at_s, stops in stops_of(run, "dish", "pop")]
    assert changes == [(0, "near"), (4.2, "far"), (8.2, "near")]
    assert run.summary["ping"]["lost"] <= 1


def test_a_fade_lowers_the_rate_of_a_dish(tmp_path):
    fade = {
        "at_s": 2,
        "duration_s": 3,
        "latitude_deg": 30.0,
        "longitude_deg": -100.0,
        "rate_share": 0.25,
    }
    run = simulate(tmp_path, 6, {"downlink_mbps": 8}, flows=[UDP], interval_s=None, fades=[fade])
    mbps = run.tables["throughput"]["mbps"]
    assert (mbps[1], mbps[4]) == pytest.approx((8 * 1472 / 1500, 2 * 1472 / 1500), rel=0.02)
