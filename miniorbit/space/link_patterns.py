"""Links between satellites in other patterns than the grid: by offsets, or from a list."""

import itertools

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.errors import InputError
from miniorbit.files.isls import ListedLink
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.ports import AFT, FORE, ISL_PORTS, LEFT, OPPOSITE, RIGHT

PORT_PAIRS = (FORE, RIGHT)  # a link leaves by one of these ports, and arrives at the opposite one


def by_offsets(grid: Ints, offsets: list[list[int]]) -> Ints:
    """Links each satellite to the satellites that are so many planes and slots away on the grid.

    Raises ValueError if that gives two satellites more than one link.
    """
    padded = np.vstack([grid, np.full(4, NOBODY)])  # NOBODY's neighbours are NOBODY
    neighbours, near = np.full_like(grid, NOBODY), np.arange(len(grid))
    for port, (planes, slots) in zip(PORT_PAIRS, offsets, strict=False):
        far = near
        for count, forwards, backwards in ((planes, RIGHT, LEFT), (slots, FORE, AFT)):
            for _ in range(abs(count)):
                far = padded[far, (forwards if count > 0 else backwards) - 1]
        linked = far != NOBODY
        neighbours[:, port - 1] = far
        neighbours[far[linked], OPPOSITE[port] - 1] = near[linked]
    ends = np.sort(np.column_stack([near, neighbours]), axis=1)
    for satellite in np.flatnonzero(((np.diff(ends) == 0) & (ends[:, 1:] != NOBODY)).any(axis=1)):
        raise ValueError(f"would link satellite {satellite} twice to one partner, or to itself")
    return neighbours


def from_list(file: str, links: list[ListedLink], constellation: Constellation) -> Ints:
    """Gives each listed link a port at both ends. A part of the grid keeps the grid's ports."""
    counts = np.zeros(constellation.size, np.int64)
    for line, *ends in links:
        where = f"{file}, line {line}"
        if max(ends) >= constellation.size:
            last = constellation.size - 1
            raise InputError(f"{where}: there is no satellite {max(ends)}; they are 0 to {last}")
        if len(set(constellation.shell[ends])) > 1:
            raise InputError(f"{where}: the satellites are in different shells")
        counts[ends] += 1
        if counts[busiest := max(ends, key=counts.item)] > len(ISL_PORTS):
            raise InputError(f"{where}: satellite {busiest} has only four ports for links")
    pairs = [(link.near, link.far) for link in links]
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
