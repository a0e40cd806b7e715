"""The commands that run no traffic."""

import csv
import importlib
import itertools
import json
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import miniorbit
from miniorbit._cores import usable_cores
from miniorbit.api._load import scaled_packets_warning
from miniorbit.cli import options as shared
from miniorbit.cli.display import show_facts, warn
from miniorbit.results.comparison import _on_islands


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Runs, comparisons or sweeps.")],
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="[default: report.html in the first RUN]")
    ] = None,
    measured: Annotated[
        Path | None, Option(metavar="FILE", help="Real pings, to lay over the run's round trips.")
    ] = None,
) -> None:
    """Write one HTML page that shows runs, and works offline."""
    print(miniorbit.write_report(runs, out or runs[0] / "report.html", measured=measured))


def describe(
    scenario: shared.ScenarioName,
    as_json: Annotated[bool, Option("--json", help="Print JSON, with every detail.")] = False,
    settings: shared.Settings = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.html", help="Draw node against phase for each shell.")
    ] = None,
) -> None:
    """Print a scenario's sizes, load, delays, signalling and coverage."""
    facts = miniorbit.describe(shared.scenario_from(scenario, settings), plot=plot)
    if as_json:
        print(json.dumps(facts, indent=2))
    else:
        show_facts(facts)
    if apart_s := facts.get("on_different_islands_s"):
        warn(_on_islands(facts["islands"], apart_s))
    if warning := scaled_packets_warning(facts):
        warn(warning)


def path(
    scenario: shared.ScenarioName,
    source: Annotated[str, Argument(metavar="FROM", help="A site, gateway, city or LAT,LON.")],
    destination: Annotated[str, Argument(metavar="TO")],
    duration: Annotated[float | None, Option(metavar="S", help="[default: the scenario's]")] = None,
    step: Annotated[float | None, Option(metavar="S", help="[default: the scenario's]")] = None,
    settings: shared.Settings = None,
) -> None:
    """Print the least-delay route between two places over time, as CSV."""
    loaded = shared.scenario_from(scenario, settings)
    routes = miniorbit.path(loaded, source, destination, duration_s=duration, step_s=step)
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["time_s", "rtt_ms", "hops", "path"])
    steps = unreachable = 0
    for route in routes:
        steps, unreachable = steps + 1, unreachable + (route.rtt_ms is None)
        hops = sum(type(a) is type(b) is int for a, b in itertools.pairwise(route.stops))
        cells = ("", "") if route.rtt_ms is None else (f"{route.rtt_ms:.6f}", hops)
        stops = (f"[{stop}]" if isinstance(stop, str) else str(stop) for stop in route.stops)
        table.writerow([f"{route.time_s:.12g}", *cells, " ".join(stops)])
    if unreachable:
        warn(f"no route at {unreachable:,} of {steps:,} steps; their rtt_ms is empty")


def doctor() -> None:
    """Say what this machine can run, and how to mend it."""
    machine = importlib.import_module("miniorbit.topology.sandbox.machine")
    print("ok  simulator")
    checks = machine.checks()
    for subject, problem in checks:
        print(f"{'no ' if problem else 'ok '} {subject}" + (f": {problem}" if problem else ""))
    if any(check.problem for check in checks):
        print("\nThis machine cannot yet run the emulator.")
        raise typer.Exit(1)
    problem = machine.kernel_problem()
    print(f"no  kernel back end: {problem}" if problem else "ok  kernel back end")
    switches = "miniorbit.topology.switches"
    no_vhost = importlib.import_module(f"{switches}.vhost_user").vhost_user_problem()
    print(f"no  vhost-user trunk: {no_vhost}" if no_vhost else "ok  vhost-user trunk")
    is_old = importlib.import_module(f"{switches}._versions").polling_problem()
    print(f"no  afxdp trunk: {is_old}" if is_old else "ok  afxdp trunk")
    choice = importlib.import_module(f"{switches}.choice")
    no_waiting = choice._clock_problem()
    print(f"no  waiting clock: {no_waiting}" if no_waiting else "ok  waiting clock")
    routers = importlib.import_module("miniorbit.topology._routers.checks")
    for daemon, use in (("bird", "BIRD, for --app ospf"), ("frr", "FRR, for --app isis")):
        absent = routers.daemon_problem(daemon)
        print(f"no  {use}: {absent}" if absent else f"ok  {use}")
    trunk = "packet socket" if is_old else "afxdp" if no_vhost else "vhost-user"
    cores = usable_cores()
    print(
        f"\nThe emulator will use the userspace back end, with the {trunk} trunk, "
        f"on {cores:g} core{'s' * (cores != 1)}."
    )
    if not problem:
        print(
            f"For up to {choice.MOST_ON_KERNEL} satellites it will use the kernel back end, "
            "if the run has TCP flows, an outside controller or a steady clock."
        )
