"""The load that a scenario offers, and the latency that its large packets add."""

import itertools
from collections.abc import Iterator
from statistics import fmean
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from miniorbit.scenario.model import ETHERNET_MTU_BYTES
from miniorbit.space.constellation import NOBODY
from miniorbit.space.graph import link_matrix
from miniorbit.world import World
from miniorbit.world.motion import Motion
from miniorbit.world.shortest_paths import Route, ShortestPaths

SAMPLED_PATHS = 100
NOTICEABLE_SHARE = 0.05  # of a path's delay


def offered_load(world: World) -> dict[str, float]:
    """The random sessions' load in the steady state, and the mean load of this run, in Gbit/s.

    The mean is over the time after the warm-up, and includes the flows that have a rate.
    """
    scenario, plan = world.scenario, world.sessions
    from_s, until_s = scenario.warmup_s, scenario.run_s
    interval_s = plan.interval_s[plan.bursts.session]
    before, until_end = (
        np.clip(np.ceil((time_s - plan.bursts.start_s) / interval_s), 0, plan.bursts.packets).sum()
        for time_s in (from_s, until_s)
    )
    megabits = float(until_end - before) * 8 * world.rates.packet_bytes / world.rates.bps(1)
    for flow in world.flows:
        megabits += (flow.rate_mbps or 0) * max(0, flow.end_s(until_s) - max(flow.start_s, from_s))
    steady_gbps = scenario._session_count * scenario.traffic._session_gbit / scenario.duration_s
    return {
        "offered_gbps": round(steady_gbps, 9),
        "mean_offered_gbps": round(megabits / 1000 / (until_s - from_s), 9),
    }


def scaled_packets(world: World, motion: Motion) -> dict[str, Any]:
    """What the packets' size and `links.rate_scale` add to the latency, if they add anything.

    Each link must receive a whole packet before the next can send it. That takes longer than for an
    Ethernet packet at the unscaled rate.
    """
    links, rates = world.scenario.links, world.rates
    extra_bits = 8 * (
        rates.packet_bytes / rates.scale - min(links.packet_bytes, ETHERNET_MTU_BYTES)
    )
    if extra_bits < 8 or not (pairs := _some_pairs(world)):
        return {}
    added_ms, delays_ms = [], []
    for pair, route in _routes(world, motion, pairs):
        if route.rtt_ms is None:
            continue
        hops = sum(type(a) is type(b) is int for a, b in itertools.pairwise(route.stops))
        legs = len(route.satellites) - hops  # each goes up once, and comes down once
        ups, downs = (legs - int(world.terminals._is_computer[end]) for end in pair)
        us_per_bit = hops / links.isl_mbps + ups / links.uplink_mbps + downs / links.downlink_mbps
        added_ms.append(extra_bits * us_per_bit / 1000)
        delays_ms.append(route.rtt_ms / 2)
    if not delays_ms:
        return {}
    return {
        "path_delay_ms": round(fmean(delays_ms), 2),
        "scaled_packets_add_ms": round(fmean(added_ms), 2),
    }


def scaled_packets_warning(facts: dict[str, Any]) -> str | None:
    """Say so if the facts of `describe` show that scaled packets add noticeably to the latency."""
    added_ms, delay_ms = facts.get("scaled_packets_add_ms", 0), facts.get("path_delay_ms", 0)
    if added_ms <= NOTICEABLE_SHARE * delay_ms:
        return None
    return (
        f"scaled packets add about {added_ms:.3g} ms to a mean path of {delay_ms:.3g} ms, because "
        f"each takes longer to send than {ETHERNET_MTU_BYTES:,} bytes would at the full rate; "
        "see links.packet_bytes and links.rate_scale"
    )


def _routes(
    world: World, motion: Motion, pairs: list[tuple[int, int]]
) -> Iterator[tuple[tuple[int, int], Route]]:
    """The least-delay routes between the satellites that serve these pairs of terminals now."""
    if world.scenario.relays:  # then a gateway may use any satellite in view
        paths = ShortestPaths(world.scenario)
        yield from ((pair, paths.route(*pair, 0)) for pair in pairs)
        return
    links = link_matrix(world.constellation, np.where(motion.link_up, motion.link_delay_ms, np.inf))
    for pair in pairs:
        beams = [(terminal, motion.beams.sending[terminal]) for terminal in pair]
        first, last = (int(motion.beams.satellite[terminal][beam]) for terminal, beam in beams)
        if NOBODY in (first, last):
            continue
        delays_ms, following = dijkstra(links, indices=last, return_predecessors=True)
        path = [first]
        while following[path[-1]] >= 0:
            path.append(int(following[path[-1]]))
        if path[-1] == last:
            one_way_ms = delays_ms[first] + sum(motion.beam_delay_ms[beam] for beam in beams)
            yield pair, Route(0, 2 * float(one_way_ms), path)


def _some_pairs(world: World) -> list[tuple[int, int]]:
    """The ends of some of the sessions and flows. Pings are small whatever the scale."""
    number, plan = world.terminals.number, world.sessions
    pairs = list(zip(plan.source.tolist(), plan.destination.tolist(), strict=True))
    pairs += [(number(flow.source), number(flow.destination)) for flow in world.flows]
    return pairs[:: 1 + len(pairs) // SAMPLED_PATHS]
