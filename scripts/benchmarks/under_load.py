"""A preset's full session load with real packets, beside the simulator's run of the same window.

Needs root. Arguments: PRESET APP SECONDS SLOWDOWN
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from probes import PING, memory_mb, processor_s, rtts_and_geometry

import miniorbit
from miniorbit.topology.emulation import Emulation


def main(preset: str, app: str, duration_s: float, slowdown: float, scratch: Path) -> None:
    settings = {"stop_s": duration_s, "links.rate_scale": 0.01, "traffic.pings": [PING]}
    scenario, megabytes, teardown_s = miniorbit.load_scenario(preset, settings), [], []
    leave, used = Emulation.__exit__, []

    def timed_exit(*arguments):
        began = time.monotonic()
        leave(*arguments)
        teardown_s.append(time.monotonic() - began)

    Emulation.__exit__ = timed_exit
    with miniorbit.network(scenario, app, out=scratch / "real", slowdown=slowdown) as net:
        for share in (0.25, 0.5, 0.75, 1):
            time.sleep(max(0, share * duration_s - net.now()) * slowdown + 0.5)
            used.append((time.monotonic(), processor_s(net.sandbox.pid)))
            megabytes.append(round(memory_mb(net.sandbox.pid)))
    runs = (
        miniorbit.load_run(scratch / "real"),
        miniorbit.simulate(scenario, app, out=scratch / "model"),
    )

    for run in runs:
        summary = run.summary
        print(
            f"{summary['engine']}: sent {summary['packets_sent']:,}, "
            f"{summary['packet_hops'] / duration_s:,.0f} hops/s, "
            f"dropped {summary['drop_rate']:.2e} "
            f"{summary['drops']}, {summary['latency_ms']}"
        )
    print("fidelity:", runs[0].summary["fidelity"])
    print(f"set-up {runs[0].summary['setup_s']:.1f} s, teardown {teardown_s[0]:.1f} s")
    print(f"memory after each quarter: {megabytes} MB")
    (began, before), (ended, after) = used[1::2]
    shares = (f"{part} {s / (ended - began):.0%}" for part, s in (after - before).most_common())
    print("share of one core in the second half:", ", ".join(shares))
    real, model = (rtts_and_geometry(run) for run in runs)
    print(f"median RTT {np.median(real[:, 1]):.2f} ms, simulated {np.median(model[:, 1]):.2f} ms")
    for name, rows in (
        ("all", real),
        *zip(("first third", "second", "last"), np.array_split(real, 3), strict=True),
    ):
        same_time = model[(model[:, 0] >= rows[0, 0]) & (model[:, 0] <= rows[-1, 0])]
        over = [np.median(abs(part[:, 1] - part[:, 2])) for part in (rows, same_time)]
        print(f"median RTT above empty links, {name}: {over[0]:.2f} ms, simulated {over[1]:.2f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(*sys.argv[1:3], *map(float, sys.argv[3:5]), Path(folder))
