"""`warmup_s` is left out of every figure, and changes nothing in the network."""

import sys

import pytest
from bench import OPTIONS, small
from support import ROOT

import miniorbit
from miniorbit.report.charts import latency_shares

sys.path.append(str(ROOT / "tests/combined"))
from generator import write_scenario

pytestmark = pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")
ENDS = {"source": "paris", "destination": "tokyo"}
UDP = ENDS | {"protocol": "udp", "rate_mbps": 1}
NOT_MEASURED = (
    *("format_version", "seed", "satellites", "controllers", "rate_scale", "traces."),
    *("duration_s", "warmup_s", "setup_s", "wall_s", "signalling.formula_per_update."),
)
AT_THE_BORDER = ("packets_sent", "packets_in_flight", "iperf.flows", "relayed_paths.")
"""These count what is under way when the warm-up ends."""


def numbers(value, key=""):
    """Every number of a summary, by its dotted key."""
    if isinstance(value, dict):
        parts = (numbers(item, f"{key}.{name}".lstrip(".")) for name, item in value.items())
        return {name: number for part in parts for name, number in part.items()}
    return {key: value} if type(value) in (int, float) else {}


def simulate(scenario, folder, app="idlb", **overrides):
    return miniorbit.simulate(miniorbit.load_scenario(scenario, overrides), app, out=folder)


def assert_books_balance(run):
    summary = run.summary
    ended = summary["packets_delivered"] + sum(summary["drops"].values())
    assert summary["packets_sent"] == ended + summary["packets_in_flight"]
    assert sum(run.tables["latency"]["packets"]) == summary["packets_delivered"]


def assert_nothing_is_counted(run):
    figures = numbers(run.summary)
    counted = {
        key: number
        for key, number in figures.items()
        if abs(number) > 1e-6 and not key.startswith(NOT_MEASURED + AT_THE_BORDER)
    }
    assert counted == {}, "these figures count what happened in the warm-up"
    assert figures["packets_sent"] == figures["packets_in_flight"]


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """Overload, random loss, handovers, a failure and sessions, on both sides of 4.25 s."""
    matrix = tmp_path_factory.mktemp("busy") / "sessions.csv"
    matrix.write_text("source,destination,start,duration,rate\nbrussels,paris,0.01,99,0.12\n")
    return small(
        duration_s=8.37,
        failures=[{"at_s": at_s, "duration_s": 1, "share_of_links": 0.2} for at_s in (1, 6)],
        link_changes=[{"host": "tokyo", "loss": 0.05}],
        **{"motion.orbit_speed": 300, "links.isl_mbps": 1, "links.buffer_packets": 5},
        **{"ground.terminals": 8, "ground.terminal_pool": 8, "traffic.gateway_share": 0},
        **{"traffic.sessions": 30, "traffic.session_mbps": 0.3, "traffic.session_mean_s": 2},
        **{"traffic.flows": [UDP, UDP | {"duration_s": 2}], "traffic.pings": [ENDS]},
        **{"traffic.sessions_file": str(matrix)},
    )


@pytest.fixture(scope="module")
def runs(busy, tmp_path_factory):
    """The whole run, its first 4.25 s, and the rest."""
    ways = {}, {"stop_s": 4.25}, {"warmup_s": 4.25}
    return [simulate(busy, tmp_path_factory.mktemp("run"), **way) for way in ways]


def test_no_number_of_the_summary_counts_a_run_that_is_all_warm_up(busy, tmp_path):
    assert_nothing_is_counted(simulate(busy, tmp_path, warmup_s=busy.run_s - 1e-6))


@pytest.mark.parametrize("seed", range(5))
def test_nor_does_any_in_a_drawn_scenario(tmp_path, seed):
    """The generator draws every key, so it also brings out the figures of later features."""
    file = write_scenario(seed, tmp_path / "drawn")
    run = simulate(file, tmp_path / "run", "spf", stop_s=3.3701, warmup_s=3.3701 - 1e-6)
    assert_nothing_is_counted(run)


def test_the_warm_up_and_the_rest_add_up_to_the_whole_run(runs):
    whole, first, rest = (numbers(run.summary) for run in runs)
    totals = ("packets_delivered", "drops.", "packet_hops", "handovers", "loops", "failures.count")
    totals += ("signalling.counted.", "signalling.counted_bytes.", "iperf.udp_lost")
    keys = [key for key in whole if key.startswith(totals)]
    assert {key: first[key] + rest[key] for key in keys} == {key: whole[key] for key in keys}
    for key in ("drops.isl_buffer", "drops.random_loss", "handovers", "failures.count"):
        assert min(first[key], rest[key]) > 0
    sums_ms = [part["latency_ms.mean"] * part["packets_delivered"] for part in (whole, first, rest)]
    assert sums_ms[0] == pytest.approx(sums_ms[1] + sums_ms[2])
    messages = sum(runs[2].summary["signalling"]["counted"].values())
    assert rest["signalling.counted_per_update"] == pytest.approx(messages / (8.37 - 4.25))
    assert_books_balance(runs[2])


