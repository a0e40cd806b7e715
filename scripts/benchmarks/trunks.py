"""The two trunks in one run: the most hops a second, and one TCP flow against its number of hops.

Needs root. Takes about three minutes. Arguments: `hops` or `tcp` for only that half.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from probes import most_hops_per_s

import miniorbit
from miniorbit.errors import RunError
from miniorbit.scenario.gateways import GATEWAYS

TRUNKS = ("vhost-user", "afxdp")
PAIRS, STEPS, FIRST_MBPS, GROWTH = 16, 36, 100, 1.12
DESTINATIONS = ("paris", "ashburn", "tokyo")
TCP_S, SLOW_START_S = 12, 4
STILL = {"motion.orbit_speed": 1, "motion.start_jitter_s": 0, "traffic.pings": []}


def links(mbps: float, buffer_packets: int) -> dict[str, float]:
    rates = {f"links.{kind}_mbps": mbps for kind in ("isl", "uplink", "downlink")}
    return rates | {"links.buffer_packets": buffer_packets}


def hops_per_s(preset: str, trunk: str, scratch: Path) -> float:
    """Sessions between the same pairs of gateways add 12% to the load every second."""
    random = np.random.default_rng(1)
    pairs = [random.choice(len(GATEWAYS), 2, replace=False) for _ in range(PAIRS)]
    totals_mbps = [1, *(FIRST_MBPS * GROWTH**step for step in range(STEPS))]
    rows = (
        f"{GATEWAYS[a][0]},{GATEWAYS[b][0]},{second + n / PAIRS:.4f},999,{mbps / PAIRS:.3f}"
        for second, mbps in enumerate(np.diff(totals_mbps, prepend=0))
        for n, (a, b) in enumerate(pairs)
    )
    (file := scratch / "load.csv").write_text("\n".join(rows))
    settings = {"duration_s": STEPS + 2, "traffic.flows": [], "traffic.sessions_file": str(file)}
    scenario = miniorbit.load_scenario(preset, STILL | links(10_000, 1000) | settings)
    most, out = None, scratch / f"{preset}-{trunk}"
    try:
        with miniorbit.network(scenario, "spf", out=out, trunk=trunk) as net:
            time.sleep(2)
            most = most_hops_per_s(net, STEPS + 2)[0]
    except RunError:  # the run ends overloaded, on purpose
        if most is None:
            raise
    return most


def tcp(destination: str, trunk: str, scratch: Path) -> list[str]:
    """The links carry 1 Gbit/s, and buffer the longest round trip, 190 ms, as CUBIC needs."""
    settings = {
        "duration_s": TCP_S,
        "traffic.flows": [{"source": "berlin", "destination": destination}],
    }
    scenario = miniorbit.load_scenario("demo", STILL | links(1000, 16_000) | settings)
    run = miniorbit.emulate(scenario, "spf", out=scratch / f"{destination}-{trunk}", trunk=trunk)
    summary, seconds = run.summary, run.tables["throughput"]
    rates = zip(seconds["time_s"], seconds["mbps"], strict=True)
    return [
        f"{summary['packet_hops'] / summary['packets_sent']:.0f}",
        f"{np.mean([mbps for time_s, mbps in rates if time_s > SLOW_START_S]):.0f} Mbit/s",
        "; ".join([summary["fidelity"]["verdict"], *summary["fidelity"]["reasons"]]),
    ]


def main(halves: list[str], scratch: Path) -> None:
    if "hops" in halves:
        new, old = (hops_per_s("demo", trunk, scratch) for trunk in TRUNKS)
        print(f"hops/s: vhost-user {new:,.0f}, afxdp {old:,.0f}, ratio {new / old:.1f}", flush=True)
    if "tcp" in halves:
        print(f"\n| From Berlin to | Trunk | Hops | Rate | Verdict |\n|{'---|' * 5}")
        for destination in DESTINATIONS:
            for trunk in TRUNKS:
                cells = [destination.title(), trunk, *tcp(destination, trunk, scratch)]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1:] or ["hops", "tcp"], Path(folder))
