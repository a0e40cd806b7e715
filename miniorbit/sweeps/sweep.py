"""Runs apps × values × seeds into one folder, and resumes a sweep that was interrupted."""

import hashlib
import itertools
import json
import shutil
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from miniorbit._cores import usable_cores
from miniorbit.api.plan import ONE_CLUSTER, Source, find_apps, find_engine
from miniorbit.apps import App, AppName
from miniorbit.errors import InputError, caution, some_of
from miniorbit.measurements import CAUSES
from miniorbit.report import write_report
from miniorbit.results import folder as folders
from miniorbit.results.comparison import _passed_verdict, lookup
from miniorbit.results.inputs import gather
from miniorbit.results.reading import load_run
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.sweeps._emulation import OPTIONS_FILE, option_files
from miniorbit.sweeps.job import Job, Outcome
from miniorbit.sweeps.workers import dask_workers, local_workers
from miniorbit.world import World

MAX_RUNS = 100_000
FIGURES = (
    *("packets_sent", "packets_delivered", "drop_rate", *(f"drops.{cause}" for cause in CAUSES)),
    *("latency_ms.mean", "latency_ms.p50", "latency_ms.p99", "sessions.within_budget"),
    *("signalling.counted_per_update", "iperf.udp_loss_rate", "handovers", "packet_hops", "loops"),
    "signalling.counted_bytes_per_update",
    *("iperf.udp_mbps", "iperf.tcp_mbps", "iperf.udp_datagrams", "iperf.udp_lost"),
    *("ping.sent", "ping.lost", "ping.loss_rate", "ping.rtt_p50_ms"),
    *("clock", "slowdown", "pace"),
    *("signalling.share_of_traffic", "signalling.header_share_of_traffic", "relayed_paths.share"),
)
# MARKER identifies a sweep's folder. FINISHED marks a finished run, and holds its job's digest.
MARKER, FINISHED = "sweep.json", "job.sha256"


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
    """The result of a sweep: its folder and its table of runs."""

    folder: Path
    rows: list[dict[str, Any]]
    """The rows of sweep.csv, one for each run."""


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
    **options: Any,
) -> Sweep:
    """Run every combination of apps, scenario values and seeds, and write a table and a report.

    Args:
        scenario: A preset's name, the path of a TOML file, or a loaded `Scenario`.
        apps: The routing apps, as built-in names or Python files.
        out: The folder for `sweep.csv`, `report.html` and the runs. It may hold an earlier sweep,
            whose finished runs are kept and not repeated.
        vary: The values to try for each dotted key, as in `{"traffic.sessions": [1000, 2000]}`.
        seeds: How many seeds to run, counting up from the scenario's seed.
        engine: "simulate" or "emulate".
        jobs: How many local runs go at a time. The default is one for each core when simulating,
            and one in all when emulating.
        scheduler: The address of a Dask scheduler, to run on its cluster instead of locally.
        progress: Called with a message, the number of runs that are done, and the total.
        **options: The emulator's options, as for `emulate`, but for `cli`, `controller` and
            `capture`.

    Returns:
        A `Sweep` with a row for each run. A run that fails has its error in its row, and does not
            stop the other runs. An emulation that fails its verdict is left out of the report's
            means, with a warning.
    """
    folder = Path(out)
    how = _How(engine, options, option_files(engine, options), is_local=not scheduler)
    cells = _cells(load_scenario(scenario), find_apps(apps), vary or {}, seeds, how, folder)
    if jobs is not None and jobs < 1:
        raise InputError("--jobs must be at least 1")
    if jobs is not None and scheduler:
        caution("--jobs has no effect with --scheduler: the cluster's workers decide")
    if not (folder / MARKER).is_file():
        folders.check_unused(folder)
    pending = [cell for cell in cells if not _finished(cell)]
    count = jobs or (1 if engine == "emulate" else max(1, round(usable_cores())))
    errors: dict[Path, str] = {}
    with dask_workers(scheduler) if scheduler else local_workers(count) as workers:
        if not (folder / MARKER).is_file():
            folders.claim(folder, "")
            folders.write_json(folder / MARKER, {"format_version": folders.FORMAT_VERSION})
        done = len(cells) - len(pending)
        progress("running" + f"; {done} finished before" * bool(done), done, len(cells))
        try:
            for place, outcome in workers([cell.job for cell in pending]):
                cell, done = pending[place], done + 1
                _store(cell, outcome)
                if outcome.error:
                    errors[cell.folder] = outcome.error
                name = cell.folder.relative_to(folder / "runs")
                progress(f"{name} {'failed' if outcome.error else 'finished'}", done, len(cells))
        finally:
            rows = [_row(cell, folder, errors) for cell in cells]
            folders.write_table(folder / "sweep.csv", list(rows[0]), (r.values() for r in rows))
            folders.hand_back(folder)
    if finished := [load_run(cell.folder) for cell in cells if _finished(cell)]:
        progress("writing the report", done, len(cells))
        write_report(finished, folder / "report.html")
    if failed := [row["folder"] for row in rows if not _passed_verdict(row["verdict"])]:
        caution(
            f"{len(failed)} of {len(rows)} runs failed their verdict, and are left out of the "
            f"means: {some_of(failed, 3)}; each one's summary.json has the reasons"
        )
    return Sweep(folder, rows)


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
        label = quote(",".join(f"{k}={v}" for k, v in values.items()) or "base", safe="=,")
        if len(label) > 200:
            label = f"{label[:180]}-{hashlib.sha256(label.encode()).hexdigest()[:12]}"
        for app in apps:
            if check:
                check(world, app, **how.options)
            for seed in range(base.seed, base.seed + seeds):
                job = Job(*gather(load_scenario(varied, {"seed": seed}), app), how.engine)
                job.files.update(how.files)
                if cells:  # share identical input files with the previous job, to save memory
                    earlier = cells[-1].job.files
                    job.files.update(
                        {n: earlier[n] for n, c in job.files.items() if earlier.get(n) == c}
                    )
                where = folder / "runs" / app.name / label / f"seed{seed}"
                cells.append(Cell(app, values, seed, job, where))
    return cells


