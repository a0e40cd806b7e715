"""Programs that were written against release 0.1 keep working.

released/names.txt has a line for each of that release's modules, with the public names that the
module defined. released/examples holds its examples. Never edit either.
"""

import subprocess
import sys

import pytest
from bench import OPTIONS, still_route
from support import ROOT, scenario

import miniorbit
from miniorbit.moves import MOVES

RELEASED = ROOT / "tests/project/released"
IMPORT_ALL = """
import importlib, operator, sys
import os_ken.base.app_manager  # os-ken has an import cycle unless this comes first
for line in open(sys.argv[1]):
    path, *names = line.split()
    module = importlib.import_module(path)
    for name in names:
        try:
            operator.attrgetter(name)(module)
        except AttributeError:
            print(f"{path}.{name}")
"""
# These belonged to a memory layout of the compiled loop that no longer exists.
GONE = {
    "miniorbit.simulator.rule_table.copy_rules",
    "miniorbit.simulator.rule_table.expire_idle",
    "miniorbit.simulator.rule_table.read_watched",
    "miniorbit.simulator.state.ORDER_WORDS",
}


def test_every_released_module_and_name_imports():
    command = [sys.executable, "-c", IMPORT_ALL, RELEASED / "names.txt"]
    assert set(subprocess.check_output(command, text=True).split()) == GONE


def test_an_old_path_gives_the_very_module_that_moved():
    from miniorbit.topology import fidelity as old
    from miniorbit.topology.measure import fidelity as new

    assert old is new
    assert "topology.nowhere" not in MOVES
    with pytest.raises(ImportError):
        from miniorbit.topology import nowhere  # noqa: F401
    with pytest.raises(ImportError):
        from miniorbit.topology.sandbox import nothing  # noqa: F401


def test_the_released_policy_runs_in_the_simulator(tmp_path):
    short = scenario("demo", duration_s=2, traffic={"flows": []})
    run = miniorbit.simulate(short, RELEASED / "examples/avoid_poles.py", out=tmp_path)
    assert (run.summary["ping"]["lost"], run.summary["drop_rate"]) == (0, 0)
    assert run.summary["packets_delivered"] > 30


@pytest.mark.emulator
@pytest.mark.parametrize("name", ["avoid_poles.py", "plain_ryu_app.py"])
def test_the_released_apps_carry_a_ping(tmp_path, name):
    settings = still_route(2, pings=[{"interval_s": 0.2}], clusters={"planes": 6, "slots": 12})
    run = miniorbit.emulate(settings, RELEASED / "examples" / name, out=tmp_path, **OPTIONS)
    assert (run.summary["ping"]["sent"], run.summary["ping"]["lost"]) == (10, 0)


@pytest.mark.emulator
@pytest.mark.parametrize(
    ("name", "said"),
    [("cut_a_link.py", "3 received"), ("own_mininet.py", "72 switches, 132 links")],
)
def test_the_released_scripts_run(tmp_path, name, said):
    private = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    command = [*private, sys.executable, RELEASED / "examples" / name]
    assert said in subprocess.check_output(command, cwd=tmp_path, text=True)
