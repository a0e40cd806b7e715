"""The facts of a scenario, worked out without running it."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.api._load import offered_load, scaled_packets
from miniorbit.arrays import Floats
from miniorbit.ground.areas import AREAS
from miniorbit.ground.coverage import by_name, uncovered_by_name
from miniorbit.routing.control import signalling
from miniorbit.scenario import Scenario
from miniorbit.scenario._plugin_files import plugin_keys
from miniorbit.scenario.model import PLACE_KINDS
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.fleet import Fleet
from miniorbit.space.ports import FORE, LEFT
from miniorbit.world import World
from miniorbit.world.motion import Motion

SURVEY_STEPS = 120
SHOWN_PLACES = 5


def describe_world(world: World) -> dict[str, Any]:
    """Return a world's sizes, load, delays, signalling and coverage, as a dictionary for JSON.

    Delays and coverage are surveyed over at most the first SURVEY_STEPS steps of the scenario.
    """
    scenario, clusters, constellation = world.scenario, world.clusters, world.constellation
    survey_s = min(scenario.run_s, SURVEY_STEPS * scenario.motion.step_s)
    motion, control_ms = Motion(world), 0.0
    motion._islands.from_s = 0  # the survey covers the warm-up too
    delays: dict[int, list[Floats]] = {FORE: [], LEFT: []}
    while motion.next_s < survey_s:
        if motion.advance():
            for port, seen in delays.items():
                seen.append(motion.link_delay_ms[motion.link_up[:, port - 1], port - 1])
            to_own_controller_ms = motion.control_delay_ms[
                clusters.of, np.arange(constellation.size)
            ]
            control_ms = max(control_ms, float(to_own_controller_ms.max()))
    table = scenario.traffic_table()
    blocked = (constellation.neighbours != NOBODY) & ~world.ephemeris.links(0).up
    return {
        "satellites": constellation.size,
        "planes": constellation.planes,
        "pattern": " and ".join(sorted({_pattern(shell) for shell in constellation.parts})),
        "clusters": clusters.count,
        "controllers": clusters.controller.tolist(),
        "areas": AREAS,
        "terminals": len(world.terminals.users),
        "gateways": len(world.terminals.gateways),
        "sites": len(world.terminals.sites),
        **({"onboard_hosts": count} if (count := len(world.terminals._computers)) else {}),
        "sessions": scenario._session_count + (int((~table.is_tcp).sum()) if table else 0),
        **offered_load(world),
        "duration_s": scenario.run_s,
        "mean_controller_hops": signalling.mean_controller_hops(clusters),
        "signalling_packets_per_update": signalling.idlb_packets_per_update(clusters),
        "signalling_formula": signalling.formula(constellation, clusters),
        "in_plane_delay_ms": _min_and_max(np.concatenate(delays[FORE])),
        "inter_plane_delay_ms": _min_and_max(np.concatenate(delays[LEFT])),
        **scaled_packets(world, motion),
        "max_controller_delay_ms": round(control_ms, 2),
        "in_plane_links_blocked_by_earth": int(blocked[:, FORE - 1].sum()),
        "surveyed_s": survey_s,
        "uncovered_s": uncovered_by_name(motion.handovers, world.terminals, survey_s),
        **_plugin_facts(scenario),
        **_island_facts(motion, survey_s),
        **_relay_facts(world, motion.out_of_reach_s(survey_s)),
        **_first_places(scenario),
        **_fleet_facts(constellation),
        **({"traces": traces} if (traces := world.access._trace_facts) else {}),
    }


def _pattern(shell: Constellation) -> str:
    return "star" if shell.has_seam else "delta"


def _plugin_facts(scenario: Scenario) -> dict[str, Any]:
    """Return the user's own rules, by the keys that name them."""
    files = {dotted: Path(t[key]).name for t, key, dotted in plugin_keys(scenario.model_dump())}
    return {"plugins": files} if files else {}


def _island_facts(motion: Motion, survey_s: float) -> dict[str, Any]:
    """Return the extra facts of a constellation whose links do not join all its satellites."""
    if motion._islands.most == 1:
        return {}
    found = motion._islands.findings(survey_s)
    return {
        "islands": motion._islands.most,
        "on_different_islands_s": found["apart_s"] if found else {},
    }


def _relay_facts(world: World, out_of_reach_s: dict[int, float]) -> dict[str, Any]:
    """Return the extra facts of a scenario whose gateways relay."""
    if not world.scenario.relays:
        return {}
    terminals, constellation = world.terminals, world.constellation
    homes = terminals.home[terminals.sites].tolist() if len(terminals.pops) else []
    shells = []
    for number, shell in enumerate(constellation.parts):
        shells.append(
            {
                "shell": number,
                "first_satellite": constellation.first_satellites[number],
                "satellites": shell.size,
                "planes": shell.planes,
                "altitude_km": round(shell.altitude_km),
                "inclination_deg": round(shell.inclination_deg, 1),
                "isls": int((shell.neighbours != NOBODY).sum()) // 2,
                "clusters": int((world.clusters.shell == number).sum()),
            }
        )
    return {
        "shells_in_use": shells,
        "antennas_per_gateway": terminals.antennas.shape[1],
        "pops": len(terminals.pops),
        "fibres": len(terminals.fibres[2]),
        "fibre_delay_ms": _min_and_max(terminals.fibres[2]),
        "home_pops": {terminals.names[n]: terminals.names[pop] for n, pop in enumerate(homes)},
        "out_of_reach_s": by_name(out_of_reach_s, terminals),
    }


def _min_and_max(values: Floats) -> list[float] | None:
    return [round(float(values.min()), 2), round(float(values.max()), 2)] if len(values) else None


def _first_places(scenario: Scenario) -> dict[str, Any]:
    """Return the first few places of each file, as they were read."""
    facts, ground = {}, scenario.ground
    inline = {"sites": ground.sites, "gateways": ground.gateway_sites, "pops": ground.pops}
    for kind in (kind for kind in PLACE_KINDS if getattr(ground, f"{kind}_file")):
        listed = scenario.places(kind)[len(inline.get(kind, ())) :]
        facts[f"first_{kind}"] = [place._asdict() for place in listed[:SHOWN_PLACES]]
    return facts


def _fleet_facts(constellation: Constellation) -> dict[str, Any]:
    """Return the extra facts of a constellation that was read from an orbits file."""
    if not (fleets := [shell for shell in constellation.parts if isinstance(shell, Fleet)]):
        return {}
    fleet = fleets[0]
    return {
        "objects_in_file": len(fleet.object_names),
        "start_time": fleet.start_time.isoformat(),
        "satellites_in_planes": np.bincount(constellation.plane).tolist(),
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
        "satellite_names": [name for shell in fleets for name in shell.names],
    }
