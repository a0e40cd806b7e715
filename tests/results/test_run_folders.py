"""Run folders: reading them, repeating them, and keeping old ones readable."""

import json
import re
import shutil

import pandas as pd
import pytest
import tomli_w
from support import ROOT, scenario, sites

import miniorbit


def test_tables_load_into_pandas_and_add_up_to_the_summary(tmp_path):
    miniorbit.simulate(scenario("scn288", stop_s=20), "spf", out=tmp_path)
    run = miniorbit.load_run(tmp_path)
    frames = {name: pd.DataFrame(table) for name, table in run.tables.items()}
    sessions, summary = frames["sessions"], run.summary
    assert sessions["sent"].sum() == summary["packets_sent"]
    assert sessions["lost"].sum() == sum(summary["drops"].values())
    assert frames["latency"]["packets"].sum() == summary["packets_delivered"]
    parts = sessions[["propagation_ms", "transmission_ms", "queueing_ms", "control_ms"]].sum(axis=1)
    assert (parts - sessions["latency_ms"]).abs().max() < 1e-6
    manual = (ROOT / "docs/results.md").read_text()
    names = {*summary, *(column for frame in frames.values() for column in frame)}
    assert {name for name in names if f"`{name}`" not in manual} == set()


def test_a_run_repeats_from_its_folder_alone(tmp_path):
    mine = tmp_path / "mine"
    mine.mkdir()
    (mine / "sites.csv").write_text("a,52,13\nb,35,139")
    (mine / "load.csv").write_text("a,b,0,3,2")
    (mine / "study.toml").write_text(
        "stop_s = 3\nground.sites_file = 'sites.csv'\ntraffic.sessions_file = 'load.csv'"
    )
    shutil.copy(ROOT / "examples/avoid_poles.py", mine)
    miniorbit.simulate(mine / "study.toml", mine / "avoid_poles.py", out=tmp_path / "first")
    shutil.rmtree(mine)
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    again = miniorbit.repeat(moved, out=tmp_path / "again")
    assert again.summary["packets_delivered"] > 400
    assert dict(again.tables) == dict(miniorbit.load_run(moved).tables)


def test_a_formula_stays_text_in_the_files_and_comes_back_whole(tmp_path):
    names = {"=cmd()": (0, 0), "-2+3": (9, 9), "'quoted": (20, 20)}
    run = miniorbit.simulate(scenario(duration_s=1, ground={"sites": sites(**names)}), out=tmp_path)
    assert pd.read_csv(tmp_path / "terminals.csv")["name"].tolist() == [
        f"'{name}" for name in names
    ]
    assert run.tables["terminals"]["name"] == list(names)


def test_a_folder_of_format_1_opens_whole(tmp_path):
    stored = ROOT / "tests/results/stored/format1"
    run = miniorbit.load_run(stored)
    assert len(run.tables) == 11
    assert sum(run.tables["latency"]["packets"]) == run.summary["packets_delivered"] > 0
    assert all(run.tables[name] for name in run.tables)
    assert miniorbit.write_report([stored], tmp_path / "report.html").stat().st_size
    assert miniorbit.repeat(stored, out=tmp_path / "again").summary["complete"]


def test_idlb_in_a_folder_of_format_1_is_the_reactive_protocol(tmp_path):
    stored = ROOT / "tests/results/stored/format1"
    again = miniorbit.repeat(stored, out=tmp_path / "again")
    assert (miniorbit.load_run(stored).summary["app"], again.summary["app"]) == (
        "idlb",
        "idlb-reactive",
    )
    published = miniorbit.simulate(again.scenario, "idlb", out=tmp_path / "published")
    assert miniorbit.repeat(published.folder, out=tmp_path / "twice").summary["app"] == "idlb"
    page = miniorbit.write_report([stored, published], tmp_path / "report.html").read_text()
    assert "idlb-reactive" in page


def test_a_sweep_does_not_mix_the_two_idlbs(tmp_path):
    short = scenario("demo", stop_s=1)
    miniorbit.sweep(short, ["idlb"], out=tmp_path)
    (summary,) = tmp_path.rglob("summary.json")
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format_version": 1}))
    with pytest.raises(miniorbit.InputError, match="is now called 'idlb-reactive'"):
        miniorbit.sweep(short, ["idlb"], out=tmp_path, seeds=2)


def test_a_sweep_from_a_release_with_fewer_keys_can_be_extended(tmp_path, monkeypatch):
    short, dumps = scenario("demo", stop_s=1), tomli_w.dumps
    with monkeypatch.context() as earlier:
        earlier.setattr(
            tomli_w, "dumps", lambda values: re.sub("skip_idle_s.*\n", "", dumps(values))
        )
        miniorbit.sweep(short, ["spf"], out=tmp_path)
    (stored,) = tmp_path.rglob("scenario.toml")
    stored.write_text(re.sub("skip_idle_s.*\n", "", stored.read_text()))  # a worker wrote it
    miniorbit.sweep(short, ["spf"], out=tmp_path, seeds=2)
    assert len(list(tmp_path.rglob("summary.json"))) == 2
    with pytest.raises(miniorbit.InputError, match="another scenario"):
        miniorbit.sweep(scenario("demo", stop_s=2), ["spf"], out=tmp_path)


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(miniorbit.InputError, match="format 99, which needs a later miniorbit"):
        miniorbit.load_run(tmp_path)


@pytest.mark.parametrize("table", ["latency", "link_loads", "paths"])
def test_a_report_names_a_missing_table(tmp_path, table):
    folder = shutil.copytree(ROOT / "tests/results/stored/format1", tmp_path / "run")
    (folder / f"{table}.csv").unlink()
    with pytest.raises(miniorbit.InputError, match=f"{table}.csv: is missing from the run folder"):
        miniorbit.write_report([folder], tmp_path / "report.html")


def test_blank_lines_at_the_end_of_a_table_do_no_harm(tmp_path):
    stored = ROOT / "tests/results/stored/format1"
    folder = shutil.copytree(stored, tmp_path / "run")
    (folder / "pings.csv").write_text((stored / "pings.csv").read_text() + "\n,,,,\n")
    assert miniorbit.load_run(folder).tables["pings"] == miniorbit.load_run(stored).tables["pings"]
