"""Runs apps × values × seeds into one folder, resumes or extends a sweep, and opens it again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from miniorbit._cores import usable_cores
from miniorbit.api.plan import Source, find_apps
from miniorbit.apps import App, AppName
from miniorbit.apps._policy_keys import is_for_others, with_own_keys
from miniorbit.errors import InputError, caution, some_of, suggest
from miniorbit.report import write_report
from miniorbit.results import folder as folders
from miniorbit.results._frames import data_frame
from miniorbit.results._records import figure_of
from miniorbit.results._sweep_tables import (
    FOUND_COLUMNS,
    FOUND_FILE,
    MEANS_FILE,
    RUNS_FILE,
    Row,
    read_found,
    read_runs,
)
from miniorbit.results.comparison import _passed_verdict
from miniorbit.results.reading import Run, load_run
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.sweeps._cells import MAX_RUNS, Cell, How, cells_of
from miniorbit.sweeps._earlier import Earlier, value_at
from miniorbit.sweeps._emulation import option_files
from miniorbit.sweeps._means import MEAN_COLUMNS, means_of
from miniorbit.sweeps._search import Search, check_range, check_targets
from miniorbit.sweeps._work import FIGURES, Work
from miniorbit.sweeps.workers import dask_workers, local_workers

__all__ = ["FIGURES", "MARKER", "MAX_RUNS", "Cell", "Sweep", "load_sweep", "sweep"]

MARKER = "sweep.json"  # identifies a sweep's folder


@dataclass(frozen=True)
class Sweep:
    """The result of a sweep: its folder and its tables. Each table is a list of rows."""

    folder: Path
    rows: list[dict[str, Any]]
    """The rows of sweep.csv, one for each run. Those of earlier commands are among them."""
    found: list[dict[str, Any]] = field(default_factory=list)
    """The rows of found.csv: for each search and app, where the figure crosses its target."""
    _failed: list[Row] = field(default_factory=list, compare=False, repr=False)
    """The rows of the runs that this call asked for, and that failed."""

    @cached_property
    def means(self) -> list[dict[str, Any]]:
        """The rows of means.csv: each figure's mean over the seeds, and its 95% interval."""
        recorded = filter(None, map(figure_of, self.rows[0] if self.rows else ()))
        return means_of(self.rows, [*FIGURES, *recorded])

    @property
    def runs(self) -> list[Run]:
        """The finished runs, in the order of `rows`."""
        return [load_run(self.folder / row["folder"]) for row in self.rows if row["complete"]]

    def frame(self, table: str = "rows") -> Any:
        """Return the table "rows", "means" or "found" as a pandas data frame."""
        if table not in (tables := ("rows", "means", "found")):
            raise InputError(f"a sweep has no table '{table}'; {suggest(table, tables)}")
        return data_frame(getattr(self, table))


def load_sweep(folder: str | Path) -> Sweep:
    """Open the results of a sweep.

    Args:
        folder: The sweep's folder, which holds `sweep.csv`.

    Raises:
        InputError: The folder holds no sweep, or one of its tables is damaged.
    """
    folder = Path(folder)
    if not (folder / RUNS_FILE).is_file():
        if (folder / MARKER).is_file():
            raise InputError(f"{folder}: the sweep has not ended; wait for it, or run it again")
        raise InputError(f"{folder}: is not a sweep's folder: it has no {RUNS_FILE}")
    return Sweep(folder, read_runs(folder), read_found(folder))


