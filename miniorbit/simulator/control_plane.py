"""The controllers, and the delays of everything that passes between them and the satellites."""

import bisect
import heapq
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from miniorbit._control_channel import ControlChannel
from miniorbit.measurements import Succession
from miniorbit.routing import (
    Alarm,
    Event,
    FlowKey,
    Match,
    Message,
    Pattern,
    Policy,
    RemoveTableRule,
    Reports,
    Rule,
    Send,
    TableRule,
    Wake,
)
from miniorbit.routing.control import message_sizes as sizes
from miniorbit.routing.control._convergence import Ledger, Tracer
from miniorbit.routing.control._impairments import RETRANSMISSIONS, channel_settings, times_hops
from miniorbit.routing.control.controller import SHORTEST_COUNT, SHORTEST_SAMPLE, Controller
from miniorbit.routing.control.notices import briefing, notices
from miniorbit.routing.interface._causes import Cause
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.simple_policies.bent_pipe import policy_for
from miniorbit.simulator._impaired_control import ImpairedOrders, impaired_reports
from miniorbit.simulator.network import Network
from miniorbit.world import World
from miniorbit.world.motion import Motion, News

EXPIRY_CHECK_NS = 500_000_000  # as often as Open vSwitch looks for idle rules


class Timeline:
    """The queue of Python calls to make at given simulated times. Packets have their own queue."""

    def __init__(self, now_ns: int, skipped_ns: Sequence[tuple[int, int]] = ()) -> None:
        """`skipped_ns` lists the stretches in which nothing periodic is to happen."""
        self.now_ns, self._skipped_ns = now_ns, skipped_ns
        self.calls: list[tuple[int, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def at(self, due_ns: int, function: Callable[..., None], *arguments: Any) -> None:
        """Schedules the call `function(*arguments)` for the time `due_ns`."""
        heapq.heappush(self.calls, (due_ns, next(self._order), function, arguments))

    def after(self, period_ns: int) -> int:
        """The time one period from now, or as many periods as take it past a skipped stretch."""
        due_ns = self.now_ns + period_ns
        if begun := bisect.bisect(self._skipped_ns, (due_ns,)):
            return (
                due_ns
                + max(0, -((due_ns - self._skipped_ns[begun - 1][1]) // period_ns)) * period_ns
            )
        return due_ns


class ClusterOutlet:
    """Connects one cluster's controller to the simulated switches and to other controllers.

    The first four methods pass input to the controller, unless it has failed. The rest implement
    the `Outlet` protocol: they carry out the controller's commands. No connection reorders
    messages, even when its delay falls.
    """

    def __init__(self, plane: "ControlPlane", policy: Policy) -> None:
        self._plane, self._timeline, self._network = plane, plane.timeline, plane.network
        self._orders = plane._impaired or plane.network
        self._last_ns: dict[int, int] = {}  # by cluster: when the last message sent there arrives
        self._tracer = Tracer(plane._ledger, self._arrival_s)
        self.controller: Controller[int] = Controller(policy, self, self._tracer)
        self._cluster, self.alive = policy.cluster, True

    def handle(self, event: Event) -> None:
        """Passes an event to the controller."""
        if self.alive:
            self.controller.handle(event, self._timeline.now_ns / 1e9)

    def packet_in(self, match: Match, packet: int) -> None:
        """Passes the controller a packet that matched no rule. A failed controller drops it."""
        if self.alive:
            connection = self._network.connection_of(packet)
            now, qos_class = self._timeline.now_ns / 1e9, self._network._qos_class_of(packet)
            self.controller.packet_in(match, packet, now, connection, qos_class)
        else:
            self._network.discard(packet)

    def rule_expired(self, match: Match, serial: int) -> None:
        """Tells the controller that an exact rule has timed out."""
        if self.alive:
            self.controller.rule_expired(match, serial, self._timeline.now_ns / 1e9)

    def table_rule_expired(self, satellite: int, pattern: Pattern, serial: int) -> None:
        """Tells the controller that a table rule has timed out."""
        if self.alive:
            now = self._timeline.now_ns / 1e9
            self.controller.table_rule_expired(satellite, pattern, serial, now)

    def install(self, rule: Rule, serial: int, idle_timeout_s: int) -> None:
        self._orders.install(self._timeline.now_ns, rule, serial, idle_timeout_s * 10**9)

    def remove(self, match: Match) -> None:
        self._orders.remove(self._timeline.now_ns, match)

    def install_table_rule(self, rule: TableRule, serial: int, idle_timeout_s: int) -> None:
        now_ns = self._timeline.now_ns
        self._orders.install_table_rule(now_ns, rule, serial, idle_timeout_s * 10**9)

    def remove_table_rule(self, removal: RemoveTableRule) -> None:
        self._orders.remove_table_rule(self._timeline.now_ns, removal)

    def resubmit(self, match: Match, packet: int) -> None:
        if impaired := self._plane._impaired:
            impaired.resubmit(self._timeline.now_ns, packet, match.satellite)
        else:
            self._network.resubmit(self._timeline.now_ns, packet)

    def discard(self, match: Match, packet: int) -> None:
        self._network.discard(packet)

    def send(self, message: Send) -> None:
        plane, timeline, event = (
            self._plane,
            self._timeline,
            Message(self._cluster, message.content, _causes=self._tracer.causes),
        )
        delays_ns, last_ns = plane.peer_delays_ns[self._cluster], self._last_ns
        if plane._channel and timeline.now_ns >= 0:
            now, size = timeline.now_ns / 1e9, sizes.HEADER + sizes.packed(message.content)
            delays_ns = delays_ns.copy()
            for cluster in message.clusters:
                delay_s = delays_ns[cluster] / 1e9
                arrival_s = plane._channel.to_peer(self._cluster, cluster, now, delay_s, size)
                delays_ns[cluster] = round((arrival_s - now) * 1e9)
        for cluster in message.clusters:
            due_ns = max(
                timeline.now_ns + delays_ns[cluster], last_ns.get(cluster, timeline.now_ns)
            )
            last_ns[cluster] = due_ns
            timeline.at(due_ns, plane.outlets[cluster].handle, event)

    def wake(self, wake: Wake) -> None:
        due_ns = max(round(wake.at_s * 1e9), self._timeline.now_ns)
        self._timeline.at(due_ns, self.handle, Alarm(wake.reason, _causes=self._tracer.causes))

    def _arrival_s(self, satellites: Sequence[int]) -> float:
        """When the rules that were just sent will all be in their switches. See `orders.py`."""
        distinct = list(set(satellites))
        if impaired := self._plane._impaired:
            return max(map(impaired.last_rule_s.__getitem__, distinct))
        due_ns = self._timeline.now_ns + max(map(self._plane.delays_ns.__getitem__, distinct))
        earlier_ns: int = self._network.state.switches["last_due"][distinct].max().item()
        return max(due_ns, earlier_ns) / 1e9


class ControlPlane:
    """Runs every cluster's controller, polls the counters for them, and replaces failed ones."""

    def __init__(
        self,
        world: World,
        motion: Motion,
        policy: type[Policy],
        network: Network,
        timeline: Timeline,
    ) -> None:
        self._world, self._motion, self.network, self.timeline = world, motion, network, timeline
        knowledge = Knowledge(world.scenario, world.ephemeris, world.terminals.names)
        clusters, self._records = world.clusters, knowledge._recorder.records
        self._cluster_of = knowledge.cluster_of
        self._new_policy = partial(policy_for, policy, knowledge)
        self._ledger = Ledger()
        settings = channel_settings(world)
        self._channel = ControlChannel(settings, "all") if settings else None
        self._impaired = ImpairedOrders(network, self._channel) if self._channel else None
        self.outlets = [ClusterOutlet(self, self._new_policy(c)) for c in range(clusters.count)]
        self.takeovers: list[Succession] = []
        self._vacant: dict[int, tuple[float, float]] = {}  # by cluster: an outage's start and end
        self._failed: list[Controller[int]] = []
        self._monitored = [policy.monitored(clusters, c) for c in range(clusters.count)]
        self._waits_for = np.zeros((clusters.count, clusters.count), bool)
        for cluster, satellites in enumerate(self._monitored):
            self._waits_for[cluster, clusters.of[satellites]] = True
        self._interval_ns = round(world.scenario.routing.update_interval_s * 1e9)
        self._offered_s = network.offered_s()
        if self._waits_for.any():
            timeline.at(self._interval_ns, self._poll)
        timeline.at(EXPIRY_CHECK_NS, self._expire)

    def announce(self, news: News) -> None:
        """Updates the control delays, and tells the controllers what has changed in the world."""
        motion = self._motion
        clusters, delays_ns = self._world.clusters, (motion.control_delay_ms * 1e6).astype(np.int64)
        own = delays_ns[clusters.of, np.arange(len(clusters.of))]
        peers, farthest = delays_ns[:, motion.controller_at], np.zeros(clusters.count, np.int64)
        np.maximum.at(farthest, clusters.of, own)
        self.delays_ns: list[int] = own.tolist()
        self.network.state.switches["control_delay"] = own
        if self._impaired:
            self._impaired.delays_ns = self.delays_ns
        self.peer_delays_ns: list[list[int]] = peers.tolist()
        # As in the emulator, a controller polls its switches and then shares with its neighbours.
        self._report_delays_ns = (self._waits_for * (2 * farthest + peers)).max(axis=1).tolist()
        for cluster, until_s in news.lost_controllers:
            if self.timeline.now_ns < 0:  # no controller fails before the warm-up ends at time 0
                self.timeline.at(0, self._lose, cluster, 0.0, until_s)
            else:
                self._lose(cluster, news.time_s, until_s)
        for due_s, cluster, event in notices(self._world, motion, news, self._channel):
            self.timeline.at(round(due_s * 1e9), self.outlets[cluster].handle, event)

    def signalling(self) -> dict[str, int]:
        """The control traffic so far, by kind, in messages times hops."""
        return self._total(lambda controller: controller.signalling()) | self._retransmitted()[0]

    def signalling_bytes(self) -> dict[str, int]:
        """The control traffic so far, by kind, in bytes times hops."""
        return (
            self._total(lambda controller: controller.signalling_bytes()) | self._retransmitted()[1]
        )

    def _retransmitted(self) -> list[dict[str, int]]:
        """What retransmissions add to `signalling`, and to `signalling_bytes`."""
        counted = [self._channel.retransmissions] if self._channel else []
        totals = times_hops(self._world.clusters, counted)
        return [{RETRANSMISSIONS: total} if total else {} for total in totals]

    def _total(self, counts: Callable[[Controller[int]], dict[str, int]]) -> dict[str, int]:
        total: Counter[str] = Counter()
        for controller in (*self._failed, *(outlet.controller for outlet in self.outlets)):
            total.update(counts(controller))
        return dict(total)

    def _lose(self, cluster: int, now: float, until_s: float) -> None:
        """Fails a cluster's controller. Its successor starts at `until_s`."""
        outlet = self.outlets[cluster]
        outlet.alive = False
        outlet.controller.abandon()
        since_s, planned_s = self._vacant.get(cluster, (now, until_s))
        self._vacant[cluster] = since_s, max(until_s, planned_s)
        members = self._world.clusters.members[cluster]
        round_trip_s = 2 * self._motion.control_delay_ms[cluster, members].max() / 1000
        self.timeline.at(round((until_s + round_trip_s) * 1e9), self._take_over, cluster, until_s)

    def _take_over(self, cluster: int, until_s: float) -> None:
        """Starts a successor controller, once its switches have reported their state."""
        if self._vacant.get(cluster, (0, None))[1] != until_s:
            return  # a later failure has postponed the takeover
        now = self.timeline.now_ns / 1e9
        self._failed.append(self.outlets[cluster].controller)
        lost_s, _ = self._vacant.pop(cluster)
        self.takeovers.append(Succession(cluster, lost_s, now))
        outlet = self.outlets[cluster] = ClusterOutlet(self, self._new_policy(cluster))
        rules = [r for r in self.network.rules() if self._cluster_of[r[0].match[0]] == cluster]
        table_rules = self.network.table_rules(self._world.clusters.members[cluster].tolist())
        events = briefing(self._world, self._motion, cluster, now, lost_s)
        outlet.controller.take_over(events, rules, now, table_rules)

    def missed(self, at_ns: int, match: Match, packet: int) -> None:
        """Sends a packet that matched no rule to its controller, or drops it at a dead switch."""
        if not self._motion.alive[match.satellite]:
            self.network.discard(packet)
            return
        outlet = self.outlets[self._cluster_of[match.satellite]]
        due_ns = self._heard_ns(match.satellite, at_ns, sizes.HELD_PACKET)
        self.timeline.at(due_ns, outlet.packet_in, match, packet)

    def _heard_ns(self, satellite: int, sent_ns: int, size: int) -> int:
        """When a switch's message reaches its controller."""
        if self._channel is None:
            return sent_ns + self.delays_ns[satellite]
        delay_s = self.delays_ns[satellite] / 1e9
        arrival_s = self._channel.from_switch(satellite, sent_ns / 1e9, delay_s, size)
        return max(sent_ns, round(1e9 * arrival_s))

    def _poll(self) -> None:
        """Reads the counters, and schedules a report of loads and rates for each controller."""
        now_ns, interval_ns = self.timeline.now_ns, self._interval_ns
        self.timeline.at(self.timeline.after(interval_ns), self._poll)
        offered_s = self.network.offered_s()
        load, self._offered_s = (offered_s - self._offered_s) * (1e9 / interval_ns), offered_s
        rates: list[dict[Match, float]] = [{} for _ in self.outlets]
        for match, bps in self.network.rule_rates_bps(now_ns, int(SHORTEST_SAMPLE * interval_ns)):
            rates[self._cluster_of[match[0]]][match] = bps
        flows: list[dict[FlowKey, float]] = [{} for _ in self.outlets]
        for flow, bps in self.network.flow_rates_bps(now_ns, int(SHORTEST_COUNT * interval_ns)):
            flows[self._cluster_of[flow[0]]][flow] = bps
        answers = self._motion.alive & ~np.isin(self._world.clusters.of, list(self._vacant))
        all_answer, rounds = answers.all(), []
        for outlet, satellites, rates_bps, flows_bps, delay_ns in zip(
            self.outlets, self._monitored, rates, flows, self._report_delays_ns, strict=True
        ):
            satellites = satellites if all_answer else satellites[answers[satellites]]
            loads = load.take(satellites, axis=0)
            causes = (Cause(now_ns / 1e9, "report", outlet._cluster),)
            reports = Reports(satellites, loads, rates_bps, flows_bps, _causes=causes)
            rounds.append((now_ns + delay_ns, reports))
        if self._channel:
            complete, delays_ns = [r for _, r in rounds], (self.delays_ns, self.peer_delays_ns)
            times_s = now_ns / 1e9, interval_ns / 1e9
            rounds = impaired_reports(self._channel, complete, *delays_ns, *times_s)
        for outlet, (due_ns, reports) in zip(self.outlets, rounds, strict=True):
            self.timeline.at(max(due_ns, now_ns), outlet.handle, reports)

    def _expire(self) -> None:
        now_ns = self.timeline.now_ns
        self.timeline.at(self.timeline.after(EXPIRY_CHECK_NS), self._expire)
        for match, serial in self.network.expire_idle_rules(now_ns):
            outlet = self.outlets[self._cluster_of[match[0]]]
            due_ns = self._heard_ns(match[0], now_ns, sizes.RULE_EXPIRY)
            self.timeline.at(due_ns, outlet.rule_expired, match, serial)
        for satellite, pattern, serial in self.network.expire_idle_table_rules(now_ns):
            outlet = self.outlets[self._cluster_of[satellite]]
            due_ns = self._heard_ns(satellite, now_ns, sizes.RULE_EXPIRY)
            self.timeline.at(due_ns, outlet.table_rule_expired, satellite, pattern, serial)
