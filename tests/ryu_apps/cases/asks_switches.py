"""Polls every switch's port statistics into ports.json, and gives every switch a meter.

The file goes into the folder that the environment variable ASKS_SWITCHES names.
"""
import json, os, pathlib, time
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3 as of, ofproto_v1_3_parser as make

FILE = pathlib.Path(os.environ["ASKS_SWITCHES"], "ports.json")


class AsksSwitches(RyuApp):
    OFP_VERSIONS = [of.OFP_VERSION]
    seen = {}

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, ev):
        switch, band = ev.datapath, make.OFPMeterBandDrop(rate=1000, burst_size=100)
        switch.send_msg(make.OFPMeterMod(switch, of.OFPMC_ADD, of.OFPMF_KBPS | of.OFPMF_BURST, 1, [band]))
        hub.spawn(self.poll, switch)

    def poll(self, switch):
        while True:
            switch.send_msg(make.OFPPortStatsRequest(switch, 0, of.OFPP_ANY))
            time.sleep(0.5)

    @set_ev_cls(ofp_event.EventOFPPortStatsReply, MAIN_DISPATCHER)
    def counted(self, ev):
        for port in ev.msg.body:
            self.seen[f"sat{ev.msg.datapath.id - 1}-eth{port.port_no}"] = port._asdict()
        FILE.with_suffix(".new").write_text(json.dumps(self.seen))
        FILE.with_suffix(".new").replace(FILE)
