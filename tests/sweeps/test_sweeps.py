"""Sweeps: local, on Dask, interrupted, and with a run that fails."""

import subprocess

import pytest
from distributed import LocalCluster
from scipy import stats
from support import COMMAND, command, table

from miniorbit.report.study import Study
from miniorbit.results.reading import find_runs

WORDS = [
    "sweep",
    "demo",
    "--apps=spf",
    "--vary=links.isl_mbps=5,10",
    "--seeds=2",
    "--duration=4",
    "--set=ground.terminals=0",
]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    assert command(*WORDS, "--out", folder).returncode == 0
    return folder


def test_the_table_has_a_row_for_each_run_and_the_report_confidence_intervals(local):
    rows = table(local, "sweep")
    assert [(r["links.isl_mbps"], r["seed"]) for r in rows] == [
        ("5", "1"),
        ("5", "2"),
        ("10", "1"),
        ("10", "2"),
    ]
    latencies = [float(row["latency_ms_mean"]) for row in rows[:2]]
    low, high = stats.ttest_1samp(latencies, 0).confidence_interval()
    assert Study(find_runs(local)).groups[0].estimate("latency_ms.mean").margin == pytest.approx(
        (high - low) / 2
    )
    assert f"{(high + low) / 2:.1f} ± {(high - low) / 2:.1f}" in (local / "report.html").read_text()


@pytest.mark.slow
def test_dask_gives_the_same_table_and_a_killed_sweep_repeats_no_finished_run(local, tmp_path):
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        words = [*WORDS, "--out", str(tmp_path), "--scheduler", cluster.scheduler_address]
        with subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, text=True) as first:
            next(line for line in first.stderr if line.startswith("[2/4]"))
            first.kill()
        finished = {
            file: file.stat().st_ino for file in tmp_path.glob("runs/*/*/seed*/summary.json")
        }
        again = command(*words)
    assert 2 <= len(finished) < 4
    assert again.stderr.count("finished\n") == 4 - len(finished)
    assert {file: file.stat().st_ino for file in finished} == finished
    assert (tmp_path / "sweep.csv").read_text() == (local / "sweep.csv").read_text()


def test_another_scenario_is_not_mixed_into_a_sweep(local):
    ended = command(*WORDS, "--set=links.hop_limit=50", "--out", local)
    assert (ended.returncode, "was run with another scenario" in ended.stderr) == (2, True)


def test_a_run_that_crashes_is_reported_and_the_others_go_on(tmp_path):
    (tmp_path / "fragile.py").write_text(
        "import os\nfrom miniorbit.routing.simple_policies.spf import Spf\nclass Fragile(Spf):\n"
        "    def on_tick(self, event, now):\n"
        "        self.knowledge.seed == 1 and os.kill(os.getpid(), 9)\n"
        "        return super().on_tick(event, now)\n"
    )
    ended = command(
        "sweep", "demo", "--apps=fragile.py", "--seeds=2", "--duration=1", "--out=out", cwd=tmp_path
    )
    assert (ended.returncode, "1 of 2 runs failed" in ended.stderr) == (1, True)
    rows = [(row["complete"], row["error"]) for row in table(tmp_path / "out", "sweep")]
    assert rows == [("False", "the run was killed by signal 9"), ("True", "")]
