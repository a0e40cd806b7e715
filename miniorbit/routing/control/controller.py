"""What surrounds a policy in every engine: the record of installed rules, and waiting packets."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from miniorbit.errors import RunError
from miniorbit.routing.control._convergence import Ledger, Tracer
from miniorbit.routing.control._impairments import allowance_s
from miniorbit.routing.control._pacing import NextTurn, Pacer
from miniorbit.routing.control.flow_tables import FlowTables, Installation
from miniorbit.routing.control.rule_checks import RuleChecks
from miniorbit.routing.control.signalling import Meter
from miniorbit.routing.interface._causes import Periodic
from miniorbit.routing.interface._header_routes import HeaderRoute
from miniorbit.routing.interface.actions import Match, Remove, Rule, Send, Wake
from miniorbit.routing.interface.events import (
    Alarm,
    Event,
    NewFlow,
    RuleExpired,
    TableRuleExpired,
    Takeover,
)
from miniorbit.routing.interface.policy import Policy
from miniorbit.routing.interface.table_rules import FlowKey, Pattern, RemoveTableRule, TableRule
from miniorbit.space.ephemeris import Ephemeris

Packet = TypeVar("Packet")
Packet_contra = TypeVar("Packet_contra", contravariant=True)

GRACE_S = 3  # unwatched rules idle this much longer, so a path outlives its watched rule
SHORTEST_SAMPLE = 0.4  # of an update interval; a younger rule has no rate yet
SHORTEST_COUNT = 0.1  # of an update interval; a younger flow's bytes are spread over this long


def patience_s(ephemeris: Ephemeris) -> float:
    """How long packets wait for a rule: time enough to hear from the far side of the world."""
    return max(0.3, 2 * ephemeris.crossing_s)


class Outlet(Protocol[Packet_contra]):
    """What an engine does for a controller. Each request takes effect after its delay."""

    def install(self, rule: Rule, serial: int, idle_timeout_s: int) -> None: ...
    def remove(self, match: Match) -> None: ...
    def install_table_rule(self, rule: TableRule, serial: int, idle_timeout_s: int) -> None: ...
    def remove_table_rule(self, removal: RemoveTableRule) -> None: ...
    def resubmit(self, match: Match, packet: Packet_contra) -> None: ...
    def discard(self, match: Match, packet: Packet_contra) -> None: ...
    def send(self, message: Send) -> None: ...
    def wake(self, wake: Wake) -> None: ...


class LastCall(NamedTuple):
    """An alarm: this flow's packets have waited long enough for a rule."""

    match: Match
    connection: int = 0


class _LastCall(NamedTuple):
    """A `LastCall` that also has the QoS class of the flow's first packet."""

    match: Match
    connection: int
    qos_class: int | None = None


