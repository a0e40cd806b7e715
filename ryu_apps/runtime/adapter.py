"""Binds a routing policy to OpenFlow: messages become events, and rules become messages."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.event import EventBase
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as of

from miniorbit.errors import RunError
from miniorbit.ground.addresses import is_address
from miniorbit.ipc.clock import Clock
from miniorbit.ipc.messages import CounterReplies, Resumed, Settle, Settled
from miniorbit.routing import (
    CapacityChange,
    Event,
    Match,
    Message,
    Policy,
    RemoveTableRule,
    Reports,
    Rule,
    Send,
    TableRule,
    Tick,
    Wake,
)
from miniorbit.routing.control.controller import Controller
from miniorbit.routing.control.notices import Briefing
from miniorbit.routing.simple_policies.bent_pipe import policy_for

from . import aliases, context, pipeline, table_entries
from ._qos import qos_class_of
from .handlers import set_ev_cls
from .monitor import Deadline, Monitor, Poll, SharedLoads
from .outlet import OpenFlowOutlet
from .supervisor import Probe
from .takeover import TakeoverState


class EventFromRelay(EventBase):  # type: ignore[misc]
    """A Ryu event for anything that is not OpenFlow: a notice, a peer's message or a timer."""

    def __init__(self, content: object) -> None:
        super().__init__()
        self.content = content


class LookAhead(NamedTuple):
    """A timer to compute the forecast of a coming step in advance.

    The controllers share the machine's cores, so their timers are staggered.
    """

    step: int


