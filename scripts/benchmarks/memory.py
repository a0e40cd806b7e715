"""The memory of `p1440` under IDLB and the paper's load, minute by minute, in real time.

Needs root. Arguments: MINUTES (default 20)
"""

import sys
import tempfile
import time

from probes import PARTS, memory_by_part_mb

import miniorbit

if __name__ == "__main__":
    minutes = int(sys.argv[1]) if sys.argv[1:] else 20
    parts = ["Open vSwitch", *list(PARTS.values())[3:], "the rest"]
    print(f"| Minute | Scenario s | MB | {' | '.join(parts)} |\n|{'---|' * (3 + len(parts))}")
    with tempfile.TemporaryDirectory() as out, miniorbit.network("p1440", "idlb", out=out) as net:
        began = time.monotonic()
        for minute in sorted({1, *range(5, minutes, 5), minutes}):
            time.sleep(max(0, began + 60 * minute - time.monotonic()))
            used = memory_by_part_mb(net.sandbox.pid)
            cells = [minute, net.now(), sum(used.values()), *(used[part] for part in parts)]
            print(f"| {' | '.join(f'{cell:,.0f}' for cell in cells)} |", flush=True)
