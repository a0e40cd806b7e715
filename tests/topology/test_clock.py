"""The waiting clock: who follows it, what it hides, and what the verdict says of the rest."""

import ast
import json
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from bench import (
    BACKEND,
    OPTIONS,
    background_run,
    checked,
    processes_in,
    small,
    still_route,
    stopped,
    summary_in,
)

import miniorbit

pytestmark = [
    pytest.mark.emulator,
    pytest.mark.skipif(BACKEND == "kernel", reason="tc cannot wait"),
]
# A buffer of 20 packets cannot hold the burst with which iperf3 makes up for 0.2 s.
LINKS = {"uplink_mbps": 10, "buffer_packets": 20}
UDP = still_route(4, [{"protocol": "udp", "rate_mbps": 4}], [{"interval_s": 0.02}], links=LINKS)
TCP = still_route(4, [{"protocol": "tcp", "rate_mbps": 2}])


def stalled_run(folder, scenario, word, length_s, *flags):
    """Once traffic flows, stops the processes whose command has this word, or all for ""."""
    with background_run(folder, scenario, "--app=spf", *flags) as process:
        paths = folder / "logs/paths.log"
        while len(paths.read_text().splitlines()) < 3 and process.poll() is None:
            time.sleep(0.05)
        time.sleep(1)
        with stopped(processes_in(process.running["pid"], word) + [process.pid] * (not word)):
            if length_s:
                time.sleep(length_s)
            else:
                process.wait(120)
        process.errors = process.communicate()[1]
    return process, summary_in(folder)


def stalled_runs(folder, cases):
    with ThreadPoolExecutor(len(cases)) as pool:
        runs = [pool.submit(stalled_run, folder / str(n), *case) for n, case in enumerate(cases)]
    return [run.result() for run in runs]


@pytest.mark.parametrize(
    "stalls",
    [
        [("", 0.2), ("ovs-vswitchd", 2)],
        pytest.param([("", 5), ("iperf3", 1), ("control.relay", 1)], marks=pytest.mark.slow),
    ],
    ids=["short", "long"],
)
def test_a_stall_costs_udp_and_ping_nothing(tmp_path, stalls):
    runs = stalled_runs(tmp_path, [(UDP, *stall) for stall in stalls])
    for (word, length_s), (process, summary) in zip(stalls, runs, strict=True):
        fidelity = summary["fidelity"]
        assert (process.returncode, summary["clock"]) == (0, "waiting")
        assert fidelity["verdict"] == "kept up", (word, fidelity)
        assert fidelity["waited_s"] > length_s / 2
        assert summary["pace"] < 1
        assert (summary["drop_rate"], summary["iperf"]["udp_lost"]) == (0, 0), word
        assert (summary["ping"]["sent"], summary["ping"]["lost"]) == (200, 0)
        # iperf3 stops sending and counting by a timer, which may be 10 ms late on a busy machine.
        assert summary["iperf"]["udp_datagrams"] == pytest.approx(4 * 4e6 / 8 / 1472, rel=0.01)
    rtts = [miniorbit.load_run(tmp_path / str(n)).tables["pings"]["rtt_ms"] for n in range(2)]
    assert max(max(series[50:]) - min(series[50:]) for series in rtts) < 50


@pytest.mark.slow
def test_the_verdict_names_a_stall_that_tcp_or_a_steady_clock_saw(tmp_path):
    cases = [
        (TCP, "", 0.5),
        (UDP, "", 0.2, "--clock=steady"),
        (UDP, "vswitchd", 2, "--clock=steady"),
    ]
    tcp, steady, switch = (summary["fidelity"] for _, summary in stalled_runs(tmp_path, cases))
    assert tcp["verdict"] == steady["verdict"] == switch["verdict"] == "fell behind"
    assert "the kernel's TCP cannot wait, and saw a stall of" in tcp["reasons"][0]
    assert "a stall of" in steady["reasons"][0]
    assert steady["longest_stall"]["length_ms"] >= 200
    assert re.search(r"a stall of [12].* in ovs-vswitchd", switch["reasons"][0])


