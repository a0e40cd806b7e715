"""Finds the runs that a sweep's folder holds already, and checks that new runs belong with them."""

import hashlib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from miniorbit.api.plan import ONE_CLUSTER
from miniorbit.apps import App
from miniorbit.apps._policy_keys import with_own_keys
from miniorbit.errors import InputError, caution, some_of
from miniorbit.results._sweep_tables import cell_value, read_runs, varied_keys
from miniorbit.results.inputs import gather, located
from miniorbit.results.reading import Run, load_run
from miniorbit.scenario import Scenario, load_scenario
from miniorbit.scenario.model import ETHERNET_MTU_BYTES
from miniorbit.sweeps._emulation import OPTIONS_FILE
from miniorbit.sweeps.job import Files, Job

FINISHED = "job.sha256"  # marks a finished run, and holds its job's digest
NO_APP = App("", ())


class Entry(NamedTuple):
    """What names a row of sweep.csv, and the folder of its run."""

    app: str
    values: dict[str, Any]
    seed: int
    folder: Path


class Earlier:
    """The runs that earlier commands left in a sweep's folder.

    Attributes:
        keys: The keys that were varied then, followed by those that are varied only now.
        entries: The runs, finished or failed. Each has a value for all the keys.
    """

    def __init__(
        self,
        folder: Path,
        base: Scenario,
        apps: Sequence[App],
        varied: Sequence[str],
        engine: str,
        options: Files,
    ) -> None:
        """Raise InputError if a run in sweep.csv differs from `base` beyond the varied keys."""
        self._base, self._apps = base, {app.name: app for app in apps}
        self._engine, self._options = engine, options
        self._folders: dict[tuple[str, int, str], Path] = {}
        listed, unlisted = _find_entries(folder)
        earlier_keys = [key for entry in listed + unlisted for key in entry.values]
        self.keys = list(dict.fromkeys([*earlier_keys, *varied]))
        self.entries: list[Entry] = []
        strangers = []
        for entries in (listed, unlisted):
            checked: dict[Path, tuple[Files, str | None]] = {}  # a setting's seeds share a folder
            for entry in entries:
                if not (entry.folder / FINISHED).exists():
                    self.entries.append(self.filled_in(entry, gather(base, NO_APP)[0]))
                    continue
                if entry.folder.parent not in checked:
                    checked[entry.folder.parent] = self._compare(entry)
                files, change = checked[entry.folder.parent]
                if not change:
                    self.entries.append(self.filled_in(entry, files))
                    self._folders[entry.app, entry.seed, self._setting(files)] = entry.folder
                elif entries is listed:
                    raise another_run(entry.folder, change)
                else:
                    strangers.append(entry.folder.relative_to(folder))
        if strangers:
            caution(
                f"{folder}: leaving out runs of another scenario, app or options, which sweep.csv "
                f"did not list either: {some_of(strangers, 3)}"
            )

    def folder_of(self, app: str, seed: int, files: Files) -> Path | None:
        """The folder of the finished run with these inputs, whichever keys were varied for it."""
        return self._folders.get((app, seed, self._setting(files))) if self._folders else None

    def filled_in(self, entry: Entry, files: Files) -> Entry:
        """Give an entry the values of the keys that were not varied for it, from its inputs."""
        values = dict(entry.values)
        if missing := [key for key in self.keys if key not in values]:
            scenario = tomllib.loads(files["scenario.toml"].decode())
            values |= {key: _plain(value_at(scenario, key)) for key in missing}
        return entry._replace(values={key: values[key] for key in self.keys})

    def _setting(self, files: Files) -> str:
        """The values of the keys as one text. A data file is known by its content."""
        scenario = tomllib.loads(files["scenario.toml"].decode())
        values = (_plain(value_at(scenario, key)) for key in self.keys)
        data = {name for name in files if not name.startswith("inputs/policy/")}  # named by a hash
        return repr([_digest(v, files) if str(v) in data else v for v in values])

    def _compare(self, entry: Entry) -> tuple[Files, str | None]:
        """Return a finished run's inputs, and how today's command would differ at its values."""
        stored = _stored_scenario(run := load_run(entry.folder))
        app, files = self._apps.get(entry.app), gather(stored, NO_APP)[0]
        if app and run.app != app.name:
            return files, f"an earlier release ran the app that is now called '{run.app}'"
        try:
            then = (with_own_keys(stored, app) if app else stored).model_dump()
            now = self._base.model_dump()
            values = {
                key: value_at(then, key)
                for key in (*self.keys, "seed")
                if value_at(then, key) != value_at(now, key)
            }
            wanted, parts = gather(load_scenario(self._base, values), app or NO_APP)
        except InputError as error:
            return files, str(error).removeprefix("--set: ")
        job = Job(wanted | self._options, parts, self._engine)
        return files, difference(entry.folder, job, app)


