"""A policy with a parameter and a file of weights is swept, repeated and run on real switches."""

import json
import re
import shutil
from pathlib import Path

import pytest
from bench import OPTIONS
from distributed import LocalCluster
from policies import stops, tiny, write, write_detour

import miniorbit
from miniorbit.routing import HeaderRouting

WEIGHTS = 'WEIGHTS = json.loads(Path(__file__).with_name("weights.json").read_text())'
MEMBERS = """parameters = {"alpha": 1.0, "offset": Path("offset.txt")}
    monitors = "cluster"

    def on_reports(self, event, now):
        self.record("scaled", -self.parameters["alpha"] * WEIGHTS["w"] * self.knowledge.seed)
        self.record("scaled", float("nan"))
        for flow in self.flows:
            self.record(f"class_of_{flow.source}", flow.qos_class)
"""
SHARING = """        self.record("heard", sum(self.loads.reported_s > 0))
        (HERE / "LATE".lower()).read_text(), os.getenv("SOME_SWITCH")

    shares_loads = "all"
"""
MIDDLE = "int(self.parameters['alpha'] * WEIGHTS['w']) + int(self.parameters['offset'].read_text())"


def write_app(folder, more=""):
    """Paris's packets pass satellite 8 if alpha is 1, and satellite 15 if it is 2."""
    write(folder / "weights.json", '{"w": 7}')
    write(folder / "offset.txt", "1")
    return write_detour(folder / "weighted.py", MIDDLE, WEIGHTS, MEMBERS + more)


def tables(result):
    return {run.folder.relative_to(result.folder): dict(run.tables) for run in result.runs}


@pytest.mark.slow
def test_it_is_swept_locally_and_on_dask_and_repeats_without_its_files(tmp_path):
    app, vary = write_app(tmp_path / "app"), {"policy.alpha": [1, 2]}
    local = miniorbit.sweep(tiny(), [app], vary=vary, out=tmp_path / "local", jobs=1)
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:  # fmt: skip

        def remove_the_originals(*_):
            shutil.rmtree(app.parent, ignore_errors=True)

        remote = miniorbit.sweep(
            tiny(),
            [app],
            vary=vary,
            out=tmp_path / "dask",
            scheduler=cluster.scheduler_address,
            progress=remove_the_originals,
        )
    assert [row["error"] for row in local.rows + remote.rows] == [None] * 4
    assert tables(remote) == tables(local)
    one, two = remote.runs
    assert 8 in stops(one) - stops(two)
    assert 15 in stops(two) - stops(one)
    assert dict(miniorbit.repeat(two.folder, out=tmp_path / "again").tables) == dict(two.tables)


def test_a_sweep_averages_records_and_runs_a_baseline_once_for_all_values(tmp_path, started):
    apps, out = [write_app(tmp_path / "app"), "spf"], tmp_path / "out"
    miniorbit.sweep(tiny(), apps, vary={"policy.alpha": [1]}, seeds=2, out=out)
    result = miniorbit.sweep(tiny(), apps, vary={"policy.alpha": [2]}, seeds=2, out=out)
    assert len(started) == 6
    assert sorted((r["app"], r["policy.alpha"], r["records_scaled_mean"]) for r in result.rows) == [
        *[("spf", 1, None)] * 2,
        *[("spf", 2, None)] * 2,
        *[("weighted", 1, -14), ("weighted", 1, -7), ("weighted", 2, -28), ("weighted", 2, -14)],
    ]
    means = miniorbit.load_sweep(out).means
    assert [row["mean"] for row in means if row["figure"] == "records.scaled.mean"] == [-10.5, -21]

    text = miniorbit.write_report([out], tmp_path / "report.html").read_text()
    start = re.search(r'\[\{"name":"\w+","title"', text).start()
    found = json.JSONDecoder().raw_decode(text, start)
    charts = {chart["name"]: chart["data"] for chart in found[0]}
    assert [trace["y"] for trace in charts["records_scaled_mean"]] == [[-10.5, -21]]
    assert charts["record_scaled"][0]["y"] in ([-7], [-14])
    assert [trace["x"] for trace in charts["latency_ms_mean"]] == [[1, 2], [1, 2]]


def test_records_of_the_warm_up_are_listed_but_not_averaged(tmp_path):
    app = write_detour(tmp_path / "timed.py", "self.record('at', self.now_s) or 8")
    run = miniorbit.simulate(tiny(duration_s=4, warmup_s=2), app, out=tmp_path / "out")
    assert min(run.tables["records"]["value"]) < 2 <= run.summary["records"]["at"]["min"]


def test_a_class_is_swept_over_files_of_one_name(tmp_path, started):
    class Reader(HeaderRouting):
        parameters = {"file": Path}

        def choose_path(self, start, end, current):
            self.record("read", int(self.parameters["file"].read_text()))
            return self.best_paths(start, end, 1)[0]

    files = [str(write(tmp_path / str(n) / "w.txt", str(n))) for n in (3, 4)]
    for _ in range(2):  # the second time, both runs have finished
        result = miniorbit.sweep(tiny(), [Reader], vary={"policy.file": files}, out=tmp_path / "o")
    assert [row["records_read_mean"] for row in result.rows] == [3, 4]
    assert len(started) == len({run.scenario.policy["file"] for run in result.runs}) == 2


@pytest.mark.emulator
@pytest.mark.slow
def test_it_runs_on_real_switches_as_in_the_simulator(tmp_path):
    app = write_app(tmp_path / "app", SHARING)
    write(tmp_path / "app/late", "")
    flow = {"source": "brussels", "destination": "tokyo", "protocol": "udp", "rate_mbps": 0.2}
    loaded = tiny(
        duration_s=4,
        policy__alpha=2,
        clusters__planes=1,
        traffic__pings=[{"source": "paris", "destination": "tokyo", "qos_class": 1}],
        traffic__flows=[flow | {"qos_class": 2}],
    )
    model = miniorbit.simulate(loaded, app, out=tmp_path / "model")
    shutil.rmtree(app.parent)
    stored = model.folder / "inputs/app/weighted.py"
    real = miniorbit.emulate(model.scenario, stored, out=tmp_path / "real", **OPTIONS)
    assert real.summary["complete"], real.summary["error"]
    assert 15 in stops(real) == stops(model)
    for run in (model, real):
        records = run.summary["records"]
        assert records["scaled"]["mean"] == -14
        assert (records["class_of_Paris"]["mean"], records["class_of_Brussels"]["mean"]) == (1, 2)
        assert records["heard"]["max"] == 18
        assert set(run.tables["records"]["cluster"]) == {0, 1, 2}
        assert (run.folder / "inputs/app/late").exists()
        assert "variable SOME_SWITCH" in run.summary["unrepeatable"][0]
