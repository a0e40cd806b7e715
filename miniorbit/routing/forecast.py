"""The network as predicted by the ephemeris: the same at every controller, with no signalling."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import connected_components

from miniorbit.arrays import Floats, Ints, plain
from miniorbit.ground import seam
from miniorbit.ground._orbiting_areas import satellite_of_area
from miniorbit.ground.areas import CENTRES
from miniorbit.space.ephemeris import Ephemeris
from miniorbit.space.graph import link_matrix
from miniorbit.space.ports import PORTS, link_id

if TYPE_CHECKING:
    import networkx

LAST_RESORT_MS = 1e6  # the weight of a link that is about to shut down

Failures = frozenset[tuple[int, int]]
"""(satellite, port) of links that are down against the prediction."""
NO_FAILURES: Failures = frozenset()


class Topology:
    """The links during one step. Weights are delays in ms, and infinite for links that are off."""

    def __init__(self, ephemeris: Ephemeris, step: int, failures: Failures) -> None:
        self.step, self._ephemeris = step, ephemeris
        self._constellation = constellation = ephemeris.constellation
        links = ephemeris.links(step)
        weights = np.full((constellation.size, PORTS), np.inf)
        # A floor keeps every hop a step forward, even where two orbits cross.
        delay_ms = np.maximum(links.delay_ms, 1e-3)
        weights[:, :4] = np.where(links.up, delay_ms + LAST_RESORT_MS * links.warned, np.inf)
        if failures:
            satellites, ports = np.array(list(failures)).T
            weights[satellites, ports - 1] = np.inf
            weights.ravel()[constellation.far_link_ids[satellites, ports - 1]] = np.inf
        self.weight_ms = plain(weights)
        """The weight of each link, by link_id."""
        self.typical_hop_ms = float(delay_ms[links.up].mean()) if links.up.any() else 1.0
        self._weights, self._search = weights[:, :4], ephemeris.search
        self._distances = self._search(constellation, self._weights)
        matrix = link_matrix(constellation, self._weights)
        count, self.islands = connected_components(matrix, connection="strong")
        self.island: list[int] = self.islands.tolist()
        """Satellites with the same number can reach each other."""
        self.connected: bool = count == 1
        self._remaining_ms: dict[int, Sequence[float]] = {}
        self._prepared_ms: dict[int, Sequence[float]] = {}

    def remaining_ms(self, target: int) -> Sequence[float]:
        """The least delay from each satellite to the target."""
        if target not in self._remaining_ms:
            prepared = self._prepared_ms.pop(target, None)
            self._remaining_ms[target] = prepared or plain(self._distances(target))
        return self._remaining_ms[target]

    def prepare_like(self, earlier: "Topology") -> None:
        """Computes in advance the delays to the targets that an earlier topology was asked for.

        Most targets stay the same from one step to the next.
        """
        for target in earlier._remaining_ms.keys() - self._remaining_ms.keys():
            self._prepared_ms[target] = plain(self._distances(target))

    def remaining_hops(self, target: int) -> Sequence[float]:
        """The fewest hops from each satellite to the target.

        A link that is about to shut down counts as LAST_RESORT_MS hops.
        """
        return plain(self._hop_distances(target))

    def graph(self) -> "networkx.DiGraph[int]":
        """Returns a new networkx graph of the satellites, with the links that can be used.

        Each edge has its `delay_ms` and the `port` that it leaves by. Links that are about to shut
        down are left out. Each node has its `plane`, `slot` and `position_km`.
        """
        import networkx  # slow to import, and the built-in policies do not need it

        graph: networkx.DiGraph[int] = networkx.DiGraph()
        constellation = self._constellation
        positions = self._ephemeris.positions_km(self.step * self._ephemeris.step_s).tolist()
        for satellite, ports in enumerate(constellation.wiring):
            plane, slot = constellation.plane.item(satellite), constellation.slot.item(satellite)
            graph.add_node(
                satellite, plane=plane, slot=slot, position_km=tuple(positions[satellite])
            )
            for other, port in ports.items():
                if (delay_ms := self.weight_ms[link_id(satellite, port)]) < LAST_RESORT_MS:
                    graph.add_edge(satellite, other, delay_ms=delay_ms, port=port)
        return graph

    def least_delay_path(self, start: int, target: int) -> list[int] | None:
        """The satellites on the fastest path from `start` to `target`; None if there is no path."""
        if self.island[start] != self.island[target]:
            return None
        remaining, path = self.remaining_ms(target), [start]
        while (here := path[-1]) != target:
            before_first_port = here * PORTS - 1
            options = [
                (self.weight_ms[before_first_port + port] + remaining[other], other)
                for other, port in self._constellation.wiring[here].items()
            ]
            path.append(min(options)[1])
        return path

    @cached_property
    def _hop_distances(self) -> Callable[[int], Floats]:
        hops = np.where(self._weights < LAST_RESORT_MS, 1.0, LAST_RESORT_MS)
        return self._search(self._constellation, np.where(np.isinf(self._weights), np.inf, hops))

    def path_ms(self, path: Sequence[int]) -> float:
        """The sum of the weights of a path's links."""
        wiring, total = self._constellation.wiring, 0.0
        for index in range(1, len(path)):
            here = path[index - 1]
            total += self.weight_ms[here * PORTS + wiring[here][path[index]] - 1]
        return total


