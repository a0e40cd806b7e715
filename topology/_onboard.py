"""Checks and sets up what the emulator needs for the satellites' computers."""

from collections.abc import Mapping

from miniorbit.errors import caution
from miniorbit.scenario.load import complaint
from miniorbit.world import World
from miniorbit.world.hosts import _INTERACTIVE_COMPUTERS, _interactive_computers

from .sandbox._cpu_limits import LEAST_SHARE, CpuLimits, Hierarchy, find_hierarchy

SHARE_KEY = ("constellation", "onboard_cpu_share")


def real_cpu_share(world: World, slowdown: float) -> float | None:
    """The share of a core that each computer gets in real time, if there is a limit.

    A slowdown stretches the links' delays, and so it must stretch the computers' work too.
    """
    share = world.scenario.constellation.onboard_cpu_share
    return share / slowdown if share and len(world.terminals._computers) else None


def check_cpu_share(world: World, slowdown: float) -> None:
    """Raises InputError if this machine cannot give the computers their share."""
    if share := real_cpu_share(world, slowdown):
        _hierarchy(world)
        if share < LEAST_SHARE:
            cause = f"divided by the slowdown, it is below Linux's least share of {LEAST_SHARE:g}"
            raise complaint(world.scenario, SHARE_KEY, cause)


def cpu_limits(world: World, host_names: Mapping[int, str]) -> CpuLimits:
    """Makes a cgroup for each computer among these hosts."""
    is_computer = world.terminals._is_computer
    return CpuLimits(_hierarchy(world), [name for n, name in host_names.items() if is_computer[n]])


def warn_of_missing_computers(world: World) -> None:
    """Says so if a run with a prompt, a script, a live view or programs lacks some computers."""
    if (count := len(world.terminals._computers)) > len(_interactive_computers(world)):
        caution(
            f"constellation.onboard_hosts: of the {count:,} computers, only those that the flows, "
            f"pings and programs name are started; list at most {_INTERACTIVE_COMPUTERS} to get all"
        )


def _hierarchy(world: World) -> Hierarchy:
    if (found := find_hierarchy()) is None:
        cause = (
            "needs a writable cgroup with the cpu controller, and there is none here; under "
            "cgroup v2, write +cpu to /sys/fs/cgroup/cgroup.subtree_control"
        )
        raise complaint(world.scenario, SHARE_KEY, cause)
    return found
