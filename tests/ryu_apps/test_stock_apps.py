"""Apps that were written for stock Mininet: start-up, handovers, counters, meters and IPv6."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack
from itertools import pairwise

import pytest
from bench import CASES, OPTIONS, SLOWDOWN, emulate_case, ping, small, summary_in, wait_for
from support import table

import miniorbit
from miniorbit.errors import InputWarning
from miniorbit.results.comparison import caveats

pytestmark = [pytest.mark.emulator, pytest.mark.slow]
PINGS = [{"source": "paris", "destination": "tokyo", "interval_s": 0.1}]


def moving(duration_s):
    """Tokyo is handed over at 1, 10 and 13 s, and Paris at 3 and 12 s."""
    return small(duration_s=duration_s, **{"motion.orbit_speed": 200, "traffic.pings": PINGS})


def emulate(app, duration_s, folder, **options):
    settings = OPTIONS | {"observe_links": True} | options
    return miniorbit.emulate(moving(duration_s), CASES / app, out=folder, **settings)


def answered(run):
    """The share of the pings that were answered, and the number of their hosts' handovers."""
    handovers = table(run.folder, "handovers")
    return (
        1 - run.summary["ping"]["lost"] / run.summary["ping"]["sent"],
        sum(row["terminal"] in "01" and float(row["time_s"]) > 0 for row in handovers),
    )


def test_an_app_that_routes_by_destination_follows_five_handovers(tmp_path, runtime_flags):
    ryu = runtime_flags[1] if runtime_flags else None
    run = emulate("routes_on_demand.py", 15, tmp_path, follow_hosts=True, ryu=ryu)
    share, handovers = answered(run)
    assert (share >= 0.95, handovers) == (True, 5), share
    assert run.summary["controller_runtime"] == ("ryu" if ryu else "os_ken")
    assert (run.summary["lost_after_handover"], run.summary["new_addresses_from_s"]) == ({}, None)


def test_an_app_that_learns_each_address_only_once_is_shown_new_addresses(tmp_path):
    run = emulate("learns_once.py", 6, tmp_path, follow_hosts=True)
    share, handovers = answered(run)
    assert (share > 0.8, handovers) == (True, 2), share  # less than half without new addresses
    assert 1.5 < run.summary["new_addresses_from_s"] < 3.5
    assert any("under a new MAC address" in caveat for caveat in caveats(run.summary))


def test_without_the_flag_the_lost_pair_is_named_and_a_repeat_keeps_the_flag(tmp_path):
    """This app speaks OpenFlow 1.0, and installs rules only for a host that is new to it. Its
    rules for ARP keep a host's announcement from the controller."""
    lost = emulate("routes_in_advance.py", 5, tmp_path / "without").summary
    assert list(lost["lost_after_handover"]) == ["paris and tokyo"]
    assert re.search(
        r"between paris and tokyo \(at 1\.\d+ s\).*add --follow-hosts", " ".join(caveats(lost))
    )

    lost["app_options"]["follow_hosts"] = True
    (tmp_path / "without/summary.json").write_text(json.dumps(lost))
    again = miniorbit.repeat(tmp_path / "without", out=tmp_path / "with")
    assert again.summary["app_options"] == {"observe_links": True, "follow_hosts": True}
    assert answered(again)[0] >= 0.9
    assert (again.summary["lost_after_handover"], again.summary["new_addresses_from_s"]) == (
        {},
        None,
    )


def test_links_are_known_at_the_last_switch_and_announcements_start_no_storm(tmp_path):
    apps = "--app=reads_links_at_enter.py", "--app=floods_until_answered.py"
    flags = "--set=motion.orbit_speed=0", "--duration=4", "--observe-links", "--one-controller"
    ended = emulate_case(tmp_path, *apps, *flags, "--follow-hosts")
    seen = re.findall("seen: (.*)", ended.log)
    assert (len(seen), seen[-1]) == (18, "18 switches, 60 links")
    summary = summary_in(tmp_path / "run")
    assert (summary["broadcast_storm"], "storm" in ended.said) == (None, False)
    assert (summary["ping"]["sent"], summary["ping"]["lost"]) == (8, 0)
    assert summary["app_options"]["follow_hosts"]


@pytest.mark.skipif(SLOWDOWN != 1, reason="the script runs in real time")
def test_a_script_sees_true_counters_and_hears_of_queues_and_ipv6(tmp_path):
    script = [sys.executable, "switch_habits.py", tmp_path / "run"]
    ended = subprocess.run(script, cwd=CASES, capture_output=True, text=True, check=True)
    mbps, dropped = re.search(r"counts (\S+) Mbit/s sent, drop=(\d+)", ended.stdout).groups()
    assert 1.5 < float(mbps) < 3  # with the buffer's 100 packets, which leave after the 3 s
    assert int(dropped) > 1000  # of 2,000
    assert re.search(
        "cannot shape an emulated link; use an OpenFlow meter.*\nstatus 1", ended.stdout
    )
    assert "InputWarning: Open vSwitch's QoS" in ended.stderr
    count = summary_in(tmp_path / "run")["undelivered"]["ipv6"]
    assert f"InputWarning: {count} IPv6 packets reached no host" in ended.stderr


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    """A still network under an ordinary app. `net.ports()` is what another app reads."""
    folder, apps = tmp_path_factory.mktemp("still"), ["routes_on_demand.py", "asks_switches.py"]
    settings = OPTIONS | {"observe_links": True, "out": folder / "run"}
    with ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("ASKS_SWITCHES", str(folder))
        still = small(**{"motion.orbit_speed": 0})
        net = stack.enter_context(miniorbit.network(still, [CASES / a for a in apps], **settings))
        net.ports = lambda: json.loads((folder / "ports.json").read_text())
        wait_for(lambda: ping(net, "paris", "tokyo", 1), "the rules", 20, net)
        yield net
        # As an app would that writes to the database itself.
        policing = "ovs-vsctl set interface sat1-eth1 ingress_policing_rate=100"
        net["sat1"].cmd("PATH=${PATH#*:}", policing)
        with pytest.warns(InputWarning, match="QoS, queues and policing were set up"):
            stack.close()


