"""Switches that obey the bytes of real OpenFlow messages, under the real policies and delays."""

import collections
import heapq
import itertools
import struct
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import NamedTuple

from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.utils import round_up

from miniorbit.routing import Alarm, Match, Message, TableRule
from miniorbit.routing.control.controller import Controller
from miniorbit.routing.control.notices import notices, warm_up_s
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.ryu_apps.runtime import pipeline, table_entries
from miniorbit.space.ports import GROUND, OPPOSITE
from miniorbit.world.motion import Motion


@dataclass
class Packet:
    source: int
    destination: int
    sent_s: float
    vlan: int | None = None
    ttl: int = 64
    nsh: dict = field(default_factory=dict)
    """The fields of its Network Service Header, if it has one."""
    visits: list = field(default_factory=list)
    waits: list = field(default_factory=list)
    """The in-port of each switch at which it waited for a controller."""
    fate: str = "under way"

    @property
    def path(self):
        return [visit[0] for visit in self.visits]


def number(value):
    return int(value.replace(":", ""), 16) if isinstance(value, str) else value


def as_received(message):
    """The message as a switch reads it from its bytes."""
    data = pipeline.to_bytes(message)
    return ofproto_parser.msg(message.datapath, *ofproto_parser.header(data), data)


class Change(NamedTuple):
    """What a fake switch needs of a flow-mod."""

    command: int
    table_id: int
    priority: int
    masks: tuple
    values: tuple
    instructions: list


def change_in(message):
    """Reads a flow-mod's bytes. Parsing is slow, so each match and each list is parsed once."""
    data = pipeline.to_bytes(message)
    _, _, table_id, command, _, _, priority, *_ = struct.unpack_from(
        of.OFP_FLOW_MOD_PACK_STR0, data, of.OFP_HEADER_SIZE
    )
    assert ofproto_parser.header(data)[:3] == (of.OFP_VERSION, of.OFPT_FLOW_MOD, len(data))
    start = of.OFP_FLOW_MOD_SIZE - of.OFP_MATCH_SIZE
    end = start + round_up(struct.unpack_from("!HH", data, start)[1], 8)
    match, instructions = match_in(data[start:end]), instructions_in(data[end:])
    return Change(command, table_id, priority, *match, instructions)


@lru_cache(20_000)
def match_in(data):
    """The match's field names with their masks, and its values."""
    items = sorted(parser.OFPMatch.parser(data, 0).items())
    fields = [(name, *(v if isinstance(v, tuple) else (v, -1))) for name, v in items]
    masks = tuple((name, number(mask)) for name, _, mask in fields)
    return masks, tuple(number(value) for _, value, _ in fields)


@lru_cache(20_000)
def instructions_in(data):
    if not data:
        return []
    first = parser.OFPInstruction.parser(data, 0)
    return [first, *instructions_in(data[first.len :])]


@lru_cache(20_000)
def installation(pattern_and_effect, idle_timeout_s):
    """The change for a table rule. It has no serial number, which these switches never report."""
    rule = TableRule((), *pattern_and_effect)
    return change_in(table_entries.install(Switch, rule, 1, idle_timeout_s))


@cache
def initial_changes(hop_limit, with_header_rules):
    messages = pipeline.initial_messages(Switch, hop_limit)
    messages += pipeline._header_rules(Switch) if with_header_rules else []
    return [change_in(message) for message in messages if isinstance(message, parser.OFPFlowMod)]


