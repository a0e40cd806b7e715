"""Written for stock Mininet: it reads the links once, and never replaces a rule.

It notes where each frame enters the network, and adds a rule for a destination at each table miss.
"""
import networkx as nx
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib.packet import arp, ethernet, packet
from ryu.ofproto import ofproto_v1_3 as of, ofproto_v1_3_parser as make
from ryu.topology import api, event


def add_rule(switch, priority, port, **match):
    do = [make.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, [make.OFPActionOutput(port, 0xFFFF)])]
    switch.send_msg(make.OFPFlowMod(switch, priority=priority, match=make.OFPMatch(**match), instructions=do))


class RoutesOnDemand(RyuApp):
    OFP_VERSIONS = [of.OFP_VERSION]
    graph, place, mac_of = nx.DiGraph(), {}, {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, ev):
        add_rule(ev.msg.datapath, 0, of.OFPP_CONTROLLER)

    @set_ev_cls(event.EventSwitchEnter)
    def entered(self, _):
        self.graph = nx.DiGraph((l.src.dpid, l.dst.dpid, {"port": l.src.port_no}) for l in api.get_link(self))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def missed(self, ev):
        switch, came_in, frame = ev.msg.datapath, ev.msg.match["in_port"], packet.Packet(ev.msg.data)
        head, question = frame.get_protocol(ethernet.ethernet), frame.get_protocol(arp.arp)
        if head.ethertype == 0x88CC:
            return
        if all(link["port"] != came_in for link in self.graph[switch.id].values()):
            self.place[head.src] = switch, came_in
        target = head.dst
        if question:
            self.mac_of[question.src_ip] = head.src
            target = self.mac_of.get(question.dst_ip)
        if target not in self.place or target == head.src:
            return
        last, port = self.place[target]
        if last.id != switch.id:
            port = self.graph[switch.id][nx.shortest_path(self.graph, switch.id, last.id)[1]]["port"]
        if not question:
            add_rule(switch, 1, port, eth_dst=target)
        actions = [make.OFPActionOutput(port)]
        switch.send_msg(make.OFPPacketOut(switch, of.OFP_NO_BUFFER, came_in, actions, ev.msg.data))
