"""A learned policy in the simulator and on real switches, for docs/learning.md.

Needs root. The argument is the file that `examples/learn_numpy.py train` has written.
"""

import sys
import tempfile
from pathlib import Path
from statistics import fmean

import miniorbit

APP = Path(__file__).parents[2] / "examples/learn_numpy.py"
SEEDS = range(1, 6)
EPISODE_S = 12  # as in the example's training

if __name__ == "__main__":
    (weights,) = sys.argv[1:]
    print(f"| Seed | Simulated | On real switches | Verdict |\n|{'---|' * 4}")
    rates = []
    for seed in SEEDS:
        settings = {"seed": seed, "duration_s": EPISODE_S, "policy.weights": weights}
        scenario = miniorbit.load_scenario("demo", settings)
        with tempfile.TemporaryDirectory() as scratch:
            simulated = miniorbit.simulate(scenario, APP, out=f"{scratch}/simulated").summary
            real = miniorbit.emulate(scenario, APP, out=f"{scratch}/real").summary
        rates.append((simulated["drop_rate"], real["drop_rate"]))
        cells = " | ".join(f"{rate:.2%}" for rate in rates[-1])
        print(f"| {seed} | {cells} | {real['fidelity']['verdict']} |", flush=True)
    means = " | ".join(f"{fmean(column):.2%}" for column in zip(*rates, strict=True))
    print(f"| Mean | {means} | |")
