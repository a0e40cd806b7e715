"""Written for stock Mininet and OpenFlow 1.0: each new host gets rules in every switch, once."""
import networkx as nx
from ryu.base.app_manager import RyuApp
from ryu.controller.handler import set_ev_cls
from ryu.ofproto import ofproto_v1_0 as of, ofproto_v1_0_parser as make
from ryu.topology import api, event


class RoutesInAdvance(RyuApp):
    OFP_VERSIONS = [of.OFP_VERSION]

    @set_ev_cls(event.EventHostAdd)
    def added(self, ev):
        graph = nx.DiGraph((l.src.dpid, l.dst.dpid, {"port": l.src.port_no}) for l in api.get_link(self))
        paths = nx.shortest_path(graph, target=ev.host.port.dpid)
        for switch in (found.dp for found in api.get_switch(self)):
            path = paths[switch.id]
            port = graph.edges[path[:2]]["port"] if path[1:] else ev.host.port.port_no
            for ethertype in (0x800, 0x806):
                match = make.OFPMatch(dl_type=ethertype, nw_dst=ev.host.ipv4[0])
                actions = [make.OFPActionOutput(port)]
                switch.send_msg(make.OFPFlowMod(switch, match, 0, of.OFPFC_ADD, actions=actions))
