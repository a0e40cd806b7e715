"""A small network that stands still, and its control delays by plain geometry."""

import itertools
import math

import numpy as np
from scipy.sparse.csgraph import floyd_warshall
from support import scenario, sites

from miniorbit.world import World

LIGHT_KM_PER_MS = 299.792458


def still_grid(duration_s, **tables):
    """48 satellites in four clusters. A thin UDP flow goes from `west` to `east`."""
    flow = {"source": "west", "destination": "east", "protocol": "udp", "rate_mbps": 0.1}
    return scenario(
        duration_s=duration_s,
        constellation={
            "planes": 6,
            "satellites_per_plane": 8,
            "altitude_km": 2500,
            "shutdown_latitude_deg": 90,
        },
        clusters={"planes": 3, "slots": 4},
        motion={"orbit_speed": 0, "start_jitter_s": 0},
        ground={"sites": sites(west=(10, 5), east=(15, 140))},
        **{"traffic": {"flows": [flow]}, **tables},
    )


def delays_ms(world: World, without=()):
    """The least delay between every two satellites, if the link `without` is cut."""
    places, size = world.ephemeris.positions_km(0), world.constellation.size
    direct = np.zeros((size, size))
    for near, far in itertools.permutations(range(size), 2):
        if far in world.constellation.wiring[near] and {near, far} != set(without):
            direct[near, far] = math.dist(places[near], places[far]) / LIGHT_KM_PER_MS
    return floyd_warshall(direct)


def times_ms(run, kind):
    """The convergence time of each change of one kind."""
    table = run.tables["convergence"]
    return [ms for k, ms in zip(table["kind"], table["convergence_ms"], strict=True) if k == kind]


CUT = [47, 46]
"""The last link of the flow's shortest path. Both its ends are in the cluster of satellite 37."""
INGRESS, FIRST_CONTROLLER, LAST_CONTROLLER = 0, 9, 37


def source_routing_ms(world, app):
    """By hand: how long `sspf` or `spf` takes to move the flow after the link CUT has failed."""
    delay = delays_ms(world, without=CUT)
    notice = delay[LAST_CONTROLLER, CUT].min()
    announcement = delay[LAST_CONTROLLER, FIRST_CONTROLLER]
    # Under spf the ingress waits until the controllers on the new path have confirmed their rules.
    confirmation = 2 * delay[FIRST_CONTROLLER, [13, LAST_CONTROLLER]].max() * (app == "spf")
    return notice + announcement + confirmation + delay[FIRST_CONTROLLER, INGRESS]
