"""The demo on real switches, as `scripts/run.sh --seed N` runs it, but without the live view.

Needs root. Takes about 100 s for each seed. Arguments: SEEDS (default 1 to 5)
"""

import sys
import tempfile
from pathlib import Path

import miniorbit

HEADINGS = "Seed,UDP lost under IDLB,Under SPF,Loops under IDLB,Verdicts"


def row(seed: int, scratch: Path) -> list[str]:
    scenario = miniorbit.load_scenario("demo", {"seed": seed})
    runs = [miniorbit.emulate(scenario, app, out=scratch / app).summary for app in ("idlb", "spf")]
    return [
        str(seed),
        *(f"{run['iperf']['udp_loss_rate']:.2%}" for run in runs),
        str(runs[0]["loops"]),
        ", ".join(run["fidelity"]["verdict"] for run in runs),
    ]


if __name__ == "__main__":
    print(f"| {' | '.join(HEADINGS.split(','))} |\n|{'---|' * 5}")
    for seed in map(int, sys.argv[1:]) if sys.argv[1:] else range(1, 6):
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {' | '.join(row(seed, Path(folder)))} |", flush=True)
