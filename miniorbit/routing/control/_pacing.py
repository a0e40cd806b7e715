"""Paces the packets that a controller returns to an ingress, so that they overflow no buffer.

While a new flow's first packets are at the controller, its rule reaches the switch, and the flow's
later packets pass at once. For one round trip to the controller, the flow would then have twice its
rate. So the first packets are returned only as fast as a link has room beside the flow itself.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from miniorbit.routing.interface._header_routes import HEADER_BYTES
from miniorbit.routing.interface.actions import Match
from miniorbit.scenario.rates import Rates

Packet = TypeVar("Packet")

SHARE_OF_ROOM = 0.9  # the flow's rate is only an estimate
LONGEST_WAIT_S = 2.0  # a flow that nearly fills a link gets its packets back after this time
LONGEST_PAUSE_S = 0.02  # between two turns of one flow


class NextTurn(NamedTuple):
    """An alarm: more of this flow's packets may be returned."""

    match: Match


@dataclass
class _Flow(Generic[Packet]):
    """A token bucket for one flow. A token lets one packet go."""

    first_s: float
    last_s: float
    """When the first and the latest of the flow's packets reached the controller."""
    filled_s: float
    tokens: float
    arrivals: int = 0
    queue: deque[tuple[float, Packet]] = field(default_factory=deque)
    has_alarm: bool = False


class Pacer(Generic[Packet]):
    """Holds back the packets of one controller. It knows the scenario's rates, but no loads."""

    def __init__(self, rates: Rates) -> None:
        self._link_pps = min(
            rates.isl_bps / (8 * (rates.packet_bytes + HEADER_BYTES)),
            rates.downlink_bps / (8 * rates.packet_bytes),
        )
        self._burst = max(1, rates.buffer_bytes // rates.packet_bytes // 2)
        self._flows: dict[Match, _Flow[Packet]] = {}

    def note_arrival(self, match: Match, now: float) -> None:
        """Counts a packet that has reached the controller, to estimate its flow's rate."""
        flow = self._flows.get(match)
        if flow is None or self._is_over(flow, now):
            self._flows = {m: f for m, f in self._flows.items() if not self._is_over(f, now)}
            flow = self._flows[match] = _Flow(now, now, now, self._burst)
        flow.arrivals += 1
        flow.last_s = now

    def add(self, match: Match, packet: Packet, now: float) -> None:
        """Queues a packet whose flow has a rule."""
        if match not in self._flows:
            self.note_arrival(match, now)
        self._flows[match].queue.append((now, packet))

    def take_turn(self, match: Match, now: float, *, by_alarm: bool) -> list[Packet]:
        """Removes the flow's packets that may be returned now, and gives them in order."""
        if (flow := self._flows.get(match)) is None:
            return []  # the alarm was set by a controller that has failed since
        due = []
        flow.has_alarm &= not by_alarm
        room_pps = self._room_pps(flow)
        flow.tokens = min(self._burst, flow.tokens + max(0, room_pps) * (now - flow.filled_s))
        flow.filled_s = now
        # If the flow alone overloads a link, no waiting helps.
        while flow.queue and (
            flow.tokens >= 1 or room_pps <= 0 or now - flow.queue[0][0] >= LONGEST_WAIT_S
        ):
            flow.tokens = max(0, flow.tokens - 1)
            due.append(flow.queue.popleft()[1])
        return due

    def plan_alarm(self, match: Match, now: float) -> float | None:
        """The time of the flow's next turn, or None if it needs no further alarm."""
        flow = self._flows.get(match)
        if flow is None or flow.has_alarm or not flow.queue:
            return None
        flow.has_alarm = True
        return now + min(LONGEST_PAUSE_S, max(1, self._burst / 2) / self._room_pps(flow))

    def give_up(self) -> Iterator[tuple[Match, Packet]]:
        """Removes and gives all queued packets."""
        for match, flow in self._flows.items():
            while flow.queue:
                yield match, flow.queue.popleft()[1]

    def _room_pps(self, flow: _Flow[Packet]) -> float:
        """How many packets a second a link can take besides the flow's. It may be negative."""
        span_s = flow.last_s - flow.first_s
        return SHARE_OF_ROOM * (self._link_pps - ((flow.arrivals - 1) / span_s if span_s else 0))

    @staticmethod
    def _is_over(flow: _Flow[Packet], now: float) -> bool:
        return not (flow.queue or flow.has_alarm) and now - flow.last_s > LONGEST_WAIT_S / 2
