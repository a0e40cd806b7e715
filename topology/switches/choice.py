"""Picks the back end for a run, or says why the run cannot start on this machine."""

from typing import NamedTuple

from miniorbit.errors import InputError, suggest
from miniorbit.routing.knowledge import labels_fit_a_vlan_tag
from miniorbit.scenario.constellation import MAX_SATELLITES as MAX_SATELLITES
from miniorbit.world import World

from ..options import Options
from ..sandbox.machine import checks, kernel_problem
from .backend import Backend
from .kernel import KernelBackend
from .userspace import AFXDP, VHOST_USER, UserspaceBackend, VhostUserBackend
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
    """Like `choose_backend`, with the reason. But a capture of a link needs the AF_XDP trunk,
    because tcpdump cannot listen to shared memory."""
    backend, reason = choose_backend(world, options.backend, options.trunk), "as asked"
    if backend is VhostUserBackend and options.captures_links:
        if options.trunk == VHOST_USER:
            raise InputError(f"--capture of a link needs --trunk {AFXDP}; leave --trunk out")
        backend = UserspaceBackend
    if options.backend == options.trunk == "auto":
        reason = (
            why_not_kernel(world) or "the kernel has the modules, and the constellation is small"
        )
    if options.trunk == "auto" and backend is UserspaceBackend:
        reason += f"; {AFXDP} trunk: {vhost_user_problem() or 'a link is captured'}"
    return Choice(backend, reason)
