"""Gives each link of a list a port at both of its satellites."""

import itertools

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.ports import FORE, OPPOSITE, RIGHT

PORT_PAIRS = (FORE, RIGHT)  # a link leaves by one of these ports, and arrives at the opposite one


def assign_ports(pairs: list[tuple[int, int]], constellation: Constellation) -> Ints:
    """(satellites, 4): the neighbours, for links of which no satellite has more than four.

    A part of the grid keeps the grid's ports.
    """
    if all(far in constellation.wiring[near] for near, far in pairs):
        ports = {(near, far): constellation.wiring[near][far] for near, far in pairs}
    else:
        ports = _ports_for(pairs)
    neighbours = np.full((constellation.size, 4), NOBODY)
    for (near, far), port in ports.items():
        neighbours[near, port - 1], neighbours[far, OPPOSITE[port] - 1] = far, near
    return neighbours


def _ports_for(pairs: list[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Gives each link a direction, and one of the PORT_PAIRS at its start.

    This is always possible, by Petersen's theorem. Along an Euler tour, at most two links leave a
    satellite and at most two arrive. Two that leave or arrive together get different ports.
    """
    import networkx  # slow to import, and seldom needed

    graph = networkx.Graph(pairs)
    graph.add_edges_from([(NOBODY, node) for node, degree in graph.degree if degree % 2])
    parts = (graph.subgraph(nodes).copy() for nodes in networkx.connected_components(graph))
    tours = map(networkx.eulerian_circuit, parts)
    directed = [link for link in itertools.chain(*tours) if NOBODY not in link]
    rivals, first_at = networkx.Graph(), dict[tuple[int, int], tuple[int, int]]()
    rivals.add_nodes_from(directed)
    for link in directed:
        for end in enumerate(link):
            if (other := first_at.setdefault(end, link)) != link:
                rivals.add_edge(link, other)
    return {link: PORT_PAIRS[colour] for link, colour in networkx.bipartite.color(rivals).items()}
