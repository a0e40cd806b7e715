"""Works out each link's queue discipline and its parameters, for either engine to apply.

Both engines keep all links in one table, in this order: the satellites' ports, the satellites'
uplinks, the terminals' own links, and the access links. A "row" is a place in that table.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

import numpy as np

from miniorbit.arrays import Ints
from miniorbit.scenario._queues import OwnQueue, QueueName
from miniorbit.scenario.model import ETHERNET_MTU_BYTES
from miniorbit.space.ports import GROUND, PORTS
from miniorbit.world.shaping import HOST_DIRECTIONS, OneWayLink, Shape, own_links
from miniorbit.world.world import World

NAMES: tuple[QueueName, ...] = get_args(QueueName)
DROPTAIL, CODEL, FQ_CODEL, RED = range(len(NAMES))
# Floyd and Jacobson's thresholds are 5 and 15 packets. These shares give them in the usual buffer.
RED_MIN_SHARE_OF_BUFFER, RED_MAX_OVER_MIN = 1 / 6, 3


class Discipline(NamedTuple):
    """A queue's settings, in the engines' units. The engines' tables have the same fields."""

    kind: int
    ecn: bool
    target_ns: int
    interval_ns: int
    quantum_bytes: int
    flows: int
    """The number of flow queues. It is 1 for all but FQ-CoDel."""
    red_min_bytes: float
    red_max_bytes: float
    red_probability: float
    red_weight: float
    packet_ns: int
    """How long the link takes to send a packet of the usual size. RED ages its average by it."""


