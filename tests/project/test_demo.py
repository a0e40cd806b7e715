"""The demo, as a new user starts it."""

import subprocess
from pathlib import Path

import pytest
from bench import checked
from manual import lines_missing, walkthrough_steps

import miniorbit

pytestmark = pytest.mark.emulator
SCRIPT = Path(__file__).parents[2] / "scripts/run.sh"


@pytest.mark.slow
def test_run_script_shows_that_idlb_avoids_the_hot_spot(tmp_path):
    shown = subprocess.check_output([SCRIPT, "--out", tmp_path], text=True)
    runs = [checked(miniorbit.load_run(tmp_path / app)) for app in ("idlb", "spf")]
    idlb, spf = (run.summary["iperf"] for run in runs)
    assert spf["udp_loss_rate"] > 0.05
    assert idlb["udp_loss_rate"] <= spf["udp_loss_rate"] / 10
    assert idlb["errors"] == []
    # The demo has a TCP flow, which cannot wait, so a busy machine rightly changes its verdict.
    missing = lines_missing(walkthrough_steps()[0], shown, figures=False)
    assert [line for line in missing if not line.startswith("Fidelity")] == []
    (row,) = (line for line in shown.splitlines() if line.startswith("Fidelity"))
    assert row.split()[1:] == " ".join(run.summary["fidelity"]["verdict"] for run in runs).split()
    assert f"{spf['udp_loss_rate']:.2%}" in shown
