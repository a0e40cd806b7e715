"""Puts the bound into the dictionary that `miniorbit bound --json` prints."""

import time
from typing import Any

import numpy as np

from miniorbit._bound.over_time import Losses
from miniorbit.errors import _counted
from miniorbit.measurements import Progress
from miniorbit.world import World

MOST_LISTED = 100


def find_bound(world: World, resolution_s: float, progress: Progress) -> dict[str, Any]:
    """Solves the flow problem over the whole run. docs/bound.md explains the result's keys."""
    began, losses = time.monotonic(), Losses(world, resolution_s)
    losses.add_up(progress)
    packets, names = losses.traffic.packets, world.terminals.names
    drops = {
        "full_links": float(losses.at_link.sum()),
        "no_path": float(sum(losses.without_path.values())),
        "random_loss": losses.at_random,
    }
    return {
        "least_drop_rate": min(sum(drops.values()) / packets, 1.0) if packets else None,
        "packets_offered": packets,
        "least_drops": {cause: round(count, 3) for cause, count in drops.items()},
        "solver_gap": round(losses.gap / packets, 12) if packets else None,
        "bottlenecks": _bottlenecks(world, losses),
        "no_path": [
            {"source": names[source], "destination": names[destination], "drops": round(count, 3)}
            for (source, destination), count in losses.without_path.most_common(MOST_LISTED)
        ],
        "assumptions": _assumptions(world, resolution_s),
        "left_out": _left_out(world),
        "seed": world.scenario.seed,
        "duration_s": world.scenario.run_s,
        "resolution_s": resolution_s,
        "wall_s": round(time.monotonic() - began, 3),
    }


def _bottlenecks(world: World, losses: Losses) -> list[dict[str, Any]]:
    packets_per_megabit = world.rates.bps(1) / 8 / world.rates.packet_bytes
    full = np.flatnonzero(losses.full_s)
    rows = []
    for link in full[np.lexsort((-losses.price_s[full], -losses.at_link[full]))][:MOST_LISTED]:
        kind, name = losses.network.name(int(link))
        figures = {
            "drops": losses.at_link[link],
            "full_s": losses.full_s[link],
            "saved_per_mbps": losses.price_s[link] * packets_per_megabit,
        }
        rows.append(
            {"link": name, "kind": kind, **{k: round(float(v), 3) for k, v in figures.items()}}
        )
    return rows


def _assumptions(world: World, resolution_s: float) -> list[str]:
    has_access = len(world.access.links) > 0
    sentences = [
        "Traffic is a fluid, which can be split over any paths and moved at once, with no "
        "signalling and no hop limit.",
        f"Links have no delay and no buffers{', but for the access links' * has_access}. A run can "
        "drop less, by what its buffers and links hold when an overload or the run ends.",
        "Terminals hand over as in a run with this seed, and receive on both beams meanwhile.",
        f"Traffic that changes within {resolution_s:g} s is averaged, which lowers the bound.",
    ]
    if world.scenario.relays:
        sentences.append("Traffic may pass any gateways, over the antennas as they point in a run.")
    if has_access or any(timed.shape.loss for timed in world.timed_shapes):
        sentences.append("Random loss counts with its mean, so a lucky run can lose less.")
    if world.scenario.traffic.pings:
        sentences.append("Pings take no capacity, and each counts as a request and a reply.")
    return sentences


def _left_out(world: World) -> list[str]:
    """The traffic that has no set rate."""
    counts = {"TCP flow": sum(flow.protocol == "tcp" for flow in world.flows)}
    counts["program"] = len(world.scenario.traffic.programs)
    counts["TCP session"] = int(world.sessions._is_tcp.sum())
    return [_counted(count, noun) for noun, count in counts.items() if count]
