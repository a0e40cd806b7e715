"""The simulated network, as Python sees it."""

import itertools

import numba
import numpy as np

from miniorbit._queue_log import QueueCounts
from miniorbit.arrays import Floats, Ints
from miniorbit.measurements import LATENCY_BIN_MS, LATENCY_BINS, LinkCounts, PathChange, PathLog
from miniorbit.routing import Match
from miniorbit.simulator import _queues, agenda, loop, rule_store
from miniorbit.simulator import state as layout
from miniorbit.simulator.links import (
    _ACCESS_DOWN,
    _ACCESS_UP,
    _OWN_DOWN,
    _OWN_UP,
    FROM_TERMINAL,
    TO_TERMINAL,
)
from miniorbit.simulator.state import FLOW_SHIFT, LABEL_MASK, LINK_MASK, LINK_SHIFT, NONE, State
from miniorbit.simulator.streams import Streams
from miniorbit.simulator.switches import Switches
from miniorbit.space.ports import GROUND, PORTS
from miniorbit.world import World
from miniorbit.world._queues import DROPTAIL, Discipline, Queues
from miniorbit.world.motion import Motion
from miniorbit.world.shaping import HOST_DIRECTIONS, OneWayLink, Shape, own_links

FIRST_RULE_ROWS = 512
_ENDLESS_BUFFER = 2**62  # of a link with no rate
_numba_types: dict[object, object] = {}


def _numba_type(state: State) -> object:
    """Caches `numba.typeof`, which would otherwise be a tenth of a small run's set-up."""
    key = tuple((array.dtype, array.ndim, array.flags.c_contiguous) for array in state)
    if key not in _numba_types:
        _numba_types[key] = numba.typeof(state)
    return _numba_types[key]