class Queues:
    """The disciplines of a scenario's links."""

    def __init__(self, world: World) -> None:
        self._world, self._links = world, world.scenario.links
        self.first_uplink = world.constellation.size * PORTS
        self.first_own = self.first_uplink + world.constellation.size
        self.first_access = self.first_own + 2 * world.terminals.size
        self.rows = self.first_access + len(world.access.links)

    @property
    def uses_ecn(self) -> bool:
        """Whether the hosts' TCP should ask for ECN."""
        return self._links.ecn or any(change.ecn for change in self._world.scenario.link_changes)

    def at_start(self) -> Iterator[tuple[Ints, Discipline]]:
        """The rows that begin with another discipline than drop-tail, in groups."""
        world, links, rates = self._world, self._links, self._world.rates
        ports = np.arange(self.first_uplink).reshape(-1, PORTS)
        uplinks = np.arange(self.first_uplink, self.first_own)
        groups = [
            (rows, self._discipline(name, None, bps, rates.buffer_bytes))
            for rows, name, bps in (
                (ports[:, : GROUND - 1].ravel(), links.isl_queue, rates.isl_bps),
                (ports[:, GROUND - 1], links.downlink_queue, rates.downlink_bps),
                (uplinks, links.uplink_queue, rates.uplink_bps),
            )
        ]
        antennas = world.terminals.antennas.ravel()
        for way, link in enumerate(own_links(int(antennas[0])) if len(antennas) else ()):
            groups.append((self.first_own + 2 * antennas + way, self.of(link, Shape())))
        for way in range(2 if len(world.access.links) else 0):
            rows = np.arange(self.first_access + way, self.rows, 2)
            groups.append((rows, self._of_access_link(way, None)))
        return (group for group in groups if group[1].kind != DROPTAIL)

    def after(self, link: OneWayLink, shape: Shape) -> Iterator[tuple[int, Discipline]]:
        """The rows that a change concerns. A dish's access link follows the dish's own link."""
        if link.kind == "isl":
            yield link.number, self.of(link, shape)
            return
        way = HOST_DIRECTIONS.index(link.kind)
        yield self.first_own + 2 * link.number + way, self.of(link, shape)
        if (row := int(self._world.access.link_of[link.number])) >= 0:
            yield self.first_access + row + way, self._of_access_link(way, shape._queue)

    def of(self, link: OneWayLink, shape: Shape) -> Discipline:
        """The discipline of a link between satellites, or of a terminal's own link."""
        links, (bps, buffer_bytes) = self._links, self._world.queue_of(link, shape)
        if bps == math.inf:  # it has no queue to manage
            return self._discipline("droptail", None, bps, buffer_bytes)
        name = {"isl": links.isl_queue, "up": links.uplink_queue, "down": links.downlink_queue}
        antennas = links.antenna_queue if self._world.is_antenna(link) else None
        return self._discipline(antennas or name[link.kind], shape._queue, bps, buffer_bytes)

    def write(self, table: Any, rows: Ints | int, settings: Discipline, slowdown: float) -> None:
        """Gives these rows of an engine's table of queues a discipline."""
        if not np.any(table["flows"][rows]):  # they have never had one
            # Each queue has its own random numbers, so RED on one link changes no draw on another.
            random = self._world.scenario.random(f"queues from {np.min(rows)}")
            table["random"][rows] = table["salt"][rows] = random.integers(
                2**62, size=np.shape(rows)
            )
        for name, value in settings._asdict().items():
            table[name][rows] = max(1, round(value * slowdown)) if name.endswith("_ns") else value

    def describe(self, row: int) -> tuple[str, str]:
        """The `kind` and the `subject` by which queues.csv names a row."""
        world = self._world
        if row < self.first_uplink:
            satellite, column = divmod(row, PORTS)
            if column == GROUND - 1:
                return "downlink", str(satellite)
            return "isl", f"{satellite} {world.constellation.neighbour_lists[satellite][column]}"
        if row < self.first_own:
            return "uplink", str(row - self.first_uplink)
        if row < self.first_access:
            terminal, way = divmod(row - self.first_own, 2)
            return HOST_DIRECTIONS[way], world.terminals.names[terminal]
        dish, way = divmod(row - self.first_access, 2)
        return f"access_{HOST_DIRECTIONS[way]}", world.terminals.names[world.access.terminals[dish]]

    def _of_access_link(self, way: int, own: OwnQueue | None) -> Discipline:
        links, access, world = self._links, self._world.scenario.access, self._world
        name = access.queue or (links.uplink_queue, links.downlink_queue)[way]
        mbps = access.uplink_mbps or links.uplink_mbps, access.downlink_mbps or links.downlink_mbps
        buffer_bytes = int(world.access.links["buffer_bytes"][way])
        return self._discipline(name, own, world.rates.bps(mbps[way]), buffer_bytes)

    def _discipline(
        self, name: QueueName | None, own: OwnQueue | None, bps: float, buffer_bytes: int
    ) -> Discipline:
        """`name` is the choice for this kind of link, and `own` the choice for this one link."""
        given = own.model_dump(exclude_none=True) if own else {}
        if given.keys() & {"red_min_packets", "red_max_packets"}:  # they are replaced together
            given = {"red_min_packets": None, "red_max_packets": None} | given
        keys = self._links.model_copy(update={"queue": name or self._links.queue} | given)
        packet_bytes = self._world.rates.packet_bytes
        quantum_bytes = max(packet_bytes, ETHERNET_MTU_BYTES)
        if keys.fq_quantum_bytes:  # it shrinks with the packets under links.rate_scale
            quantum_bytes = math.ceil(keys.fq_quantum_bytes * packet_bytes / keys.packet_bytes)
        min_packets = keys.red_min_packets or RED_MIN_SHARE_OF_BUFFER * buffer_bytes / packet_bytes
        if keys.red_max_packets and not keys.red_min_packets:
            min_packets = keys.red_max_packets / RED_MAX_OVER_MIN
        return Discipline(
            kind=NAMES.index(keys.queue),
            ecn=keys.ecn,
            target_ns=round(keys.codel_target_ms * 1e6),
            interval_ns=round(keys.codel_interval_ms * 1e6),
            quantum_bytes=quantum_bytes,
            flows=keys.fq_flows if keys.queue == "fq_codel" else 1,
            red_min_bytes=min_packets * packet_bytes,
            red_max_bytes=(keys.red_max_packets or RED_MAX_OVER_MIN * min_packets) * packet_bytes,
            red_probability=keys.red_probability,
            red_weight=keys.red_weight,
            packet_ns=round(8e9 * packet_bytes / bps),
        )