def _digest(name: str, files: Files) -> bytes:
    """A hash of an input file, and of those that a plug-in keeps in the same folder."""
    folder = name.rpartition("/")[0] + "/"
    beside = sorted(other for other in files if other.startswith(folder) and other != name)
    return hashlib.sha256(b"\0".join(files[file] for file in (name, *beside))).digest()


def another_run(folder: Path, change: str) -> InputError:
    """The error for a folder whose run does not belong with the runs that are asked for."""
    return InputError(
        f"{folder}: was run with another scenario, app or options: {change}; choose another --out"
    )


def difference(folder: Path, job: Job, app: App | None) -> str | None:
    """Say how the run in a folder differs from a job. Without `app`, the app is not compared."""
    run, wanted = load_run(folder), dict(job.files)
    if run.summary["engine"] != job.engine:
        return f"the engine was {run.summary['engine']}"
    if app and run.summary["app_parts"] != job.app_parts:
        return f"the app was {'+'.join(run.summary['app_parts'])}"
    options = folder / OPTIONS_FILE
    if (options.read_bytes() if options.exists() else None) != wanted.get(OPTIONS_FILE):
        return f"the emulator's flags were {options.read_text() if options.exists() else 'none'}"
    stored = gather(_stored_scenario(run), NO_APP)[0]  # now with the keys of later releases too
    old, new = (tomllib.loads(files.pop("scenario.toml").decode()) for files in (stored, wanted))
    for values in (old, new):  # only the app knows its parameters' defaults
        values["policy"] = values.get("policy", {}) if app else {}
    if changed := list(_changed_keys(old, new)):
        ignored = _set_by_the_run(run, app, wanted, new)
        for key in (key for key in changed if key not in ignored):
            was, now = (_in_words(value_at(values, key)) for values in (old, new))
            return f"{key} was {was} and is now {now} (give it with --vary to have both)"
    for name, content in wanted.items():
        if not (folder / name).is_file() or (folder / name).read_bytes() != content:
            return f"{Path(name).name} has changed"
    return None


def value_at(values: Any, key: str) -> Any:
    """Return the value of a dotted key in nested tables and lists, or None if it has none."""
    for part in key.split("."):
        try:
            values = values[int(part) if isinstance(values, list) else part]
        except (LookupError, TypeError, ValueError):
            return None
    return values


def _find_entries(folder: Path) -> tuple[list[Entry], list[Entry]]:
    """Return the runs that sweep.csv lists, and the others.

    A sweep that was killed wrote no table, and earlier releases listed only the latest runs.
    """
    on_disk = dict.fromkeys(sorted(folder.glob("runs/*/*/seed[0-9]*/")))
    listed = [
        Entry(row["app"], {key: row[key] for key in varied_keys(row)}, row["seed"], where)
        for row in read_runs(folder)
        if (where := folder / str(row["folder"])) in on_disk
    ]
    unlisted = []
    for where in sorted(on_disk.keys() - {entry.folder for entry in listed}):
        if (seed := where.name.removeprefix("seed")).isdecimal():
            _, *parts = re.split(r"(?:^|,)([\w.]+)=", unquote(where.parent.name))
            values = dict(zip(parts[::2], map(cell_value, parts[1::2]), strict=True))
            unlisted.append(Entry(where.parents[1].name, values, int(seed), where))
    return listed, unlisted


def _stored_scenario(run: Run) -> Scenario:
    as_run = {
        "constellation.sorting": run.scenario.constellation.sorting,
        "traffic.simulate_tcp": run.scenario.traffic.simulate_tcp,
    }
    return load_scenario(run.folder / "scenario.toml", as_run)


def _changed_keys(old: Mapping[str, Any], new: Mapping[str, Any], table: str = "") -> Iterator[str]:
    for name in {**old, **new}:
        was, now = old.get(name), new.get(name)
        if isinstance(was, dict) and isinstance(now, dict):
            yield from _changed_keys(was, now, f"{table}{name}.")
        elif was != now:
            yield table + name


def _set_by_the_run(run: Run, app: App | None, files: Files, wanted: dict[str, Any]) -> set[str]:
    """The keys that a run's scenario.toml has from its app or its engine, not from the sweep."""
    keys = set((app or App.find(located(run.folder, run.app_parts)))._needs.settings)
    if json.loads(files.get(OPTIONS_FILE, "{}")).get("one_controller"):
        keys |= set(ONE_CLUSTER)
    links = run.scenario.links
    is_fitted = links.rate_scale == ETHERNET_MTU_BYTES / links.packet_bytes
    if run.summary["engine"] == "emulate" and is_fitted and "rate_scale" not in wanted["links"]:
        keys.add("links.rate_scale")
    return keys


def _plain(value: Any) -> Any:
    """A whole number as an int, as users write it."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _in_words(value: Any) -> str:
    return "not set" if value is None else f"{json.dumps(_plain(value), default=str):.60}"