class Network(Switches):
    """Owns the arrays of the compiled loop, and runs it. Times are in nanoseconds."""

    def __init__(
        self, world: World, streams: Streams, start_ns: int, *, connections: bool = False
    ) -> None:
        """With `connections`, switches tell flows apart by their protocol and ports."""
        super().__init__()
        self._world, size = world, world.constellation.size
        self._connections, self._queues = connections, Queues(world)
        self._tcp = streams._tcp.stack
        self._flow_numbers: dict[tuple[int, int, int], int] = {}
        self._paths = PathLog()
        self._legs: Ints | None = None
        nodes = world.terminals.nodes * world.scenario.relays
        first_own, first_access = self._queues.first_own, self._queues.first_access
        links = layout.aligned_zeros(self._queues.rows, layout.LINK)
        self.state = State(
            header=np.zeros(1, layout.HEADER),
            events=np.zeros(0, layout.EVENT),
            buckets=np.full(agenda.BUCKETS, NONE, np.int32),
            occupied=np.zeros(agenda.BUCKETS // 64, np.uint64),
            links=links,
            crossed=np.zeros(size * PORTS, np.int64),
            switches=np.zeros(size, layout.SWITCH),
            versions=np.zeros(size, np.int32),
            rules=rule_store.empty_table(FIRST_RULE_ROWS),
            chains=np.full(2 * FIRST_RULE_ROWS, NONE, np.int32),
            timed=np.zeros(FIRST_RULE_ROWS, np.int32),
            removed=np.zeros(FIRST_RULE_ROWS, layout.REMOVED),
            shapes=self._codec.shape_rows(),
            cache=layout.aligned_zeros(2 << layout.CACHE_BITS, layout.CACHE_ENTRY),
            flows=np.zeros(0, layout.FLOW),
            terminals=np.zeros(world.terminals.size, layout.TERMINAL),
            streams=streams.table,
            orders=np.zeros(4096, np.int64),
            latency=np.zeros(LATENCY_BINS, np.int64),
            rtts=streams.rtts,
            path_log=np.zeros(1024, layout.PATH_CHANGE),
            own_links=links[first_own:first_access],
            legs=np.zeros((nodes, nodes), np.int64),
            flow_slots=np.zeros(0, np.int32),
            logged_legs=np.zeros(1 << 16, np.int64),
            tcp=self._tcp.record,
            access_links=world.access.links.copy(),
            access_points=world.access.points,
            queues=np.zeros(len(links), layout._QUEUE),
        )
        self.state.cache["key"], self.state.switches["last_due"] = NONE, start_ns
        self.header = header = self.state.header[0]
        header["cursor"], header["first_uplink"] = start_ns >> agenda.BUCKET_SHIFT, size * PORTS
        header["first_own_link"], header["first_access_link"] = first_own, first_access
        header["hop_limit"] = world.scenario.links.hop_limit
        header["latency_bin_ns"] = round(LATENCY_BIN_MS * 1e6)
        header["counter_idle_ns"] = world.scenario.routing.idle_timeout_s * 10**9
        header["random"] = world.scenario.random("loss").integers(2**63)
        header["relays"], header["tells_connections_apart"] = world.scenario.relays, connections
        # The loop treats a computer on board as an antenna: both have only a link of their own.
        self.state.terminals["is_antenna"] = world.terminals._bypasses_shared_links
        self.state.terminals["access_link"] = world.access.link_of
        header["has_access"] = len(world.access.links)
        self.state.terminals["node"] = world.terminals.node
        self._shapes_applied = 0
        self._shaped = np.zeros((size, GROUND - 1), bool)
        self._offered_before_s = np.zeros((size, PORTS))  # corrects `offered_s` for earlier rates
        self._free, self._free_orders = (self.state.header[n] for n in ("free", "free_orders"))
        self._set_up_links()
        unshared = map(own_links, np.flatnonzero(world.terminals._bypasses_shared_links).tolist())
        for link in {timed.link for timed in world.timed_shapes}.union(*unshared):
            self._reshape(link, Shape())  # so that the link keeps its packets in order from now on
        self._add_events(1024)
        self._addresses: list[int] = []
        self._call = loop.compiled(_numba_type(self.state))
        self._qos_classes = streams._qos_classes  # a list that grows with the streams
        if len(streams.table) and streams.table["packets"][0]:
            self._orders += (layout.SEND, int(streams.table["start"][0]), 0, 0)

    def _set_up_links(self) -> None:
        links, rates, size = self.state.links, self._world.rates, self._world.constellation.size
        self._ports = links[: size * PORTS].reshape(size, PORTS)
        self._uplinks, self._isls = links[size * PORTS :][:size], self._ports[:, : GROUND - 1]
        own, access = self.state.own_links, links[self.header["first_access_link"] :]
        own["peer"][::2], own["peer"][1::2], own["delay"] = _OWN_UP, _OWN_DOWN, NONE
        access["peer"][::2], access["peer"][1::2] = _ACCESS_UP, _ACCESS_DOWN
        links["up"], links["head"], links["busy_until"] = 1, NONE, -(2**62)
        for part, bps, peer in (
            (self._isls, rates.isl_bps, np.maximum(self._world.constellation.far_link_ids, 0)),
            (self._ports[:, GROUND - 1], rates.downlink_bps, TO_TERMINAL),
            (self._uplinks, rates.uplink_bps, FROM_TERMINAL),
        ):
            part["peer"], part["ps_per_byte"] = peer, round(8e12 / bps)
            part["buffer"] = round(8e12 / bps) * rates.buffer_bytes // 1000
        for rows, discipline in self._queues.at_start():
            self._manage(rows, discipline)

    def _manage(self, rows: Ints | int, discipline: Discipline) -> None:
        self._queues.write(self.state.queues, rows, discipline, slowdown=1)
        self.state.links["is_managed"][rows] = True
        self.header["queues_code"] = _queues.compiled().address

    def update(self, motion: Motion) -> None:
        """Copies the current links, beams and addresses from `motion` into the loop's arrays."""
        self._isls["up"], self._isls["delay"] = motion.link_up, motion.link_delay_ms * 1e6
        terminals, beams = self.state.terminals, motion.beams
        terminals["satellite"], terminals["sending_beam"] = beams.satellite, beams.sending
        terminals["delay"] = motion.beam_delay_ms * 1e6
        if self._world.timed_shapes:
            for change in motion.shapes.history[self._shapes_applied :]:
                self._reshape(change.link, change.shape)
                self._shapes_applied += 1
            self._isls["up"][motion.link_up & self._shaped] = layout.SHAPED
        if motion.legs:
            if self._legs is not motion.legs.table:
                self._legs = self.state.legs[motion.legs.destinations] = motion.legs.table
                terminals["address"] = beams.addresses
        elif beams.addresses is not self._addresses:
            self._readdress(beams.addresses)

    def start_stream(self, streams: Streams, row: int, motion: Motion) -> None:
        """Takes over the table of streams after it has grown, and starts the stream in this row."""
        self.state = self.state._replace(streams=streams.table, rtts=streams.rtts)
        self._addresses = []  # so that the new rows get their flow numbers
        self.update(motion)
        if self._free[0] < 2 * loop.SPARE_EVENTS + len(self._orders):
            self._add_events(1024)
        self._tcp.make_room(len(self.state.events))
        self._orders += (layout.SEND, int(streams.table["start"][row]), row, 0)

    def _reshape(self, link: OneWayLink, shape: Shape) -> None:
        bps, buffer_bytes = self._world.queue_of(link, shape)
        if link.kind == "isl":
            row = self.state.links[link.number]
            faster_s = (row["ps_per_byte"] - round(8e12 / bps)) * 1e-12
            self._offered_before_s.flat[link.number] += (
                row["bytes"] + row["dropped_bytes"]
            ) * faster_s
            self._shaped[divmod(link.number, PORTS)] = True
        else:
            row = self.state.own_links[2 * link.number + HOST_DIRECTIONS.index(link.kind)]
            row["delay"] = NONE if shape.delay_ms is None else shape.delay_ms * 1e6
            self.state.terminals["is_shaped"][link.number] = True
        ps_per_byte = round(8e12 / bps)
        if ps_per_byte != row["ps_per_byte"]:
            row["backlog"] = row["backlog_bytes"] * (ps_per_byte / 1000)
        row["ps_per_byte"] = ps_per_byte
        row["buffer"] = ps_per_byte * buffer_bytes // 1000 if ps_per_byte else _ENDLESS_BUFFER
        row["loss"] = (shape.loss or 0) * layout.CERTAIN_LOSS
        for number, discipline in self._queues.after(link, shape):
            if discipline.kind != DROPTAIL or self.state.links["is_managed"][number]:
                self._manage(number, discipline)

    def _readdress(self, addresses: list[int]) -> None:
        """Updates the flow number of each stream whose source or destination has a new address."""
        moved = np.not_equal(addresses, self._addresses or 0)
        streams, self._addresses = self.state.streams, addresses
        rows = np.flatnonzero(moved[streams["source"]] | moved[streams["destination"]])
        known, ends = len(self._flow_numbers), np.array(addresses, np.int64)
        columns = (
            ends[streams["source"][rows]].tolist(),
            ends[streams["destination"][rows]].tolist(),
            (streams["connection"][rows] * self._connections).tolist(),
        )
        numbers = self._flow_numbers
        flows = [numbers.setdefault(flow, len(numbers)) for flow in zip(*columns, strict=True)]
        streams["flow"][rows] = flows
        added = np.array(list(itertools.islice(numbers, known, None)), layout.FLOW)
        self.state = self.state._replace(flows=np.concatenate([self.state.flows, added]))

    def run(self, until_ns: int) -> tuple[int, Match, int] | None:
        """Runs the loop until `until_ns` and returns None, unless a packet matches no rule.

        It then stops early, and returns the time, the packet's match and the packet's number.
        """
        orders = self._orders
        if words := len(orders):
            if self._free_orders[0] < words:
                self._add_events(max(words, len(self.state.events) // 2), for_orders=True)
            if words > len(self.state.orders):
                self.state = self.state._replace(orders=np.zeros(2 * words, np.int64))
            self.state.orders[:words] = orders
            orders.clear()
        while (packet := self._call(self.state, loop.RUN, words, until_ns, 0)) == loop.NEEDS_ROOM:
            words = 0
            self._make_room()
        if packet == loop.DONE:
            return None
        key = self._keys.item(packet)
        satellite, column = divmod(key >> LINK_SHIFT & LINK_MASK, PORTS)
        source, destination, _ = self.state.flows.item(key >> FLOW_SHIFT)
        match = Match(satellite, column + 1, source, destination, key & LABEL_MASK)
        return self._due.item(packet), match, packet

    def connection_of(self, packet: int) -> int:
        """The connection (protocol and ports) of a packet that waits at a controller."""
        connection: int = self.state.flows.item(self._keys.item(packet) >> FLOW_SHIFT)[2]
        return connection

    def _qos_class_of(self, packet: int) -> int:
        """The QoS class of a packet that waits at a controller."""
        stream: int = self.state.events["stream"].item(packet)
        return self._qos_classes[stream]

    def loops(self) -> int:
        """Counts the packets that have crossed one link twice in the same direction."""
        return int(self.header["loops"]) + self._call(self.state, loop.LOOPS_IN_FLIGHT, 0, 0, 0)

    def offered_s(self) -> Floats:
        """(satellites, PORTS): the load offered to each port so far, in seconds of sending time.

        Packets that the port dropped are included.
        """
        ports = self._ports
        seconds: Floats = (ports["bytes"] + ports["dropped_bytes"]) * 1e-12 * ports["ps_per_byte"]
        return seconds + self._offered_before_s

    def link_counts(self) -> LinkCounts:
        """The packets, bytes and drops so far of each satellite's ports and of its uplink."""
        return LinkCounts(
            *(
                np.column_stack([self._ports[name], self._uplinks[name]])
                for name in ("packets", "bytes", "drops")
            )
        )

    def _queue_counts(self) -> QueueCounts:
        links, queues = self.state.links, self.state.queues
        sent = links["packets"], links["waited_ns"], links["drops"]
        return QueueCounts(*sent, queues["aqm_drops"], queues["marks"], links["longest_wait_ns"])

    def in_flight(self) -> Ints:
        """Counts each stream's packets that are still under way, by scanning all events."""
        events = self.state.events
        streams = events["stream"][events["kind"] <= layout.HELD]
        return np.bincount(streams, minlength=len(self.state.streams))

    def paths(self) -> list[PathChange]:
        """Empties the loop's log of path changes, and returns all path changes so far."""
        log, streams = self.state.path_log[: self.header["logged"]], self.state.streams
        self.header["logged"] = 0
        neighbours = self._world.constellation.neighbour_lists
        ends = (streams[end][log["stream"]].tolist() for end in ("source", "destination"))
        names = "born", "first_satellite", "hops", "path", "earlier", "digest", "gateway"
        for row in zip(*ends, *(log[name].tolist() for name in names), strict=True):
            source, destination, born, here, hops, words, earlier, digest, gateway = row
            path = [here] * (here != NONE)
            for hop in range(hops):
                path.append(neighbours[path[-1]][words[hop >> 5] >> (hop & 31) * 2 & 3])
            if gateway == NONE:
                self._paths.add_arrival(PathChange(born / 1e9, source, destination, path), earlier)
            else:
                self._paths.add_leg(digest, earlier, path, gateway)
        return self._paths.changes

    def _make_room(self) -> None:
        self.paths()
        self._tcp.make_room(len(self.state.events))
        if self.header["relays"] and self.header["flows"] == len(self.state.flows):
            # The hash table starts empty again, so a running flow just gets a second row.
            more = np.zeros(max(len(self.state.flows), 1024), layout.FLOW)
            flows, slots = np.concatenate([self.state.flows, more]), 2 * len(more)
            self.state = self.state._replace(flows=flows, flow_slots=np.full(slots, NONE, np.int32))
        if self._free[0] < loop.SPARE_EVENTS:
            self._add_events(max(1024, len(self.state.events) // 4))
        if self.header["rules"] + loop.SPARE_RULES > len(self.state.rules):
            self._add_rule_rows()

    def _add_events(self, count: int, *, for_orders: bool = False) -> None:
        head, free = ("first_free_order", "free_orders") if for_orders else ("first_free", "free")
        first = len(self.state.events)
        events = layout.aligned_zeros(first + count, layout.EVENT)
        events[:first], more = self.state.events, events[first:]
        more["kind"], more["next"] = layout.FREE, np.arange(first + 1, first + count + 1)
        more["next"][-1] = self.header[head]
        self.header[head] = first
        self.header[free] += count
        self._tcp.make_room(len(events))
        self.state = self.state._replace(events=events)
        self._due, self._keys = self.state.events["due"], self.state.events["key"]
