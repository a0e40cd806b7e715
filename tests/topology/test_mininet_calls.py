"""Mininet's calls and commands either work or say what to use instead."""

import os
import re

import pytest
from bench import OPTIONS, SLOWDOWN, emulate_case, ping, small, summary_in, wait_for

import miniorbit

pytestmark = pytest.mark.emulator


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    with miniorbit.network(small(), "spf", out=tmp_path_factory.mktemp("run"), **OPTIONS) as net:
        yield net


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        ("net.delLinkBetween(net['sat1'], net['sat2'])", r"use net.cut\(\)"),
        ("net.addLink('sat1', 'sat9')", "the scenario says"),
        ("net.addHost('extra')", "the scenario says"),
        ("net.addNAT()", "the scenario says"),
        ("net.addController('c0')", "give an app"),
        ("net.delHost(net['paris'])", "configLinkStatus"),
        ("net['sat1'].detach('sat1-eth1')", r"use net.cut\(\)"),
        ("net['sat1'].intfs[1].delete()", r"use net.cut\(\)"),
        ("net['sat1'].intfs[1].config(jitter='1ms')", "no setting 'jitter'"),
        ("net['sat1'].intfs[1].config(bw=-1)", "expected a rate in Mbit/s"),
        ("net['sat1'].intfs[1].config(delay='soon')", "expected a time"),
        ("net['sat1'].intfs[1].config(loss=101)", "expected a percentage"),
        ("net['sat1'].intfs[1].config(1, '5ms', '1ms')", "no setting 'jitter'"),
        ("net['paris'].intf().config(mac='00:00:00:00:00:01')", "names its terminal"),
        ("net['paris'].setMAC('00:00:00:00:00:01')", "names its terminal"),
        ("net['paris'].setIP('10.1.1.1')", "they must stay"),
        ("net['paris'].config(bw=1)", r"use host.intf\(\).config\(\)"),
        ("net.configLinkStatus('sat1', 'sat2', 'dwon')", "'up' or 'down'"),
        ("net.configLinkStatus('sat1', 'sat9', 'down')", "no link between sat1 and sat9"),
        ("net.shape('pariss', bw=1)", "did you mean 'paris'"),
    ],
)
def test_a_call_that_cannot_work_raises(net, call, advice):
    with pytest.raises(miniorbit.InputError, match=advice):
        eval(call)


def test_a_hosts_shell_gets_none_of_our_files_without_mnexec_closing_them(tmp_path):
    """mnexec -c would try every file number, and systems allow up to a billion."""
    with (tmp_path / "ours").open("w") as ours:
        os.set_inheritable(ours.fileno(), True)
        with miniorbit.network(small(), "spf", out=tmp_path / "run", **OPTIONS) as net:
            words, files = net["paris"].shell.args, net["paris"].cmd("ls -l /proc/$$/fd")
    assert "c" not in words[words.index("mnexec") + 1]
    assert "/dev/pts/" in files and "ours" not in files


def test_mininet_is_kept_from_changing_the_machines_sysctls(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr("mininet.net.fixLimits", lambda: calls.append("fixLimits"))
    monkeypatch.setattr("mininet.net.Mininet.inited", False)
    with miniorbit.network(small(), "spf", out=tmp_path, **OPTIONS):
        assert calls == []


def test_ofctl_does_not_pretend_to_set_a_port_down(net):
    assert "cannot set an emulated link" in net["sat1"].cmd("ovs-ofctl mod-port sat1 1 down")
    assert "sat1-eth1" in net["sat1"].vsctl("list-ports", "sat1")


def test_a_switch_runs_a_command_in_the_background(net):
    pid = int(net["sat1"].cmd("sleep 3600 & echo $!"))
    assert net["sat1"].cmd(f"kill {pid} && echo ended") == "ended\n"


def test_an_interface_asks_its_host_for_the_address(net):
    host = net["brussels"]
    usual, change = host.IP(), f"ip address flush {host.intf()}; ip address add dev {host.intf()}"
    host.cmd(change, "10.9.9.9/8")
    assert host.intf().updateIP() == host.IP() == "10.9.9.9"
    host.cmd(change, f"{usual}/8")
    assert host.intf().updateIP() == usual


def test_a_policy_counts_the_multicast_that_it_does_not_route(tmp_path):
    with (
        pytest.warns(miniorbit.errors.InputWarning) as caught,
        miniorbit.network(small(), "spf", out=tmp_path, follow_hosts=True, **OPTIONS) as net,
    ):
        for words in ("224.0.0.9", "-b 10.255.255.255"):
            net["paris"].cmd(f"ping -c2 -i0.1 -W0.1 -I {net['paris'].intf()}", words)
        assert len(ping(net, "paris", "tokyo", 1)) == 1
    said = " ".join(str(warning.message) for warning in caught)
    assert "--follow-hosts has no effect on spf" in said
    assert "4 IPv4 multicast or broadcast packets reached no host" in said


def test_a_hosts_link_goes_down_and_up(net):
    assert len(ping(net, "paris", "tokyo", 1)) == 1
    net.configLinkStatus("paris", "sat1", "down")
    (link,) = net.linksBetween(net["sat1"], net["paris"])
    assert (link.status(), ping(net, "paris", "tokyo", 1)) == ("(DOWN DOWN)", [])
    net["paris"].intf().ifconfig("up")
    assert (link.status(), len(ping(net, "paris", "tokyo", 1))) == ("(OK OK)", 1)


def test_a_stopped_switch_is_a_failed_satellite(net):
    middle = net[f"sat{net.path('paris', 'tokyo')[1]}"]
    middle.stop()
    assert not middle.connected()
    assert not any(interface.isUp() for interface in middle.intfList())
    assert middle.satellite not in wait_for(
        lambda: net.path("paris", "tokyo"), "a way round", 10, net
    )
    middle.start([])
    assert all(interface.isUp() for interface in middle.intfList())


@pytest.mark.slow
@pytest.mark.skipif(SLOWDOWN != 1, reason="it sets a slowdown of its own")
def test_the_prompt_shows_true_states_and_scenario_time(tmp_path):
    flags = ("--cli", "--app=spf", "--slowdown=2", "--set=motion.orbit_speed=1")
    said = emulate_case(tmp_path, *flags, typed="habits.cmds").said
    assert said.count("(OK OK)") == 30 + 3
    assert "h1-eth0<->sat12-eth5" in said
    assert "sat1-eth5:paris,brussels" in said
    assert "delays 2 times as long" in said
    # Slow start takes half of these 5 s, so a rate in real time would be below 3 Mbit/s.
    assert 4 < float(re.search(r"Results: \['([\d.]+)", said)[1]) < 10


@pytest.mark.skipif(SLOWDOWN != 1, reason="the prompt is tested in real time")
def test_hosts_use_the_scenarios_congestion_control(tmp_path):
    key = "--set=traffic.congestion_control=reno"
    said = emulate_case(tmp_path, "--cli", "--app=spf", key, typed="tcp.cmds").said
    assert "tcp_congestion_control = reno" in said
    tcp = summary_in(tmp_path / "run")["tcp"]
    assert tcp["congestion_control"] == "reno"
    assert re.search(rf"tcp_wmem = .*\s{tcp['buffer_bytes']}", said)


@pytest.mark.slow
def test_the_clock_goes_on_if_a_pause_puts_an_update_just_after_a_sample(net):
    """The links' loads are sampled each second, and an update begins before it is due."""
    orbits = net._emulation.orbits
    with orbits._lock:
        orbits._paused_s += 0.025
    until_s = net.now() + 1.2
    wait_for(lambda: net.now() > until_s, "the clock to pass a whole second")
