"""The round trips and the download of the `starlink` access model, for docs/access.md.

Needs root. Takes 20 minutes. To print only some rows, name them: `simulated`, `seattle`, `lagos` or
`download`.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import miniorbit
from miniorbit.results.reading import Run

SEATTLE, LAGOS = "starlink-dish", Path(__file__).parents[2] / "examples/dish_over_lasers.toml"
PING = {"source": "dish", "destination": "pop", "interval_s": 0.01}
DOWNLOAD = {"source": "pop", "destination": "dish", "congestion_control": "cubic"}
ROWS = {
    "simulated": [(SEATTLE, 3600, False), (SEATTLE, 600, False), (LAGOS, 3600, False)],
    "seattle": [(SEATTLE, 600, True)],
    "lagos": [(LAGOS, 240, True)],
}


def run(source: str | Path, seconds: int, is_real: bool, traffic: dict[str, Any]) -> Run:
    scenario = miniorbit.load_scenario(source, {"duration_s": seconds, **traffic})
    engine = miniorbit.emulate if is_real else miniorbit.simulate
    return engine(scenario, out=tempfile.mkdtemp(dir=scratch))


def verdict(done: Run) -> str:
    return done.summary["fidelity"]["verdict"] if done.summary.get("fidelity") else "simulated"


def round_trips(source: str | Path, seconds: int, is_real: bool) -> list[str]:
    done = run(source, seconds, is_real, {"traffic.pings": [PING]})
    sent_s, rtt_ms = (np.array(done.tables["pings"][name], float) for name in ("time_s", "rtt_ms"))
    replies_s = np.sort((sent_s + rtt_ms / 1000)[~np.isnan(rtt_ms)])
    pauses_ms = [
        1000 * np.diff(replies_s[(replies_s > at_s - 0.2) & (replies_s < at_s + 1)]).max()
        for at_s in done.tables["reconfigurations"]["time_s"][1:]
    ]
    return [
        f"{Path(source).stem}, {seconds} s, {verdict(done)}",
        *(f"{ms:.0f}" for ms in np.nanpercentile(rtt_ms, [0, 50, 95])),
        f"{np.isnan(rtt_ms).mean():.1%}",
        f"{np.median(pauses_ms):.0f}",
    ]


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*ROWS, "download"]
    with tempfile.TemporaryDirectory() as scratch:
        print(f"| Round trip, ms | Least | Median | 95th | Lost | Median pause |\n|{'---|' * 6}")
        for row in (row for name in wanted for row in ROWS.get(name, [])):
            print(f"| {' | '.join(round_trips(*row))} |", flush=True)
        if "download" in wanted:
            done = run(SEATTLE, 120, True, {"traffic.flows": [DOWNLOAD]})
            mbps = np.median(done.tables["throughput"]["mbps"])
            print(f"\nA Cubic download of 120 s: {mbps:.0f} Mbit/s at the median; {verdict(done)}")
