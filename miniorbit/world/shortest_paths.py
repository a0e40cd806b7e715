"""Least-delay routes at any instant, over any satellite in view. Geometry alone decides."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, vstack
from scipy.sparse.csgraph import dijkstra

from miniorbit.arrays import Floats, Ints
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.space._placement import divide, place_controllers
from miniorbit.space.constellation import LIGHT_KM_PER_MS
from miniorbit.space.ephemeris import Ephemeris
from miniorbit.space.graph import link_matrix
from miniorbit.world.whole_graph import LEAST_COST, WholeGraph, possible_links

if TYPE_CHECKING:
    import networkx


class Route(NamedTuple):
    """The least-delay path between two terminals at one instant."""

    time_s: float
    rtt_ms: float | None
    """The round-trip propagation delay, or None if there is no path."""
    satellites: list[int]

    @property
    def stops(self) -> Sequence[int | str]:
        """The satellites' numbers, and between them the names of any gateways on the way."""
        return self.satellites


class RelayedRoute(Route):
    """A route in a scenario whose gateways relay."""

    stops: Sequence[int | str] = ()


class ShortestPaths:
    """Finds a scenario's least-delay paths. A gateway that relays may use any satellite in view."""

    def __init__(self, scenario: Scenario) -> None:
        self.ephemeris = Ephemeris(scenario)
        self.terminals = Terminals(scenario, self.ephemeris)
        self.constellation, self._relays = self.ephemeris.constellation, scenario.relays
        self._scenario = scenario

    def routes_from(self, terminals: Sequence[int] | Ints, time_s: float) -> tuple[Floats, Ints]:
        """Finds the least-delay paths from these terminals to every satellite.

        Returns two (terminals, satellites) arrays: the delay in ms, and the previous satellite on
        the path. The previous satellite is negative at the start of a path, and where there is no
        path.
        """
        size, count = self.constellation.size, len(terminals)
        row, satellite, delay_ms = self._in_view(np.asarray(terminals), time_s)
        ground = csr_matrix((delay_ms, (row, satellite)), shape=(count, size))
        graph = vstack([self._links(time_s), ground], format="csr")
        graph.resize(size + count, size + count)
        delays, before = dijkstra(graph, indices=size + np.arange(count), return_predecessors=True)
        return delays[:, :size], np.where(before < size, before, -1)[:, :size]

    def route(self, source: int, destination: int, time_s: float) -> Route:
        """The least-delay route between two terminals at this time."""
        if self._relays:
            return self._relayed_route(source, destination, time_s)
        (delays,), (before,) = self.routes_from([source], time_s)
        _, satellites, down_ms = self._in_view(np.array([destination]), time_s)
        total_ms = delays[satellites] + down_ms
        if total_ms.min(initial=math.inf) == math.inf:
            return Route(time_s, None, [])
        path = [int(satellites[total_ms.argmin()])]
        while before[path[-1]] >= 0:
            path.append(int(before[path[-1]]))
        return Route(time_s, 2 * float(total_ms.min()), path[::-1])

    def _relayed_route(self, source: int, destination: int, time_s: float) -> Route:
        ground, size = self.terminals, self.constellation.size
        radios = np.setdiff1d([source, destination, *ground.gateways], ground.pops)
        row, satellite, delay_ms = self._in_view(radios, time_s)
        beams, isls = (radios[row], satellite, delay_ms), self._delays_ms(time_s)
        links = possible_links(time_s, self.constellation, ground, isls, beams)
        graph = WholeGraph(size, ground, links, links.delay_ms)
        delays_ms, following = graph.towards(destination)
        if delays_ms[size + source] == math.inf:
            return Route(time_s, None, [])
        path, vertex = [], following[size + source]
        while vertex >= 0 and following[vertex] >= 0:
            path.append(int(vertex))
            vertex = following[vertex]
        rtt_ms = 2 * float(delays_ms[size + source])
        route = RelayedRoute(time_s, rtt_ms, [stop for stop in path if stop < size])
        route.stops = [stop if stop < size else ground.names[stop - size] for stop in path]
        return route

    def snapshot(self, time_s: float) -> "networkx.Graph[int | str]":
        """The satellites, terminals and possible links at this time, as a NetworkX graph."""
        import networkx  # slow to import, and needed by nothing else

        graph: networkx.Graph[int | str] = networkx.Graph(time_s=time_s)
        terminals, constellation = self.terminals, self.constellation
        radios = np.setdiff1d(np.arange(terminals.nodes), terminals.pops)
        row, satellite, delay_ms = self._in_view(radios, time_s)
        cluster_of = divide(constellation, self._scenario.clusters)
        controllers = set(place_controllers(self._scenario, constellation, cluster_of).tolist())
        positions_km = self.ephemeris.positions_km(time_s)
        for number, position in enumerate(positions_km.tolist()):
            place = {
                "plane": constellation.plane.item(number),
                "slot": constellation.slot.item(number),
                "shell": constellation.shell.item(number),
                "cluster": cluster_of.item(number),
                "has_controller": number in controllers,
            }
            graph.add_node(
                number, kind="satellite", position_km=tuple(position), forwards=True, **place
            )
        shown = terminals.distinct()
        for number in shown:
            carrier = terminals._carrier_of(number)
            place_km = terminals.position_km[number] if carrier is None else positions_km[carrier]
            graph.add_node(
                terminals.names[number],
                kind=terminals.kinds[number],
                position_km=tuple(place_km.tolist()),
                forwards=bool(terminals.is_antenna[number]),
            )
        links = self._links(time_s).tocoo()
        for near, far, ms in zip(
            links.row.tolist(), links.col.tolist(), links.data.tolist(), strict=True
        ):
            graph.add_edge(near, far, kind="isl", delay_ms=ms)
        for number, far, ms in zip(
            radios[row].tolist(), satellite.tolist(), delay_ms.tolist(), strict=True
        ):
            if terminals._is_computer[number]:
                graph.add_edge(terminals.names[number], far, kind="onboard", delay_ms=0.0)
            elif number in shown:
                graph.add_edge(terminals.names[number], far, kind="ground", delay_ms=ms)
        for gateway, pop, ms in zip(*(part.tolist() for part in terminals.fibres), strict=True):
            if pop in shown:
                graph.add_edge(
                    terminals.names[gateway], terminals.names[pop], kind="fibre", delay_ms=ms
                )
        return graph

    def _links(self, time_s: float) -> Any:
        return link_matrix(self.constellation, self._delays_ms(time_s))

    def _delays_ms(self, time_s: float) -> Floats:
        """(satellites, 4): each ISL's delay, which is infinite while the link is off."""
        possible = self.ephemeris.links_possible_at(time_s)
        return np.where(possible, self.ephemeris.delays_ms(time_s), np.inf)

    def _in_view(self, terminals: Ints, time_s: float) -> tuple[Ints, Ints, Floats]:
        """Lists the possible ground links: indices into `terminals`, satellites, delays in ms.

        A computer on board has one link, to its own satellite, with next to no delay.
        """
        ground, positions = self.terminals, self.ephemeris.positions_km(time_s)
        ground.move(self.ephemeris.orbit_s(time_s) - self.ephemeris.orbit_s(0))
        is_computer = ground._is_computer[terminals]
        below, aboard = np.flatnonzero(~is_computer), np.flatnonzero(is_computer)
        row, satellite = ground.above_horizon(terminals[below], positions)
        row = below[row]
        seen = np.isfinite(ground.elevation_sine(terminals[row], positions[satellite]))
        row, satellite = row[seen], satellite[seen]
        range_km = np.linalg.norm(positions[satellite] - ground.position_km[terminals[row]], axis=1)
        carriers = ground._carriers[np.searchsorted(ground._computers, terminals[aboard])]
        delay_ms = np.append(range_km / LIGHT_KM_PER_MS, np.full(len(aboard), LEAST_COST))
        return np.append(row, aboard), np.append(satellite, carriers), delay_ms