class Forecast:
    """Caches the predicted topologies, and each area's anchor: the satellite over the area.

    Controllers in one process may share a Forecast, because it holds only predictions.
    """

    def __init__(self, ephemeris: Ephemeris, cluster_of: list[int], shell: int = 0) -> None:
        """The anchors are satellites of this shell."""
        self._ephemeris, self._cluster_of = ephemeris, cluster_of
        self._shell = ephemeris.of_shell(shell)
        self._first = ephemeris.constellation.first_satellites[shell]
        self.changing_areas = lru_cache(2)(self._changing_areas)
        self.topology = lru_cache(16)(self._topology)
        self._areas: set[int] = set()
        self._anchors_at = lru_cache(6)(self._survey_known_areas)

    def _topology(self, step: int, failures: Failures) -> Topology:
        return Topology(self._ephemeris, step, failures)

    def prepare(self, step: int) -> None:
        """Works out now what will be asked when this step begins."""
        self.topology(step, NO_FAILURES).prepare_like(self.topology(step - 1, NO_FAILURES))
        self.topology(step + 1, NO_FAILURES)
        self.prepare_areas(step)

    def prepare_areas(self, step: int) -> None:
        """Like `prepare`, for a policy that asks only about areas."""
        self._anchors_at(step + 1)

    def include(self, areas: Iterable[int]) -> None:
        """Has these areas worked out together, which is much faster than one at a time."""
        if fresh := set(areas) - self._areas:
            self._areas |= fresh
            self._anchors_at.cache_clear()

    def over(self, area: int, step: int) -> tuple[int, int, int]:
        """The area's anchors on the NORTHBOUND and SOUTHBOUND sides, and the side it is on.

        The area of a computer on board moves with its satellite, which is its only anchor.
        """
        if (carrier := satellite_of_area(area)) is not None:
            return carrier, carrier, seam.NORTHBOUND
        by_area = self._anchors_at(step)
        if area not in by_area:
            self._areas.add(area)
            by_area.update(self._survey(step, [area]))
        return by_area[area]

    def stand_in(self, area: int, anchor: int, topology: Topology, island: int) -> int:
        """A substitute for an anchor that cannot be reached from this island.

        The substitute is the island's satellite nearest to the area. It is from the anchor's own
        plane if possible, which keeps it on the same side of the seam.
        """
        members = np.flatnonzero(topology.islands == island)
        return self.nearest_of(members, area, anchor, topology.step)

    def nearest_of(
        self, satellites: Sequence[int] | Ints, area: int, anchor: int, step: int
    ) -> int:
        """The satellite nearest to the area, among those in the planes nearest to the anchor's."""
        plane, members = self._ephemeris.constellation.plane, np.asarray(satellites)
        positions = self._ephemeris.positions_km(step * self._ephemeris.step_s)
        planes_away = abs(plane[members] - plane[anchor])
        members = members[planes_away == planes_away.min()]
        centre = CENTRES[area] if satellite_of_area(area) is None else positions[anchor]
        return int(members[(positions[members] @ centre).argmax()])

    def _changing_areas(self, step: int) -> set[int]:
        """Known areas whose side or whose anchor's cluster changes at this step or the next."""

        def clusters(over_area: tuple[int, int, int]) -> tuple[int, ...]:
            side = over_area[2]
            anchors = over_area[:2] if side == seam.EITHER else over_area[side : side + 1]
            return side, self._cluster_of[anchors[0]], self._cluster_of[anchors[-1]]

        changing = set()
        for earlier, later in itertools.pairwise(
            self._anchors_at(step + off) for off in (-1, 0, 1)
        ):
            for area in self._areas:
                old, new = earlier.get(area), later.get(area)
                if old != new and not (old and new and clusters(old) == clusters(new)):
                    changing.add(area)
        return changing

    def _survey_known_areas(self, step: int) -> dict[int, tuple[int, int, int]]:
        """The anchors and sides of all areas asked about so far, computed in one go for speed."""
        return self._survey(step, list(self._areas))

    def _survey(self, step: int, areas: list[int]) -> dict[int, tuple[int, int, int]]:
        array = np.array(areas, np.int64)
        anchors = (seam.anchors(self._shell, step, array, side) for side in seam.SIDES)
        north, south = ((self._first + within_shell).tolist() for within_shell in anchors)
        sides = seam.sides(self._shell, step, array).tolist()
        return dict(zip(areas, zip(north, south, sides, strict=True), strict=True))
