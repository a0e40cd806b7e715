"""The simulator as an engine: runs a world's traffic and returns what was measured."""

from pathlib import Path

from miniorbit.apps import App, app_traceback
from miniorbit.errors import InputError, RunError, caution
from miniorbit.measurements import Measurements, Progress
from miniorbit.probe import Watcher
from miniorbit.simulator._tcp.traffic import check_tcp
from miniorbit.simulator.probe import PacedRun
from miniorbit.simulator.simulation import Simulation
from miniorbit.world import World
from miniorbit.world.hosts import interactive_hosts

PROGRESS_EVERY_NS = 10**9


def check(world: World, app: App) -> None:
    """Raises InputError if this run cannot start."""
    if app._protocol:
        raise InputError(
            f"{app.name}: the simulator cannot run real routing daemons; use `emulate`, "
            "or --engine emulate"
        )
    if app.ryu_parts or not app.policy():
        raise InputError(f"{app.name}: an ordinary Ryu app needs real switches; use `emulate`")
    if world.scenario.traffic.programs:
        caution("traffic.programs: are left out, as the simulator runs no programs; use `emulate`")
    check_tcp(world)


def run(
    world: World, app: App, logs: Path, progress: Progress, watcher: Watcher | None = None
) -> Measurements:
    """Simulates the world's traffic under the app's policy, and returns the measurements.

    A run that fails or is interrupted after set-up returns what it has measured, with the error.
    """
    progress("compiling the simulator (slow only the first time)", 0)
    policy = app.policy()
    assert policy is not None
    try:
        simulation = Simulation(world, policy, interactive_hosts(world) if watcher else None)
    except RunError:
        raise
    except Exception as failure:
        raise RunError(app_traceback(app, failure)) from None
    end_ns, error = round(world.scenario.run_s * 1e9), None
    try:
        if watcher:
            PacedRun(simulation, policy).run(watcher, progress)
        until_ns = 0
        while simulation.timeline.now_ns < end_ns:
            simulation.run_until(until_ns)
            progress("simulating", until_ns / 1e9)
            until_ns = min(simulation.timeline.after(PROGRESS_EVERY_NS), end_ns)
    except KeyboardInterrupt:
        error = "interrupted"
    except RunError as failure:
        error = str(failure)
    except Exception as failure:
        error = app_traceback(app, failure)
    return simulation.measure(error)
