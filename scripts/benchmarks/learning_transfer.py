"""A learned policy in the simulator and on real switches, for docs/learning.md.

Needs root, and takes five minutes. The argument is the file that `examples/learn_numpy.py train`
has written. The demo runs as it is, and again with sessions in place of its iperf3 flows.
"""

import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

import miniorbit

APP = Path(__file__).parents[2] / "examples/learn_numpy.py"
SEEDS = range(1, 6)
EPISODE_S = 12  # as in the example's training


def with_sessions(file: Path) -> dict[str, Any]:
    """The demo's UDP flows as sessions, whose packets leave at the same times in both engines."""
    flows = [flow for flow in miniorbit.load_scenario("demo").flows() if flow.protocol == "udp"]
    rows = [f"{f.source},{f.destination},{f.start_s},{EPISODE_S},{f.rate_mbps}\n" for f in flows]
    file.write_text("".join(["source,destination,start_s,duration_s,rate_mbps\n", *rows]))
    return {"traffic.flows": [], "traffic.sessions_file": str(file)}


def print_rows(label: str, settings: dict[str, Any]) -> None:
    rates = []
    for seed in SEEDS:
        scenario = miniorbit.load_scenario("demo", settings | {"seed": seed})
        with tempfile.TemporaryDirectory() as scratch:
            simulated = miniorbit.simulate(scenario, APP, out=f"{scratch}/simulated").summary
            real = miniorbit.emulate(scenario, APP, out=f"{scratch}/real").summary
        rates.append((simulated["drop_rate"], real["drop_rate"]))
        cells = " | ".join(f"{rate:.2%}" for rate in rates[-1])
        print(f"| {label} | {seed} | {cells} | {real['fidelity']['verdict']} |", flush=True)
    means = " | ".join(f"{fmean(column):.2%}" for column in zip(*rates, strict=True))
    print(f"| {label} | mean | {means} | |")


if __name__ == "__main__":
    (weights,) = sys.argv[1:]
    common = {"duration_s": EPISODE_S, "policy.weights": weights}
    print(f"| Traffic | Seed | Simulated | On real switches | Verdict |\n|{'---|' * 5}")
    with tempfile.TemporaryDirectory() as folder:
        print_rows("sessions", common | with_sessions(Path(folder, "sessions.csv")))
    print_rows("iperf3", common)
