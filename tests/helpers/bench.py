"""What the emulator's tests share. One test body serves every back end and trunk."""

import json
import os
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import geometry
import numpy as np
from support import COMMAND, ROOT, command, scenario, sites, table

import miniorbit
from miniorbit.world import World

PLACES = {"oslo": (59.9, 10.8), "fairbanks": (64.8, -147.7)}
BACKEND = os.environ.get("MINIORBIT_TEST_BACKEND", "auto")
TRUNK = os.environ.get("MINIORBIT_TEST_TRUNK", "auto")
SLOWDOWN = float(os.environ.get("MINIORBIT_TEST_SLOWDOWN", 1))
"""For a machine as slow as an emulated processor."""
SLACK_MS = float(os.environ.get("MINIORBIT_TEST_SLACK_MS", 0))
"""What such a machine's kernel may add to a round trip."""
OPTIONS = {"backend": BACKEND, "trunk": TRUNK, "slowdown": SLOWDOWN}
FLAGS = ["--backend", BACKEND, "--trunk", TRUNK, "--slowdown", str(SLOWDOWN)]
ENDS = {"source": "oslo", "destination": "fairbanks"}


def polar_route(duration_s, flows=(), pings=(), ground=None, **tables):
    """Two sites across the north pole. The seam passes over Oslo after 8 s."""
    tables = {
        "constellation": {"shutdown_latitude_deg": 70},
        "motion": {"orbit_speed": 130, "start_s": 36_000, "start_jitter_s": 0},
        **tables,
    }
    return scenario(
        "demo",
        duration_s=duration_s,
        ground={"sites": sites(**PLACES), "terminals": 0, "gateways": 0, **(ground or {})},
        traffic={"flows": [ENDS | f for f in flows], "pings": [ENDS | p for p in pings]},
        **tables,
    )


def still_route(duration_s, flows=(), pings=(), **more):
    """The same sites, on orbits so slow that their path stays as it is."""
    motion = {"orbit_speed": 10, "start_s": 36_800, "start_jitter_s": 0}
    return polar_route(duration_s, flows, pings, motion=motion, **more)


def one_link(duration_s, flows, pings, **more):
    """The sites lie under neighbouring satellites."""
    ends = {"destination": "atlantic"}
    return still_route(
        duration_s,
        flows=[ends | flow for flow in flows],
        pings=[ends | ping for ping in pings],
        ground={"sites": sites(oslo=PLACES["oslo"], atlantic=(45.7, -30.2))},
        **more,
    )


ROUTES = {"one link": one_link, "chain": still_route}


def packets_waited(run, packet_ms):
    """For each ping: its round trip beyond that of empty links, in the times of a full packet.
    And the same for what the links after the first add, if a saturating flow shares the path.

    Only the first link is overloaded. But the ping leaves it right behind a full packet, and on
    each later link it arrives while that packet is still being sent.
    """
    measured, idle = rtts_against_geometry(run.folder, World(run.scenario))
    (path,) = {tuple(path) for _, path in paths_from(run.folder, 0, 1)}
    return (measured - idle) / packet_ms, (len(path) - 2) * (1 - 84 / 1500)


def paths_from(folder, source, destination):
    pair = str(source), str(destination)
    rows = [row for row in table(folder, "paths") if (row["source"], row["destination"]) == pair]
    return [(float(row["time_s"]), [int(s) for s in row["path"].split()]) for row in rows]


def rtts_against_geometry(folder, world, ends=(0, 1)):
    """Measured and expected round trips, leaving out pings sent as their path changed."""
    settings, rates, terminals = world.scenario.constellation, world.rates, world.terminals
    places = [(terminals.latitude_deg[end], terminals.longitude_deg[end]) for end in ends]
    ways = [paths_from(folder, *pair) for pair in (ends, ends[::-1])]
    pairs = []
    for row in table(folder, "pings"):
        sent_s = float(row["time_s"])
        if not row["rtt_ms"] or any(abs(at - sent_s) < 0.25 for way in ways for at, _ in way):
            continue
        expected = 0
        for way, (near, far) in zip(ways, (places, places[::-1]), strict=True):
            if earlier := [path for at, path in way if at <= sent_s]:
                path, orbit_s = earlier[-1], world.ephemeris.orbit_s(sent_s + expected / 1000)
                rates_bps = [rates.uplink_bps, *[rates.isl_bps] * len(path[1:]), rates.downlink_bps]
                expected += geometry.path_ms(settings, near, path, far, orbit_s)
                expected += sum(84 * 8000 / bps for bps in rates_bps)
        pairs.append((float(row["rtt_ms"]), expected))
    return np.array(pairs).T


