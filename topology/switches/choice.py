"""Picks the back end for a run, or says why the run cannot start on this machine."""

from typing import NamedTuple

from miniorbit.errors import InputError, caution, suggest
from miniorbit.routing.interface.knowledge import labels_fit_a_vlan_tag
from miniorbit.scenario.constellation import MAX_SATELLITES as MAX_SATELLITES
from miniorbit.world import World

from ..options import Options
from ..sandbox import _preload
from ..sandbox.machine import checks, kernel_problem
from ._versions import polling_problem
from .backend import Backend
from .kernel import KernelBackend
from .userspace import _PACKET_SOCKET, AFXDP, VHOST_USER, UserspaceBackend, VhostUserBackend
from .vhost_user import vhost_user_problem

BACKENDS = ("auto", "kernel", "userspace")
TRUNKS = ("auto", VHOST_USER, AFXDP)
MAX_HOSTS = 500
MOST_ON_KERNEL = 150
"""The kernel back end has all bridges in one daemon, and runs a tc command for each link at each
update. Both grow with the constellation, and it has been run only on small ones."""


class Choice(NamedTuple):
    """A back end, and why it was picked."""

    backend: type[Backend]
    reason: str


def choose_backend(world: World, name: str, trunk: str = "auto") -> type[Backend]:
    """Raises InputError, with every reason, if the world cannot be emulated here."""
    if name not in BACKENDS:
        raise InputError(f"there is no back end '{name}'; {suggest(name, BACKENDS)}")
    if not labels_fit_a_vlan_tag(world.clusters):
        raise InputError("clusters: a VLAN tag has too few bits for their labels; try another size")
    if len(world.terminals.sites) + len(world.terminals.pops) > MAX_HOSTS:
        raise InputError(
            f"ground.sites: each is a host, and the emulator takes at most {MAX_HOSTS}; "
            "list the others in ground.terminals_file"
        )
    if problems := [check.problem for check in checks() if check.problem]:
        raise InputError("; also, ".join(problems))

    if name == "kernel" and (problem := kernel_problem()):
        raise InputError(f"--backend kernel: {problem}; use --backend userspace, or the Vagrant VM")
    if trunk not in TRUNKS:
        raise InputError(f"there is no trunk '{trunk}'; {suggest(trunk, TRUNKS)}")
    if name == "kernel" and trunk != "auto":
        raise InputError("--trunk is for the userspace back end")
    if trunk == VHOST_USER and (problem := vhost_user_problem()):
        raise InputError(f"--trunk {trunk}: {problem}")
    if trunk == AFXDP and (problem := polling_problem()):
        raise InputError(f"--trunk {trunk}: {problem}; leave --trunk out")
    if name == "kernel" or (name == trunk == "auto" and not why_not_kernel(world)):
        return KernelBackend
    return UserspaceBackend if trunk == AFXDP or vhost_user_problem() else VhostUserBackend


def why_not_kernel(world: World) -> str | None:
    """Why `auto` does not pick the kernel back end for this world, or None if it does."""
    if world.constellation.size > MOST_ON_KERNEL:
        return f"the kernel back end is meant for at most {MOST_ON_KERNEL} satellites"
    if world.scenario.relays:
        return "the kernel back end cannot record paths that pass gateways"
    return kernel_problem()


def choose(world: World, options: Options) -> Choice:
    """Like `choose_backend`, with the reason. But a clock that waits needs the userspace back end,
    and a capture of a link needs the AF_XDP trunk, because tcpdump cannot hear shared memory."""
    for_clock = options.backend == "auto" and _clock_needs_userspace(world, options)
    name = "userspace" if for_clock else options.backend
    backend, reason = choose_backend(world, name, options.trunk), "as asked"
    if backend is VhostUserBackend and options.captures_links:
        if options.trunk == VHOST_USER:
            raise InputError(f"--capture of a link needs --trunk {AFXDP}; leave --trunk out")
        backend = UserspaceBackend
    if options.backend == options.trunk == "auto":
        reason = why_not_kernel(world) or (
            "only there can the clock wait"
            if for_clock
            else "the kernel has the modules, and the constellation is small"
        )
    if backend is UserspaceBackend and (problem := polling_problem()):
        reason += f"; {_PACKET_SOCKET} trunk: {problem}"
    elif options.trunk == "auto" and backend is UserspaceBackend:
        reason += f"; {AFXDP} trunk: {vhost_user_problem() or 'a link is captured'}"
    return Choice(backend, reason)


def _clock_problem() -> str | None:
    """Why no clock can wait on this machine, or None if one can."""
    if all(map(_preload.built_library, _preload.SOURCES)):
        return None
    return "its libraries were not built; install gcc, then install miniorbit again"


def _clock_needs_userspace(world: World, options: Options) -> bool:
    """Whether `--backend auto` should pass over the kernel back end, whose tc cannot wait.

    The kernel's TCP and a controller outside the run cannot wait either. With those, a small
    constellation is better off on the kernel back end, which needs less processor time.
    """
    if options.clock != "auto":
        return options.clock == "waiting"
    cannot_wait = options.controller or any(flow.protocol == "tcp" for flow in world.flows)
    return options.slowdown == 1 and not cannot_wait and not _clock_problem()


def _choose_clock(options: Options, backend: type[Backend]) -> str:
    """Returns `waiting` or `steady`. Raises InputError if the clock that was asked for is not to
    be had."""
    if options.clock == "waiting" and backend is KernelBackend:
        raise InputError("--clock waiting needs --backend userspace, because tc cannot wait")
    if options.clock == "waiting" and (problem := _clock_problem()):
        raise InputError(f"--clock waiting: {problem}")
    if options.clock != "auto":
        return options.clock
    if backend is KernelBackend or options.slowdown != 1:
        return "steady"
    if problem := _clock_problem():
        caution(f"the clock is steady, and cannot wait for the machine: {problem}")
    return "steady" if problem else "waiting"
