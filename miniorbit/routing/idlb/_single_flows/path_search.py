"""Finds a path through the cluster for a single flow, weighing hops against load."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from miniorbit.ground.addresses import area_of
from miniorbit.ground.seam import EITHER
from miniorbit.routing.building_blocks.status import Status, has_room
from miniorbit.routing.graphs.min_cut import path_through_cut
from miniorbit.routing.graphs.paths import Path, shortest_paths
from miniorbit.routing.idlb._single_flows.flows import Flow
from miniorbit.routing.idlb.directions import Direction
from miniorbit.routing.idlb.routes import Target
from miniorbit.routing.idlb.weights import SILENT, Weights
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import ISL_PORTS, PORTS, link_id

# A link at the overload threshold is worth a detour of DETOUR_HOPS. The steep power leaves
# half-empty links alone, and makes a full one worth almost any detour.
DETOUR_HOPS = 4
STEEPNESS = 8
HEAVIEST_LOAD = 1.6  # of the threshold; a link that is fuller still weighs no more
ONWARD_SHARE = 0.1  # of that weight for a load in the next cluster, which balances its own links
FEEDERS = 2  # an interface node on a corner gets flows from two clusters, which decide at once
HYSTERESIS_HOPS = 0.5  # moving a flow reorders its packets, so it must gain at least this
SIDEWAYS_HOPS = 20  # a proposed exit outside the direction is for when no link in it has room
SPARE_HOPS_SHARE = 0.25  # of the hops that a flow has to spare, what one cluster may spend


class PathSearch:
    """Weighted k-shortest paths, from a flow's entry to its satellite or its interface nodes."""

    def __init__(
        self,
        knowledge: Knowledge,
        cluster: int,
        weights: Weights,
        status: Status,
        link_load: Mapping[int, float],
    ) -> None:
        self._knowledge, self._weights, self._status = knowledge, weights, status
        self._load, self._wiring = link_load, knowledge.constellation.wiring
        self._settings = settings = knowledge.settings
        self._overload, self._limit = settings.overload, settings.overload + 1e-9
        self._k = settings.k_paths if settings.path_selection == "best_of_k" else 1
        clusters = knowledge.clusters
        self._nodes = np.concatenate([clusters.members[cluster], clusters.interface_nodes[cluster]])
        self._estimates: dict[Target, dict[int, float]] = {}

    def links_of(self, path: Path) -> list[int]:
        """The link ids along a path."""
        wiring = self._wiring
        return [near * PORTS + wiring[near][far] - 1 for near, far in itertools.pairwise(path)]

    def is_up(self, path: Path) -> bool:
        """Whether all links of the path work."""
        return all(far in self._weights.links[near] for near, far in itertools.pairwise(path))

    def choose(self, flow: Flow, target: Target, proposed: Target, default: Path) -> Path:
        """The flow's next path: its present one, the cluster's `default` route, or a better one.

        `target` is what the geographic switching table gives, and `proposed` has the ends that
        this flow may use. The flow must not be booked on any link meanwhile.
        """
        remaining, ends = self._remaining(proposed), _ends(proposed)
        weight = self._link_weights(flow, _ends(target), ends)

        def cost(path: Path) -> float:
            if not path or path[-1] not in ends:
                return math.inf
            return sum(map(weight, path, path[1:])) + remaining[path[-1]]

        # The default route needs no rules, so it wins a tie. But a flow that changes its exit
        # upsets the next cluster, so that must gain as much as any other move.
        kept, to_beat = default, cost(default)
        if flow.path != default:
            margin = -0.1 if flow.path[-1:] == default[-1:] else HYSTERESIS_HOPS
            if (present := cost(flow.path)) < to_beat + margin:
                kept, to_beat = flow.path, present
        to_beat -= HYSTERESIS_HOPS
        if to_beat <= remaining[default[0]]:
            return kept

        def onward(node: int) -> list[tuple[int, float]] | None:
            if node in ends:
                return None
            return [(other, weight(node, other)) for other in self._weights.links[node]]

        # Of the k shortest paths, the first with room for the flow, or else the shortest.
        best, load, capacity = None, self._load, self._status.capacity
        for total, path in itertools.islice(shortest_paths(default[0], onward, remaining), self._k):
            if total >= to_beat or (best and total >= SILENT):
                break
            if to_beat >= SILENT or self._within_hop_limit(flow, path, default, remaining):
                best = best or path
                if all(has_room(load[n], flow.load, capacity[n]) for n in self.links_of(path)):
                    best = path
                    break
        if best and self._settings.path_selection == "min_cut":
            return self._through_minimum_cut(flow, best)
        return best or kept

    def _link_weights(
        self, flow: Flow, in_direction: Mapping[int, float], ends: Mapping[int, float]
    ) -> Callable[[int, int], float]:
        """A function that gives the weight of the link from one node to another, for this flow."""
        links, load, rate, price = self._weights.links, self._load, flow.load, self._price
        capacity, may_stay = self._status.capacity, self._may_stay(flow, ends)

        def weight(node: int, other: int) -> float:
            if (found := links[node].get(other)) is None:
                return math.inf
            link, unloaded = found
            if other in links:
                return unloaded + price((load[link] + rate) / capacity[link])
            if other not in ends:
                return math.inf
            reported, added = self._load_beyond(node, other, flow)
            if may_stay and other != flow.path[-1] and reported + FEEDERS * added > self._limit:
                return math.inf  # the flow would raise a flag there, and be moved off again
            beyond = ONWARD_SHARE * price(max(reported + added, 0))
            sideways = SIDEWAYS_HOPS * (other not in in_direction)
            return unloaded + price((load[link] + rate) / capacity[link]) + beyond + sideways

        return weight

    def _may_stay(self, flow: Flow, ends: Mapping[int, float]) -> bool:
        """Whether the flow's present path leaves the cluster, and is neither closing nor full."""
        path, links, capacity = flow.path, self._weights.links, self._status.capacity
        if not path or path[-1] not in ends or path[-1] in links or not self.is_up(path):
            return False
        return (
            all(links[near][far][1] < SILENT for near, far in itertools.pairwise(path))
            and all(self._load[n] + flow.load <= self._limit * capacity[n] for n in flow.links)
            and sum(self._load_beyond(path[-2], path[-1], flow)) <= self._limit
        )

    def _price(self, load: float) -> float:
        """What a load adds to a link's weight, in hops."""
        share = load / self._overload
        return DETOUR_HOPS * (share if share < HEAVIEST_LOAD else HEAVIEST_LOAD) ** STEEPNESS

    def _remaining(self, target: Target) -> dict[int, float]:
        """For each node, a lower bound of the weight still to come. It is exact at the ends."""
        if (estimates := self._estimates.get(target)) is None:
            hops_from, ends = self._knowledge.grids.hops_from, _ends(target)
            least = np.min([hops_from(end)[self._nodes] + extra for end, extra in ends.items()], 0)
            estimates = {**dict(zip(self._nodes.tolist(), least.tolist(), strict=True)), **ends}
            self._estimates[target] = estimates
        return estimates

    def _load_beyond(self, node: int, interface_node: int, flow: Flow) -> tuple[float, float]:
        """The load that the flow would meet in the next cluster, as far as this one can tell.

        Returns the reported load, and what this flow and the moves since the report add to it.
        Without the second, all flows would go to the same place on the strength of one report.
        """
        reported, back = self._status.load_of(interface_node), self._wiring[interface_node][node]
        load = max([reported[port - 1] for port in ISL_PORTS if port != back])
        cluster_of = self._knowledge.cluster_of
        if busy := self._status.shared.get(cluster := cluster_of[interface_node]):
            port, here = self._wiring[node][interface_node], interface_node
            while here >= 0 and cluster_of[here] == cluster:  # straight across that cluster
                load = max(load, busy.get(link_id(here, port), 0))
                here = self._knowledge.constellation.neighbour_lists[here][port - 1]
                if here == interface_node:
                    break
        link = link_id(node, port := self._wiring[node][interface_node])
        sent = self._status.load_of(node)[port - 1] * self._status.capacity[link]
        return load, self._load[link] + flow.load - sent

    def _within_hop_limit(
        self, flow: Flow, path: Path, default: Path, remaining: Mapping[int, float]
    ) -> bool:
        """Whether the path's detour fits this cluster's share of the flow's spare hops."""
        detour = len(path) + remaining[path[-1]] - len(default) - remaining[default[-1]]
        if detour <= 0.5:
            return True
        hops, whole_way = self._knowledge.grids.hops_from(path[0]), 0.0
        for address in (flow.entry.source, flow.entry.destination):
            *overhead, side = self._knowledge.forecast.over(area_of(address), self._weights.step)
            whole_way += hops[overhead].max() if side == EITHER else hops[overhead[side]]
        return detour <= (self._knowledge.hop_limit - whole_way) * SPARE_HOPS_SHARE

    def _through_minimum_cut(self, flow: Flow, weighted: Path) -> Path:
        own, end = self._weights.links, weighted[-1]
        usable = {
            (node, other): self._load[link]
            for node, links in own.items()
            for other, (link, weight) in links.items()
            if node != end and (other in own or other == end) and weight < SILENT
            if self._load[link] + flow.load <= self._overload * self._status.capacity[link] + 1e-9
        }
        return path_through_cut(usable, weighted)


@lru_cache(4096)
def _ends(target: Target) -> Mapping[int, float]:
    """The nodes at which a path to the target may end, each with the hops that it adds."""
    if isinstance(target, Direction):
        return dict(zip(target.interface_nodes, target.extra_hops, strict=True))
    return {target: 0.0}
