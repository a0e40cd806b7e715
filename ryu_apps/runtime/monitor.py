"""Reads the switches' counters once per update interval and turns them into Reports."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from os_ken.ofproto import ofproto_v1_3 as of

from miniorbit._control_channel import DEADLINE, PATIENCE
from miniorbit.ipc._waiting import COUNTERS_LEAD_S, clock_waits
from miniorbit.ipc.messages import CounterReplies, PollCounters
from miniorbit.routing import CapacityChange, FlowKey, Match, Policy, Reports, Rule, TableRule
from miniorbit.routing.control import message_sizes as sizes
from miniorbit.routing.control.controller import SHORTEST_COUNT, SHORTEST_SAMPLE
from miniorbit.routing.interface._causes import Cause
from miniorbit.space.ports import GROUND, PORTS

from . import pipeline
from .context import ControllerContext
from .counters import PORTS_REQUEST, REQUESTS_FOR_RULES, Reply

STALE_S = 0.15  # OVS updates its counters every 100 ms, and replies take uneven times
UNCOUNTED_S = 0.04  # OVS has not yet credited this much of a new counter's life, at the median
SHORTEST_SPAN_S = 0.1  # OVS credits up to this much traffic at once, even to a younger counter


class Poll(NamedTuple):
    """A timer that starts a round of polling the counters."""

    round: int


class Deadline(NamedTuple):
    """A timer that ends a round, even if some replies are missing."""

    round: int


class SharedLoads(NamedTuple):
    """From a neighbouring controller: the loads of its satellites that we monitor."""

    sender: int
    loads: dict[int, list[float]]


class Reading(NamedTuple):
    """A byte counter's value at one time, counting layer 3 bytes only."""

    time_s: float
    bytes: int


