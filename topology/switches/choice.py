"""Picks the back end for a run, or says why the run cannot start on this machine."""

from miniorbit.errors import InputError, suggest
from miniorbit.routing.actions import MAX_LABEL
from miniorbit.world import World

from ..sandbox.machine import checks, kernel_problem
from .backend import Backend
from .kernel import KernelBackend
from .userspace import UserspaceBackend

MAX_SATELLITES = MAX_LABEL - 2  # a label must be able to name any satellite
BACKENDS = ("auto", "kernel", "userspace")
MAX_HOSTS = 500


def choose_backend(world: World, name: str) -> type[Backend]:
    """Raises InputError, with every reason, if the world cannot be emulated here."""
    if name not in BACKENDS:
        raise InputError(f"there is no back end '{name}'; {suggest(name, BACKENDS)}")
    if world.constellation.size > MAX_SATELLITES:
        raise InputError(f"the emulator takes at most {MAX_SATELLITES:,} satellites")
    if len(world.terminals.sites) > MAX_HOSTS:
        raise InputError(
            f"ground.sites: each is a host, and the emulator takes at most {MAX_HOSTS}; "
            "list the others in ground.terminals_file"
        )
    if problems := [check.problem for check in checks() if check.problem]:
        raise InputError("; also, ".join(problems))

    if name == "kernel" and (problem := kernel_problem()):
        raise InputError(f"--backend kernel: {problem}; use --backend userspace, or the Vagrant VM")
    return UserspaceBackend if name == "userspace" or kernel_problem() else KernelBackend
