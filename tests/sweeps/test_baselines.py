"""A sweep of a policy's parameter stays whole when it is extended, searched and given the bound."""

import pytest
from policies import tiny, write_detour

import miniorbit
from miniorbit.api import _bound
from miniorbit.report._search_charts import search_charts
from miniorbit.report.study import Study

ALPHA, RATE = "policy.alpha", "links.isl_mbps"


@pytest.fixture
def sweep(tmp_path, started):
    """Sweeps into one folder. The policy `own` records its parameter as a figure."""
    middle, members = (
        "self.record('a', self.parameters['alpha']) or 8",
        "parameters = {'alpha': 3.0}",
    )
    both = ["spf", write_detour(tmp_path / "own.py", middle, members=members)]
    scenario = tiny(duration_s=1, links__isl_mbps=10)

    def run(vary, apps=both, **more):
        return miniorbit.sweep(scenario, apps, vary=vary, out=tmp_path / "out", **more)

    return run


def settings(result, app):
    return sorted((row[ALPHA], row[RATE]) for row in result.rows if row["app"] == app)


@pytest.mark.parametrize("order", [1, -1])
def test_a_baseline_has_one_row_beside_each_of_the_policys(sweep, started, order):
    for vary in [{ALPHA: [1, 2]}, {RATE: [10, 20]}][::order]:
        result = sweep(vary)
    assert (
        settings(result, "spf") == settings(result, "own") == [(1, 10), (2, 10), (3, 10), (3, 20)]
    )
    assert len(started) == 6


def test_a_finished_baseline_is_not_run_again_under_another_name(sweep, started):
    sweep({}, ["spf"])
    result = sweep({ALPHA: [1, 2], RATE: [10]})
    assert settings(result, "spf") == [(1, 10), (2, 10)]
    assert len(started) == 3


def test_each_world_gets_one_bound_and_later_runs_get_it_unasked(sweep, monkeypatch):
    solved, solve = [], _bound.bound

    def counted(scenario, **options):
        solved.append(scenario.seed)
        return solve(scenario, **options)

    monkeypatch.setattr(_bound, "bound", counted)
    sweep({ALPHA: [1, 2]}, bound=True)
    result = sweep({ALPHA: [4]}, seeds=2)
    assert solved == [1, 2]
    assert None not in [row["least_drop_rate"] for row in result.rows]


def test_a_search_draws_only_its_own_setting_and_does_not_advise_a_baseline(sweep):
    sweep({RATE: [20]})
    result = sweep({ALPHA: [1, 2]}, find={"records.a.mean": 1.5}, resolution=1)
    (chart,) = search_charts(Study(result.runs))
    assert [x for x in chart.data[1]["x"] if x is not None] == [1, 2]
    baseline, _ = sweep({ALPHA: [1, 2]}, find={"drop_rate": 0.5}, resolution=1).found[2:]
    assert (baseline["runs"], baseline["note"]) == (1, "This app does not have that parameter.")
