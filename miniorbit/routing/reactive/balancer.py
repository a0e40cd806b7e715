"""Chooses a flow's path through one cluster, weighing delay against load."""

import itertools
import math
from collections.abc import Sequence

from miniorbit.ground.addresses import area_of
from miniorbit.routing.building_blocks.status import Status, has_room
from miniorbit.routing.forecast import LAST_RESORT_MS
from miniorbit.routing.graphs.paths import Path, shortest_paths
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.reactive.segments import Segment, Segments
from miniorbit.routing.reactive.switching_table import GeographicSwitchingTable
from miniorbit.space.ports import GROUND, PORTS, link_id

# A link at the overload threshold is worth a detour of two hops. The steep power leaves half-empty
# links alone and makes a full one worth almost any detour.
DETOUR_HOPS = 2
STEEPNESS = 8
TIE_BREAK_HOPS = 0.01  # replaces DETOUR_HOPS for a flow that cannot afford a detour
SPARE_HOPS_SHARE = 0.25  # of the hops that a flow has to spare, what one cluster may spend
U_TURN_DETOURS = 4  # the price of sending a flow back: it came here to avoid something
HYSTERESIS_HOPS = 0.5  # moving a flow reorders its packets, so it must gain at least this


class Balancer:
    """Chooses each segment's path through the cluster, and its exit.

    A flow may leave only to an interface node that is nearer to its target than its entry is. Every
    cluster measures "nearer" by the same prediction, so a flow cannot loop. Only where a flow comes
    up from the ground, which happens once, may it set off in any direction.
    """

    def __init__(
        self,
        knowledge: Knowledge,
        cluster: int,
        table: GeographicSwitchingTable,
        status: Status,
        segments: Segments,
    ) -> None:
        self._table, self._status, self._load = table, status, segments.link_load
        self._settings, self._wiring = knowledge.settings, knowledge.constellation.wiring
        self._k = self._settings.k_paths if self._settings.path_selection == "best_of_k" else 1
        self._cluster_of = knowledge.cluster_of
        self._hop_limit = knowledge.hop_limit
        self._own = set(knowledge.clusters.members[cluster].tolist())
        self._links = knowledge.constellation.outgoing

    def links_of(self, path: Path) -> list[int]:
        """The link ids along a path."""
        return [link_id(a, self._wiring[a][b]) for a, b in itertools.pairwise(path)]

    def leads_on(self, segment: Segment, target: int) -> bool:
        """Whether the segment's path ends at the target, or at an exit that the flow may use."""
        if not segment.path or segment.path[-1] in self._own:
            return segment.path[-1:] == (target,)
        remaining = self._table.topology.remaining_ms(target)
        return remaining[segment.path[-1]] < _farthest_exit(segment, remaining)

    def choose(self, segment: Segment, target: int) -> Path | None:
        """The segment's next path, or None if there is no way to the target.

        The caller must first take the flow's load off all links.
        """
        path = self._best(segment, target, DETOUR_HOPS)
        if path and path != segment.path and not self._within_hop_limit(segment, path, target):
            return self._best(segment, target, TIE_BREAK_HOPS)
        return path

    def _within_hop_limit(self, segment: Segment, path: Path, target: int) -> bool:
        """Whether the path's detour fits this cluster's share of the flow's spare hops."""
        table, topology, start = self._table, self._table.topology, path[0]
        remaining = topology.remaining_ms(target)
        if (
            topology.path_ms(path) + remaining[path[-1]]
            < remaining[start] + topology.typical_hop_ms
        ):
            return True
        area = area_of(segment.entry.source)
        origin = table.anchor(area, table.nearest_side(area, start), start, topology)
        whole, direct, rest = (
            len(topology.least_delay_path(node, target) or ()) - 1
            for node in (origin, start, path[-1])
        )
        return len(path) - 1 + rest - direct <= (self._hop_limit - whole) * SPARE_HOPS_SHARE

    def _best(self, segment: Segment, target: int, detour_hops: float) -> Path | None:
        """The best path when a link at the overload threshold is worth `detour_hops` of detour."""
        topology, status, own, load = self._table.topology, self._status, self._own, self._load
        remaining, weight_ms = topology.remaining_ms(target), topology.weight_ms
        start, rate, closing = segment.entry.satellite, segment.load, status.closing
        price_ms = detour_hops * topology.typical_hop_ms / self._settings.overload**STEEPNESS

        capacity = status.capacity
        farthest, u_turn = _farthest_exit(segment, remaining), None
        if segment.heading and segment.heading.label == segment.entry.label:
            u_turn = link_id(start, segment.entry.in_port)

        def weight(other: int, link: int) -> float:
            booked = (load[link] + rate) / capacity[link]
            cost = weight_ms[link] + price_ms * (booked if booked < 2 else 2) ** STEEPNESS
            if link in closing:
                cost += LAST_RESORT_MS
            if other in own:
                return cost
            if remaining[other] >= farthest:
                return math.inf
            # A silent node may have lost its controller. It then forwards old flows, but no new.
            if other in status.inactive and segment.path[-1:] != (other,):
                return cost + LAST_RESORT_MS
            if link == u_turn:
                cost += U_TURN_DETOURS * detour_hops * topology.typical_hop_ms
            extra = 0 if segment.path[-1:] == (other,) else rate  # else the reports include it
            if status.shared:
                return cost + self._beyond_ms(other, link // PORTS, remaining, extra, price_ms)
            return cost + self._next_hop_ms(other, link // PORTS, remaining, extra, price_ms)

        def links(node: int) -> list[tuple[int, float]] | None:
            if node == target or node not in own:
                return None
            return [(other, weight(other, link)) for other, link in self._links[node]]

        to_beat = math.inf
        if self.leads_on(segment, target):
            to_beat = sum(map(weight, segment.path[1:], segment.links))
            to_beat += remaining[segment.path[-1]] - HYSTERESIS_HOPS * topology.typical_hop_ms
            if to_beat <= remaining[start] < math.inf:
                return segment.path
        if remaining[start] == math.inf:
            return None

        # Of the k shortest paths, the first with room for the flow, or else the shortest.
        best = None
        for cost, path in itertools.islice(shortest_paths(start, links, remaining), self._k):
            if cost >= to_beat or (best and cost >= LAST_RESORT_MS):
                break
            best = best or path
            if all(has_room(load[link], rate, capacity[link]) for link in self.links_of(path)):
                return path
        return best or (segment.path if to_beat < math.inf else None)

    def _next_hop_ms(
        self, node: int, before: int, remaining: Sequence[float], extra: float, price_ms: float
    ) -> float:
        """How much more than predicted the best way on from an interface node costs."""
        if not remaining[node]:
            return 0.0
        reported, weight_ms = self._status.load_of(node), self._table.topology.weight_ms
        least = remaining[node] + LAST_RESORT_MS / 2
        for other, link in self._links[node]:
            cost = weight_ms[link] + remaining[other]
            if cost < least and other != before:
                cost += price_ms * min(reported[link % PORTS] + extra, 2) ** STEEPNESS
                least = min(cost, least)
        return max(least - remaining[node], 0.0)

    def _beyond_ms(
        self, node: int, before: int, remaining: Sequence[float], extra: float, price_ms: float
    ) -> float:
        """Like `_next_hop_ms`, but across the whole next cluster, if that shares its loads."""
        cluster, weight_ms = self._cluster_of[node], self._table.topology.weight_ms
        busy = self._status.shared.get(cluster)
        if not busy:
            return self._next_hop_ms(node, before, remaining, extra, price_ms)

        def links(here: int) -> list[tuple[int, float]] | None:
            if self._cluster_of[here] != cluster or not remaining[here]:
                return None
            return [
                (other, weight_ms[link] + price_ms * min(busy.get(link, 0) + extra, 2) ** STEEPNESS)
                for other, link in self._links[here]
                if other != before
                and (self._cluster_of[other] == cluster or remaining[other] < remaining[node])
            ]

        cost, _ = next(shortest_paths(node, links, remaining), (math.inf, ()))
        return min(max(cost - remaining[node], 0.0), LAST_RESORT_MS / 2)


def _farthest_exit(segment: Segment, remaining: Sequence[float]) -> float:
    """The bound on an exit's delay to the target: the entry's own, or none from the ground."""
    return math.inf if segment.entry.in_port == GROUND else remaining[segment.entry.satellite]
