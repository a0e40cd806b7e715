"""A sample of the drawn scenarios on real switches."""

import pytest
from bench import emulate
from generator import write_scenario
from orbits import Orbits
from trials import Score

import miniorbit

pytestmark = [
    pytest.mark.emulator,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::miniorbit.InputWarning"),
]
SAMPLE = {
    "class_1_never_waits_behind_a_lower_class": ("idlb", lambda s: s.fades and s.access.is_on),
    "a_fade_never_raises_a_rate": ("spf", lambda s: s.link_changes),
    "a_link_is_normal_again_soon_after_a_change": ("idlb", lambda s: s.relays),
}
"""For each of these checks: an app, and what else the scenario must have."""


def judged(run):
    score = Score()
    score.judge(run, Orbits(run.scenario))
    return score


def first_scenario_for(check, app, is_wanted, folder):
    """The simulator tells which scenarios meet the check's precondition."""
    for seed in range(1000):
        scenario = miniorbit.load_scenario(write_scenario(seed, folder / str(seed)))
        can_be_emulated = scenario.traffic.session_protocol == "udp"
        if scenario.run_s <= 8 and can_be_emulated and is_wanted(scenario):
            run = miniorbit.simulate(scenario, app, out=folder / str(seed) / app)
            if judged(run).verdicts[check] >= 8 and run.summary["packets_delivered"] > 200:
                return scenario
    raise AssertionError(f"no drawn scenario meets the precondition of {check}")


@pytest.mark.parametrize("check", SAMPLE)
def test_every_check_holds_on_real_switches(tmp_path, check):
    app, is_wanted = SAMPLE[check]
    score = judged(emulate(first_scenario_for(check, app, is_wanted, tmp_path), app, tmp_path))
    assert list(map(str, score.breaches)) == []
    assert score.verdicts[check]
