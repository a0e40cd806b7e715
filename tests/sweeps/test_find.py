"""`sweep --find`: the search on figures with known crossings, and against a full sweep."""

import math
from statistics import fmean

import numpy as np
import pytest
from bench import small
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import miniorbit
from miniorbit.cli.main import commands
from miniorbit.sweeps._search import Search

UDP = {"source": "paris", "destination": "tokyo", "protocol": "udp", "rate_mbps": 2}


def search(curves, target, values, resolution=None):
    """Searches one function for each seed."""
    wanted = Search("figure", target, "key", values, type(values[0]) is int, resolution)
    trails = {}
    for seed, curve in enumerate(curves, 1):
        known = {}
        while (value := wanted.follow(known).next_value) is not None:
            assert type(value) is int or not wanted.is_integer
            known[value] = curve(value)
        trails[seed] = wanted.follow(known)
    return wanted.result(trails)


@given(st.floats(1.01, 999), st.sampled_from([1, -1]), st.sampled_from([int, float]))
def test_a_rising_or_falling_figure_is_found_for_integer_and_real_keys(crossing, sign, kind):
    found = search([lambda x: sign * x**3], sign * crossing**3, [kind(1000), kind(1)])
    assert found["outcome"] == "found"
    assert found["low"] - 1e-9 <= crossing <= found["high"] + 1e-9
    assert found["high"] - found["low"] <= min(32, 0.05 * found["high"] + 1)
    assert found["runs"] <= 12
    assert "One seed gives no confidence interval" in found["note"]


def test_the_interval_is_students_over_the_seeds_crossings():
    crossings = [31, 47, 52, 60]
    found = search([lambda x, at=at: at - x for at in crossings], 0, [0.0, 100.0])
    low, high = stats.ttest_1samp(crossings, 0).confidence_interval()
    assert [found[name] for name in ("value", "low", "high")] == pytest.approx([47.5, low, high])


def test_seeds_that_agree_do_not_hide_the_last_step():
    found = search([lambda x: x**2] * 3, 30, [0, 8])
    assert (found["low"], found["high"]) == (5, 6)


def test_a_target_of_zero_finds_where_a_figure_leaves_it():
    found = search([lambda x: max(0, x - 40)], 0, [0.0, 100.0], resolution=1)
    assert found["low"] <= 40 <= found["high"] <= found["low"] + 1


@pytest.mark.parametrize(
    ("curves", "outcome", "words"),
    [
        ([lambda x: x / 100], "no crossing", "from 0 to 10: the figure was 0 to 0.1"),
        ([lambda x: x, lambda x: x / 100], "no crossing", "from 0 to 10 with seed 2"),
        ([lambda x: math.sin(x * math.pi / 10)], "not monotonic", "again between 5 and 10"),
        ([lambda x: x * (12 - x)], "not monotonic", "to 20 at 10, so there may be other"),
        ([lambda x: x, lambda x: 10 - x], "not monotonic", "rises with some seeds and falls"),
        ([lambda x: "failed" if x == 5 else x], "incomplete", "seed 1 at 5 failed"),
    ],
)
def test_what_is_not_a_single_crossing_is_named(curves, outcome, words):
    found = search(curves, 0.5, [0.0, 10.0])
    assert (found["outcome"], found["value"] is None) == (outcome, outcome != "not monotonic")
    assert words in found["note"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"find": "drop_rat=0.1"}, "did you mean 'drop_rate'"),
        ({"find": "drop_rate"}, "expected FIGURE=VALUE"),
        ({"find": "drop_rate=nan"}, "must be a number"),
        ({"vary": {}}, "needs exactly one --vary"),
        ({"vary": {"links.isl_mbps": [1]}}, "at least two numbers"),
        ({"vary": {"links.priority_queues": [True, False]}}, "at least two numbers"),
        ({"resolution": 0}, "above 0"),
        ({"find": None, "resolution": 1}, "is for --find"),
    ],
)
def test_a_search_that_makes_no_sense_starts_nothing(tmp_path, arguments, message):
    usual = {"find": "drop_rate=1%", "vary": {"links.isl_mbps": [1, 2]}}
    with pytest.raises(miniorbit.InputError, match=message):
        miniorbit.sweep(small(), ["spf"], out=tmp_path / "out", **usual | arguments)
    assert not (tmp_path / "out").exists()


def test_the_command_prints_stores_and_resumes_a_search(started, tmp_path):
    """A flow of 2 Mbit/s loses half its packets at about half its rate."""
    file, out = tmp_path / "flow.toml", tmp_path / "out"
    file.write_text(
        small(duration_s=4, **{"traffic.flows": [UDP], "links.buffer_packets": 2}).to_toml()
    )
    words = ["sweep", str(file), "--apps=spf", "--vary=links.isl_mbps=0.5,2", f"--out={out}"]
    words += ["--find=iperf.udp_loss_rate=50%", "--resolution=0.2"]
    printed = CliRunner().invoke(commands, words, catch_exceptions=False).stdout.splitlines()[0]
    (found,) = miniorbit.load_sweep(out).found
    assert found["value"] == pytest.approx(1500 / 1472, rel=0.05)
    assert printed.startswith("Under spf, iperf.udp_loss_rate crosses 0.5 at links.isl_mbps = 1.0")
    assert len(started) == found["runs"] == 5
    assert CliRunner().invoke(commands, words).stdout.startswith(printed)
    assert len(started) == 5
    page = miniorbit.write_report([out], tmp_path / "report.html").read_text()
    assert f"<h1>{printed}</h1>" in page
    assert "The search for iperf.udp_loss_rate" in page


@pytest.mark.slow
def test_a_search_agrees_with_a_full_sweep_in_at_most_half_its_runs(started, tmp_path):
    traffic = {"session_mbps": 0.2, "session_mean_s": 2, "gateway_share": 0}
    busy = small(
        duration_s=6,
        **{f"traffic.{key}": value for key, value in traffic.items()},
        **{"ground.terminals": 20, "ground.terminal_pool": 20},
        **{"links.isl_mbps": 1, "links.buffer_packets": 5},
    )
    key, loads = "traffic.offered_gbps", np.linspace(0.001, 0.017, 17).round(6)
    common = {"apps": ["spf"], "seeds": 3, "out": tmp_path}
    find = {"sessions.within_budget": 0.5}
    searched = miniorbit.sweep(
        busy, vary={key: loads[[0, -1]]}, find=find, resolution=0.001, **common
    )
    runs, (found,) = len(started), searched.found
    full = miniorbit.sweep(busy, vary={key: loads}, **common)
    assert runs <= len(full.rows) / 2
    assert len(started) == len(full.rows) == 51  # the search's runs served the full sweep too
    means = [
        fmean(row["sessions_within_budget"] for row in full.rows if row[key] == load)
        for load in loads
    ]
    after = next(n for n, mean in enumerate(means) if mean < 0.5)
    crossing = np.interp(0.5, [means[after], means[after - 1]], loads[[after, after - 1]])
    assert found["low"] <= crossing <= found["high"]
    assert found["high"] - found["low"] < (loads[-1] - loads[0]) / 2
