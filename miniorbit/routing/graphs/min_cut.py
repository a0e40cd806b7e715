"""The max-flow min-cut selection of a path that the paper outlines."""

import math
from collections import defaultdict

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from miniorbit.routing.graphs.paths import Path, shortest_paths

UNITS = 1000  # in a link's rate; scipy's flows are whole numbers


def path_through_cut(usable: dict[tuple[int, int], float], weighted: Path) -> Path:
    """A path between the same ends as `weighted`, over links that `usable` gives with their loads.

    The minimum cut between the ends is the bottleneck. The path takes the least loaded of its
    links that still allows the fewest hops. If the usable links need more hops, `weighted` stays.
    """
    start, end = weighted[0], weighted[-1]
    if len(weighted) < 3:
        return weighted
    onward: dict[int, list[tuple[int, float]]] = {}
    for (node, other), load in usable.items():
        onward.setdefault(node, []).append((other, 1 + load / UNITS))  # load only breaks ties

    def fewest_hops(first: int, last: int) -> Path:
        paths = shortest_paths(
            first, lambda node: None if node == last else onward.get(node, []), defaultdict(float)
        )
        return next(paths, (math.inf, ()))[1]

    if not (direct := fewest_hops(start, end)) or len(direct) > len(weighted):
        return weighted
    for near, far in sorted(_minimum_cut(usable, start, end), key=usable.__getitem__):
        before, after = fewest_hops(start, near), fewest_hops(far, end)
        if before and after and len(before + after) == len(direct):
            return before + after
    return direct


def _minimum_cut(
    loads: dict[tuple[int, int], float], start: int, end: int
) -> list[tuple[int, int]]:
    nodes, ends = np.unique(list(loads), return_inverse=True)
    room = np.array([max(1, round(UNITS * (1 - load))) for load in loads.values()], np.int32)
    capacity = csr_matrix((room, ends.reshape(-1, 2).T), shape=(len(nodes),) * 2)
    source, sink = np.searchsorted(nodes, [start, end]).tolist()
    residual = capacity - maximum_flow(capacity, source, sink).flow
    reached = set(nodes[breadth_first_order(residual > 0, source)[0]].tolist())
    return [(near, far) for near, far in loads if near in reached and far not in reached]
