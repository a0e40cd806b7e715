"""Runs beside every app. It says when the switches are ready, and how slow the machine is."""

import itertools
from typing import Any, NamedTuple

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER

from miniorbit.ipc._marks import FIRST_PROBE_XID, PROBE_XIDS
from miniorbit.ipc._probes import FEWEST_PER_S, ProbeSchedule
from miniorbit.ipc.clock import Clock
from miniorbit.ipc.messages import BriefMe, Connected, Lag, Resumed, Settle, Settled

from . import context, notices
from .handlers import set_ev_cls

PROBES_PER_S = FEWEST_PER_S


class Probe(NamedTuple):
    """A timer to measure the lag that the machine adds to a control round trip."""

    due_s: float


class Supervisor(app_manager.OSKenApp):  # type: ignore[misc]
    """A Ryu app that reports when the cluster's switches are connected, and measures control lag.

    It times a barrier to the controller's own satellite. That delay is 0 in the model, so the whole
    round trip is the machine's lag.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._here = here = context.current()
        clusters = here.knowledge.clusters
        self._missing = {
            int(s) + 1 for s in clusters.members[here.cluster] if s not in here._absent
        }
        self._own_id, self._own_switch = int(clusters.controller[here.cluster]) + 1, None
        self._schedule = ProbeSchedule(here.cluster, clusters.count, here._run_s)
        self._probes = self._schedule.pending
        self._numbers = itertools.count()
        here._before_finish.append(self._report_unanswered)
        here.listeners += [self._on_relay, notices.note]

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def on_connected(self, event: Any) -> None:
        """Notes a connected switch, and tells the emulation when the cluster is complete."""
        here = self._here
        if event.datapath.id == self._own_id:
            self._own_switch = event.datapath
        if event.datapath.id in self._missing:
            self._missing.remove(event.datapath.id)
            if not self._missing and not here.is_successor:
                here.tell(Connected())
            elif not self._missing and here.signalling is dict:  # no policy, so nothing to adopt
                here.tell(BriefMe())
                here.tell(Resumed(here.clock.now()))

    @set_ev_cls(ofp_event.EventOFPStateChange, DEAD_DISPATCHER)
    def _on_disconnected(self, event: Any) -> None:
        """The controller's own satellite has failed, so it is not the machine that loses probes."""
        if event.datapath is self._own_switch:
            self._own_switch = None
            self._probes.clear()

    def _report_unanswered(self) -> None:
        here = self._here
        unanswered = self._schedule.give_up(here.clock.now(), lambda ms: here.tell(Lag(ms)))
        here.counts["unanswered_probes"] += unanswered

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def on_barrier(self, event: Any) -> None:
        """Reports the lag, if this barrier reply answers a probe."""
        if event.msg.datapath is self._own_switch and event.msg.xid in self._probes:
            lag_s = self._here.clock.now() - self._probes.pop(event.msg.xid)
            self._here.tell(Lag(lag_s * 1000))

    def _on_relay(self, content: object) -> None:
        if isinstance(content, Settle) and self._here.signalling is dict:  # no policy will answer
            self._here.tell(Settled(has_acted=False))
        if isinstance(content, Probe) and (switch := self._own_switch):
            barrier = switch.ofproto_parser.OFPBarrierRequest(switch)
            barrier.set_xid(FIRST_PROBE_XID + next(self._numbers) % PROBE_XIDS)
            self._probes[barrier.xid] = content.due_s
            switch.send_msg(barrier)
        if isinstance(content, Clock | Probe):
            last_s = content.due_s if isinstance(content, Probe) else max(self._here.clock.now(), 0)
            due_s = self._schedule.after(last_s)
            self._here.wake(due_s, Probe(due_s))
