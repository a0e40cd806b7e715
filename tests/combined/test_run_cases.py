"""What a run does and reports when features meet, in both engines. cases/ has the scenarios."""

from pathlib import Path

import pytest
from bench import emulate

import miniorbit

CASES = Path(__file__).with_name("cases")


def load(name, **settings):
    return miniorbit.load_scenario(CASES / f"{name}.toml", settings)


@pytest.fixture(params=["simulate", pytest.param("emulate", marks=pytest.mark.emulator)])
def run(request, tmp_path):
    """A function that runs a case with these settings in one of the engines."""

    def run_case(name, app="idlb", **settings):
        if request.param == "emulate":
            return emulate(load(name, **settings), app, tmp_path)
        return miniorbit.simulate(load(name, **settings), app, out=tmp_path)

    return run_case


def drops(done):
    return {cause: count for cause, count in done.summary["drops"].items() if count}


def test_a_session_gets_its_legs_when_a_handover_lasts_three_steps(run):
    small = {"planes": 12, "satellites_per_plane": 12, "altitude_km": 1500}
    small = {f"constellation.{key}": value for key, value in small.items()}
    done = run("stale_legs", access={}, stop_s=6, **small)
    assert (done.summary["packets_delivered"] > 70, drops(done)) == (True, {})


@pytest.mark.parametrize(("step_s", "overlap_s"), [(1, 3), (0.5, 3), (1, 15), (0.25, 30)])
def test_a_session_gets_its_legs_however_late_the_policies_begin_a_step(
    tmp_path, step_s, overlap_s
):
    timing = {"motion.step_s": step_s, "ground.handover_overlap_s": overlap_s}
    done = miniorbit.simulate(load("stale_legs", access={}, stop_s=12, **timing), out=tmp_path)
    assert (done.summary["packets_delivered"], drops(done)) == (417, {})  # 5 s at 1 Mbit/s
