"""The commands that run scenarios, as Python calls.

A run that is interrupted or fails midway comes back with `summary["complete"]` false.
"""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from miniorbit.api.description import describe_world
from miniorbit.api.plan import Plan, Source, find_apps
from miniorbit.apps import App, AppName
from miniorbit.errors import InputError
from miniorbit.measurements import Progress, quiet
from miniorbit.report import write_report
from miniorbit.results.folder import claim
from miniorbit.results.inputs import located
from miniorbit.results.reading import Run, load_run
from miniorbit.scenario import load_scenario
from miniorbit.world import World

Folder = str | Path | None
"""A new or empty one; None for a new one under ./runs."""


def describe(scenario: Source) -> dict[str, Any]:
    return describe_world(World(load_scenario(scenario)))


def emulate(
    scenario: Source,
    app: AppName = "idlb",
    *,
    out: Folder = None,
    progress: Progress = quiet,
    **options: Any,
) -> Run:
    """Run on real switches. The options are the fields of `miniorbit.topology.options.Options`."""
    plan = Plan(scenario, "emulate", _emulated(app, options), options)
    return plan.run(claim(out, plan.app.name), progress)


@contextmanager
def network(
    scenario: Source, app: AppName = "idlb", *, out: Folder = None, **options: Any
) -> Iterator[Any]:
    """Gives the running Mininet network. Its orbits move, and its traffic runs, until the end of
    the block. Takes the options of `emulate`."""
    plan = Plan(scenario, "emulate", _emulated(app, options), options)
    folder = claim(out, plan.app.name)
    live = importlib.import_module("miniorbit.topology.run").live
    with (
        plan.recording(folder) as outcome,
        live(plan.world, plan.app, folder / "logs", outcome, **options) as net,
    ):
        yield net


def simulate(
    scenario: Source, app: AppName = "idlb", *, out: Folder = None, progress: Progress = quiet
) -> Run:
    """Run in the packet simulator."""
    plan = Plan(scenario, "simulate", App.find(app), {})
    return plan.run(claim(out, plan.app.name), progress)


def compare(
    scenario: Source,
    apps: Sequence[AppName] = ("idlb", "spf"),
    *,
    engine: str = "emulate",
    out: Folder = None,
    progress: Progress = quiet,
    **options: Any,
) -> list[Run]:
    """Run each app in the same world, into a folder of its own under `out`, and write
    `report.html` there. It stops after a run that is incomplete."""
    plans = [Plan(scenario, engine, app, options) for app in find_apps(apps)]
    parent, runs = claim(out, "compare"), []
    for plan in plans:
        runs.append(plan.run(claim(parent / plan.app.name, ""), progress))
        if not runs[-1].summary["complete"]:
            return runs
    progress("writing the report", runs[0].summary["duration_s"])
    write_report(runs, parent / "report.html")
    return runs


def repeat(run: str | Path, *, out: Folder = None, progress: Progress = quiet) -> Run:
    """Run again what a folder holds, with the same engine, app and slowdown."""
    earlier = load_run(run)
    summary = earlier.summary
    if not earlier.app_parts:
        raise InputError(f"{run}: its controller was started by hand, so repeat it by hand")
    options = {key: summary[key] for key in ("slowdown",) if key in summary}
    app = App.find(located(earlier.folder, earlier.app_parts))
    plan = Plan(earlier.scenario, summary["engine"], app, options)
    return plan.run(claim(out, app.name), progress)


def _emulated(app: AppName, options: dict[str, Any]) -> App:
    return App("controller", ()) if options.get("controller") else App.find(app)
