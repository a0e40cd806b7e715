"""Traces that people really bring: what is read, what is said about it, and what is refused."""

import json
import re
import tomllib
import warnings

import numpy as np
import pytest
import trace_writers as write
from support import ROOT, command

import miniorbit
from miniorbit.files.pings import parse_pings, read_pings
from miniorbit.files.traces import read_trace
from miniorbit.results.comparison import caveats

pytestmark = pytest.mark.filterwarnings("error::miniorbit.InputWarning")
CASES = ROOT / "tests/files/cases/traces"


def dish(**access):
    return miniorbit.load_scenario(
        CASES / "dish.toml", {"duration_s": 1} | {f"access.{k}": v for k, v in access.items()}
    )


def read(file, **options):
    """Returns each curve's values in Mbit/s, ms or shares, the length, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = read_trace(file, **options)
    values = {
        f"{way} {what}": curve.values * (1000 if what == "delay" else 1)
        for (way, what), curve in trace.items()
    }
    for way in ("up", "down"):
        if (way, "loss") in trace:
            times_s, shares = trace[way, "loss"]
            values[f"{way} loss"] = shares @ np.diff(times_s) / times_s[-1]
    length_s = max(curve.times_s[-1] for curve in trace.values())
    return values | {"length": length_s}, "\n".join(str(item.message) for item in caught)


def check(file, expected, warning):
    values, said = read(file)
    for key, value in expected.items():
        assert values[key] == pytest.approx(value, rel=0.01), key
    assert warning in said if warning else said == ""


RIGHT = {
    "trace_delay_ramp.csv": ({"up delay": [20, 21, 22, 23], "down rate": [50] * 4}, None),
    "trace_decimal_comma.csv": ({"up rate": [2, 5, 3], "length": 0.3}, None),
    "trace_millisecond_stamps.csv": ({"up delay": [20, 30, 40, 50], "length": 2}, None),
    "trace_iso_times.csv": ({"down delay": [20, 20.5, 21, 21.5], "length": 2}, None),
    "trace_dish_status.csv": ({"up delay": [15.75, 14.125, 22, 15.375], "length": 4}, None),
    "iperf_udp_upload.json": ({"up rate": [12.2] * 4}, "to the 12 that arrived"),
    "ping_tail_lost.txt": ({"up loss": 0.6, "down loss": 0, "length": 10}, None),
    "ping_dated.txt": ({"up loss": 0.1, "length": 2}, None),
    "irtt_text.txt": ({"up delay": [30] * 4, "down delay": [11.5, 12, 1210, 13]}, "1 s apart"),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_trace_gives_its_values_and_says_what_it_assumed(name):
    check(CASES / name, *RIGHT[name])


def test_a_rate_with_a_thousands_separator_is_refused():
    with pytest.raises(miniorbit.InputError, match="line 2: '7,500' may have a thousands'"):
        read_trace(CASES / "trace_thousands.csv")


def replies(numbers, stamp=lambda n: f"[{1.7e9 + n + 0.04}] "):
    return "".join(f"{stamp(n)}64 bytes from x: icmp_seq={n} ttl=60 time=40 ms\n" for n in numbers)


OPENING = "PING x (192.0.2.1) 56(84) bytes of data.\n"
STATUS = "datetimestamp_utc,state,pop_ping_drop_rate,downlink_throughput_bps,pop_ping_latency_ms\n"
TEXTS = [
    ("0 20 50 0\n1 30 60 0\n", {"up rate": [50, 60]}, "taken for time, delay_ms, rate_mbps, loss"),
    ("1,0,20,5,0\n2,0.5,30,6,0\n", {"up rate": [5, 6], "length": 1}, "taken for index, time,"),
    ("5 1 40\n6 2 -1\n7 3 44\n8 4 44\n", {"up loss": 0.25}, "taken for time, seq, rtt_ms"),
    ("time,rtt\n0,40\n", {"up delay": [20]}, "'rtt' has no unit, so it was taken to be in ms"),
    ("time,delays\n0,40\n", {"up delay": [40]}, "taken to be in ms"),
    ("time,rate\n0,40\n", {"up rate": [40]}, "taken to be in Mbit/s"),
    ("time,latency_ms\n0,40\n", {"up delay": [40]}, "if it is a round trip"),
    ("time,rtt_ms\n0,40\n500,40\n", {"length": 1000}, "puts the rows 500 s apart"),
    ("time_s,rtt_ms\n1740819600000,4\n1740819600500,4\n", {"length": 1}, "as Unix milliseconds"),
    ("time,rtt_ms\n45717.5,4\n45717.5005,4\n", {"length": 86.4}, "a spreadsheet's dates"),
    ("time,rtt_min,rtt_avg_ms\n0,9,40\n", {"up delay": [20]}, "ignored the column 'rtt_min'"),
    ("time,mbps\n7,1\n7,2\n8,3\n8,4\n", {"up rate": [1, 2, 3, 4], "length": 2}, "share a time"),
    ("time,mbps\n0,1\n2,1\n2,3\n4,3\n", {"up rate": [1, 1, 3, 3], "length": 6}, None),
    ("mbps,time\n5,0\n#N/A,1\n7,2\n", {"up rate": [5, 5, 7]}, "the one before stays, in line 3"),
    ("time,mbps,loss\n0,5,0\n# 1,6,0\n2,7,0\n", {"up rate": [5, 7]}, "skipped as comments"),
    ("# time rtt_ms\n0 40\n1 50\n", {"up delay": [20, 25]}, None),
    ("time (s) rtt (ms)\n0 40\n1 50\n", {"up delay": [20, 25]}, None),
    ("time,rtt,rate\nms,s,kbit/s\n0,0.04,500\n", {"up delay": [20], "up rate": [0.5]}, None),
    ("time_s,RATE_KBPS,loss\ns,kbit/s,%\n0,500,1\n", {"up rate": [0.5], "up loss": 0.01}, None),
    ("time,mbps,delay_ms\n0,5,\n", {"up rate": [5]}, "the column of the delay, which is empty"),
    ("time,bytes,bits_per_second\n0,64,5e6\n", {"up rate": [5]}, "ignored the column 'bytes'"),
    ("time,seq,latency_ms\n0,1,40\n1,2,50\n", {"up delay": [20, 25]}, "for a round trip; if"),
    ("time,seq,ms\n1.7e9,1,4\n1700000001,2,4\n1700000002,3,4\n", {"length": 3}, "no known header"),
    ("t,send_delay_ms,receive_delay_ms\n0,9,7\n", {"up delay": [9], "down delay": [7]}, None),
    ("time,mbps\n20250301T090059Z,4\n20250301T090101Z,5\n", {"length": 4}, None),
    ("time delay_ms mbps\n0 4 5\n1 NaN NaN\n", {"up rate": [5, 5]}, "the one before stays"),
    (
        "".join(
            OPENING
            + replies([1] * got, lambda _, n=n: f"[{1.7e9 + 2 * n + 0.04}] ")
            + f"1 packets transmitted, {got} received, 0% packet loss, time 0ms\n"
            for n, got in enumerate([0, 1, 1, 0, 1])
        ),
        {"up loss": 0.4, "length": 10},
        None,
    ),
    ('"time" "rtt_ms"\n"1" 0 40\n"2" 0.5 50\n', {"up delay": [20, 25], "length": 1}, "an index"),
    ("time,delay_ms,rtt_ms\n0,5,9\n", {"up delay": [5]}, "ignored the column 'rtt_ms'"),
    ("time,mbps,remark\n0,5,rain, wind\n", {"up rate": [5]}, "ignored the columns 'remark', 4"),
    ("5 1 40\n6 2 42\n7 3 44\ndone\n", {"length": 3}, "no numbers, so skipped: lines 4"),
    ("time mbps\n2025-03-01 09:00:00 4\n2025-03-01 09:00:02 5\n", {"length": 4}, None),
    ("date,time,mbps\n2025-03-01,09:00,4\n2025-03-02,09:00,5\n", {"length": 172_800}, None),
    ("time;bps\n0;1.500.000\n1;2 500 000\n", {"up rate": [1.5, 2.5]}, None),
    ("time,up_mbps,Downlink (Mbit/s)\n0,5,50\n", {"up rate": [5], "down rate": [50]}, None),
    ("time,rtt_ms,lost\n0,40,false\n1,0,true\n2,40,false\n3,40,0\n", {"up loss": 0.25}, None),
    (
        STATUS
        + "2025-03-01T09:00:00,CONNECTED,0.0,900,30\n2025-03-01T09:00:01,OBSTRUCTED,1.0,0,\n",
        {"up delay": [15, 15], "up loss": 0.5, "down loss": 0.5},
        "the traffic that it carried, and not its capacity",
    ),
    (OPENING + replies([4, 5]), {"up loss": 0.6}, "lost after the last line are not counted"),
    (replies([504, 505]), {"up loss": 0}, "lost before the first line or after the last"),
    (
        replies([8, 10]) + "10 packets transmitted, 9 received, 10% packet loss, time 9010ms",
        {"length": 3},
        "only pings 8 to 10 were used",
    ),
    ((OPENING + replies([1, 2])) * 2, {"length": 2}, "line 4: another ping begins here"),
    (replies(range(1, 51), lambda n: f"09:00:{n // 5:02} "), {"length": 10}, "no closing"),
    (
        # Windows waits for a lost ping, so a tenth of these pings take a third of the time.
        "".join(
            f"09:00:{s:02} Reply from x: bytes=32 time<1ms TTL=9\n"
            if s != 9
            else "General failure.\n"
            for s in (0, 1, 2, 3, 4, 9, 10, 11, 12, 13)
        ),
        {"up loss": 0.1, "length": 14},
        None,
    ),
    (
        write.irtt_text([(520, -480), (530, -470)], 100).decode(),
        {"up delay": [20, 30], "down delay": [20, 30]},
        "taken to be 500.0 ms apart",
    ),
    ("seq=0 rtt=40ms ipdv=n/a\nseq=1 rtt=1m2s ipdv=1s\n", {"up delay": [20, 31_000]}, "half of"),
]


@pytest.mark.parametrize(("text", "expected", "warning"), TEXTS, ids=range(len(TEXTS)))
def test_whatever_is_guessed_gets_a_warning_and_nothing_else_does(
    tmp_path, text, expected, warning
):
    (tmp_path / "trace").write_text(text)
    check(tmp_path / "trace", expected, warning)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,mbps\n0,5\n#N/A,6\n2,7\n", "line 3: '#N/A' is no possible time"),
        ("time,mbps\n0,7,5\n1,6,8\n", "line 2: has 3 cells, not 2"),
        ("time;kbps\n0,5;7.500\n", "line 2: '7.500' may have a thousands' separator"),
        ("time;kbps\n0;7.500\n", "line 2: '7.500' may have a thousands' separator"),
        ("time,MB/s\n0,5\n", "give 'MB/s' in bits"),
        ("time,mbps\n0,5\nTotal,5\n", "line 3: 'Total' is no possible time"),
        ("time,mbps\n1.74E+12,5\n1.74E+12,6\n", "all its rows have the same time"),
        (
            "Zeit,Laufzeit,Durchsatz\n0,20,50\n1,21,50\n2,22,50\n",
            "line 1: no heading here is known",
        ),
        ("Zeit,delay_ms\n0,20\n", "line 1: has no column of times"),
        ("0,20\n1,21\n", "add a header, or name the columns in access.trace_columns"),
        ("time,rtt_ms\n", "has no rows"),
        ("", "is empty"),
        (
            OPENING + "9 packets transmitted, 0 received, 100% packet loss",
            "fewer than two answered",
        ),
        ('{"round_trips": [{}, {}]}', "is not the JSON that irtt writes"),
    ],
)
def test_an_unclear_trace_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "trace").write_text(text)
    with pytest.raises(miniorbit.InputError, match=re.escape(message)):
        read_trace(tmp_path / "trace")


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Zeit (ms);Laufzeit [s];x\n0;0,04;a\n500;0,06;b\n", {"time": "Zeit (ms)", "rtt": 2}),
        ("0,40000000\n500000000,60000000\n", {"time_ns": 1, "rtt_ns": 2}),
        ("time,latency_ms,delay_ms\n0,40,1\n0.5,60,1\n", {"rtt": "latency_ms"}),
    ],
)
def test_a_scenario_names_a_traces_columns_and_their_units(tmp_path, text, columns):
    (tmp_path / "trace").write_text(text)
    (tmp_path / "down").write_text("time_s,rate_mbps\n0,7\n")
    files = {"trace_file": str(tmp_path / "trace")}
    if any(isinstance(column, str) for column in columns.values()):  # the other table lacks it
        files["downlink_file"] = str(tmp_path / "down")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ignored the column")
        traces = miniorbit.describe(dish(**files, trace_columns=columns))["traces"]
    assert traces["trace_file"]["length_s"] == 1
    assert traces["trace_file"]["uplink"]["delay_ms"] == {"min": 20, "mean": 25, "max": 30}
    assert list(traces) == list(files)


@pytest.mark.parametrize(
    ("access", "message"),
    [
        ({"trace_columns": {"rtt": "rtt_sm"}}, "has no column 'rtt_sm'; did you mean 'rtt_ms'?"),
        ({"trace_columns": {"rtt": 2, "delay": 2}}, "names both a delay and a round trip"),
        ({"trace_columns": {"rate": 7}}, "has no column 7; its columns are 1 to 2"),
        ({"trace_columns": {"rrt": 2}}, "access.trace_columns.rrt: is not known; did you mean"),
        ({"trace_columns": {"rtt": 2, "rtt_s": 1}}, "rtt_s: names the same as rtt"),
    ],
)
def test_a_wrong_choice_of_columns_is_refused(access, message):
    with pytest.raises(miniorbit.InputError, match=re.escape(message)):
        miniorbit.describe(dish(trace_file=str(CASES / "trace_iso_times.csv"), **access))


def test_columns_that_no_table_needs_are_named():
    with pytest.raises(miniorbit.InputError, match=r"trace_columns: needs access\.trace_file"):
        dish(trace_columns={"time": 1})
    with pytest.warns(miniorbit.InputWarning, match="trace_columns: has no effect"):
        miniorbit.describe(
            dish(trace_file=str(CASES / "ping_dated.txt"), trace_columns={"time": 1})
        )


def test_describe_shows_each_traces_length_rate_delay_and_loss():
    done = command(
        *("describe", CASES / "dish.toml", "--set", "duration_s=1"),
        *("--set", f"access.trace_file={CASES / 'ping_tail_lost.txt'}"),
        *("--set", f"access.uplink_file={CASES / 'iperf_udp_upload.json'}"),
    )
    for line in (
        "trace_file ping_tail_lost.txt: ping's output, 10 s long",
        "round trips: 10, median 40 ms, 60.0% lost",
        "uplink: delay 20 ms, loss 60%",
        "uplink: rate 12.23 Mbit/s",
    ):
        assert line in done.stdout
    assert done.stderr.count("warning: ") == done.stderr.count("to the 12 that arrived") == 1


def simulated_pings(folder, name, duration_s, interval_s):
    ping = {"source": "dish", "destination": "pop", "interval_s": interval_s}
    settings = {"duration_s": duration_s, "traffic.pings": [ping]}
    scenario = miniorbit.load_scenario(dish(trace_file=str(CASES / name)), settings)
    table = miniorbit.simulate(scenario, "spf", out=folder).tables["pings"]
    return np.array(table["time_s"]), np.array(table["rtt_ms"], float)


def test_a_dishs_status_gives_pings_its_round_trips_and_its_share_of_drops(tmp_path):
    sent_s, rtt_ms = simulated_pings(tmp_path, "trace_dish_status.csv", 6, 0.002)
    seconds = [rtt_ms[abs(sent_s - n - 0.5) < 0.45] for n in range(4)]
    assert list(map(np.nanmedian, seconds)) == pytest.approx([31.5, 28.25, 44, 30.75], abs=0.1)
    assert [np.isnan(ms).mean() for ms in seconds] == pytest.approx([0, 0, 0.5, 0], abs=0.07)


def test_a_replayed_ping_log_loses_the_share_that_the_log_lost(tmp_path):
    sent_s, rtt_ms = simulated_pings(tmp_path, "ping_tail_lost.txt", 25, 0.1)
    assert np.isnan(rtt_ms[sent_s < 20]).mean() == pytest.approx(0.6, abs=0.011)


def test_a_run_keeps_the_readers_warnings_and_repeats_with_its_named_columns(tmp_path):
    (tmp_path / "trace").write_text("when,took\n0,40\n1,60\n")
    scenario = dish(trace_file=str(tmp_path / "trace"), trace_columns={"time": 1, "rtt": "took"})
    with pytest.warns(miniorbit.InputWarning, match="'took' has no unit"):
        facts = miniorbit.describe(scenario)["traces"]
    with pytest.warns(miniorbit.InputWarning, match="'took' has no unit"):  # from the cache
        run = miniorbit.simulate(scenario, "spf", out=tmp_path / "run")
    with pytest.warns(miniorbit.InputWarning, match="'took' has no unit"):
        again = miniorbit.repeat(run.folder, out=tmp_path / "again")
    stored = json.loads((run.folder / "summary.json").read_text())
    assert stored["traces"] == again.summary["traces"] == facts
    assert [text[:25] for text in caveats(stored)] == ["trace: 'took' has no unit"]
    assert again.tables["pings"] == run.tables["pings"]
    access = tomllib.loads((run.folder / "scenario.toml").read_text())["access"]
    assert access["trace_columns"] == {"time": 1, "rtt": "took"}


def test_pings_are_told_from_other_text(tmp_path):
    text = (CASES / "ping_tail_lost.txt").read_text()
    assert np.isnan(parse_pings(tmp_path, text).rtt_ms).sum() == 6
    assert parse_pings(tmp_path, (CASES / "trace_delay_ramp.csv").read_text()) is None
    assert parse_pings(tmp_path, "hello") is None
    with pytest.raises(miniorbit.InputError, match="is not the output of ping"):
        read_pings(CASES / "iperf_udp_upload.json")


@pytest.mark.parametrize(("place", "lost"), [("seattle", 913), ("lagos", 169)])
def test_the_public_pings_are_replayed_with_their_share_of_losses(public_data, place, lost):
    values, said = read(next(public_data.glob(f"starlink/*ping*{place}*")))
    assert values["up loss"] == pytest.approx(lost / 36_000, rel=0.05)
    assert said.count("\n") == 0
    assert "has no header, so its columns were taken for time, seq, rtt_ms" in said
