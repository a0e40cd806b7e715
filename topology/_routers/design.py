"""Works out a scenario's routers: their daemon, template and areas, and their links' costs."""

from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.files.text import read_text
from miniorbit.scenario._routers import Routers
from miniorbit.scenario.load import complaint
from miniorbit.space.graph import link_matrix
from miniorbit.world import World

from .configuration import Design

HOP_COST, COST_PER_MS = 10, 100
LAST_RESORT = 65_535  # OSPF's highest cost


def design_for(world: World, protocol: str) -> Design:
    """Raises InputError if the template cannot be read, or the areas do not fit."""
    keys = world.scenario.routers
    daemon = keys.ospf_daemon if protocol == "ospf" else "frr"
    own = keys.ospf_template if protocol == "ospf" else keys.isis_template
    file = Path(own) if own else Path(__file__).with_name(f"{daemon}-{protocol}.j2")
    template = read_text(file, world.scenario.encoding if own else None)
    areas = _areas(world) if protocol == "ospf" else [0] * world.constellation.size
    timers, neighbours = (keys.hello_s, keys.dead_s), world.constellation.neighbour_lists
    return Design(protocol, daemon, template, str(file), *timers, neighbours, areas)


def _areas(world: World) -> list[int]:
    """The middle planes of each shell are the backbone, and each piece of the rest is an area.

    Every border router then lies on a ring of the backbone, whose links are never shut down. A
    border router that lost the backbone would discard the packets for other areas.
    """
    constellation, wanted = world.constellation, world.scenario.routers.backbone_planes
    outside = np.zeros(constellation.size, bool)
    if wanted is None:
        return [0] * constellation.size
    for shell in range(len(constellation.parts)):
        members = constellation.shell == shell
        planes = np.unique(constellation.plane[members])
        middle = planes[max(0, len(planes) - wanted) // 2 :][:wanted]
        outside |= members & ~np.isin(constellation.plane, middle)
    if not outside.any():
        cause = "leaves no plane outside the backbone; lower it, or leave it out for one area"
        raise complaint(world.scenario, ("routers", "backbone_planes"), cause)
    pieces = islands(world, outside[:, None] & outside[constellation.neighbours])
    areas = np.zeros(constellation.size, np.int64)
    areas[outside] = 1 + np.unique(pieces[outside], return_inverse=True)[1]
    return list(areas.tolist())


def islands(world: World, links: Bools) -> Ints:
    """By satellite: a number that it shares with all that it reaches over these links."""
    usable = links & (world.constellation.neighbours >= 0)
    matrix = link_matrix(world.constellation, np.where(usable, 1.0, np.inf))
    numbers: Ints = connected_components(matrix)[1]
    return numbers


def link_costs(keys: Routers, delay_ms: Floats, closing: Bools, before: Ints | None) -> Ints:
    """The cost of each link. A link that is `closing` will soon be shut down.

    A delay's cost stays as it was `before` until it is wrong by more than the tolerance, because
    every change is flooded to all routers.
    """
    costs = np.full(delay_ms.shape, HOP_COST)
    if keys.metric == "delay":
        exact = np.nan_to_num(delay_ms * COST_PER_MS)
        costs = np.clip(np.rint(exact), 1, LAST_RESORT - 1).astype(np.int64)
        if before is not None:
            is_close = abs(costs - before) <= keys.metric_tolerance * before
            costs = np.where(is_close & (before != LAST_RESORT), before, costs)
    return np.where(closing, LAST_RESORT, costs)
