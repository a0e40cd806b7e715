"""The interface of a link rule, which says which satellites are linked and when each link is on."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.space import link_patterns
from miniorbit.space._plugins import (
    Rule,
    WrongAnswerError,
    as_satellites,
    latitudes_and_longitudes_deg,
)
from miniorbit.space._port_assignment import assign_ports
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.ports import ISL_PORTS, OPPOSITE, PORT_NAMES

FAR_COLUMNS = np.array([OPPOSITE[port] - 1 for port in ISL_PORTS])


class Shell:
    """One shell at the start of a run. Its satellites and planes are numbered from 0."""

    def __init__(self, number: int, first_satellite: int, part: Constellation, orbit_s: float):
        self._part, self._orbit_s = part, orbit_s
        self.number, self.first_satellite = number, first_satellite
        self.size, self.has_seam = part.size, part.has_seam
        self.plane: Ints = part.plane.copy()
        self.slot: Ints = part.slot.copy()
        self.grid: Ints = part.neighbours.copy()
        """(satellites, 4): the neighbours fore, aft, left and right in the usual grid, or -1."""

    @cached_property
    def position_km(self) -> Floats:
        """(satellites, 3): the positions, in axes that turn with the Earth."""
        return self._part.positions_km(self._orbit_s).copy()

    def by_offsets(self, offsets: list[list[int]]) -> Ints:
        """Returns a table like `grid` for up to two offsets [planes, slots], as `isls` takes."""
        if len(offsets) > len(link_patterns.PORT_PAIRS):
            raise ValueError("a satellite's four ports are enough for two offsets only")
        return link_patterns.by_offsets(self._part.neighbours, offsets)


class Wiring:
    """A shell's links as a list, in which each link stands once."""

    def __init__(self, part: Constellation) -> None:
        near, column = np.nonzero(part.neighbours != NOBODY)
        is_first_end = np.isin(column + 1, link_patterns.PORT_PAIRS)
        self.near, column = near[is_first_end], column[is_first_end]
        self.far: Ints = part.neighbours[self.near, column]
        self.part, self.near_ports = part, (self.near, column)
        self.between_planes: Bools = part.between_planes[self.near_ports]
        self._link_at = np.full(part.neighbours.shape, len(self.near))  # an unwired port has none
        self._link_at[self.near_ports] = np.arange(len(self.near))
        self._link_at[self.far, FAR_COLUMNS[column]] = np.arange(len(self.near))

    def by_port(self, flags: Bools) -> Bools:
        """(satellites, 4): each link's flag at both of its ports."""
        return np.asarray(np.append(flags, False).take(self._link_at))


class Links:
    """A shell's links at one moment. Each array has a row for each link.

    An array of the shape (links, 2) has a column for each of the link's two satellites.
    """

    def __init__(
        self, wiring: Wiring, time_s: float, here_km: Floats, possible: Bools, was_on: Bools | None
    ) -> None:
        self._wiring, self._here_km = wiring, here_km
        self._possible, self._was_on = possible, was_on
        self.time_s = time_s

    def __len__(self) -> int:
        return len(self._wiring.near)

    @cached_property
    def satellites(self) -> Ints:
        """(links, 2): the two satellites, numbered from 0 within the shell."""
        return np.column_stack([self._wiring.near, self._wiring.far])

    @cached_property
    def plane(self) -> Ints:
        """(links, 2): their planes."""
        return self._wiring.part.plane[self.satellites]

    @cached_property
    def position_km(self) -> Floats:
        """(links, 2, 3): their positions, in axes that turn with the Earth."""
        return self._here_km[self.satellites]

    @cached_property
    def latitude_deg(self) -> Floats:
        """(links, 2): their latitudes."""
        return np.asarray(latitudes_and_longitudes_deg(self._here_km)[0][self.satellites])

    @cached_property
    def longitude_deg(self) -> Floats:
        """(links, 2): their longitudes."""
        return np.asarray(latitudes_and_longitudes_deg(self._here_km)[1][self.satellites])

    @cached_property
    def length_km(self) -> Floats:
        """The distance between the two satellites."""
        span_km = self._here_km[self._wiring.far] - self._here_km[self._wiring.near]
        return np.asarray(np.linalg.norm(span_km, axis=1))

    @cached_property
    def between_planes(self) -> Bools:
        """Whether the link joins two planes."""
        return self._wiring.between_planes.copy()

    @cached_property
    def is_possible(self) -> Bools:
        """Whether the link is clear of the atmosphere, and not in a polar shutdown."""
        return self._possible[self._wiring.near_ports]

    @cached_property
    def was_on(self) -> Bools:
        """Whether the link was on at the previous step. At time 0 it equals `is_possible`."""
        return (self.is_possible if self._was_on is None else self._was_on).copy()


