"""What the control proxy makes of a switch's port descriptions."""

import struct

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto.ofproto_v1_3_parser import OFPPort

from miniorbit.ipc.messages import PortState
from miniorbit.ipc.openflow import RawMessage
from miniorbit.space.ports import GROUND
from miniorbit.topology.control.ports import PortReporter


def test_the_bridges_own_port_gets_a_speed_where_the_kernel_gives_it_none():
    port = struct.pack(of.OFP_PORT_PACK_STR, of.OFPP_LOCAL, bytes(6), b"sat0", *[0] * 8)
    start = struct.pack("!BBHIHH4x", 4, of.OFPT_MULTIPART_REPLY, 80, 0, of.OFPMP_PORT_DESC, 0)
    reporter = PortReporter(0, {GROUND: PortState(True, 25_000)}, set())
    reply = reporter.correct(RawMessage(4, of.OFPT_MULTIPART_REPLY, 0, bytearray(start + port)))
    shown = OFPPort.parser(reply, len(start))
    assert (shown.port_no, shown.curr_speed) == (of.OFPP_LOCAL, 25_000)
