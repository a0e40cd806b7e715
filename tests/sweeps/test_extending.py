"""A sweep's tables in Python, and what a later command does to them."""

import json
import sys

import pytest
from bench import small
from scipy import stats
from support import table

import miniorbit

UDP = {"source": "paris", "destination": "tokyo", "protocol": "udp", "rate_mbps": 2}
BASE = small(duration_s=0.5, **{"traffic.flows": [UDP], "motion.start_jitter_s": 9000})
RATE, HOPS = "links.isl_mbps", "links.hop_limit"


def labels(result, *keys):
    return [tuple(row[name] for name in ("app", *keys, "seed")) for row in result.rows]


def test_means_have_students_intervals_in_the_file_and_in_frames(started, tmp_path):
    result = miniorbit.sweep(BASE, ["spf"], seeds=3, out=tmp_path)
    latencies = [run.summary["latency_ms"]["mean"] for run in result.runs]
    interval = tuple(stats.ttest_1samp(latencies, 0).confidence_interval())
    (row,) = (row for row in table(tmp_path, "means") if row["figure"] == "latency_ms.mean")
    assert (float(row["low"]), float(row["high"])) == pytest.approx(interval)
    loaded = miniorbit.load_sweep(tmp_path)
    mean = loaded.frame("means").set_index("figure").loc["latency_ms.mean"]
    assert (mean.seeds, mean.low, mean.high) == pytest.approx((3, *interval))
    assert [pytest.approx(row) for row in loaded.rows] == result.rows
    assert loaded.frame().seed.tolist() == [1, 2, 3]
    assert loaded.runs[0].frame("flows").source.tolist() == ["paris"]


def test_one_seed_has_no_interval_and_a_frame_asks_for_pandas(started, tmp_path, monkeypatch):
    result = miniorbit.sweep(BASE, ["spf"], out=tmp_path)
    assert {(row["seeds"], row["low"], row["margin"]) for row in result.means} == {(1, None, None)}
    with pytest.raises(miniorbit.InputError, match="is not a sweep's folder"):
        miniorbit.load_sweep(result.runs[0].folder)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(miniorbit.InputError, match="pip install pandas"):
        result.frame()


def test_new_values_apps_seeds_and_keys_keep_the_earlier_rows(started, tmp_path):
    miniorbit.sweep(BASE, ["central"], vary={RATE: [5]}, out=tmp_path)
    later_seed = miniorbit.load_scenario(BASE, {"seed": 2})
    result = miniorbit.sweep(later_seed, ["spf"], vary={RATE: [1]}, out=tmp_path)
    assert labels(result, RATE) == [("spf", 1, 2), ("central", 5, 1)]

    miniorbit.sweep(BASE, ["central"], vary={RATE: [5.0], HOPS: [60, 9]}, out=tmp_path)
    assert len(started) == 3  # 60 is the hop limit that the first run had
    slow = miniorbit.load_scenario(BASE, {RATE: 2})
    result = miniorbit.sweep(slow, ["spf"], vary={HOPS: [9]}, out=tmp_path)
    expected = [("spf", 1, 60, 2), ("spf", 2, 9, 1), ("central", 5, 9, 1), ("central", 5, 60, 1)]
    assert (
        labels(result, RATE, HOPS) == labels(miniorbit.load_sweep(tmp_path), RATE, HOPS) == expected
    )
    for row, run in zip(result.rows, result.runs, strict=True):
        assert (run.scenario.links.isl_mbps, run.scenario.links.hop_limit) == (row[RATE], row[HOPS])


def test_a_changed_scenario_or_app_is_refused_even_at_new_values(started, tmp_path):
    app, out = tmp_path / "mine.py", tmp_path / "out"
    app.write_text("from miniorbit.routing.simple_policies.spf import Spf\nclass Mine(Spf): pass\n")
    miniorbit.sweep(BASE, [app], vary={RATE: [5]}, out=out)
    before, other = (out / "sweep.csv").read_text(), miniorbit.load_scenario(BASE, {HOPS: 50})
    with pytest.raises(miniorbit.InputError, match=f"{HOPS} was 60 and is now 50"):
        miniorbit.sweep(other, ["spf"], vary={RATE: [7]}, out=out)
    app.write_text(app.read_text() + "# edited\n")
    with pytest.raises(miniorbit.InputError, match=r"mine\.py has changed"):
        miniorbit.sweep(BASE, [app], vary={RATE: [7]}, out=out)
    assert (len(started), (out / "sweep.csv").read_text()) == (1, before)


def test_runs_that_an_earlier_release_dropped_from_the_table_return(started, tmp_path):
    """That release's sweep.csv listed only the last command's runs, whatever the others were."""
    out, aside = tmp_path / "out", tmp_path / "aside"
    miniorbit.sweep(BASE, ["central"], vary={RATE: [1, 2]}, out=out)
    header, _, last = (out / "sweep.csv").read_text().splitlines()
    (out / "sweep.csv").write_text(f"{header}\n{last}\n")
    (out / "means.csv").unlink()
    for digest in out.rglob("job.sha256"):
        digest.write_text("of a scenario with fewer keys")
    miniorbit.sweep(miniorbit.load_scenario(BASE, {HOPS: 50}), ["spf"], out=aside)
    (aside / "runs/spf").rename(out / "runs/spf")
    assert json.loads((out / "sweep.json").read_text()).keys() == {"format_version"}
    (out / "sweep.json").write_text('{"format_version": 3}')
    assert {row[RATE] for row in miniorbit.load_sweep(out).means} == {2}
    with pytest.warns(miniorbit.InputWarning, match="leaving out.*runs/spf/base/seed1"):
        result = miniorbit.sweep(BASE, ["central"], vary={RATE: [2, 3]}, out=out)
    assert ([row[RATE] for row in result.rows], len(started)) == ([1, 2, 3], 4)
