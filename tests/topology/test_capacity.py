"""The estimate of a run's load, and what happens to a run that the machine cannot carry."""

import json

import pytest
from bench import FLAGS, OPTIONS, still_route
from support import command

import miniorbit
from miniorbit.apps import App
from miniorbit.topology import capacity
from miniorbit.topology.switches import choice
from miniorbit.topology.switches.kernel import KernelBackend
from miniorbit.topology.switches.userspace import UserspaceBackend, VhostUserBackend
from miniorbit.world import World


def steady(folder, mbps, duration_s):
    """Ten sessions across the pole, on links that are wide enough for them."""
    (folder / "load.csv").write_text(f"oslo,fairbanks,0,{duration_s},{mbps / 10}\n" * 10)
    links = {f"links.{kind}_mbps": 2 * mbps for kind in ("isl", "uplink", "downlink")}
    settings = links | {"traffic.sessions_file": str(folder / "load.csv")}
    return miniorbit.load_scenario(still_route(duration_s), settings)


def test_the_estimated_hops_are_near_the_simulated_ones(tmp_path):
    scenario = steady(tmp_path, 20, 4)
    simulated = miniorbit.simulate(scenario, "spf", out=tmp_path / "run").summary["packet_hops"] / 4
    assert capacity.peak_hops_per_s(World(scenario)) == pytest.approx(simulated, rel=0.35)


def test_the_slowdown_grows_with_the_load_and_the_machines_slowness(tmp_path, monkeypatch):
    def slowdown(mbps, backend=VhostUserBackend, slowness=1):
        monkeypatch.setattr(capacity, "slowness", lambda: slowness)
        world = World(steady(tmp_path, mbps, 4))
        return capacity.estimate(world, App.find("spf"), backend).slowdown

    assert 1 == slowdown(10) < slowdown(10_000) < slowdown(10_000, slowness=3)
    assert slowdown(10_000) < slowdown(10_000, UserspaceBackend)


def test_auto_takes_the_kernel_back_end_only_for_small_constellations(monkeypatch):
    monkeypatch.setattr(choice, "checks", list)
    monkeypatch.setattr(choice, "kernel_problem", lambda: None)
    small, large = (World(miniorbit.load_scenario(name)) for name in ("demo", "scn288"))
    assert choice.choose_backend(small, "auto") is KernelBackend
    assert issubclass(choice.choose_backend(large, "auto"), UserspaceBackend)
    assert "at most 150 satellites" in choice.why_not_kernel(large)
    assert choice.choose_backend(large, "kernel") is KernelBackend


def test_a_slowdown_that_is_no_number_is_refused(tmp_path):
    ended = command("emulate", "demo", "--slowdown", "fast", "--out", tmp_path / "run")
    assert ended.returncode == 2
    assert "--slowdown must be a number or auto, not 'fast'" in ended.stderr


@pytest.mark.emulator
def test_auto_runs_at_the_estimated_slowdown(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity.Estimate, "slowdown", 2.5)
    options = OPTIONS | {"slowdown": "auto"}
    run = miniorbit.emulate(still_route(1, pings=[{}]), "spf", out=tmp_path / "run", **options)
    assert run.summary["slowdown"] == 2.5
    assert run.summary["complete"]


@pytest.mark.slow
@pytest.mark.emulator
def test_a_hopeless_run_is_warned_of_stops_early_and_says_what_to_type(tmp_path):
    (tmp_path / "heavy.toml").write_text(steady(tmp_path, 50_000, 120).to_toml())
    out = tmp_path / "run"
    flags = "--app=minhop", "--clock=steady", "--out", out, *FLAGS
    ended = command("emulate", tmp_path / "heavy.toml", *flags)
    summary = json.loads((out / "summary.json").read_text())
    assert "will probably fall behind" in ended.stderr
    assert ended.returncode == 1
    assert summary["error"].startswith("the machine fell hopelessly behind")
    assert summary["error"].endswith(f"--slowdown {summary['fidelity']['suggested_slowdown']}")
    assert summary["fidelity"]["suggested_slowdown"] > 3
    assert "controller" not in summary["error"]
    assert summary["duration_s"] < 30
    assert summary["packets_delivered"] > 0
    assert (out / "sessions.csv").exists()
