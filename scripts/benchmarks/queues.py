"""Cubic flows under each queue discipline, in both engines: the table of docs/queues.md.

    queues.py [FOLDER]

All cases share one emulation of 45 s, which needs root and a quiet machine. With a FOLDER, the
emulation is kept there, and is not run again. tests/topology/switches/test_linux_queues.py compares
some of the cases between the two back ends.
"""

import sys
import tempfile
from pathlib import Path

import miniorbit

sys.path.append(str(Path(__file__).parents[2] / "tests/helpers"))
from slow_link import CASES, figures, tcp_through_bottlenecks

DURATION_S = 45
COLUMNS = {
    "Mbit/s": "{mbps:.2f}",
    "Jain's index": "{fairness:.3f}",
    "Mean wait, ms": "{delay_ms:.1f}",
    "Round trip, ms": "{tcp_rtt_ms:.1f}",
    "Drops": "{drops}",
    "Marks": "{ecn_marks}",
}


def main(scratch: Path, folder: str = "") -> None:
    kept = Path(folder or scratch / "emulated")
    if not kept.exists():
        # The kernel would take each wait of the clock for a longer round trip.
        scenario = tcp_through_bottlenecks(DURATION_S, CASES)
        miniorbit.emulate(scenario, "spf", out=kept, backend="userspace", clock="steady")
    real = miniorbit.load_run(kept)
    simulated = miniorbit.simulate(real.scenario, "spf", out=scratch / "simulated")
    print(f"| Queue | Flows | {' | '.join(COLUMNS)} |\n{'|---' * (2 + len(COLUMNS))}|")
    for number, (count, keys) in enumerate(CASES.values()):
        ours, linux = figures(simulated, number), figures(real, number)
        cells = [f"{cell.format(**linux)} ({cell.format(**ours)})" for cell in COLUMNS.values()]
        queue = keys.get("queue", "droptail") + " with ECN" * keys.get("ecn", False)
        print(f"| {queue} | {count} | {' | '.join(cells)} |")
    verdict = real.summary["fidelity"]["verdict"]
    print(f"\nThe simulator's figures are in brackets. The emulation's verdict: {verdict}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), *sys.argv[1:])
