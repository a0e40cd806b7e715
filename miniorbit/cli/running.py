"""The commands that run scenarios."""

import importlib
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import miniorbit
from miniorbit.api.plan import NEEDS_LINUX
from miniorbit.cli import options as shared
from miniorbit.cli._found import show_found
from miniorbit.cli.display import progress_display, show_runs, show_sweep
from miniorbit.errors import InputError, RunError
from miniorbit.results._sweep_tables import varied_keys
from miniorbit.results.reading import Run, load_run
from miniorbit.scenario.load import parse_choices
from miniorbit.sweeps._search import parse_target

EMULATOR_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("backend", "trunk", "clock"), "auto"),
    **dict.fromkeys(("ryu", "config_file", "wsapi_port")),
    **dict.fromkeys(("one_controller", "observe_links", "keep_going", "verbose"), False),
    "follow_hosts": False,
    "slowdown": 1.0,
    "ryu_options": (),
}
"""The options that the commands pass on to the emulator, with their defaults."""


def emulate(
    scenario: shared.ScenarioName,
    app: shared.AppNames = None,
    backend: shared.Backend = "auto",
    cli: Annotated[
        bool, Option("--cli", help="Open Mininet's prompt; run until it is left.")
    ] = False,
    controller: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Hand the switches to a running controller.")
    ] = None,
    capture: Annotated[
        list[str] | None,
        Option(metavar="LINK", help="Record 17-18, 17-ground or a host to pcap. Repeatable."),
    ] = None,
    ryu: shared.Ryu = None,
    slowdown: shared.Slowdown = 1.0,
    out: shared.Out = None,
    seed: shared.Seed = None,
    duration: shared.Duration = None,
    settings: shared.Settings = None,
    one_controller: shared.OneController = False,
    observe_links: shared.ObserveLinks = False,
    keep_going: shared.KeepGoing = False,
    config_file: shared.ConfigFile = None,
    wsapi_port: shared.WsapiPort = None,
    verbose: shared.Verbose = False,
    ryu_options: shared.RyuOptions = None,
    trunk: shared.Trunk = "auto",
    live: shared.Live = False,
    live_address: shared.LiveAddress = None,
    clock: shared._Clock = "auto",
    follow_hosts: shared._FollowHosts = False,
) -> None:
    """Run a scenario on real switches. Needs root."""
    loaded = shared.scenario_from(scenario, settings, seed, duration)
    options = _emulator_options(locals())
    if controller and (app or ryu):
        raise InputError("--controller takes the place of --app and --ryu; leave those out")
    with progress_display(loaded.run_s, plain=cli) as progress:
        run = miniorbit.emulate(
            loaded,
            _one_app(app),
            out=out,
            progress=progress,
            live=live_address or live,
            cli=cli,
            controller=controller,
            capture=capture or (),
            **options,
        )
    _finish([run])


def simulate(
    scenario: shared.ScenarioName,
    app: shared.AppNames = None,
    out: shared.Out = None,
    seed: shared.Seed = None,
    duration: shared.Duration = None,
    settings: shared.Settings = None,
    live: shared.Live = False,
    live_address: shared.LiveAddress = None,
    pace: shared.Pace = None,
) -> None:
    """Run a scenario in the packet simulator."""
    loaded = shared.scenario_from(scenario, settings, seed, duration)
    with progress_display(loaded.run_s) as progress:
        run = miniorbit.simulate(
            loaded, _one_app(app), out=out, progress=progress, live=live_address or live, pace=pace
        )
    _finish([run])


def compare(
    scenario: shared.ScenarioName,
    apps: shared.AppList = "idlb,spf",
    engine: shared.Engine = "emulate",
    backend: shared.Backend = "auto",
    ryu: shared.Ryu = None,
    slowdown: shared.Slowdown = 1.0,
    out: shared.Out = None,
    seed: shared.Seed = None,
    duration: shared.Duration = None,
    settings: shared.Settings = None,
    one_controller: shared.OneController = False,
    observe_links: shared.ObserveLinks = False,
    keep_going: shared.KeepGoing = False,
    config_file: shared.ConfigFile = None,
    wsapi_port: shared.WsapiPort = None,
    verbose: shared.Verbose = False,
    ryu_options: shared.RyuOptions = None,
    trunk: shared.Trunk = "auto",
    live: shared.Live = False,
    live_address: shared.LiveAddress = None,
    pace: shared.Pace = None,
    clock: shared._Clock = "auto",
    follow_hosts: shared._FollowHosts = False,
    bound: shared._Bound = False,
) -> None:
    """Run several apps under the same traffic, show them side by side, and write a report."""
    loaded = shared.scenario_from(scenario, settings, seed, duration)
    options = _options_for(engine, locals())
    with progress_display(loaded.run_s) as progress:
        runs = miniorbit.compare(
            loaded,
            _split_names(apps),
            engine=engine,
            out=out,
            progress=progress,
            live=live_address or live,
            pace=pace,
            bound=bound,
            **options,
        )
    _finish(runs, compared=True)


