"""docs/study.md does what it says. Its sweeps run in this process, which saves their start-up."""

import importlib
import runpy
import shlex

import pytest
from manual import Step, blocks, lines_missing
from typer.testing import CliRunner

import miniorbit
from miniorbit.cli.main import commands


@pytest.mark.slow
def test_the_study_prints_what_its_page_shows(tmp_path, monkeypatch, capsys, started):
    sweeps = importlib.import_module("miniorbit.sweeps.sweep")
    monkeypatch.setattr(sweeps, "write_report", miniorbit.write_report)  # `started` leaves it out
    monkeypatch.chdir(tmp_path)
    for name, text in blocks("study.md", "toml") + blocks("study.md", "python"):
        (tmp_path / name).write_text(text)

    for _, text in blocks("study.md", "console"):
        typed, *shown = (line for line in text.splitlines() if line != "...")
        _, program, *words = shlex.split(typed)
        if program == "python":
            runpy.run_path(*words)
            printed = capsys.readouterr().out
        else:
            ended = CliRunner().invoke(commands, words, catch_exceptions=False)
            assert ended.exit_code == 0, ended.output
            printed = ended.stdout
        assert shown
        assert lines_missing(Step(typed, [], shown), printed, figures=True) == [], printed

    assert (
        "Recorded detour_ms against stretch" in (tmp_path / "runs/stretch/report.html").read_text()
    )
    first = miniorbit.load_run("runs/stretch/runs/detour/policy.stretch=1.2/seed1")
    assert dict(miniorbit.load_run("runs/again").tables) == dict(first.tables)
