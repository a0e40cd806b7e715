"""The satellites' computers as Mininet hosts. world/test_onboard.py has the simulator's side."""

import json
import sys
from pathlib import Path

import geometry
import numpy as np
import pytest
from bench import SLACK_MS, SLOWDOWN, emulate
from computers import (
    COMPUTER,
    OSLO,
    OVERHEAD,
    START_S,
    beam_round_trip_ms,
    first_handover_s,
    passing_over,
    round_trips,
)

from miniorbit.topology.sandbox._cpu_limits import CpuLimits, Hierarchy, find_hierarchy

FAILING, FAILS_S, REPAIRED_S = 40, 3, 6
SHARE = 0.2
TICK = "import time\nwhile True: print(time.monotonic(), flush=True); time.sleep(0.05)"
# It measures by the machine's own clock, as the kernel does when it grants processor time.
SPIN = """import os, time
began, used = os.times().elapsed, time.process_time()
while time.process_time() < used + 0.2: pass
print((time.process_time() - used) / (os.times().elapsed - began))"""
PROGRAMS = {
    "own place": {"host": COMPUTER, "command": "miniorbit-where", "start_s": 1},
    "oslo's place": {"host": COMPUTER, "command": "miniorbit-where oslo", "start_s": 1},
    "one value": {"host": "oslo", "command": "miniorbit-where --get onboard_host", "start_s": 1},
    "a typo": {"host": "oslo", "command": "miniorbit-where osol"},
    "ticks": {
        "host": f"onboard{FAILING}",
        "command": [sys.executable, "-IS", "-c", TICK],
        "server": True,
    },
    "spins": {"host": COMPUTER, "command": [sys.executable, "-IS", "-c", SPIN], "start_s": 2},
}


def on_real_switches(test):
    return pytest.mark.emulator(pytest.mark.slow(test))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    # The flow comes last, because the clock is more patient while iperf3's TCP connection sends.
    flow = {"source": COMPUTER, "destination": f"onboard{FAILING}", "start_s": 9}
    settings = passing_over(
        14,
        hosts=[OVERHEAD, FAILING],
        constellation={"onboard_cpu_share": SHARE},
        failures=[{"satellite": FAILING, "at_s": FAILS_S, "duration_s": REPAIRED_S - FAILS_S}],
        traffic={
            "pings": [
                {"source": "oslo", "destination": COMPUTER},
                {"source": "oslo", "destination": f"onboard{FAILING}", "interval_s": 0.25},
            ],
            "flows": [flow | {"protocol": "udp", "rate_mbps": 0.5}],
            "programs": list(PROGRAMS.values()),
        },
    )
    return emulate(settings, "idlb", tmp_path_factory.mktemp("onboard"))


def output(run, program, stream="stdout"):
    return (run.folder / f"programs/{list(PROGRAMS).index(program)}.{stream}").read_text()


@on_real_switches
def test_a_ping_to_the_computer_overhead_takes_the_beams_round_trip(run):
    overhead = [ping for ping in round_trips(run) if 1 < ping[0] < first_handover_s(run) - 0.5]
    extra_ms = [rtt_ms - beam_round_trip_ms(run.scenario, at_s) for at_s, rtt_ms in overhead]
    assert len(extra_ms) > 60
    assert min(extra_ms) > -0.3  # ping rounds to 0.1 ms, and a delay is kept for part of a step
    assert np.median(extra_ms) < 0.6 + SLACK_MS


@on_real_switches
def test_the_computer_goes_on_answering_as_its_satellite_moves_away(run):
    pings = round_trips(run)
    assert [at_s for at_s, rtt_ms in pings if rtt_ms is None] == []
    later = [ping for ping in pings if ping[0] > first_handover_s(run) + 1.5]
    assert len(later) > 25
    assert all(rtt_ms > beam_round_trip_ms(run.scenario, at_s) + 3 for at_s, rtt_ms in later)


@on_real_switches
def test_iperf3_runs_between_two_computers(run):
    flows = run.tables["flows"]
    assert flows["datagrams_lost"] == [0]
    assert max(run.tables["throughput"]["mbps"]) == pytest.approx(0.5, rel=0.1)


@on_real_switches
def test_a_computer_and_its_programs_stop_while_its_satellite_is_down(run):
    pings = round_trips(run, 1)
    assert {rtt_ms for at_s, rtt_ms in pings if FAILS_S < at_s < REPAIRED_S - 0.5} == {None}
    assert all(rtt_ms for at_s, rtt_ms in pings if not FAILS_S - 0.5 < at_s < REPAIRED_S + 2.5)
    ticks_s = np.array(output(run, "ticks").split(), float) / SLOWDOWN
    assert np.diff(ticks_s).max() == pytest.approx(REPAIRED_S - FAILS_S, abs=0.5)


@on_real_switches
def test_a_program_learns_where_it_is_and_which_satellite_serves_a_host(run):
    own, oslo = (json.loads(output(run, name)) for name in ("own place", "oslo's place"))
    orbit_s = START_S + run.scenario.motion.orbit_speed * own["time_s"]
    x, y, z = geometry.satellite_km(run.scenario.constellation, OVERHEAD, orbit_s)
    place = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    assert [own["latitude_deg"], own["longitude_deg"]] == pytest.approx(place, abs=0.1)
    assert (own["host"], own["altitude_km"], own["delay_ms"]) == (COMPUTER, 1400, 0)
    assert (oslo["latitude_deg"], oslo["longitude_deg"], oslo["satellite"]) == (*OSLO, OVERHEAD)
    beam_ms = beam_round_trip_ms(run.scenario, oslo["time_s"]) / 2
    assert oslo["delay_ms"] == pytest.approx(beam_ms, abs=0.3)
    assert output(run, "one value") == f"{COMPUTER}\n"
    assert "there is no host 'osol'; did you mean 'oslo'" in output(run, "a typo", "stderr")


@on_real_switches
def test_a_program_gets_no_more_than_its_computers_share_of_a_core(run):
    assert 0 < float(output(run, "spins")) * SLOWDOWN < 1.15 * SHARE


def test_under_cgroup_v2_the_limit_goes_where_the_cpu_controller_is_handed_on(tmp_path):
    mount = tmp_path / "cgroup"
    for folder, controllers in (("", "cpu io"), ("user", "cpu"), ("user/session", "")):
        (mount / folder).mkdir()
        (mount / folder / "cgroup.subtree_control").write_text(controllers)
    (proc := tmp_path / "proc").mkdir()
    (proc / "cgroup").write_text("0::/user/session\n")
    (proc / "mountinfo").write_text(f"30 23 0:26 / {mount} rw shared:4 - cgroup2 cgroup2 rw\n")
    assert find_hierarchy(proc) == Hierarchy(mount / "user", 2)

    limits = CpuLimits(find_hierarchy(proc), ["onboard7"])
    limits.limit(0.25)
    limit = Path(limits.cgroups["onboard7"], "cpu.max")
    controllers = limit.parents[1] / "cgroup.subtree_control"
    written = limit.read_text(), controllers.read_text()
    for file in (limit, controllers):  # a real cgroup's files go with it
        file.unlink()
    limits.close()
    assert written == ("2500 10000", "+cpu")
    assert not controllers.parent.exists()

    for folder in ("", "user"):
        (mount / folder / "cgroup.subtree_control").write_text("io")
    assert find_hierarchy(proc) is None