def _finished(cell: Cell) -> bool:
    """Return whether this run has finished. Raise InputError if its folder holds another run."""
    if not (cell.folder / FINISHED).exists():
        return False
    if (cell.folder / FINISHED).read_text() != cell.digest and not _has_same_inputs(cell):
        raise InputError(
            f"{cell.folder}: was run with another scenario, app or options; choose another --out"
        )
    if (app := load_run(cell.folder).app) != cell.app.name:
        raise InputError(
            f"{cell.folder}: was run by an earlier release, with the app that is now called "
            f"'{app}'; choose another --out"
        )
    return True


def _has_same_inputs(cell: Cell) -> bool:
    """Whether the folder holds this run. An earlier release hashed a scenario with fewer keys."""
    run, wanted = load_run(cell.folder), dict(cell.job.files)
    if (cell.folder / OPTIONS_FILE).exists() and OPTIONS_FILE not in wanted:
        return False
    sorting = {"constellation.sorting": run.scenario.constellation.sorting}
    stored, _ = gather(load_scenario(cell.folder / "scenario.toml", sorting), cell.app)
    old, new = (tomllib.loads(files.pop("scenario.toml").decode()) for files in (stored, wanted))
    how = run.summary["engine"], run.summary["app_parts"]
    return (old, *how) == (new, cell.job.engine, cell.job.app_parts) and all(
        (cell.folder / name).is_file() and (cell.folder / name).read_bytes() == content
        for name, content in wanted.items()
    )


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


def _row(cell: Cell, folder: Path, errors: dict[Path, str]) -> dict[str, Any]:
    complete = _finished(cell)
    summary = load_run(cell.folder).summary if complete else {}
    return {
        "app": cell.app.name,
        **{
            key: json.dumps(v) if isinstance(v, list | dict) else v
            for key, v in cell.values.items()
        },
        "seed": cell.seed,
        "complete": complete,
        **{key.replace(".", "_"): lookup(summary, key) for key in FIGURES},
        "verdict": lookup(summary, "fidelity.verdict"),
        "error": None if complete else errors.get(cell.folder, "not run yet"),
        "folder": str(cell.folder.relative_to(folder)),
    }
