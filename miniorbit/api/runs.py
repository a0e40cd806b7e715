"""The commands that run scenarios, as Python calls.

A run that is interrupted or fails midway comes back with `summary["complete"]` false, and with a
warning.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from miniorbit.api._bound import add_bound
from miniorbit.api._commands import Recorder, with_commands
from miniorbit.api._incomplete import warn_if_incomplete
from miniorbit.api.description import describe_world
from miniorbit.api.plan import Plan, Source, find_apps, find_engine
from miniorbit.api.watching import Live, live_view
from miniorbit.apps import App, AppName
from miniorbit.errors import InputError, RunError, caution, note
from miniorbit.live._replay import Replay
from miniorbit.measurements import Progress, quiet
from miniorbit.report import write_report
from miniorbit.report.shell_plot import write_shell_plot
from miniorbit.results.comparison import _unseen_losses, caveats
from miniorbit.results.folder import claim
from miniorbit.results.inputs import located, stored_app_options
from miniorbit.results.reading import Run, load_run
from miniorbit.scenario import load_scenario
from miniorbit.scenario._programs import listing
from miniorbit.world import World

Folder = str | Path | None
"""A new or empty folder for the results, or None to create a folder under ./runs."""


def describe(scenario: Source, *, plot: str | Path | None = None) -> dict[str, Any]:
    """Work out a scenario's sizes, delays, signalling and coverage without running it.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        plot: An HTML file to write, which draws each shell's satellites by node and phase.

    Returns:
        The dictionary that `miniorbit describe --json` prints.
    """
    world = World(load_scenario(scenario))
    if plot is not None:
        write_shell_plot(world, Path(plot))
    return describe_world(world)


def emulate(
    scenario: Source,
    app: AppName = "idlb",
    *,
    out: Folder = None,
    progress: Progress = quiet,
    live: Live = False,
    **options: Any,
) -> Run:
    """Run a scenario on real switches, in Mininet. This needs root.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        app: The routing app: a built-in name, a Python file, a policy's class, or a list of
            them to load together.
        out: A new or empty folder for the results. The default is a new folder under ./runs.
        progress: Called with what the run is doing and the scenario seconds that are done.
        live: True serves the live view and prints its address. "HOST:PORT" chooses the address.
        **options: The fields of `miniorbit.topology.options.Options`, such as `slowdown`.

    Returns:
        The `Run`, with its folder, summary and tables.
    """
    plan = Plan(scenario, "emulate", _app_to_emulate(app, options), options)
    with live_view(live, "emulate") as view:
        return warn_if_incomplete(plan.run(claim(out, plan.app.name), progress, view))


@contextmanager
def network(
    scenario: Source,
    app: AppName = "idlb",
    *,
    out: Folder = None,
    live: Live = False,
    **options: Any,
) -> Iterator[Any]:
    """Start an emulation, and give its running Mininet network to a `with` block.

    The orbits move and the scenario's traffic runs until the block ends. The results are then
    written to the run folder. The arguments are those of `emulate`, without `progress`.
    """
    plan = Plan(scenario, "emulate", _app_to_emulate(app, options), options)
    with (
        live_view(live, "emulate") as view,
        plan.recording(folder := claim(out, plan.app.name), view) as outcome,
        plan.engine.live(plan.world, plan.app, folder / "logs", outcome, view, **options) as net,
    ):
        yield net
    for loss in _unseen_losses(plan._summary):
        caution(loss)


def run_program(
    scenario: Source,
    command: Sequence[str],
    app: AppName = "idlb",
    *,
    beside: Sequence[Sequence[str]] = (),
    out: Folder = None,
    **options: Any,
) -> int:
    """Start an emulation, run one program on a host, and stop when it ends. This needs root.

    The run folder keeps the commands as `traffic.programs`, with their output, for `repeat`.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        command: A host's name, a program and its arguments. A host's name among the arguments
            stands for that host's IP address.
        app: The routing app.
        beside: Further commands, such as servers, which start first and end with the emulation.
        out: A new or empty folder for the results. The default is a new folder under ./runs.
        **options: The emulator's options, as for `emulate`.

    Returns:
        The program's exit status.
    """
    world, engine = World(load_scenario(scenario)), find_engine("emulate")
    engine.check_commands(world, [*beside, command])
    whole = with_commands(world, engine._hosts_by_name(world), beside, command)
    count, chosen = len(beside) + 1, _app_to_emulate(app, options)
    plan = Plan(whole, "emulate", chosen, options | {"_attached": count})
    recorder, folder = Recorder(plan, count), claim(out, plan.app.name)
    with plan.recording(folder) as outcome:
        recorder.write(folder)
        outcome.append(engine.run(plan.world, plan.app, folder / "logs", quiet, **plan.options))
    run = load_run(folder)
    ending, status = (run.tables["programs"][column][-1] for column in ("outcome", "exit_status"))
    recorder.limit(run, was_stopped=ending == "stopped")
    for caveat in caveats(run.summary):
        caution(caveat)
    note(f"the emulation's results are in {folder}")
    if run.summary["error"]:
        raise RunError(run.summary["error"])
    return int(status)


def simulate(
    scenario: Source,
    app: AppName = "idlb",
    *,
    out: Folder = None,
    progress: Progress = quiet,
    live: Live = False,
    pace: float | None = None,
) -> Run:
    """Run a scenario in the packet simulator.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        app: The routing app: a built-in name, a Python file, a policy's class, or a list of
            them to load together.
        out: A new or empty folder for the results. The default is a new folder under ./runs.
        progress: Called with what the run is doing and the scenario seconds that are done.
        live: True serves the live view and prints its address. "HOST:PORT" chooses the address.
        pace: With `live`, the scenario seconds to simulate in each real second. The default is 1.

    Returns:
        The `Run`, with its folder, summary and tables.
    """
    plan = Plan(scenario, "simulate", App.find(app), {})
    with live_view(live, "simulate", pace) as view:
        return warn_if_incomplete(plan.run(claim(out, plan.app.name), progress, view))


def compare(
    scenario: Source,
    apps: Sequence[AppName] = ("idlb", "spf"),
    *,
    engine: str = "emulate",
    out: Folder = None,
    progress: Progress = quiet,
    live: Live = False,
    pace: float | None = None,
    bound: bool = False,
    **options: Any,
) -> list[Run]:
    """Run several routing apps on the same scenario, and write a report that compares them.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        apps: The apps to compare, as built-in names, Python files or policies' classes.
        engine: "emulate" or "simulate".
        out: A new or empty folder, which gets a run folder for each app and `report.html`. The
            default is a new folder under ./runs.
        progress: Called with what a run is doing and the scenario seconds that are done.
        live: True serves the live view and prints its address. "HOST:PORT" chooses the address.
        pace: With `live`, the scenario seconds to simulate in each real second. The default is 1.
        bound: Also work out the least possible drop rate, as `least_drop_rate` in each summary.
        **options: The emulator's options, as for `emulate`.

    Returns:
        The runs, in the order of `apps`. After an incomplete run, the remaining apps are skipped
            and no report is written.
    """
    found = find_apps(apps)
    plans = [Plan(scenario, engine, app, options, among=found) for app in found]
    with live_view(live, engine, pace) as view:
        parent, runs = claim(out, "compare"), []
        if view:
            view._parent = parent
        for plan in plans:
            runs.append(plan.run(claim(parent / plan.app.name, ""), progress, view))
            if not warn_if_incomplete(runs[-1]).summary["complete"]:
                return runs
        if bound:
            add_bound(runs, progress)
        progress("writing the report", runs[0].summary["duration_s"])
        report = write_report(runs, parent / "report.html")
        if view:
            view.report = report
    return runs


def repeat(run: str | Path, *, out: Folder = None, progress: Progress = quiet) -> Run:
    """Repeat an earlier run, with the same scenario, engine, app, clock, slowdown and options.

    What was done to the run by hand, as its actions.csv lists, is done again at the same times.
    An emulation's `traffic.programs` are run again, as root, so repeat only folders that you trust.

    Args:
        run: The earlier run's folder.
        out: A new or empty folder for the results. The default is a new folder under ./runs.
        progress: Called with what the run is doing and the scenario seconds that are done.

    Returns:
        The new `Run`.
    """
    earlier = load_run(run)
    summary = earlier.summary
    if not earlier.app_parts:
        raise InputError(f"{run}: its controller was started by hand, so repeat it by hand")
    for cause in summary.get("unrepeatable", ()):
        caution(f"{run}: its policy {cause}")
    replay = Replay(earlier)
    if summary.get("changes_by_hand") and not replay.changes:
        caution(f"{run}: its actions.csv is missing, so the changes by hand are not repeated")
    if summary["engine"] == "emulate" and (programs := earlier.scenario.traffic.programs):
        caution(f"{run}: repeat only folders that you trust; {listing(programs)}")
    options = {key: summary[key] for key in ("slowdown",) if key in summary}
    if summary["engine"] == "emulate":  # before there was a choice, every clock was steady
        options["clock"] = summary.get("clock", "steady" if "slowdown" in summary else "auto")
    options |= stored_app_options(earlier.folder, summary)
    app = App.find(located(earlier.folder, earlier.app_parts))
    plan = Plan(earlier.scenario, summary["engine"], app, options)
    again = plan.run(claim(out, app.name), progress, replay=replay if replay.changes else None)
    return warn_if_incomplete(again)


def _app_to_emulate(app: AppName, options: dict[str, Any]) -> App:
    """Return the app, or an empty placeholder if an external controller takes the switches."""
    return App("controller", ()) if options.get("controller") else App.find(app)
