"""The emulator as an engine: runs a world's traffic and returns what was measured."""

import shutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from miniorbit.apps import App
from miniorbit.arrays import Bools
from miniorbit.errors import InputError, InputWarning, RunError, caution, note, suggest
from miniorbit.measurements import Measurements, Progress, quiet
from miniorbit.probe import Watcher
from miniorbit.scenario._programs import listing
from miniorbit.scenario.load import complaint
from miniorbit.world import World
from miniorbit.world.hosts import default_hosts, interactive_hosts

from ._onboard import check_cpu_share, warn_of_missing_computers
from ._routers.checks import check_routers, for_routers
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
from .sandbox.wrappers import _is_program
from .switches._in_view import first_switches, has_many_bent_pipes
from .switches.backend import Backend
from .switches.choice import Choice, _choose_clock, choose
from .topo import host_names
from .traffic._programs import check_programs
from .traffic.schedule import Traffic

_ATTACHED = "_attached"
"""Among the settings: how many of the last programs are those of `miniorbit run`."""


def check(world: World, app: App, **settings: Any) -> None:
    """Raises InputError if this run cannot start here."""
    if world.sessions._is_tcp.any():
        cause = "TCP sessions run only in the simulator; on real switches, use traffic.flows"
        raise complaint(world.scenario, ("traffic", "session_protocol"), cause)
    options, (backend, _) = _options(world, app, settings)
    hosts = host_names(world, _hosts(world, interactive=options.cli))
    for target in options.capture:
        find_target(world, hosts, target)
    if options.capture and not shutil.which("tcpdump", path=search_path()):
        raise InputError("--capture needs tcpdump: apt install tcpdump")
    options.controller_address()
    check_open_files(world.constellation.size, world.clusters.count)
    if app._protocol:
        check_routers(world, app._protocol, options)
    _, facts = inspect_app(world, app, options)
    check_congestion_control(world)
    check_cpu_share(world, options.slowdown)
    check_programs(world.scenario, attached=(attached := settings.get(_ATTACHED, 0)))
    if len(programs := world.scenario.traffic.programs) > attached:
        note(listing(programs[: len(programs) - attached]))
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
    size = world.constellation.size
    if not isinstance(started := _first_switches(world, app, options, backend), str):
        size = int(started.sum())
    if (expected := estimate(world, app, backend, size)).slowdown > options.slowdown:
        warnings.warn(
            f"this machine will probably fall behind: {app.name} on {size:,} "
            f"switches, with up to {round(expected.hops_per_s, -3):,.0f} hops a second, needs "
            f"about --slowdown {expected.slowdown:g}; --slowdown auto picks that",
            InputWarning,
            stacklevel=2,
        )


def check_commands(world: World, commands: Sequence[Sequence[str]]) -> None:
    """Raises InputError unless each command is a host's name, and then a program that exists."""
    hosts = _hosts_by_name(world)
    for words in commands:
        if len(words) < 2:
            raise InputError(f"'{' '.join(words)}': give a host, and then a program")
        if words[0] not in hosts:
            raise InputError(f"there is no host '{words[0]}'; {suggest(words[0], hosts)}")
        if not _is_program(words[1], search_path()):
            raise InputError(f"there is no program '{words[1]}'")


def _hosts_by_name(world: World) -> dict[str, int]:
    """The terminal of each host that a command may name."""
    return {name: n for n, name in host_names(world, _hosts(world, interactive=True)).items()}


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
            while not (
                options.cli or traffic._programs_have_ended_run or probe._wait_for_end(0.25)
            ):
                progress(label, min(emulation.clock.now(), world.scenario.run_s))
        except KeyboardInterrupt:
            if settings.get(_ATTACHED):  # Ctrl-C is the usual way to end the user's program
                traffic._interrupt_programs()
            else:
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
    started = _first_switches(world, app, options, backend, by_hand=bool(for_script or watcher))
    if isinstance(started, str) and has_many_bent_pipes(world):
        note(f"all {size:,} switches are started, and not only those in view, because {started}")
    some = None if isinstance(started, str) else started.copy()
    count = size if some is None else f"{some.sum()} of {size}"
    routers = " and their routers" * bool(app._protocol)
    progress(f"starting {count} switches{routers}{pace} ({backend.name} back end: {why})", 0)
    hosts = _hosts(world, interactive=interactive or watcher is not None)
    if interactive or watcher or world.scenario.traffic.programs:
        warn_of_missing_computers(world)
    emulation = Emulation(
        *(world, app, backend, logs, options, hosts),
        backend_reason=why,
        _started=some,
        _by_hand=interactive,
    )
    with emulation, allow_exec(emulation):
        for cluster, url in enumerate(emulation.net.rest_urls):
            print(f"REST interface of controller {cluster}: {url}", file=sys.stderr, flush=True)
        attached = settings.get(_ATTACHED, 0)
        traffic = Traffic(
            emulation, logs, may_give_up=not (interactive or attached), _attached=attached
        )
        probe = EmulationProbe(emulation, traffic, app.policy(), endless=interactive)
        probe.ends_s = max([probe.ends_s, *(program.last_s for program in traffic._programs)])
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
    settings = {key: value for key, value in settings.items() if key != _ATTACHED}
    is_auto = settings.get("slowdown") == "auto"
    options = Options(**{k: v for k, v in settings.items() if k != "slowdown" or not is_auto})
    if is_auto and options.clock == "auto":
        options = replace(options, clock="steady")
    choice = for_routers(world, app.name, options) if app._protocol else choose(world, options)
    options = replace(options, clock=_choose_clock(options, choice.backend))
    if is_auto:
        options = replace(options, slowdown=float(estimate(world, app, choice.backend).slowdown))
    return options, choice


def _hosts(world: World, *, interactive: bool) -> list[int]:
    is_open = interactive or world.scenario.traffic.programs  # a program may talk to any host
    return interactive_hosts(world) if is_open else default_hosts(world)


def _first_switches(
    world: World, app: App, options: Options, backend: type[Backend], *, by_hand: bool = False
) -> Bools | str:
    """The satellites whose switches are started before time 0. Or why all are."""
    if not has_many_bent_pipes(world):
        return "the satellites have links, or are few"
    if by_hand or options.cli:
        return "a prompt, a script or a live view may use any"
    if options.controller or app.ryu_parts or inspect_app(world, app, options)[1].observes_links:
        return "an ordinary Ryu app may expect them"
    if app._protocol:
        return "each has a router"
    if options.captures_links:
        return "a link is captured"
    return first_switches(world) if backend.stamps_paths else "the back end is kernel"
