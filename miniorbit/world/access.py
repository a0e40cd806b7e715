"""Draws the access links' rates, delays and losses over time, for either engine to follow.

An access link has a queue, a transmitter and a delay like any other link, but follows five curves:

- The transmitter sends along the *rate* curve, and then waits for the next grant. Grants come at
  random instants, so they add jitter, but never reorder packets.
- The packet then takes the *delay* curve's time.
- It may be lost by the drawn *loss* curve, or by the *traced loss* curve.
- The *share* curve lowers the rate during fades. The other curves repeat, and this one does not.
  It runs over the bytes that the rate curve could have sent so far, in place of the time. So its
  integral is the bytes that the link really could have sent.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from miniorbit.arrays import Floats, Ints
from miniorbit.errors import caution
from miniorbit.files.traces import Curve, Trace
from miniorbit.ground.handover import SWITCH_SHARE
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.scenario.access import Access
from miniorbit.scenario.load import complaint
from miniorbit.scenario.rates import Rates
from miniorbit.world import _traces
from miniorbit.world.shaping import HOST_DIRECTIONS
from miniorbit.world.weather import Weather

QUANTITIES = RATE, DELAY, LOSS = ("rate", "delay", "loss")
_CURVES = (*QUANTITIES, "traced loss", "share")
_ENDLESS = 2.0**62
_Spell = tuple[float, float, float]  # a start, an end, and the share of the rate in between
# These two are `struct access_point` and `struct access_link` of the shaper's tables.h.
POINT = np.dtype([(name, np.float64) for name in ("time_ns", "value", "area")])
"""A curve's value from this time on, and its integral until then. A rate is in bytes per ns."""
LINK = np.dtype(
    [(name, np.int64, (len(_CURVES),)) for name in ("first", "last")]
    + [(name, np.int64) for name in ("buffer_bytes", "frame_ns", "seed", "replaces_delay")]
    + [("queued_until", np.float64), ("last_arrival_ns", np.int64)]
)
"""One direction of an access link: its curves' points, its settings, and an engine's state."""
FRAMES_PER_JITTER = 7.5  # the mean wait for a grant, in chances of one: see simulator/_curves.py
SHORTEST_LOOP_S, LONGEST_LOOP_S = 3600, 86_400  # the drawn curves repeat after this long
MOST_POINTS = 10_000_000
USUAL_BUFFER_PACKETS, USUAL_DELAY_STEP_MS = 1000, _traces.USUAL_DELAY_STEP_MS


class Slots(NamedTuple):
    """What one terminal has drawn for the time from each reconfiguration to the next."""

    outage_ms: Floats
    delay_ms: Floats
    uplink_mbps: Floats
    downlink_mbps: Floats


