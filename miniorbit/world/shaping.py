"""Combines what sets a link's rate, delay, random loss, buffer and discipline during a run.

A link starts with the scenario's usual values. `link_changes` replace them at set times, changes
by hand replace those, and a fade takes its share of the resulting rate. access.py does the same for
a dish's access link. "How settings combine" in docs/scenarios.md has the whole rule. The engines
only apply the result.
"""

import heapq
import math
from typing import Any, Literal, NamedTuple

from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario, model
from miniorbit.scenario._queues import OwnQueue
from miniorbit.scenario.load import complaint
from miniorbit.scenario.rates import Rates
from miniorbit.space.constellation import Constellation
from miniorbit.space.ports import link_id
from miniorbit.world.failures import why_not

HOST_DIRECTIONS = ("up", "down")


class OneWayLink(NamedTuple):
    """One direction of a link between satellites, or of a terminal's own link."""

    kind: Literal["isl", "up", "down"]
    number: int
    """The link id of the sending port for an ISL, and otherwise the terminal's number."""


class Shape(NamedTuple):
    """What has been set on a link. None stands for the scenario's usual value."""

    rate_bps: float | None = None
    delay_ms: float | None = None
    """It replaces the delay that follows from the orbits."""
    loss: float | None = None
    """The probability that a packet is lost after it has been sent."""
    buffer_bytes: int | None = None

    @property
    def _queue(self) -> OwnQueue | None:
        """The link's own queue discipline. It is no field, so a shape unpacks into four values."""
        return getattr(self, "own_queue", None)

    def _with_queue(self, queue: OwnQueue | None) -> "Shape":
        if queue is None:
            return self
        shape = _ShapeWithQueue(*self)
        shape.own_queue = queue
        return shape

    @classmethod
    def of(cls, settings: model.LinkSettings, rates: Rates) -> "Shape":
        """Converts a scenario's units, and applies its rate scale."""
        mbps, packets = settings.rate_mbps, settings.buffer_packets
        queue = OwnQueue(**{key: getattr(settings, key) for key in OwnQueue.model_fields})
        return cls(
            None if mbps is None else rates.bps(mbps),
            settings.delay_ms,
            settings.loss,
            None if packets is None else packets * rates.packet_bytes,
        )._with_queue(queue if queue.queue else None)

    def over(self, earlier: "Shape") -> "Shape":
        """This shape, with the values of `earlier` wherever this one sets none."""
        pairs = zip(self, earlier, strict=True)
        shape = Shape._make(old if new is None else new for new, old in pairs)
        return shape._with_queue(self._queue or earlier._queue)


class _ShapeWithQueue(Shape):
    own_queue: OwnQueue


class TimedShape(NamedTuple):
    """One of a scenario's changes, for one direction of a link."""

    from_s: float
    until_s: float
    link: OneWayLink
    shape: Shape


class _Fading(TimedShape):
    """A fade over one direction of a terminal's own link. Its shape has the faded usual rate."""

    share: float
    is_antenna: bool

    def lower(self, shape: Shape) -> Shape:
        """The shape that a link has under this fade, if it would have `shape` without."""
        bps = self.shape.rate_bps or 0
        if shape.rate_bps is not None:
            # Only an antenna can be faster than usual. Others share their satellite's link.
            bps = min(shape.rate_bps * self.share, math.inf if self.is_antenna else bps)
        return Shape(bps).over(shape)


class ShapeChange(NamedTuple):
    """The record that a link has had this shape from this time on."""

    time_s: float
    link: OneWayLink
    shape: Shape


def own_links(terminal: int) -> list[OneWayLink]:
    """The two directions of a terminal's own link."""
    return [OneWayLink("up", terminal), OneWayLink("down", terminal)]


def plan_shapes(
    scenario: Scenario, constellation: Constellation, terminals: Terminals, rates: Rates
) -> list[TimedShape]:
    """The scenario's changes, in order of their start. Raises InputError for an unknown link."""
    planned = []
    for index, change in enumerate(scenario.link_changes):
        if change.link:
            near, far = change.link
            if not (0 <= near < constellation.size and far in constellation.wiring[near]):
                cause = why_not("link", (near, far), 0, constellation)
                raise complaint(scenario, ("link_changes", index, "link"), cause)
            ways = [(near, far), (far, near)][: 2 if change.direction == "both" else 1]
            links = [OneWayLink("isl", link_id(a, constellation.wiring[a][b])) for a, b in ways]
        else:
            number = terminals.number(change.host or "")
            links = [link for radio in terminals.radios(number) for link in own_links(radio)]
            links = [link for link in links if change.direction in ("both", link.kind)]
        until_s, shape = change.at_s + (change.duration_s or math.inf), Shape.of(change, rates)
        planned += [TimedShape(change.at_s, until_s, link, shape) for link in links]
    return sorted(planned, key=lambda timed: timed.from_s)


