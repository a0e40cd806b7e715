"""An ordinary app sees ports with their true speed and state, and can use them as it would."""

import re
import subprocess
import sys

import pytest
from bench import CASES, OPTIONS, SLOWDOWN, emulate_case, ping, small, wait_for
from support import scenario, sites

import miniorbit

pytestmark = pytest.mark.emulator
PORTS_APP = """from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
def shown(port):
    fields = port.properties[0] if hasattr(port, "properties") else port
    return port.port_no, port.state & 1, getattr(fields, "curr_speed", fields.curr)
class Ports(app_manager.RyuApp):
    OFP_VERSIONS = [{version}]
    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def on_switch(self, event):
        switch = event.datapath
        if switch.id == 2:
            print("PORTS", sorted(shown(p) for p in switch.ports.values() if p.port_no < 100))
            every_port = getattr(switch.ofproto, "OFPP_ANY", 0xFFFF)
            order = (every_port, 0) if {version} == 3 else (0, every_port)
            switch.send_msg(switch.ofproto_parser.OFPPortStatsRequest(switch, *order))
    @set_ev_cls([ofp_event.EventOFPPortStatsReply, ofp_event.EventOFPStatsReply], MAIN_DISPATCHER)
    def on_counters(self, event):
        print("COUNTED", sorted(p.port_no for p in event.msg.body if p.port_no < 100))
    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def on_port(self, event):
        if event.msg.datapath.id == 2:
            print("STATUS", shown(event.msg.desc))
"""


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 3, 4, 5, 6], ids=["1.0", "1.2", "1.3", "1.4", "1.5"])
def test_speed_and_state_are_true_in_every_version(tmp_path, version):
    (tmp_path / "ports.py").write_text(PORTS_APP.format(version=version))
    settings = small(
        duration_s=1.5,
        failures=[{"at_s": 0.3, "link": [1, 2], "duration_s": 0.3}, {"link": [1, 0]}],
        link_changes=[{"at_s": 1, "link": [1, 7], "rate_mbps": 100}],
    )
    run = miniorbit.emulate(settings, tmp_path / "ports.py", out=tmp_path / "run", **OPTIONS)
    log = (run.folder / "logs/controller0.log").read_text()
    ten, hundred = (2, 8) if version == 1 else (10_000, 100_000)  # OpenFlow 1.0 has only flags
    at_seam = [(3, 1, ten)] * (run.summary["backend"] == "userspace")  # the kernel has no such port
    ports = [(1, 0, ten), (2, 1, ten), *at_seam, (4, 0, ten), (5, 0, ten)]
    assert f"PORTS {ports}\n" in log
    assert f"COUNTED {[port for port, *_ in ports]}\n" in log
    changes = [(1, 1, ten), (1, 0, ten), (4, 0, hundred)]
    assert re.findall("STATUS (.*)", log) == list(map(str, changes))


@pytest.mark.slow
def test_a_cost_can_be_worked_out_from_a_ports_speed(tmp_path):
    ended = emulate_case(tmp_path, "--app=cost_from_speed.py", "--duration=0.5")
    assert ended.returncode == 0, ended.stderr
    assert len(re.findall(r"CostFromSpeed: .*5: 100\.0", ended.log)) == 18


@pytest.mark.slow
@pytest.mark.skipif(SLOWDOWN != 1, reason="these scripts run in real time")
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (
            "fast_failover.py",
            r"before: .* 4 received.*after: .* 4 received.*bucket1:packet_count=4",
        ),
        (
            "same_satellite.py",
            r"flood .* 2 received, 0.*output:5 .* 2 received, 0.*in_port .* 2 received, 0",
        ),
    ],
)
def test_a_script_with_rules_of_its_own(tmp_path, script, expected):
    for name in ("small.toml", "watch_ports.py"):
        (tmp_path / name).symlink_to(CASES / name)
    said = subprocess.check_output([sys.executable, CASES / script], cwd=tmp_path, text=True)
    assert re.search(expected, said, re.S), said


def test_a_fast_failover_group_fails_over_and_back(tmp_path):
    with miniorbit.network(small(), CASES / "watch_ports.py", out=tmp_path, **OPTIONS) as net:
        switch = net["sat1"]
        switch.dpctl("add-group group_id=1,type=ff,bucket=watch_port:4,4,bucket=watch_port:2,2")
        switch.dpctl("add-flow", "actions=group:1")

        def bucket():
            return re.search(
                r"using bucket (\d)", switch.cmd("ovs-appctl ofproto/trace sat1 in_port=5")
            )[1]

        assert bucket() == "0"
        switch.dpctl("mod-port", "4", "down")
        wait_for(lambda: bucket() == "1", "the second bucket", 2, net)
        net.restore(1, 7)
        wait_for(lambda: bucket() == "0", "the first bucket", 2, net)


@pytest.mark.skipif(SLOWDOWN != 1, reason="the test VM has no Ryu")
@pytest.mark.parametrize("app", ["simple_switch", "simple_switch_13", "simple_switch_15"])
def test_a_learning_switch_connects_two_hosts_of_one_satellite(tmp_path, ryu, app):
    chain = scenario(
        constellation={"planes": 1, "satellites_per_plane": 10, "altitude_km": 2000},
        motion={"orbit_speed": 0},
        ground={"sites": sites(one=(0, 0), other=(1, 1), far=(72, 11))},
        failures=[{"link": [5, 6]}],
    )
    with miniorbit.network(chain, f"ryu.app.{app}", out=tmp_path, **OPTIONS) as net:
        assert net.serving("one") == net.serving("other") == 0
        assert len(ping(net, "one", "other", 5)) == len(ping(net, "other", "far", 5)) == 5
        if app == "simple_switch_13":  # the switch decides, by the rules for its ground port
            assert re.search(
                r"n_packets=[1-9].*in_port=5.* actions=output:5",
                net["sat0"].dpctl("dump-flows --no-names"),
            )
            net["sat0"].dpctl("add-flow", "priority=9,in_port=5,icmp,actions=drop")
            net.sleep(0.2)
            assert ping(net, "one", "other", 1) == []


def test_a_controller_can_set_a_port_down_and_up(tmp_path):
    (tmp_path / "admin.py").write_text("""from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
class Admin(app_manager.RyuApp):
    OFP_VERSIONS = [4]
    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def on_port(self, event):  # sat1's port 4 follows its port 1
        switch, port = event.msg.datapath, event.msg.desc
        if (switch.id, port.port_no) == (2, 1):
            mod = switch.ofproto_parser.OFPPortMod
            switch.send_msg(mod(switch, 4, switch.ports[4].hw_addr, port.state & 1, 1))
""")
    with miniorbit.network(small(), tmp_path / "admin.py", out=tmp_path / "run", **OPTIONS) as net:
        net.cut(1, 2)
        wait_for(lambda: not net["sat7"].intfs[3].isUp(), "the far end to go down", 2, net)
        net.restore(1, 2)
        wait_for(net["sat7"].intfs[3].isUp, "the far end to come up", 2, net)
