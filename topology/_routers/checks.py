"""What a run with routers needs of the machine, the options and the scenario."""

import resource
from dataclasses import replace

from miniorbit.errors import InputError, caution
from miniorbit.scenario.load import complaint
from miniorbit.world import World

from ..options import Options
from ..sandbox import _preload
from ..switches.choice import Choice, choose
from .configuration import render
from .daemons import PACKAGES, PROGRAMS, find_program
from .design import HOP_COST, design_for

MOST_ROUTERS = {"bird": 3500, "frr": 600}  # the clock can wait for about 4,000 threads
FILES_PER_ROUTER, SPARE_FILES = 11, 200
MANY_ROUTES = 500_000
FASTEST_ORBITS = 10


def daemon_problem(daemon: str) -> str | None:
    """Why `bird` or `frr` cannot run on this machine, or None if it can."""
    if missing := [name for name in PROGRAMS[daemon] if not find_program(name)]:
        advice = f"scripts/setup.sh --routers installs {PACKAGES[daemon]}, and starts no service"
        return f"cannot find {', '.join(missing)}; {advice}"
    if not _preload.built_library(_preload.ROUTER_LINK):
        return "the clock's library was not built; install gcc, then install miniorbit again"
    return None


def for_routers(world: World, name: str, options: Options) -> Choice:
    """Like `choose`. But the routers' packets need links that the shaper makes."""
    if options.backend == "kernel":
        raise InputError(f"--backend kernel cannot run {name}; use --backend userspace")
    if options.backend != "auto":
        return choose(world, options)
    backend, reason = choose(world, replace(options, backend="userspace"))
    return Choice(backend, reason.replace("as asked", "routers need it"))


def check_routers(world: World, protocol: str, options: Options) -> None:
    """Raises InputError if these routers cannot start, and warns of what they will not honour."""
    design, size = design_for(world, protocol), world.constellation.size
    if problem := daemon_problem(design.daemon):
        raise InputError(f"{protocol}: {problem}")
    for_controllers = [*options.ryu_arguments, *["--ryu"] * bool(options.ryu)]
    for flag, is_given in (
        ("--keep-going", options.keep_going),
        ("--follow-hosts", options.follow_hosts),
    ):
        for_controllers += [flag] * is_given
    if for_controllers:
        raise InputError(f"{for_controllers[0].partition('=')[0]}: {protocol} has no controllers")
    if size > (most := MOST_ROUTERS[design.daemon]):
        raise InputError(
            f"{protocol}: {design.daemon} runs on at most {most:,} satellites, not {size:,}"
        )
    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if (needed := FILES_PER_ROUTER * size + SPARE_FILES) > allowed:
        raise InputError(
            f"{size:,} routers need {needed:,} open files in one process, but the limit is "
            f"{allowed:,}; raise it with `ulimit -Hn {needed}`, or with a container's --ulimit"
        )
    for satellite in range(size):
        render(design, satellite, [HOP_COST] * 4)
    _warn(world, protocol)


def _warn(world: World, protocol: str) -> None:
    scenario, notes = world.scenario, dict[tuple[str, ...], str]()
    if protocol == "isis" and scenario.routers.backbone_planes:
        notes["routers", "backbone_planes"] = "has no effect under isis, which runs in one area"
    if any(outage.kind == "controller" for outage in world.outages):
        notes["failures",] = f"those of controllers have no effect under {protocol}"
    routing = scenario.routing
    for key in ("control_rate_mbps", "control_loss", "compute_ms"):
        if getattr(routing, key):
            notes["routing", key] = f"has no effect under {protocol}, which has no controllers"
    if scenario.motion.orbit_speed > FASTEST_ORBITS:
        notes["motion", "orbit_speed"] = (
            f"does not speed up the timers of {protocol}, so its routes will lag behind the "
            f"orbits; for a fair comparison, set it to {FASTEST_ORBITS} or less"
        )
    if (routes := world.terminals.size * world.constellation.size) > MANY_ROUTES:
        notes["ground", "terminals"] = (
            f"every router has a route to every terminal, and {routes:,} routes will need much "
            "time and memory"
        )
    for place, words in notes.items():
        caution(str(complaint(scenario, place, words)))
