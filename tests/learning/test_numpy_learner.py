"""The manual's example, and the numpy learner from training to real switches."""

import json
import runpy

import pytest
from bench import OPTIONS, small
from manual import blocks
from support import ROOT

import miniorbit

EXAMPLE = ROOT / "examples/learn_numpy.py"


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for _, code in blocks("learning.md", "python"):
        exec(code, names)
    assert [run.summary["app"] for run in names["runs"]] == ["agents", "spf"]
    assert names["run"].summary["drops"] == names["runs"][0].summary["drops"]


@pytest.mark.slow
def test_the_learner_trains_and_prints_its_table(tmp_path, capsys):
    main, file = runpy.run_path(str(EXAMPLE))["main"], str(tmp_path / "weights.json")
    main(["train", file, "--duration=2", "--generations=2", "--population=3", "--episodes=1"])
    assert any(json.loads((tmp_path / "weights.json").read_text()).values())
    main(["evaluate", file, "--duration=1", "--seeds=1"])
    apps = [line.split()[0] for line in capsys.readouterr().out.splitlines()[-6:]]
    assert apps == ["learn_numpy", "spf", "random_actions", "minhop", "idlb", "bound"]


@pytest.mark.slow
@pytest.mark.emulator
def test_a_policy_parts_two_flows_on_real_switches_as_in_the_simulator(tmp_path):
    weights = {"overload": -1, "highest_load": 0, "delay": -0.1, "current": 0.2, "chance": 0}
    (tmp_path / "weights.json").write_text(json.dumps(weights))
    flow = {"destination": "tokyo", "protocol": "udp", "rate_mbps": 0.7}
    settings = {
        "duration_s": 6,
        "clusters.planes": 1,
        "links.isl_mbps": 1,
        "traffic.flows": [flow | {"source": "paris"}, flow | {"source": "brussels"}],
        "policy.weights": str(tmp_path / "weights.json"),
    }
    simulated = miniorbit.simulate(small(**settings), EXAMPLE, out=tmp_path / "simulated")
    emulated = miniorbit.emulate(small(**settings), EXAMPLE, out=tmp_path / "real", **OPTIONS)
    for run in (simulated, emulated):
        paths = run.tables["paths"]
        last = dict(zip(zip(paths["source"], paths["destination"]), paths["path"]))  # noqa: B905
        to_tokyo = [path.split() for path in last.values() if path.endswith(" 12")]
        assert len({path[1] for path in to_tokyo}) == 2, run.folder
        assert list(run.folder.glob("inputs/policy/*/weights.json"))