def sweep(
    scenario: Source,
    apps: Sequence[AppName],
    *,
    out: str | Path,
    vary: Mapping[str, Sequence[object]] | None = None,
    seeds: int = 1,
    engine: str = "simulate",
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, int, int], None] = lambda what, done, total: None,
    find: str | Mapping[str, float] | None = None,
    resolution: float | None = None,
    bound: bool = False,
    **options: Any,
) -> Sweep:
    """Run every combination of apps, scenario values and seeds, and write a table and a report.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        apps: The routing apps, as built-in names, Python files or policies' classes.
        out: The folder for the tables, `report.html` and the runs. It may hold an earlier sweep
            of the same scenario, whose rows are kept and whose finished runs are not repeated.
        vary: The values to try for each dotted key, as in `{"traffic.sessions": [1000, 2000]}`.
        seeds: How many seeds to run, counting up from the scenario's seed.
        engine: "simulate" or "emulate".
        jobs: How many local runs go at a time. The default is one for each core when simulating,
            and one in all when emulating.
        scheduler: The address of a Dask scheduler, to run on its cluster instead of locally.
        progress: Called with a message, the number of runs that are done, and the total.
        find: A figure and its target, as in `{"sessions.within_budget": 0.95}`. The sweep then
            searches between the values of its one varied key for where the figure crosses it.
        resolution: The step, in the key's unit, at which that search ends. The default is at most
            1/32 of the range and 5% of the value.
        bound: Also work out the least possible drop rate of each setting and seed.
        **options: The emulator's options, as for `emulate`, but for `cli`, `controller` and
            `capture`.

    Returns:
        A `Sweep` with a row for each run. A run that fails has its error in its row, and does not
            stop the other runs. An emulation that fails its verdict is left out of the report's
            means, with a warning.
    """
    folder, base, chosen = Path(out), load_scenario(scenario), find_apps(apps)
    vary = {key: _python_values(values) for key, values in (vary or {}).items()}
    how = How(engine, options, option_files(engine, options), is_local=not scheduler)
    cells = cells_of(base, chosen, vary, seeds, how, folder)
    searches = _searches(base, chosen, vary, find, resolution)
    if jobs is not None and jobs < 1:
        raise InputError("--jobs must be at least 1")
    if jobs is not None and scheduler:
        caution("--jobs has no effect with --scheduler: the cluster's workers decide")
    if not (folder / MARKER).is_file():
        folders.check_unused(folder)
    work = Work(folder, Earlier(folder, base, chosen, list(vary), engine, how.files), progress)
    work.with_bound = bound or any(search.figure == "least_drop_rate" for search in searches)
    # Otherwise the bound's means would cover fewer seeds than the apps' means beside them.
    work.with_bound |= any(row.get("least_drop_rate") is not None for row in read_runs(folder))
    work.add(cells)
    count = jobs or (1 if engine == "emulate" else max(1, round(usable_cores())))
    found = read_found(folder)
    with dask_workers(scheduler) if scheduler else local_workers(count) as workers:
        if not (folder / MARKER).is_file():
            folders.claim(folder, "")
            folders.write_json(folder / MARKER, {"format_version": folders.FORMAT_VERSION})
        try:
            work.run(workers)
            for search in searches:
                while wanted := work.wanted_by(search):
                    for value, who in wanted.items():
                        more = cells_of(base, chosen, {search.key: [value]}, seeds, how, folder)
                        work.add([cell for cell in more if (cell.app.name, cell.seed) in who])
                    work.run(workers)
                # The columns before `outcome` name a search. A repeated search replaces its row.
                names = FOUND_COLUMNS[: FOUND_COLUMNS.index("outcome")]
                rows = [*found, *work.results_of(search)]
                found = list({tuple(row[name] for name in names): row for row in rows}.values())
        finally:
            rows = work.rows(sort=bool(searches))
            result = Sweep(folder, rows, found, [r for r in work.own_rows() if not r["complete"]])
            _write_tables(result, work.earlier.keys)
    if finished := result.runs:
        total = len({cell.folder for cell in work.cells})
        progress("writing the report", total, total)
        write_report(finished, folder / "report.html")
    causes = {(run.app, c) for run in finished for c in run.summary.get("unrepeatable", ())}
    for app, cause in sorted(causes):
        caution(f"{app}: its policy {cause}")
    if failed := [row["folder"] for row in rows if not _passed_verdict(row["verdict"])]:
        caution(
            f"{len(failed)} of {len(rows)} runs failed their verdict, and are left out of the "
            f"means: {some_of(failed, 3)}; each one's summary.json has the reasons"
        )
    if failed := [row["folder"] for row in rows if row["programs_failed"]]:
        caution(f"programs went wrong in {some_of(failed, 3)}; see programs.csv there")
    return result


def _python_values(values: Any) -> list[object]:
    """A key's values as a list, with numpy's numbers as Python's, so that `np.linspace` serves."""
    return [value.item() if hasattr(value, "item") else value for value in values]


def _searches(
    base: Scenario,
    apps: list[App],
    vary: Mapping[str, Sequence[object]],
    find: str | Mapping[str, float] | None,
    resolution: float | None,
) -> list[Search]:
    if not find:
        if resolution is not None:
            raise InputError("--resolution is for --find")
        return []
    names = [find.partition("=")[0].strip()] if isinstance(find, str) else find
    recorded = filter(None, (figure_of(name.replace(".", "_")) for name in names))
    targets = check_targets(find, [*(f for f in FIGURES if f != "clock"), *recorded])
    key, values = check_range(vary, resolution)
    app = next(app for app in apps if not is_for_others(key, app))
    ends = (with_own_keys(load_scenario(base, {key: value}), app) for value in values)
    loaded = [value_at(scenario.model_dump(), key) for scenario in ends]
    is_integer = all(isinstance(value, int) for value in loaded)
    return [Search(*target, key, values, is_integer, resolution) for target in targets]


def _write_tables(result: Sweep, keys: list[str]) -> None:
    tables = [
        (RUNS_FILE, list(result.rows[0]), result.rows),
        (MEANS_FILE, ["app", *keys, *MEAN_COLUMNS], result.means),
        *[(FOUND_FILE, list(FOUND_COLUMNS), result.found)] * bool(result.found),
    ]
    for name, columns, rows in tables:
        folders.write_table(result.folder / name, columns, (map(r.get, columns) for r in rows))
    folders.hand_back(result.folder)
