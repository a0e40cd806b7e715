"""The extra directions that a cluster needs while a shutdown or a failure has split it into parts.

A cluster's labels lead to the part of it that is nearest to the packet. Between the parts, each
of its satellites has a rule of its own as well. So a split changes nothing further away.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache

from miniorbit.routing.graphs.cluster_grid import ClusterGrid


def reachable_parts(grid: ClusterGrid, part: int, cluster: int) -> list[int]:
    """The parts of the cluster that this part can reach, the nearest first."""
    parts = [other for other in grid.parts[cluster] if grid.island[other] == grid.island[part]]
    return sorted(parts, key=lambda other: grid.distance(part, other)) if parts[1:] else parts


def satellites_with_own_rules(grid: ClusterGrid, part: int, parts: list[int]) -> Iterator[int]:
    """The satellites of a split cluster for which this part needs directions of their own.

    `parts` are the cluster's `reachable_parts`.
    """
    for target in parts if len(parts) > 1 else ():
        if target != part and part in _on_the_way(grid, frozenset(parts), target):
            yield from grid.members[target]


def borders_to_cluster(grid: ClusterGrid, part: int, cluster: int) -> int:
    """The most borders that lie ahead of a packet which follows the rule for the whole cluster.

    From the nearest part, it may have to go on to any other part.
    """
    if not (parts := reachable_parts(grid, part, cluster)):
        return 0
    return grid.borders_between(part, parts[0]) + _most_borders_between(grid, frozenset(parts))


@lru_cache(256)
def _most_borders_between(grid: ClusterGrid, parts: frozenset[int]) -> int:
    pairs = itertools.combinations(parts, 2)
    return max((grid.borders_between(*pair) for pair in pairs), default=0)


@lru_cache(1024)
def _on_the_way(grid: ClusterGrid, starts: frozenset[int], target: int) -> set[int]:
    """The parts on any shortest way from the starts to the target."""
    found, waiting = set(starts), list(starts)
    while waiting:
        fresh = set(grid.next_parts(waiting.pop(), target)) - found
        found |= fresh
        waiting += fresh
    return found
