"""The emulator as an engine: runs a world's traffic and returns what was measured."""

import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from miniorbit.apps import App
from miniorbit.errors import InputError, InputWarning, RunError, caution, suggest
from miniorbit.measurements import Measurements, Progress, quiet
from miniorbit.probe import Watcher
from miniorbit.world import World
from miniorbit.world.hosts import default_hosts, interactive_hosts

from .capacity import estimate
from .control._listening import check_open_files
from .control.inspection import inspect_app, warn_about_discovery
from .control.rest import open_rest_ports
from .emulation import Emulation
from .hosts import check_congestion_control
from .measure.capture import find_target
from .measure.counters import measure
from .network import ConstellationNet
from .options import Options
from .probe import EmulationProbe
from .sandbox.exec_command import allow_exec
from .sandbox.namespaces import search_path
from .switches.choice import Choice, _choose_clock, choose
from .topo import host_names
from .traffic.schedule import Traffic

SERVERS_START_S = 1


def check(world: World, app: App, **settings: Any) -> None:
    """Raises InputError if this run cannot start here."""
    options, (backend, _) = _options(world, app, settings)
    hosts = host_names(world, _hosts(world, interactive=options.cli))
    for target in options.capture:
        find_target(world, hosts, target)
    if options.capture and not shutil.which("tcpdump", path=search_path()):
        raise InputError("--capture needs tcpdump: apt install tcpdump")
    options.controller_address()
    check_open_files(world.constellation.size, world.clusters.count)
    _, facts = inspect_app(world, app, options)
    check_congestion_control(world)
    if facts.rest_port:
        for listener in open_rest_ports(facts.rest_port, world.clusters.count):
            listener.close()
    if options.keep_going and not app.ryu_parts:
        raise InputError("--keep-going is for ordinary Ryu apps; a policy's exception ends the run")
    if options.follow_hosts and len(app.parts) > len(app.ryu_parts):
        caution(f"--follow-hosts has no effect on {app.name}: a policy follows its hosts itself")
    warn_about_discovery(world, app, facts)
    has_tcp = any(flow.protocol == "tcp" for flow in world.flows)
    can_wait = options.clock == "waiting" and not has_tcp and not options.controller
    if settings.get("slowdown") == "auto" or can_wait:
        return
    if (expected := estimate(world, app, backend)).slowdown > options.slowdown:
        warnings.warn(
            f"this machine will probably fall behind: {app.name} on {world.constellation.size:,} "
            f"switches, with up to {round(expected.hops_per_s, -3):,.0f} hops a second, needs "
            f"about --slowdown {expected.slowdown:g}; --slowdown auto picks that",
            InputWarning,
            stacklevel=2,
        )


def check_commands(world: World, commands: Sequence[Sequence[str]]) -> None:
    """Raises InputError unless each command is a host's name, and then a program that exists."""
    hosts = host_names(world, _hosts(world, interactive=True)).values()
    for words in commands:
        if len(words) < 2:
            raise InputError(f"'{' '.join(words)}': give a host, and then a program")
        if words[0] not in hosts:
            raise InputError(f"there is no host '{words[0]}'; {suggest(words[0], hosts)}")
        if not shutil.which(words[1], path=search_path()):
            raise InputError(f"there is no program '{words[1]}'")


def run_commands(
    net: ConstellationNet, beside: Sequence[Sequence[str]], command: Sequence[str]
) -> int:
    """Starts the commands on their hosts, and returns the exit status of the last when it ends."""
    addresses = {host.name: host.IP() for host in net.hosts}

    def start(words: Sequence[str], **options: Any) -> Any:
        arguments = [words[1], *(addresses.get(word, word) for word in words[2:])]
        return net[words[0]].popen(arguments, stdout=None, stderr=None, **options)

    for words in beside:
        start(words)
    net.sleep(SERVERS_START_S * bool(beside) / net.slowdown)
    # In our own process group, it may read the terminal, and gets Ctrl-C.
    program = start(command, stdin=None, process_group=None)
    with suppress(KeyboardInterrupt):
        program.wait()
    try:
        return int(program.wait(SERVERS_START_S))
    except subprocess.TimeoutExpired:
        raise RunError("interrupted") from None


