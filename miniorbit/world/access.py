"""Draws the access links' rates, delays and losses over time, for either engine to follow.

A link is three curves and a few settings. A packet first meets the loss curve. It then waits in a
queue that drains along the rate curve, waits for the next grant to send, and takes the delay
curve's time. Grants come at random instants, so they add jitter, but never reorder packets.
"""

import math
from typing import NamedTuple

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.errors import InputError, caution, note
from miniorbit.files.cache import read_once
from miniorbit.files.traces import Curve, Trace, read_trace
from miniorbit.ground.handover import SWITCH_SHARE
from miniorbit.ground.terminals import Terminals
from miniorbit.scenario import Scenario
from miniorbit.scenario.access import TRACE_KEYS, Access
from miniorbit.scenario.load import complaint
from miniorbit.scenario.rates import Rates
from miniorbit.world.shaping import HOST_DIRECTIONS
from miniorbit.world.weather import Weather

QUANTITIES = RATE, DELAY, LOSS = ("rate", "delay", "loss")
# These two are `struct access_point` and `struct access_link` of the link engine's tables.h.
POINT = np.dtype([(name, np.float64) for name in ("time_ns", "value", "area")])
"""A curve's value from this time on, and its integral until then. A rate is in bytes per ns."""
LINK = np.dtype(
    [(name, np.int64, (len(QUANTITIES),)) for name in ("first", "last")]
    + [(name, np.int64) for name in ("buffer_bytes", "frame_ns", "seed", "replaces_delay")]
    + [(name, np.float64) for name in ("queued_until", "last_exit_ns", "last_arrival_ns")]
)
"""One direction of an access link: its curves' points, its settings, and an engine's state."""
FRAMES_PER_JITTER = 7.5  # one frame in eight is a grant, so this is the mean wait for one
SHORTEST_LOOP_S, LONGEST_LOOP_S = 3600, 86_400  # the drawn curves repeat after this long
MOST_POINTS = 10_000_000
USUAL_BUFFER_PACKETS, USUAL_DELAY_STEP_MS = 1000, 10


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
        loop_s = np.clip(scenario.duration_s, SHORTEST_LOOP_S, LONGEST_LOOP_S)
        self._slot_s = self._settings.reconfiguration_s or loop_s
        self._slots = math.ceil(loop_s / self._slot_s)
        self._points, self._count = [np.zeros(0, POINT)], 0
        if self._settings.is_on:
            self._lay_out()
        elif self._settings != Access():
            caution("access: has no effect, because access.hosts names no terminal")
        self.points = np.concatenate(self._points)

    @property
    def reconfigurations_s(self) -> Floats:
        """When each slot begins: at the moment when a terminal that hands over switches beams."""
        first_s = self._scenario.ground.handover_overlap_s * SWITCH_SHARE
        return np.append(0, first_s + self._slot_s * np.arange(1, self._slots))

    def slots(self, terminal: int) -> Slots:
        """Draws a terminal's slots. Each value is log-normal, with its key as the median."""
        settings, links = self._settings, self._scenario.links

        def draw(what: str, median: float | None, spread: float | None) -> Floats:
            random = self._scenario.random(f"access {what} {terminal}")
            values: Floats = (median or 0) * random.lognormal(0, spread or 0, self._slots)
            return values

        outage_ms = np.minimum(
            draw("outage", settings.outage_ms, settings.outage_spread), 400 * self._slot_s
        )
        outage_ms[0] = 0
        delay_ms = draw("delay", settings.slot_delay_ms, settings.slot_delay_spread)
        return Slots(
            outage_ms,
            (settings.delay_ms or 0) + delay_ms,
            draw("up", settings.uplink_mbps or links.uplink_mbps, settings.rate_spread),
            draw("down", settings.downlink_mbps or links.downlink_mbps, settings.rate_spread),
        )

    def _lay_out(self) -> None:
        settings, links, trace = self._settings, self.links, self._read_traces()
        packets = settings.buffer_packets or USUAL_BUFFER_PACKETS
        links["buffer_bytes"] = packets * self._rates.packet_bytes
        links["frame_ns"] = (settings.jitter_ms or 0) * 1e6 / FRAMES_PER_JITTER
        links["seed"] = self._scenario.random("access grants").integers(2**62, size=len(links))
        traced = {key: self._add(key[1], curve) for key, curve in trace.items()}
        for terminal in self.terminals.tolist():
            drawn = self._draw(terminal)
            for row, way in enumerate(HOST_DIRECTIONS, self.link_of[terminal]):
                ends = [traced.get((way, q)) or self._add(q, drawn[way, q]) for q in QUANTITIES]
                if fades := self._weather.lowering(terminal):
                    ends[0] = self._add(RATE, self._faded((drawn | trace)[way, RATE], fades))
                links["first"][row], links["last"][row] = zip(*ends, strict=True)
                replaces = (way, DELAY) in traced and settings.trace_delay != "adds"
                links["replaces_delay"][row] = replaces

    def _read_traces(self) -> Trace:
        settings, trace = self._settings, Trace()
        step_ms = settings.delay_step_ms or USUAL_DELAY_STEP_MS
        options = [(None, None), (None, step_ms), ("down", None), ("up", None)]
        for key, option in zip(TRACE_KEYS, options, strict=True):
            if file := getattr(settings, key):
                trace |= (own := read_once(read_trace, file, self._scenario.encoding, *option))
                if not all(c.values.any() for (_, what), c in own.items() if what == RATE):
                    raise InputError(f"{file}: its rate is always 0, so nothing would be sent")
                gives = ", ".join(f"{way}link {what}" for way, what in sorted(own))
                seconds = max(curve.times_s[-1] for curve in own.values())
                note(f"{file}: sets the {gives}, and repeats after {seconds:,.1f} s")
        if any(what == DELAY for _, what in trace):
            how = "is added to" if settings.trace_delay == "adds" else "replaces"
            note(f"the trace's delay {how} the path's; see access.trace_delay")
        elif settings.trace_delay:
            raise complaint(self._scenario, ("access", "trace_delay"), "needs a trace with delays")
        return trace

    def _draw(self, terminal: int) -> Trace:
        settings, slots, starts_s = self._settings, self.slots(terminal), self.reconfigurations_s
        end_s, made_s = self._slot_s * self._slots, starts_s + slots.outage_ms / 1000
        loses = settings.outage_packets == "lost"
        spans = [np.column_stack([starts_s, made_s])[: len(made_s) * loses]]
        if settings.burst_every_s:
            random = self._scenario.random(f"access bursts {terminal}")
            count = math.ceil(2 * end_s / settings.burst_every_s) + 20
            means_s = [settings.burst_every_s, (settings.burst_ms or 0) / 1000]
            spans.append(np.cumsum(random.exponential(means_s, (count, 2))).reshape(-1, 2))
        begins_s, ends_s = np.sort(np.minimum(np.concatenate(spans), end_s), axis=0).T
        edges_s = np.unique([0, end_s, *begins_s, *ends_s])
        begun, ended = (np.searchsorted(s, edges_s[:-1], "right") for s in (begins_s, ends_s))
        loss = Curve(edges_s, np.where(begun > ended, 1, settings.loss or 0))
        delay = Curve(np.append(starts_s, end_s), slots.delay_ms / 1000)
        times_s = np.minimum(np.append(np.column_stack([starts_s, made_s]), end_s), end_s)
        curves = Trace()
        for way, mbps in zip(HOST_DIRECTIONS, slots[2:], strict=True):
            rate = Curve(times_s, np.column_stack([0 * mbps, mbps]).ravel())
            curves |= {(way, RATE): rate, (way, DELAY): delay, (way, LOSS): loss}
        return curves

    def _faded(self, rate: Curve, fades: list[tuple[float, float, float]]) -> Curve:
        """Repeats a rate curve until it covers the scenario, and lowers it during the fades."""
        loop_s = rate.times_s[-1]
        loops = min(
            math.ceil(self._scenario.duration_s / loop_s), 1 + MOST_POINTS // len(rate.values)
        )
        starts_s = (loop_s * np.arange(loops)[:, None] + rate.times_s[:-1]).ravel()
        edges_s = np.union1d(starts_s, [0, *(at_s for fade in fades for at_s in fade[:2])])
        edges_s = edges_s[edges_s < loops * loop_s]
        shares = np.ones(len(edges_s))
        for from_s, until_s, share in fades:
            shares = np.minimum(
                shares, np.where((from_s <= edges_s) & (edges_s < until_s), share, 1)
            )
        values = np.tile(rate.values, loops)[np.searchsorted(starts_s, edges_s, "right") - 1]
        return Curve(np.append(edges_s, loops * loop_s), values * shares)

    def _add(self, quantity: str, curve: Curve) -> tuple[int, int]:
        """Stores a curve. Returns the index of its first point, and of the point that ends it."""
        points = np.zeros(len(curve.times_s), POINT)
        scale = {RATE: self._rates.bps(1) / 8e9, DELAY: 1e9, LOSS: 1}[quantity]
        points["time_ns"], points["value"][:-1] = np.rint(curve.times_s * 1e9), curve.values * scale
        points["area"][1:] = np.cumsum(np.diff(points["time_ns"]) * points["value"][:-1])
        self._points.append(points)
        self._count += len(points)
        if self._count > MOST_POINTS:
            cause = "draws too many values; choose fewer terminals, or a shorter duration_s"
            raise complaint(self._scenario, ("access",), cause)
        return self._count - len(points), self._count - 1
