"""Whatever fails and returns, in whatever order, every policy ends up delivering again.

Each seed draws a constellation, four sites and a storm of failures. MINIORBIT_CASES sets how many
seeds are tried, or a range such as 100:200.
"""

import itertools
import math
import os

import numpy as np
import pytest
from reachability import Reachability
from support import scenario, sites

import miniorbit
from miniorbit.apps import BUILT_IN
from miniorbit.simulator.run import Simulation
from miniorbit.world import World

SEEDS = range(*map(int, os.environ.get("MINIORBIT_CASES", "25").split(":")))
NAMES = "abcd"
STORM_S, SETTLING_S, END_S = 8, 4, 15


def draw_calm(seed, random):
    """High masks leave gaps in the coverage, and fast orbits bring handovers and shutdowns."""
    slots, star = int(random.integers(7, 13)), random.random() < 0.7
    places = zip(random.uniform(-65, 65, 4), random.uniform(-180, 180, 4), strict=True)
    # Half of the pings run through the storm, and half begin after it.
    starts_s = random.choice([0, STORM_S + SETTLING_S], 6).tolist()
    pings = [
        {"source": a, "destination": b, "interval_s": 0.25, "start_s": start_s}
        for (a, b), start_s in zip(itertools.combinations(NAMES, 2), starts_s, strict=True)
    ]
    return scenario(
        seed=seed,
        duration_s=END_S + 2,
        constellation={
            "pattern": "star" if star else "delta",
            "planes": int(random.integers(4, 9)),
            "satellites_per_plane": slots,
            "altitude_km": 6480 / math.cos(math.pi / slots) - 6378 + random.uniform(500, 1500),
            "inclination_deg": random.uniform(80, 90) if star else random.uniform(50, 70),
            "shutdown_latitude_deg": random.uniform(65, 85),
        },
        clusters={"planes": int(random.integers(1, 5)), "slots": int(random.integers(2, 7))},
        motion={"orbit_speed": float(random.choice([1, 15, 40])), "start_jitter_s": 86_400},
        links={"hop_limit": 100},
        ground={
            "sites": sites(**dict(zip(NAMES, places, strict=True))),
            "terminal_elevation_deg": random.uniform(5, 25),
        },
        traffic={"pings": pings},
    )


def draw_storm(calm, random):
    """Besides random victims, every satellite over one site fails, and often all of them return."""
    world = World(calm)

    def timed(**victim):
        at_s = random.uniform(0, STORM_S - 0.1)
        lasts = "controller" not in victim and random.random() < 0.25
        length = {} if lasts else {"duration_s": random.uniform(0.05, STORM_S - at_s)}
        return {"at_s": at_s, **length, **victim}

    def satellite():
        return int(random.integers(world.constellation.size))

    failures = [timed(satellite=satellite()) for _ in range(random.integers(5))]
    for near in (satellite() for _ in range(random.integers(8))):
        failures.append(
            timed(link=[near, int(random.choice(list(world.constellation.wiring[near])))])
        )
    failures += [
        timed(controller=int(c))
        for c in random.integers(world.clusters.count, size=random.integers(5))
    ]
    blackout, site = timed(), np.full(world.constellation.size, random.integers(4))
    positions_km = world.ephemeris.positions_km(blackout["at_s"])
    overhead = np.flatnonzero(np.isfinite(world.terminals.elevation_sine(site, positions_km)))
    failures += [blackout | {"satellite": int(s)} for s in overhead]
    return miniorbit.load_scenario(calm, {"failures": failures})


def owed_pings(settings):
    """Whether a ping that a pair sends at a time must be answered."""
    reachability = Reachability(World(settings), END_S + 1.5)

    def is_owed(pair, sent_s):
        late = STORM_S + SETTLING_S <= sent_s <= END_S
        return late and reachability.unbroken(pair, sent_s - SETTLING_S, sent_s + 0.9)

    return is_owed


@pytest.fixture(scope="module")
def storms():
    drawn = []
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        drawn.append(
            (settings := draw_storm(draw_calm(seed, random), random), owed_pings(settings))
        )
    return drawn


@pytest.mark.slow
@pytest.mark.parametrize("app", BUILT_IN)
def test_a_few_seconds_after_the_last_event_every_reachable_pair_is_delivered(storms, app):
    policy, owed, unanswered = BUILT_IN[app], 0, {}
    for settings, is_owed in storms:
        if app == "central":  # it has only one controller
            failures = [f.model_dump(exclude_none=True) for f in settings.failures]
            failures = [f | {"controller": 0} if "controller" in f else f for f in failures]
            settings = miniorbit.load_scenario(settings, {"failures": failures, **policy.settings})
        simulation = Simulation(World(settings), policy)
        simulation.run_until(round(settings.run_s * 1e9))
        for ping in simulation.measure().pings:
            pair = NAMES.index(ping.source), NAMES.index(ping.destination)
            for sent_s, rtt_ms in ping.samples:
                owed += is_owed(pair, sent_s)
                if rtt_ms is None and is_owed(pair, sent_s):
                    unanswered.setdefault((settings.seed, pair), []).append(sent_s)
    assert unanswered == {}
    assert owed > 20 * len(storms)