class Switch:
    ofproto, ofproto_parser = of, parser

    def __init__(self, satellite, hop_limit, with_header_rules=False):
        self.id, self.tables = satellite + 1, collections.defaultdict(dict)
        for change in initial_changes(hop_limit, with_header_rules):
            self.receive(change)

    def receive(self, change):
        """Entries are filed by table, then by priority and masks, then by their values."""
        entries = self.tables[change.table_id].setdefault((change.priority, change.masks), {})
        if change.command == of.OFPFC_ADD:
            entries[change.values] = change.instructions
        else:
            assert change.command == of.OFPFC_DELETE_STRICT
            entries.pop(change.values, None)

    def look_up(self, table, fields):
        found = [
            (priority, entries[values])
            for (priority, masks), entries in self.tables[table].items()
            if (values := tuple(fields[name] & mask for name, mask in masks)) in entries
        ]
        found.sort(key=lambda item: -item[0])
        assert len(found) < 2 or found[0][0] > found[1][0], "OpenFlow leaves this undefined"
        return found[0][1] if found else None

    def forward(self, packet, in_port, addresses):
        """The port that the packet leaves by, None for the controller, or the packet's fate."""
        fields = collections.defaultdict(int, in_port=in_port, eth_type=0x0800, ip_proto=1)
        fields |= {"eth_src": addresses[packet.source], "eth_dst": addresses[packet.destination]}
        fields |= packet.nsh and packet.nsh | {"eth_type": 0x894F, "nsh_mdtype": 1}
        table = 0
        while True:
            tag = 0 if packet.vlan is None else 0x1000 | packet.vlan & 0xFFF
            fields["vlan_vid"], fields["vlan_pcp"] = tag, (packet.vlan or 0) >> 12
            if (instructions := self.look_up(table, fields)) is None:
                return None
            for instruction in instructions:
                table = getattr(instruction, "table_id", table)
                fields["metadata"] = getattr(instruction, "metadata", fields["metadata"])
                for action in getattr(instruction, "actions", ()):
                    if outcome := self.apply(action, packet, fields):
                        return None if outcome == of.OFPP_CONTROLLER else outcome

    def apply(self, action, packet, fields):
        match action:
            case parser.OFPActionSetNwTtl():
                packet.ttl = action.nw_ttl
            case parser.OFPActionDecNwTtl():
                packet.ttl -= 1
                return None if packet.ttl else "hop limit"
            case parser.OFPActionPushVlan():
                assert packet.vlan is None
                packet.vlan = 0
            case parser.OFPActionPopVlan():
                assert packet.vlan is not None
                packet.vlan = None
            case parser.OFPActionSetField(key="vlan_vid"):
                packet.vlan = packet.vlan & ~0xFFF | action.value & 0xFFF
            case parser.OFPActionSetField(key="vlan_pcp"):
                packet.vlan = packet.vlan & 0xFFF | action.value << 12
            case parser.OFPActionSetField(key="eth_src", value=pipeline.NO_ROUTE_SOURCE):
                return "no route"
            case parser.OFPActionSetField(key="eth_src", value=pipeline.HOP_LIMIT_SOURCE):
                return "hop limit"
            case parser.OFPActionSetField(key="eth_src" | "eth_dst"):
                assert number(action.value) == fields[action.key]
            case parser.OFPActionSetField() if action.key.startswith("nsh_"):
                packet.nsh[action.key] = action.value
            case parser.NXActionDecNshTtl():
                packet.nsh["nsh_ttl"] -= 1
            case parser.NXActionRegMove() if action.dst_field in packet.nsh:
                mask, name = (1 << action.n_bits) - 1, action.dst_field
                bits = packet.nsh[action.src_field] >> action.src_ofs & mask
                kept = packet.nsh[name] & ~(mask << action.dst_ofs)
                packet.nsh[name] = kept | bits << action.dst_ofs
            case parser.NXActionUnknown(subtype=47):  # decap: first Ethernet, then the NSH
                packet.nsh = {} if fields["is_bare"] else packet.nsh
                fields["is_bare"] = True
            case parser.NXActionEncapEther() | parser.NXActionRegMove():
                pass  # these rebuild the Ethernet header, which only real switches can check
            case parser.NXActionRegLoad(dst="in_port_nxm"):
                fields["in_port"] = action.value
            case parser.OFPActionOutput():
                assert action.port != fields["in_port"], "a real switch would drop this"
                return fields["in_port"] if action.port == of.OFPP_IN_PORT else action.port
            case _:
                assert isinstance(action, parser.NXActionResubmitTable), action  # only counts
        return None


