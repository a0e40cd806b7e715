"""Where the satellites are, and which of them are wired together."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.space.ports import ISL_PORTS, LEFT, OPPOSITE, PORTS, link_id

EARTH_RADIUS_KM = 6378.137  # WGS84, at the equator
EARTH_GM_KM3_S2 = 398_600.4418
EARTH_RATE_RAD_S = 7.2921159e-5
ATMOSPHERE_KM = 80  # a link between satellites must pass above this
LIGHT_KM_PER_MS = 299.792458
NOBODY = -1


class Constellation(ABC):
    """The satellites' orbits, and the inter-satellite links (ISLs) between them.

    Satellites are numbered from 0, plane by plane. Coordinates turn with the Earth.
    """

    period_s: float
    _link_rule: Any = None  # of a single shell: the `Asker` of the rule that has made its links

    def __init__(self, plane: Ints, slot: Ints, neighbours: Ints, *, has_seam: bool) -> None:
        self.has_seam = has_seam
        """Whether there is a seam: a gap with no links between the last plane and the first.

        Without a seam the planes wrap round, and every place sees satellites going both ways.
        """
        self.plane = plane
        self.slot = slot
        self.size = len(plane)
        self.planes = int(plane.max()) + 1
        self.slots = int(slot.max()) + 1
        self.parts: list[Constellation] = [self]
        """Each shell as a constellation of its own, whose satellites are numbered from 0."""
        self.first_satellites = [0, self.size]
        """The number of each shell's first satellite, and then the number of satellites."""
        self.shell: Ints = np.zeros(self.size, np.int64)
        """The shell of each satellite."""
        self.between_planes: Bools = np.tile(np.array(ISL_PORTS) >= LEFT, (self.size, 1))
        """(satellites, 4): the links that are shut down near the poles."""
        self.hops_across = self.planes / (1 if has_seam else 2) + self.slots / 2
        """About the most hops between two satellites."""
        self._wire(neighbours)

    def rewire(self, neighbours: Ints) -> None:
        """Replaces the links by those of another pattern."""
        self._wire(neighbours)
        self.between_planes = self.plane[neighbours] != self.plane[:, None]
        reached, front, hops = {0}, {0}, 0
        while front := {other for here in front for other in self.wiring[here]} - reached:
            reached |= front
            hops += 1
        self.hops_across = max(self.hops_across, hops)

    def _wire(self, neighbours: Ints) -> None:
        self.neighbours = neighbours
        """(satellites, 4): the satellite at the other end of each ISL port, or NOBODY."""
        self.neighbour_lists: list[list[int]] = neighbours.tolist()
        far_columns = np.array([OPPOSITE[port] - 1 for port in ISL_PORTS])
        self.far_link_ids: Ints = neighbours * PORTS + far_columns
        """(satellites, 4): the link id of the port at the other end; negative if unwired."""
        self.wiring: list[dict[int, int]] = [
            {other: port for port, other in zip(ISL_PORTS, row, strict=True) if other != NOBODY}
            for row in self.neighbour_lists
        ]
        """For each satellite: its neighbours, and the port that leads to each."""
        self.outgoing: list[list[tuple[int, int]]] = [
            [(other, link_id(satellite, port)) for other, port in ports.items()]
            for satellite, ports in enumerate(self.wiring)
        ]
        """For each satellite: its neighbours, each with the link id that leads there."""

    @property
    def altitude_km(self) -> float:
        """The satellites' mean altitude at orbit time 0."""
        return float(np.linalg.norm(self.positions_km(0), axis=1).mean()) - EARTH_RADIUS_KM

    @property
    def inclination_deg(self) -> float:
        """The planes' mean inclination."""
        return float(np.degrees(np.arccos(self.normals(0)[:, 2])).mean())

    @abstractmethod
    def positions_km(self, orbit_s: float) -> Floats:
        """(satellites, 3): the position of each satellite at this orbit time."""

    @abstractmethod
    def normals(self, orbit_s: float) -> Floats:
        """(planes, 3): the unit vectors around which the planes' satellites turn."""

    @abstractmethod
    def seam_longitude_rad(self, orbit_s: float) -> float:
        """The longitude of the middle of the seam.

        The half of the Earth east of that longitude sees satellites going north.
        """
