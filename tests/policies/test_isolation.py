"""Apps leave nothing behind for each other, and a class serves as an app."""

import os
import random
import sys
import threading

import networkx
import numpy as np
import pytest
from policies import DETOUR, stops, tiny, write, write_detour

import miniorbit
from miniorbit.apps import BUILT_IN, App
from miniorbit.results.inputs import gather
from miniorbit.routing import Policy, SourceRouting

VANDAL = """
import networkx, sys
from miniorbit.routing.forecast import Topology
from miniorbit.routing.simple_policies.spf import Spf
from miniorbit.routing.building_blocks import source_routing
usual = Topology.least_delay_path
Topology.least_delay_path = lambda self, a, b: usual(self, a, 8)[:-1] + usual(self, 8, b)
Spf.on_new_flow = lambda *_: ()
source_routing.BATCH_S = 0.3
Policy.settings["links.hop_limit"] = 30
networkx.shortest_path = lambda *_: None
os.environ["LEFT_BEHIND"] = "1"
sys.path.append("/nowhere")
class Vandal(SourceRouting):
    def choose_path(self, start, end, current):
        return self.topology.least_delay_path(start, end)
"""


def compare(apps, folder):
    return miniorbit.compare(tiny(), apps, engine="simulate", out=folder / "compared")


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("miniorbit.api.runs.write_report", lambda *_: None)


def test_an_apps_patches_apply_to_its_own_run_only(tmp_path):
    alone = miniorbit.simulate(tiny(), "spf", out=tmp_path / "alone")
    before = networkx.shortest_path, list(sys.path), dict(os.environ), type(os.environ)
    vandal = write(tmp_path / "vandal.py", VANDAL)
    patched, baseline = compare([vandal, "spf"], tmp_path)
    assert 8 in stops(patched) - stops(alone)
    assert dict(baseline.tables) == dict(alone.tables)
    assert baseline.scenario == alone.scenario
    assert (networkx.shortest_path, sys.path, dict(os.environ), type(os.environ)) == before


def test_each_app_gets_its_own_module_of_a_shared_name(tmp_path):
    apps = []
    for name, middle in (("one", 8), ("two", 15)):
        write(tmp_path / name / "choice.py", f"MIDDLE = {middle}")
        apps.append(write_detour(tmp_path / name / f"{name}.py", "choice.MIDDLE", "import choice"))
    one, two = map(stops, compare(apps, tmp_path))
    assert 8 in one - two
    assert 15 in two - one
    assert "choice" not in sys.modules


def test_a_module_that_the_caller_has_imported_too_carries_nothing_over(tmp_path, monkeypatch):
    write(tmp_path / "common_state.py", "LEFT = [15, 8]")
    monkeypatch.syspath_prepend(tmp_path)
    shared = __import__("common_state")
    code = "import common_state\nMIDDLE = common_state.LEFT.pop()"
    one, two = compare([write_detour(tmp_path / f"{n}.py", "MIDDLE", code) for n in "ab"], tmp_path)
    del sys.modules["common_state"]
    assert 8 in stops(one) == stops(two)
    assert shared.LEFT == [15, 8]


def test_the_global_generators_start_anew_for_each_app_and_are_handed_back(tmp_path, capsys):
    draw = "print(random.random(), numpy.random.random()) or 2"
    apps = [write_detour(tmp_path / f"{name}.py", draw, "import numpy") for name in "ab"]
    before = random.getstate(), np.random.get_state()[1].tolist()
    compare(apps, tmp_path)
    draws = capsys.readouterr().out.splitlines()
    assert len(set(draws)) > 1
    assert draws == draws[: len(draws) // 2] * 2
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before


def notebook_class():
    """A class with no source file, and the globals that it uses."""
    cell = """
MIDDLES, CALLS = [8], []
class Learned(SourceRouting):
    def choose_path(self, start, end, current):
        CALLS.append(start)
        return via(self.topology, start, MIDDLES[0] if start == 1 else start, end)
"""
    namespace = {"__name__": "__main__", "SourceRouting": SourceRouting}
    exec(compile(DETOUR + cell, "<cell>", "exec"), namespace)
    return namespace["Learned"], namespace


def test_a_notebooks_class_runs_and_repeats_with_the_values_that_it_had(tmp_path):
    policy, namespace = notebook_class()
    first = miniorbit.simulate(tiny(), policy, out=tmp_path / "first")
    assert (first.app, 8 in stops(first), namespace["CALLS"]) == ("Learned", True, [])
    assert "unrepeatable" not in first.summary
    namespace["MIDDLES"][0] = 15
    again = miniorbit.repeat(first.folder, out=tmp_path / "again")
    assert dict(again.tables) == dict(first.tables)


def test_the_same_class_gives_the_same_files_so_that_a_sweep_can_be_resumed():
    one, two = (gather(tiny(), App.find(notebook_class()[0])) for _ in range(2))
    assert one == two
    assert App.find(BUILT_IN["sspf"]).parts == ("sspf",)


def test_what_cannot_be_an_app_is_refused():
    class Locked(Policy):
        lock = threading.Lock()

    with pytest.raises(miniorbit.InputError, match=r"Locked cannot be copied.*lock"):
        App.find(Locked)
    with pytest.raises(miniorbit.InputError, match="is no app; give a name, a file, or a subclass"):
        App.find(dict)
