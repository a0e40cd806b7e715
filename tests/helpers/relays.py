"""Scenarios whose gateways relay, and the delays of their paths by plain geometry."""

import itertools
import math

import numpy as np
from support import scenario, sites, table

from miniorbit.world import World

LIGHT_KM_PER_MS, FIBRE_KM_PER_MS = 299.792458, 200
LOW = {"pattern": "delta", "planes": 8, "satellites_per_plane": 9, "inclination_deg": 40}
POLAR = {"pattern": "star", "planes": 6, "satellites_per_plane": 10, "inclination_deg": 88}
MOTION = {"orbit_speed": 20, "step_s": 1}


def ping(source, destination, interval_s=0.05):
    return {"source": source, "destination": destination, "interval_s": interval_s}


def two_shells(duration_s, **tables):
    """Only the polar shell reaches `north`."""
    ground = {
        "sites": sites(north=(82, 15), lima=(-12, -77)),
        "gateway_sites": sites(madrid=(40, -4), miami=(26, -80), oslo=(60, 11)),
        "gateway_antennas": 3,
        **tables.pop("ground", {}),
    }
    return scenario(
        duration_s=duration_s,
        constellation={"altitude_km": 1800, "shells": [LOW, POLAR]},
        motion=MOTION,
        ground=ground,
        **{"traffic": {"pings": [ping("north", "lima")]}, **tables},
    )


def bent_pipe(duration_s, isls="none", **tables):
    ground = {
        "sites": sites(dish=(30, -100), ship=(-5, -150)),
        "gateway_sites": sites(near=(31, -98)),
        "gateway_antennas": 2,
        "pops": sites(pop=(33, -90)),
        **tables.pop("ground", {}),
    }
    return scenario(
        duration_s=duration_s,
        constellation={"altitude_km": 1800, "isls": isls, **LOW},
        motion={**MOTION, **tables.pop("motion", {})},
        ground=ground,
        **{"traffic": {"pings": [ping("dish", "pop"), ping("ship", "pop")]}, **tables},
    )


def stops_of(run, source, destination):
    """The time and the stops of each path from one place to another. A gateway is a name."""
    names = run.tables["terminals"]["name"]
    return [
        (
            float(row["time_s"]),
            [names[int(s[1:])] if s[0] == "g" else int(s) for s in row["path"].split()],
        )
        for row in table(run.folder, "paths")
        if (names[int(row["source"])], names[int(row["destination"])]) == (source, destination)
    ]


def one_way_ms(world, stops, time_s):
    """Straight lines to and between satellites, and great circles on the ground."""
    satellites_km, total = world.ephemeris.positions_km(time_s), 0
    for ends in itertools.pairwise(stops):
        near, far = (
            world.terminals.position_km[world.terminals.number(end)]
            if isinstance(end, str)
            else satellites_km[end]
            for end in ends
        )
        if all(isinstance(end, str) for end in ends):
            angle = math.acos(near @ far / np.linalg.norm(near) / np.linalg.norm(far))
            total += 6371 * angle / FIBRE_KM_PER_MS
        else:
            total += math.dist(near, far) / LIGHT_KM_PER_MS
    return total


def rtts_and_geometry(run, source, destination):
    """A row for each answered ping: its round trip, and that of the paths that it took."""
    world, rows = World(run.scenario), []
    ways = [(a, stops_of(run, a, b), b) for a, b in itertools.permutations((source, destination))]
    for row in table(run.folder, "pings"):
        if row["source"] == source and row["rtt_ms"]:
            time_s, geometry_ms = float(row["time_s"]), 0
            for start, paths, end in ways:
                at_s = time_s + geometry_ms / 1000
                stops = next((s for since, s in paths[::-1] if since <= at_s + 0.005), paths[0][1])
                geometry_ms += one_way_ms(world, [start, *stops, end], at_s)
            rows.append((float(row["rtt_ms"]), geometry_ms))
    return np.array(rows).T
