"""Lists the runs of a sweep, each with its job and folder, and stores their outcomes."""

import hashlib
import itertools
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from miniorbit.api.plan import ONE_CLUSTER, find_engine
from miniorbit.apps import App
from miniorbit.apps._policy_keys import for_app, is_for_others
from miniorbit.errors import InputError, note
from miniorbit.results import folder as folders
from miniorbit.results.inputs import gather
from miniorbit.results.reading import load_run
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.scenario._programs import listing
from miniorbit.sweeps._earlier import FINISHED, another_run, difference
from miniorbit.sweeps._emulation import OPTIONS_FILE
from miniorbit.sweeps.job import Job, Outcome
from miniorbit.world import World

MAX_RUNS = 100_000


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


class How(NamedTuple):
    """The engine and the options that all runs of a sweep share."""

    engine: str
    options: Mapping[str, Any]
    files: dict[str, bytes]
    is_local: bool


def cells_of(
    base: Scenario,
    apps: list[App],
    vary: Mapping[str, Sequence[object]],
    seeds: int,
    how: How,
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


def has_finished(cell: Cell) -> bool:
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


def store(cell: Cell, outcome: Outcome) -> None:
    """Write a run's folder so that it appears whole. It replaces only what a failed run left."""
    partial = cell.folder.with_name(f".{cell.folder.name}.partial")
    ending = {"logs/error.txt": outcome.error} if outcome.error else {FINISHED: cell.digest}
    shutil.rmtree(partial, ignore_errors=True)
    options = {name: text for name, text in cell.job.files.items() if name == OPTIONS_FILE}
    files = outcome.files | options | {name: text.encode() for name, text in ending.items()}
    folders.write_files(partial, files)
    shutil.rmtree(cell.folder, ignore_errors=True)
    partial.rename(cell.folder)
