"""BIRD and FRR on real switches."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from bench import (
    SLOWDOWN,
    background_run,
    checked,
    emulate_case,
    processes_in,
    rtts_against_geometry,
    small,
    wait_for,
)
from real_routers import forwarding, wrong_routes
from support import ROOT, cannot_run, command
from watching import watched

import miniorbit
from miniorbit.topology._routers.checks import daemon_problem
from miniorbit.world import World

pytestmark = [pytest.mark.emulator, pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")]
TEMPLATES = ROOT / "topology/_routers"
PING = {"source": "paris", "destination": "tokyo", "interval_s": 0.05}
STILL = {"motion.orbit_speed": 0}
PARIS, TOKYO = 0, 1
# The only shortest path has a link that is shut down at 7 s. Tokyo hands over from 7 s to 13 s.
MOVING = {
    "duration_s": 14,
    "motion.orbit_speed": 40,
    "constellation.shutdown_latitude_deg": 70,
    "constellation.shutdown_warning_s": 4,
    "ground.handover_overlap_s": 6,
    "traffic.pings": [PING],
}


@pytest.fixture(autouse=True)
def daemons():
    if problem := daemon_problem("bird") or daemon_problem("frr"):
        cannot_run(problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("app", "daemon", "metric", "hello", "client"),
    [
        ("ospf", "bird", "hops", "OSPFv2, Hello", "birdc show ospf neighbors"),
        ("ospf", "frr", "delay", "OSPFv2, Hello", "vtysh -c 'show ip ospf neighbor'"),
        ("isis", "frr", "hops", "IS-IS, p2p IIH", "vtysh -c 'show isis neighbor'"),
    ],
)
def test_routes_are_shortest_paths_before_and_after_a_cut(
    tmp_path, app, daemon, metric, hello, client
):
    keys = {"routers.ospf_daemon": daemon, "routers.metric": metric, "traffic.pings": [PING]}
    scenario, weight = small(**STILL, **keys), "delay_ms" if metric == "delay" else None
    graph = miniorbit.snapshot(scenario)
    with miniorbit.network(scenario, app, out=tmp_path, capture=["0-1"], slowdown=SLOWDOWN) as net:
        assert wrong_routes(net, graph, weight) == ([], 3 * 17)
        assert len(re.findall("Full| Up  ", net["sat7"].cmd(client))) == 4
        net.sleep(1)
        near, far = net.path("paris", "tokyo")[1:3]
        net.cut(near, far)
        graph.remove_edge(near, far)
        net.sleep(4)
        assert wrong_routes(net, graph, weight) == ([], 3 * 17)
    run = checked(miniorbit.load_run(tmp_path))
    summary, pings = run.summary, run.tables["pings"]
    (cut_s,) = run.tables["failures"]["from_s"]
    lost_s = [at for at, rtt in zip(pings["time_s"], pings["rtt_ms"], strict=True) if rtt is None]
    assert all(cut_s - 0.5 < at < cut_s + 3 or at > summary["duration_s"] - 0.5 for at in lost_s)
    assert run.tables["failures"]["recover_s"][0] < 3
    assert 0 < summary["convergence_ms"]["by_kind"]["failure"]["max"] < 3000
    measured, expected = rtts_against_geometry(tmp_path, World(run.scenario))
    assert np.median(abs(measured - expected) - 0.01 * expected) < 0.5

    links = sum(kind == "isl" for *_, kind in graph.edges(data="kind"))
    hellos = summary["signalling"]["counted"]["hellos"]
    assert hellos == pytest.approx(2 * links * summary["duration_s"], rel=0.25)
    assert summary["signalling"]["counted"]["link_state"] >= links / 2  # the cut was flooded
    assert (summary["controllers"], summary["routers"]["daemon"]) == (0, daemon)
    words = ["tcpdump", "-Z", "root", "-nr", tmp_path / "captures/0-1.pcap"]
    assert subprocess.check_output(words, text=True).count(hello) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("app", "keys"),
    [
        ("ospf", {}),
        ("ospf", {"routers.backbone_planes": 1}),
        ("isis", {"ground.gateways": 3, "ground.gateway_antennas": 2}),
    ],
    ids=["ospf", "ospf with areas", "isis with relaying gateways"],
)
def test_a_handover_and_a_warned_shutdown_lose_no_ping(tmp_path, app, keys):
    scenario = small(**MOVING, **keys)
    run = checked(miniorbit.emulate(scenario, app, out=tmp_path, slowdown=SLOWDOWN))
    kinds, has_areas = run.summary["convergence_ms"]["by_kind"], "routers.backbone_planes" in keys
    # With areas, BIRD holds the withdrawal back for up to 5 s, so the handover outlasts the run.
    assert kinds.keys() >= ({"shutdown"} if has_areas else {"handover", "shutdown"})
    assert len({path.split()[-1] for path in run.tables["paths"]["path"]}) > 2
    assert (run.summary["ping"]["sent"], run.summary["ping"]["lost"]) == (280, 0)
    assert run.summary["routers"]["areas"] == (3 if has_areas else 1)


@pytest.mark.slow
def test_the_clock_waits_for_a_stopped_daemon_and_a_dead_one_ends_the_run(tmp_path):
    scenario = small(**STILL, duration_s=600, **{"traffic.pings": [PING]})
    with background_run(tmp_path / "run", scenario, "--app=ospf", "--backend=auto") as process:
        (bird,) = processes_in(process.running["pid"], "sat7.conf")
        os.kill(bird, signal.SIGSTOP)
        subprocess.run(["sleep", "5"], check=True)  # longer than the neighbours' dead interval
        os.kill(bird, signal.SIGCONT)
        listed = command("exec", tmp_path / "run", "birdc", "sat7", "show", "ospf", "neighbors")
        os.kill(bird, signal.SIGKILL)
        errors = process.communicate()[1]
    assert (process.returncode, listed.stdout.count("Full")) == (1, 4)
    assert "bird on sat7 was killed by signal 9" in errors
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    if summary["clock"] == "waiting":
        stall = summary["fidelity"]["longest_stall"]
        assert (stall["part"], stall["length_ms"] > 3000) == ("bird on sat7", True)
        assert summary["convergence_ms"]["count"] == 0


@pytest.mark.parametrize(
    ("app", "template", "good", "bad", "said"),
    [
        ("ospf", "bird-ospf.j2", "tick 1;", "tock 1;", r"bird on sat\d+ .*syntax error.*tock 1;"),
        pytest.param(
            *("isis", "frr-isis.j2", "isis passive", "isis lazy"),
            r"isisd on sat\d+ .*Unknown.*lazy",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["BIRD", "FRR"],
)
def test_a_rejected_configuration_is_reported_in_the_daemons_words(
    tmp_path, app, template, good, bad, said
):
    (file := tmp_path / "mine.j2").write_text((TEMPLATES / template).read_text().replace(good, bad))
    words = [f"--app={app}", f"--set=routers.{app}_template={file}", "--backend=auto"]
    ended = emulate_case(tmp_path, *words, "--set=motion.orbit_speed=1")
    assert ended.returncode == 1
    assert re.search(said, ended.said, re.S), ended.said
    assert "Traceback" not in ended.said
    assert (tmp_path / f"run/inputs/{app}_template/mine.j2").read_text() == file.read_text()


@pytest.mark.slow
def test_the_prompt_and_the_live_view_show_a_router_and_kill_9_leaves_nothing(tmp_path):
    def holders(namespaces):
        links = [*Path("/proc").glob("[0-9]*/ns/*"), *Path("/proc").glob("[0-9]*/fd/*")]
        return [link for link in links if _target(link) in namespaces]

    with watched(tmp_path, "emulate", small(**STILL), "--cli", "--app=isis") as run:
        running = tmp_path / "run/logs/running.json"
        wait_for(running.exists, "the routers to converge", 300)
        run.process.stdin.write(b"sat7 vtysh -c 'show isis neighbor'\n")
        run.process.stdin.flush()
        wait_for(lambda: (tmp_path / "said").read_text().count(" Up ") == 4, "vtysh's answer")
        run.until(lambda state: state["time"] > 0)
        router = run.get("satellite/7")["router"]
        assert router["neighbours"].count(" Up ") == 4
        assert ["Paris", "10.0.0.1", [1]] in router["routes"]

        daemons = processes_in(json.loads(running.read_text())["pid"], "--vty_socket")
        files = [os.open(f"/proc/{pid}/ns/net", os.O_RDONLY) for pid in daemons]  # keeps the ids
        namespaces = {_target(Path(f"/proc/self/fd/{file}")) for file in files}
        assert (len(daemons), len(namespaces)) == (36, 18)
        run.process.kill()
        wait_for(lambda: len(holders(namespaces)) == len(files), "all but this test to let go")
        run.process.wait()
        for file in files:
            os.close(file)


def _target(link):
    try:
        return str(link.readlink())
    except OSError:
        return None


@pytest.mark.slow
def test_under_a_slowdown_the_routers_timers_stretch_and_the_hop_limit_holds(tmp_path):
    keys = {"duration_s": 2, "links.hop_limit": 1, "routers.ospf_daemon": "frr"}
    scenario = small(**STILL, **keys, **{"traffic.pings": [PING]})
    with miniorbit.network(scenario, "ospf", out=tmp_path, slowdown=2 * SLOWDOWN) as net:
        assert forwarding(net, 1)[PARIS] == "down" != forwarding(net, 1)[TOKYO]
        net.sleep(3)
    summary = miniorbit.load_run(tmp_path).summary
    links = sum(kind == "isl" for *_, kind in miniorbit.snapshot(scenario).edges(data="kind"))
    hellos = summary["signalling"]["counted"]["hellos"]
    assert hellos == pytest.approx(2 * links * summary["duration_s"], rel=0.25)
    assert summary["drops"]["hop_limit"] == summary["packets_sent"] == 40
