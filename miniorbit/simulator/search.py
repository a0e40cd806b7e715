"""A compiled shortest-path search.

It finds the same distances as scipy's Dijkstra, several times faster on a grid of similar links.
"""

from collections.abc import Callable

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.simulator.state import cached
from miniorbit.space.constellation import Constellation


def compiled_search(constellation: Constellation, weights: Floats) -> Callable[[int], Floats]:
    """Returns a function that gives the distances from one satellite to all satellites."""
    neighbours, weights = constellation.neighbours, np.ascontiguousarray(weights)
    return lambda satellite: _distances(neighbours, weights, satellite)


@cached
def _distances(neighbours: Ints, weights: Floats, start: int) -> Floats:
    """Bellman-Ford with a queue: in breadth-first order, few satellites need a second visit."""
    size = len(neighbours)
    distance, queued = np.full(size, np.inf), np.zeros(size, np.bool_)
    queue, head, tail = np.empty(size + 1, np.int64), 0, 1
    distance[start], queue[0] = 0.0, start
    while head != tail:
        here, head = queue[head], 0 if head == size else head + 1
        queued[here] = False
        for column in range(4):
            other, through = neighbours[here, column], distance[here] + weights[here, column]
            if other >= 0 and through < distance[other]:
                distance[other] = through
                if not queued[other]:
                    queued[other] = True
                    queue[tail], tail = other, 0 if tail == size else tail + 1
    return distance
