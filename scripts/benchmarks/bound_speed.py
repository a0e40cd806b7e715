"""The processor time of `miniorbit bound` beside that of a simulation, for docs/bound.md."""

import tempfile
import time

import miniorbit

CASES = {
    "20,000 sessions, 300 s": {"stop_s": 300},
    "100,000 sessions, 100 s": {"stop_s": 100, "traffic.sessions": 100_000},
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        tiny = miniorbit.load_scenario("p1440", {"stop_s": 1})  # imports and compiles everything
        miniorbit.simulate(tiny, out=f"{scratch}/first")
        miniorbit.bound(tiny)
        print(f"| `p1440` | Bound | Simulation | Least drop rate | IDLB's |\n|{'---|' * 5}")
        for number, (name, settings) in enumerate(CASES.items()):
            scenario, began = miniorbit.load_scenario("p1440", settings), time.process_time()
            least, solved = miniorbit.bound(scenario)["least_drop_rate"], time.process_time()
            dropped = miniorbit.simulate(scenario, out=f"{scratch}/{number}").summary["drop_rate"]
            times = f"{solved - began:.1f} s | {time.process_time() - solved:.1f} s"
            print(f"| {name} | {times} | {least:.2g} | {dropped:.2g} |", flush=True)