def test_tables_over_time_keep_the_warm_up_and_the_others_leave_it_out(runs):
    whole, first, rest = runs
    for name in ("pings", "throughput", "link_loads", "handovers", "failures"):
        assert rest.tables[name] == whole.tables[name]
    assert rest.summary["ping"]["sent"] == sum(s > 4.25 for s in whole.tables["pings"]["time_s"])
    sent = [sum(run.tables["links"]["bytes"]) for run in runs]
    assert sent[0] == sent[1] + sent[2]
    link = rest.frame("links").iloc[0]
    assert link.mean_load == pytest.approx(8 * link.bytes / 1e6 / (8.37 - 4.25))
    long, short = rest.frame("flows").itertuples()
    received = long.datagrams - long.datagrams_lost
    assert long.received_mbps == pytest.approx(received * 8 * 1472 / 1e6 / (8.37 - 4.25))
    assert (str(short.received_mbps), rest.summary["iperf"]["flows"]) == ("nan", 1)
    assert first.summary["iperf"]["flows"] == 2


def test_a_session_counts_if_it_begins_after_the_warm_up_or_lasts_to_the_end(runs):
    whole, rest = runs[0].frame("sessions"), runs[2].frame("sessions")
    is_long = (rest.start_s < 4.25) & (rest.in_warmup == 0)
    assert rest[is_long & (rest.start_s == 0.01)].sent.tolist() == [41]  # 4.31 s, 4.41 s, ...
    assert rest[~is_long].drop(columns="in_warmup").equals(whole[~is_long])
    assert rest.in_warmup.sum() > 5
    counted = rest[(rest.in_warmup == 0) & (rest.delivered + rest.lost > 0)]
    figures = runs[2].summary["sessions"]
    assert figures["count"] == len(counted)
    assert figures["within_budget"] == pytest.approx(counted.within_budget.mean())
    assert latency_shares(runs[2], 100)[0] == pytest.approx(
        (counted.latency_ms.dropna() < 100).mean()
    )


def test_the_report_marks_the_warm_up(runs, tmp_path):
    page = miniorbit.write_report(runs[2:], tmp_path / "report.html").read_text()
    assert "a warm-up of 4.25 s is left out" in page
    assert "lost {lost} of {sent} pings.".format(**runs[2].summary["ping"]) in page
    assert "The shaded warm-up is left out" in page


def test_the_bound_leaves_it_out_too():
    overload = {"traffic.flows": [UDP | {"rate_mbps": 20, "duration_s": 1}, UDP], "duration_s": 2}
    rates = [miniorbit.bound(small(**overload, warmup_s=s))["least_drop_rate"] for s in (0, 1.1)]
    assert (rates[0] > 0.05, rates[1]) == (True, 0)


def test_a_warm_up_must_leave_something():
    with pytest.raises(miniorbit.InputError, match="warmup_s: leaves nothing of a run of 5 s"):
        small(stop_s=5, warmup_s=5)


@pytest.mark.slow
@pytest.mark.emulator
def test_real_switches_leave_out_the_same(tmp_path):
    """Tokyo's link loses half of everything, but only for a while within the warm-up."""
    (tmp_path / "sessions.csv").write_text(
        "source,destination,start,duration,rate\nbrussels,tokyo,0.01,99,1.2\nparis,tokyo,1,1,1\n"
    )
    scenario = small(
        duration_s=6,
        warmup_s=3.5,
        link_changes=[{"host": "tokyo", "at_s": 1.5, "duration_s": 1, "loss": 0.5}],
        **{"traffic.flows": [UDP], "traffic.pings": [ENDS]},
        **{"traffic.sessions_file": str(tmp_path / "sessions.csv")},
    )
    real = miniorbit.emulate(scenario, "idlb", out=tmp_path / "real", **OPTIONS)
    model = simulate(scenario, tmp_path / "model")
    assert_books_balance(real)
    assert real.tables["sessions"]["lost"][1] > 10
    assert real.tables["sessions"]["sent"][0] == 250
    figures, expected = numbers(real.summary), numbers(model.summary)
    for key in (
        "drop_rate",
        "ping.lost",
        "iperf.udp_lost",
        "sessions.count",
        "sessions.within_budget",
        "signalling.counted.polls",
    ):
        assert figures[key] == expected[key], key
    assert figures["iperf.udp_mbps"] == pytest.approx(1, rel=0.1)
    # All rules are sent at the start, and the polls go on.
    assert figures["signalling.counted.instructions"] == 0 < figures["signalling.counted.polls"]
