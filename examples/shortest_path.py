"""An ordinary Ryu app that knows nothing of satellites: fewest hops, by Ryu's own link discovery.

    sudo miniorbit emulate demo --app examples/shortest_path.py --observe-links --one-controller

It differs from the usual tutorial app in two ways. It routes again whenever a link or a host has
changed. And it never floods, since the network is full of loops: it answers ARP itself.
"""

import networkx as nx
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.lib.packet import arp, ether_types, ethernet, packet
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser
from ryu.topology import api, event

CHANGES = [event.EventLinkAdd, event.EventLinkDelete, event.EventHostAdd, event.EventHostMove]


class ShortestPath(app_manager.RyuApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.switches = {}  # by datapath id
        self.installed = {}  # by datapath id: the out-port for each host's MAC address
        self.changed = hub.Event()
        hub.spawn(self.keep_routing)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, ev):
        switch = self.switches[ev.msg.datapath_id] = ev.msg.datapath
        self.installed[ev.msg.datapath_id] = {}
        self.add_rule(switch, 0, parser.OFPMatch(), of.OFPP_CONTROLLER)

    @set_ev_cls(CHANGES)
    def on_change(self, ev):
        self.changed.set()

    def keep_routing(self):
        while True:
            self.changed.wait()
            hub.sleep(0.02)  # changes come in bunches
            self.changed.clear()
            graph = nx.empty_graph(self.switches, nx.DiGraph)
            for link in api.get_link(self):
                graph.add_edge(link.src.dpid, link.dst.dpid, port=link.src.port_no)
            for host in api.get_host(self):
                for dpid, path in nx.shortest_path(graph, target=host.port.dpid).items():
                    port = graph.edges[path[:2]]["port"] if path[1:] else host.port.port_no
                    if self.installed[dpid].get(host.mac) != port:
                        self.installed[dpid][host.mac] = port
                        self.add_rule(
                            self.switches[dpid], 1, parser.OFPMatch(eth_dst=host.mac), port
                        )

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, ev):
        """Answers ARP requests, and hands a packet that came before its rules to its host."""
        frame = packet.Packet(ev.msg.data)
        header, request = frame.get_protocol(ethernet.ethernet), frame.get_protocol(arp.arp)
        if header.ethertype == ether_types.ETH_TYPE_LLDP:
            return
        for host in api.get_host(self):
            if request and request.dst_ip in host.ipv4 and host.mac != header.src:
                self.send(ev.msg.datapath, ev.msg.match["in_port"], arp_reply(request, host.mac))
            elif host.mac == header.dst:
                self.send(self.switches[host.port.dpid], host.port.port_no, ev.msg.data)

    def add_rule(self, switch, priority, match, port):
        actions = [parser.OFPActionOutput(port, of.OFPCML_NO_BUFFER)]
        if (
            port != of.OFPP_CONTROLLER
        ):  # when a route turns round, packets must go back as they came
            actions.insert(0, parser.NXActionRegLoad(ofs_nbits=15, dst="in_port_nxm", value=0))
        apply = [parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, actions)]
        switch.send_msg(
            parser.OFPFlowMod(switch, priority=priority, match=match, instructions=apply)
        )

    def send(self, switch, port, data):
        actions = [parser.OFPActionOutput(port)]
        switch.send_msg(
            parser.OFPPacketOut(switch, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, actions, data)
        )


def arp_reply(request, mac):
    reply = ethernet.ethernet(request.src_mac, mac, ether_types.ETH_TYPE_ARP) / arp.arp_ip(
        arp.ARP_REPLY, mac, request.dst_ip, request.src_mac, request.src_ip
    )
    reply.serialize()
    return reply.data
