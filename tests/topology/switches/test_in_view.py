"""A run of many bent pipes starts only the switches in view, and gives the same results."""

import numpy as np
import pytest
from bench import emulate

import miniorbit
from miniorbit.topology.switches import _in_view
from miniorbit.world import World
from miniorbit.world.motion import Motion


def bench(**settings):
    return miniorbit.load_scenario("starlink-dish", settings)


def test_few_switches_serve_every_handover_of_the_bench():
    world = World(bench(duration_s=120))
    started, motion = _in_view.first_switches(world), Motion(world)
    while motion.next_s < 120:
        motion.advance()
    used = {change.new for change in motion.handovers} - {-1}
    assert len(used) > 10
    assert started[list(used)].all()
    assert started.sum() < 100


def test_a_scenario_with_failures_gets_all_switches():
    assert "failures" in _in_view.first_switches(World(bench(failures=[{"satellite": 3}])))


@pytest.mark.emulator
@pytest.mark.slow
def test_switches_that_start_during_the_run_route_as_the_simulator_does(tmp_path, monkeypatch):
    monkeypatch.setattr(_in_view, "MOST_FIRST_STEPS", 2)  # as if the run outlasted its start
    settings = bench(
        duration_s=14,
        access={},
        motion={"orbit_speed": 30, "step_s": 1},
        **{"ground.handover_overlap_s": 0.6, "traffic.pings.0.interval_s": 0.13},
    )
    at_first = _in_view.first_switches(World(settings))
    real = emulate(settings, "idlb", tmp_path)
    model = miniorbit.simulate(settings, "idlb", out=tmp_path / "simulated")
    stops = [" ".join(run.tables["paths"]["path"]).split() for run in (real, model)]
    passed = [{int(stop) for stop in names if stop.isdecimal()} for names in stops]
    assert passed[0] == passed[1]
    assert not at_first[list(passed[0])].all()
    assert at_first.sum() < real.summary["switches"] < 200
    assert real.summary["drops"] == model.summary["drops"]
    rtts_ms = [np.array(run.tables["pings"]["rtt_ms"][:60], float) for run in (real, model)]
    assert np.nanmedian(abs(rtts_ms[0] - rtts_ms[1])) < 1