def run(
    world: World,
    app: App,
    logs: Path,
    progress: Progress,
    watcher: Watcher | None = None,
    **settings: Any,
) -> Measurements:
    """Emulates the scenario to its end, or until the prompt is left, and returns the results."""
    outcome: list[Measurements] = []
    with _running(world, app, logs, settings, progress, outcome, watcher) as running:
        emulation, traffic, probe = running
        options = emulation.options
        label = f"running; all switches connected in {emulation.connected_s:.1f} s"
        progress(label, 0)
        try:
            if options.cli:
                from .prompt import Prompt  # it changes the terminal's settings

                Prompt(emulation.net, lambda: traffic.error is not None, world._traffic_ends_s)
            while not options.cli and not probe._wait_for_end(0.25):
                progress(label, min(emulation.clock.now(), world.scenario.run_s))
        except KeyboardInterrupt:
            traffic.error = "interrupted"
    return outcome[0]


@contextmanager
def live(
    world: World,
    app: App,
    logs: Path,
    outcome: list[Measurements],
    watcher: Watcher | None = None,
    **settings: Any,
) -> Iterator[ConstellationNet]:
    """Runs an emulation for the length of a `with` block, and yields its Mininet network.

    The measurements are appended to `outcome` at the end.
    """
    with _running(world, app, logs, settings, quiet, outcome, watcher, for_script=True) as running:
        emulation, traffic, _ = running
        try:
            yield emulation.net
        except BaseException as error:
            traffic.error = traffic.error or f"the script ended with {error!r}"
            raise
    if traffic.error:
        raise RunError(traffic.error)


@contextmanager
def _running(
    world: World,
    app: App,
    logs: Path,
    settings: dict[str, Any],
    progress: Progress,
    outcome: list[Measurements],
    watcher: Watcher | None,
    *,
    for_script: bool = False,
) -> Iterator[tuple[Emulation, Traffic, EmulationProbe]]:
    options, (backend, why) = _options(world, app, settings)
    size, interactive = world.constellation.size, for_script or options.cli
    pace = f" at slowdown {options.slowdown:g}" * (options.slowdown != 1)
    progress(f"starting {size} switches{pace} ({backend.name} back end: {why})", 0)
    hosts = _hosts(world, interactive=interactive or watcher is not None)
    emulation = Emulation(world, app, backend, logs, options, hosts, backend_reason=why)
    with emulation, allow_exec(emulation):
        for cluster, url in enumerate(emulation.net.rest_urls):
            print(f"REST interface of controller {cluster}: {url}", file=sys.stderr, flush=True)
        traffic = Traffic(emulation, logs, may_give_up=not interactive)
        probe = EmulationProbe(emulation, traffic, app.policy(), endless=interactive)
        try:
            with probe.watched_by(watcher) if watcher else nullcontext():
                yield emulation, traffic, probe
        finally:
            end_s = min(emulation.clock.now(), probe.ends_s)
            traffic.finish(end_s)
            outcome.append(measure(emulation, traffic, end_s))


def _options(world: World, app: App, settings: dict[str, Any]) -> tuple[Options, Choice]:
    """Makes the options, with `auto` settled for the slowdown and the clock, and picks the back
    end."""
    is_auto = settings.get("slowdown") == "auto"
    options = Options(**{k: v for k, v in settings.items() if k != "slowdown" or not is_auto})
    if is_auto and options.clock == "auto":
        options = replace(options, clock="steady")
    choice = choose(world, options)
    options = replace(options, clock=_choose_clock(options, choice.backend))
    if is_auto:
        options = replace(options, slowdown=float(estimate(world, app, choice.backend).slowdown))
    return options, choice


def _hosts(world: World, *, interactive: bool) -> list[int]:
    return interactive_hosts(world) if interactive else default_hosts(world)