class Outlet:
    def __init__(self, network, cluster):
        self.network, self.cluster = network, cluster

    def to_switch(self, satellite, *call):
        self.network.after(self.network.control_s(self.cluster, satellite), *call)

    def install(self, rule, serial, idle_timeout_s):
        switch = self.network.switches[rule.match.satellite]
        hop_limit = self.network.world.scenario.links.hop_limit
        message = pipeline.install(switch, rule, serial, idle_timeout_s, hop_limit)
        self.to_switch(rule.match.satellite, switch.receive, change_in(message))

    def remove(self, match):
        switch = self.network.switches[match.satellite]
        self.to_switch(match.satellite, switch.receive, change_in(pipeline.remove(switch, match)))

    def install_table_rule(self, rule, serial, idle_timeout_s):
        self.to_all(rule, installation(rule[1:], idle_timeout_s))

    def remove_table_rule(self, removal):
        self.to_all(removal, change_in(table_entries.remove(Switch, removal.pattern)))

    def to_all(self, action, change):
        for satellite in action.satellites:
            self.to_switch(satellite, self.network.switches[satellite].receive, change)

    def resubmit(self, match, packet):
        self.to_switch(match.satellite, self.network.arrive, packet, *match[:2])

    def discard(self, match, packet):
        packet.fate = "no route"

    def send(self, message):
        network = self.network
        for cluster in message.clusters:
            delay_s = network.control_s(self.cluster, network.world.clusters.controller[cluster])
            network.after(delay_s, network.tell, cluster, Message(self.cluster, message.content))

    def wake(self, wake):
        network = self.network
        network.after(wake.at_s - network.now, network.tell, self.cluster, Alarm(wake.reason))


class FakeNetwork:
    def __init__(self, world, policy):
        self.world, self.motion, self.now = world, Motion(world), -warm_up_s(world)
        self.switches = [
            Switch(satellite, world.scenario.links.hop_limit, policy._writes_paths_into_packets)
            for satellite in range(world.constellation.size)
        ]
        knowledge = Knowledge(world.scenario)
        self.controllers = [
            Controller(policy(knowledge, cluster), Outlet(self, cluster))
            for cluster in range(world.clusters.count)
        ]
        self._agenda, self._order = [], itertools.count()
        self._move()

    def after(self, delay_s, *call):
        heapq.heappush(self._agenda, (self.now + max(delay_s, 0), next(self._order), call))

    def run_until(self, time_s):
        while self._agenda[0][0] <= time_s:
            self.now, _, (function, *arguments) = heapq.heappop(self._agenda)
            function(*arguments)
        self.now = time_s

    def control_s(self, cluster, satellite):
        return self.motion.control_delay_ms.item(cluster, satellite) / 1000

    def tell(self, cluster, event):
        self.controllers[cluster].handle(event, self.now)

    def serving(self, terminal):
        return int(self.motion.beams.satellite[terminal, self.motion.beams.sending[terminal]])

    def send(self, source, destination):
        packet, beam = Packet(source, destination, self.now), self.motion.beams.sending[source]
        if self.serving(source) < 0:
            packet.fate = "no coverage"
        else:
            delay_s = self.motion.beam_delay_ms[source, beam] / 1000
            self.after(delay_s, self.arrive, packet, self.serving(source), GROUND)
        return packet

    def arrive(self, packet, satellite, in_port):
        addresses, label = self.world.terminals.addresses, packet.vlan
        port = self.switches[satellite].forward(packet, in_port, addresses)
        if port is None:
            ends = addresses[packet.source], addresses[packet.destination]
            cluster = self.world.clusters.of[satellite]
            match = Match(satellite, in_port, *ends, packet.vlan or 0)
            packet.waits.append(in_port)
            self.after(self.control_s(cluster, satellite), self._packet_in, cluster, match, packet)
            return
        packet.visits.append((satellite, in_port, label))
        if isinstance(port, str):
            packet.fate = port
        elif port == GROUND:
            heard = satellite in self.motion.beams.satellite[packet.destination]
            packet.fate = "delivered" if heard and packet.vlan is None else "misdelivered"
        elif not self.motion.link_up[satellite, port - 1]:
            packet.fate = "link down"
        else:
            other = int(self.world.constellation.neighbours[satellite, port - 1])
            delay_s = self.motion.link_delay_ms[satellite, port - 1] / 1000
            self.after(delay_s, self.arrive, packet, other, OPPOSITE[port])

    def _packet_in(self, cluster, match, packet):
        self.controllers[cluster].packet_in(match, packet, self.now)

    def _move(self):
        if news := self.motion.advance():
            for due_s, cluster, event in notices(self.world, self.motion, news):
                self.after(due_s - self.now, self.tell, cluster, event)
        self.after(self.motion.next_s - self.now, self._move)