@pytest.mark.slow
def test_a_part_that_hangs_ends_the_run_and_is_named(tmp_path):
    names = {
        "ovs-vswitchd": "ovs-vswitchd",
        "link_engine_main": r"the shaper \(link-engine\)",
        "runtime.launch": r"the controller of cluster \d",
    }
    runs = stalled_runs(tmp_path, [(UDP, word, None) for word in names])
    for name, (process, summary) in zip(names.values(), runs, strict=True):
        assert (process.returncode, summary["complete"]) == (1, False)
        assert re.search(f"error: {name} hangs", process.errors)
        assert "--slowdown" not in process.errors
        assert summary["packets_delivered"] > 100


# Each way of waiting takes 0.6 s, and prints how long the two clocks say that it took.
WAITS = """
import select, signal, subprocess, threading, time
def alarm():
    signal.signal(signal.SIGALRM, lambda *_: rung.set())
    signal.setitimer(signal.ITIMER_REAL, 0.6)
    rung.wait()
def timed(name, wait):
    began = time.monotonic(), time.time()
    wait()
    taken.append((name, time.monotonic() - began[0], time.time() - began[1]))
rung, taken = threading.Event(), []
ways = {
    "sleep": lambda: time.sleep(0.6),
    "select": lambda: select.select([], [], [], 0.6),
    "poll": lambda: select.poll().poll(600),
    "epoll": lambda: select.epoll().poll(0.6),
    "lock": lambda: threading.Event().wait(0.6),
    "nanosleep": lambda: subprocess.run(["sleep", "0.6"]),
}
threads = [threading.Thread(target=timed, args=way) for way in ways.items()]
print("ready", flush=True)
input()
for thread in threads: thread.start()
print("waiting", flush=True)
timed("alarm", alarm)
for thread in threads: thread.join()
print(taken)
"""
TICKER = """
import time
from pathlib import Path
from ryu.base import app_manager
from ryu.lib import hub
from miniorbit.ryu_apps import constellation
class Ticker(app_manager.RyuApp):
    def start(self):
        super().start()
        hub.spawn(self.tick)
    def tick(self):
        with Path(__file__).with_suffix(".log").open("a", buffering=1) as log:
            while True:
                hub.sleep(0.1)
                print(constellation.now(), time.time(), file=log)
                end = time.time() + 0.03  # a busy wait, which must not hold the clock for ever
                while time.time() < end: pass
"""


def test_programs_on_hosts_and_an_apps_timers_follow_the_clock(tmp_path, runtime_flags):
    (tmp_path / "ticker.py").write_text(TICKER)
    options = OPTIONS | {"ryu": runtime_flags[1] if runtime_flags else None, "one_controller": True}
    apps, out = ["spf", tmp_path / "ticker.py"], tmp_path / "run"
    with miniorbit.network(small(), apps, out=out, **options) as net:
        paris, switches = net["paris"], processes_in(net.sandbox.pid, "ovs-vswitchd")
        usual_ms = min(
            map(float, re.findall(r"time=(\S+)", paris.cmd("ping -c6 -i0.2", net["tokyo"].IP())))
        )
        waiter = paris.popen([sys.executable, "-c", WAITS], stdin=subprocess.PIPE, text=True)
        waiter.stdout.readline()  # on a busy machine, Python takes longer to start than ping to end
        pinger = paris.popen(["ping", "-c8", "-i0.1", "-W1", net["tokyo"].IP()], text=True)
        print(file=waiter.stdin, flush=True)
        waiter.stdout.readline()
        began_s = net.now()
        with stopped(switches):
            time.sleep(2.5)
            assert net.now() - began_s < 0.2
            assert waiter.poll() is pinger.poll() is None
        taken, said = ast.literal_eval(waiter.communicate()[0]), pinger.communicate()[0]
    assert len(taken) == 7
    for name, *spans_s in taken:
        assert all(0.599 <= span_s < 2 for span_s in spans_s), (name, spans_s)
    rtts_ms = list(map(float, re.findall(r"time=(\S+)", said)))
    assert rtts_ms == [pytest.approx(usual_ms, abs=25)] * 8
    ticks = [list(map(float, line.split())) for line in (tmp_path / "ticker.log").open()]
    ticks = ticks[max(n for n, tick in enumerate(ticks) if tick[0] < 0) :]  # from time 0 on
    ticks = [tick for tick in ticks if began_s - 0.5 < tick[0] < began_s + 0.6]
    assert 7 <= len(ticks) <= 9
    assert ticks[-1][1] - ticks[0][1] == pytest.approx(ticks[-1][0] - ticks[0][0], abs=0.05)


