"""What is done by hand is in the results like the scenario's own failures, and is repeated."""

import math

import pytest
from bench import FLAGS, small
from hypothesis import given, settings
from hypothesis import strategies as st
from support import table
from watching import watched

import miniorbit
from miniorbit.results._timeline import outages
from miniorbit.results.actions import write_actions
from miniorbit.world import World
from miniorbit.world.failures import Outage
from miniorbit.world.motion import Motion

PARIS, TOKYO = 0, 1
ENDS, UDP = {"source": "paris", "destination": "tokyo"}, {"protocol": "udp", "rate_mbps": 1}


@pytest.mark.slow
@pytest.mark.emulator
def test_the_prompts_cuts_get_recovery_times_and_are_repeated_beyond_the_scenarios_end(tmp_path):
    brief = {"source": "brussels", "destination": "paris"}
    scenario = small(duration_s=1, **{"traffic.pings": [brief]})
    with watched(tmp_path, "emulate", scenario, "--cli", "--app=spf", *FLAGS) as run:

        def type_in(*lines):
            run.process.stdin.write("".join(f"{line}\n" for line in lines).encode())
            run.process.stdin.flush()

        def way(state):
            return next((p["stops"] for p in state["paths"] if p["ends"] == [PARIS, TOKYO]), None)

        run.until(lambda state: "traffic ended at 1 s" in state["notice"])
        run.act("ping", source=PARIS, destination=TOKYO, duration_s=3600)
        near, far = way(run.until(way))[:2]
        type_in("pause", "py net.sleep(0.5)", f"cut sat{near} sat{far}")
        detour = way(run.until(lambda state: way(state) and way(state)[:2] != [near, far]))
        type_in(f"switch sat{detour[1]} stop", "py net.sleep(1)", "shape brussels bw=2")
        type_in("link paris sat1 down", "py net.sleep(0.3)", "link paris sat1 up")
        type_in("py net.sleep(1.5)", "exit")
        run.finish()
    said = (tmp_path / "said").read_text()
    assert "traffic ends at 1 s" in said and said.count("traffic ended at 1 s") == 1
    first = miniorbit.load_run(run.folder)
    again = miniorbit.repeat(run.folder, out=tmp_path / "again")
    for done in (first, again):
        failures = done.tables["failures"]
        assert failures["kind"] == ["link", "satellite", "host"]
        assert failures["subject"] == [
            f"{min(near, far)}-{max(near, far)}",
            str(detour[1]),
            "Paris",
        ]
        assert None not in failures["recover_s"]
        assert done.tables["link_changes"]["rate_mbps"] == [2, 2]
    assert again.tables["actions"]["action"] == first.tables["actions"]["action"]
    assert again.tables["failures"]["from_s"] == pytest.approx(
        first.tables["failures"]["from_s"], abs=0.5
    )
    assert again.summary["duration_s"] == first.summary["duration_s"] > 3


def test_a_pause_of_the_orbits_puts_the_scenarios_failures_off():
    planned = [Outage(1, 6, "satellite", (3,)), Outage(9, 10, "satellite", (4,))]
    steps = [(2, "pause"), (5, "resume"), (11, "pause")]
    actions = [{"time_s": time_s, "action": action} for time_s, action in steps]
    assert [o[:2] for o in outages(planned, actions, "emulate")] == [(1, 9), (math.inf, math.inf)]
    assert outages(planned, actions, "simulate") == planned


@pytest.fixture(scope="module")
def world():
    return World(
        small(
            failures=[{"satellite": 3, "at_s": 2.5, "duration_s": 3}], **{"motion.orbit_speed": 0}
        )
    )


@settings(max_examples=40)
@given(st.lists(st.sampled_from(["fail", "repair", None]), min_size=8, max_size=8))
def test_the_listed_outages_are_the_times_at_which_the_world_had_the_satellite_down(world, steps):
    motion, actions, down = Motion(world), [], []
    for second, action in enumerate(steps):
        while motion.next_s <= second:
            motion.advance()
        if action:
            motion.fail_or_repair(second, 3, fail=action == "fail")
            actions.append({"time_s": second, "action": action, "satellite": 3})
        down.append(not motion.alive[3])
    listed = outages(world.outages, actions, "simulate")
    assert [any(o.from_s <= second < o.until_s for o in listed) for second in range(8)] == down


def test_an_action_that_cannot_be_repeated_is_named_and_the_others_are_done(tmp_path):
    miniorbit.simulate(small(duration_s=2), "spf", out=tmp_path / "run")
    cut = {"action": "cut", "satellite": 0}
    write_actions(
        tmp_path / "run",
        [cut | {"time_s": 0.5, "neighbour": 9}, cut | {"time_s": 1.25, "neighbour": 1}],
    )
    with pytest.warns(miniorbit.InputWarning, match="csv: the cut at 0.5 s is not .* no link"):
        miniorbit.repeat(tmp_path / "run", out=tmp_path / "again")
    (failure,) = table(tmp_path / "again", "failures")
    assert (failure["subject"], failure["from_s"]) == ("0-1", "1.25")


@pytest.mark.parametrize(
    "traffic", [{"pings": [ENDS]}, {"flows": [ENDS | UDP]}], ids=["ping", "udp"]
)
def test_a_flow_that_waited_for_the_repair_is_not_charged_with_a_later_reroute(tmp_path, traffic):
    """Tokyo's satellite loses all its links from 2 to 4 s. The path first changes at 9 s."""
    failures = [{"link": [12, far], "at_s": 2, "duration_s": 2} for far in (6, 13, 17)]
    failures.append({"link": [1, 7], "at_s": 9})
    keys = {"motion.orbit_speed": 0} | {f"traffic.{kind}": own for kind, own in traffic.items()}
    run = miniorbit.simulate(small(duration_s=11, failures=failures, **keys), "spf", out=tmp_path)
    *waited, rerouted = filter(None, run.tables["failures"]["recover_s"])
    assert (max(waited), rerouted < 1) == (pytest.approx(2, abs=0.5), True)
