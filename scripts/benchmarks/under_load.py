"""`p1440` with the paper's load on real switches, beside the simulator, on three kinds of machine.

Needs root, and two cores. The whole table takes half an hour. To print only some of its rows, name
them as APP:MACHINE, such as `idlb:one`. A machine is `two`, `one` or `busy`.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import miniorbit

SCENARIO = miniorbit.load_scenario("p1440", {"stop_s": 120})
MACHINES = {"two": "two cores", "one": "one core", "busy": "two cores and two busy loops"}
HEADINGS = "App,Machine,Verdict,Pace,Drop rate,Simulated,Mean latency,Simulated,Control lag p99"


@contextmanager
def machine(kind: str) -> Iterator[None]:
    """Confines this process and its children. A busy loop gets the share of another login."""
    allowed = os.sched_getaffinity(0)
    with ExitStack() as stack:
        os.sched_setaffinity(0, sorted(allowed)[: 1 if kind == "one" else 2])
        stack.callback(os.sched_setaffinity, 0, allowed)
        for _ in range(2 * (kind == "busy")):
            loop = subprocess.Popen(["sh", "-c", "while :; do :; done"], start_new_session=True)
            stack.enter_context(loop)
            stack.callback(loop.kill)
        yield


def row(app: str, kind: str, scratch: Path) -> list[str]:
    with machine(kind):
        real = miniorbit.emulate(SCENARIO, app, out=scratch / "real").summary
    model = miniorbit.simulate(SCENARIO, app, out=scratch / "model").summary
    return [
        app,
        MACHINES[kind],
        "; ".join([real["fidelity"]["verdict"], *real["fidelity"]["reasons"]]),
        f"{real['pace']:.2f}",
        *(f"{run['drop_rate']:.2e}" if run["drop_rate"] else "0" for run in (real, model)),
        *(f"{run['latency_ms']['mean']:.2f} ms" for run in (real, model)),
        f"{real['fidelity']['control_lag_ms']['p99']:.0f} ms",
    ]


if __name__ == "__main__":
    print(f"| {' | '.join(HEADINGS.split(','))} |\n|{'---|' * 9}")
    for wanted in sys.argv[1:] or [f"{app}:{kind}" for app in ("idlb", "spf") for kind in MACHINES]:
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {' | '.join(row(*wanted.split(':'), Path(folder)))} |", flush=True)