# iperf3 polls like this until its server answers. Two equal readings then make it send a burst.
POLLER = """
import sys, time
print(flush=True)
sys.stdin.readline()
print(len({time.monotonic_ns() for _ in range(5000)}))
"""


def test_iperf3_never_reads_the_same_time_twice_however_long_the_clock_stands(tmp_path):
    words = ["bash", "-c", 'exec -a iperf3 "$@"', "-", sys.executable, "-ISc", POLLER]
    with miniorbit.network(small(), "spf", out=tmp_path, **OPTIONS) as net:
        poller = net["paris"].popen(words, stdin=subprocess.PIPE, text=True)
        poller.stdout.readline()
        with stopped(processes_in(net.sandbox.pid, "ovs-vswitchd")):
            time.sleep(0.5)
            print(file=poller.stdin, flush=True)
            time.sleep(0.5)
        assert poller.communicate()[0] == "5000\n"


def test_iperf3_may_begin_while_the_clock_stands_or_be_stopped_as_it_connects(tmp_path):
    with miniorbit.network(small(), "spf", out=tmp_path, **OPTIONS) as net:
        paris = net["paris"]
        server = paris.popen(["iperf3", "--server", "--forceflush"], text=True)
        while "listening" not in server.stdout.readline():
            assert server.poll() is None
        with stopped(processes_in(net.sandbox.pid, "ovs-vswitchd")):
            time.sleep(0.5)
            client = paris.popen(["iperf3", "-c127.0.0.1", "-uJ", "-b1M", "-l1000", "-t1"])
            time.sleep(1)
        report = json.loads(client.communicate()[0])
        client = net["tokyo"].popen(["iperf3", "-c", paris.IP(), "-u", "-t1"])
        for _ in range(100):
            with stopped(processes_in(net.sandbox.pid, "iperf3")):
                time.sleep(0.005)
            time.sleep(0.015)
        assert client.communicate()[1] == b""
    assert report["end"]["sum"]["packets"] == pytest.approx(1e6 / 8 / 1000, rel=0.2)


SLOW_POLICY = """
import time
from miniorbit.routing.simple_policies.spf import Spf
class Slow(Spf):
    def choose_path(self, *arguments):
        until = time.process_time() + 0.7
        while time.process_time() < until: pass
        return super().choose_path(*arguments)
"""


def test_a_policys_computing_takes_no_time_of_the_scenario(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_POLICY)
    route = still_route(1.5, pings=[{"interval_s": 0.5}])
    real = checked(miniorbit.emulate(route, tmp_path / "slow.py", out=tmp_path / "real", **OPTIONS))
    model = miniorbit.simulate(route, "spf", out=tmp_path / "model")
    assert max(real.summary["fidelity"]["waited_for_s"].values()) > 0.6
    assert real.tables["pings"]["rtt_ms"] == pytest.approx(model.tables["pings"]["rtt_ms"], abs=60)


