"""Bad input gets one clear message, before anything starts."""

import json
import os
import signal
import subprocess

import pytest
from support import COMMAND, command

from miniorbit import InputError, emulate
from miniorbit.topology.measure import fidelity
from miniorbit.topology.sandbox import namespaces, stolen_time


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate dmeo", "dmeo: no such file or preset; did you mean 'demo'?"),
        ("simulate demo --set links.isl_mpbs=3", "did you mean 'isl_mbps'?"),
        ("simulate demo --duration -1", "--duration: must be greater than 0"),
        ("simulate demo --app idbl", "there is no app 'idbl'; did you mean 'idlb'?"),
        ("simulate demo --app ryu.app.simple_switch_13", "needs real switches"),
        ("emulate demo --backend kernal", "did you mean 'kernel'?"),
        ("emulate demo --capture 0-5", "--capture 0-5: there is no such link"),
        ("emulate demo --controller 6653", "expected HOST:PORT"),
        ("emulate demo --slowdown 0", "--slowdown must be from 1"),
        ("sweep demo --out o --vary links.isl_mbps=1,-2", "--vary: links.isl_mbps: must be"),
        ("path demo berlin 95,0", "latitude 95 is not within"),
        ("report .", ".: holds no run"),
    ],
)
def test_bad_input_gets_one_line_and_creates_nothing(tmp_path, words, message):
    ended = command(*words.split(), cwd=tmp_path)
    assert (ended.returncode, ended.stdout, ended.stderr.count("\n")) == (2, "", 1)
    assert message in ended.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_used_folder_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    for words in (["simulate"], ["compare", "--engine=simulate"], ["sweep"]):
        ended = command(*words, "demo", "--out", tmp_path)
        assert (ended.returncode, "choose another --out" in ended.stderr) == (2, True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_missing_programs_and_root_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(namespaces, "search_path", lambda: str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(InputError, match=r"cannot find ovs-vswitchd.*apt install.*needs root"):
        emulate("demo", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_ctrl_c_keeps_a_simulations_results(tmp_path):
    words = [*COMMAND, "simulate", "scn288", "--out", tmp_path]
    with subprocess.Popen(
        words, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as run:
        next(line for line in run.stderr if "simulating" in line)
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.stderr.read()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (run.returncode, summary["complete"], summary["error"]) == (1, False, "interrupted")
    assert (tmp_path / "sessions.csv").exists()


@pytest.mark.parametrize(
    ("late_ms", "lost", "verdict"),
    [(1, 0, "kept up"), (80, 0, "fell behind"), (1, 11, "fell behind")],
)
def test_a_run_that_fell_behind_says_so_and_suggests_a_slowdown(late_ms, lost, verdict):
    fine = {"p50": 0.1, "p99": 1}
    figures = {
        "packets_lost_by_machine": lost,
        "packet_lateness_ms": {"p50": 0.1, "p99": late_ms},
        "host_packet_lateness_ms": fine,
        "link_update_lateness_ms": fine,
        "control_lag_ms": fine,
        "processor_time_stolen": 0,
    }
    said = fidelity.verdict(figures, 1_000_000, slowdown=2)
    assert said["verdict"] == verdict
    assert ((said["suggested_slowdown"] or 0) > 2) == (verdict == "fell behind")
    robbed = fidelity.verdict(figures | {"processor_time_stolen": 0.08}, 1_000_000, slowdown=2)
    assert robbed["verdict"] == verdict
    assert any("host took 8%" in why for why in robbed["reasons"]) == (verdict == "fell behind")


def test_stolen_time_counts_from_the_start_of_the_run(tmp_path):
    file = tmp_path / "stat"
    file.write_text("cpu  100 0 100 700 0 0 0 100 50 0\ncpu0 1 1 1 1 1 1 1 1 1 1\n")
    meter = stolen_time.StealMeter(file)
    assert meter.share() == 0
    file.write_text("cpu  200 0 150 740 0 0 0 110 90 0\ncpu0 2 2 2 2 2 2 2 2 2 2\n")
    assert meter.share() == 0.05
