"""Measurements that the emulator's benchmarks share."""

import bisect
import contextlib
import itertools
import os
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.measurements import quantile
from miniorbit.results.reading import Run
from miniorbit.space.constellation import LIGHT_KM_PER_MS
from miniorbit.world import World

# The interval keeps the ping out of step with the sessions' packets.
PING = {"source": "frankfurt", "destination": "tokyo", "interval_s": 0.101}
PARTS = {  # by a word in the thread's name or the command line
    "pmd-": "OVS forwarding",
    "revalidator": "OVS revalidators",
    "ovs-vswitchd": "OVS main loops",
    "link_engine_main": "shaper",
    "ryu_apps": "controllers",
    "relay": "control proxy",
}
ROUTER_PARTS = {"_routers.agent": "routers' agent", "sbin/bird": "BIRD", "lib/frr/": "FRR"}


def _processes(sandbox_pid: int) -> Iterator[Path]:
    """This one, and all in the run's namespace."""
    namespace = Path(f"/proc/{sandbox_pid}/ns/pid").readlink()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if int(process.name) == os.getpid() or (process / "ns/pid").readlink() == namespace:
                yield process


def memory_mb(sandbox_pid: int) -> float:
    """With shared pages counted once."""
    return sum(memory_by_part_mb(sandbox_pid).values())


def memory_by_part_mb(sandbox_pid: int) -> Counter[str]:
    """The same for each part of the emulation."""
    used: Counter[str] = Counter()
    for process in _processes(sandbox_pid):
        with contextlib.suppress(OSError, IndexError):
            kb = int((process / "smaps_rollup").read_text().split("Pss:")[1].split()[0])
            part = _part((process / "cmdline").read_text())
            used["Open vSwitch" if part.startswith("OVS") else part] += kb / 1024
    return used


def _part(name: str) -> str:
    return next((part for word, part in (PARTS | ROUTER_PARTS).items() if word in name), "the rest")


def processor_s(sandbox_pid: int) -> Counter[str]:
    """The time that each part of the emulation has used so far."""
    used: Counter[str] = Counter()
    for process in _processes(sandbox_pid):
        with contextlib.suppress(OSError):
            command = (process / "cmdline").read_text()
            for thread in (process / "task").iterdir():
                part = _part(f"{(thread / 'comm').read_text()} {command}")
                used[part] += int((thread / "schedstat").read_text().split()[0]) / 1e9
    return used


def most_hops_per_s(net: Any, until_s: float) -> tuple[float, bool]:
    """The most hops in a second in which 99% of the packets were under 10 ms late.

    The load must grow. The second value says whether it came to be too much, for 3 s in a row.
    """
    header, most, behind = net._emulation.engine.tables.header, 0.0, 0
    while net.now() < until_s and behind < 3:
        lateness, hops, since = header["lateness"].copy(), int(header["hops"]), net.now()
        time.sleep(1)
        kept_up = (quantile(header["lateness"] - lateness, 0.01, 0.99) or 0) <= 10
        behind = 0 if kept_up else behind + 1
        most = max(most, kept_up * (header["hops"] - hops) / (net.now() - since))
    return most, behind == 3


def rtts_and_geometry(run: Run) -> np.ndarray:
    """Rows of time, round trip, and what the paths taken would give on empty links."""
    world, paths = World(run.scenario), run.tables["paths"]
    ends = [world.terminals.number(PING[end]) for end in ("source", "destination")]
    rows = list(
        zip(paths["source"], paths["destination"], paths["time_s"], paths["path"], strict=True)
    )
    ways = [[row[2:] for row in rows if list(row[:2]) == way] for way in (ends, ends[::-1])]
    rates, result = world.rates, []
    for time_s, rtt_ms in zip(
        run.tables["pings"]["time_s"], run.tables["pings"]["rtt_ms"], strict=True
    ):
        taken = [way[bisect.bisect(way, time_s, key=lambda change: change[0]) - 1] for way in ways]
        if rtt_ms is None or time_s < 0.5:
            continue
        positions, expected_ms = world.ephemeris.positions_km(time_s), 0.0
        for (_, path), way in zip(taken, (ends, ends[::-1]), strict=True):
            stops = [f"g{way[0]}", *path.split(), f"g{way[1]}"]
            ground = world.terminals.position_km
            points = [ground[int(s[1:])] if s[0] == "g" else positions[int(s)] for s in stops]
            expected_ms += np.linalg.norm(np.diff(points, axis=0), axis=1).sum() / LIGHT_KM_PER_MS
            for near, far in itertools.pairwise(stop[0] == "g" for stop in stops):
                bps = rates.uplink_bps if near else rates.downlink_bps if far else rates.isl_bps
                expected_ms += 84 * 8000 / bps
        result.append((time_s, rtt_ms, expected_ms))
    return np.array(result)
