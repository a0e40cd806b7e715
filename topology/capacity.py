"""Estimates, before a run, whether this machine can carry it in real time.

The costs were measured on the machine of docs/performance.md. The estimate is rough, so the
verdict at the end of a run has the last word.
"""

import math
import time
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse.csgraph import dijkstra

from miniorbit._cores import usable_cores
from miniorbit.apps import App
from miniorbit.arrays import Floats, Ints
from miniorbit.space.graph import link_matrix
from miniorbit.world import World

from .options import MAX_SLOWDOWN
from .switches.backend import Backend
from .switches.userspace import BRIDGES_PER_DAEMON, VHOST_USER

# The processor time of one hop: in all, and in the shaper, which has only one thread.
SHARED_MEMORY_HOP_S, KERNEL_HOP_S = (1.2e-6, 0.6e-6), (8e-6, 4.5e-6)
WAKING_CORES = 0.05  # for each OVS daemon, whose threads wake a thousand times a second
FULL_DAEMONS, FURTHER_DAEMON = (
    10,
    0.2,
)  # further ones cost this share: see REFRESHES_PER_S in ovs.py
IDLE_SATELLITE = 0.07  # the share of the next two costs that a satellite without traffic causes
RULES_CORES = 0.3 / 1000  # for each satellite, to keep its rules up to date
POLL_S = 0.6e-3  # to poll one satellite; it counts double, since all polls come at the same instant
USABLE = 0.7  # of a core; beyond that, the bursts of work make packets late
REFERENCE_LOOP_S = 0.007  # the costs above go with this time for the loop in `slowness`
SAMPLED_SESSIONS, PEAK_WINDOW_S = 100, 2


@dataclass(frozen=True)
class Estimate:
    """A run's load at its busiest, set against this machine."""

    hops_per_s: float
    """Packets that pass a switch in one second of the scenario."""
    load: float
    """The share of what the machine can do that real time would need. It may exceed 1."""

    @property
    def slowdown(self) -> float:
        """The smallest slowdown that should hold, in steps of a half."""
        return min(max(1, math.ceil(2 * self.load) / 2), MAX_SLOWDOWN)


def estimate(
    world: World, app: App, backend: type[Backend], switches: int | None = None
) -> Estimate:
    """Adds up the work of forwarding and of routing. The traffic of programs is not known.

    `switches` is how many are started, if not all are.
    """
    size, (hops_per_s, on_paths) = switches or world.constellation.size, _peaks(world)
    satellites = min(size, on_paths + IDLE_SATELLITE * size)
    daemons = math.ceil(size / BRIDGES_PER_DAEMON)
    hop_s, engine_hop_s = SHARED_MEMORY_HOP_S if backend.trunk == VHOST_USER else KERNEL_HOP_S
    cores = hops_per_s * hop_s + satellites * RULES_CORES
    cores += min(daemons, FULL_DAEMONS + FURTHER_DAEMON * (daemons - FULL_DAEMONS)) * WAKING_CORES
    if (policy := app.policy()) and policy.monitors != "nothing":
        cores += satellites * POLL_S / world.scenario.routing.update_interval_s
    busiest = max(cores / usable_cores(), hops_per_s * engine_hop_s)
    return Estimate(hops_per_s, busiest * slowness() / USABLE)


def peak_hops_per_s(world: World) -> float:
    """The hops that the sessions and flows ask for in their busiest two seconds."""
    return _peaks(world)[0]


def _peaks(world: World) -> tuple[float, float]:
    """The most hops in a second, and the most switches on the paths of all running traffic."""
    sessions, rates, run_s = world.sessions, world.rates, world.scenario.run_s
    session, start_s, packets = sessions.bursts
    sample = slice(None, None, 1 + len(sessions) // SAMPLED_SESSIONS)
    hops = _hops(world, sessions.source[sample], sessions.destination[sample])
    interval_s = sessions.interval_s[session]
    starts, ends = [start_s], [start_s + packets * interval_s]
    lengths, rates_pps = [np.full(len(session), hops.mean() if len(hops) else 0)], [1 / interval_s]
    fastest_bps = min(rates.isl_bps, rates.uplink_bps, rates.downlink_bps)
    if world.scenario.access.downlink_mbps and world.scenario.access.is_on:
        fastest_bps = min(fastest_bps, 2 * rates.bps(world.scenario.access.downlink_mbps))
    for flow in world.flows:
        source, destination = map(world.terminals.number, (flow.source, flow.destination))
        bps = min(rates.bps(flow.rate_mbps) if flow.rate_mbps else math.inf, fastest_bps)
        packets_per_s = bps / 8 / rates.packet_bytes * (1.1 if flow.protocol == "tcp" else 1)
        starts.append(np.array([flow.start_s]))
        ends.append(np.array([max(flow.start_s, flow.end_s(run_s))]))
        lengths.append(_hops(world, np.array([source]), np.array([destination])))
        rates_pps.append(np.array([packets_per_s]))
    start_s, end_s, length, pps = map(np.concatenate, (starts, ends, lengths, rates_pps))
    return _peak(start_s, end_s, length * pps, run_s), _peak(start_s, end_s, length, run_s)


@cache
def slowness() -> float:
    """How many times slower than the reference machine this one runs a short loop."""
    best_s = math.inf
    for _ in range(5):
        began = time.thread_time()
        sum(number * number for number in range(100_000))
        best_s = min(best_s, time.thread_time() - began)
    # The emulator waits for memory more than this loop does, so a fast processor's gain is capped.
    return max(best_s / REFERENCE_LOOP_S, 0.5)


def _hops(world: World, sources: Ints, destinations: Ints) -> Floats:
    """How many switches lie on the shortest way between each pair of terminals, at time 0."""
    if not len(sources):
        return np.zeros(0)
    positions_km, places_km = world.ephemeris.positions_km(0), world.terminals.position_km
    first, last = ((places_km[ends] @ positions_km.T).argmax(1) for ends in (sources, destinations))
    links = link_matrix(world.constellation, np.where(world.ephemeris.links(0).up, 1.0, np.inf))
    between = dijkstra(links, indices=first)[np.arange(len(first)), last]
    return np.where(np.isfinite(between), between + 1, 1)


def _peak(starts: Floats, ends: Floats, loads: Floats, run_s: float) -> float:
    """The highest mean, over any window of the run, of the sum of the loads that are on."""
    if not len(starts):
        return 0.0
    times = np.minimum(np.concatenate([starts, ends]), run_s)
    order = np.argsort(times, kind="stable")
    times, level = times[order], np.cumsum(np.concatenate([loads, -loads])[order])
    work = np.concatenate([[0], np.cumsum(level[:-1] * np.diff(times))])
    window_s = min(PEAK_WINDOW_S, run_s)
    return float((np.interp(times + window_s, times, work) - work).max() / window_s)
