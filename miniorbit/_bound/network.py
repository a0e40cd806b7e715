"""The network as the flow problem sees it: numbered one-way links with capacities, and a graph.

The graph holds only what can forward: the satellites, and the gateways that relay, with their
antennas and fibres. A terminal's way into the graph and out of it is a short list of links.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.space.constellation import NOBODY
from miniorbit.space.ports import GROUND, PORTS, link_id
from miniorbit.world import World
from miniorbit.world.motion import Motion
from miniorbit.world.shaping import HOST_DIRECTIONS, OneWayLink, Shape, own_links

TINY = 1e-15  # the searches would take a weight of 0 for a missing link


class End(NamedTuple):
    """A vertex of the graph, and the links between that vertex and a terminal."""

    vertex: int
    links: tuple[int, ...]


@dataclass(frozen=True, eq=False)  # each exists only once, which makes it quick to look up
class Commodity:
    """Traffic that has the same choice of paths. A terminal in a handover has two exits."""

    entry: End | None
    exits: tuple[End, ...]


class Network:
    """The links at one time. Call `update` whenever `differs` from the world's motion.

    Links are numbered in this order: the satellites' ports, the uplinks, each terminal's own link
    up and down, the access links, and one link without limits that stands for beams and fibres.
    """

    def __init__(self, world: World) -> None:
        self._world, terminals, rates = world, world.terminals, world.rates
        size = world.constellation.size
        self._first_uplink, self._first_own = size * PORTS, size * (PORTS + 1)
        self.first_access = self._first_own + 2 * terminals.size
        self._unlimited = self.first_access + len(world.access.links)
        self._packet_bits = 8 * rates.packet_bytes
        self.capacity: Floats = np.full(self._unlimited + 1, np.inf)
        """The packets that each link can deliver in a second."""
        self._ports(self.capacity)[:] = rates.isl_bps / self._packet_bits
        self._ports(self.capacity)[:, GROUND - 1] = rates.downlink_bps / self._packet_bits
        self.capacity[self._first_uplink : self._first_own] = rates.uplink_bps / self._packet_bits
        self.loss: Floats = np.zeros(len(self.capacity))
        self.broken: Bools = np.zeros(len(self.capacity), bool)
        """The links over which a path from before the last update may lead nowhere."""
        self._antennas, self._is_computer = terminals.antennas.ravel(), terminals._is_computer
        for link in itertools.chain(*map(own_links, self._antennas.tolist())):
            self._reshape(link, Shape())
        self._lay_out_graph()
        self._link_up: Bools = np.zeros((size, 4), bool)
        self._beams: Ints = np.full((terminals.size, 3), NOBODY)  # two that receive, one that sends
        self._shapes_applied = 0
        self._by_pair: dict[tuple[int, int], Commodity] = {}
        self._by_ends: WeakValueDictionary[object, Commodity] = WeakValueDictionary()

    def _ports(self, by_link: Any) -> Any:
        return by_link[: self._first_uplink].reshape(-1, PORTS)

    def _own(self, terminal: Any, way: str) -> Any:
        return self._first_own + 2 * terminal + HOST_DIRECTIONS.index(way)

    def _lay_out_graph(self) -> None:
        """Lists the edges that never move: between satellites, within gateways, and the fibres.

        A PoP forwards nothing, so it has one vertex to send from and one to receive at. So has
        an antenna, whose own link joins each of the two to its gateway's vertex.
        """
        constellation, terminals = self._world.constellation, self._world.terminals
        vertices = itertools.count(constellation.size)
        self._sends_at: dict[int, int] = {}
        self._receives_at: dict[int, int] = {}
        for gateway in terminals.antennas[:, 0].tolist():
            self._sends_at[gateway] = self._receives_at[gateway] = next(vertices)
        for pop in terminals.pops.tolist():
            self._sends_at[pop], self._receives_at[pop] = next(vertices), next(vertices)
        self._antenna_vertices = np.array(
            [(next(vertices), next(vertices)) for _ in self._antennas], np.int64
        ).reshape(-1, 2)
        self.vertices = next(vertices)
        edges = [
            (near, far, link_id(near, column + 1))
            for near, row in enumerate(constellation.neighbour_lists)
            for column, far in enumerate(row)
            if far != NOBODY
        ]
        for antenna, (up, down) in zip(self._antennas, self._antenna_vertices, strict=True):
            gateway = self._sends_at[terminals.node[antenna]]
            edges += [(gateway, up, self._own(antenna, "up"))]
            edges += [(down, gateway, self._own(antenna, "down"))]
        for gateway, pop, _ in zip(*terminals.fibres, strict=True):
            edges += [(self._sends_at[gateway], self._receives_at[pop], self._unlimited)]
            edges += [(self._sends_at[pop], self._receives_at[gateway], self._unlimited)]
        self._fixed_edges = np.array(edges, np.int64).reshape(-1, 3).T
        self._link_between = {(near, far): link for near, far, link in self._fixed_edges.T.tolist()}

    def _reshape(self, link: OneWayLink, shape: Shape) -> None:
        number = link.number if link.kind == "isl" else self._own(link.number, link.kind)
        self.loss[number] = loss = shape.loss or 0
        bps = self._world.queue_of(link, shape)[0]
        # A packet that is lost has used the transmitter.
        self.capacity[number] = bps * (1 - loss) / self._packet_bits if loss < 1 else 0

    def differs(self, motion: Motion) -> bool:
        """Whether any link has changed since the last update."""
        return not (
            len(motion.shapes.history) == self._shapes_applied
            and np.array_equal(motion.link_up, self._link_up)
            and np.array_equal(_beams_of(motion), self._beams)
        )

    def update(self, motion: Motion) -> None:
        """Takes over the present links, beams, rates and losses."""
        for change in motion.shapes.history[self._shapes_applied :]:
            self._reshape(change.link, change.shape)
            self._by_pair.clear()
        self._shapes_applied, self._link_up = len(motion.shapes.history), motion.link_up.copy()
        self.broken = self.loss == 1
        self._ports(self.broken)[:, : GROUND - 1] |= ~motion.link_up
        edges = [self._fixed_edges[:, ~self.broken[self._fixed_edges[2]]]]
        beams, antennas = _beams_of(motion), self._antennas
        (up, down), unlimited = self._antenna_vertices.T, np.full(len(antennas), self._unlimited)
        first, second, sending = beams[antennas].T
        for ends in (
            (first, down),
            (np.where(second == first, NOBODY, second), down),
            (up, sending),
        ):
            edges.append(np.array([*ends, unlimited])[:, np.minimum(*ends) != NOBODY])
        joined = np.concatenate(edges, axis=1)
        self.tail, self.head, self.link = joined[:, np.argsort(joined[0], kind="stable")]
        self._rows = np.searchsorted(self.tail, np.arange(self.vertices + 1)).astype(np.int32)
        has_moved, self._beams = (beams != self._beams).any(axis=1), beams
        for way in HOST_DIRECTIONS:
            self.broken[self._own(antennas[has_moved[antennas]], way)] = True
        moved = set(np.flatnonzero(has_moved).tolist())
        self._by_pair = {pair: c for pair, c in self._by_pair.items() if moved.isdisjoint(pair)}

    def commodity(self, source: int, destination: int) -> Commodity:
        """The commodity of the traffic between two terminals."""
        if (known := self._by_pair.get((source, destination))) is None:
            ends = self._entry(source), self._exits(destination)
            known = self._by_ends.setdefault(ends, Commodity(*ends))
            self._by_pair[source, destination] = known
        return known

    def _entry(self, terminal: int) -> End | None:
        if terminal in self._sends_at:
            return End(self._sends_at[terminal], ())
        if (satellite := self._beams.item(terminal, 2)) == NOBODY:
            return None
        uplink = () if self._is_computer[terminal] else (self._first_uplink + satellite,)
        return End(satellite, (*uplink, *self._links_of(terminal, "up")))

    def _exits(self, terminal: int) -> tuple[End, ...]:
        if terminal in self._receives_at:
            return (End(self._receives_at[terminal], ()),)
        own, above = self._links_of(terminal, "down"), {*self._beams[terminal].tolist()} - {NOBODY}
        if self._is_computer[terminal]:  # it is on board, and needs no downlink
            return tuple(End(satellite, tuple(own)) for satellite in above)
        return tuple(End(s, (link_id(s, GROUND), *own)) for s in sorted(above))

    def _links_of(self, terminal: int, way: str) -> list[int]:
        """A terminal's own link and its access link, if they limit anything."""
        own = self._own(terminal, way)
        links = [own] if self.capacity.item(own) < np.inf or self.loss.item(own) else []
        if (row := self._world.access.link_of.item(terminal)) >= 0:
            links.append(self.first_access + row + HOST_DIRECTIONS.index(way))
        return links

    def graph(self, by_link: Floats) -> Any:
        """The graph as a sparse matrix, with these weights."""
        cells = np.maximum(by_link[self.link], TINY), self.head.astype(np.int32), self._rows
        return csr_matrix(cells, (self.vertices,) * 2)

    def links_along(self, predecessors: Ints, last: int) -> list[int]:
        """The links of the path that a search has found to this vertex, from its end backwards."""
        links = []
        while (before := predecessors.item(last)) >= 0:
            links.append(self._link_between.get((before, last), self._unlimited))
            last = before
        return links

    def name(self, link: int) -> tuple[str, str]:
        """A link's kind, and its name in words."""
        world = self._world
        if link < self._first_uplink:
            satellite, column = divmod(link, PORTS)
            if column == GROUND - 1:
                return "downlink", f"sat{satellite} downlink"
            return (
                "isl",
                f"sat{satellite} to sat{world.constellation.neighbours[satellite, column]}",
            )
        if link < self._first_own:
            return "uplink", f"sat{link - self._first_uplink} uplink"
        if link < self.first_access:
            terminal, way = divmod(link - self._first_own, 2)
            kind = "antenna" if world.terminals.is_antenna[terminal] else "own"
        else:
            row, way = divmod(link - self.first_access, 2)
            terminal, kind = world.access.terminals[row], "access"
        name = world.terminals.names[terminal]
        if kind != "antenna":
            name += f" {kind} link"
        elif terminal < world.terminals.nodes:  # a first antenna has only its gateway's name
            name += " antenna 1"
        return kind, f"{name}, {HOST_DIRECTIONS[way]}"