def send_udp(net, packets, per_s):
    """Sends packets of 1,500 bytes from Paris to Tokyo. Returns how many arrive, and when each was
    sent, since the run's clock does not wait for this program."""

    def arrived():
        words = net["tokyo"].cmd("grep Udp: /proc/net/snmp").split()
        return int(words[len(words) // 2 + words.index("NoPorts")])

    before, address = arrived(), (net["tokyo"].IP(), 9)
    sender = f"""import socket, time
udp, start = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
for n in range({packets}):
    while (left := start + n * {SLOWDOWN / per_s} - time.monotonic()) > 0: time.sleep(left)
    udp.sendto(bytes(1472), {address})
    print((time.monotonic() - start) / {SLOWDOWN})"""
    times_s = net["paris"].pexec([sys.executable, "-IS", "-c", sender])[0].split()
    net.sleep(1.5)  # for the queues to drain, and the app to poll
    return arrived() - before, list(map(float, times_s))


def test_an_app_reads_what_each_link_sent_and_dropped(net):
    path = [net[f"sat{number}"] for number in net.path("paris", "tokyo")]
    near, far = path[0].connectionsTo(path[1])[0]
    net.shape(path[0].name, path[1].name, bw=2, max_queue_size=10)
    net.shape("tokyo", bw=0.5, max_queue_size=3)
    before = net.ports()
    arrived, times_s = send_udp(net, 500, per_s=500)
    after = net.ports()
    net.shape(path[0].name, path[1].name)
    net.shape("tokyo")

    def grown(port, *counters):
        return [after[str(port)][name] - before[str(port)][name] for name in counters]

    few = 10  # of Ryu's link probes, ARP frames and pings, which are counted too
    packets, size, dropped = grown(near, "tx_packets", "tx_bytes", "tx_dropped")
    assert size * 8 < 2e6 * (times_s[-1] + 0.3)
    assert grown(f"{path[0]}-eth5", "rx_packets") == [pytest.approx(packets + dropped, abs=few)]
    assert grown(far, "rx_bytes") == [pytest.approx(size, abs=50 * few)]
    size, lost = grown(f"{path[-1]}-eth5", "tx_bytes", "tx_dropped")
    assert size == pytest.approx(arrived * 1514, abs=100 * few)
    assert lost == pytest.approx(packets - arrived, abs=few)
    assert min(dropped, lost) > 0


def test_an_apps_meter_passes_its_rate(net):
    rules = net["sat1"].dpctl("dump-flows --no-names")
    (hop,) = re.findall(rf"dl_dst={net['tokyo'].MAC()} actions=(\S+)", rules)
    net["sat1"].dpctl("add-flow", f"priority=9,udp,actions=meter:1,{hop}")
    net.sleep(0.3)  # for Open vSwitch to clear its cache
    arrived, times_s = send_udp(net, 600, per_s=300)
    net["sat1"].dpctl("del-flows", "udp")
    # A token bucket of 1,000 kbit/s and 100 kbit, behind an uplink that takes 1.2 ms for a packet.
    kbits, passed, now_s = 100, 0, 0
    for sent_s in times_s:
        gap_s = max(sent_s - now_s, 0.0012)
        kbits, now_s = min(100, kbits + 1000 * gap_s), now_s + gap_s
        if kbits >= 1514 * 8 / 1000:
            kbits, passed = kbits - 1514 * 8 / 1000, passed + 1
    assert arrived == pytest.approx(passed, rel=0.15)
    assert "rate=1000 burst_size=100" in net["sat1"].dpctl("dump-meters")


def test_ipv6_and_multicast_go_where_an_ordinary_app_sends_them(net):
    path = [net[f"sat{number}"] for number in net.path("paris", "tokyo")]
    for way in (path, path[::-1]):
        ports = [near.ports[near.connectionsTo(far)[0][0]] for near, far in pairwise(way)]
        source = net["paris" if way is path else "tokyo"].MAC()
        for switch, port in zip(way, [*ports, 5], strict=True):
            switch.dpctl("add-flow", f"priority=5,dl_src={source},actions={port}")
    for number, host in enumerate(net.get("paris", "tokyo"), 1):
        host.cmd(
            "cd /proc/sys/net; echo 0 | tee ipv6/conf/all/disable_ipv6 ipv4/icmp_echo_ignore_b*"
        )
        host.cmd(f"ip address add fd00::{number}/64 dev {host.intf()} nodad")
    paris = net["paris"]
    for words in ("fd00::2", f"-I {paris.intf()} 224.0.0.1 -L"):
        wait_for(lambda w=words: " 1 received" in paris.cmd("ping -c1 -W5", w), words, 30, net)