@pytest.mark.parametrize(
    ("line", "figure"),
    [
        ("ip link set {0} mtu 3000; ping -c2 -i0.2 -W1 -s2500 {1}", "packets_too_long"),
        ("ping -c2 -i0.2 -W1 -s1200 {1}", "packets_refused_by_hosts"),
    ],
    ids=["too long", "refused"],
)
def test_the_verdict_sees_a_packet_that_is_lost_at_a_host(tmp_path, line, figure):
    with miniorbit.network(small(), "spf", out=tmp_path, **OPTIONS) as net:
        paris, tokyo = net["paris"], net["tokyo"]
        net.medium.cmd(f"ip link set {paris.intf().link.intf2} mtu 3000")
        tokyo.cmd(f"ip link set {tokyo.intf()} mtu 600")
        net.medium.cmd(f"ip link set {tokyo.intf().link.intf2} mtu 600")
        assert " 0 received" in paris.cmd(line.format(paris.intf(), tokyo.IP()))
    fidelity = summary_in(tmp_path)["fidelity"]
    assert (fidelity[figure], fidelity["verdict"]) == (2, "fell behind")


FLOOD = """
import socket, sys
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for _ in range(40_000): udp.sendto(bytes(1400), socket.MSG_DONTWAIT, (sys.argv[1], 9))
"""


def test_the_verdict_sees_a_socket_overflow(tmp_path):
    with miniorbit.network(small(), "spf", out=tmp_path, **OPTIONS) as net:
        with stopped(processes_in(net.sandbox.pid, "link_engine_main")):
            assert net["paris"].popen([sys.executable, "-c", FLOOD, net["tokyo"].IP()]).wait() == 0
        net.sleep(0.5)
    summary = summary_in(tmp_path)
    lost, answers = summary["fidelity"]["packets_lost_at_sockets"], 20  # "port unreachable"
    assert 0 < 40_000 - summary["packets_sent"] <= lost < 40_000 - summary["packets_sent"] + answers
    assert summary["fidelity"]["verdict"] == "fell behind"


@pytest.mark.slow
def test_a_slowdown_alone_keeps_the_clock_steady_and_repeat_keeps_the_clock(tmp_path):
    route = still_route(0.5, pings=[{}])
    first = miniorbit.emulate(route, "spf", out=tmp_path / "first", slowdown=2).summary
    assert (first["clock"], first["pace"]) == ("steady", 0.5)
    miniorbit.emulate(route, "spf", out=tmp_path / "second", slowdown=2, clock="waiting")
    again = miniorbit.repeat(tmp_path / "second", out=tmp_path / "again").summary
    assert (again["clock"], again["slowdown"], again["ping"]["lost"]) == ("waiting", 2, 0)
    assert again["pace"] <= 0.5


SLOW_TO_ROUTE = """
import time
from miniorbit.routing.idlb import PublishedIdlb


class SlowToRoute(PublishedIdlb):
    def on_new_flow(self, event, now):
        until_s = time.thread_time() + 0.1
        while time.thread_time() < until_s:
            pass
        return super().on_new_flow(event, now)
"""


def test_a_packet_is_not_late_for_the_time_that_its_controller_computes(tmp_path):
    """The first of these 9 packets goes to a controller, so it alone sets the 99th percentile."""
    app, sessions = tmp_path / "slow.py", tmp_path / "sessions.csv"
    app.write_text(SLOW_TO_ROUTE)
    sessions.write_text("source,destination,start_s,duration_s,rate_mbps\nberlin,paris,0.7,1,0.1\n")
    traffic = {"traffic.flows": [], "traffic.pings": [], "traffic.sessions_file": str(sessions)}
    still = {"duration_s": 2, "motion.orbit_speed": 0, "routing.control_delay": False}
    scenario = miniorbit.load_scenario("demo", still | traffic)
    real = checked(miniorbit.emulate(scenario, app, out=tmp_path / "real", **OPTIONS)).summary
    assert real["signalling"]["counted"]["packets_without_rule"]
    assert real["fidelity"]["packet_lateness_ms"]["max"] < 10
