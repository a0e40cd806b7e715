"""Chooses the satellites that the gateways' antennas point at.

An *island* is a set of satellites that reach each other over their own links. It may be a whole
shell, one plane, or a single satellite of a bent pipe. Traffic leaves an island only by a gateway.
"""

from collections import Counter
from collections.abc import Container, Iterable
from typing import NamedTuple


class Sighting(NamedTuple):
    """A satellite that is in view of a gateway."""

    gateway: int
    satellite: int
    island: int


class Pointing:
    """Shares out the gateways' antennas for one step. `chosen` holds the result."""

    def __init__(self, antennas: int) -> None:
        """Each gateway has this many antennas."""
        self._antennas, self._used = antennas, Counter[int]()
        self._joined: set[tuple[int, int]] = set()  # of a gateway and an island
        self.chosen: dict[Sighting, None] = {}
        self.fed: set[int] = set()
        """The islands that an antenna points at."""

    def take(self, sighting: Sighting) -> None:
        """Points one of the gateway's antennas at the satellite, if it has one to spare."""
        if sighting not in self.chosen and self._has_room(sighting):
            self._used[sighting.gateway] += 1
            self.chosen[sighting] = None
            self._joined.add((sighting.gateway, sighting.island))
            self.fed.add(sighting.island)

    def _reserve(self, gateway: int) -> None:
        """Keeps one of the gateway's antennas out of the choice."""
        self._used[gateway] += 1

    def share_out(
        self,
        sightings: list[Sighting],
        users: Counter[int],
        sizes: list[int],
        serving: set[int],
        setting: Container[Sighting] = (),
    ) -> None:
        """Uses the antennas in order of need. The best of the `sightings` must come first.

        `users` counts the terminals on each island, and `sizes` its satellites. The satellites in
        `serving` have a terminal. A sighting in `setting` gets an antenna only if it is needed to
        reach an island or another gateway.
        """
        in_use = [sighting for sighting in sightings if sighting.island in users]
        for sighting in sorted(in_use, key=lambda sighting: -users[sighting.island]):
            if sighting.island not in self.fed:
                self.take(sighting)
        linked = [sighting for sighting in sightings if sizes[sighting.island] > 1]
        for sighting in sorted(linked, key=lambda s: (s.island not in users, -sizes[s.island])):
            if (sighting.gateway, sighting.island) not in self._joined:
                self.take(sighting)
        self._make_chains(sighting for sighting in sightings if sizes[sighting.island] == 1)
        direct = [sighting for sighting in in_use if sighting.satellite in serving]
        for sighting in (*direct, *in_use, *sightings):
            if sighting not in setting:
                self.take(sighting)

    def _has_room(self, sighting: Sighting) -> bool:
        return self._used[sighting.gateway] < self._antennas

    def _make_chains(self, sightings: Iterable[Sighting]) -> None:
        """Has two gateways that cannot yet reach each other point at the same satellite."""
        from scipy.cluster.hierarchy import DisjointSet  # slow to import, and seldom needed

        reach = DisjointSet(self._used)
        first_on: dict[int, int] = {}
        for gateway, island in self._joined:
            reach.merge(gateway, first_on.setdefault(island, gateway))
        earlier: dict[int, list[Sighting]] = {}
        for sighting in sightings:
            reach.add(sighting.gateway)
            for other in earlier.setdefault(sighting.satellite, []):
                pair = sighting, other
                fits = all(one in self.chosen or self._has_room(one) for one in pair)
                if fits and reach.merge(sighting.gateway, other.gateway):
                    self.take(sighting)
                    self.take(other)
            earlier[sighting.satellite].append(sighting)
