"""Real Cubic flows under each queue discipline: the table of docs/queues.md.

Needs root. Takes about four minutes. Arguments: the seconds of each run, then the cases to run.
tests/topology/switches/test_linux_queues.py compares some cases between the two back ends.
"""

import sys
import tempfile
from pathlib import Path

import miniorbit

sys.path.append(str(Path(__file__).parents[2] / "tests/helpers"))
from slow_link import CASES, SLOW_START_S, figures, tcp_through_a_bottleneck

seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 25
for name in sys.argv[2:] or CASES:
    with tempfile.TemporaryDirectory() as out:
        settings = tcp_through_a_bottleneck(seconds, **CASES[name])
        run = miniorbit.emulate(settings, "spf", out=out, backend="userspace")
        shown = ", ".join(f"{key} {n:.4g}" for key, n in figures(run, SLOW_START_S).items())
        print(f"{name}: {shown}; the machine {run.summary['fidelity']['verdict']}", flush=True)
