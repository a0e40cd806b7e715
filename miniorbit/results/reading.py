"""Opens run folders."""

import csv
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from miniorbit.errors import InputError
from miniorbit.results._frames import data_frame
from miniorbit.results.folder import FORMAT_VERSION
from miniorbit.scenario import Scenario, load_scenario

Table = dict[str, list[Any]]
TEXT_COLUMNS = {
    "action",
    "name",
    "kind",
    "ip",
    "mac",
    "port",
    "path",
    "protocol",
    "error",
    "host",
    "command",
    "outcome",
    "stdout",
    "stderr",
    "subject",
    "queue",
    "congestion_control",
    "terminal_name",
    "source_name",
    "destination_name",
}
NAMED_ENDS = {"flows", "pings"}  # their source and destination are names, not numbers
REQUIRED = ("complete", "engine", "app", "seed", "drops", "latency_ms", "duration_s")
RENAMED_APPS = {1: {"idlb": "idlb-reactive"}}
"""By format version: the built-in apps that have had another name since."""


class MissingTableError(InputError, KeyError):
    """A run folder lacks a table."""

    __str__ = InputError.__str__


class Tables(Mapping[str, Table]):
    """A run's CSV tables by name. A table maps each column's name to a list of its values.

    Each table is read when it is first asked for. An empty cell is None.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files = {file.stem: file for file in sorted(folder.glob("*.csv"))}
        self._read: dict[str, Table] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, name: str) -> Table:
        if name not in self._files:
            raise MissingTableError(f"{self._folder / name}.csv: is missing from the run folder")
        if name not in self._read:
            ends = {"source", "destination"} if name in NAMED_ENDS else set()
            self._read[name] = _read_table(self._files[name], TEXT_COLUMNS | ends)
        return self._read[name]


@dataclass(frozen=True)
class Run:
    """A run's folder, with its summary, its scenario and its tables."""

    folder: Path
    summary: dict[str, Any]

    @property
    def app(self) -> str:
        """The current name of the run's app. The summary keeps the name that it was run under."""
        return "+".join(self._renamed(self.summary["app"].split("+")))

    @property
    def app_parts(self) -> list[str]:
        """The names and files to load to repeat the run. Empty for an external controller."""
        return self._renamed(self.summary.get("app_parts") or [])

    def _renamed(self, names: list[str]) -> list[str]:
        renamed = RENAMED_APPS.get(self.summary.get("format_version", FORMAT_VERSION), {})
        built_in = self.summary.get("app_parts", names)  # a user's idlb.py is listed as a file
        return [renamed.get(name, name) if name in built_in else name for name in names]

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario that was run, loaded from the copy in the run's folder."""
        scenario = load_scenario(self.folder / "scenario.toml")
        version = self.summary.get("format_version", FORMAT_VERSION)
        earlier: dict[str, object] = {}
        if version < 3:  # these numbered a fleet's satellites by fixed gaps, and skipped no time
            earlier["motion.skip_idle_s"] = 0
            if scenario.constellation.orbits_file:
                earlier["constellation.sorting"] = "fixed_gaps"
        left_tcp_out = version < 4 and self.summary["engine"] == "simulate"
        if left_tcp_out and any(flow.protocol == "tcp" for flow in scenario.flows()):
            earlier["traffic.simulate_tcp"] = False
        return load_scenario(scenario, earlier) if earlier else scenario

    @cached_property
    def tables(self) -> Tables:
        """The run's CSV tables, each as a dictionary of columns."""
        return Tables(self.folder)

    def frame(self, table: str) -> Any:
        """Return one of the run's tables, such as "sessions", as a pandas data frame."""
        return data_frame(self.tables[table])


def load_run(folder: str | Path) -> Run:
    """Open the results of a run.

    Args:
        folder: The run's folder, which holds `summary.json`.

    Returns:
        A `Run`. Its `summary` is read at once, and its `scenario` and `tables` on first use.

    Raises:
        InputError: The folder holds no run, or its summary is damaged or of a later format.
    """
    file = Path(folder) / "summary.json"
    try:
        summary = json.loads(file.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{folder}: is not a run folder: summary.json: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{file}: is damaged: {error}") from None
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{file}: has format {version}, which needs a later miniorbit")
    if version not in range(1, FORMAT_VERSION + 1) or not all(key in summary for key in REQUIRED):
        raise InputError(f"{file}: is not the summary of a miniorbit run")
    return Run(Path(folder), summary)


def find_runs(folder: Path) -> list[Run]:
    """Load the run in a folder, or all runs of a comparison or a sweep, sorted by their paths."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    for pattern in ("summary.json", "*/summary.json", "runs/*/*/seed*/summary.json"):
        if files := sorted(folder.glob(pattern)):
            return [load_run(file.parent) for file in files]
    raise InputError(f"{folder}: holds no run")


def _read_table(file: Path, text_columns: set[str]) -> Table:
    try:
        with file.open(encoding="utf-8-sig", newline="") as lines:
            header, *rows = csv.reader(lines)
        while rows and not any(rows[-1]):  # an editor or a spreadsheet has added blank lines
            rows.pop()
        for line, row in enumerate(rows, 2):
            if len(row) != len(header):
                raise ValueError(f"line {line} has {len(row)} cells, not {len(header)}")
        return {
            name: _column([row[place] for row in rows], is_text=name in text_columns)
            for place, name in enumerate(header)
        }
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{file}: is damaged: {error}") from None


def _column(cells: list[str], *, is_text: bool) -> list[Any]:
    if is_text:
        return [cell.removeprefix("'") or None for cell in cells]
    try:
        return [int(cell) if cell else None for cell in cells]
    except ValueError:
        return [float(cell) if cell else None for cell in cells]