class Controller(Generic[Packet]):
    """Runs one cluster's policy: checks and records its rules, and holds packets that lack one."""

    def __init__(
        self, policy: Policy, outlet: Outlet[Packet], _tracer: Tracer | None = None
    ) -> None:
        if not hasattr(policy, "others"):
            name = type(policy).__name__
            raise RunError(f"{name}.__init__ must call super().__init__(knowledge, cluster)")
        knowledge = policy.knowledge
        self.policy = policy
        self.rules: dict[Match, tuple[Rule, int]] = {}
        """Each installed rule, and the serial number of its installation."""
        self.tables = FlowTables()
        """Each installed table rule, and the serial number of its installation."""
        self._outlet = outlet
        self._tracer = _tracer or Tracer(Ledger())
        self._serials = itertools.count(1)
        self._waiting: dict[Match, dict[int, list[Packet]]] = {}  # by match, then by connection
        self._pacer: Pacer[Packet] | None = None
        if policy._writes_paths_into_packets:
            self._pacer = Pacer(knowledge.rates)
        self._idle_timeout_s = knowledge.settings.idle_timeout_s
        self._patience_s = patience_s(knowledge.ephemeris) + 2 * allowance_s(knowledge.settings)
        self._checks = RuleChecks(
            set(knowledge.clusters.members[policy.cluster].tolist()),
            knowledge.max_label,
            connections=policy.tells_connections_apart,
        )
        self._meter = Meter(knowledge.clusters, policy.cluster)
        self.signalling = self._meter.totals
        self.signalling_bytes = self._meter.byte_totals

    def handle(self, event: Event, now: float) -> None:
        """Gives the event to the policy, and carries out what it asks for."""
        if type(event) is Alarm:
            if type(event.reason) is _LastCall or type(event.reason) is LastCall:
                self._last_call(*_LastCall(*event.reason), now)
                return
            if type(event.reason) is NextTurn:
                self._return_in_turn(event.reason.match, now, by_alarm=True)
                return
        self._meter.received(event)
        self._tracer.begin(event, now)
        tables_changed = False
        for action in self.policy.handle(event, now):
            if type(action) is TableRule:
                self._install_table_rule(action)
                tables_changed = True
            elif type(action) is RemoveTableRule:
                if holders := self.tables.remove(*action):
                    self._instructed(holders, removal=True)
                    self._outlet.remove_table_rule(RemoveTableRule(holders, action.pattern))
            elif type(action) is Rule or type(action) is HeaderRoute:
                self._install(action, now)
            elif type(action) is Send:
                self._meter.sent(action)
                self._tracer.sent(now + self._patience_s / 2)
                self._outlet.send(action)
            elif type(action) is Wake:
                self._wake(action, now)
            elif type(action) is Remove:
                if self.rules.pop(action.match, None):
                    self._instructed(action.match[:1], removal=True)
                    self._outlet.remove(action.match)
            else:
                raise self._fault(
                    f"returned {action!r}, which is no Rule, Remove, TableRule, RemoveTableRule, "
                    "Send or Wake"
                )
        self._tracer.end(event, now)
        if tables_changed and self._waiting:
            self._release_into_tables()

    def take_over(
        self,
        briefing: Iterable[Event],
        rules: Iterable[tuple[Rule, int]],
        now: float,
        table_rules: Iterable[Installation] = (),
    ) -> None:
        """Starts this controller as the successor of a failed controller.

        `briefing` tells the policy the present state. `rules` and `table_rules` are the rules found
        in the switches, with their serial numbers.
        """
        self.rules = {rule.match: (rule, serial) for rule, serial in rules}
        last_serial = max((serial for _, serial in self.rules.values()), default=0)
        for table_rule, serial in table_rules:
            self.tables.install(table_rule, serial)
            last_serial = max(last_serial, serial)
        self._serials = itertools.count(last_serial + 1)
        found = {match: rule for match, (rule, _) in self.rules.items()}
        events = list(briefing)
        causes = events[0]._causes if events else ()
        for event in (*events, Takeover(found, list(self.tables), _causes=causes)):
            self.handle(event, now)

    def abandon(self) -> None:
        """Discards the packets that wait for a rule, because the controller has failed."""
        while self._waiting:
            match, connections = self._waiting.popitem()
            for packet in itertools.chain(*connections.values()):
                self._outlet.discard(match, packet)
        for match, packet in self._pacer.give_up() if self._pacer else ():
            self._outlet.discard(match, packet)

    def packet_in(
        self,
        match: Match,
        packet: Packet,
        now: float,
        connection: int = 0,
        qos_class: int | None = None,
    ) -> None:
        """Holds a packet that matched no rule, and asks the policy for a rule."""
        self._meter.packet_held(match.satellite)
        if self._pacer:
            self._pacer.note_arrival(match, now)
        if match in self.rules or self.tables.forward(FlowKey(*match, connection)):
            self._return(match, packet, now)  # the packet was faster than its rule
        elif self._is_waiting(match, connection):
            self._waiting[match][connection].append(packet)
        else:
            self._waiting.setdefault(match, {})[connection] = [packet]
            self._ask_for_rule(match, connection, qos_class, now)
            if self._is_waiting(match, connection):
                last_call = _LastCall(match, connection, qos_class)
                self._outlet.wake(Wake(now + self._patience_s, last_call))

    def rule_expired(self, match: Match, serial: int, now: float) -> None:
        """Handles a switch's notice that it has removed an idle rule."""
        self._meter.rule_expired(match.satellite)
        installed = self.rules.get(match)
        if installed and installed[1] == serial:  # otherwise its replacement is under way
            del self.rules[match]
            if installed[0].watched:
                self.handle(RuleExpired(match), now)

    def table_rule_expired(self, satellite: int, pattern: Pattern, serial: int, now: float) -> None:
        """Handles a switch's notice that it has removed an idle table rule."""
        self._meter.rule_expired(satellite)
        if self.tables.serial(satellite, pattern) == serial:  # otherwise it has been replaced
            self.tables.remove([satellite], pattern)
            self.handle(TableRuleExpired(satellite, pattern), now)

    def _wake(self, wake: Wake, now: float) -> None:
        """Sets an alarm. A periodic one has no causes, or their convergence would never end."""
        causes = self._tracer.causes
        self._tracer.causes = () if isinstance(wake.reason, Periodic) else causes
        self._tracer.set_alarm(wake.at_s, now)
        self._outlet.wake(wake)
        self._tracer.causes = causes

    def _instructed(self, satellites: Sequence[int], *, removal: bool) -> None:
        """Counts a rule for the signalling and for the convergence time."""
        self._meter.instructed(satellites, removal=removal)
        self._tracer.written.extend(satellites)

    def _install(self, rule: Rule, now: float) -> None:
        match = rule.match
        installed = self.rules.get(match)
        if installed and installed[0] == rule:
            return
        if fault := self._checks.exact(rule):
            raise self._fault(fault)
        serial = next(self._serials)
        self._instructed(match[:1], removal=False)
        self.rules[match] = rule, serial
        self._outlet.install(rule, serial, self._idle_timeout_s + (0 if rule.watched else GRACE_S))
        if match in self._waiting:
            for packet in itertools.chain(*self._waiting.pop(match).values()):
                self._return(match, packet, now)

    def _return(self, match: Match, packet: Packet, now: float) -> None:
        """Sends a packet back to its switch, which has a rule for it by then."""
        if self._pacer:
            self._pacer.add(match, packet, now)
            self._return_in_turn(match, now, by_alarm=False)
        else:
            self._outlet.resubmit(match, packet)

    def _return_in_turn(self, match: Match, now: float, *, by_alarm: bool) -> None:
        assert self._pacer
        for packet in self._pacer.take_turn(match, now, by_alarm=by_alarm):
            self._outlet.resubmit(match, packet)
        if (at_s := self._pacer.plan_alarm(match, now)) is not None:
            self._outlet.wake(Wake(at_s, NextTurn(match)))

    def _install_table_rule(self, rule: TableRule) -> None:
        if fault := self._checks.in_table(rule):
            raise self._fault(fault)
        serial = next(self._serials)
        if satellites := self.tables.install(rule, serial):
            self._instructed(satellites, removal=False)
            if len(satellites) < len(rule.satellites):
                rule = TableRule(satellites, *rule[1:])
            self._outlet.install_table_rule(rule, serial, self._idle_timeout_s * rule.expires)

    def _release_into_tables(self) -> None:
        for match, connections in list(self._waiting.items()):
            for connection in list(connections):
                if self.tables.forward(FlowKey(*match, connection)):
                    for packet in self._stop_waiting(match, connection):
                        self._outlet.resubmit(match, packet)

    def _ask_for_rule(
        self, match: Match, connection: int, qos_class: int | None, now: float
    ) -> None:
        names = map(self.policy.knowledge._name_of, (match.source, match.destination))
        self.handle(NewFlow(match, connection, qos_class, *names), now)

    def _last_call(self, match: Match, connection: int, qos_class: int | None, now: float) -> None:
        """Asks the policy once more for a rule, and discards the packets if there is still none."""
        if self._is_waiting(match, connection):
            self._ask_for_rule(match, connection, qos_class, now)
        if self._is_waiting(match, connection):
            for packet in self._stop_waiting(match, connection):
                self._outlet.discard(match, packet)

    def _is_waiting(self, match: Match, connection: int) -> bool:
        return connection in self._waiting.get(match, ())

    def _stop_waiting(self, match: Match, connection: int) -> list[Packet]:
        packets = self._waiting[match].pop(connection)
        if not self._waiting[match]:
            del self._waiting[match]
        return packets

    def _fault(self, what: str) -> RunError:
        return RunError(f"{type(self.policy).__name__} in cluster {self.policy.cluster} {what}")
