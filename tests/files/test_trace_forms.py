"""Random traces are written in every form and unit, and must be read back as they were meant."""

import gzip
import json
import warnings
from random import Random

import numpy as np
import pytest
import trace_writers as write

from miniorbit.files.pings import read_pings
from miniorbit.files.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error::miniorbit.InputWarning")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "trace"


def read(file, data, **options):
    """Returns the trace, and the text of its warnings."""
    file.write_bytes(data if isinstance(data, bytes) else data.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read_trace(file, **options), "\n".join(str(item.message) for item in caught)


def values_at(curve, times_s):
    return curve.values[np.searchsorted(curve.times_s, times_s, "right") - 1]


@pytest.mark.parametrize("container", write.CONTAINERS)
def test_a_table_in_any_units_gives_back_its_values_without_a_warning(file, container):
    for seed in range((1 if container == "xlsx" else 4) * len(write.TIMES)):
        random = Random(f"{container} {seed}")
        count = random.randint(3, 12)
        times_ms = np.cumsum([0, *random.choices([250, 500, 1250, 2000], k=count - 1)]).tolist()
        meant = {
            "delay": [random.randint(1, 4000) / 8 for _ in range(count)],
            "rate": [random.randint(1, 4000) / 4 for _ in range(count)],
            "loss": [random.choice([0, 0, 0.25, 0.5]) for _ in range(count)],
        }
        meant = dict(random.sample(sorted(meant.items()), random.randint(1, 3)))
        columns = [(*write.TIMES[seed % len(write.TIMES)], times_ms)]
        columns += [(*random.choice(write.QUANTITIES[what]), meant[what]) for what in meant]
        random.shuffle(columns)
        header = [heading for heading, *_ in columns]
        rows = list(zip(*(map(form, values) for _, form, values in columns), strict=True))
        trace, said = read(file, write.table(random, header, rows, container))
        assert (said, {what for _, what in trace}) == ("", meant.keys()), (seed, header)
        is_round_trip = any(word in str(header).lower() for word in ("rtt", "ping"))
        for (_, what), (times_s, values) in trace.items():
            assert 1000 * times_s[:-1] == pytest.approx(times_ms, abs=0.01), (seed, header)
            if what == "loss" and is_round_trip:
                values = 1 - (1 - values) ** 2
            assert values * (1000 if what == "delay" else 1) == pytest.approx(meant[what]), seed


@pytest.mark.parametrize("system", write.SYSTEMS)
@pytest.mark.parametrize("stamp", write.STAMPS)
def test_pings_output_gives_back_each_ping_and_the_losses_at_both_ends(file, system, stamp):
    for seed in range(3):
        random = Random(f"{system} {stamp} {seed}")
        middle = [random.choice([None, random.randint(1, 190)]) for _ in range(20)]
        rtts = [*[None] * random.randint(0, 5), 31, *middle, 32, *[None] * random.randint(0, 5)]
        has_times = stamp != "none" or "Linux" in system  # its statistics give the length
        interval_s = random.choice([0.2, 1, 2]) if has_times else 1
        data = write.ping(random, rtts, round(1000 * interval_s), system, stamp)
        trace, said = read(file, data)
        assert not said if has_times else "taken to be 1 s apart" in said
        middles_s = (np.arange(len(rtts)) + 0.5) * interval_s
        assert trace["up", "loss"].times_s[-1] == pytest.approx(len(rtts) * interval_s, abs=1e-3)
        assert values_at(trace["up", "loss"], middles_s).tolist() == [not ms for ms in rtts]
        assert not trace["down", "loss"].values.any()
        delays_ms = 1000 * (trace["up", "delay"].values + trace["down", "delay"].values)
        assert delays_ms[[bool(ms) for ms in rtts]] == pytest.approx([ms for ms in rtts if ms])


@pytest.mark.parametrize("form", ["text", "JSON", "gzip"])
def test_irtts_output_gives_back_the_delay_and_the_losses_of_each_direction(file, form):
    for seed in range(20):
        random = Random(seed)
        interval_ms = random.choice([100, 1000, 5000])
        fates = [random.choice(["up", "down"])] if form == "text" else ["up", "down"]
        delays = [(random.randint(1, 160) / 4, random.randint(1, 8000) / 4) for _ in range(16)]
        trips = [*delays, *random.choices(fates, k=random.randint(0, 8))]
        random.shuffle(trips)
        data = (write.irtt_text if form == "text" else write.irtt_json)(trips, interval_ms)
        trace, said = read(file, gzip.compress(data) if form == "gzip" else data)
        answered = [not isinstance(trip, str) for trip in trips]
        middles_s = (np.arange(len(trips)) + 0.5) * interval_ms / 1000
        assert not said
        for n, way in enumerate(["up", "down"]):
            meant = [trip[n] for trip in trips if not isinstance(trip, str)]
            assert 1000 * trace[way, "delay"].values[answered] == pytest.approx(meant)
            assert values_at(trace[way, "loss"], middles_s).tolist() == [t == way for t in trips]


@pytest.mark.parametrize("form", ["-J", "--json-stream", "--json-stream-full-output"])
@pytest.mark.parametrize(("protocol", "payload"), [("TCP", 1448 / 1500), ("UDP", 500 / 528)])
@pytest.mark.parametrize("end", ["client", "server", "client with the server's output"])
@pytest.mark.parametrize("way", ["up", "down"])
def test_iperf3s_json_gives_the_rate_that_arrived(file, form, protocol, payload, end, way):
    random = Random(f"{form} {protocol} {end} {way}")
    mbps, seconds = [random.randint(1, 800) / 4 for _ in range(6)], random.choice([0.1, 1])
    test = mbps, seconds, protocol, way == "down"
    report = write.iperf_report(*test, is_server=end == "server")
    if "output" in end:
        report["server_output_json"] = write.iperf_report(*test, is_server=True)
    text = json.dumps(report) if form == "-J" else write.iperf_stream(report, "full" in form)
    trace, said = read(file, text)
    if (end, way) == ("client", "up"):
        mbps, warning = [np.mean(mbps)] * 6, "scaled from the 900 Mbit/s that were sent"
    elif (end, way) == ("server", "down"):
        mbps, warning = [900] * 6, "shows only what the sender offered"
    else:
        warning = None
    assert warning in said if warning else not said
    assert list(trace) == [(way, "rate")]
    assert trace[way, "rate"].values * payload == pytest.approx(mbps)
    assert np.diff(trace[way, "rate"].times_s) == pytest.approx([seconds] * 6)


@pytest.mark.parametrize("end", ["client", "server", "server, within the client's JSON"])
def test_iperf3s_text_gives_the_sum_of_the_streams_at_the_receiver(file, end):
    mbps = [Random(n).randint(1, 40) / 4 for n in range(8)]
    text = write.iperf_receiver_text(mbps, 0.5, is_server=end != "client")
    if "JSON" in end:
        report = write.iperf_report(mbps, 0.5, "TCP", reverse=False, is_server=False)
        text = json.dumps(report | {"server_output_text": text})
    trace, said = read(file, text)
    times_s, values = trace["down" if end == "client" else "up", "rate"]
    assert (said, times_s[-1]) == ("", 4)
    assert values * 1448 / 1500 == pytest.approx(mbps)


def test_a_bidirectional_test_of_iperf3_sets_both_directions(file):
    report = write.iperf_report([4, 6], 1, "UDP", reverse=False, is_server=False)
    for interval, mbps in zip(report["intervals"], (50, 70), strict=True):
        down = {"seconds": 1, "bits_per_second": mbps * 1e6, "sender": False}
        interval |= {"sum_bidir_reverse": down, "streams": [interval["sum"], down]}
    trace, _ = read(file, json.dumps(report))
    assert trace["up", "rate"].values == pytest.approx(np.array([5, 5]) * 528 / 500)
    assert trace["down", "rate"].values == pytest.approx(np.array([50, 70]) * 528 / 500)
    assert read(file, json.dumps(report), only="down")[1] == ""


@pytest.mark.parametrize("lost", ["-1", "timeout", "", "NaN", "#N/A", "no row"])
def test_a_table_of_pings_gives_back_its_losses_however_they_are_written(file, lost):
    random = Random(lost)
    rtts = [31, 33, *(random.choice([None, 40, 55.5]) for _ in range(30)), 32]
    rows = [f"{ms or lost},{n},{n / 2}" for n, ms in enumerate(rtts) if ms or lost != "no row"]
    trace, said = read(file, "\n".join(["rtt_ms,icmp_seq,time_s", *rows]))
    assert not said if lost in ("-1", "timeout") else "for lost pings" in said
    middles_s = np.arange(len(rtts)) / 2 + 0.25
    assert values_at(trace["up", "loss"], middles_s).tolist() == [not ms for ms in rtts]
    with warnings.catch_warnings(action="ignore"):
        assert read_pings(file).rtt_ms == pytest.approx(np.array(rtts, float), nan_ok=True)


def test_a_column_of_numbers_is_mahimahis_packets_or_delays_at_a_step(file):
    for seed in range(10):
        numbers = sorted(Random(seed).choices(range(1, 500), k=200))
        text = "\n".join(map(str, numbers))
        times_s, mbps = read(file, text)[0]["up", "rate"]
        assert (times_s[-1], mbps @ np.diff(times_s)) == pytest.approx((numbers[-1] / 1000, 2.4))
        for header in ("", "# ms\n", "delay_ms\n"):
            trace, said = read(file, header + text, step_ms=20)
            assert (said, trace["down", "delay"].times_s[-1]) == ("", pytest.approx(4))
            assert 1000 * trace["down", "delay"].values == pytest.approx(numbers)
