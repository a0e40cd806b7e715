"""Every example, and the package as pip installs it."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from bench import OPTIONS, still_route
from support import ROOT

import miniorbit

pytestmark = pytest.mark.emulator
EXAMPLES = ROOT / "examples"


def test_no_example_is_left_untested():
    tested = {
        "avoid_poles.py",
        "by_destination.py",
        "plain_ryu_app.py",
        "cubic_and_bbr.py",
        "cut_a_link.py",
        "least_loaded.py",  # in policies/test_deciding.py
        "own_mininet.py",
        "border_controllers.py",  # these three in plugins/
        "early_handover.py",
        "short_lasers.py",
        "learn_numpy.py",  # in learning/
        "learn_sb3.py",  # needs PyTorch, so it is run by hand
        "shortest_path.py",  # in ryu_apps/test_discovery.py
        "stay_in_space.py",  # in world/test_gateways.py
    }
    assert {file.name for file in EXAMPLES.glob("*.py")} == tested


@pytest.mark.slow
@pytest.mark.parametrize("name", ["avoid_poles.py", "by_destination.py", "plain_ryu_app.py"])
def test_the_example_apps_carry_a_ping(tmp_path, name):
    settings = still_route(2, pings=[{"interval_s": 0.2}], clusters={"planes": 6, "slots": 12})
    ping = miniorbit.emulate(settings, EXAMPLES / name, out=tmp_path, **OPTIONS).summary["ping"]
    assert (ping["sent"], ping["lost"], ping["duplicates"]) == (10, 0, 0)


@pytest.mark.slow
def test_cubic_and_bbr_are_compared_and_plotted(tmp_path):
    example = [sys.executable, EXAMPLES / "cubic_and_bbr.py", "4"]
    said = subprocess.check_output(example, cwd=tmp_path, text=True)
    rates = re.findall(r"(\w+), (\w+): (\S+) Mbit/s", said)
    assert [rate[:2] for rate in rates] == [
        (queue, algorithm) for queue in ("droptail", "fq_codel") for algorithm in ("cubic", "bbr")
    ]
    mbps = [float(rate[2]) for rate in rates]
    assert min(sum(mbps[:2]), sum(mbps[2:])) >= 1
    assert '"name":"bbr"' in next(tmp_path.rglob("cubic_and_bbr.html")).read_text()


@pytest.mark.slow
def test_the_dish_downloads_a_file_by_http(tmp_path):
    patient = {"traffic.programs.1.duration_s": 200}  # a busy machine may need longer
    example = miniorbit.load_scenario(EXAMPLES / "http_download.toml", patient)
    run = miniorbit.emulate(example, out=tmp_path)
    assert (tmp_path / "programs/1.stdout").read_text().startswith("20000000 bytes in")
    assert run.summary["programs"]["problems"] == []


@pytest.mark.slow
def test_the_satellite_overhead_answers_sooner_than_the_data_centre(tmp_path):
    patient = {"traffic.programs.0.duration_s": 200, "motion.orbit_speed": 1}  # for a busy machine
    example = miniorbit.load_scenario(EXAMPLES / "edge_or_cloud.toml", patient)
    run = miniorbit.emulate(example, out=tmp_path)
    assert run.summary["programs"]["problems"] == []
    said = (tmp_path / "programs/0.stdout").read_text()
    times_s = re.findall(r"onboard6[45] in (\S+) s, datacentre in (\S+) s", said)
    overhead_s, far_s = (min(map(float, column)) for column in zip(*times_s, strict=True))
    assert len(times_s) == 6
    assert far_s > 4 * 9700 / 300_000  # two round trips to Frankfurt, which is 9,700 km away
    assert overhead_s < far_s


@pytest.mark.slow
def test_the_experiment_finds_a_way_round_its_cut(tmp_path):
    said = subprocess.check_output(
        [sys.executable, EXAMPLES / "cut_a_link.py"], cwd=tmp_path, text=True
    )
    before, after = (json.loads(path) for path in re.findall(r"\[.*\]", said))
    assert before != after
    assert (before[0], before[-1]) == (after[0], after[-1])


def test_the_topo_builds_in_stock_mininet(tmp_path):
    private = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    said = subprocess.check_output(
        [*private, sys.executable, EXAMPLES / "own_mininet.py"], text=True
    )
    assert "72 switches, 132 links between them" in said


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(tmp_path, source):
    """The new environment borrows this one's dependencies, but not its miniorbit."""
    copy, venv = tmp_path / "copy", tmp_path / "venv"
    ignored = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "__pycache__", "build", "runs")
    shutil.copytree(ROOT, copy, ignore=ignored)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    (packages,) = venv.glob("lib/*/site-packages")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy], check=True)
        (what,) = tmp_path.glob("*.whl")
    else:
        commit = "git -c user.name=test -c user.email=test@localhost commit -qm copy"
        subprocess.run(f"git init -q && git add . && {commit}", shell=True, cwd=copy, check=True)
        what = f"git+{copy.as_uri()}"
    subprocess.run(
        [*pip, "--python", venv / "bin/python", "install", "--no-deps", what], check=True
    )
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    # Mininet needs distutils, which setuptools provides from Python 3.12 on, through this file.
    for hook in Path(sysconfig.get_path("purelib")).glob("distutils-precedence.pth"):
        shutil.copy(hook, packages)
    shutil.rmtree(copy)
    where = [venv / "bin/python", "-c", "import miniorbit.topology as t; print(t.__file__)"]
    assert str(venv) in subprocess.check_output(where, cwd=tmp_path, text=True)
    demo = [venv / "bin/miniorbit", "compare", "demo", "--apps=idlb", "--duration=1", "--out=run"]
    subprocess.run([*demo, "--set=traffic.flows=[]"], cwd=tmp_path, check=True)
    assert miniorbit.load_run(tmp_path / "run/idlb").summary["ping"]["lost"] == 0
    assert (tmp_path / "run/report.html").is_file()
