"""What the control proxy does to an ordinary app's messages, checked with os-ken's own codec."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.packet.arp import arp
from os_ken.lib.packet.ethernet import ethernet
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from miniorbit.ipc.messages import _HostMoved
from miniorbit.ipc.openflow import RawMessage, Splitter
from miniorbit.topology.control._announcements import Announcements
from miniorbit.topology.control._host_rules import HostRules
from miniorbit.topology.control._meters import Meters
from miniorbit.topology.control._port_counters import PortCounters
from miniorbit.topology.engine import layout
from miniorbit.topology.engine.tables import Tables

MAC, ALIAS, OTHER_MAC = "02:00:05:00:00:01", "02:40:00:00:00:01", "02:00:05:00:00:02"
IP, IP_NUMBER, MAC_NUMBER = "10.0.0.2", 0x0A000002, 0x0200_0500_0001
VERSIONS = [3, 4, 5, 6]


def raw(message):
    message.set_xid(0)
    message.serialize()
    return Splitter().feed(message.buf)[0]


def flow_mod(version, fields, actions=lambda make: [make.OFPActionOutput(2)], **more):
    switch = ProtocolDesc(version)
    make, more = switch.ofproto_parser, {"command": 0, "priority": 7, **more}
    match = make.OFPMatch(**fields)
    if version == 1:
        return make.OFPFlowMod(switch, match, 0, actions=actions(make), **more)
    instructions = [make.OFPInstructionActions(4, todo) for todo in [actions(make)] if todo]
    return make.OFPFlowMod(switch, match=match, instructions=instructions, **more)


def deletion(version, fields, **more):
    anywhere = {"out_port": 0xFFFF} if version == 1 else {"out_port": 2**32 - 1}
    anywhere |= {"out_group": 2**32 - 1} if version > 1 else {}
    return raw(flow_mod(version, fields, lambda _: [], command=4, **anywhere, **more)).data


def rules_and_sent():
    sent = []
    return HostRules(lambda satellite, data: not sent.append((satellite, data))), sent


def deleted_after(*messages):
    rules, sent = rules_and_sent()
    for message in messages:
        rules.note(3, raw(message))
    rules.forget(1, IP_NUMBER)
    return sent


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    "fields",
    [
        {"eth_dst": MAC},
        {"in_port": 5, "eth_src": ALIAS, "eth_dst": OTHER_MAC},
        {"eth_type": 0x800, "ipv4_dst": IP},
        {"eth_type": 0x800, "ipv4_src": (IP, "255.255.255.255"), "ip_proto": 6, "tcp_dst": 80},
        {"eth_type": 0x806, "arp_tpa": IP},
    ],
)
def test_a_rule_that_forwards_a_hosts_packets_is_deleted(version, fields):
    added = flow_mod(version, fields, table_id=2, idle_timeout=9)
    assert deleted_after(added) == [(3, deletion(version, fields, table_id=2))]


@pytest.mark.parametrize("fields", [{"dl_dst": MAC}, {"dl_type": 0x800, "nw_src": IP}])
def test_so_is_a_rule_of_openflow_1_0(fields):
    assert deleted_after(flow_mod(1, fields)) == [(3, deletion(1, fields))]
    assert deleted_after(flow_mod(1, {"dl_dst": OTHER_MAC, "nw_dst": IP, "nw_dst_mask": 24})) == []


def test_so_are_rules_with_a_group_or_in_a_bundle():
    fields = {"eth_dst": MAC}
    grouped = flow_mod(4, fields, lambda make: [make.OFPActionGroup(1)])
    assert deleted_after(grouped) == [(3, deletion(4, fields))]
    for version, name in ((4, "ONFBundleAddMsg"), (5, "OFPBundleAddMsg")):
        switch = ProtocolDesc(version)
        bundled = getattr(switch.ofproto_parser, name)(switch, 1, 0, flow_mod(version, fields), [])
        assert deleted_after(bundled) == [(3, deletion(version, fields))]


def test_other_rules_stay():
    firewall = flow_mod(4, {"eth_dst": MAC}, lambda _: [])
    assert not deleted_after(
        flow_mod(4, {"eth_dst": MAC}),
        firewall,  # it replaces the rule before it
        flow_mod(4, {"eth_src": MAC}, lambda make: [make.OFPActionOutput(0xFFFF_FFFD)]),
        flow_mod(4, {"eth_dst": OTHER_MAC}),
        flow_mod(4, {"eth_type": 0x800, "ipv4_dst": (IP, "255.255.255.254")}),
        flow_mod(4, {}),
    )


@given(st.sampled_from([1, *VERSIONS]), st.sampled_from([4, 14, 29, 34]), st.binary(max_size=120))
def test_a_broken_message_is_left_for_the_switch_to_refuse(version, kind, body):
    data = bytearray(struct.pack("!BBHI", version, kind, 8 + len(body), 0) + body)
    rules, sent = rules_and_sent()
    rules.note(0, RawMessage(version, kind, 0, data))
    Meters().scale(0, RawMessage(version, kind, 0, data))
    assert (sent, data[8:]) == ([], body)


def test_a_satellite_that_has_failed_loses_the_rules_when_it_returns():
    sent, is_connected = [], False
    rules = HostRules(lambda _, data: is_connected and not sent.append(data))
    rules.note(3, raw(flow_mod(4, {"eth_dst": MAC})))
    rules.forget(1, IP_NUMBER)
    is_connected = True
    rules.note(3, raw(flow_mod(4, {})))
    assert sent == [deletion(4, {"eth_dst": MAC})]


def announcement(port, born_ns):
    frame = bytes(22) + MAC_NUMBER.to_bytes(6) + IP_NUMBER.to_bytes(4) + bytes(10)
    frame += layout._announcement_trailer(born_ns)
    return RawMessage(4, 10, 0, bytearray(32) + port.to_bytes(4) + bytes(6) + frame)


def test_an_announcement_reaches_the_controller_once_over_each_link():
    admit = Announcements().admit
    arrivals = [(0, 5, 10), (1, 2, 10), (1, 3, 10), (1, 2, 10), (1, 2, 20), (2, 1, 10)]
    passed = [admit(satellite, announcement(*rest), 0) for satellite, *rest in arrivals]
    assert passed == [True, True, True, False, True, False]


def test_a_move_deletes_all_rules_and_then_those_of_each_further_cluster_that_hears_of_it():
    rules, sent = rules_and_sent()
    announcements = Announcements(rules, cluster_of=[0, 0, 1])
    announcements.start_ns, deleted = 15, []
    for heard_at, born_ns in ((0, 10), (0, 20), (1, 20), (2, 20)):
        for satellite in range(3):
            rules.note(satellite, raw(flow_mod(4, {"eth_dst": MAC})))
        announcements.admit(heard_at, announcement(5, born_ns), 0)
        deleted.append(sorted(satellite for satellite, _ in sent))
        sent.clear()
    assert deleted == [[], [0, 1, 2], [], [2]]


@pytest.mark.parametrize("version", [1, *VERSIONS])
def test_an_announcement_that_no_controller_has_got_is_taken_to_it(version):
    announcements, switch = Announcements(), ProtocolDesc(version)
    announcements.admit(0, announcement(5, 20), 0)
    assert announcements.make_up_for(_HostMoved(0, MAC_NUMBER, IP_NUMBER, 20), version) == b""
    frame = ethernet(src=MAC, ethertype=0x806) / arp(
        src_mac=MAC, src_ip=IP, dst_mac="00:00:00:00:00:00", dst_ip=IP
    )
    frame.serialize()
    make, of = switch.ofproto_parser, switch.ofproto
    actions = [make.OFPActionOutput(of.OFPP_CONTROLLER, 0xFFFF)]
    data = frame.data[:42] + layout._announcement_trailer(30)
    ground = make.OFPMatch(in_port=5) if version == 6 else 5
    expected = raw(make.OFPPacketOut(switch, 2**32 - 1, ground, actions, data)).data
    assert announcements.make_up_for(_HostMoved(0, MAC_NUMBER, IP_NUMBER, 30), version) == expected


@pytest.mark.parametrize("version", [1, 4, 5, 6])
def test_port_statistics_are_the_links_in_every_version(version):
    tables = Tables(2, 0, 0)
    for name, value in {"packets": 10, "bytes": 15_000, "drops": 30}.items():
        tables.links[name][1, 2] = value
    tables._ports["other_drops"][1, 2] = 4
    said = struct.pack("!8Q", 5, 44, 5 * (104 + layout.TRAILER_BYTES), 70_000, *[2**64 - 1] * 4)
    if version == 1:
        start, entries = bytes(2), [struct.pack("!H6x", port) + said + bytes(32) for port in (2, 3)]
    elif version == 4:
        start, entries = bytes(6), [struct.pack("!I4x", port) + said + bytes(40) for port in (2, 3)]
    else:
        start, entries = bytes(6), [struct.pack("!H2xI8x", 80, port) + said for port in (2, 3)]
    kind, body = 17 if version == 1 else 19, b"\0\4" + start + b"".join(entries)
    data = bytearray(struct.pack("!BBHI", version, kind, 8 + len(body), 0) + body)
    PortCounters(tables, shapes_isls=True).correct(1, RawMessage(version, kind, 0, data))
    make = ProtocolDesc(version).ofproto_parser
    reply = (make.OFPStatsReply if version == 1 else make.OFPMultipartReply).parser
    idle, busy = reply(ProtocolDesc(version), version, kind, len(data), 0, bytes(data)).body
    assert (idle.tx_packets, idle.tx_dropped, idle.rx_dropped, idle.tx_errors) == (0, 0, 0, 0)
    assert (busy.tx_packets, busy.tx_bytes, busy.tx_dropped, busy.rx_bytes) == (10, 15_140, 34, 500)


@pytest.mark.parametrize(("flag", "scaled"), [(1, (275, 110)), (2, (250, 100))])
def test_a_meter_allows_for_the_trailer_and_the_slowdown_and_reads_as_it_was_set(flag, scaled):
    switch, meters = ProtocolDesc(4), Meters(1.1, 4)
    make = switch.ofproto_parser
    message = raw(make.OFPMeterMod(switch, 0, flag, 7, [make.OFPMeterBandDrop(1000, 100)]))
    meters.scale(0, message)
    assert struct.unpack_from("!II", message.data, 20) == scaled
    reply = struct.pack("!BBHIH6xH", 4, 19, 40, 0, 10, 24) + message.data[10:]
    meters.restore(0, restored := RawMessage(4, 19, 0, bytearray(reply)))
    (band,) = make.OFPMeterConfigStats.parser(restored.data, 16).bands
    assert (band.rate, band.burst_size) == (1000, 100)
