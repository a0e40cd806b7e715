"""Chooses the links of a real fleet: a grid where it has one, and else neighbours in sight."""

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.space.constellation import ATMOSPHERE_KM, EARTH_RADIUS_KM, NOBODY
from miniorbit.space.ports import AFT, FORE, ISL_PORTS, LEFT, OPPOSITE, RIGHT

CANDIDATES = 40  # the nearest satellites that are considered for each link
MOMENTS = 12  # at which a link's length is checked, in half an orbit; the other half is the same
MARGIN = 0.97  # of the longest line of sight, for eccentric orbits and drift


def grid_links(plane: Ints, angle_deg: Floats, *, wraps: bool) -> Ints:
    """Builds the table of neighbours: a ring in each plane, and links between adjacent planes.

    Satellites of adjacent planes are paired so that partners fly as nearly side by side as
    possible.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    neighbours = np.full((len(plane), 4), NOBODY)
    planes = np.split(np.arange(len(plane)), np.flatnonzero(np.diff(plane)) + 1)
    for ring in planes:
        neighbours[ring, FORE - 1], neighbours[ring, AFT - 1] = np.roll(ring, -1), np.roll(ring, 1)
    for left, right in zip(planes, planes[1:] + planes[:wraps], strict=False):
        spacing = 360 / min(len(left), len(right))
        # Leaning a little forwards settles the tie where planes are half a slot apart.
        apart = abs((angle_deg[right] - angle_deg[left, None] - spacing / 10 + 180) % 360 - 180)
        rows, columns = linear_sum_assignment(np.minimum(apart, spacing) ** 2)
        near = apart[rows, columns] < spacing
        near[np.argmin(apart[rows, columns])] = True
        neighbours[left[rows[near]], RIGHT - 1] = right[columns[near]]
        neighbours[right[columns[near]], LEFT - 1] = left[rows[near]]
    return neighbours


class Neighbourhood:
    """The satellites of one shell, as if on circular orbits, and who stays in sight of whom."""

    def __init__(
        self, node_deg: Floats, angle_deg: Floats, altitude_km: float, inclination_deg: float
    ) -> None:
        self._node, self._angle = np.radians(node_deg), np.radians(angle_deg)
        self._tilt = tilt = np.radians(inclination_deg)
        turn = self._angle[:, None] + np.linspace(0, np.pi, MOMENTS, endpoint=False)
        flat = (np.cos(turn) + 1j * np.sin(turn) * np.cos(tilt)) * np.exp(1j * self._node[:, None])
        self._tracks = np.stack([flat.real, flat.imag, np.sin(turn) * np.sin(tilt)], axis=2)
        lowest = (EARTH_RADIUS_KM + ATMOSPHERE_KM) / (EARTH_RADIUS_KM + altitude_km)
        self._longest = MARGIN * 2 * np.sqrt(1 - lowest**2)

    def in_sight(self, neighbours: Ints) -> Bools:
        """(satellites, 4): which links stay clear of the atmosphere all round the orbit."""
        near = np.arange(len(neighbours))[:, None]
        clear: Bools = (neighbours != NOBODY) & (self._span(near, neighbours) < self._longest)
        return clear

    def islands(self, neighbours: Ints) -> int:
        """How many sets of satellites these links leave that cannot always reach each other."""
        return int(_islands(np.where(self.in_sight(neighbours), neighbours, NOBODY)).max()) + 1

    def complete(self, neighbours: Ints) -> Ints:
        """Drops the links that do not stay in sight, and gives free ports the nearest partners.

        Fore and aft links prefer the direction of flight, and left and right links the direction
        across it. Islands are then joined, where their satellites can see each other.
        """
        links = np.where(self.in_sight(neighbours), neighbours, NOBODY)
        near, far, span = self._pairs()
        east = _wrapped(self._node[far] - self._node[near])
        ahead = _wrapped(self._angle[far] - self._angle[near] + east * np.cos(self._tilt))
        across = east * np.sin(self._tilt)
        share = ahead**2 / np.maximum(ahead**2 + across**2, 1e-12)
        ports = np.where(
            share > 0.5, np.where(ahead > 0, FORE, AFT), np.where(across > 0, RIGHT, LEFT)
        )
        others = np.where(
            share > 0.5, np.where(across > 0, RIGHT, LEFT), np.where(ahead > 0, FORE, AFT)
        )
        order = np.argsort(span * (2 - np.maximum(share, 1 - share)), kind="stable")
        choices = list(zip(*(a[order].tolist() for a in (near, far, ports, others)), strict=True))
        for attempt in (2, 3):  # first each pair's best port, and then its second best
            for choice in choices:
                _link_if_free(links, choice[0], choice[1], choice[attempt])
        _join_islands(links, [choice[:2] for choice in choices])
        return links

    def _span(self, near: Ints, far: Ints) -> Floats:
        """The greatest distance between satellites, in orbit radii."""
        between = self._tracks[near] - self._tracks[far]
        spans: Floats = np.sqrt((between**2).sum(axis=-1).max(axis=-1))
        return spans

    def _pairs(self) -> tuple[Ints, Ints, Floats]:
        """The near pairs that stay in sight of each other, and their greatest distances."""
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        size = len(self._tracks)
        points = self._tracks[:, :: MOMENTS // 2].reshape(size, -1)
        nearest: Any = KDTree(points).query(points, min(CANDIDATES, size))[1]
        ends = np.column_stack([np.repeat(np.arange(size), nearest.size // size), nearest.ravel()])
        near, far = np.unique(np.sort(ends), axis=0).T
        span = self._span(near, far)
        seen = (near != far) & (span < self._longest)
        return near[seen], far[seen], span[seen]


def _wrapped(radians: Floats) -> Floats:
    return (radians + np.pi) % (2 * np.pi) - np.pi


def _link_if_free(links: Ints, near: int, far: int, port: int) -> bool:
    free = links[near, port - 1] == NOBODY == links[far, OPPOSITE[port] - 1]
    if free := free and far not in links[near]:
        links[near, port - 1], links[far, OPPOSITE[port] - 1] = far, near
    return bool(free)


def _islands(links: Ints) -> Ints:
    """Each satellite's island: satellites on the same island can reach each other."""
    near, column = np.nonzero(links != NOBODY)
    graph = csr_matrix((np.ones(len(near)), (near, links[near, column])), (len(links),) * 2)
    islands: Ints = connected_components(graph)[1]
    return islands


def _join_islands(links: Ints, pairs: list[tuple[int, int]]) -> None:
    """Links islands, and takes the ports for that from links that their islands can spare."""
    island = _islands(links)
    for near, far in pairs:
        for port in ISL_PORTS if island[near] != island[far] else ():
            trial = links.copy()
            for satellite, taken in ((near, port), (far, OPPOSITE[port])):
                if (old := trial[satellite, taken - 1]) != NOBODY:
                    trial[satellite, taken - 1] = trial[old, OPPOSITE[taken] - 1] = NOBODY
            _link_if_free(trial, near, far, port)
            if (joined := _islands(trial)).max() < island.max():
                links[:], island = trial, joined
                break
