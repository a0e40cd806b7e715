"""An ordinary Ryu app: twice a second, it points every switch along the least-delay path to each
terminal. It routes within one cluster, so give it one that holds every satellite:

sudo miniorbit emulate demo --app examples/plain_ryu_app.py \\
    --set clusters.planes=6 --set clusters.slots=12 --set ground.terminals=0
"""

import networkx as nx
from miniorbit.ryu_apps import constellation
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.lib.packet import ethernet, packet
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

GROUND = 5


class FollowTheOrbits(app_manager.RyuApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.switches, self.talkers, self.ports = {}, set(), {}
        hub.spawn(self.keep_routing)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event):
        self.switches[event.msg.datapath_id - 1] = event.msg.datapath
        self.add_rule(event.msg.datapath, 0, parser.OFPMatch(), of.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        """Broadcasts, and packets that beat their rules, go down from every serving satellite."""
        frame, terminals = (
            packet.Packet(event.msg.data).get_protocol(ethernet.ethernet),
            constellation.terminals(),
        )
        self.talkers.add(frame.src)
        down = [parser.OFPActionOutput(GROUND)]
        for satellite in (
            {terminals[frame.dst]} if frame.dst in terminals else set(terminals.values())
        ):
            switch = self.switches[satellite]
            switch.send_msg(
                parser.OFPPacketOut(
                    switch, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, down, event.msg.data
                )
            )

    def keep_routing(self):
        while True:
            hub.sleep(0.5)
            now, soon = constellation.state(), constellation.state(ahead_s=1.5)
            graph = nx.empty_graph(len(now.neighbours), nx.DiGraph)
            for satellite, column in zip(*(now.link_up & soon.link_up).nonzero(), strict=True):
                other, delay_ms = now.neighbours[satellite, column], now.delay_ms[satellite, column]
                graph.add_edge(int(satellite), int(other), weight=delay_ms, port=int(column) + 1)
            for mac, last in constellation.terminals().items():
                if mac in self.talkers:
                    for path in nx.shortest_path(graph, target=last, weight="weight").values():
                        port = graph.edges[path[:2]]["port"] if path[1:] else GROUND
                        if self.ports.get((path[0], mac)) != port:
                            self.ports[path[0], mac] = port
                            self.add_rule(
                                self.switches[path[0]], 1, parser.OFPMatch(eth_dst=mac), port
                            )

    def add_rule(self, switch, priority, match, port):
        actions = [parser.OFPActionOutput(port, of.OFPCML_NO_BUFFER)]
        if port != of.OFPP_CONTROLLER:  # or a switch would not send a packet back the way it came
            actions.insert(0, parser.NXActionRegLoad(ofs_nbits=15, dst="in_port_nxm", value=0))
        apply = [parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, actions)]
        switch.send_msg(
            parser.OFPFlowMod(switch, priority=priority, match=match, instructions=apply)
        )
