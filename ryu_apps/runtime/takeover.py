"""Reads the switches' tables for a controller that succeeds a failed one."""

from collections.abc import Callable
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.ipc.messages import BriefMe
from miniorbit.routing import Match, Rule
from miniorbit.routing.control.flow_tables import Installation

from . import pipeline, table_entries
from .context import ControllerContext


class TakeoverState:
    """The rules found so far, and the events that must wait until all have been found."""

    def __init__(self, station: ControllerContext) -> None:
        self._context = station
        self._awaited = set(station.knowledge.clusters.members[station.cluster].tolist())
        self.rules: list[tuple[Rule, int]] = []
        self.table_rules: list[Installation] = []
        self.counters: dict[Match, tuple[int, int]] = {}
        self.backlog: list[Callable[[], None]] = []
        """The handlers of the events that came during the takeover, to be called after it."""

    def ask(self, switch: pipeline.Switch) -> None:
        """Asks a switch for all its flow entries."""
        switch.send_msg(parser.OFPFlowStatsRequest(switch))

    def hear(self, reply: Any) -> None:
        """Collects the rules in a reply. After the last switch's reply, asks for a briefing."""
        for entry in reply.body:
            if table_entries.is_table_rule(entry):
                self.table_rules.append(table_entries.rule_of(reply.datapath, entry))
            elif pipeline.is_exact_rule(entry):
                self.rules.append(found := pipeline.rule_of(reply.datapath, entry))
                if found[0].watched:
                    self.counters[found[0].match] = entry.byte_count, entry.packet_count
        satellite = pipeline.satellite_of(reply.datapath)
        if not reply.flags & of.OFPMPF_REPLY_MORE and satellite in self._awaited:
            self._awaited.remove(satellite)
            if not self._awaited:
                self._context.tell(BriefMe())
