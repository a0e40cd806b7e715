"""The figures of docs/routers.md. Needs root.

Arguments: still|moving|large FOLDER [KEY=VALUE...]
  still   the demo's routes against networkx, and its round trips against geometry
  moving  288 moving satellites under OSPF for five minutes, with a link cut on the way
  large   1,440 BIRD routers in three areas, and a ping through a handover
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from probes import memory_by_part_mb, processor_s

import miniorbit
from miniorbit.scenario.load import parse_setting
from miniorbit.world import World

sys.path.append(str(Path(__file__).parents[2] / "tests/helpers"))
from bench import rtts_against_geometry
from real_routers import wrong_routes

CITIES = ["Berlin", "Lima", "Nairobi", "Jakarta", "Toronto", "Cairo", "Auckland", "Bogota"]
CITIES += ["Tehran", "Dakar", "Manila", "Honolulu", "Lagos", "Oslo", "Santiago", "Karachi"]
CITIES += ["Havana", "Perth", "Beijing", "Lisbon"]
NO_SESSIONS = {"ground.terminals": 0, "traffic.sessions": 0}


def still(folder: Path, settings: dict[str, Any]) -> None:
    ping = {"source": "berlin", "destination": "osaka"}
    keys = {"motion.orbit_speed": 0, "traffic.flows": [], "traffic.pings": [ping]}
    keys |= NO_SESSIONS
    for app, metric in (("ospf", "hops"), ("ospf", "delay"), ("isis", "hops"), ("isis", "delay")):
        scenario = miniorbit.load_scenario("demo", keys | {"routers.metric": metric} | settings)
        out, weight = folder / f"{app}-{metric}", "delay_ms" if metric == "delay" else None
        with miniorbit.network(scenario, app, out=out) as net:
            wrong, count = wrong_routes(net, miniorbit.snapshot(scenario), weight)
            net.sleep(3)
        world = World(miniorbit.load_run(out).scenario)
        ends = tuple(map(world.terminals.number, ping.values()))
        measured, expected = rtts_against_geometry(out, world, ends)
        print(
            f"{app}, by {metric}: {len(wrong)} of {count} routes are wrong; {len(measured)} round "
            f"trips of {np.median(expected):.1f} ms are off by at most "
            f"{abs(measured - expected).max():.2f} ms",
            flush=True,
        )


def moving(folder: Path, settings: dict[str, Any]) -> None:
    pairs = zip(CITIES, CITIES[1:] + CITIES[:1], strict=True)
    pings = [{"source": a, "destination": b, "interval_s": 0.2} for a, b in pairs]
    keys = NO_SESSIONS | {"duration_s": 300, "ground.sites": CITIES, "traffic.pings": pings}
    scenario = miniorbit.load_scenario("scn288", keys | settings)
    with miniorbit.network(scenario, "ospf", out=folder) as net:
        for share, ends in ((0.25, CITIES[:2]), (0.5, CITIES[2:4]), (0.75, CITIES[4:6])):
            net.sleep(share * scenario.run_s + 0.3 - net.now())
            path = net.path(*(end.lower() for end in ends))
            net.cut(*path[len(path) // 2 :][:2])
        _finish(net, scenario.run_s)
    _report(folder)


def large(folder: Path, settings: dict[str, Any]) -> None:
    ping = {"source": "Berlin", "destination": "Lima"}
    keys = NO_SESSIONS | {"duration_s": 16, "ground.gateways": 0, "traffic.pings": [ping]}
    keys |= {"ground.sites": list(ping.values()), "routers.backbone_planes": 10}
    scenario, began = miniorbit.load_scenario("p1440", keys | settings), time.monotonic()
    with miniorbit.network(scenario, "ospf", out=folder) as net:
        print(f"ready after {time.monotonic() - began:.0f} s", flush=True)
        _finish(net, scenario.run_s)
    _report(folder)


def _finish(net: Any, run_s: float) -> None:
    net.sleep(run_s + 0.5 - net.now())
    for unit, used in (("MB", memory_by_part_mb), ("processor s", processor_s)):
        parts = used(net.sandbox.pid)
        each = ", ".join(f"{part} {amount:,.0f}" for part, amount in parts.most_common())
        print(f"{sum(parts.values()):,.0f} {unit}: {each}", flush=True)


def _report(folder: Path) -> None:
    run = miniorbit.load_run(folder)
    for key in ("setup_s", "routers", "pace", "ping", "drops", "handovers", "convergence_ms"):
        print(key, run.summary[key])
    print("recover_s", run.tables["failures"]["recover_s"])
    print("verdict", run.summary["fidelity"]["verdict"], run.summary["fidelity"]["reasons"])


if __name__ == "__main__":
    chosen = {"still": still, "moving": moving, "large": large}[sys.argv[1]]
    chosen(Path(sys.argv[2]), dict(map(parse_setting, sys.argv[3:])))
