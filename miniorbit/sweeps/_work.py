"""Carries out the runs of a sweep that are still missing, and gives each run its row."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from miniorbit.api._bound import add_bound
from miniorbit.apps._policy_keys import is_for_others
from miniorbit.measurements import CAUSES
from miniorbit.results._records import figure_of, recorded_figures
from miniorbit.results._sweep_tables import Row
from miniorbit.results.comparison import _passed_verdict, lookup
from miniorbit.results.reading import load_run
from miniorbit.sweeps._baselines import beside_the_others
from miniorbit.sweeps._cells import Cell, has_finished, store
from miniorbit.sweeps._earlier import FINISHED, Earlier, Entry
from miniorbit.sweeps._means import in_order, setting_of
from miniorbit.sweeps._search import Search
from miniorbit.sweeps.workers import Workers

FIGURES = (
    *("packets_sent", "packets_delivered", "drop_rate", *(f"drops.{cause}" for cause in CAUSES)),
    "ecn_marks",
    *("latency_ms.mean", "latency_ms.p50", "latency_ms.p99", "sessions.within_budget"),
    *("signalling.counted_per_update", "iperf.udp_loss_rate", "handovers", "packet_hops", "loops"),
    "signalling.counted_bytes_per_update",
    *("iperf.udp_mbps", "iperf.tcp_mbps", "iperf.udp_datagrams", "iperf.udp_lost"),
    *("ping.sent", "ping.lost", "ping.loss_rate", "ping.rtt_p50_ms"),
    *("clock", "slowdown", "pace"),
    *("signalling.share_of_traffic", "signalling.header_share_of_traffic", "relayed_paths.share"),
    *(f"sessions.within_budget_by_class.{number}" for number in (1, 2, 3)),
    "failures.longest_recover_s",
    *("convergence_ms.mean", "convergence_ms.max", "convergence_ms.count"),
    "least_drop_rate",
    *("fairness.tcp", "fairness.udp", "fairness.sessions", "programs.failed"),
    *("tcp_sessions.completed", "tcp_sessions.goodput_mbps", "tcp_sessions.retransmits"),
    *(f"tcp_sessions.completion_s.{statistic}" for statistic in ("mean", "p50", "p99")),
)
"""The summary's figures that sweep.csv has. Those that are numbers are averaged, and `find` can
search for them."""


class Work:
    """The runs that one command asks for. A search adds more as it goes."""

    def __init__(
        self, folder: Path, earlier: Earlier, progress: Callable[[str, int, int], None]
    ) -> None:
        self.folder, self.earlier, self._progress = folder, earlier, progress
        self.cells: list[Cell] = []
        self._pending: dict[Path, Cell] = {}  # by folder, which a baseline's cells may share
        self._moved: dict[Path, Path] = {}  # to the folder that has the run under another name
        self.with_bound = False

    def add(self, cells: list[Cell]) -> None:
        """Ask for these runs. One that has finished is not repeated, even under another name."""
        taken = {cell.folder for cell in self.cells + cells}
        for cell in cells:
            same = self.earlier.folder_of(cell.app.name, cell.seed, cell.job.files)
            if same and same not in taken and not (cell.folder / FINISHED).exists():
                self._moved[cell.folder] = same
                taken.add(same)
            cell = cell._replace(folder=self._moved.get(cell.folder, cell.folder))
            self.cells.append(cell)
            self._pending |= {} if has_finished(cell) else {cell.folder: cell}

    def run(self, workers: Workers) -> None:
        """Carry out the runs that were added since the last call."""
        pending, self._pending = list(self._pending.values()), {}
        total = len({cell.folder for cell in self.cells})
        done = total - len(pending)
        self._progress("running" + f"; {done} finished before" * bool(done), done, total)
        for place, outcome in workers([cell.job for cell in pending]):
            cell, done = pending[place], done + 1
            store(cell, outcome)
            name = cell.folder.relative_to(self.folder / "runs")
            self._progress(f"{name} {'failed' if outcome.error else 'finished'}", done, total)
        if self.with_bound:
            self._add_bounds()

    def _add_bounds(self) -> None:
        """Work out the least drop rate for each setting and seed whose runs lack it."""
        groups: dict[tuple[Any, ...], list[Row]] = {}
        for row in {row["folder"]: row for row in self.rows(sort=False)}.values():
            if row["complete"]:  # a policy's parameters do not change the bound
                world = {key: v for key, v in row.items() if not key.startswith("policy.")}
                groups.setdefault((setting_of(world), row["seed"]), []).append(row)
        lacking = [g for g in groups.values() if any(r["least_drop_rate"] is None for r in g)]
        for done, rows in enumerate(lacking):
            self._progress("working out the least drop rate", done, len(lacking))
            add_bound([load_run(self.folder / row["folder"]) for row in rows])

    def own_rows(self) -> list[Row]:
        """The rows of the runs that this command has asked for."""
        entries = (Entry(c.app.name, c.values, c.seed, c.folder) for c in self.cells)
        return [
            _row(self.earlier.filled_in(entry, cell.job.files), self.folder)
            for entry, cell in zip(entries, self.cells, strict=True)
        ]

    def rows(self, *, sort: bool) -> list[Row]:
        """The rows of sweep.csv. They are sorted if earlier commands add some."""
        own, folders = self.own_rows(), {cell.folder for cell in self.cells}
        asked = {(row["app"], setting_of(row), row["seed"]) for row in own}
        kept = (e for e in self.earlier.entries if e.folder not in folders or self._is_baseline(e))
        others = [_row(entry, self.folder) for entry in kept]
        others = [row for row in others if (row["app"], setting_of(row), row["seed"]) not in asked]
        rows = beside_the_others(others + own, [cell.app for cell in self.cells])
        rows = in_order(rows) if sort or others else rows
        recorded = sorted({column for row in rows for column in row if figure_of(column)})
        return [
            {column: value for column, value in row.items() if not figure_of(column)}
            | {column: row.get(column) for column in recorded}
            for row in rows
        ]

    def _is_baseline(self, entry: Entry) -> bool:
        """Whether this is the row of an app that lacks a varied parameter."""
        app = next(cell.app for cell in self.cells if cell.folder == entry.folder)
        return any(is_for_others(key, app) for key in entry.values)

    def _known(self, search: Search) -> dict[str, dict[int, dict[float, float | str]]]:
        """By app, seed and value: the figure that is searched, or why the run gave none."""
        known: dict[str, dict[int, dict[float, float | str]]] = {}
        for row in self.own_rows():
            figure = row.get(search.figure.replace(".", "_"))
            if not row["complete"]:
                figure = "failed"
            elif not _passed_verdict(row["verdict"]):
                figure = f"has the verdict '{row['verdict']}'"
            elif figure is None:
                figure = f"has no {search.figure}"
            known.setdefault(row["app"], {}).setdefault(row["seed"], {})[row[search.key]] = figure
        return known

    def wanted_by(self, search: Search) -> dict[float, set[tuple[str, int]]]:
        """The values that the search needs next, each with the apps and seeds that need it."""
        wanted: dict[float, set[tuple[str, int]]] = {}
        for app, by_seed in self._known(search).items():
            for seed, known in by_seed.items():
                if (value := search.follow(known).next_value) is not None:
                    wanted.setdefault(value, set()).add((app, seed))
        return wanted

    def results_of(self, search: Search) -> list[Row]:
        """The search's rows of found.csv."""
        first, others = self.own_rows()[0], [k for k in self.earlier.keys if k != search.key]
        setting = ", ".join(f"{key} = {first[key]}" for key in others if first[key] is not None)
        what = {"key": search.key, "figure": search.figure, "target": search.target}
        rows = [
            {"app": app, **what, "setting": setting or None}
            | search.result({seed: search.follow(known) for seed, known in by_seed.items()})
            for app, by_seed in self._known(search).items()
        ]
        baselines = {cell.app.name for cell in self.cells if is_for_others(search.key, cell.app)}
        for row in rows:
            if row["app"] in baselines and row["outcome"] == "no crossing":
                row |= {"runs": row["seeds"], "note": "This app does not have that parameter."}
        return rows


def _row(entry: Entry, folder: Path) -> dict[str, Any]:
    complete, log = (entry.folder / FINISHED).exists(), entry.folder / "logs/error.txt"
    summary = load_run(entry.folder).summary if complete else {}
    return {
        "app": entry.app,
        **{
            key: json.dumps(v, default=str) if isinstance(v, list | dict) else v
            for key, v in entry.values.items()
        },
        "seed": entry.seed,
        "complete": complete,
        **{key.replace(".", "_"): lookup(summary, key) for key in FIGURES},
        "verdict": lookup(summary, "fidelity.verdict"),
        "error": None if complete else log.read_text("utf-8") if log.exists() else "not run yet",
        "folder": str(entry.folder.relative_to(folder)),
        **{key.replace(".", "_"): lookup(summary, key) for key in recorded_figures(summary)},
    }
