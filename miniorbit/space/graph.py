"""Shortest paths over the links. `weights` has a row per satellite and a column per ISL port."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from miniorbit.arrays import Floats
from miniorbit.space.constellation import NOBODY, Constellation

Search = Callable[[Constellation, Floats], Callable[[int], Floats]]
"""Given link weights, returns a function from a satellite to its distances to all satellites."""


def link_matrix(constellation: Constellation, weights: Floats) -> Any:
    """The links as a sparse matrix for scipy's searches. An infinite weight leaves a link out."""
    present = np.isfinite(weights) & (constellation.neighbours != NOBODY)
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))]).astype(np.int32)
    ends = constellation.neighbours[present].astype(np.int32)
    return csr_matrix((weights[present], ends, starts), shape=(constellation.size,) * 2)


def scipy_search(constellation: Constellation, weights: Floats) -> Callable[[int], Floats]:
    """The default `Search`, which uses scipy's Dijkstra."""
    matrix = link_matrix(constellation, weights)
    return lambda satellite: dijkstra(matrix, indices=satellite)
