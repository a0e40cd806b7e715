"""actions.csv: what a user did to a run from the live view."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.results.folder import write_table
from miniorbit.results.reading import Run
from miniorbit.world.failures import Kind, Outage

COLUMNS = "time_s action satellite neighbour source destination protocol rate_mbps duration_s pace"
CHANGE_THE_NETWORK = ("cut", "restore", "fail", "repair", "ping", "iperf")


def write_actions(folder: Path, actions: Sequence[Mapping[str, Any]]) -> None:
    """Write all actions so far. A column that an action does not have stays empty."""
    columns = COLUMNS.split()
    write_table(folder / "actions.csv", columns, (map(row.get, columns) for row in actions))


def count_changes(actions: Sequence[Mapping[str, Any]], engine: str) -> int:
    """Count the actions that can change the results. A pause does so only in the emulator."""
    counted = CHANGE_THE_NETWORK + ("pause", "resume") * (engine == "emulate")
    return sum(row["action"] in counted for row in actions)


def outages_by_hand(run: Run) -> list[Outage]:
    """Return the time that each link was cut, and each satellite failed, from the page."""
    outages, since = [], dict[tuple[Kind, tuple[int, ...]], float]()
    for row in _rows(run, "cut", "restore", "fail", "repair"):
        ends = tuple(sorted(n for n in (row["satellite"], row["neighbour"]) if n is not None))
        key: tuple[Kind, tuple[int, ...]] = ("link" if len(ends) == 2 else "satellite", ends)
        if row["action"] in ("cut", "fail"):
            since.setdefault(key, row["time_s"])
        elif key in since:
            outages.append(Outage(since.pop(key), row["time_s"], *key))
    return outages + [Outage(from_s, math.inf, *key) for key, from_s in since.items()]


def transfers_by_hand(run: Run) -> list[tuple[tuple[int, int], float, float]]:
    """Return the two terminals, the start and the end of each ping and flow from the page."""
    return [
        ((row["source"], row["destination"]), row["time_s"], row["time_s"] + row["duration_s"])
        for row in _rows(run, "ping", "iperf")
    ]


def orbit_times_s(run: Run, times_s: Floats) -> Floats:
    """Return how far the orbits had come at these times. An emulation's clock never pauses."""
    orbit_s, paused_since_s = times_s.copy(), None
    rows = _rows(run, "pause", "resume") if run.summary["engine"] == "emulate" else []
    for row in [*rows, {"action": "resume", "time_s": math.inf}]:
        if row["action"] == "pause" and paused_since_s is None:
            paused_since_s = row["time_s"]
        elif row["action"] == "resume" and paused_since_s is not None:
            orbit_s -= np.clip(times_s, paused_since_s, row["time_s"]) - paused_since_s
            paused_since_s = None
    return orbit_s


def _rows(run: Run, *actions: str) -> list[dict[str, Any]]:
    table = run.tables.get("actions", {})
    rows = (dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True))
    return [row for row in rows if row["action"] in actions]