class Monitor:
    """Polls a cluster's switches, and swaps its interface nodes' loads with the neighbours.

    Methods that may complete a round return its Reports.
    """

    def __init__(
        self, station: ControllerContext, policy: type[Policy], switches: Mapping[int, Any]
    ) -> None:
        self._context, self._switches = station, switches
        clusters, rates, me = station.knowledge.clusters, station.knowledge.rates, station.cluster
        self._interval_s = station.knowledge.settings.update_interval_s
        # Under a waiting clock, all controllers poll at once, just after the switches have brought
        # their counters up to date. Under a steady clock, shells take turns to spread the work.
        self._are_fresh, shells = clock_waits(), len(station.knowledge.constellation.parts)
        self._phase_s = (
            0 if self._are_fresh else clusters.shell.item(me) / shells * self._interval_s
        )
        self._capacity_bps = [rates.isl_bps] * (GROUND - 1) + [rates.downlink_bps]
        self._set_rates_bps: dict[tuple[int, int], float] = {}  # by satellite and port
        self._monitored: list[int] = policy.monitored(clusters, me).tolist()
        self._sources = set(clusters.of[self._monitored].tolist()) - {me}
        self._audience = {
            other: shared
            for other in range(clusters.count)
            if other != me
            if (
                shared := [
                    s for s in policy.monitored(clusters, other).tolist() if clusters.of[s] == me
                ]
            )
        }
        self._port_bytes: defaultdict[int, list[int]] = defaultdict(lambda: [0] * PORTS)
        self._ports_read_s: dict[int, float] = {}  # by satellite: when its `_port_bytes` were read
        self._overhead_bytes = [-self._payload(0, 1, p != GROUND) for p in range(1, PORTS + 1)]
        self._rule_readings: dict[Match, Reading] = {}
        self._flow_readings: dict[int, dict[FlowKey, Reading]] = {}  # by satellite
        self._steady_since: dict[Match | FlowKey, Reading] = {}
        self._with_table_rules: set[int] = set()
        self._counting: set[int] = set()
        self._flows_bps: dict[FlowKey, float] = {}
        self._loads: dict[int, list[float]] = {}
        self._rates_bps: dict[Match, float] = {}
        self._awaited_replies: set[tuple[int, int]] = set()
        self._inbox: deque[Reply] = deque()
        self._answered: set[int] = set()
        self._silent: set[int] = set()  # switches that missed the last round; not waited for
        self._idle_at_s: dict[int, float] = {}
        self._counters_age_s: dict[int, float] = {}  # by satellite, when it last answered
        self._heard_from: set[int] = set()
        self._round, self._open, self._shared = 0, False, False

    def start(self, now: float) -> None:
        """Schedules the first poll, if the policy monitors any satellite."""
        if self._monitored:
            first = max(0, int((now - self._phase_s) / self._interval_s)) + 1
            self._context.wake(self._time_s(first), Poll(first))

    def _time_s(self, round: float) -> float:
        return round * self._interval_s + self._phase_s

    def _counted_s(self, answered_s: float) -> float:
        """The time up to which this round's counters have counted, as far as that is known."""
        return self._time_s(self._round) - COUNTERS_LEAD_S if self._are_fresh else answered_s

    def adopt(self, counters: Mapping[Match, tuple[int, int]], now: float) -> None:
        """After a takeover, starts from the byte and frame counts of the watched rules found."""
        for match, (frame_bytes, frames) in counters.items():
            payload = self._payload(frame_bytes, frames, bool(match.label))
            self._rule_readings[match] = Reading(now, payload)

    def watch(self, rule: Rule, now: float) -> None:
        """Starts or stops measuring a rule's rate, as `rule.watched` says."""
        if rule.watched:
            self._rule_readings.setdefault(rule.match, Reading(now, 0))
        else:
            self.forget(rule.match)

    def watch_table_rule(self, rule: TableRule) -> None:
        """Includes the rule's satellites in every later poll."""
        self._with_table_rules.update(rule.satellites)
        if rule.counts_flows:
            self._counting.update(rule.satellites)

    def set_capacity(self, change: CapacityChange) -> None:
        """Makes a link's loads from now on shares of its new rate."""
        self._set_rates_bps[change.satellite, change.port] = change.rate_bps

    def forget(self, match: Match) -> None:
        """Stops measuring the rate of the rule with this match."""
        self._rule_readings.pop(match, None)
        self._steady_since.pop(match, None)

    def poll(self, round: int, rules: Iterable[Match], now: float) -> Reports | None:
        """Starts a round: asks the switches for their counters, and schedules the next round.

        A switch without rules carries nothing, so it is not asked.
        """
        self._read_inbox()
        self._round, self._open, self._shared = round, True, False
        overdue = {satellite for satellite, _ in self._awaited_replies} | self._silent
        self._silent = overdue - self._answered
        self._answered.clear()
        in_use = {match.satellite for match in rules} | self._with_table_rules | self._silent
        in_use -= self._context._absent
        with_rules = {match.satellite for match in self._rule_readings} & in_use
        watched = with_rules | self._counting
        self._awaited_replies = {(satellite, of.OFPMP_FLOW) for satellite in watched} | {
            (satellite, of.OFPMP_PORT_STATS) for satellite in in_use - self._silent
        }
        requests = {}
        for satellite in self._switches.keys() | self._context._absent:
            if satellite in in_use:
                kinds = satellite in with_rules, satellite in self._counting
                requests[satellite] = [PORTS_REQUEST, *REQUESTS_FOR_RULES[kinds]]
            else:
                self._loads[satellite], self._idle_at_s[satellite] = (
                    [0.0] * PORTS,
                    self._counted_s(now),
                )
        patience_s = PATIENCE * self._interval_s * self._context.clock.slowdown
        with_flows = {satellite for satellite, flows in self._flow_readings.items() if flows}
        unless_idle = frozenset(requests.keys() - with_rules - with_flows - self._silent)
        self._context.wire.send_message(PollCounters(requests, patience_s, unless_idle))
        latest = int((now - self._phase_s) / self._interval_s)
        following = max(round, latest) + 1  # skips rounds if we are behind
        self._context.wake(self._time_s(following - 1 + DEADLINE), Deadline(round))
        self._context.wake(self._time_s(following), Poll(following))
        return self._finish_if_complete()

    def take_replies(self, answer: CounterReplies) -> Reports | None:
        """Takes the switches' replies, and ends the round if nothing is missing."""
        for satellite, monotonic, message in answer.replies:
            answered_s = self._context.clock.at(monotonic)
            self._counters_age_s[satellite] = answered_s - self._counted_s(answered_s)
            self.receive(self._switches[satellite], message, self._counted_s(answered_s))
        for satellite, monotonic in answer.idle:
            self._loads[satellite] = [0.0] * PORTS
            self._idle_at_s[satellite] = self._counted_s(self._context.clock.at(monotonic))
            self._awaited_replies -= {(satellite, of.OFPMP_FLOW), (satellite, of.OFPMP_PORT_STATS)}
        if late := set(answer.late):
            self._awaited_replies = {r for r in self._awaited_replies if r[0] not in late}
        return self.all_replied()

    def receive(self, switch: pipeline.Switch, message: bytes, at_s: float | None = None) -> bool:
        """Queues a reply that came at `at_s`, or else now. Returns whether all have come."""
        at_s = self._context.clock.now() if at_s is None else at_s
        self._inbox.append(reply := Reply.of(switch, at_s, message))
        if reply.is_last:
            self._awaited_replies.discard((pipeline.satellite_of(switch), reply.kind))
        return not self._awaited_replies

    def all_replied(self) -> Reports | None:
        """Ends the round, unless the loads of a neighbouring controller are still missing."""
        return self._finish_if_complete()

    def _read_inbox(self) -> None:
        while self._inbox:
            reply = self._inbox.popleft()
            (self._read_rules if reply.kind == of.OFPMP_FLOW else self._read_ports)(reply)

    def _read_ports(self, reply: Reply) -> None:
        satellite, loads = pipeline.satellite_of(reply.switch), [0.0] * PORTS
        self._loads[satellite] = loads
        self._answered.add(satellite)
        last_s = max(self._ports_read_s.get(satellite, 0), self._idle_at_s.get(satellite, 0))
        self._ports_read_s[satellite] = reply.time_s
        span_s, last = max(reply.time_s - last_s, 1e-3), self._port_bytes[satellite]
        capacity_bps = self._capacity_bps
        for port, frames, frame_bytes in reply.ports():
            if port <= PORTS and frames:
                payload = frame_bytes - frames * self._overhead_bytes[port - 1]
                if (sent := payload - last[port - 1]) > 0:
                    rate_bps = self._set_rates_bps.get((satellite, port), capacity_bps[port - 1])
                    loads[port - 1] = 8 * sent / span_s / rate_bps
                last[port - 1] = payload

    def _read_rules(self, reply: Reply) -> None:
        for match, frames, frame_bytes in reply.rules() if self._rule_readings else ():
            last = self._rule_readings.get(match)
            if last and reply.time_s - last.time_s >= SHORTEST_SAMPLE * self._interval_s:
                reading = Reading(reply.time_s, self._payload(frame_bytes, frames, match.label > 0))
                self._rule_readings[match] = reading
                self._rates_bps[match] = self._rule_bps(match, last, reading)
        self._read_flows(reply)

    def _read_flows(self, reply: Reply) -> None:
        satellite, slowdown = pipeline.satellite_of(reply.switch), self._context.clock.slowdown
        readings = self._flow_readings.setdefault(satellite, {})
        for flow, age_s, frames, frame_bytes in reply.flows():
            reading = Reading(
                reply.time_s, self._payload(frame_bytes, frames, flow.in_port != GROUND)
            )
            last = readings.get(flow)
            counted_s = age_s / slowdown - self._counters_age_s.get(satellite, 0)
            if not last or reply.time_s - counted_s > last.time_s:  # the counter is new
                shortest_s, uncounted_s = SHORTEST_COUNT * self._interval_s, 0.0
                if not self._are_fresh:
                    shortest_s, uncounted_s = max(SHORTEST_SPAN_S, shortest_s), UNCOUNTED_S
                span_s = max(counted_s - uncounted_s, shortest_s)
                last = Reading(reply.time_s - span_s, 0)
            readings[flow], self._flows_bps[flow] = reading, self._rule_bps(flow, last, reading)
        if reply.is_last:
            for flow in [flow for flow in readings if flow not in self._flows_bps]:
                del readings[flow]
                self._steady_since.pop(flow, None)

    def _rule_bps(self, match: Match | FlowKey, last: Reading, reading: Reading) -> float:
        """The rate of a rule or flow, averaged for as long as the rate has been steady.

        Counters are stale by an unknown time, which matters less over a longer span. So the span
        grows while staleness can explain the gap between the recent and the overall rate.
        """
        recent, since = _bps(last, reading), self._steady_since.get(match)
        if since:
            stale_s = 2 * COUNTERS_LEAD_S if self._are_fresh else STALE_S
            overall = _bps(since, reading)
            if abs(recent - overall) * (reading.time_s - last.time_s) <= overall * stale_s:
                return overall
        self._steady_since[match] = last if last.bytes else reading
        return recent

    def shared_loads(self, shared: SharedLoads) -> Reports | None:
        """Takes a neighbouring controller's loads, and ends the round if nothing is missing."""
        self._loads.update(shared.loads)
        self._heard_from.add(shared.sender)
        return self._finish_if_complete()

    def deadline(self, round: int) -> Reports | None:
        """Ends the round with the replies so far, if it is still open."""
        return self._finish() if self._open and round == self._round else None

    def _payload(self, frame_bytes: int, frames: int, labelled: bool) -> int:
        overhead = pipeline.ETHERNET_BYTES + labelled * pipeline.LABEL_BYTES
        return frame_bytes - frames * (overhead + self._context.trailer_bytes)

    def _finish_if_complete(self) -> Reports | None:
        if not self._open or self._awaited_replies:
            return None
        self._share()
        return self._finish() if self._heard_from >= self._sources else None

    def _share(self) -> None:
        self._read_inbox()
        if not self._shared:
            self._shared = True
            for cluster, satellites in self._audience.items():
                loads = {s: self._loads[s] for s in satellites if s in self._loads}
                size = sizes.HEADER + len(loads) * sizes.PORT_REPORT
                shared = SharedLoads(self._context.cluster, loads)
                self._context.send([cluster], shared, size, self._time_s(self._round + DEADLINE))

    def _finish(self) -> Reports:
        self._share()
        answered = [satellite for satellite in self._monitored if satellite in self._loads]
        load = np.array([self._loads[satellite] for satellite in answered]).reshape(-1, PORTS)
        counters = np.array(answered, np.int64), load, self._rates_bps, self._flows_bps
        cause = Cause(self._time_s(self._round), "report", self._context.cluster)
        reports = Reports(*counters, _causes=(cause,))
        self._flows_bps = {}
        self._open, self._loads, self._rates_bps, self._heard_from = False, {}, {}, set()
        return reports


def _bps(earlier: Reading, later: Reading) -> float:
    return 8 * max(0, later.bytes - earlier.bytes) / max(later.time_s - earlier.time_s, 1e-3)