def sweep(
    scenario: shared.ScenarioName,
    out: Annotated[Path, Option(metavar="DIR", help="A new folder, or a sweep to resume.")],
    apps: shared.AppList = "idlb,spf",
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B,C", help="Values to try. Repeatable.")
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="How many, from the scenario's up.")] = 1,
    engine: shared.Engine = "simulate",
    jobs: Annotated[
        int | None, Option(metavar="N", help="Runs at a time. [default: one for each core]")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Of a Dask cluster.")] = None,
    seed: shared.Seed = None,
    duration: shared.Duration = None,
    settings: shared.Settings = None,
    backend: shared.Backend = "auto",
    trunk: shared.Trunk = "auto",
    clock: shared._Clock = "auto",
    slowdown: shared.Slowdown = 1.0,
    ryu: shared.Ryu = None,
    one_controller: shared.OneController = False,
    observe_links: shared.ObserveLinks = False,
    keep_going: shared.KeepGoing = False,
    config_file: shared.ConfigFile = None,
    wsapi_port: shared.WsapiPort = None,
    verbose: shared.Verbose = False,
    ryu_options: shared.RyuOptions = None,
    follow_hosts: shared._FollowHosts = False,
    find: Annotated[
        list[str] | None,
        Option(
            metavar="FIGURE=VALUE",
            help="Search between the values of the one varied key for where a figure crosses, "
            "as in sessions.within_budget=0.95. Repeatable.",
        ),
    ] = None,
    resolution: Annotated[
        float | None,
        Option(metavar="STEP", help="Where --find stops. [default: at most 1/32 of the range]"),
    ] = None,
    bound: shared._Bound = False,
) -> None:
    """Run apps × values × seeds into one table and one report."""
    options = _options_for(engine, locals())
    choices = dict(map(parse_choices, vary or []))
    if len(choices) < len(vary or []):
        raise InputError("--vary names a key twice")
    targets = dict(map(parse_target, find or []))
    if len(targets) < len(find or []):
        raise InputError("--find names a figure twice; repeat the command for the second value")
    result = miniorbit.sweep(
        shared.scenario_from(scenario, settings, seed, duration),
        _split_names(apps),
        out=out,
        vary=choices,
        seeds=seeds,
        engine=engine,
        jobs=jobs,
        scheduler=scheduler,
        progress=lambda what, done, total: print(f"[{done}/{total}] {what}", file=sys.stderr),
        find=targets,
        resolution=resolution,
        bound=bound,
        **options,
    )
    if targets:
        show_found(result.folder, result.found)
    else:
        show_sweep(result.folder, result.rows, varied_keys(result.rows[0]))
    if failed := result._failed:
        causes = "".join(f"\n{row['folder']}: {row['error']}" for row in failed[:5])
        raise RunError(f"{len(failed)} of {len(result.rows)} runs failed:{causes}")


def repeat(run: Annotated[Path, Argument(metavar="RUN")], out: shared.Out = None) -> None:
    """Run again what a run folder holds. An emulation's programs run again too, as root."""
    with progress_display(load_run(run).scenario.run_s) as progress:
        again = miniorbit.repeat(run, out=out, progress=progress)
    _finish([again])


def execute(
    run: Annotated[str, Argument(metavar="RUN", help="The folder of a running emulation.")],
    command: Annotated[list[str], Argument(metavar="[HOST] COMMAND...")],
) -> None:
    """Run a command in a running emulation: beside the switches, or on a host."""
    if sys.platform != "linux":
        raise InputError(NEEDS_LINUX)
    importlib.import_module("miniorbit.topology.sandbox.exec_command").exec_in_run(run, command)


def run_on_host(
    scenario: shared.ScenarioName,
    command: Annotated[list[str], Argument(metavar="HOST COMMAND...")],
    beside: Annotated[
        list[str] | None,
        Option(metavar="'HOST COMMAND'", help="Start this first, such as a server. Repeatable."),
    ] = None,
    app: shared.AppNames = None,
    backend: shared.Backend = "auto",
    out: shared.Out = None,
    seed: shared.Seed = None,
    settings: shared.Settings = None,
    clock: shared._Clock = "auto",
) -> None:
    """Start an emulation, run one program on a host, and stop. Put options before SCENARIO."""
    try:
        others = [shlex.split(line) for line in beside or ()]
    except ValueError as error:
        raise InputError(f"--beside: {error}") from None
    loaded = shared.scenario_from(scenario, settings, seed)
    status = miniorbit.run_program(
        loaded, command, _one_app(app), beside=others, out=out, backend=backend, clock=clock
    )
    if status:
        raise RunError(f"{command[1]} ended with status {status}")


def _emulator_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Pick the emulator's options out of a command's arguments."""
    return {
        name: default if arguments[name] is None else arguments[name]
        for name, default in EMULATOR_DEFAULTS.items()
    }


def _options_for(engine: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The emulator's options, if that is the engine. The simulator refuses any that is given."""
    options = _emulator_options(arguments)
    for name, default in EMULATOR_DEFAULTS.items():
        if engine == "simulate" and options[name] != default:
            flag = name.replace("_", "-").replace("options", "option")
            raise InputError(f"--{flag} is for --engine emulate")
    return options if engine == "emulate" else {}


def _one_app(names: list[str] | None) -> str | list[str]:
    """Turn the `--app` options into the API's `app` argument: a name, or a list of several."""
    return names if names and len(names) > 1 else (names or ["idlb"])[0]


def _split_names(apps: str) -> list[str]:
    return [name.strip() for name in apps.split(",") if name.strip()]


def _finish(runs: Sequence[Run], *, compared: bool = False) -> None:
    """Print the results, and raise RunError if the last run failed."""
    show_runs(runs, runs[0].folder.parent if compared else runs[0].folder)
    if error := runs[-1].summary["error"]:
        raise RunError(error)
