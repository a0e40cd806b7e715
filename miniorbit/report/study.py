"""Groups a report's runs by their app and by the scenario values that differ between them."""

import math
import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from miniorbit.apps import BUILT_IN
from miniorbit.files.text import read_text
from miniorbit.report._labels import name_plugins
from miniorbit.results._records import recorded_figures
from miniorbit.results._statistics import mean_and_margin
from miniorbit.results._sweep_tables import Row, read_found
from miniorbit.results.comparison import _passed_verdict, lookup
from miniorbit.results.reading import Run


class Estimate(NamedTuple):
    """The mean of a figure over several seeds, with its margin of error."""

    mean: float
    margin: float | None
    """Half the 95% confidence interval, by Student's t. None for a single run."""


class Group(NamedTuple):
    """Runs that differ only in their seed."""

    app: str
    values: tuple[Any, ...]
    runs: list[Run]

    def estimate(self, key: str) -> Estimate | None:
        """Return the mean and margin of the summary's figure `key`, or None if no run has it.

        Emulations that failed their verdict are left out.
        """
        known = [v for run in _trusted(self) if (v := lookup(run.summary, key)) is not None]
        return Estimate(*mean_and_margin(known)) if known else None


def _trusted(group: Group) -> list[Run]:
    """The group's runs that belong in its means."""
    return [run for run in group.runs if _passed_verdict(lookup(run.summary, "fidelity.verdict"))]


class Study:
    """The runs of one report, grouped by app and by scenario values.

    Attributes:
        apps: The apps' labels, built-in apps first.
        keys: The dotted scenario keys, other than the seed, that vary between runs of an app.
        groups: A `Group` for each app and each combination of values of `keys`.
        values: The combination that most apps were run with, and among several, the one with the
            most drops.
        shown: Each app's run with `values` and the lowest seed, for the table and the map. A run
            that failed its verdict is shown only if all did.
        is_sweep: Whether there are more runs than those in `shown`.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        engines = {run.summary["engine"] for run in runs}
        scenarios = [tomllib.loads(read_text(run.folder / "scenario.toml")) for run in runs]
        name_plugins(scenarios, [run.folder for run in runs])
        by_key = dict(_flatten(scenarios))
        settings = [{key: values[n] for key, values in by_key.items()} for n in range(len(runs))]
        labels = [run.app + f" ({run.summary['engine']})" * (len(engines) > 1) for run in runs]
        order = [*BUILT_IN, *labels]
        self.apps = sorted(set(labels), key=order.index)
        # Apps may set keys of their own, so only differences within one app count.
        self.keys = sorted(
            {
                key
                for label, mine in zip(labels, settings, strict=True)
                for first in [settings[labels.index(label)]]
                for key in by_key
                if key != "seed" and mine.get(key) != first.get(key)
            }
        )
        groups: dict[tuple[str, tuple[Any, ...]], list[Run]] = {}
        for run, label, mine in zip(runs, labels, settings, strict=True):
            groups.setdefault((label, tuple(mine.get(key) for key in self.keys)), []).append(run)
        groups = _at_each_parameter(groups, self.keys)
        self.groups = sorted(
            (
                Group(*key, sorted(found, key=lambda r: r.summary["seed"]))
                for key, found in groups.items()
            ),
            key=lambda group: (self.apps.index(group.app), [_sortable(v) for v in group.values]),
        )
        counts = Counter(group.values for group in self.groups)
        drops = dict.fromkeys(counts, 0.0)
        for group in self.groups:
            drops[group.values] += estimate.mean if (estimate := group.estimate("drop_rate")) else 0
        self.values = max(reversed(counts), key=lambda values: (counts[values], drops[values]))
        self.shown = {
            g.app: (_trusted(g) or g.runs)[0] for g in self.groups if g.values == self.values
        }
        self.is_sweep = len(runs) > len(self.shown)
        sweeps = {run.folder.resolve().parents[3] for run in runs if _is_in_a_sweep(run)}
        self._found: list[Row] = [
            row
            for folder in sorted(sweeps)
            for row in read_found(folder)
            if row["key"] in self.keys and row["app"] in self.apps
        ]
        """The results of the searches that these runs were made for."""

    @property
    def _recorded(self) -> dict[str, str]:
        """The names under which policies have recorded figures, by the keys of their means."""
        figures = recorded_figures(*(run.summary for group in self.groups for run in group.runs))
        return {figure: figure.split(".")[1] for figure in figures}

    @property
    def _with_tables(self) -> dict[str, Run]:
        """The runs in `shown` that have tables. A run that was killed has none."""
        return {app: run for app, run in self.shown.items() if "latency" in run.tables}


def _is_in_a_sweep(run: Run) -> bool:
    return run.folder.resolve().match("runs/*/*/seed*")


def _at_each_parameter(
    groups: dict[tuple[str, tuple[Any, ...]], list[Run]], keys: list[str]
) -> dict[tuple[str, tuple[Any, ...]], list[Run]]:
    """List a baseline's runs under each value of a `[policy]` key that only other apps have."""
    for n in (n for n, key in enumerate(keys) if key.startswith("policy.")):
        having = [(app, values[n]) for app, values in groups if values[n] is not None]
        apps, choices = {app for app, _ in having}, [value for _, value in having]
        groups = {
            (app, (*values[:n], value, *values[n + 1 :])): runs
            for (app, values), runs in groups.items()
            for value in ([values[n]] if app in apps else choices)
        }
    return groups


def _sortable(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (math.inf, str(value))


def _flatten(values: list[Any], key: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield each dotted key of these nested tables, with its value in each. Most become text.

    Lists of tables are taken item by item, as in `failures.0.at_s`, if they are equally long.
    """
    are_lists = all(isinstance(v, list) and all(isinstance(i, dict) for i in v) for v in values)
    if are_lists and len(set(map(len, values))) == 1:
        values = [dict(enumerate(items)) for items in values]
    if any(isinstance(value, dict) for value in values):
        tables = [value if isinstance(value, dict) else {} for value in values]
        for name in dict.fromkeys(name for table in tables for name in table):
            yield from _flatten([t.get(name) for t in tables], f"{key}.{name}".lstrip("."))
    else:
        yield key, [v if v is None or isinstance(v, int | float) else str(v) for v in values]
