"""actions.csv: what a user did to a run, from the live view, at the prompt or in a script."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.errors import InputError
from miniorbit.results._timeline import pauses, sendings_by_hand
from miniorbit.results.folder import write_table
from miniorbit.results.reading import Run

COLUMNS = (
    "time_s action satellite neighbour source destination protocol rate_mbps duration_s pace "
    "delay_ms loss buffer_packets queue ecn red_min_packets red_max_packets red_probability "
    "red_weight"
)
CHANGE_THE_NETWORK = ("cut", "restore", "fail", "repair", "shape", "ping", "iperf")


def write_actions(folder: Path, actions: Sequence[Mapping[str, Any]]) -> None:
    """Write all actions so far. A column that an action does not have stays empty."""
    columns = COLUMNS.split()
    write_table(folder / "actions.csv", columns, (map(row.get, columns) for row in actions))


def count_changes(actions: Sequence[Mapping[str, Any]], engine: str) -> int:
    """Count the actions that can change the results. A pause does so only in the emulator."""
    counted = CHANGE_THE_NETWORK + ("pause", "resume") * (engine == "emulate")
    return sum(row["action"] in counted for row in actions)


def transfers_by_hand(run: Run) -> list[tuple[tuple[int, int], float, float]]:
    """Return the two terminals, the start and the end of each ping and flow from the page."""
    return [(s.ends, s.start_s, s.end_s) for s in sendings_by_hand(_read_actions(run))]


def orbit_times_s(run: Run, times_s: Floats) -> Floats:
    """Return how far the orbits had come at these times. An emulation's clock never pauses."""
    orbit_s = times_s.copy()
    for from_s, until_s in pauses(_read_actions(run), run.summary["engine"]):
        orbit_s -= np.clip(times_s, from_s, until_s) - from_s
    return orbit_s


def _read_actions(run: Run) -> list[dict[str, Any]]:
    """Return the rows of a run's actions.csv, in order of time. Most runs have none."""
    table = run.tables.get("actions", {})
    rows = [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]
    for line, row in enumerate(rows, 2):
        if row.get("time_s") is None or not row.get("action"):
            file = run.folder / "actions.csv"
            raise InputError(f"{file}: is damaged: line {line} needs a time_s and an action")
    return sorted(rows, key=lambda row: row["time_s"])
