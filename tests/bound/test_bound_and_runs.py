"""The bound beside the runs of real apps: none beats it, and comparisons and sweeps show it."""

import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manual import Step, blocks, lines_missing
from support import scenario, sites
from typer.testing import CliRunner

import miniorbit
from miniorbit.cli.main import commands
from miniorbit.report.charts import charts
from miniorbit.report.study import Study

BUFFER_PACKETS = 3
PLACES = {"a": (48, 11), "b": (35, 139), "c": (40, -74), "d": (-23, -46)}
EVENTS = {
    "failures": [{"share_of_links": 0.2, "at_s": 1.3, "duration_s": 2}],
    "fades": [{"latitude_deg": 35, "longitude_deg": 139, "at_s": 2.2, "rate_share": 0.1}],
    "link_changes": [{"host": "c", "rate_mbps": 1, "at_s": 0.7, "duration_s": 3}],
    "access": {"hosts": ["a"], "uplink_mbps": 2, "downlink_mbps": 3, "buffer_packets": 20},
}


def overloaded(pairs, isl_mbps=1, relays=False, **tables):
    flows = [
        {"source": near, "destination": far, "protocol": "udp", "rate_mbps": 6, "start_s": n / 3}
        for n, (near, far, *_) in enumerate(pairs)
    ]
    return scenario(
        duration_s=5,
        motion={"orbit_speed": 60, "start_jitter_s": 5000},
        links={"isl_mbps": isl_mbps, "downlink_mbps": 5, "buffer_packets": BUFFER_PACKETS},
        ground={
            "sites": sites(**PLACES),
            **({"gateways": 4, "gateway_antennas": 2} if relays else {}),
        },
        traffic={"flows": flows},
        **tables,
    )


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    app=st.sampled_from(["idlb", "spf", "minhop", "elb", "central"]),
    pairs=st.lists(st.permutations(list(PLACES)), min_size=1, max_size=4),
    isl_mbps=st.sampled_from([1, 100]),
    relays=st.booleans(),
    events=st.sets(st.sampled_from(list(EVENTS))),
)
def test_no_app_beats_the_bound_by_more_than_its_buffers_and_links_hold(
    seed, app, pairs, isl_mbps, relays, events
):
    chosen = overloaded(pairs, isl_mbps, relays, seed=seed, **{key: EVENTS[key] for key in events})
    with tempfile.TemporaryDirectory() as folder:
        run = miniorbit.simulate(chosen, app, out=Path(folder, "run")).summary
    found = miniorbit.bound(chosen)
    assert found["packets_offered"] == run["packets_sent"]
    # A buffer can save its content once in each overload of its link. Each change may end one.
    overloads = len(found["bottlenecks"]) + run["handovers"] + 2 * len(events) + len(pairs)
    held = run["packets_in_flight"] + overloads * (BUFFER_PACKETS + 1)
    least = sum(found["least_drops"].values())
    assert sum(run["drops"].values()) >= least - held


@pytest.fixture(scope="module")
def full_downlink():
    return miniorbit.load_scenario(overloaded(["ab", "cb"], 100), {"motion.orbit_speed": 0})


def test_a_comparison_shows_the_bound_which_is_tight_at_a_full_downlink(full_downlink, tmp_path):
    runs = miniorbit.compare(
        full_downlink, ["spf", "idlb"], engine="simulate", out=tmp_path, bound=True
    )
    least = miniorbit.bound(full_downlink)["least_drop_rate"]
    for run in runs:
        assert miniorbit.load_run(run.folder).summary["least_drop_rate"] == least
        assert json.loads((run.folder / "bound.json").read_text())["least_drop_rate"] == least
        assert run.summary["drop_rate"] == pytest.approx(least, abs=0.02)
    assert f"Least possible drop rate</td><td>{least:.2%}" in (tmp_path / "report.html").read_text()
    (chart,) = (chart for chart in charts(Study(runs)) if chart.name == "bound")
    assert chart.data[-1]["y"] == [100 * least] * 2


@pytest.mark.slow
def test_a_finished_sweep_gets_the_bound_as_a_column_and_a_line(full_downlink, tmp_path):
    what = {"out": tmp_path, "vary": {"links.downlink_mbps": [4, 50]}, "jobs": 1}
    before = miniorbit.sweep(full_downlink, ["spf"], **what)
    assert [row["least_drop_rate"] for row in before.rows] == [None, None]
    after = miniorbit.sweep(full_downlink, ["spf"], bound=True, **what)
    assert [run.summary["wall_s"] for run in after.runs] == [
        r.summary["wall_s"] for r in before.runs
    ]
    slow = miniorbit.load_scenario(full_downlink, {"links.downlink_mbps": 4})
    least = miniorbit.bound(slow)["least_drop_rate"]
    assert [row["least_drop_rate"] for row in after.rows] == [least, 0]
    line = next(c for c in charts(Study(after.runs)) if c.name == "drop_rate").data[-1]
    assert (line["name"], line["x"], line["y"][0]) == ("least possible", [4, 50], least)


@pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")
def test_the_command_prints_what_the_manual_shows_and_the_same_as_json():
    ((_, text),) = blocks("bound.md", "console")
    typed, *shown = (line for line in text.splitlines() if line != "...")
    words = typed.split()[2:]
    printed = CliRunner().invoke(commands, words).stdout
    assert lines_missing(Step(typed, [], shown), printed, figures=True) == []
    found = json.loads(CliRunner().invoke(commands, [*words, "--json"]).stdout)
    assert f"Least drop rate: {found['least_drop_rate']:.2%}" in shown[0]