def wait_for(condition, what, patience_s=60, net=None):
    """With a `net`, the patience is in that run's own time."""
    now = net.now if net else lambda: time.monotonic() / SLOWDOWN
    deadline = now() + patience_s
    while not (result := condition()):
        assert now() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


@contextmanager
def background_run(folder, settings, *words):
    """Gives the process of `miniorbit emulate` once its switches are up."""
    file = folder.with_suffix(".toml")
    file.write_text(settings.to_toml())
    arguments = [*COMMAND, "emulate", file, "--out", folder, *FLAGS, *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, start_new_session=True, **pipes) as process:
        try:
            running = folder / "logs/running.json"
            wait_for(lambda: running.exists() or process.poll() is not None, "the run to start")
            assert process.poll() is None, process.communicate()
            process.running = json.loads(running.read_text())
            yield process
        finally:
            process.kill()


def processes_in(sandbox_pid, word=""):
    """The ids of the processes in a run's namespace whose command line has this word."""
    namespace, found = Path(f"/proc/{sandbox_pid}/ns/pid").readlink(), []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (folder / "ns/pid").readlink() == namespace and word in (
                folder / "cmdline"
            ).read_text():
                found.append(int(folder.name))
    assert found, word
    return found


@contextmanager
def stopped(pids):
    """Stops these processes for the length of a `with` block."""
    handles = []
    for pid in pids:
        with suppress(ProcessLookupError):
            handles.append(os.pidfd_open(pid))  # an id might pass to another process meanwhile
            signal.pidfd_send_signal(handles[-1], signal.SIGSTOP)
    try:
        yield
    finally:
        for handle in handles:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(handle, signal.SIGCONT)
            os.close(handle)


def checked(run):
    """Returns the run, unless the machine has spoilt it.

    The machine may never lose or double a packet. Under a waiting clock it may not be late either,
    however busy it is. Only the kernel's TCP can then feel its speed.
    """
    fidelity = run.summary["fidelity"]
    if fidelity["packets_lost_by_machine"] is not None:
        assert fidelity["packets_lost_by_machine"] == fidelity["surplus_packets"] == 0
    if run.summary["clock"] == "waiting" and fidelity["tcp_waits_ms"]["max"] is None:
        assert fidelity["verdict"] != "fell behind", fidelity["reasons"]
    return run


def emulate_together(runs, folder, at_once=None, **options):
    """`runs` maps names to a scenario and an app. An emulated processor takes them one by one."""

    def one(name):
        file, out = folder / f"{name}.toml", folder / name
        file.write_text(runs[name][0].to_toml())
        settings = OPTIONS | options | {"app": runs[name][1], "out": out}
        ended = command("emulate", file, *(f"--{key}={value}" for key, value in settings.items()))
        assert ended.returncode == 0, ended.stderr
        return checked(miniorbit.load_run(out))

    with ThreadPoolExecutor(1 if SLACK_MS else at_once or len(runs)) as pool:
        return dict(zip(runs, pool.map(one, runs), strict=True))


def emulate(scenario, app, folder, slowdown=SLOWDOWN, **options):
    out, settings = folder / f"{Path(app).stem}-real", OPTIONS | options | {"slowdown": slowdown}
    return checked(miniorbit.emulate(scenario, app, out=out, **settings))


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


CASES = ROOT / "tests/ryu_apps/cases"
SMALL = CASES / "small.toml"


def small(**settings):
    """18 satellites that stand still. Paris and Brussels are under sat1, and Tokyo under sat12."""
    return miniorbit.load_scenario(
        SMALL, {"traffic.pings": [], "motion.orbit_speed": 1, **settings}
    )


def emulate_case(folder, *words, scenario="small.toml", typed=None):
    """Runs `miniorbit emulate` among the cases. The result has the controller's `log` too."""
    run, stdin = folder / "run", (CASES / typed).open() if typed else None
    ended = command("emulate", scenario, "--out", run, *FLAGS, *words, cwd=CASES, stdin=stdin)
    ended.log = "".join(file.read_text() for file in run.glob("logs/controller*.log"))
    ended.said = ended.stdout + ended.stderr
    if stdin:
        stdin.close()
    return ended


def ping(net, source, destination, count=3, interval_s=0.1, wait_s=2):
    """The round trip of each reply, in scenario ms."""
    words = f"-c{count} -i{interval_s * SLOWDOWN} -W{wait_s * SLOWDOWN}"
    said = net[source].cmd("ping", words, net[destination].IP())
    return [float(ms) / SLOWDOWN for ms in re.findall(r"time=([\d.]+)", said)]