class PolicyApp(app_manager.OSKenApp):  # type: ignore[misc]
    """A Ryu app that runs a routing policy. Subclass it and set `policy`.

    All events pass through the app's one queue and thread.
    """

    OFP_VERSIONS: ClassVar = [of.OFP_VERSION]
    policy: ClassVar[type[Policy]]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._context = here = context.current()
        self._switches: dict[int, pipeline.Switch] = {}
        self._monitor = Monitor(here, self.policy, self._switches)
        self._outlet = OpenFlowOutlet(
            here, self._switches, self._monitor, connections=self.policy.tells_connections_apart
        )
        self._controller: Controller[bytes] = Controller(
            policy_for(self.policy, here.knowledge, here.cluster), self, self._outlet._tracer
        )
        self._flush_is_due = False
        here.signalling = self._signalling
        self._takeover = TakeoverState(here) if here.is_successor else None
        here.listeners.append(self._from_relay)

    def _signalling(self) -> dict[str, int]:
        in_bytes = self._controller.signalling_bytes().items()
        return self._controller.signalling() | {f"{kind}_bytes": count for kind, count in in_bytes}

    def _from_relay(self, content: object) -> None:
        if not isinstance(content, Probe):
            self.send_event(self.name, EventFromRelay(content))

    def _flush_soon(self) -> None:
        """Sends the queued OpenFlow messages once the events that have already come are handled.

        Each write costs the control proxy a turn, and Open vSwitch a pass over all its bridges.
        """
        if self.events.empty() or not aliases.is_cooperative():
            self._outlet.flush()
        elif not self._flush_is_due:
            self._flush_is_due = True
            hub.spawn(self._flush_now)  # a cooperative thread runs when this one next waits

    def _flush_now(self) -> None:
        self._flush_is_due = False
        self._outlet.flush()

    def _postponed(self, handler: Callable[[Any], None], event: Any) -> bool:
        """Saves an event for later if a takeover is under way, and returns whether it did."""
        if self._takeover:
            self._takeover.backlog.append(partial(handler, event))
        return self._takeover is not None

    def _take_over(self, takeover: TakeoverState, briefing: list[Event]) -> None:
        now, self._takeover = self._context.clock.now(), None
        self._monitor.adopt(takeover.counters, now)
        for rule, _ in takeover.table_rules:
            self._monitor.watch_table_rule(rule)
        for event in briefing:
            if isinstance(event, CapacityChange):
                self._monitor.set_capacity(event)
        self._controller.take_over(briefing, takeover.rules, now, takeover.table_rules)
        self._context.tell(Resumed(now))
        for call in takeover.backlog:
            call()

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event: Any) -> None:
        """Registers a switch that is connecting, and installs its default rules."""
        switch = event.msg.datapath
        self._switches[event.msg.datapath_id - 1] = switch
        for message in pipeline.initial_messages(switch, self._context.knowledge.hop_limit):
            switch.send_msg(message)
        for rule in (
            pipeline._header_rules(switch) if self.policy._writes_paths_into_packets else ()
        ):
            switch.send_msg(rule)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def on_connected(self, event: Any) -> None:
        """Gives a late switch its rules. During a takeover, asks a switch for its rules."""
        if self._takeover:
            self._takeover.ask(event.datapath)
        self._outlet._welcome(pipeline.satellite_of(event.datapath))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        """Handles a packet-in: drops an expired packet, answers ARP, or asks the policy."""
        if self._postponed(self.on_packet, event):
            return
        message, here = event.msg, self._context
        switch, frame = message.datapath, bytes(message.data)
        if message.reason == of.OFPR_INVALID_TTL:
            switch.send_msg(pipeline.discard(switch, frame, pipeline.HOP_LIMIT_SOURCE))
        elif pipeline.ethertype(frame) == pipeline.ARP:
            if reply := pipeline.answer_arp(switch, frame, here.directory):
                switch.send_msg(reply)
        elif pipeline.ethertype(frame) != pipeline.LLDP:  # that is for Ryu's link discovery
            match = pipeline.match_of_frame(switch, message.match["in_port"], frame)
            if is_address(match.source, len(here.directory)) and is_address(
                match.destination, len(here.directory)
            ):
                by_connection = self.policy.tells_connections_apart
                connection = pipeline.connection_of_frame(frame) if by_connection else 0
                qos_class = qos_class_of(frame, here._flow_classes)
                self._controller.packet_in(match, frame, here.clock.now(), connection, qos_class)
            else:
                self.discard(match, frame)
            self._flush_soon()

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)
    def on_rule_expired(self, event: Any) -> None:
        """Tells the controller that a switch has removed an idle rule."""
        if self._postponed(self.on_rule_expired, event):
            return
        entry, now = event.msg, self._context.clock.now()
        if table_entries.is_table_rule(entry):
            satellite, pattern = (
                pipeline.satellite_of(entry.datapath),
                table_entries.pattern_of(entry),
            )
            self._controller.table_rule_expired(satellite, pattern, entry.cookie >> 1, now)
            if self._controller.tables.serial(satellite, pattern) is None:
                self._outlet.log("remove_table_rule", ([satellite], pattern))
        elif pipeline.is_exact_rule(entry):
            match = pipeline.match_of_rule(entry.datapath, entry.match)
            self._monitor.forget(match)
            self._controller.rule_expired(match, entry.cookie >> 1, now)
            if replacement := self._controller.rules.get(match):
                self._monitor.watch(replacement[0], now)
        self._flush_soon()

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def on_rules_found(self, event: Any) -> None:
        """During a takeover, collects the rules that a switch reports."""
        if self._takeover:
            self._takeover.hear(event.msg)

    @set_ev_cls(ofp_event.EventOFPErrorMsg, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def on_error(self, event: Any) -> None:
        """Fails the run, because a switch has refused a message."""
        raise RunError(f"switch {event.msg.datapath.id} refused a message: {event.msg}")

    @set_ev_cls(EventFromRelay)
    def on_relay(self, event: EventFromRelay) -> None:
        """Handles an event that is not OpenFlow: a notice, a peer's message or a timer."""
        content, now = event.content, self._context.clock.now()
        if self._takeover:
            if isinstance(content, Briefing):
                self._take_over(self._takeover, content.events)
            elif isinstance(content, Clock | Message):  # the briefing will outdate the rest
                self._postponed(self.on_relay, event)
        elif isinstance(content, Clock):
            self._monitor.start(now)
        elif isinstance(content, Settle):
            if self._outlet.ask_for_confirmation():
                self._settled()
        elif isinstance(content, Poll):
            self._report(self._monitor.poll(content.round, self._controller.rules, now))
        elif isinstance(content, CounterReplies):
            self._report(self._monitor.take_replies(content))
        elif isinstance(content, LookAhead):
            self._controller.policy.look_ahead(content.step)
        elif isinstance(content, Deadline):
            self._report(self._monitor.deadline(content.round))
        elif isinstance(content, SharedLoads):
            self._report(self._monitor.shared_loads(content))
        else:
            if isinstance(content, CapacityChange):
                self._monitor.set_capacity(content)
            self._controller.handle(cast(Event, content), now)
        self._flush_soon()
        if isinstance(content, Tick):
            here = self._context
            turn = (1 + here.cluster) / (1 + here.knowledge.clusters.count)
            here.wake(
                now + 0.7 * turn * here.knowledge.ephemeris.step_s, LookAhead(content.step + 1)
            )

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def on_barrier(self, event: Any) -> None:
        """Reports to the emulation once the switches have confirmed all rules sent so far."""
        if self._outlet.confirmed(pipeline.satellite_of(event.msg.datapath), event.msg.xid):
            self._settled()

    def _settled(self) -> None:
        self._context.tell(Settled(self._outlet.has_acted))
        self._outlet.has_acted = False

    def _report(self, reports: Reports | None) -> None:
        if reports:
            self._controller.handle(reports, self._context.clock.now())

    # The controller's Outlet. A subclass may override these to see or change what is sent.

    def install(self, rule: Rule, serial: int, idle_timeout_s: int) -> None:
        """Adds an exact-match rule to its switch."""
        self._outlet.install(rule, serial, idle_timeout_s)

    def remove(self, match: Match) -> None:
        """Deletes an exact-match rule from its switch."""
        self._outlet.remove(match)

    def install_table_rule(self, rule: TableRule, serial: int, idle_timeout_s: int) -> None:
        """Adds a table rule to each of its satellites' switches."""
        self._outlet.install_table_rule(rule, serial, idle_timeout_s)

    def remove_table_rule(self, removal: RemoveTableRule) -> None:
        """Deletes a table rule from the given satellites' switches."""
        self._outlet.remove_table_rule(removal)

    def resubmit(self, match: Match, packet: bytes) -> None:
        """Sends a packet back through its switch's tables."""
        self._outlet.resubmit(match, packet)

    def discard(self, match: Match, packet: bytes) -> None:
        """Drops a packet, which is counted as having no route."""
        self._outlet.discard(match, packet)

    def send(self, message: Send) -> None:
        """Sends a message to other controllers."""
        self._outlet.send(message)

    def wake(self, wake: Wake) -> None:
        """Sets a timer that gives the policy an Alarm."""
        self._outlet.wake(wake)
