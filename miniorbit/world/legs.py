"""Works out each packet's next leg, in a scenario whose gateways relay traffic.

A *leg* leads from one ground node to the next: across one shell, or along a fibre. A gateway gives
each frame the layer 2 addresses of its next leg's two ends. So a routing policy sees only traffic
between terminals of its own shell.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from miniorbit.arrays import Floats, Ints
from miniorbit.errors import RunError
from miniorbit.ground.addresses import SERIAL_MASK, SERIAL_SHIFT
from miniorbit.ground.handover import SWITCH_SHARE
from miniorbit.space.constellation import NOBODY
from miniorbit.world.beams import Beams
from miniorbit.world.gateway_choice import GatewayChoice, PossibleLinks
from miniorbit.world.whole_graph import WholeGraph, possible_links
from miniorbit.world.world import World

# A leg is one integer, so that the shaper never reads half of one. 0 means that there is none.
# Its lowest bits are the kind. Then come the receiver, and either a fibre's delay in
# FIBRE_UNIT_NS, or the serial of the receiver's address, the sender's beam, and the sender.
BY_SATELLITE, BY_FIBRE, KIND_MASK = 1, 2, 3
RECEIVER_SHIFT, TERMINAL_MASK, DETAIL_SHIFT, BEAM_SHIFT, SENDER_SHIFT = 2, (1 << 21) - 1, 23, 26, 27
FIBRE_UNIT_NS = 100
MOST_LEGS = 64  # a packet is dropped after this many
LINGER_S = 5  # a destination's legs are kept up to date for this long after its traffic has ended


class Legs:
    """The table of next legs, by destination and ground node. Call `update` after a change."""

    def __init__(self, world: World, choice: GatewayChoice, hosts: Iterable[int] = ()) -> None:
        """`hosts` may get traffic at any time. Other terminals get only the scenario's."""
        self._world, self._choice, terminals = world, choice, world.terminals
        transfers = [*world.flows, *world.scenario.traffic.pings]
        ends = [terminals.number(name) for t in transfers for name in (t.source, t.destination)]
        self._always = np.array([*ends, *hosts], np.int64)
        gateway, pop, fibre_ms = terminals.fibres
        self._fibre_ms = csr_matrix((fibre_ms, (gateway, pop)), (terminals.nodes,) * 2)
        self._fibre_ms += self._fibre_ms.T
        self.destinations: Ints = np.zeros(0, np.int64)
        self.table: Ints = np.zeros((0, terminals.nodes), np.int64)
        """A row for each of `destinations`. Any change replaces the whole array."""
        self._cut_off: list[tuple[float, Ints]] = []

    def update(
        self,
        now: float,
        isl_delay_ms: Floats,
        beams: Beams,
        beam_delay_ms: Floats,
        rate_shares: Floats,
    ) -> None:
        """Finds the legs anew. An ISL that cannot be used must have an infinite delay."""
        world, terminals, sessions = self._world, self._world.terminals, self._world.sessions
        everyone, size = np.arange(terminals.size), world.constellation.size
        self._satellite, self._beams = beams.satellite[everyone, beams.sending], beams
        self._serials = np.array(beams.addresses, np.int64) >> SERIAL_SHIFT & SERIAL_MASK
        radios = np.flatnonzero(self._satellite != NOBODY)
        keys, first = np.unique(
            terminals.node[radios] * size + self._satellite[radios], return_index=True
        )
        self._keys, self._radios = keys, radios[first]
        delay_ms = beam_delay_ms[self._radios, beams.sending[self._radios]]
        radio_links = keys // size, keys % size, delay_ms
        links = possible_links(
            now,
            world.constellation,
            terminals,
            isl_delay_ms,
            radio_links,
            rate_shares[self._radios],
        )
        graph = WholeGraph(size, terminals, links, self._costs(links))
        # The next update comes when the policies begin the next step, which they do late.
        step_s, overlap_s = world.scenario.motion.step_s, world.scenario.ground.handover_overlap_s
        soon_s = now + step_s + max(step_s, overlap_s * SWITCH_SHARE)
        running = (sessions.start_s <= soon_s) & (sessions.end_s > now - LINGER_S)
        both_ways = (sessions.start_s <= soon_s) & sessions._is_tcp  # they may last any time
        ends = sessions.destination[running | both_ways], sessions.source[both_ways]
        self.destinations = np.union1d(self._always, np.concatenate(ends))
        rows = [self._row(graph, destination) for destination in self.destinations.tolist()]
        self.table = np.array(rows, np.int64).reshape(len(rows), terminals.nodes)
        self._note_cut_off(now, links)

    def out_of_reach_s(self, end_s: float, from_s: float = 0) -> dict[int, float]:
        """How long each terminal had a satellite, but no way from there to its home PoP.

        Without PoPs, a way to any gateway counts. Terminals that always had one are left out.
        """
        seconds = np.zeros(self._world.terminals.size)
        ends = [*(time_s for time_s, _ in self._cut_off[1:]), math.inf]
        for (since_s, terminals), until_s in zip(self._cut_off, ends, strict=False):
            seconds[terminals] += max(0, min(until_s, end_s) - max(since_s, from_s))
        return {terminal: total for terminal, total in enumerate(seconds.tolist()) if total}

    def _costs(self, links: PossibleLinks) -> Floats:
        costs = np.asarray(self._choice.costs(links), float)
        if costs.shape != links.delay_ms.shape or not (costs >= 0).all():
            name = type(self._choice).__name__
            raise RunError(f"{name}.costs must return a cost of at least 0 for each link")
        return costs

    def _row(self, graph: WholeGraph, destination: int) -> Ints:
        size, nodes = graph.satellites, self._world.terminals.nodes
        _, following = graph.towards(destination)
        # Afterwards `last` holds, for each satellite, the satellite at which its path next goes
        # down to the ground. The method is pointer jumping: each round doubles the hops covered.
        onward = following[:size]
        last = np.where((onward >= 0) & (onward < size), onward, np.arange(size))
        while not np.array_equal(further := last[last], last):
            last = further
        row, first = np.zeros(nodes, np.int64), following[size : size + nodes]
        up = np.flatnonzero((first >= 0) & (first < size))
        sender, down = self._radio(up, first[up]), last[first[up]]
        receiver = self._radio(graph.node_at(following[down]), down)
        row[up] = (
            BY_SATELLITE | receiver << RECEIVER_SHIFT | self._serials[receiver] << DETAIL_SHIFT
        )
        row[up] |= self._beams.sending[sender] << BEAM_SHIFT | sender << SENDER_SHIFT
        if len(along := np.flatnonzero(first >= size)):
            far = graph.node_at(first[along])
            units = np.rint(np.ravel(self._fibre_ms[along, far]) * 1e6 / FIBRE_UNIT_NS)
            row[along] = BY_FIBRE | far << RECEIVER_SHIFT | units.astype(np.int64) << DETAIL_SHIFT
        return row

    def _radio(self, nodes: Ints, satellites: Ints) -> Ints:
        """The terminal or antenna by which each ground node reaches each satellite."""
        keys = nodes * self._world.constellation.size + satellites
        return self._radios[np.searchsorted(self._keys, keys)]

    def _note_cut_off(self, now: float, links: PossibleLinks) -> None:
        terminals, size = self._world.terminals, self._world.constellation.size
        is_feeder = (links.kind == "down") & links.at_gateway
        used, vertices = is_feeder | (links.kind == "isl"), size + terminals.nodes
        ends = links.near[used], (links.far + size * is_feeder)[used]
        part = connected_components(csr_matrix((np.ones(used.sum()), ends), (vertices,) * 2))[1]
        dishes = terminals.dishes[self._satellite[terminals.dishes] != NOBODY]
        own = part[self._satellite[dishes]].astype(np.int64)
        if len(terminals.pops):
            gateway, pop, _ = terminals.fibres
            served = pop * vertices + part[size + gateway]
            reach = np.isin(terminals.home[dishes] * vertices + own, served)
        else:
            reach = np.isin(own, part[size + terminals.gateways])
        if not self._cut_off or not np.array_equal(self._cut_off[-1][1], dishes[~reach]):
            self._cut_off.append((now, dishes[~reach]))
