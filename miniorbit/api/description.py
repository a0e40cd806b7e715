"""The facts of a scenario, worked out without running it."""

from collections import Counter
from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.ground.areas import AREAS
from miniorbit.ground.coverage import seconds_uncovered
from miniorbit.routing import signalling
from miniorbit.scenario import Scenario
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.fleet import Fleet
from miniorbit.space.ports import FORE, LEFT
from miniorbit.world import World
from miniorbit.world.motion import Motion

SURVEY_STEPS = 120
SHOWN_PLACES = 5


def describe_world(world: World) -> dict[str, Any]:
    """Return a world's sizes, delays, signalling and coverage, as a dictionary fit for JSON.

    Delays and coverage are surveyed over at most the first SURVEY_STEPS steps of the scenario.
    """
    scenario, clusters, constellation = world.scenario, world.clusters, world.constellation
    survey_s = min(scenario.run_s, SURVEY_STEPS * scenario.motion.step_s)
    motion, control_ms = Motion(world), 0.0
    delays: dict[int, list[Floats]] = {FORE: [], LEFT: []}
    while motion.next_s < survey_s:
        if motion.advance():
            for port, seen in delays.items():
                seen.append(motion.link_delay_ms[motion.link_up[:, port - 1], port - 1])
            to_own_controller_ms = motion.control_delay_ms[
                clusters.of, np.arange(constellation.size)
            ]
            control_ms = max(control_ms, float(to_own_controller_ms.max()))
    uncovered = seconds_uncovered(motion.handovers, world.terminals.size, survey_s)
    table = scenario.traffic_table()
    blocked = (constellation.neighbours != NOBODY) & ~world.ephemeris.links(0).up
    return {
        "satellites": constellation.size,
        "planes": constellation.planes,
        "pattern": "star" if constellation.has_seam else "delta",
        "clusters": clusters.count,
        "areas": AREAS,
        "terminals": len(world.terminals.users),
        "gateways": len(world.terminals.gateways),
        "sites": len(world.terminals.sites),
        "sessions": scenario.traffic.sessions + (int((~table.is_tcp).sum()) if table else 0),
        "duration_s": scenario.run_s,
        "mean_controller_hops": signalling.mean_controller_hops(clusters),
        "signalling_packets_per_update": signalling.idlb_packets_per_update(clusters),
        "signalling_formula": signalling.formula(constellation, clusters),
        "in_plane_delay_ms": _min_and_max(np.concatenate(delays[FORE])),
        "inter_plane_delay_ms": _min_and_max(np.concatenate(delays[LEFT])),
        "max_controller_delay_ms": round(control_ms, 2),
        "in_plane_links_blocked_by_earth": int(blocked[:, FORE - 1].sum()),
        "surveyed_s": survey_s,
        "uncovered_s": {world.terminals.names[n]: round(s, 3) for n, s in uncovered.items()},
        **_first_places(scenario),
        **_fleet_facts(constellation),
    }


def _min_and_max(values: Floats) -> list[float] | None:
    return [round(float(values.min()), 2), round(float(values.max()), 2)] if len(values) else None


def _first_places(scenario: Scenario) -> dict[str, Any]:
    """Return the first few places of each file, as they were read."""
    facts, kinds = {}, list[Any](["sites", "gateways", "terminals"])
    for kind in (kind for kind in kinds if getattr(scenario.ground, f"{kind}_file")):
        listed = scenario.places(kind)[len(scenario.ground.sites) * (kind == "sites") :]
        facts[f"first_{kind}"] = [place._asdict() for place in listed[:SHOWN_PLACES]]
    return facts


def _fleet_facts(fleet: Constellation) -> dict[str, Any]:
    """Return the extra facts of a constellation that was read from an orbits file."""
    if not isinstance(fleet, Fleet):
        return {}
    return {
        "objects_in_file": fleet.size + len(fleet.left_out),
        "start_time": fleet.start_time.isoformat(),
        "satellites_in_planes": np.bincount(fleet.plane).tolist(),
        "shells": [
            {
                "shell": number,
                "satellites": shell.size,
                "planes": len(shell.planes),
                "is_grid": shell.is_grid,
                "altitude_km": round(shell.altitude_km),
                "inclination_deg": round(shell.inclination_deg, 1),
            }
            for number, shell in enumerate(fleet.shells)
        ],
        "left_out": dict(Counter(reason for _, reason in fleet.left_out).most_common()),
        "left_out_objects": [item._asdict() for item in fleet.left_out],
        "satellite_names": fleet.names,
    }
