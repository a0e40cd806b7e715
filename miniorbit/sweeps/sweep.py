"""Runs apps × values × seeds into one folder, resumes or extends a sweep, and opens it again."""

import hashlib
import itertools
import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from miniorbit._cores import usable_cores
from miniorbit.api._bound import add_bound
from miniorbit.api.plan import ONE_CLUSTER, Source, find_apps, find_engine
from miniorbit.apps import App, AppName
from miniorbit.apps._policy_keys import for_app, is_for_others, with_own_keys
from miniorbit.errors import InputError, caution, note, some_of, suggest
from miniorbit.measurements import CAUSES
from miniorbit.report import write_report
from miniorbit.results import folder as folders
from miniorbit.results._frames import data_frame
from miniorbit.results._records import figure_of, recorded_figures
from miniorbit.results._sweep_tables import (
    FOUND_COLUMNS,
    FOUND_FILE,
    MEANS_FILE,
    RUNS_FILE,
    Row,
    read_found,
    read_runs,
)
from miniorbit.results.comparison import _passed_verdict, lookup
from miniorbit.results.inputs import gather
from miniorbit.results.reading import Run, load_run
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.scenario._programs import listing
from miniorbit.sweeps._baselines import beside_the_others
from miniorbit.sweeps._earlier import FINISHED, Earlier, Entry, another_run, difference, value_at
from miniorbit.sweeps._emulation import OPTIONS_FILE, option_files
from miniorbit.sweeps._means import MEAN_COLUMNS, in_order, means_of, setting_of
from miniorbit.sweeps._search import Search, check_range, check_targets
from miniorbit.sweeps.job import Job, Outcome
from miniorbit.sweeps.workers import Workers, dask_workers, local_workers
from miniorbit.world import World

MAX_RUNS = 100_000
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
MARKER = "sweep.json"  # identifies a sweep's folder


class Cell(NamedTuple):
    """One run of a sweep: a combination of app, varied values and seed, with its job and folder."""

    app: App
    values: dict[str, object]
    seed: int
    job: Job
    folder: Path

    @property
    def digest(self) -> str:
        """A hash of the job, which shows whether an earlier run had the same inputs."""
        digest = hashlib.sha256(repr((self.job.app_parts, self.job.engine)).encode())
        for name, content in sorted(self.job.files.items()):
            digest.update(name.encode() + content)
        return digest.hexdigest()


class _How(NamedTuple):
    """The engine and the options that all runs of a sweep share."""

    engine: str
    options: Mapping[str, Any]
    files: dict[str, bytes]
    is_local: bool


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
    how = _How(engine, options, option_files(engine, options), is_local=not scheduler)
    cells = _cells(base, chosen, vary, seeds, how, folder)
    searches = _searches(base, chosen, vary, find, resolution)
    if jobs is not None and jobs < 1:
        raise InputError("--jobs must be at least 1")
    if jobs is not None and scheduler:
        caution("--jobs has no effect with --scheduler: the cluster's workers decide")
    if not (folder / MARKER).is_file():
        folders.check_unused(folder)
    work = _Work(folder, Earlier(folder, base, chosen, list(vary), engine, how.files), progress)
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
                        more = _cells(base, chosen, {search.key: [value]}, seeds, how, folder)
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


class _Work:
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
            self._pending |= {} if _finished(cell) else {cell.folder: cell}

    def run(self, workers: Workers) -> None:
        """Carry out the runs that were added since the last call."""
        pending, self._pending = list(self._pending.values()), {}
        total = len({cell.folder for cell in self.cells})
        done = total - len(pending)
        self._progress("running" + f"; {done} finished before" * bool(done), done, total)
        for place, outcome in workers([cell.job for cell in pending]):
            cell, done = pending[place], done + 1
            _store(cell, outcome)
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


def _write_tables(result: Sweep, keys: list[str]) -> None:
    tables = [
        (RUNS_FILE, list(result.rows[0]), result.rows),
        (MEANS_FILE, ["app", *keys, *MEAN_COLUMNS], result.means),
        *[(FOUND_FILE, list(FOUND_COLUMNS), result.found)] * bool(result.found),
    ]
    for name, columns, rows in tables:
        folders.write_table(result.folder / name, columns, (map(r.get, columns) for r in rows))
    folders.hand_back(result.folder)


