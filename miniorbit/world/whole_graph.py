"""Satellites, gateways and fibre as one graph, in which only satellites and gateways forward."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from miniorbit.arrays import Floats, Ints
from miniorbit.ground.terminals import Terminals
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.world.gateway_choice import PossibleLinks

LEAST_COST = 1e-9  # the search would take a cost of 0 for a missing link


def possible_links(
    time_s: float,
    constellation: Constellation,
    terminals: Terminals,
    isl_delay_ms: Floats,
    beams: tuple[Ints, Ints, Floats],
    rate_shares: Floats | float = 1,
) -> PossibleLinks:
    """Lists all links. An ISL with an infinite delay is left out.

    `beams` has the ground node, the satellite and the delay of each radio link, and `rate_shares`
    what the weather leaves of its rate.
    """
    satellite, column = np.nonzero(np.isfinite(isl_delay_ms) & (constellation.neighbours != NOBODY))
    (node, above, beam_ms), (gateway, pop, fibre_ms) = beams, terminals.fibres
    is_gateway, yes = np.isin(node, terminals.gateways), np.ones(len(pop), bool)
    isls = constellation.neighbours[satellite, column], isl_delay_ms[satellite, column]
    groups = [
        (np.full(len(column), "isl"), satellite, *isls, np.zeros(len(column), bool)),
        (np.full(len(node), "up"), node, above, beam_ms, is_gateway),
        (np.full(len(node), "down"), above, node, beam_ms, is_gateway),
        (np.full(len(pop), "fibre"), gateway, pop, fibre_ms, yes),
        (np.full(len(pop), "fibre"), pop, gateway, fibre_ms, yes),
    ]
    kind, near, far, delay_ms, at_gateway = map(np.concatenate, zip(*groups, strict=True))
    shares = np.ones(len(kind))
    shares[kind == "up"] = shares[kind == "down"] = rate_shares
    return PossibleLinks(time_s, kind, near, far, delay_ms, at_gateway, shares)


class WholeGraph:
    """Finds cheapest paths. Its vertices are the satellites, and then the ground nodes.

    A ground node that does not forward has a second vertex, at which its incoming links end.
    """

    def __init__(
        self, satellites: int, terminals: Terminals, links: PossibleLinks, costs: Floats
    ) -> None:
        self.satellites, self._nodes = satellites, terminals.nodes
        self._arrival = satellites + self._nodes + np.arange(self._nodes)
        self._arrival[terminals.gateways] -= self._nodes
        near, far = links.near + satellites * np.isin(links.kind, ("up", "fibre")), links.far.copy()
        lands = np.isin(links.kind, ("down", "fibre"))
        far[lands] = self._arrival[far[lands]]
        usable, size = np.isfinite(costs), satellites + 2 * self._nodes
        weights = np.maximum(costs[usable], LEAST_COST)
        self._reversed = csr_matrix((weights, (far[usable], near[usable])), (size, size))

    def towards(self, destination: int) -> tuple[Floats, Ints]:
        """For each vertex: the cost to this ground node, and the next vertex; negative if none."""
        costs, following = dijkstra(
            self._reversed, indices=self._arrival[destination], return_predecessors=True
        )
        return costs, following.astype(np.int64)

    def node_at(self, vertices: Ints) -> Ints:
        """The ground nodes that these vertices stand for."""
        return (vertices - self.satellites) % self._nodes