class LinkRule(Rule):
    """Decides which satellites are linked, and when. Override `pattern`, `is_on` or both.

    Each shell gets an instance of its own.
    """

    def pattern(self, shell: Shell) -> ArrayLike:
        """Returns the shell's links, which then stay for the whole run. The default is the grid.

        Return a pair of satellites for each link, or a table like `shell.grid`.
        """
        return shell.grid

    def is_on(self, links: Links) -> ArrayLike:
        """Returns True or False for each link. It is called for each step, in order from time 0.

        A link that is not `is_possible` is off whatever the answer. The default is all True.
        """
        return np.ones(len(links), bool)


class Offsets(LinkRule):
    """The pattern of `isls = [[0, 1], [1, -1]]`, and without any offsets, of `isls = "none"`."""

    def __init__(self, offsets: list[list[int]]) -> None:
        self._offsets = offsets

    def pattern(self, shell: Shell) -> ArrayLike:
        return shell.by_offsets(self._offsets)


class PolarShutdown(LinkRule):
    """Switches a link between planes off while either of its satellites is beyond a latitude."""

    def __init__(self, latitude_deg: float) -> None:
        self._sine = math.sin(math.radians(latitude_deg))

    def is_on(self, links: Links) -> Bools:
        here, wiring = links._here_km, links._wiring  # quicker than a latitude for each link
        polar = here[:, 2] ** 2 > np.einsum("sx,sx->s", here, here) * self._sine**2
        return np.asarray(~(links.between_planes & (polar[wiring.near] | polar[wiring.far])))


def as_neighbours(part: Constellation, answer: object) -> Ints:
    """(satellites, 4): the satellite at the other end of each port, from a rule's pattern."""
    links = as_satellites(list(answer) if isinstance(answer, set | zip) else answer)
    links = links if links.size else links.reshape(0, 2)
    is_table = links.shape == part.neighbours.shape
    if not is_table and links.shape[1:] != (2,):
        raise WrongAnswerError(
            f"returned the shape {links.shape}; it must return pairs of satellites, (links, 2), "
            f"or a table like shell.grid, {part.neighbours.shape}"
        )
    for satellite in links[(links >= part.size) | (links < (NOBODY if is_table else 0))]:
        raise WrongAnswerError(
            f"returned satellite {satellite}; within the shell they are 0 to {part.size - 1}"
        )
    return _checked_table(links) if is_table else _table_of_pairs(part, links)


def _checked_table(neighbours: Ints) -> Ints:
    near = np.arange(len(neighbours))[:, None]
    back = neighbours[neighbours, FAR_COLUMNS]
    for satellite, column in np.argwhere((neighbours != NOBODY) & (back != near)).tolist():
        far, port = neighbours[satellite, column], column + 1
        raise WrongAnswerError(
            f"returned a link that is not symmetric: satellite {satellite}'s port "
            f"{PORT_NAMES[port]} leads to {far}, so {far}'s port {PORT_NAMES[OPPOSITE[port]]} must "
            f"lead to {satellite}, and not to {back[satellite, column]}"
        )
    ends = np.sort(np.column_stack([near, neighbours]), axis=1)
    for row in np.flatnonzero(((np.diff(ends) == 0) & (ends[:, 1:] != NOBODY)).any(axis=1)):
        raise WrongAnswerError(f"linked satellite {row} twice to one partner, or to itself")
    return neighbours


def _table_of_pairs(part: Constellation, links: Ints) -> Ints:
    """A link may be listed twice, as it is when each of its satellites names the other."""
    for satellite in links[links[:, 0] == links[:, 1], 0]:
        raise WrongAnswerError(f"linked satellite {satellite} to itself")
    links = np.unique(np.sort(links, axis=1), axis=0)
    counts = np.bincount(links.ravel(), minlength=part.size)
    if counts.max() > len(ISL_PORTS):
        raise WrongAnswerError(
            f"gave satellite {counts.argmax()} {counts.max()} links, but a satellite has four "
            "ports, and a port cannot turn to another satellite during a run"
        )
    return assign_ports([(near, far) for near, far in links.tolist()], part)