def _cells(
    base: Scenario,
    apps: list[App],
    vary: Mapping[str, Sequence[object]],
    seeds: int,
    how: _How,
    folder: Path,
) -> list[Cell]:
    """List the sweep's runs, and check every combination before any run starts."""
    total = len(apps) * seeds
    for key, options in vary.items():
        total *= len(options)
        if key == "seed" or not options or len(set(map(repr, options))) < len(options):
            raise InputError(f"--vary {key}: needs different values, and a key other than seed")
    if not 0 < total <= MAX_RUNS:
        raise InputError(f"a sweep has 1 to {MAX_RUNS:,} runs, not {total:,}; check --seeds")
    cells: list[Cell] = []
    # A cluster's workers emulate, so this machine need not be able to.
    is_checked_here = how.is_local or how.engine != "emulate"
    check = find_engine(how.engine).check if is_checked_here else None
    whole = ONE_CLUSTER if how.options.get("one_controller") else {}
    for combination in itertools.product(*vary.values()):
        values = dict(zip(vary, combination, strict=True))
        try:
            varied = load_scenario(base, values)
            world = World(load_scenario(varied, whole) if whole else varied)
        except InputError as error:
            raise InputError(str(error).replace("--set", "--vary")) from None
        if how.engine == "emulate" and varied.traffic.programs:
            note(listing(varied.traffic.programs))
        for app in apps:
            own, label = _for_app(varied, app, apps, values), _label(values, app)
            if check:
                with app._isolated(base.seed):
                    check(world, app, **how.options)
            for seed in range(base.seed, base.seed + seeds):
                seeded = load_scenario(own, {"seed": seed})
                job = Job(*gather(seeded, app, rehearse=True), how.engine)
                job.files.update(how.files)
                if cells:  # share identical input files with the previous job, to save memory
                    earlier = cells[-1].job.files
                    job.files.update(
                        {n: earlier[n] for n, c in job.files.items() if earlier.get(n) == c}
                    )
                where = folder / "runs" / app.name / label / f"seed{seed}"
                cells.append(Cell(app, values, seed, job, where))
    return cells


def _for_app(varied: Scenario, app: App, apps: list[App], values: Mapping[str, object]) -> Scenario:
    """Return the scenario with this app's `[policy]`. An error names the flag that set the key."""
    try:
        return for_app(varied, app, apps)
    except InputError as error:
        is_varied = str(error).startswith(tuple(f"--set: {key}:" for key in values))
        raise InputError(str(error).replace("--set", "--vary", is_varied)) from None


def _label(values: Mapping[str, object], app: App) -> str:
    """Name the folder of an app's runs with these values.

    Another app's parameter is left out, so a baseline runs once for all of that key's values.
    """
    own = (f"{key}={value}" for key, value in values.items() if not is_for_others(key, app))
    label = quote(",".join(own) or "base", safe="=,")
    if len(label) > 200:
        label = f"{label[:180]}-{hashlib.sha256(label.encode()).hexdigest()[:12]}"
    return label


def _finished(cell: Cell) -> bool:
    """Return whether this run has finished. Raise InputError if its folder holds another run."""
    if not (cell.folder / FINISHED).exists():
        return False
    # A digest also differs if an earlier release hashed a scenario with fewer keys.
    is_same = (cell.folder / FINISHED).read_text() == cell.digest
    if not is_same and (change := difference(cell.folder, cell.job, cell.app)):
        raise another_run(cell.folder, change)
    if (app := load_run(cell.folder).app) != cell.app.name:
        raise InputError(
            f"{cell.folder}: was run by an earlier release, with the app that is now called "
            f"'{app}'; choose another --out"
        )
    return True


def _store(cell: Cell, outcome: Outcome) -> None:
    """Write a run's folder so that it appears whole. It replaces only what a failed run left."""
    partial = cell.folder.with_name(f".{cell.folder.name}.partial")
    ending = {"logs/error.txt": outcome.error} if outcome.error else {FINISHED: cell.digest}
    shutil.rmtree(partial, ignore_errors=True)
    options = {name: text for name, text in cell.job.files.items() if name == OPTIONS_FILE}
    files = outcome.files | options | {name: text.encode() for name, text in ending.items()}
    folders.write_files(partial, files)
    shutil.rmtree(cell.folder, ignore_errors=True)
    partial.rename(cell.folder)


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
