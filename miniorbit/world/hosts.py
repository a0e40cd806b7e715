"""Chooses the terminals that are hosts: those that can send pings and flows."""

from miniorbit.world.world import World

INTERACTIVE_GATEWAYS = 50  # with at most this many gateways, a user gets them all as hosts
_INTERACTIVE_COMPUTERS = 500  # the same for the computers on board


def default_hosts(world: World) -> list[int]:
    """The terminals that run programs: sites, PoPs, and whatever the traffic names."""
    transfers = [*world.flows, *world.scenario.traffic.pings]
    named = [name for transfer in transfers for name in (transfer.source, transfer.destination)]
    named += [program.host for program in world.scenario.traffic.programs]
    always = [*world.terminals.sites.tolist(), *world.terminals.pops.tolist()]
    return sorted({*always, *map(world.terminals.number, named)})


def interactive_hosts(world: World) -> list[int]:
    """The hosts of a run with a prompt, a script or a live view.

    They include the gateways and the satellites' computers, unless those are too many.
    """
    gateways = world.terminals.gateways.tolist()
    visible = world.terminals.distinct().keys() & gateways
    extra = visible if len(gateways) <= INTERACTIVE_GATEWAYS else ()
    return sorted({*default_hosts(world), *extra, *_interactive_computers(world)})


def _interactive_computers(world: World) -> list[int]:
    computers: list[int] = world.terminals._computers.tolist()
    return computers if len(computers) <= _INTERACTIVE_COMPUTERS else []
