"""The demo, as a new user starts it."""

import subprocess
from pathlib import Path

import pytest
from bench import keeping_up
from manual import lines_missing, walkthrough_steps

import miniorbit

pytestmark = pytest.mark.emulator
SCRIPT = Path(__file__).parents[2] / "scripts/run.sh"


@pytest.mark.slow
def test_run_script_shows_that_idlb_avoids_the_hot_spot(tmp_path):
    shown = []

    def start(slowdown):
        out = tmp_path / f"{slowdown:g}"
        command = [SCRIPT, "--out", out, "--slowdown", str(slowdown)]
        shown.append(subprocess.check_output(command, text=True))
        return {app: miniorbit.load_run(out / app) for app in ("idlb", "spf")}

    idlb, spf = (run.summary["iperf"] for run in keeping_up(start, tries=2).values())
    assert spf["udp_loss_rate"] > 0.05
    assert idlb["udp_loss_rate"] <= spf["udp_loss_rate"] / 10
    assert idlb["errors"] == []
    assert lines_missing(walkthrough_steps()[0], shown[-1], figures=False) == []
    assert f"{spf['udp_loss_rate']:.2%}" in shown[-1]
