"""A rule and its files travel with a run: to its folder, to `repeat`, and to a sweep's workers."""

import shutil

import pytest
from plugin_worlds import EXAMPLES, handovers, moving, write_rule

import miniorbit
from miniorbit.report.study import Study
from miniorbit.results.reading import find_runs

BY_WEIGHT = """from weighing import WEIGHT
return c.best(WEIGHT * c.elevation_deg)"""
WEIGHING = """from pathlib import Path
WEIGHT = float((Path(__file__).parent / "data/weight.txt").read_text())"""


def weighted_rule(folder, weight):
    """The highest satellite or the lowest, by a data file that a module beside the rule reads."""
    keys = write_rule(folder, "choose", BY_WEIGHT)
    (folder / "weighing.py").write_text(WEIGHING)
    (folder / "data").mkdir()
    (folder / "data/weight.txt").write_text(str(weight))
    return keys


def test_a_run_repeats_after_its_rules_are_gone(tmp_path):
    own = tmp_path / "own"
    weighted_rule(own, -1)
    for file in EXAMPLES.values():
        shutil.copy(file, own)
    names = {"ground.handover": "mine.py", "clusters.placement": "border_controllers.py"}
    shells = '[{isls = "short_lasers.py"}]'
    (own / "base.toml").write_text(moving(4).to_toml())
    (own / "top.toml").write_text(
        f'extends = "base.toml"\nconstellation.shells = {shells}\n'
        + "".join(f'{key} = "{name}"\n' for key, name in names.items())
    )
    first = miniorbit.simulate(own / "top.toml", out=tmp_path / "first")
    shutil.rmtree(own)
    again = miniorbit.repeat(first.folder.rename(tmp_path / "moved"), out=tmp_path / "again")
    assert dict(again.tables) == dict(miniorbit.load_run(tmp_path / "moved").tables)
    assert again.tables["handovers"]["new_satellite"] != [c.new for c in handovers(moving(4))]
    assert (again.folder / "inputs/constellation.shells.0.isls/short_lasers.py").is_file()


def test_a_report_tells_two_rules_of_one_name_apart(tmp_path):
    for weight in (1, -1):
        scenario = moving(1, **weighted_rule(tmp_path / f"w{weight}", weight))
        miniorbit.simulate(scenario, "spf", out=tmp_path / f"out/{weight}")
    labels = [group.values[0] for group in Study(find_runs(tmp_path / "out")).groups]
    assert len(set(labels)) == 2 and all(label.startswith("mine.py (") for label in labels)


@pytest.mark.slow
def test_a_dask_worker_gets_a_rule_with_its_files(tmp_path):
    from distributed import LocalCluster

    ((key, file),) = weighted_rule(tmp_path / "own", -1).items()
    expected = [change.new for change in handovers(moving(4, **{key: file}))]

    def remove_the_rule(what, done, total):  # the worker has no disk in common with the user
        shutil.rmtree(tmp_path / "own", ignore_errors=True)

    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        done = miniorbit.sweep(
            moving(4),
            ["spf"],
            vary={key: [file]},
            out=tmp_path / "out",
            scheduler=cluster.scheduler_address,
            progress=remove_the_rule,
        )
    swept = miniorbit.load_run(done.folder / done.rows[0]["folder"])
    assert swept.tables["handovers"]["new_satellite"] == expected
