"""Failures of the modelled network, and of the emulator's own processes."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from bench import (
    OPTIONS,
    PLACES,
    background_run,
    emulate,
    emulate_together,
    small,
    still_route,
    summary_in,
    wait_for,
)
from support import sites, table

import miniorbit
from miniorbit.world import World

pytestmark = pytest.mark.emulator
PING = [{"interval_s": 0.01}]
UPDATE_S, CONTROL_ROUND_TRIP_S = 0.5, 0.11  # the demo's; `describe` gives 53 ms one way


def gaps_s(run, around_s):
    """How long the pings were out around each of these times."""
    pings = run.tables["pings"]
    lost = np.array(
        [at for at, rtt in zip(pings["time_s"], pings["rtt_ms"], strict=True) if not rtt]
    )
    return [0.01 * np.sum(abs(lost - time_s) < 1.5) for time_s in around_s], len(lost)


@pytest.mark.slow
def test_traffic_is_back_soon_after_a_link_and_then_a_satellite_fail(tmp_path):
    runs = {}
    for app in ("idlb", "idlb-reactive", "spf"):

        def path_at_end(duration_s, failures, app=app):
            scenario = still_route(duration_s, pings=PING, failures=failures)
            trial = miniorbit.simulate(scenario, app, out=tmp_path / f"{app}{duration_s}")
            rows = [row for row in table(trial.folder, "paths") if row["source"] == "0"]
            return [int(satellite) for satellite in rows[-1]["path"].split()]

        failures = [{"at_s": 2, "link": path_at_end(2, [])[3:5]}]
        failures.append({"at_s": 5, "satellite": path_at_end(5, failures)[2]})
        runs[app] = still_route(8, pings=PING, failures=failures), app
    for run in emulate_together(runs, tmp_path).values():
        gaps, lost = gaps_s(run, (2, 5))
        assert all(0 < gap <= 2 * UPDATE_S + CONTROL_ROUND_TRIP_S for gap in gaps)
        assert lost == round(sum(gaps) / 0.01)
        reported = run.tables["failures"]
        data_plane = [n for n, kind in enumerate(reported["kind"]) if kind != "controller"]
        assert [reported["flows_unrecovered"][n] for n in data_plane] == [0, 0]
        assert all(0 <= reported["recover_s"][n] <= 1.11 for n in data_plane)


def outer_pid(net, inner_pid):
    """Of a process in the run's namespace."""
    namespace = Path(f"/proc/{net.sandbox.pid}/ns/pid").readlink()
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            ids = (folder / "status").read_text().partition("NSpid:")[2].partition("\n")[0].split()
            if (folder / "ns/pid").readlink() == namespace and int(ids[-1]) == int(inner_pid):
                return int(folder.name)
        except OSError:
            continue
    raise AssertionError(f"no process {inner_pid} in the run")


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "idlb-reactive", "spf"])
def test_a_killed_controllers_switches_forward_on_and_its_successor_routes(tmp_path, app):
    places = {"sites": sites(**PLACES, cairo=(30, 31))}
    scenario, folder = still_route(12, pings=PING, ground=places), tmp_path / "run"
    # A script's run lasts until the block is left, so it cannot end under the new flow's ping.
    with miniorbit.network(scenario, app, out=folder, **OPTIONS) as net:
        ingress = int(wait_for((folder / "logs/paths.log").read_text, "a packet").split()[4])
        cluster = World(scenario).clusters.of[ingress]
        victim = outer_pid(net, (folder / f"logs/controller{cluster}.pid").read_text())
        net.sleep(8)  # a younger connection may still have the backoff of a slow set-up
        os.kill(victim, signal.SIGKILL)
        new_flow = net["oslo"].cmd("ping -c1 -i0.2 -w5", net["cairo"].IP())
        assert "bytes from" in new_flow
        net.sleep(max(0, scenario.run_s + 0.5 - net.now()))
    assert summary_in(folder)["ping"]["lost"] == 0
    assert summary_in(folder)["fidelity"]["packets_lost_by_machine"] == 0
    (takeover,) = table(folder, "failures")
    assert (takeover["kind"], takeover["subject"]) == ("controller", str(cluster))
    assert 1 <= float(takeover["recover_s"]) < 5


@pytest.mark.slow
@pytest.mark.parametrize("app", ["idlb", "idlb-reactive"])
def test_controllers_that_fail_on_schedule_are_succeeded(tmp_path, app):
    """A session runs while there is no controller. The model loses it, not the machine."""
    failures = [{"at_s": 1.5, "share_of_controllers": 1.0}]
    (tmp_path / "load.csv").write_text("oslo,cairo,1.7,0.5,0.24\n")
    settings = still_route(
        5, pings=PING, failures=failures, ground={"sites": sites(**PLACES, cairo=(30, 31))}
    )
    settings = miniorbit.load_scenario(
        settings, {"traffic.sessions_file": str(tmp_path / "load.csv")}
    )
    run = miniorbit.emulate(settings, app, out=tmp_path / "run", **OPTIONS)
    assert run.summary["ping"]["lost"] == 0
    assert run.summary["drops"]["no_route"] == run.tables["sessions"]["lost"][0] == 10
    assert run.summary["fidelity"]["packets_lost_by_machine"] == 0
    assert sorted(run.tables["failures"]["subject"]) == list("012345")
    assert None not in run.tables["failures"]["recover_s"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "word"), [("ovs-vswitchd", "ovs-vswitchd"), ("link-engine", "link_engine")]
)
def test_the_death_of_a_part_ends_the_run_and_keeps_its_results(tmp_path, name, word):
    with background_run(tmp_path / "run", still_route(60, pings=PING)) as process:
        pings = tmp_path / "run/logs/ping0.log"
        wait_for(lambda: pings.exists() and len(pings.read_text().splitlines()) > 100, "pings")
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        (victim,) = (p for p in children if word in Path(f"/proc/{p}/cmdline").read_text())
        os.kill(int(victim), signal.SIGKILL)
        _, errors = process.communicate()
    summary = summary_in(tmp_path / "run")
    assert process.returncode == 1
    assert f"error: {name} was killed by signal 9" in errors
    assert "Traceback" not in errors
    assert not summary["complete"]
    assert summary["packets_delivered"] > 20


@pytest.mark.slow
def test_the_way_to_a_controller_that_has_moved_is_not_taken_for_the_machines_lag(tmp_path):
    """The controller's satellite fails briefly. Its switch is then 30 ms from the controller."""
    own = int(World(small()).clusters.controller[0])
    failure = {"satellite": own, "at_s": 0.5, "duration_s": 1}
    run = emulate(small(duration_s=8, failures=[failure]), "idlb", tmp_path)
    assert run.summary["fidelity"]["control_lag_ms"]["p50"] < 30
