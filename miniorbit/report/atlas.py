"""Prepares the data of the report's animated world map, as snapshots that replay.js plays."""

import copy
import math
from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.measurements import load_interval_s
from miniorbit.report._paths import Paths
from miniorbit.report.backdrop import (
    FAILED,
    MOST_DOTS,
    OFF,
    backdrop,
    degrees,
    pack,
    place_of,
    seam_deg,
)
from miniorbit.results._timeline import outages, sendings
from miniorbit.results.actions import _read_actions, orbit_times_s, transfers_by_hand
from miniorbit.results.reading import Run
from miniorbit.space.ports import ISL_PORTS, PORT_NAMES
from miniorbit.world import World

MOST_FRAMES, MOST_POSITIONS = 240, 350_000
MOST_FLOWS = 40
ISL_COLUMNS = {PORT_NAMES[port]: port - 1 for port in ISL_PORTS}


def atlas(runs: dict[str, Run]) -> dict[str, Any] | None:
    """Return the map's data for these runs, given by app, or None if no run has link loads.

    The satellites and terminals are those of the first run. Large arrays are packed for map.js to
    unpack.
    """
    runs = {app: run for app, run in runs.items() if "link_loads" in run.tables}
    if not runs:
        return None
    first = next(iter(runs.values()))
    world, duration_s = World(first.scenario), first.summary["duration_s"]
    runs = {a: r for a, r in runs.items() if r.summary["satellites"] == world.constellation.size}
    constellation = world.constellation
    frames = max(1, min(MOST_FRAMES, MOST_POSITIONS // constellation.size, int(4 * duration_s)))
    times = (np.arange(frames) + 0.5) * duration_s / frames
    flows = _flows(world, times, duration_s, list(runs.values()))
    orbit_times = {app: orbit_times_s(run, times) for app, run in runs.items()}
    states = {app: _link_states(world, run, times, orbit_times[app]) for app, run in runs.items()}
    pairs, paths = [flow["ends"] for flow in flows], {}
    for app, run in runs.items():
        taken = Paths(world, run, pairs)
        paths[app] = [taken.by_snapshot(pair, times, states[app]) for pair in pairs]
    stops = {s for own in paths.values() for flow in own for _, path in flow for s in path or ()}
    shown = {~stop for stop in stops if stop < 0} | {end for pair in pairs for end in pair}
    orbits = {moments.tobytes(): moments for moments in orbit_times.values()}
    return {
        **backdrop(world),
        "times": times.round(3).tolist(),
        "warmup": first.summary.get("warmup_s", 0),
        "orbits": [_orbits(world, moments) for moments in orbits.values()],
        "ground": _ground(world, next(iter(orbits.values())), shown),
        "flows": flows,
        "apps": [
            {
                "name": app,
                "orbits": list(orbits).index(orbit_times[app].tobytes()),
                "links": pack(states[app], "u1"),
                "loads": pack(_loads(run, times), "u1"),
                "paths": paths[app],
            }
            for app, run in runs.items()
        ],
    }


def _orbits(world: World, times: Floats) -> dict[str, Any]:
    """Return the satellites' places and the seam. Runs share them, unless one has been paused."""
    places = np.array([degrees(world.ephemeris.positions_km(t)) for t in times])
    return {"positions": pack(places * 100, "<i2"), "seam": [seam_deg(world, t) for t in times]}


def _link_states(world: World, run: Run, times: Floats, orbit_times: Floats) -> Any:
    """Return each link's state by snapshot, satellite and port: 0 for up, OFF or FAILED."""
    ephemeris, constellation = world.ephemeris, world.constellation
    states = np.array([OFF * ~ephemeris.links(int(t / ephemeris.step_s)).up for t in orbit_times])
    real = outages(world.outages, _read_actions(run), run.summary["engine"])
    for from_s, until_s, kind, subject in real:
        during = (from_s <= times) & (times < until_s)
        near, fars = subject[0], list(subject[1:])
        for far in list(constellation.wiring[near]) if kind == "satellite" else fars:
            for one, other in ((near, far), (far, near)):
                states[during, one, constellation.wiring[one][other] - 1] = FAILED
    return states


def _loads(run: Run, times: Floats) -> Any:
    """Return each link's load in percent, by snapshot, satellite and port.

    A sample in link_loads.csv covers the time since the previous sample.
    """
    table = run.tables["link_loads"]
    step_s = load_interval_s(run.scenario.run_s)
    samples = np.zeros((int(run.summary["duration_s"] / step_s) + 2, run.summary["satellites"], 4))
    column = np.array([ISL_COLUMNS.get(port, -1) for port in table["port"]], np.int64)
    sample = np.rint(np.array(table["time_s"]) / step_s).astype(np.int64) - 1
    kept = (column >= 0) & (sample < len(samples))
    satellite, load = np.array(table["satellite"], np.int64), np.array(table["load"])
    samples[sample[kept], satellite[kept], column[kept]] = np.minimum(100 * load[kept], 100)
    return samples[
        np.minimum(times / step_s, sample.max(initial=0))
        .astype(np.int64)
        .clip(max=len(samples) - 1)
    ]


def _flows(world: World, times: Floats, duration_s: float, runs: list[Run]) -> list[dict[str, Any]]:
    """Choose the flows that the map offers: named flows and pings, then a sample of sessions."""
    terminals, plan = world.terminals, world.sessions
    spans: dict[tuple[int, int], tuple[float, float]] = {}
    for run in runs:
        for sending in sendings(world, _read_actions(run), run.summary["engine"]):
            if sending.start_s < duration_s:
                from_s, until_s = spans.get(sending.ends, (math.inf, 0))
                spans[sending.ends] = min(from_s, sending.start_s), max(until_s, sending.end_s)
    by_hand = {ends for run in runs for ends, _, _ in transfers_by_hand(run)}
    seen = np.flatnonzero(
        np.searchsorted(times, plan.start_s + 1) < np.searchsorted(times, plan.end_s)
    )
    for n in seen[:: 1 + len(seen) // MOST_FLOWS]:
        pair = int(plan.source[n]), int(plan.destination[n])
        spans.setdefault(pair, (float(plan.start_s[n]), float(plan.end_s[n])))
    return [
        {"name": " to ".join(terminals.names[end] for end in ends), "ends": ends, "span": span}
        for n, (ends, span) in enumerate(spans.items())
        if n < 2 * MOST_FLOWS or ends in by_hand
    ]


def _ground(world: World, times: Floats, wanted: set[int]) -> dict[int, Any]:
    """Return each terminal's name, kind and track: one place, or one per snapshot if it moves."""
    terminals = copy.copy(world.terminals)
    numbers = sorted({*range(min(terminals.nodes, MOST_DOTS)), *terminals.pops.tolist(), *wanted})
    moving = sorted(
        set(terminals.moving[:100].tolist()) | (set(terminals.moving.tolist()) & wanted)
    )
    places = {n: [place_of(terminals, n)] for n in numbers}
    tracks: dict[int, list[list[float]]] = {n: [] for n in moving}
    for time_s in times if moving else ():
        terminals.move(world.ephemeris.orbit_s(time_s) - world.ephemeris.orbit_s(0))
        for number, track in tracks.items():
            track.append(place_of(terminals, number))
    return {n: [terminals.names[n], terminals.kinds[n], tracks.get(n, places[n])] for n in numbers}
