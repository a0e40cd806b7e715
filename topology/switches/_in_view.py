"""Finds the switches that can matter, so that a bent pipe's run need not start the others.

A satellite without links to others carries nothing until it rises over a terminal. Its switch is
started a little before that, or never.
"""

import math
from functools import lru_cache

import numpy as np

from miniorbit.arrays import Bools
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import PORTS
from miniorbit.world import World
from miniorbit.world.hosts import default_hosts

from .trunk import TAGS
from .userspace import BRIDGES_PER_DAEMON

FIRST_S, MOST_FIRST_STEPS = 600, 600  # the start covers the run, but no more than this
SPARE_S = 30  # after a run's end, for its last packets
MOST_PLACES = 50  # more places would see too many satellites


def first_steps(world: World) -> int:
    """How many steps the switches that are started before time 0 must serve."""
    seconds = min(world.scenario.run_s, FIRST_S) + SPARE_S
    return min(math.ceil(seconds / world.ephemeris.step_s), MOST_FIRST_STEPS)


def in_view(world: World, step: int) -> Bools:
    """The satellites that a terminal or a gateway sees as a step begins. It can use no other."""
    terminals, ephemeris = world.terminals, world.ephemeris
    places = np.concatenate([terminals.dishes, terminals.antennas[:, 0]])
    positions = world.constellation.positions_km(ephemeris.orbit_s(step * ephemeris.step_s))
    row, satellite = terminals.above_horizon(places, positions)
    seen = np.zeros(len(positions), bool)
    seen[satellite[np.isfinite(terminals.elevation_sine(places[row], positions[satellite]))]] = True
    return seen


def has_many_bent_pipes(world: World) -> bool:
    """Whether the constellation is large, and has no links between its satellites."""
    constellation = world.constellation
    return (
        constellation.size > BRIDGES_PER_DAEMON
        and (constellation.neighbours == NOBODY).all().item()
    )


@lru_cache(1)
def first_switches(world: World) -> Bools | str:
    """The bent pipes whose switches are needed from the start. Or why all are."""
    size = world.constellation.size
    if world.outages:
        return "the scenario has failures"
    if len(world.terminals.moving):
        return "terminals travel"
    if size * PORTS > TAGS:
        return "they are too many for one trunk"
    if len(world.terminals.dishes) + len(world.terminals.gateways) > MOST_PLACES:
        return f"the ground has over {MOST_PLACES} places"
    needed = np.zeros(size, bool)
    needed[world.clusters.controller] = True  # a controller times the switch of its own satellite
    senders = [*default_hosts(world), *world.sessions.source.tolist()]
    needed[world.terminals._carriers[np.isin(world.terminals._computers, senders)]] = True
    for step in range(first_steps(world) + 1):
        needed |= in_view(world, step)
        if needed.sum() > size / 2:
            return "most of them come into view"
    return needed