class _LinkTimetable:
    """One link's changes and fades. It finds those in force without looking at the others."""

    def __init__(self, planned: list[TimedShape]) -> None:
        self._to_come = sorted(enumerate(planned), key=lambda item: item[1].from_s, reverse=True)
        # Heaps whose first item wins: for each value of a shape the latest change that sets it,
        # and the worst fade. An item that has ended is removed when it comes first.
        self._setting: list[list[tuple[float, int, TimedShape]]] = [[] for _ in Shape._fields]
        self._queues: list[tuple[float, int, TimedShape]] = []
        self._fades: list[tuple[float, int, _Fading]] = []

    def shape_at(self, now: float, by_hand: Shape) -> Shape:
        """The link's shape at this time, which must not be before that of the last call."""
        while self._to_come and self._to_come[-1][1].from_s <= now:
            order, timed = self._to_come.pop()
            if isinstance(timed, _Fading):
                heapq.heappush(self._fades, (timed.share, order, timed))
                continue
            sets = [*timed.shape, timed.shape._queue]
            for heap, value in zip([*self._setting, self._queues], sets, strict=True):
                if value is not None:
                    heapq.heappush(heap, (-order, order, timed))
        heaps: list[list[tuple[float, int, Any]]] = [*self._setting, self._queues, self._fades]
        for heap in heaps:
            while heap and heap[0][2].until_s <= now:
                heapq.heappop(heap)
        values = (heap[0][2].shape[n] if heap else None for n, heap in enumerate(self._setting))
        queue = self._queues[0][2].shape._queue if self._queues else None
        shape = by_hand.over(Shape._make(values)._with_queue(queue))
        return self._fades[0][2].lower(shape) if self._fades else shape


class LinkShapes:
    """The shapes that links have now. Call `advance` whenever the clock reaches `next_s`.

    Where changes overlap, the later one wins for the values that it sets. What is set by hand
    wins over the scenario. The worst fade then takes its share of the rate.
    """

    def __init__(self, planned: list[TimedShape]) -> None:
        by_link: dict[OneWayLink, list[TimedShape]] = {}
        for timed in planned:
            by_link.setdefault(timed.link, []).append(timed)
        self._timetables = {link: _LinkTimetable(own) for link, own in by_link.items()}
        edges = {(at_s, timed.link) for timed in planned for at_s in timed[:2]}
        self._edges = sorted(edges, reverse=True)
        self._by_hand: dict[OneWayLink, Shape] = {}
        self._now = -math.inf
        self.current: dict[OneWayLink, Shape] = {}
        """The links that have been changed at some time. A link that is as usual again stays in."""
        self.history: list[ShapeChange] = []

    @property
    def next_s(self) -> float:
        """When the next of the scenario's changes begins or ends."""
        return self._edges[-1][0] if self._edges else math.inf

    def advance(self, now: float) -> bool:
        """Applies the scenario's changes that are due. Returns whether there were any."""
        self._now, count = now + 1e-9, len(self.history)
        while self.next_s <= self._now:
            self._work_out(now, self._edges.pop()[1])
        return len(self.history) > count

    def set_by_hand(self, now: float, link: OneWayLink, shape: Shape) -> None:
        """Replaces whatever was set by hand on this link before."""
        self._by_hand[link] = shape
        self._work_out(now, link)

    def _work_out(self, now: float, link: OneWayLink) -> None:
        shape = self._by_hand.get(link, Shape())
        if timetable := self._timetables.get(link):
            shape = timetable.shape_at(self._now, shape)
        before = self.current.get(link, Shape())
        if (shape, shape._queue) != (before, before._queue):
            self.current[link] = shape
            self.history.append(ShapeChange(now, link, shape))


def queue_of(link: OneWayLink, shape: Shape, rates: Rates) -> tuple[float, int]:
    """The rate and the buffer in bytes that a link with this shape has.

    A terminal's own link usually has no queue, which an infinite rate stands for: the terminal
    only shares its satellite's uplink and downlink. Setting a rate or a buffer gives it a queue.
    """
    usual_bps = {"isl": rates.isl_bps, "up": rates.uplink_bps, "down": rates.downlink_bps}
    has_queue = link.kind == "isl" or shape.buffer_bytes is not None
    bps = shape.rate_bps or (usual_bps[link.kind] if has_queue else math.inf)
    return bps, shape.buffer_bytes or rates.buffer_bytes


def rate_caveat(link: OneWayLink, shape: Shape, rates: Rates) -> str | None:
    """Says so if a terminal's own link is given a rate that its satellite's link does not allow."""
    shared_bps = {"up": rates.uplink_bps, "down": rates.downlink_bps}.get(link.kind, math.inf)
    if (shape.rate_bps or 0) <= shared_bps:
        return None
    key = f"links.{link.kind}link_mbps"
    return f"a host cannot exceed its satellite's {link.kind}link; raise {key} as well"