def _beams_of(motion: Motion) -> Ints:
    satellite, sending = motion.beams.satellite, motion.beams.sending
    return np.column_stack([satellite, np.where(sending, satellite[:, 1], satellite[:, 0])])


class LeastCosts:
    """Finds the cost of a commodity's cheapest path, where nearly all links cost nothing.

    Vertices that reach each other for free are merged, which leaves a tiny graph to search.
    """

    def __init__(self, network: Network, costs: Floats) -> None:
        self._costs, cost = costs, costs[network.link]
        free = cost == 0
        ends = network.tail[free], network.head[free]
        graph = csr_matrix((np.ones(len(ends[0])), ends), (network.vertices,) * 2)
        count, self._part = connected_components(graph, connection="strong")
        near, far = self._part[network.tail].astype(np.int64), self._part[network.head]
        between = np.flatnonzero(near != far)
        between = between[np.argsort(cost[between], kind="stable")]
        cheapest = between[np.unique((near * count + far)[between], return_index=True)[1]]
        cells = np.maximum(cost[cheapest], TINY), (near[cheapest], far[cheapest])
        self._merged = csr_matrix(cells, (count, count))
        self._from_part: dict[int, Floats] = {}

    def of(self, commodity: Commodity) -> float:
        """The cost of the cheapest path. It is infinite if there is no path."""
        entry, exits = commodity.entry, commodity.exits
        if entry is None or not exits:
            return np.inf
        if (part := self._part.item(entry.vertex)) not in self._from_part:
            self._from_part[part] = dijkstra(self._merged, indices=part)
        across, cost = self._from_part[part], self._costs.item
        onward = (across.item(self._part.item(v)) + sum(map(cost, links)) for v, links in exits)
        return float(sum(map(cost, entry.links)) + min(onward))
