"""Links between satellites in other patterns than the grid: by offsets, or from a list."""

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.errors import InputError
from miniorbit.files.isls import ListedLink
from miniorbit.space._port_assignment import PORT_PAIRS as PORT_PAIRS
from miniorbit.space._port_assignment import assign_ports
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.ports import AFT, FORE, ISL_PORTS, LEFT, OPPOSITE, RIGHT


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
    return assign_ports([(link.near, link.far) for link in links], constellation)