class AccessLinks:
    """The access links of a scenario's chosen terminals. There are none by default."""

    def __init__(
        self, scenario: Scenario, terminals: Terminals, rates: Rates, weather: Weather
    ) -> None:
        self._weather = weather
        self._scenario, self._settings, self._rates = scenario, scenario.access, rates
        self.terminals = np.flatnonzero(terminals.has_access_link)
        self.link_of: Ints = np.full(terminals.size, -1)
        """The row of `links` with each terminal's uplink, or -1. Its downlink is in the next."""
        self.link_of[self.terminals] = 2 * np.arange(len(self.terminals))
        self.links = np.zeros(2 * len(self.terminals), LINK)
        loop_s = np.clip(max(scenario.duration_s, scenario.run_s), SHORTEST_LOOP_S, LONGEST_LOOP_S)
        self._period_s = self._settings.reconfiguration_s or loop_s
        self._periods = math.ceil(loop_s / self._period_s)
        self._loop_s = self._period_s * self._periods
        self._curves: dict[tuple[int, int], NDArray[np.void]] = {}
        self._count = 0
        self._trace, self._trace_facts = (
            _traces.read_traces(scenario) if self._settings.is_on else (Trace(), {})
        )
        self._beside_trace = {
            way: _traces.beside_trace(self._settings, self._trace, way) for way in HOST_DIRECTIONS
        }
        if self._settings.is_on:
            self._lay_out()
        elif self._settings != Access():
            caution("access: has no effect, because access.hosts names no terminal")
        self.points = np.concatenate([np.zeros(0, POINT), *self._curves.values()])
        self._curves.clear()

    @property
    def reconfigurations_s(self) -> Floats:
        """When each period begins: at the moment when a terminal that hands over switches beams."""
        first_s = self._scenario.ground.handover_overlap_s * SWITCH_SHARE
        return np.append(0, first_s + self._period_s * np.arange(1, self._periods))

    def slots(self, terminal: int) -> Slots:
        """Draws a terminal's values for each period. Each is log-normal around its key.

        A value that a trace replaces is NaN.
        """
        settings, links = self._settings, self._scenario.links

        def draw(what: str, median: float | None, spread: float | None) -> Floats:
            random = self._scenario.random(f"access {what} {terminal}")
            values: Floats = (median or 0) * random.lognormal(0, spread or 0, self._periods)
            return values

        median_ms = max(left.outage_ms or 0 for left in self._beside_trace.values())
        outage_ms = np.minimum(
            draw("outage", median_ms, settings.outage_spread), 400 * self._period_s
        )
        outage_ms[0] = 0
        delay_ms = draw("delay", settings.slot_delay_ms, settings.slot_delay_spread)
        drawn = Slots(
            outage_ms,
            (settings.delay_ms or 0) + delay_ms,
            draw("up", settings.uplink_mbps or links.uplink_mbps, settings.rate_spread),
            draw("down", settings.downlink_mbps or links.downlink_mbps, settings.rate_spread),
        )
        replacing = ([("up", DELAY), ("down", DELAY)], [("up", RATE)], [("down", RATE)])
        for values, curves in zip(drawn[1:], replacing, strict=True):
            if all(curve in self._trace for curve in curves):
                values[:] = np.nan
        return drawn

    def _lay_out(self) -> None:
        settings, links = self._settings, self.links
        packets = settings.buffer_packets or USUAL_BUFFER_PACKETS
        links["buffer_bytes"] = packets * self._rates.packet_bytes
        links["seed"] = self._scenario.random("access grants").integers(2**62, size=len(links))
        traced = {key: self._add(key[1], curve) for key, curve in self._trace.items()}
        no_loss = self._add(LOSS, Curve(np.array([0.0, 1.0]), np.zeros(1)))
        whole_rate = self._store(np.array([0, _ENDLESS]), np.ones(1))
        for terminal in self.terminals.tolist():
            drawn, fades = self.slots(terminal), self._weather.lowering(terminal)
            for row, way in enumerate(HOST_DIRECTIONS, self.link_of[terminal]):
                left = self._beside_trace[way]
                outages = self._outages(drawn, left)
                held, lost = outages, outages[:0]
                if left.outage_packets == "lost":
                    held, lost = lost, held
                rate = traced.get((way, RATE)) or self._add(RATE, self._rate(drawn, way, held))
                lowering = [*fades, *(self._silences(held) if (way, RATE) in traced else ())]
                ends = [
                    rate,
                    traced.get((way, DELAY)) or self._add(DELAY, self._delay(drawn)),
                    self._add(LOSS, self._loss(terminal, left, lost)),
                    traced.get((way, LOSS)) or no_loss,
                    self._add_shares(rate, lowering) if lowering else whole_rate,
                ]
                links["first"][row], links["last"][row] = zip(*ends, strict=True)
                links["frame_ns"][row] = (left.jitter_ms or 0) * 1e6 / FRAMES_PER_JITTER
                replaces = (way, DELAY) in traced and settings.trace_delay != "adds"
                links["replaces_delay"][row] = replaces

    def _outages(self, drawn: Slots, settings: Access) -> Floats:
        """A row for each period, with the start and the end of its outage. It may be empty."""
        starts_s = self.reconfigurations_s
        spans = np.column_stack([starts_s, starts_s + drawn.outage_ms / 1000])
        return spans if settings.outage_ms else spans[:0]

    def _rate(self, drawn: Slots, way: str, held: Floats) -> Curve:
        mbps = drawn.uplink_mbps if way == "up" else drawn.downlink_mbps
        if not len(held):
            return Curve(np.minimum(np.append(self.reconfigurations_s, np.inf), self._loop_s), mbps)
        times_s = np.minimum(np.append(held, np.inf), self._loop_s)
        return Curve(times_s, np.column_stack([0 * mbps, mbps]).ravel())

    def _delay(self, drawn: Slots) -> Curve:
        times_s = np.minimum(np.append(self.reconfigurations_s, np.inf), self._loop_s)
        return Curve(times_s, drawn.delay_ms / 1000)

    def _loss(self, terminal: int, settings: Access, lost: Floats) -> Curve:
        end_s, spans = self._loop_s, [lost]
        if settings.burst_every_s:
            random = self._scenario.random(f"access bursts {terminal}")
            count = math.ceil(2 * end_s / settings.burst_every_s) + 20
            means_s = [settings.burst_every_s, (settings.burst_ms or 0) / 1000]
            spans.append(np.cumsum(random.exponential(means_s, (count, 2))).reshape(-1, 2))
        begins_s, ends_s = np.sort(np.minimum(np.concatenate(spans), end_s), axis=0).T
        edges_s = np.unique([0, end_s, *begins_s, *ends_s])
        begun, ended = (np.searchsorted(s, edges_s[:-1], "right") for s in (begins_s, ends_s))
        return Curve(edges_s, np.where(begun > ended, 1, settings.loss or 0))

    def _silences(self, held: Floats) -> list[_Spell]:
        """Outages over a traced rate, as spells with a share of 0.

        They cannot repeat with the trace, so they are listed for the whole run. A run at a prompt
        has no set end, so a day's worth is shared out among the terminals.
        """
        until_s = max(self._scenario.run_s, LONGEST_LOOP_S / len(self.terminals))
        loops_s = self._loop_s * np.arange(math.ceil(until_s / self._loop_s))
        spans = (loops_s[:, None, None] + held).reshape(-1, 2)
        return [(from_s, end_s, 0.0) for from_s, end_s in spans.tolist()]

    def _add_shares(self, rate: tuple[int, int], spells: list[_Spell]) -> tuple[int, int]:
        """Stores the share curve that lowers this rate curve during the spells."""
        edges_s = np.unique([0, *(at_s for spell in spells for at_s in spell[:2] if at_s < np.inf)])
        shares = np.ones(len(edges_s))
        for from_s, until_s, share in spells:
            during = slice(*np.searchsorted(edges_s, [from_s, until_s]))
            shares[during] = np.minimum(shares[during], share)
        points = self._curves[rate]
        loops, into_ns = np.divmod(np.rint(edges_s * 1e9), points["time_ns"][-1])
        sent = loops * points["area"][-1] + np.interp(into_ns, points["time_ns"], points["area"])
        return self._store(np.append(sent, _ENDLESS), shares)

    def _add(self, quantity: str, curve: Curve) -> tuple[int, int]:
        """Stores a curve over time, in the engines' units."""
        scale = {RATE: self._rates.bps(1) / 8e9, DELAY: 1e9, LOSS: 1}[quantity]
        return self._store(np.rint(curve.times_s * 1e9), curve.values * scale)

    def _store(self, edges: Floats, values: Floats) -> tuple[int, int]:
        """Stores a curve. Returns the index of its first point, and of the point that ends it."""
        points = np.zeros(len(edges), POINT)
        points["time_ns"], points["value"][:-1] = edges, values
        points["area"][1:] = np.cumsum(np.diff(edges) * values)
        self._count += len(points)
        if self._count > MOST_POINTS:
            cause = "draws too many values; choose fewer terminals, or a shorter duration_s"
            raise complaint(self._scenario, ("access",), cause)
        ends = self._count - len(points), self._count - 1
        self._curves[ends] = points
        return ends
