"""Carries out a controller's actions in the emulator, by way of the control proxy."""

import json
import math
import pickle
from collections.abc import Iterable, Mapping, Sequence

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.ipc._marks import causes_mark
from miniorbit.routing import Alarm, Match, Message, RemoveTableRule, Rule, Send, TableRule, Wake
from miniorbit.routing.control import message_sizes as sizes
from miniorbit.routing.control._convergence import Tracer
from miniorbit.routing.interface._header_routes import HeaderRoute

from . import flow_counters, pipeline, table_entries
from .context import ControllerContext
from .monitor import Monitor


class OpenFlowOutlet:
    """Turns a controller's actions into OpenFlow messages and messages for the control proxy.

    OpenFlow messages wait until `flush`, since each write costs OVS a pass over its bridges.
    """

    def __init__(
        self,
        context: ControllerContext,
        switches: Mapping[int, pipeline.Switch],
        monitor: Monitor,
        *,
        connections: bool,
    ) -> None:
        self._context, self._switches, self._monitor = context, switches, monitor
        self._connections = connections
        self._unsent: dict[int, list[bytes]] = {}
        self._saved: dict[int, list[bytes]] = {}  # for the switches that have not been started
        self._tables = {1}  # the tables that have their table-miss rule
        self._counting = False
        self._written: set[int] = set()  # the satellites that were sent rules since their barrier
        self._barriers: set[tuple[int, int]] = set()  # unanswered barriers: satellite and xid
        self._tracer = Tracer(context._ledger, self._mark_rules)
        self.has_acted = False
        """Whether anything was sent to a switch or a controller. The reader resets it."""

    def flush(self) -> None:
        """Sends each switch its queued messages in one write."""
        unsent, self._unsent = self._unsent, {}
        for satellite, messages in unsent.items():
            self._switches[satellite].send(b"".join(messages))
        self._written.update(unsent)
        self.has_acted |= bool(unsent)

    def _welcome(self, satellite: int) -> None:
        """Sends a switch that has been started late the rules that were meant for it."""
        self._context._absent.discard(satellite)
        if saved := self._saved.pop(satellite, None):
            self._switches[satellite].send(b"".join(saved))

    def ask_for_confirmation(self) -> bool:
        """Sends a barrier after the rules so far. Returns True if there were none to confirm."""
        self.flush()
        while self._written:
            switch = self._switches[satellite := self._written.pop()]
            barrier = parser.OFPBarrierRequest(switch)
            self._barriers.add((satellite, switch.set_xid(barrier)))
            switch.send_msg(barrier)
        return not self._barriers

    def confirmed(self, satellite: int, xid: int) -> bool:
        """Notes a barrier reply, and returns whether it was the last reply awaited."""
        awaited = (satellite, xid) in self._barriers
        self._barriers.discard((satellite, xid))
        return awaited and not self._barriers

    def install(self, rule: Rule, serial: int, idle_timeout_s: int) -> None:
        """Queues the flow-mod that adds an exact-match rule."""
        here, satellite = self._context, rule.match.satellite
        switch, timeout_s = self._switches[satellite], self._real_seconds(idle_timeout_s)
        message = pipeline.install(switch, rule, serial, timeout_s, here.knowledge.hop_limit)
        self._post([satellite], message)
        self._monitor.watch(rule, here.clock.now())
        if isinstance(rule, HeaderRoute):
            self.log("header_route", (rule.match, rule.ports))
        else:
            self.log("rule", rule)

    def remove(self, match: Match) -> None:
        """Queues the flow-mod that deletes an exact-match rule."""
        self._post([match.satellite], pipeline.remove(self._switches[match.satellite], match))
        self._monitor.forget(match)
        self.log("remove", match)

    def install_table_rule(self, rule: TableRule, serial: int, idle_timeout_s: int) -> None:
        """Queues a table rule, after any table-miss and flow counter rules that it needs."""
        switch = next(iter(self._switches.values()))  # any will do: it only builds the message
        for table in {rule.pattern.table, rule.next_table or 1} - self._tables:
            self._tables.add(table)
            self._post(self._switches, pipeline.table_miss(switch, table))
        if rule.counts_flows and not self._counting:
            self._counting = True
            timeout_s = self._real_seconds(self._context.knowledge.settings.idle_timeout_s)
            for message in flow_counters.initial_messages(
                switch, timeout_s, connections=self._connections
            ):
                self._post(self._switches, message)
        timeout_s = self._real_seconds(idle_timeout_s)
        self._post(rule.satellites, table_entries.install(switch, rule, serial, timeout_s))
        self._monitor.watch_table_rule(rule)
        self.log("table_rule", rule)

    def remove_table_rule(self, removal: RemoveTableRule) -> None:
        """Queues the flow-mods that delete a table rule."""
        switch = self._switches[removal.satellites[0]]
        self._post(removal.satellites, table_entries.remove(switch, removal.pattern))
        self.log("remove_table_rule", removal)

    def resubmit(self, match: Match, packet: bytes) -> None:
        """Queues a packet-out that sends the packet through its switch's tables again."""
        switch = self._switches[match.satellite]
        self._post([match.satellite], pipeline.resubmit(switch, match.in_port, packet))

    def discard(self, match: Match, packet: bytes) -> None:
        """Queues a packet-out that drops the packet as having no route."""
        self._post([match.satellite], pipeline.discard(self._switches[match.satellite], packet))

    def send(self, message: Send) -> None:
        """Sends a message to other controllers, by way of the control proxy."""
        self.flush()  # the message may refer to a rule, which must be sent first
        event = Message(self._context.cluster, message.content, _causes=self._tracer.causes)
        self._context.send(message.clusters, event, sizes.HEADER + sizes.packed(message.content))
        self.has_acted = True

    def wake(self, wake: Wake) -> None:
        """Asks the control proxy to deliver an Alarm at the given time."""
        self._context.wake(wake.at_s, Alarm(wake.reason, _causes=self._tracer.causes))

    def log(self, kind: str, change: object) -> None:
        """Logs a change of rules, if the back end needs that: see topology/switches/rule_log.py."""
        if file := self._context.rule_log:
            print(json.dumps([self._context.clock.now(), kind, change], default=_plain), file=file)

    def _mark_rules(self, satellites: Sequence[int]) -> float:
        """Tells the control proxy the causes of the latest rules. It notes when they arrive."""
        mark = causes_mark(of.OFP_VERSION, pickle.dumps(self._tracer.causes))
        for satellite in set(satellites) - self._context._absent:
            self._unsent.setdefault(satellite, []).append(mark)
        return -math.inf

    def _post(self, satellites: Iterable[int], message: pipeline.OpenFlowMessage) -> None:
        data = pipeline.to_bytes(message)
        for satellite in satellites:
            queues = self._saved if satellite in self._context._absent else self._unsent
            queues.setdefault(satellite, []).append(data)

    def _real_seconds(self, timeout_s: int) -> int:
        return min(math.ceil(timeout_s * self._context.clock.slowdown), 0xFFFF)


def _plain(value: object) -> object:
    """A policy may use numpy's numbers and arrays, or a range."""
    return list(value) if isinstance(value, Iterable) else getattr(value, "item")()  # noqa: B009
